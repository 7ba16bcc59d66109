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
# A scale that is estimated from three or four spacings is this uncertain, in its logarithm.
_LOG_SPREAD = 0.5


def stretch_ends(
    values: Float[Array, " levels"], masses: Float[Array, " levels"], exact: Bool[Array, " levels"]
) -> Float[Array, " levels"]:
    """Move increasing values, padded with the greatest. An end with an ``exact`` one stays put."""
    last, inwards = jnp.argmax(values), jnp.arange(_OUTER_VALUES + 1)
    outer = jnp.clip(jnp.stack([inwards, last - inwards]), 0, last)
    noise = _normals_within(masses[outer[:, :-1]]).sum(axis=1) / _OUTER_VALUES**0.5
    factors, anchors = jnp.exp(_LOG_SPREAD * (noise - _LOG_SPREAD / 2)), values[outer[:, -1]]
    is_free = ~exact[outer[:, :-1]].any(axis=1) & (last > 2 * _OUTER_VALUES)
    place = jnp.arange(len(values))
    is_low, is_high = is_free[0] & (place < outer[0, -1]), is_free[1] & (place > outer[1, -1])

    def by_end(pair: Array | tuple[Array, Array]) -> Array:
        return jnp.where(is_low, pair[0], pair[1])

    anchor, factor = by_end(anchors), by_end(factors)
    excess, room = values - anchor, by_end(natural_bounds(values)) - anchor
    # Towards a bound, the factor is a power of the room that is left, which never runs out.
    bounded = -room * jnp.expm1(factor * jnp.log1p(-jnp.minimum(excess / room, 1)))
    moved = anchor + jnp.where(jnp.isfinite(room), bounded, factor * excess)
    return jnp.where(is_low | is_high, moved, values)


def _normals_within(masses: Array) -> Array:
    """Normal values from the later digits of random masses, which say nothing of their size.

    Columns with the same row weights, and their extremes in the same rows, then stretch together.
    """
    digits = jnp.frexp(jax.lax.stop_gradient(masses))[0] * 2**10 % 1
    return jnp.where(digits > 0, ndtri(digits), 0)
