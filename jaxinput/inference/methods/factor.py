"""The Gaussian copula factor model: its options, its fit by either sampler, and its posterior."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.elliptical import Factor
from jaxinput.errors import InputError, check_count
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import BLOCK, Convergence, Sampler, Trace, run_chains, stored_place
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.methods.base import Fitted, RankMethod
from jaxinput.inference.methods.factor_count import (
    choose_factors,
    host_principal_axes,
    normal_scores,
    rough_loadings,
)
from jaxinput.inference.methods.factor_gibbs import FactorSampler, largest_ties
from jaxinput.inference.methods.factor_prior import PARETO, LoadingLaw, loading_prior
from jaxinput.inference.methods.gaussian import fit_gaussian
from jaxinput.inference.methods.spells import held_scores
from jaxinput.inference.ranks import Ranks
from jaxinput.inference.summary import loading_blocks
from jaxinput.notes import Note, Setting, info, warning
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.matrices import product, solve_lower, stable_cholesky
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.text import Block, counted, quoted

_VISIBLE_PULL = 0.05
# A trajectory costs about as much as this many Gibbs sweeps.
_TRAJECTORY_WORK = 50

_WIDEST_DRAWS = 500
_WIDEST_PRINTED = 200


@dataclass(frozen=True)
class FactorOptions(RankMethod):
    """The options and the fit that both samplers share."""

    factors: int | None = None
    prior_scale: float | None = None
    loadings: str = "pareto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factors is not None:
            check_count("The number of factors", self.factors)
        loading_prior(self.loadings, self.prior_scale)

    @property
    def prior(self) -> LoadingLaw:
        """The law of the loadings, with its scale if that is fixed."""
        return loading_prior(self.loadings, self.prior_scale)

    def _fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        if len(rows.free.positions) == 1:
            return fit_gaussian(key, rows, self)
        if rows.bounds:
            raise InputError(
                f"The factor model cannot allow for the censoring of {quoted(rows.bounds)}. Use "
                + Setting("dependence", "gaussian")
                + "."
            )
        ranks = [rows.ranks[position] for position in rows.free.positions]
        notes = []
        scores = normal_scores(ranks)
        if self.factors is None:
            factors = choose_factors(scores).factors
            text = (
                f"The dependence has {counted(factors, 'factor')}: more predict held-out rows no "
                "better. Set the number with " + Setting("factors", call="FactorGibbs") + "."
            )
            notes.append(info("factors-chosen", text, factors=factors))
        elif (factors := int(self.factors)) >= min(len(ranks), rows.table.rows):
            raise InputError(
                f"{counted(factors, 'factor')} are too many for {counted(rows.table.rows, 'row')} "
                f"of {len(ranks):,} columns that vary. Ask for fewer, or let the data decide."
            )
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *ranks)
        return self._sample(key, rows, stacked, rough_loadings(scores, factors)).noting(*notes)

    @abc.abstractmethod
    def _sample(
        self, key: PRNGKeyArray, rows: DataSet, ranks: Ranks, guess: np.ndarray
    ) -> Fitted: ...


class FactorGibbs(FactorOptions):
    """Options for fitting a factor model, which ties many inputs to a few common causes.

    Following Xie, Sun and Li (2015), a row's normal scores are Λη + ε, for standard normal factors
    η and residuals ε. The fit uses only ranks, as ``RankGibbs`` does, and takes no censored
    columns. The sampler is parameter-expanded Gibbs, which is faster than ``FactorNuts``.
    Convergence is judged on the implied correlations, or on 1,000 of them chosen at random. The
    default prior can favour several rotations of many factors, between which chains seldom pass,
    so they all start near the sparsest.

    In a table of 30,000 cells or more, long spells of one value, such as closures, would keep the
    chains from converging. Unless ``max_sweeps`` is given, the scores of those columns, and of any
    with few ties, are then held at the means of their ranks' ranges, and a warning says so.

    A joint draw is the weighted regression of the scores on the factors, and the point estimate is
    the mean of the unweighted ones. Its loadings, the inputs' correlations with the factors, are
    principal axes: largest first, each with a positive sum.

    Args:
        factors: How many. By default it is the fewest, up to 20 and to a fifth of the rows, that
            predict held-out rows within a standard error of the best number, with each fifth of the
            rows held out in turn. Intervals do not allow for doubt about it.
        prior_scale: The scale of the loadings' prior. Xie, Sun and Li fix it at 1. With about as
            many columns as rows, that pulls the sampler's own draws towards 0, and a note says by
            how much. The point estimate and joint draws remove most of the pull.
        loadings: That prior. ``"pareto"`` is the generalised double Pareto of shape 3, whose scale
            each factor by default learns under a standard lognormal prior. ``"normal"`` is by
            default the standard normal.
        effective_draws: As for ``RankGibbs``.
        max_sweeps: As for ``RankGibbs``.

    Raises:
        InputError: If an option is out of range.
    """

    def _sample(self, key: PRNGKeyArray, rows: DataSet, ranks: Ranks, guess: np.ndarray) -> Fitted:
        sampler = gibbs_sampler(ranks, guess, self.prior)
        flaws = []
        if self.max_sweeps is None:
            names = [rows.table.names[position] for position in rows.free.positions]
            held, flaws = held_scores(ranks, names, rows.patterns.cycle)
            if held is not None:
                sampler = replace(sampler, ties=None, held=to_device(held))
        trace, convergence = run_chains(sampler, key, self, ranks.level.size)
        return _from_chains(rows, trace, convergence)._replace(flaws=flaws)


class FactorNuts(FactorOptions):
    """Options for fitting the model of ``FactorGibbs`` by NumPyro's No-U-Turn sampler.

    The posterior is the same, so one sampler can check the other. A note counts the divergences.

    Args:
        factors: How many. By default the data decide.
        prior_scale: As for ``FactorGibbs``.
        loadings: As for ``FactorGibbs``.
        effective_draws: As for ``RankGibbs``.
        max_sweeps: The most trajectories of each chain.

    Raises:
        InputError: If an option is out of range.
    """

    def _sample(self, key: PRNGKeyArray, rows: DataSet, ranks: Ranks, guess: np.ndarray) -> Fitted:
        sampler = nuts_sampler(ranks, guess, self.prior)
        trace, convergence = run_chains(sampler, key, self, _TRAJECTORY_WORK * ranks.level.size)
        diverged = int(trace.draws[:, -1, -1, 0].sum())
        tried = convergence.chains * (convergence.sweeps - BLOCK)
        text = f"NUTS diverged in {diverged:,} of its {tried:,} trajectories after warm-up."
        if diverged:
            text += (
                " It may have missed part of the posterior, most likely correlations near ±1. "
                "Compare with the Gibbs engine, which samples the same one."
            )
        note = (warning if diverged else info)("divergences", text, diverged=diverged)
        return _from_chains(rows, trace._replace(draws=trace.draws[:, :, :-1]), convergence, note)


def gibbs_sampler(ranks: Ranks, guess: np.ndarray, law: LoadingLaw = PARETO) -> FactorSampler:
    parts = jax.tree.map(to_device, (ranks, guess, largest_ties(ranks.level)))
    return FactorSampler(*parts, law=law)


def nuts_sampler(ranks: Ranks, guess: np.ndarray, law: LoadingLaw = PARETO) -> Sampler:
    from jaxinput.inference.methods.factor_nuts import NutsSampler, order_of

    return NutsSampler(jax.tree.map(to_device, ranks), order_of(ranks.level), to_device(guess), law)


def _from_chains(rows: DataSet, trace: Trace, convergence: Convergence, *notes: Note) -> Fitted:
    free = rows.free
    draws, snapshots = trace.pooled()
    copies = (free.places, free.signs) if len(free.positions) < len(free.signs) else ()
    centre = _mean_loadings(np.asarray(regressions(snapshots, len(free.positions))))
    posterior = FactorPosterior(*map(to_device, (draws, centre, snapshots, *copies)))
    drawn, estimated = ((part**2).sum(axis=-1).mean() for part in (draws, centre))
    if estimated - drawn > _VISIBLE_PULL:
        text = (
            "With so many columns for the rows, the prior pulls the chains' correlations towards "
            f"0: their factors carry {drawn:.0%} of the variance. Samples and joint draws take the "
            f"factors' size from the data instead, and there they carry {estimated:.0%}."
        )
        notes = (info("prior-shrinks", text), *notes)
    return Fitted(posterior, convergence, notes, snapshots)


def _mean_loadings(draws: np.ndarray) -> np.ndarray:
    """The principal axes of the draws' mean of loadings × loadingsᵀ, each with a positive sum."""
    _, inputs, factors = draws.shape
    axes = host_principal_axes(draws.mT.reshape(-1, inputs).astype(float), factors) * factors**0.5
    return (axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)).T


class FactorPosterior(DependencePosterior):
    """Draws of the free columns' loadings. ``places`` and ``signs`` map them to all columns."""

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
        positions = jnp.arange(len(places))
        firsts = jax.ops.segment_min(
            jnp.where(signs == 0, len(positions), positions), places, len(loadings)
        )
        return Factor(
            signs[:, None] * loadings[places],
            jnp.where(signs == 0, 1, signs * spreads[places]),
            jnp.where(signs == 0, positions, firsts[places]),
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
