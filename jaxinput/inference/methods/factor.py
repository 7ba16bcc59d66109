"""The posterior of the Gaussian copula factor model, from the rank likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.dependence.factor import Factor
from jaxinput.errors import InputError, check_count
from jaxinput.inference.chains import (
    BLOCK,
    ChainLimits,
    Convergence,
    Sampler,
    Trace,
    run_chains,
    stored_place,
)
from jaxinput.inference.factors.count import (
    choose_factors,
    normal_scores,
    principal_axes,
    rough_loadings,
)
from jaxinput.inference.factors.gibbs import FactorSampler
from jaxinput.inference.factors.prior import check_scale
from jaxinput.inference.factors.ties import largest_ties
from jaxinput.inference.free_columns import FreeColumns
from jaxinput.inference.posterior import DependencePosterior, Fitted, RowWeights
from jaxinput.inference.ranks import Ranks
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.matrices import product, solve_lower, stable_cholesky
from jaxinput.text import counted

_WIDEST_DRAWS = 500
_VISIBLE_PULL = 0.05
# A trajectory costs about as much as this many Gibbs sweeps.
_TRAJECTORY_WORK = 50


@dataclass(frozen=True)
class FactorOptions(ChainLimits):
    factors: int | None = None
    prior_scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factors is not None:
            check_count("The number of factors", self.factors)
        check_scale(self.prior_scale)


class FactorGibbs(FactorOptions):
    """Options for fitting a factor model by Gibbs sampling, which is the faster engine.

    By default the data decide how many ``factors``, and the ``prior_scale`` of each one's loadings.
    Xie, Sun and Li fix that scale at 1.
    """


class FactorNuts(FactorOptions):
    """As :class:`FactorGibbs`, and the same posterior, by NumPyro's No-U-Turn sampler."""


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

    def _copula(self, loadings: Float[Array, "free factors"]) -> Factor:
        spreads = jnp.sqrt(jnp.maximum(1 - (loadings**2).sum(axis=1), 0))
        if self.places is None or self.signs is None:
            return Factor(loadings, spreads)
        places, signs = self.places, self.signs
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
def _regressions(snapshots: Array | np.ndarray, free: int) -> Array:
    return jax.lax.map(
        lambda scores: _regression(scores, jnp.ones(scores.shape[1]), free), snapshots
    )


@jax.jit
def _correlations(posterior: FactorPosterior) -> Array:
    return jax.lax.map(lambda loadings: posterior._copula(loadings).correlation, posterior.draws)


def fit_factor(
    key: PRNGKeyArray,
    table: Table,
    ranks: Sequence[Ranks],
    free: FreeColumns,
    options: FactorOptions,
) -> Fitted:
    ranks, notes = [ranks[position] for position in free.positions], []
    scores = normal_scores(ranks)
    if options.factors is None:
        factors = choose_factors(scores).factors
        notes.append(
            f"The dependence has {counted(factors, 'factor')}: more predict held-out rows no "
            "better. Set the number with --factors."
        )
    elif (factors := int(options.factors)) >= min(len(ranks), table.rows):
        raise InputError(
            f"{counted(factors, 'factor')} are too many for {counted(table.rows, 'row')} of "
            f"{len(ranks):,} columns that vary. Ask for fewer, or let the data decide."
        )
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *ranks)
    trace, convergence, doubts = _run_engine(key, stacked, rough_loadings(scores, factors), options)
    draws, snapshots = (part.reshape(-1, *part.shape[2:]) for part in trace)
    copies = (free.places, free.signs) if len(ranks) < len(table.names) else ()
    centre = _identified(np.asarray(_regressions(snapshots, len(ranks))))
    drawn, estimated = ((part**2).sum(axis=-1).mean() for part in (draws, centre))
    if estimated - drawn > _VISIBLE_PULL:
        notes.append(
            "With so many columns for the rows, the prior pulls the chains' correlations towards "
            f"0: their factors carry {drawn:.0%} of the variance. Samples and joint draws take the "
            f"factors' size from the data instead, and there they carry {estimated:.0%}."
        )
    parts = map(to_device, (draws, centre, snapshots, *copies))
    return FactorPosterior(*parts), convergence, [*notes, *doubts]


def gibbs_sampler(ranks: Ranks, guess: np.ndarray, prior_scale: float | None) -> FactorSampler:
    parts = jax.tree.map(to_device, (ranks, guess, largest_ties(ranks.level)))
    return FactorSampler(*parts, prior_scale=prior_scale)


def nuts_sampler(ranks: Ranks, guess: np.ndarray, prior_scale: float | None) -> Sampler:
    from jaxinput.inference.factors.nuts import NutsSampler, order_of

    return NutsSampler(
        jax.tree.map(to_device, ranks), order_of(ranks.level), to_device(guess), prior_scale
    )


def _run_engine(
    key: PRNGKeyArray, ranks: Ranks, guess: np.ndarray, options: FactorOptions
) -> tuple[Trace, Convergence, list[str]]:
    cells = ranks.level.size
    if not isinstance(options, FactorNuts):
        return run_chains(gibbs_sampler(ranks, guess, options.prior_scale), key, options, cells)
    sampler = nuts_sampler(ranks, guess, options.prior_scale)
    trace, convergence, notes = run_chains(sampler, key, options, _TRAJECTORY_WORK * cells)
    diverged = int(trace.draws[:, -1, -1, 0].sum())
    tried = convergence.chains * (convergence.sweeps - BLOCK)
    note = f"NUTS diverged in {diverged:,} of its {tried:,} trajectories after warm-up."
    if diverged:
        note += (
            " It may have missed part of the posterior, most likely correlations near ±1. Compare "
            "with the Gibbs engine, which samples the same one."
        )
    return trace._replace(draws=trace.draws[:, :, :-1]), convergence, [note, *notes]


def _identified(draws: np.ndarray) -> np.ndarray:
    """The principal axes of the draws' mean of loadings × loadingsᵀ, each with a positive sum."""
    _, inputs, factors = draws.shape
    axes = principal_axes(draws.mT.reshape(-1, inputs).astype(float), factors) * factors**0.5
    return (axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)).T
