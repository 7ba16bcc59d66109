"""Fit families to a column, in float64 whatever JAX is set to, and rank them by AIC."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxinput.errors import InputError
from jaxinput.inference.families.candidates import Candidate
from jaxinput.inference.families.estimators import ESTIMATORS
from jaxinput.inference.families.goodness import MOST_CELLS, Bins, equal_bins, fit_p_value
from jaxinput.inference.families.likelihood import Cells, estimate_parameters, padded
from jaxinput.inference.families.parametric import ParametricPosterior
from jaxinput.marginals.one_of import from_parameters, parameter_names
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.compiling import quick_jit, tuned_jit
from jaxinput.runtime.cores import map_on_cores
from jaxinput.runtime.text import counted

_NUDGE = 1e-5
# Up to this many rows, a fit takes far longer to compile than to run.
_FEW_ROWS = 20_000


class Ranked(NamedTuple):
    posterior: ParametricPosterior
    ranking: tuple[Candidate, ...]
    """The best first, and failures last."""
    below_zero: float
    """The chance of a negative value, averaged over the families."""


class _Fit(NamedTuple):
    candidate: Candidate
    parameters: np.ndarray
    below_zero: float = 0.0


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
) -> Ranked:
    seen = ~np.isnan(column)
    bins = (
        equal_bins(column[seen], counts if counts is None else counts[seen])
        if bounds is None
        else None
    )
    with jax.enable_x64(True):
        cells = Cells.of(column, bounds, counts)
        fits = list(map_on_cores(lambda family: _fit_family(family, cells, bins), families))
    scores = np.array([np.inf if fit.candidate.failure else fit.candidate.aic for fit in fits])
    if np.isinf(scores).all():
        tried = f"The {families[0]} fit" if len(families) == 1 else "Every family's fit"
        raise InputError(
            f"{tried} to column {name!r} failed: {fits[0].candidate.failure}. Check the column "
            "for heaps of one value, or choose another with `marginals=…`."
        )
    # Akaike's weights.
    chances = np.exp((scores.min() - scores) / 2)
    chances /= chances.sum()
    ranking = tuple(
        dataclasses.replace(fits[i].candidate, chance=float(chances[i]))
        for i in np.argsort(scores, kind="stable")
    )
    estimates = to_device(np.stack([fit.parameters for fit in fits]))
    posterior = ParametricPosterior(
        Cells.of(column, bounds, counts), estimates, to_device(chances), tuple(families)
    )
    return Ranked(posterior, ranking, float(chances @ [fit.below_zero for fit in fits]))


def _fit_family(family: str, cells: Cells, bins: Bins | None) -> _Fit:
    # The cuts are padded with a value just below 0, where the distribution function is wanted too.
    cuts = np.full(MOST_CELLS, -1e-300)
    if bins is not None:
        cuts[: len(bins.cuts)] = bins.cuts
    assess = (quick_jit if len(cells.values) <= _FEW_ROWS else tuned_jit)(_assess)
    parameters, converged, log_likelihood, below = map(np.asarray, assess(family, cells, cuts))
    if not converged or not np.isfinite(log_likelihood) or not np.isfinite(below).all():
        failed = Candidate(family, failure="no maximum of the likelihood was found")
        return _Fit(failed, np.ones_like(parameters))
    candidate = Candidate(
        family,
        tuple(zip(parameter_names(family), parameters.tolist(), strict=False)),
        float(log_likelihood),
        float(2 * ESTIMATORS[family].free - 2 * log_likelihood),
        p_value=None if bins is None else fit_p_value(bins, below[:, : len(bins.cuts)]),
    )
    return _Fit(candidate, parameters, float(below[0, -1]))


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
