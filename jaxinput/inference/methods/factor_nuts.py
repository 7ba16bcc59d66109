"""The Gaussian copula factor model in NumPyro, and its chains under the No-U-Turn sampler.

NUTS needs the extended rank likelihood as a smooth density. That likelihood is the chance that each
column's scores fall in the data's order. Take the greatest score at each level as a parameter, a
cut. One cell of the level lies on its cut, and the rest lie anywhere between that and the cut
before. Integrating over the cuts gives the likelihood exactly.

Were the scores standard normal, the probabilities between cuts would be Dirichlet. So the cuts are
made from gamma variables, and the likelihood is taken relative to that case.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro import distributions
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy

from jaxinput.data.reading import as_table
from jaxinput.errors import check_count
from jaxinput.inference.chains import BLOCK, Sampler
from jaxinput.inference.columns import check_fittable
from jaxinput.inference.methods.factor_gibbs import (
    Factors,
    drawn_factors,
    implied_correlations,
    normal_mass,
    starting_loadings,
)
from jaxinput.inference.methods.factor_prior import (
    PARETO,
    LoadingLaw,
    Loadings,
    deviations,
    loading_prior,
)
from jaxinput.inference.ranks import Ranks, rank, redraw_between, starting_scores
from jaxinput.numerics.boxes import NARROW
from jaxinput.numerics.interpolation import take
from jaxinput.numerics.matrices import product
from jaxinput.numerics.normal import normal_log_density, score_between
from jaxinput.numerics.streams import exponential, open_uniform
from jaxinput.runtime.jax_modes import lenient

_ACCEPTANCE = 0.85
_FIRST_STEP = 0.05
# Until the mass matrix is learnt, longer paths only waste time.
_TREE_DEPTHS = (7, 9)

# Stands for −∞, which has no derivative.
_FLOOR = -40.0

ByCell = Float[Array, "inputs rows"]
Spacings = Float[Array, "inputs levels+1"]
"""The gamma variables' logarithms, roughly standardised. The last lies above the top cut."""

_by_cell = jax.vmap(take)


class RankOrder(NamedTuple):
    level: Int[Array, "inputs rows"]
    """Each cell's place among its column's distinct values; 0 in a gap."""
    seen: Bool[Array, "inputs rows"]
    counts: Float[Array, "inputs levels"]
    """The cells at each level, padded with 0."""
    tied: Bool[Array, "inputs rows"] | None
    """None if no cell is tied, which saves most of the work."""

    @staticmethod
    def of(levels: Int[Array, "inputs rows"], most_levels: int, has_ties: bool) -> "RankOrder":
        seen = levels < levels.shape[1]
        level = jnp.where(seen, levels, 0)
        counts = _level_sums(1.0 * seen, level, most_levels)
        return RankOrder(
            level, seen, counts, seen & (_by_cell(counts, level) > 1) if has_ties else None
        )

    @property
    def shapes(self) -> Spacings:
        """The gamma variables' shapes. Those of the padding play no part."""
        return jnp.pad(jnp.maximum(self.counts, 1), ((0, 0), (0, 1)), constant_values=1)


@lenient
def factor_model(
    data: Any, factors: int = 1, prior_scale: float | None = None, loadings: str = "pareto"
) -> tuple[Float[Array, "inputs factors"], Float[Array, "rows factors"]]:
    """The factor model of a table as a NumPyro model, to run or to call from your own.

    The likelihood is the extended rank likelihood, as for ``FactorGibbs``.

    Args:
        data: The observations, as for ``fit``. They cannot be traced.
        factors: How many.
        prior_scale: As for ``FactorGibbs``.
        loadings: As for ``FactorGibbs``.

    Returns:
        The loadings, which are the inputs' correlations with the factors, and each row's factors.
        Both are also sites, ``"loadings"`` and ``"factors"``, and can rotate freely.

    Raises:
        InputError: If the table cannot be fitted.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def with_revenue(demands, revenue):
        ...     loadings, factors = ji.factor_model(demands, factors=1)
        ...     effect = numpyro.sample("effect", dist.Normal(0, 5))
        ...     numpyro.sample("revenue", dist.Normal(effect * factors[:, 0], 1), obs=revenue)
    """
    table = as_table(data)
    factors = check_count("The number of factors", factors)
    check_fittable(table)
    prior = loading_prior(loadings, prior_scale)
    levels = np.stack([rank(column).level for column in table.values.T])
    return _model(order_of(levels), factors, prior)


def order_of(levels: np.ndarray) -> RankOrder:
    seen = levels < levels.shape[1]
    distinct = (levels * seen).max(axis=1) + 1
    has_ties = bool((distinct < seen.sum(axis=1)).any())
    return RankOrder.of(jnp.asarray(levels), int(distinct.max()), has_ties)


def _model(order: RankOrder, count: int, law: LoadingLaw) -> tuple[Array, Array]:
    inputs, rows = order.level.shape

    def site(name: str, prior: distributions.Distribution, *shape: int) -> Any:
        return numpyro.sample(name, prior.expand(shape).to_event())

    # The densities of these sites come in the terms below.
    flat = distributions.Normal().mask(False)
    if law.scale is None:
        scales = site("scales", distributions.LogNormal(), count)
    else:
        scales = jnp.full(count, law.scale)
    # The prior's tails are polynomial, which would slow the sampler, but in arsinh they are not.
    raw = jnp.sinh(site("angles", flat, count, inputs))
    numpyro.factor("loading_prior", (law.log_density(raw, scales) + jnp.log1p(raw**2) / 2).sum())
    factors = site("factors", distributions.Normal(), rows, count)
    spacings = site("spacings", flat, *order.shapes.shape)
    ratio = log_likelihood_ratio(order, spacings, *_moments(raw, factors.T))
    numpyro.factor("ranks", log_spacing_density(order, spacings) + ratio)
    return jnp.asarray(numpyro.deterministic("loadings", (raw / deviations(raw)).T)), factors


def _moments(loadings: Loadings, factors: Factors) -> tuple[Array, Array]:
    """The means and spreads of the standardised scores, given the factors."""
    spreads = 1 / deviations(loadings)[:, None]
    return product(loadings.T, factors) * spreads, spreads


class State(NamedTuple):
    chain: Any
    scores: Float[Array, "inputs+factors rows"]
    divergences: Array


class NutsSampler(Sampler):
    """A sweep is a trajectory, and the first block of them tunes the sampler.

    Its draws are those of :class:`FactorSampler`, above a row that counts divergences since then.
    """

    ranks: Ranks
    order: RankOrder
    guess: Loadings
    law: LoadingLaw = eqx.field(static=True, default=PARETO)

    def start(self, key: PRNGKeyArray) -> State:
        keys = jax.random.split(key, 4)
        loadings = starting_loadings(keys[0], self.guess)
        scores = starting_scores(keys[1], self.ranks)
        factors = drawn_factors(keys[2], scores * deviations(loadings)[:, None], loadings)
        place = {
            "angles": jnp.arcsinh(loadings),
            "factors": factors.T,
            "spacings": 0.5 * jax.random.normal(keys[3], self.order.shapes.shape),
        }
        if self.law.scale is None:
            place["scales"] = jnp.zeros(len(loadings))
        chain = self._kernel(place, key)[0]
        return State(chain, jnp.concatenate([scores, factors]), jnp.zeros((), scores.dtype))

    def noise(self, key: PRNGKeyArray, sweeps: int) -> PRNGKeyArray:
        return jax.random.split(key, (sweeps, 2))

    def sweep(self, state: State, noise: PRNGKeyArray) -> tuple[State, Array]:
        chain = self._kernel(state.chain.z, noise[0])[1](state.chain._replace(rng_key=noise[0]))
        loadings = jnp.sinh(chain.z["angles"])
        factors = chain.z["factors"].T
        scores = drawn_scores(
            noise[1], self.order, chain.z["spacings"], *_moments(loadings, factors)
        )
        divergences = state.divergences + (chain.diverging & (chain.i > BLOCK))
        draw = jnp.vstack(
            [(loadings / deviations(loadings)).T, jnp.full(len(factors), divergences)]
        )
        return State(chain, jnp.concatenate([scores, factors]), divergences), draw

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        return implied_correlations(draws[..., :-1, :])

    def _kernel(self, place: dict[str, Array], key: PRNGKeyArray) -> tuple[Any, Any]:
        """A first state, and the step. NumPyro configures the one while it makes the other."""
        arguments = self.order, len(self.guess), self.law
        first, step = hmc(partial(potential_energy, _model, arguments, {}))
        tuning: Any = {"target_accept_prob": _ACCEPTANCE, "max_tree_depth": _TREE_DEPTHS}
        return first(place, BLOCK, step_size=_FIRST_STEP, rng_key=key, **tuning), step


def log_spacing_density(order: RankOrder, spacings: Spacings) -> Array:
    """The spacings' log density, up to a constant."""
    logs = spacings * jax.lax.rsqrt(order.shapes)
    return (order.shapes * (logs - jnp.expm1(logs))).sum()


def log_likelihood_ratio(
    order: RankOrder, spacings: Spacings, means: ByCell, spreads: ByCell
) -> Array:
    """The log likelihood of scores with these means and spreads, less that of standard ones."""
    *_, at_cut, within = _terms(order, spacings, means, spreads)
    if order.tied is None:
        return (order.seen * at_cut).sum()
    # Any of a level's cells may be the one on the cut.
    chances = _level_sums(order.seen * jnp.exp(at_cut - within), order.level, order.counts.shape[1])
    mean_chances = jnp.where(order.counts > 0, chances, 1) / jnp.maximum(order.counts, 1)
    return (order.seen * within).sum() + jnp.log(mean_chances).sum()


def drawn_scores(
    key: PRNGKeyArray, order: RankOrder, spacings: Spacings, means: ByCell, spreads: ByCell
) -> ByCell:
    """The scores that the likelihood integrates out, given its parameters."""
    lower, upper, at_cut, within = _terms(order, spacings, means, spreads)
    race_key, uniform_key = jax.random.split(key)
    # The first of exponential clocks to ring is a choice in proportion to their rates.
    times = jnp.log(exponential(race_key, means.shape)) + within - at_cut
    times = jnp.where(order.seen, times, jnp.inf)
    firsts = jax.vmap(partial(jax.ops.segment_min, num_segments=order.counts.shape[1]))
    first = _by_cell(firsts(times, order.level), order.level)
    # XLA may work a time out twice, and round it differently.
    on_cut = order.seen & (times <= first + 64 * jnp.finfo(times.dtype).eps * (1 + abs(first)))
    least = jnp.where(order.seen, lower, -jnp.inf)
    most = jnp.where(order.seen, upper, jnp.inf)
    drawn = redraw_between(open_uniform(uniform_key, means.shape), least, most, means, spreads)
    return jnp.where(on_cut, upper, drawn)


def _terms(
    order: RankOrder, spacings: Spacings, means: ByCell, spreads: ByCell
) -> tuple[ByCell, ...]:
    """Each cell's cuts, and its log density ratio at the upper one and on average between them."""
    is_used = jnp.pad(order.counts > 0, ((0, 0), (0, 1)), constant_values=True)
    sizes = is_used * order.shapes * jnp.exp(spacings * jax.lax.rsqrt(order.shapes))
    below, above = (jax.lax.cumsum(sizes, axis=1, reverse=back) for back in (False, True))
    cuts = _cuts(below[:, :-1], above[:, 1:])
    lower = _by_cell(jnp.pad(cuts, ((0, 0), (1, 0)), constant_values=_FLOOR), order.level)
    upper = _by_cell(cuts, order.level)

    def log_ratio(score: ByCell) -> ByCell:
        return (score**2 - ((score - means) / spreads) ** 2) / 2 - jnp.log(spreads)

    if order.tied is None:
        return lower, upper, log_ratio(upper), log_ratio(upper)
    is_wide = order.tied & (upper - lower > NARROW * spreads)
    mass = normal_mass((lower - means) / spreads, (upper - means) / spreads)
    level_share = _by_cell(sizes / below[:, -1:], order.level)
    at_point = log_ratio(jnp.where(order.tied, (lower + upper) / 2, upper))
    within = jnp.where(is_wide, jnp.log(jnp.where(is_wide, mass, 1) / level_share), at_point)
    return lower, upper, log_ratio(upper), within


@jax.custom_jvp
def _cuts(below: Array, above: Array) -> Array:
    """The cuts' scores. Their derivative is written out, as the quantile's own is slow."""
    return score_between(below, above)


@_cuts.defjvp
def _cuts_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    below, above = primals
    cuts = _cuts(*primals)
    slope = jnp.exp(-normal_log_density(cuts)) / (below + above) ** 2
    return cuts, slope * above * tangents[0] - slope * below * tangents[1]


def _level_sums(values: ByCell, level: Array, levels: int) -> Float[Array, "inputs levels"]:
    return jax.vmap(partial(jax.ops.segment_sum, num_segments=levels))(values, level)
