"""The posterior of the Gaussian copula factor model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.factor import Factor
from jaxinput.errors import InputError
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import (
    stored_place,
)
from jaxinput.inference.summary import loading_blocks
from jaxinput.numerics.matrices import product, solve_lower, stable_cholesky
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.text import Block

_WIDEST_DRAWS = 500
_WIDEST_PRINTED = 200


class FactorPosterior(DependencePosterior):
    """All but ``places`` and ``signs``, which are as in FreeColumns, hold the free columns only."""

    draws: Float[Array, "draws free factors"]
    centre: Float[Array, "free factors"]
    scores: Float[Array, "snapshots free+factors rows"]
    places: Int[Array, " inputs"] | None = None
    signs: Float[Array, " inputs"] | None = None

    name: ClassVar[str] = "factor"

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Factor:
        if weights is None:
            return self._copula(self.draws[stored_place(index, len(self.draws))])
        scores = self.scores[stored_place(index, len(self.scores))]
        return self._copula(_regression(scores, weights, len(self.centre)))

    def estimate(self) -> Factor:
        return self._copula(self.centre)

    @property
    def correlation(self) -> Array:
        inputs = len(self.centre if self.places is None else self.places)
        if inputs > _WIDEST_DRAWS:
            raise InputError(
                f"The draws of a {inputs:,} × {inputs:,} matrix would take gigabytes. Use "
                "posterior.model.dependence, for its loadings or its one correlation matrix."
            )
        return _correlations(self)

    def blocks(self, names: Sequence[str]) -> list[Block]:
        return loading_blocks(names, self._loadings())

    def content(self, names: Sequence[str]) -> dict[str, Any]:
        matrix = super().content(names) if len(names) <= _WIDEST_PRINTED else {}
        return {"loadings": self._loadings().tolist(), **matrix}

    def _loadings(self) -> np.ndarray:
        return np.asarray(_estimate(self).loadings, float)

    def _copula(self, loadings: Float[Array, "free factors"]) -> Factor:
        spreads = jnp.sqrt(jnp.maximum(1 - (loadings**2).sum(axis=1), 0))
        if self.places is None or self.signs is None:
            return Factor(loadings, spreads)
        places = self.places
        signs = self.signs
        # Twins take the residual of the first of them, and a constant has one of its own.
        own = jnp.arange(len(places))
        firsts = jax.ops.segment_min(jnp.where(signs == 0, len(own), own), places, len(loadings))
        return Factor(
            signs[:, None] * loadings[places],
            jnp.where(signs == 0, 1, signs * spreads[places]),
            jnp.where(signs == 0, own, firsts[places]),
        )


def _regression(scores: Array, weights: RowWeights, free: int) -> Float[Array, "free factors"]:
    """The scores' weighted correlations with the factors, which are made uncorrelated first."""
    centred = scores - (scores * weights).sum(axis=1, keepdims=True) / weights.sum()
    cross = product(centred[free:] * weights, centred.T)
    loadings = solve_lower(stable_cholesky(cross[:, free:]), cross[:, :free])
    return (loadings * jax.lax.rsqrt((centred[:free] ** 2 * weights).sum(axis=1))).T


@partial(jax.jit, static_argnames="free")
def regressions(snapshots: Array | np.ndarray, free: int) -> Array:
    return jax.lax.map(
        lambda scores: _regression(scores, jnp.ones(scores.shape[1]), free), snapshots
    )


@jax.jit
def _correlations(posterior: FactorPosterior) -> Array:
    return jax.lax.map(lambda loadings: posterior._copula(loadings).correlation, posterior.draws)


_estimate = quick_jit(FactorPosterior.estimate)
