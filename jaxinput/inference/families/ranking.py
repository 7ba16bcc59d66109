"""Fit families to a column, in float64 whatever JAX is set to, test each, and rank them by AIC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import chdtrc

from jaxinput.errors import InputError
from jaxinput.inference.families.estimators import ESTIMATORS
from jaxinput.inference.families.likelihood import (
    Cells,
    ParametricPosterior,
    estimate_parameters,
    padded,
)
from jaxinput.marginals.families import from_parameters, parameter_names
from jaxinput.notes import Setting
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.compiling import quick_jit, tuned_jit
from jaxinput.runtime.cores import map_on_cores
from jaxinput.runtime.text import Block, counted

_MOST_LINES = 40

_NUDGE = 1e-5
# Up to this many rows, a fit takes far longer to compile than to run.
_FEW_ROWS = 20_000

_MOST_BINS = 32
_LEAST_COUNT = 5


@dataclass(frozen=True)
class FamilyFit:
    """One family's fit to a column. A fit that failed has a ``failure``, and no figures."""

    family: str
    parameters: tuple[tuple[str, float], ...] = ()
    """Pairs of a name and an estimate."""
    log_likelihood: float | None = None
    aic: float | None = None
    chance: float = 0.0
    """The share of posterior draws that come from this family."""
    p_value: float | None = None
    """The test of fit's p-value; None where the column is censored or has too few values."""
    failure: str | None = None


def ranking_blocks(rankings: Mapping[str, Sequence[FamilyFit]]) -> list[Block]:
    """Every candidate of a few columns; of many, those that draws come from, and failures."""
    is_short = sum(map(len, rankings.values())) <= _MOST_LINES
    rows = [
        (name if place == 0 else "", *_ranking_row(fit))
        for name, ranking in rankings.items()
        for place, fit in enumerate(ranking)
        if is_short or fit.chance >= 0.005 or fit.failure
    ]
    header = ("column", "family", "AIC", "draws", "p-value", "maximum-likelihood estimates")
    return ["Families, best first:", [header, *rows]] if rows else []


def _ranking_row(fit: FamilyFit) -> tuple[str, ...]:
    if fit.failure:
        return fit.family, "-", "-", "-", f"failed: {fit.failure}"
    estimates = ", ".join(f"{name} {value:.5g}" for name, value in fit.parameters)
    p_value = "-" if fit.p_value is None else f"{fit.p_value:.3f}".replace("0.000", "<0.001")
    return fit.family, f"{fit.aic:.1f}", f"{fit.chance:.0%}", p_value, estimates


class _Bins(NamedTuple):
    """Cells that hold about as many values each, and the cuts between them."""

    cuts: np.ndarray
    counts: np.ndarray


class FamilyRanking(NamedTuple):
    posterior: ParametricPosterior
    ranking: tuple[FamilyFit, ...]
    """The best first, and failures last."""
    below_zero: float
    """The chance of a negative value, averaged over the families."""


def objection(family: str, observed: np.ndarray, is_censored: bool) -> str | None:
    """Why a family cannot be fitted to these values, if it cannot."""
    estimator = ESTIMATORS[family]
    if len(outside := observed[~estimator.domain.holds(observed)]):
        return f"it takes only {estimator.domain.wording}, and the column holds {outside[0]:.8g}"
    if is_censored and not estimator.fixed_support:
        return "censored cells hide where its range ends"
    if len(observed) <= estimator.free + (not estimator.fixed_support):
        return f"{counted(len(observed), 'value')} are too few"
    return None


def suitable_families(observed: np.ndarray, kind: str, is_censored: bool) -> list[str]:
    suitable = [
        family
        for family, estimator in ESTIMATORS.items()
        if estimator.domain.kind == kind and not objection(family, observed, is_censored)
    ]
    # Every distribution on 0 and 1 is Bernoulli's.
    return ["bernoulli"] if "bernoulli" in suitable and not is_censored else suitable


def rank_families(
    name: str,
    column: np.ndarray,
    bounds: np.ndarray | None,
    families: Sequence[str],
    counts: np.ndarray | None = None,
) -> FamilyRanking:
    seen = ~np.isnan(column)
    seen_counts = None if counts is None else counts[seen]
    bins = _equal_bins(column[seen], seen_counts) if bounds is None else None
    with jax.enable_x64(True):
        cells = Cells.of(column, bounds, counts)
        trials = map_on_cores(lambda family: _fit_family(family, cells, bins), families)
        fits, estimates, below_zero = zip(*trials, strict=True)
    scores = np.array([np.inf if fit.failure else fit.aic for fit in fits])
    if np.isinf(scores).all():
        tried = f"The {families[0]} fit" if len(families) == 1 else "Every family's fit"
        raise InputError(
            f"{tried} to column {name!r} failed: {fits[0].failure}. Check the column "
            "for heaps of one value, or choose another with " + Setting("marginals") + "."
        )
    # Akaike's weights.
    chances = np.exp((scores.min() - scores) / 2)
    chances /= chances.sum()
    order = np.argsort(scores, kind="stable")
    ranking = tuple(replace(fits[i], chance=float(chances[i])) for i in order)
    posterior = ParametricPosterior(
        Cells.of(column, bounds, counts), to_device(estimates), to_device(chances), tuple(families)
    )
    return FamilyRanking(posterior, ranking, float(chances @ below_zero))


def _fit_family(
    family: str, cells: Cells, bins: _Bins | None
) -> tuple[FamilyFit, np.ndarray, float]:
    """The fit, its padded parameters, and its chance of a negative value."""
    # The cuts are padded with a value just below 0, where the distribution function is wanted too.
    cuts = np.full(_MOST_BINS, -1e-300)
    if bins is not None:
        cuts[: len(bins.cuts)] = bins.cuts
    assess = (quick_jit if len(cells.values) <= _FEW_ROWS else tuned_jit)(_assess)
    parameters, converged, log_likelihood, below = map(np.asarray, assess(family, cells, cuts))
    if not converged or not np.isfinite(log_likelihood) or not np.isfinite(below).all():
        failed = FamilyFit(family, failure="no maximum of the likelihood was found")
        return failed, np.ones_like(parameters), 0.0
    fit = FamilyFit(
        family,
        tuple(zip(parameter_names(family), parameters.tolist(), strict=False)),
        float(log_likelihood),
        float(2 * ESTIMATORS[family].free - 2 * log_likelihood),
        p_value=None if bins is None else _fit_p_value(bins, below[:, : len(bins.cuts)]),
    )
    return fit, parameters, float(below[0, -1])


def _assess(family: str, cells: Cells, cuts: Array | np.ndarray) -> tuple[Array, ...]:
    """The fit, and the distribution function at the cuts under it and its near neighbours."""
    estimator = ESTIMATORS[family]
    parameters, converged = estimate_parameters(family, cells)
    each = cells.log_likelihoods(from_parameters(family, parameters))
    nearby = parameters[None]
    if (move := estimator.move) is not None:
        steps = -_NUDGE * jnp.eye(estimator.free)
        nearby = jnp.vstack([nearby, jax.vmap(lambda step: padded(move(parameters, step)))(steps)])
    below = jax.vmap(lambda at: from_parameters(family, at).cdf(cuts))(nearby)
    return parameters, converged, jnp.where(cells.observed, cells.repeats * each, 0).sum(), below


def _equal_bins(observed: np.ndarray, counts: np.ndarray | None) -> _Bins:
    distinct, level = np.unique(observed, return_inverse=True)
    repeats = np.bincount(level, counts)
    reached = np.cumsum(repeats)
    total = repeats.sum()
    size = max(_LEAST_COUNT, total / min(2 * total**0.4, _MOST_BINS - 1))
    lasts = [np.searchsorted(reached, size)]
    while lasts[-1] < len(distinct) and total - reached[lasts[-1]] >= max(_LEAST_COUNT, size / 2):
        lasts.append(np.searchsorted(reached, reached[lasts[-1]] + size))
    last = np.array(lasts[:-1], dtype=int)
    # Ties mean rounding or counting, so that a value stands for all that are nearest to it.
    cuts = (distinct[last] + distinct[last + 1]) / 2 if repeats.max() > 1 else distinct[last]
    return _Bins(cuts, np.diff(reached[last], prepend=0, append=total))


def _fit_p_value(bins: _Bins, below: np.ndarray) -> float | None:
    """Dzhaparidze and Nikulin's chi-square test, or None if there are too few cells for it.

    Whatever a small change in the parameters could explain is projected out of the cells'
    residuals. The rest has a degree of freedom fewer for each parameter, so nothing is refitted.
    ``below`` holds the distribution function at the cuts: a row for the estimate, then one for a
    small step in each parameter.
    """
    freedom = len(bins.counts) - len(below)
    if freedom < 1:
        return None
    # Square roots have a steady variance, whether it is the counts or the cuts that are random.
    roots = np.sqrt(np.maximum(np.diff(below, prepend=0, append=1), 0) * bins.counts.sum())
    residuals = 2 * (np.sqrt(bins.counts) - roots[0])
    directions = (roots[1:] - roots[0]).T
    residuals -= directions @ np.linalg.lstsq(directions, residuals)[0]
    return float(chdtrc(freedom, residuals @ residuals))
