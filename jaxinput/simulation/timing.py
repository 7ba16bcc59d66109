"""The times of a run: their ticks, the run's duration, and the window that is counted.

Times such as 0.1 and 0.3, or whole seconds given in minutes, are whole numbers of some tick.
Counted in ticks their sums are exact, so rounding decides no tie, however long the run. Other
times keep their unit, and tie if they differ only by rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxinput.errors import InputError
from jaxinput.numerics.rounding import is_tie, rounding

# Thousandths of a unit, and the seconds in a minute, an hour or a day, with what divides them.
_TICKS_PER_UNIT = 1, 10, 60, 1000, 3600, 86400
ROWS_EXAMINED = 16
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
        first = jax.lax.stop_gradient(times[:, :ROWS_EXAMINED])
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


class Duration(NamedTuple):
    """The length of a run in time."""

    position: int
    """The column of the gaps between arrivals."""
    length: float
    """In the unit of the gaps."""

    def holds(
        self, inputs: Float[Array, "inputs horizon replications"]
    ) -> Bool[Array, "horizon replications"]:
        """Which rows arrive within it."""
        return arrival_times(inputs[self.position]) <= just_after(self.length)

    def after(self, warmup: float) -> "Duration":
        return self._replace(length=warmup + self.length)

    def rows_of(self, run: Float[np.ndarray, "horizon inputs"]) -> int:
        end = float(just_after(np.float32(self.length)))
        return int((np.cumsum(run[:, self.position], dtype=float) <= end).sum())


class Window(NamedTuple):
    """The customers between the warm-up and the cool-down, and the time in which they arrive."""

    warmup: Int[Array, " replications"] | int
    counted: Int[Array, " replications"]
    arrivals: Int[Array, " replications"]
    """These three are the numbers who have come by the end of each part."""
    start: Float[Array, " replications"]
    end: Float[Array, " replications"]

    @staticmethod
    def of(
        gaps: Float[Array, "rows replications"],
        stated: int | None,
        chosen: float,
        duration: Duration | None,
        cooldown: float = 0.0,
    ) -> "Window":
        """The warm-up is the customers ``stated``, or else the time or the share ``chosen``.

        The cool-down is a time after the duration, or else the share of the rows that come last.
        """
        times = arrival_times(gaps)
        rows, replications = gaps.shape

        def arrived_by(time: float) -> Array:
            return (times <= just_after(time)).sum(axis=0, dtype=jnp.int32)

        if duration is None:
            arrivals = jnp.full(replications, rows, jnp.int32)
            rows -= int(round(cooldown * rows, 3))
            counted = jnp.full_like(arrivals, rows)
            end = times[rows - 1]
            warmup = warmup_within(int(round(chosen * rows, 3)) if chosen else stated, rows)
        else:
            counted = arrived_by(duration.length)
            arrivals = arrived_by(duration.length + cooldown) if cooldown else counted
            end = jnp.full_like(times[0], duration.length)
            if chosen:
                start = jnp.full_like(end, chosen)
                return Window(arrived_by(chosen), counted, arrivals, start, end)
            warmup = warmup_within(stated or 0, rows)
        start = times[warmup - 1] if warmup else jnp.zeros_like(end)
        return Window(warmup, counted, arrivals, start, end)

    def counts(self, rows: int) -> Bool[Array, "rows replications"]:
        """Which customers are counted."""
        numbers = jnp.arange(rows)[:, None]
        return (numbers >= self.warmup) & (numbers < self.counted)

    def holds(self, time: Array) -> Array:
        return (just_after(time) >= self.start) & (time <= just_after(self.end))


def warmup_within(warmup: int | None, horizon: int) -> int:
    warmup = horizon // 10 if warmup is None else warmup
    if warmup >= horizon:
        raise InputError(
            f"A warm-up of {warmup:,} steps leaves nothing of a horizon of {horizon:,}. "
            "Lengthen the horizon."
        )
    return warmup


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
