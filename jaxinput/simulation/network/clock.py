"""One replication's clock: times as whole numbers of ticks, and the shifts in those ticks.

A tick is the one that ``Ticks`` found for the data, halved as often as an event's key has room for.
Sums of ticks are exact, however long the run.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxinput.simulation.network.kernels import at
from jaxinput.simulation.network.shifts import Roster
from jaxinput.simulation.timing import Ticks

KIND_BITS = 3
NEVER = 2**63 - 1
# A key's time is signed, and leaves a bit to spare. So do the times of the arrivals.
_KEY_BITS = 62 - KIND_BITS
_CLOCK_BITS = 60
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Shift(NamedTuple):
    number: Any
    lap: Any
    """The cycles of the roster that have passed."""
    end: Any
    luck: Any
    """The day's number from 0 to 1, by which fractional servers are rounded."""


class Clock(NamedTuple):
    coarse: Ticks
    halvings: Float[Array, ""]
    """The ticks in a coarse one."""
    visit_bits: Int[Array, ""]
    slack: Int[Array, ""]
    """The ticks by which rounding may have parted two times that are equal."""
    roster: Roster
    grain: Int[Array, ""]
    """The ticks in one of the roster's grains."""
    luck: Float[Array, ""]

    @staticmethod
    def of(
        coarse: Ticks, roster: Roster, visits: Array, longest: Array, last: Array, luck: Array
    ) -> "Clock":
        """For so many visits, whose longest time is as given, and arrivals until ``last``."""
        visit_bits = 64 - lax.clz(visits)
        grain = roster.grain[0].astype(float) + roster.grain[1]
        cycle = grain * roster.edges[-1] * (roster.count > 1)
        span = jnp.maximum(longest * roster.stretch + cycle, 1e-30)
        bits = jnp.minimum(
            _KEY_BITS - visit_bits - jnp.log2(span * coarse.per_unit),
            _CLOCK_BITS - jnp.log2(last.astype(float) * coarse.per_unit),
        )
        exponent = jnp.clip(jnp.floor(bits), -200, 200).astype(int)
        halvings = lax.bitcast_convert_type((exponent + 1023) << 52, jnp.float64)
        slack = jnp.minimum(coarse.error, span * coarse.per_unit / 4) * halvings
        grain_ticks = jnp.round(grain * coarse.per_unit * halvings).astype(int)
        return Clock(coarse, halvings, visit_bits, slack.astype(int), roster, grain_ticks, luck)

    @property
    def per_unit(self) -> Array:
        return self.halvings * self.coarse.per_unit

    def ticks(self, times: Array) -> Array:
        return (self.coarse.within(times).astype(float) * self.halvings).astype(int)

    def shift(self, lap: Any, number: Any) -> Shift:
        roster = self.roster
        day = lap * roster.days + at(roster.day, number)
        luck = self.luck + _GOLDEN_RATIO * day.astype(float)
        return Shift(
            number, lap, self._time(lap, at(roster.edges, number + 1)), luck - lax.floor(luck)
        )

    def after(self, shift: Shift) -> Shift:
        is_last = shift.number + 1 == self.roster.count
        return self.shift(shift.lap + is_last, jnp.where(is_last, 0, shift.number + 1))

    def next_open(self, shift: Shift, station: Array, now: Array) -> Array:
        """The first moment from now at which the station is open."""
        return jnp.maximum(now, self._time(shift.lap, at(self.roster.opens, station, shift.number)))

    def once_open_for(self, shift: Shift, station: Array, now: Array, time: Array) -> Array:
        """The moment at which the station has been open for so long, from now."""
        roster = self.roster
        size = len(roster.edges)

        def open_before(number: Any) -> Array:
            return at(roster.open_before, station, number) * self.grain

        into_shift = jnp.maximum(now - self._time(shift.lap, at(roster.edges, shift.number)), 0)
        so_far = jnp.minimum(open_before(shift.number) + into_shift, open_before(shift.number + 1))
        # What ends at closing time must not wait for the next opening, however it was rounded.
        target = jnp.maximum(so_far + time - self.slack - 1, so_far)
        laps = lax.div(target, jnp.maximum(open_before(size - 1), 1))
        target -= laps * open_before(size - 1)

        def narrowed(bit: Array, number: Array) -> Array:
            trial = number + (1 << size.bit_length() - 1 >> bit)
            return jnp.where(open_before(trial) <= target, trial, number)

        number = lax.fori_loop(0, size.bit_length(), narrowed, jnp.zeros_like(now))
        rest = so_far + time - laps * open_before(size - 1) - open_before(number)
        return self._time(shift.lap + laps, at(roster.edges, number)) + rest

    def _time(self, lap: Any, grains: Array) -> Array:
        return (lap * self.roster.edges[-1].astype(int) + grains) * self.grain
