"""The extended rank likelihood as a smooth density, for scores that are independent normals.

That likelihood is the chance that each column's scores fall in the data's order. Take the greatest
score at each level as a parameter, a cut. One cell of the level lies on its cut, and the rest lie
anywhere between that and the cut before. Integrating over the cuts gives the likelihood exactly.

Were the scores standard normal, the probabilities between cuts would be Dirichlet. So the cuts are
made from gamma variables, and the likelihood is taken relative to that case.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxinput.inference.factors.ties import Cells, normal_mass
from jaxinput.inference.latent import redraw_between
from jaxinput.numerics.boxes import NARROW
from jaxinput.numerics.lookup import take
from jaxinput.numerics.normal import normal_log_density, score_between
from jaxinput.numerics.streams import exponential, open_uniform

# Stands for −∞, which has no derivative.
_FLOOR = -40.0

Spacings = Float[Array, "inputs levels+1"]
"""The gamma variables' logarithms, roughly standardised. The last lies above the top cut."""


class Order(NamedTuple):
    level: Int[Array, "inputs rows"]
    """0 in a gap."""
    seen: Bool[Array, "inputs rows"]
    counts: Float[Array, "inputs levels"]
    """Padded with 0."""
    tied: Bool[Array, "inputs rows"] | None
    """None if no cell is, which saves most of the work."""

    @staticmethod
    def of(levels: Int[Array, "inputs rows"], most_levels: int, has_ties: bool) -> "Order":
        seen = levels < levels.shape[1]
        level = jnp.where(seen, levels, 0)
        counts = _level_sums(1.0 * seen, level, most_levels)
        return Order(
            level, seen, counts, seen & (_by_cell(counts, level) > 1) if has_ties else None
        )

    @property
    def shapes(self) -> Spacings:
        """The gamma variables'. Those of the padding play no part."""
        return jnp.pad(jnp.maximum(self.counts, 1), ((0, 0), (0, 1)), constant_values=1)


def log_spacing_density(order: Order, spacings: Spacings) -> Array:
    """Up to a constant."""
    logs = spacings * jax.lax.rsqrt(order.shapes)
    return (order.shapes * (logs - jnp.expm1(logs))).sum()


def log_likelihood_ratio(order: Order, spacings: Spacings, means: Cells, spreads: Cells) -> Array:
    """For scores with these means and spreads, against standard normal ones."""
    *_, at_cut, within = _terms(order, spacings, means, spreads)
    if order.tied is None:
        return (order.seen * at_cut).sum()
    # Any of a level's cells may be the one on the cut.
    chances = _level_sums(order.seen * jnp.exp(at_cut - within), order.level, order.counts.shape[1])
    mean_chances = jnp.where(order.counts > 0, chances, 1) / jnp.maximum(order.counts, 1)
    return (order.seen * within).sum() + jnp.log(mean_chances).sum()


def drawn_scores(
    key: PRNGKeyArray, order: Order, spacings: Spacings, means: Cells, spreads: Cells
) -> Cells:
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


def _terms(order: Order, spacings: Spacings, means: Cells, spreads: Cells) -> tuple[Cells, ...]:
    """Each cell's cuts, and its log density ratio at the upper one and on average between them."""
    is_used = jnp.pad(order.counts > 0, ((0, 0), (0, 1)), constant_values=True)
    sizes = is_used * order.shapes * jnp.exp(spacings * jax.lax.rsqrt(order.shapes))
    below, above = (jax.lax.cumsum(sizes, axis=1, reverse=back) for back in (False, True))
    cuts = _cuts(below[:, :-1], above[:, 1:])
    lower = _by_cell(jnp.pad(cuts, ((0, 0), (1, 0)), constant_values=_FLOOR), order.level)
    upper = _by_cell(cuts, order.level)

    def log_ratio(score: Cells) -> Cells:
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
    """Its derivative is written out, since that of the quantile's polynomials is slow."""
    return score_between(below, above)


@_cuts.defjvp
def _cuts_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (below, above) = primals
    cuts = _cuts(*primals)
    slope = jnp.exp(-normal_log_density(cuts)) / (below + above) ** 2
    return cuts, slope * above * tangents[0] - slope * below * tangents[1]


def _level_sums(values: Cells, level: Array, levels: int) -> Float[Array, "inputs levels"]:
    return jax.vmap(partial(jax.ops.segment_sum, num_segments=levels))(values, level)


_by_cell = jax.vmap(take)
