"""Count a run's times in whole ticks, so that rounding decides no tie, however long the run.

Times such as 0.1 and 0.3, or whole seconds given in minutes, are whole numbers of some tick, and
their sums are then exact. Other times keep their unit, and tie if they differ only by rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinput.numerics.rounding import is_tie, rounding

# Thousandths of a unit, and the seconds in a minute, an hour or a day, with what divides them.
_TICKS_PER_UNIT = 1, 10, 60, 1000, 3600, 86400
_ROWS_EXAMINED = 16
# In float32, larger numbers are all within rounding of a whole one.
_MOST_TICKS = 2**21
# A time that is left is taken to be a sum of up to so many typical times.
_TERMS = 128


class Ticks(NamedTuple):
    per_unit: Float[Array, " replications"]
    is_whole: Bool[Array, " replications"]
    """Whether a tick was found. If not, there is one to the unit."""
    error: Float[Array, " replications"]
    """In ticks, how far rounding may part two times that are equal."""

    @staticmethod
    def of(times: Float[Array, "columns rows replications"]) -> "Ticks":
        """The longest of some usual ticks that suits each run's first rows."""
        first = jax.lax.stop_gradient(times[:, :_ROWS_EXAMINED])
        candidates = jnp.array(_TICKS_PER_UNIT, first.dtype)[:, None]
        suits = _is_whole(candidates[..., None, None] * first).all(axis=(1, 2))
        is_whole = suits.any(axis=0)
        per_unit = jnp.where(is_whole, jnp.where(suits, candidates, jnp.inf).min(axis=0), 1)
        means = first.mean(axis=1)
        typical = jnp.where(means > 0, means, means.max(axis=0)).min(axis=0)
        error = rounding(_TERMS * typical * per_unit)
        return Ticks(per_unit, is_whole, jnp.where(is_whole, jnp.minimum(error, 0.25), error))

    def within(self, times: ArrayLike) -> Array:
        """The ticks in these times, which have the replications on their last axis."""
        return _snapped(times * self.per_unit, self.is_whole)

    def bound(self, threshold: ArrayLike) -> Array:
        """The longest time that does not pass this threshold. Both are in the times' own unit."""
        return rounding(threshold) + threshold + self.error / self.per_unit


def arrival_times(gaps: Float[Array, "rows replications"]) -> Float[Array, "rows replications"]:
    ticks = Ticks.of(gaps[None])
    return jnp.cumsum(ticks.within(gaps), axis=0) / ticks.per_unit


def just_after(time: ArrayLike) -> Array:
    """The latest time on the clock that ties with this one."""
    return rounding(2 * jnp.asarray(time)) + time


def _is_whole(ticks: Array) -> Array:
    # In float64 too, a time may be a difference of stamps, or have been stored in float32.
    error = rounding(ticks.astype(jnp.float32))
    return is_tie(ticks - jnp.round(ticks), error) & (ticks < _MOST_TICKS)


@jax.custom_jvp
def _snapped(ticks: Array, wanted: Array) -> Array:
    return jnp.where(wanted & _is_whole(ticks), jnp.round(ticks), ticks)


@_snapped.defjvp
def _snapped_jvp(given: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    return _snapped(*given), slopes[0]
