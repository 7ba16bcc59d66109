"""The part of a queue's run that is counted."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxinput.simulation.base import Duration
from jaxinput.simulation.settings import warmup_within
from jaxinput.simulation.ticks import arrival_times, just_after


class Window(NamedTuple):
    """The customers after the warm-up, and the time in which they arrive."""

    warmup: Int[Array, " replications"] | int
    arrivals: Int[Array, " replications"]
    """With those of the warm-up."""
    start: Float[Array, " replications"]
    end: Float[Array, " replications"]

    @staticmethod
    def of(
        gaps: Float[Array, "rows replications"],
        stated: int | None,
        chosen: float,
        duration: Duration | None,
    ) -> "Window":
        """The warm-up is the customers ``stated``, or else the time or the share ``chosen``."""
        times = arrival_times(gaps)
        (rows, replications) = gaps.shape

        def arrived_by(time: float) -> Array:
            return (times <= just_after(time)).sum(axis=0, dtype=jnp.int32)

        if duration is None:
            arrivals = jnp.full(replications, rows, jnp.int32)
            end = times[-1]
            warmup = warmup_within(int(round(chosen * rows, 3)) if chosen else stated, rows)
        else:
            arrivals = arrived_by(duration.length)
            end = jnp.full_like(times[0], duration.length)
            if chosen:
                return Window(arrived_by(chosen), arrivals, jnp.full_like(end, chosen), end)
            warmup = warmup_within(stated or 0, rows)
        return Window(warmup, arrivals, times[warmup - 1] if warmup else jnp.zeros_like(end), end)

    def counts(self, rows: int) -> Bool[Array, "rows replications"]:
        """Which customers are counted."""
        numbers = jnp.arange(rows)[:, None]
        return (numbers >= self.warmup) & (numbers < self.arrivals)

    def holds(self, time: Array) -> Array:
        return (just_after(time) >= self.start) & (time <= just_after(self.end))
