"""The latent normal scores of the rank likelihood: where they start, and their Gibbs update."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.inference.ranks import Ranks
from jaxinput.numerics.lookup import take
from jaxinput.numerics.normal import truncated_normal
from jaxinput.numerics.streams import open_uniform


def starting_scores(key: PRNGKeyArray, ranks: Ranks) -> Float[Array, "inputs rows"]:
    """Normal scores in the data's order, with ties broken at random."""
    rows = ranks.level.shape[-1]
    share = ranks.start + open_uniform(key, ranks.level.shape) * (ranks.end - ranks.start)
    return ndtri((share * rows + 0.25) / (rows + 0.5))


def update_column(
    uniform: Float[Array, " rows"],
    scores: Float[Array, " rows"],
    level: Int[Array, " rows"],
    mean: Float[Array, " rows"],
    spread: Float[Array, ""],
) -> Float[Array, " rows"]:
    """Redraw each score from its normal conditional, keeping the column in the data's order."""
    return _in_order(scores, level, partial(redraw_between, uniform, mean=mean, spread=spread))


def slice_column(
    uniforms: Float[Array, "2 rows"],
    scores: Float[Array, " rows"],
    level: Int[Array, " rows"],
    mean: Float[Array, " rows"],
    spread: Float[Array, ""],
) -> Float[Array, " rows"]:
    """As :func:`update_column`, by a step of slice sampling, which needs no Φ and no inverse.

    The slice is where the normal density exceeds a uniform share of its value at the present score.
    It is an interval, however far out, and the new score is uniform on its part within the bounds.
    """
    reach = jnp.sqrt((scores - mean) ** 2 - 2 * spread**2 * jnp.log(uniforms[0]))

    def redraw(lower: Array, upper: Array) -> Array:
        least = jnp.maximum(lower, mean - reach)
        greatest = jnp.minimum(upper, mean + reach)
        return jnp.clip(least + uniforms[1] * (greatest - least), lower, upper)

    return _in_order(scores, level, redraw)


def _in_order(scores: Array, level: Array, redraw: Callable[[Array, Array], Array]) -> Array:
    """A level is bounded only by those next to it, so all even ones move at once, then all odd."""
    # Slot 0 stays empty below the first level, as do the slots on both sides of the missing cells.
    slot = level + 1
    slots = len(scores) + 3

    def update_half(parity: Array, scores: Array) -> Array:
        lower = take(jax.ops.segment_max(scores, slot, slots, mode="promise_in_bounds"), slot - 1)
        upper = take(jax.ops.segment_min(scores, slot, slots, mode="promise_in_bounds"), slot + 1)
        return jnp.where(slot & 1 == parity, redraw(lower, upper), scores)

    return jax.lax.fori_loop(0, 2, update_half, scores)


def redraw_between(uniform: Array, lower: Array, upper: Array, mean: Array, spread: Array) -> Array:
    standard = truncated_normal(uniform, (lower - mean) / spread, (upper - mean) / spread)
    return jnp.clip(mean + spread * standard, lower, upper)
