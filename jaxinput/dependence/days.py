"""A log's observed days as a dependence, which gives each row its time of day too."""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.dependence.choice import OBSERVED, ChosenCandidate
from jaxinput.dependence.empirical import ObservedRows
from jaxinput.numerics.interpolation import find_cell, take
from jaxinput.numerics.streams import hashed_uniforms
from jaxinput.runtime.log_terms import DAY, HOURS

# Days are picked for this many times the rows that are wanted, and a few more.
_ROOM = 3
_SPARE_DAYS = 14


class DayEvents(eqx.Module):
    """The events of some days, day after day. With other demand, a day has several versions."""

    times: Float[Array, " events"]
    """The seconds since midnight."""
    rows: Int[Array, " events"]
    firsts: Int[Array, "days versions"]
    sizes: Int[Array, "days versions"]
    daily: float = eqx.field(static=True)
    """Roughly, the events in a day."""


class Events(NamedTuple):
    """The next rows of some runs."""

    scores: Float[Array, "inputs horizon replications"]
    gaps: Float[Array, "horizon replications"]
    hours: Int[Array, "horizon replications"]


class _Place(NamedTuple):
    """Where a run's last event fell."""

    picks: Int[Array, " cycle"]
    """The days of its cycle."""
    used: Array
    """The events of that cycle so far."""
    weekday: Array
    time: Array


class ObservedDays(ObservedRows):
    """Whole days, laid end to end from midnight. Each is picked from those of like weekdays."""

    starts: Float[Array, "cycle days"]
    """For each day of the cycle, the total probability of the observed days before each."""
    events: DayEvents

    is_serial: ClassVar[bool] = True

    @property
    def daily_means(self) -> Float[Array, " cycle"]:
        """The mean number of events on each day of the cycle."""
        return (self._chances * self.events.sizes.mean(axis=1)).sum(axis=1)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Array, Any]:
        events, state = self.run_in_time(key, state, horizon, replications)
        return events.scores, state

    def run_in_time(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Events, Any]:
        """The events that follow ``state``, or new runs given None; and the state after them.

        Their gaps are in seconds.
        """
        day_key, place_key = jax.random.split(key)
        picks = self._picks(day_key, horizon, replications)
        if state is None:
            whole = jnp.zeros(replications, jnp.int32)
            state = _Place(picks[:, 0], whole, whole, jnp.zeros(replications, self.starts.dtype))
        follow = jax.vmap(partial(self._followed, horizon=horizon), out_axes=(0, 1))
        state, (rows, gaps, times) = follow(picks, state)
        hours = jnp.minimum((times // (DAY / HOURS)).astype(jnp.int32), HOURS - 1)
        return Events(self._scores_of(place_key, rows), gaps, hours), state

    @property
    def _chances(self) -> Float[Array, "cycle days"]:
        return jnp.diff(self.starts, append=1)

    def _picks(
        self, key: PRNGKeyArray, horizon: int, replications: int
    ) -> Int[Array, "replications cycles cycle"]:
        """Versions of days. The same key picks the same days, whatever the horizon or demand."""
        cycle = len(self.starts)
        versions = self.events.sizes.shape[1]
        cycles = math.ceil((_ROOM * horizon / self.events.daily + _SPARE_DAYS) / cycle)
        chances = hashed_uniforms(key, (cycles, 2, cycle, replications))
        days = jax.vmap(find_cell, (0, 1), 1)(self.starts, chances[:, 0])
        picks = days * versions + (chances[:, 1] * versions).astype(jnp.int32)
        return picks.transpose(2, 0, 1)

    def _followed(self, picks: Array, place: _Place, horizon: int) -> tuple[_Place, Any]:
        """One run's next rows, gaps and times of day. If it outlasts its days, it repeats them."""
        cycle = len(self.starts)
        sizes = self.events.sizes.ravel()
        picks = picks.at[0].set(place.picks).ravel()
        # In a sparse log, every day that was picked could be empty.
        fullest = sizes.argmax().astype(picks.dtype)
        picks = picks.at[-1].set(jnp.where(take(sizes, picks).any(), picks[-1], fullest))
        ends = jnp.cumsum(take(sizes, picks), dtype=jnp.int32)
        starts = ends - take(sizes, picks)
        laps, number = jnp.divmod(place.used + jnp.arange(horizon, dtype=jnp.int32), ends[-1])
        day = find_cell(starts, number + 1)
        event = take(take(self.events.firsts.ravel(), picks) - starts, day) + number
        times = take(self.events.times, event)
        nights = jnp.diff(laps * len(picks) + day, prepend=place.weekday)
        gaps = nights * DAY + jnp.diff(times, prepend=place.time)
        last, weekday = jnp.divmod(day[-1], cycle)
        used = number[-1] + 1 - starts[last * cycle]
        after = _Place(picks.reshape(-1, cycle)[last], used, weekday, times[-1])
        return after, (take(self.events.rows, event), gaps, times)


def split_days(dependence: Dependence) -> tuple[Dependence | None, ObservedDays | None, Any]:
    """The models that leave the times to the clock, the observed days, and whether those run."""
    if isinstance(dependence, ObservedDays):
        return None, dependence, True
    if isinstance(dependence, ChosenCandidate):
        fitted, observed, *others = dependence.candidates
        if isinstance(observed, ObservedDays):
            models = ChosenCandidate((fitted, *others), jnp.maximum(dependence.chosen - 1, 0))
            return models, observed, dependence.chosen == OBSERVED
    return dependence, None, False
