"""Fitting with every choice fixed, so that it runs under ``jit``, ``vmap`` and ``grad``."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.inference.base import DependencePosterior, MarginalPosterior
from jaxinput.inference.chains import run_fixed
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.empirical import BayesianBootstrap
from jaxinput.inference.families.likelihood import Cells, ParametricPosterior, estimate_parameters
from jaxinput.inference.methods.base import IndependentPosterior
from jaxinput.inference.methods.factor import FactorPosterior, regressions
from jaxinput.inference.methods.factor_gibbs import FactorSampler
from jaxinput.inference.methods.gaussian import GaussianPosterior
from jaxinput.inference.posterior import Posterior
from jaxinput.inference.rank_gibbs import RankSampler
from jaxinput.inference.ranks import Ranks, rank
from jaxinput.inference.resampling import EmpiricalPosterior
from jaxinput.numerics.matrices import principal_axes
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import open_uniform
from jaxinput.runtime.text import default_names

_LEAST_RESIDUAL = 0.1


class Effort(NamedTuple):
    blocks: int = 4
    """The blocks of 128 sweeps that each chain runs. Only the last is kept."""
    factors: int = 1


def _gaussian(key: PRNGKeyArray, ranks: Ranks, effort: Effort) -> GaussianPosterior:
    return GaussianPosterior(*run_fixed(RankSampler(ranks), key, effort.blocks).pooled())


def _factor(key: PRNGKeyArray, ranks: Ranks, effort: Effort) -> FactorPosterior:
    inputs, rows = ranks.level.shape
    count = effort.factors
    axes = principal_axes(ndtri((ranks.start + ranks.end) / 2).T / rows**0.5, count)
    guess = axes * jax.lax.rsqrt(jnp.maximum(1 - (axes**2).sum(axis=0), _LEAST_RESIDUAL))
    draws, snapshots = run_fixed(FactorSampler(ranks, guess), key, effort.blocks).pooled()
    # Factors turn from one state to the next, so it is the loadings' products that are averaged.
    loadings = regressions(snapshots, inputs).mT.reshape(-1, inputs)
    return FactorPosterior(
        draws, principal_axes(loadings / len(snapshots) ** 0.5, count).T, snapshots
    )


def _observed_rows(key: PRNGKeyArray, ranks: Ranks, effort: Effort) -> EmpiricalPosterior:
    """A gap takes the level of an observed cell beside it in the order of the latent scores."""
    rows = ranks.level.shape[1]
    seen = ranks.level < rows

    def completed(key: PRNGKeyArray, scores: Array, level: Array, seen: Array) -> Array:
        below = jnp.searchsorted(jnp.sort(jnp.where(seen, scores, jnp.inf)), scores)
        places = (below + open_uniform(key, (rows,))) * seen.sum() / (seen.sum() + 1)
        return jnp.where(
            seen, level, jnp.sort(level)[jnp.minimum(places.astype(int), seen.sum() - 1)]
        )

    def completions() -> Array:
        chain_key, gap_key = jax.random.split(key)
        scores = _gaussian(chain_key, ranks, effort).scores
        each = jax.vmap(jax.vmap(completed), (0, 0, None, None))
        return each(jax.random.split(gap_key, scores.shape[:2]), scores, ranks.level, seen)

    shape = jax.eval_shape(completions).shape
    levels = jax.lax.cond(seen.all(), lambda: jnp.broadcast_to(ranks.level, shape), completions)
    return EmpiricalPosterior(levels, seen, jnp.zeros(rows, jnp.int32), (0,), None)


DEPENDENCES: dict[str, Callable[[PRNGKeyArray, Ranks, Effort], DependencePosterior]] = {
    "gaussian": _gaussian,
    "factor": _factor,
    "empirical": _observed_rows,
    "independent": lambda key, ranks, effort: IndependentPosterior(len(ranks.level)),
}


def fit_array(
    key: PRNGKeyArray,
    values: Float[Array, "rows inputs"],
    discrete: Sequence[bool],
    effort: Effort = Effort(),  # noqa: B008
    families: Sequence[str] = (),
    dependence: str = "gaussian",
) -> Posterior:
    """Fit an array of (rows, inputs). Marginals are empirical unless ``families`` names others."""
    ranks = jax.vmap(rank, in_axes=1)(values)

    def marginal(at: int) -> MarginalPosterior:
        if not families or families[at] == "empirical":
            is_open = not discrete[at]
            return BayesianBootstrap(
                ranks.distinct[at], ranks.level[at], None, discrete[at], is_open
            )
        seen = ~jnp.isnan(column := values[:, at])
        cells = Cells(jnp.where(seen, column, column[seen.argmax()]), seen)
        estimate, converged = estimate_parameters(families[at], cells)
        estimates = jnp.where(converged, estimate, jnp.nan)[None]
        return ParametricPosterior(cells, estimates, jnp.ones(1), (families[at],))

    # The dependence sees only the order, which a small change leaves as it is.
    joined = DEPENDENCES[dependence](key, jax.lax.stop_gradient(ranks), effort)
    marginals = Stack.of([marginal(at) for at in range(len(discrete))])
    component = JoinedPosterior(marginals, joined, values, "joint")
    return Posterior(component=component, names=default_names(len(discrete)))
