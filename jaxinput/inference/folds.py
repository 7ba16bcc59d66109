"""A posterior whose row weights can be held, as if some of the rows had not been seen."""

from dataclasses import fields, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinput.inference.base import DependencePosterior, MarginalPosterior
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.empirical import BayesianBootstrap, KaplanMeier
from jaxinput.inference.families.conjugate import ExponentialPosterior, GammaPosterior
from jaxinput.inference.families.flexible import KernelPosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.conditional import SeasonIndex
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import parts_of, replace_parts

FOLDS = 10
# No row is left with nothing, or a season or a family's fit could be.
_LEAST_WEIGHT = 1e-5
# Held weights still vary this much, as an open end takes its random numbers from their digits.
_JITTER = 0.05


class _Holding(JoinedPosterior):
    """All else is still drawn, such as a history's coming level."""

    kept: Float[Array, " rows"] = eqx.field(kw_only=True)
    """The share of each row's count that is not held out."""
    is_held: Bool[Array, ""] = eqx.field(kw_only=True)
    is_bare: Bool[Array, ""] = eqx.field(kw_only=True)
    """Whether the observed values stay as they are, without smoothing or open ends."""

    def row_weights(self, key: PRNGKeyArray, index: Array) -> list[Array]:
        (drawn,) = super().row_weights(key, index)
        counts = 1 if self.counts is None else self.counts
        held = self.kept * (counts + _JITTER * (drawn - counts))
        return [jnp.where(self.is_held, held, drawn)]

    def _marginal(
        self, part: MarginalPosterior, key: PRNGKeyArray, weights: Array, gives_rows: Array | bool
    ) -> Marginal:
        return part.draw_for_rows(key, weights, gives_rows | self.is_bare)._unsmoothed(self.is_bare)

    def _weights_under(
        self, model: DependencePosterior, key: PRNGKeyArray, index: Array, drawn: Array
    ) -> Array:
        weights = super()._weights_under(model, key, index, drawn)
        # Stretches and days take their weights from elsewhere, and would bring the rows back.
        return weights * self.kept if model.is_serial and model.gives_rows else weights


def rests_on_observed_values(posterior: Any) -> bool:
    """Otherwise it is of parameters, and its mean allows for whatever was chosen under it."""
    kinds = BayesianBootstrap, KaplanMeier, KernelPosterior
    return any(parts_of(posterior, kind) for kind in kinds)


def holdable(posterior: Posterior) -> Posterior:
    """The same draws, in programs that serve :func:`with_weights_held` too."""

    def holding(part: JoinedPosterior) -> _Holding:
        stated = {field.name: getattr(part, field.name) for field in fields(part)}
        no = to_device(np.False_)
        return _Holding(
            **stated, kept=to_device(np.ones_like(_counts(part))), is_held=no, is_bare=no
        )

    return replace_parts(posterior, JoinedPosterior, holding)


def with_weights_held(posterior: Posterior, fold: int | None, is_bare: bool = False) -> Posterior:
    """A ``holdable`` posterior with every row at its own count, but for those of one fold."""

    def held(part: _Holding) -> _Holding:
        out = 0 * _counts(part) if fold is None else _counts_by_fold(part)[:, fold] / _counts(part)
        kept = to_device(np.maximum(1 - out, _LEAST_WEIGHT))
        flags = {"is_held": to_device(np.True_), "is_bare": to_device(np.bool_(is_bare))}
        return replace(part, kept=kept, **flags)

    def unmoved(part: Any) -> Any:
        return replace(part, directions=to_device(np.zeros(part.directions.shape)))

    # A conjugate posterior takes only its random numbers from the weights, and needs no correction.
    for conjugate in (ExponentialPosterior, GammaPosterior):
        posterior = replace_parts(posterior, conjugate, unmoved)
    return replace_parts(posterior, _Holding, held)


def _counts(part: JoinedPosterior) -> np.ndarray:
    return (
        np.ones(len(part.observations)) if part.counts is None else np.asarray(part.counts, float)
    )


def _counts_by_fold(part: JoinedPosterior) -> np.ndarray:
    """As (rows, folds). A cycle stays whole, and so do neighbours if they may be alike."""
    generator = np.random.default_rng(0)
    if part.counts is not None:
        return generator.multinomial(_counts(part).astype(int), np.full(FOLDS, 1 / FOLDS))
    rows = len(part.observations)
    periods = [index.period for index in parts_of(part, SeasonIndex) if index.period <= rows / 2]
    cycles = np.arange(rows) // max(periods, default=1)
    folds = np.arange(cycles[-1] + 1) * FOLDS // (cycles[-1] + 1)
    if not part.dependence.is_serial and part.dispersions is None:
        folds = generator.permutation(folds)
    return np.eye(FOLDS)[folds[cycles]]
