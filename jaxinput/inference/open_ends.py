"""Doubt about how far a continuous column reaches beyond the values that were seen.

Row weights alone give no chance to anything past the greatest observation, and one sample of 30 in
five has nothing past the true 95% quantile. So each draw stretches the outermost values away from
the rest, by a factor whose mean is 1. Extra mass out there would shift every column's mean, and
over many columns those shifts add up faster than the doubt does.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxinput.marginals.histogram import natural_bounds

_OUTER_VALUES = 3
# One value more is stretched for every three past the 11th. With fewer, the outer ones are the
# bulk, whose doubt the interval's allowance for a small sample already counts.
_BULK_VALUES = 11
_VALUES_EACH = 3
# The spread of the factor's logarithm, by the count of rows. The first gives the variance of an
# exponential scale that is known from three spacings. With more rows, less turns on the ends.
_ROWS = (30, 100)
_LOG_SPREADS = (0.83, 0.5)


def stretch_ends(
    values: Float[Array, " levels"],
    masses: Float[Array, " levels"],
    exact: Bool[Array, " levels"],
    rows: Array,
) -> Float[Array, " levels"]:
    """Move increasing values, padded with the greatest. An end with an ``exact`` one stays put."""
    last = jnp.argmax(values)
    inwards = jnp.arange(_OUTER_VALUES + 1)
    count = jnp.clip((last + 1 - _BULK_VALUES) // _VALUES_EACH, 0, _OUTER_VALUES)
    # Places beyond that count are the anchor's, which stays where it is.
    is_outer = inwards[:-1] < count
    inwards = jnp.minimum(inwards, count)
    places = jnp.clip(jnp.stack([inwards, last - inwards]), 0, last)
    outer = places[:, :-1]
    anchors = values[places[:, -1:]]
    noise = (is_outer * _normals_within(masses[outer])).sum(axis=1, keepdims=True) / jnp.maximum(
        count, 1
    ) ** 0.5
    spread = jnp.interp(rows, jnp.array(_ROWS), jnp.array(_LOG_SPREADS))
    factors = jnp.exp(spread * (noise - spread / 2))
    excess = values[outer] - anchors
    room = jnp.stack(natural_bounds(values))[:, None] - anchors
    # Towards a bound, the factor is a power of the room that is left, which never runs out.
    # The branches that are not taken must stay finite, or a gradient would not.
    is_bounded = jnp.isfinite(room)
    is_inside = is_bounded & (jnp.abs(excess) < jnp.abs(room))
    room = jnp.where(is_inside, room, 1)
    bounded = -room * jnp.expm1(factors * jnp.log1p(-jnp.where(is_inside, excess, 0) / room))
    moved = anchors + jnp.where(is_inside, bounded, jnp.where(is_bounded, 1, factors) * excess)
    is_free = ~(exact[outer] & is_outer).any(axis=1, keepdims=True)
    moved = jnp.where(is_free & is_outer, moved, values[outer])
    return jnp.where(jnp.arange(len(values)) < last, values.at[outer].set(moved), moved[1, 0])


def _normals_within(masses: Array) -> Array:
    """Normal values from the later digits of random masses, which say nothing of their size.

    Columns with the same row weights, and their extremes in the same rows, then stretch together.
    """
    digits = jnp.frexp(jax.lax.stop_gradient(masses))[0] * 2**10 % 1
    return jnp.where(digits > 0, ndtri(digits), 0)
