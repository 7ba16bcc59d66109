"""The servers on duty: one number, or shifts that repeat."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinput.errors import InputError, check_count
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.notes import Setting
from jaxinput.numerics.arrays import check_positive, to_device
from jaxinput.runtime.log_terms import DAY, HOURS, SECONDS, WEEKDAYS, read_length

UNLIMITED = 1 << 30

_WEEK = len(WEEKDAYS) * DAY
_MOST_SHIFTS = 2000
_START = re.compile(r"(?:([A-Za-z]{3,}) +)?([01]?[0-9]|2[0-3]):([0-5][0-9])")


class ShiftClock(NamedTuple):
    unit: str | None
    weekday: int
    """The weekday on which a run starts."""
    shift_length: Any = None

    def in_units(self, seconds: float) -> Fraction:
        if self.unit is None:
            raise InputError(
                "The clock needs the unit of the times, and they are not from a log. Give it, as "
                "in " + Setting("time_unit", "min", "Network") + "."
            )
        return Fraction(seconds).limit_denominator() / SECONDS[self.unit]


class Shifts(NamedTuple):
    starts: tuple[Fraction, ...]
    """In order, within the cycle."""
    servers: tuple[int, ...]
    cycle: Fraction | None = None

    def at(self, time: Fraction) -> int:
        """Before the first start, the cycle's last shift is still on."""
        within = time % self.cycle if self.cycle else 0
        return self.servers[sum(start <= within for start in self.starts) - 1]


class Roster(NamedTuple):
    servers: Int[Array, "shifts resources"]
    lengths: Float[Array, " shifts"]
    has_shifts: Bool[Array, " resources"]

    @staticmethod
    def of(schedules: Sequence[Shifts]) -> "Roster":
        cycles = [shifts.cycle for shifts in schedules if shifts.cycle] or [Fraction(1)]
        numerators, denominators = zip(*map(Fraction.as_integer_ratio, cycles), strict=True)
        cycle = Fraction(math.lcm(*numerators), math.gcd(*denominators))
        repeating = [(shifts.starts, shifts.cycle) for shifts in schedules if shifts.cycle]
        if sum(len(times) * cycle / period for times, period in repeating) > 20 * _MOST_SHIFTS:
            raise InputError("The shifts take too long to repeat together. Give them one cycle.")
        changes = {Fraction(0)}
        for times, period in repeating:
            changes |= {time + lap * period for time in times for lap in range(cycle // period)}
        starts = sorted(changes)
        servers = [[shifts.at(start) for shifts in schedules] for start in starts]
        return Roster(
            to_device(np.array(servers, np.int32)),
            to_device(np.diff(np.array([*starts, cycle], float))),
            to_device(np.array([shifts.cycle is not None for shifts in schedules])),
        )

    def worked_until(self, time: Array) -> Float[Array, "resources *shape"]:
        edges = jnp.append(0, jnp.cumsum(self.lengths))
        laps, rest = jnp.divmod(time, edges[-1])
        within = jnp.clip(rest[..., None] - edges[:-1], 0, self.lengths)
        spent = laps[..., None] * self.lengths + within
        return jnp.moveaxis((spent[..., None] * self.servers).sum(axis=-2), -1, 0)


class OpeningHours(NamedTuple):
    times: Float[Array, " edges"]
    open_before: Float[Array, " edges"]
    """The open time up to each of those times of the cycle."""

    @staticmethod
    def of(arrivals: Arrivals) -> "OpeningHours":
        is_open = np.asarray(arrivals.is_open).ravel()
        slots = np.arange(len(is_open) + 1), np.append(0, np.cumsum(is_open))
        return OpeningHours(*(to_device(counts * arrivals.slot_length) for counts in slots))

    def until(self, time: Array) -> Array:
        cycles, rest = jnp.divmod(time, self.times[-1])
        return cycles * self.open_before[-1] + jnp.interp(rest, *self)


def goes_by_the_clock(given: Any) -> bool:
    """Whether a dict's keys are times, rather than stations."""
    return isinstance(given, Mapping) and any(_START.fullmatch(str(key).strip()) for key in given)


def read_number(what: str, given: Any) -> int:
    if isinstance(given, str | float) and given in ("unlimited", math.inf):
        return UNLIMITED
    return min(check_count(what, given), UNLIMITED)


def read_shifts(what: str, given: Any, clock: ShiftClock) -> Shifts:
    """A number, a list with one for each shift, or a dict by the time at which a shift starts."""
    if not isinstance(given, Mapping) and not np.ndim(given):
        return Shifts((Fraction(0),), (read_number(what, given),))
    stated = given.values() if isinstance(given, Mapping) else np.asarray(given, object).tolist()
    counts = [check_count(f"In a shift, {what}", count, 0) for count in stated]
    if not any(counts) or len(counts) > _MOST_SHIFTS:
        raise InputError(
            f"For {what}, give up to {_MOST_SHIFTS:,} shifts, of which one has somebody."
        )
    if isinstance(given, Mapping):
        return _on_the_clock(_by_start(what, list(map(str, given)), counts), clock)
    if clock.shift_length is None:
        if len(counts) not in (HOURS, len(WEEKDAYS) * HOURS):
            remedy = Setting("shift_length", call="Network")
            raise InputError(
                f"A list for {what} has a number for each hour of a day, or of a week from Monday, "
                f"and this has {len(counts)}. For other shifts, give " + remedy + "."
            )
        starts = range(0, _WEEK, SECONDS["h"])
        return _on_the_clock(dict(zip(starts, itertools.cycle(counts))), clock)
    if isinstance(clock.shift_length, str):
        length = clock.in_units(read_length("shift_length", clock.shift_length))
    else:
        length = Fraction(check_positive("shift_length", clock.shift_length)).limit_denominator()
    if not length:
        raise InputError(f"shift_length must be above 0, not {clock.shift_length!r}.")
    starts = tuple(number * length for number in range(len(counts)))
    return Shifts(starts, tuple(counts), len(counts) * length)


def _by_start(what: str, texts: list[str], counts: list[int]) -> dict[int, int]:
    """The servers by seconds from Monday's midnight. Times without a weekday are of every day."""
    servers = {}
    named = set()
    for text, count in zip(texts, counts, strict=True):
        match = _START.fullmatch(text.strip())
        day = (match and match[1]) or "Mon"
        days = [n for n, name in enumerate(WEEKDAYS) if name.lower().startswith(day.lower())]
        if not match or not days:
            raise InputError(
                f"A shift of {what} starts at a time such as '08:30' or 'Sat 08:30', not {text!r}."
            )
        servers[days[0] * DAY + int(match[2]) * SECONDS["h"] + int(match[3]) * SECONDS["min"]] = (
            count
        )
        named.add(match[1] is not None)
    if len(named) > 1 or len(servers) < len(texts):
        raise InputError(
            f"Give each shift of {what} its own start, and a weekday to all or to none."
        )
    return (
        servers
        if True in named
        else {at + n * DAY: servers[at] for at in servers for n in range(7)}
    )


def _on_the_clock(starts: Mapping[int, int], clock: ShiftClock) -> Shifts:
    moved = {(start - clock.weekday * DAY) % _WEEK: count for start, count in starts.items()}
    is_daily = all(moved.get((start + DAY) % _WEEK) == count for start, count in moved.items())
    cycle = DAY if is_daily else _WEEK
    kept = sorted(start for start in moved if start < cycle)
    servers = tuple(moved[start] for start in kept)
    return Shifts(tuple(map(clock.in_units, kept)), servers, clock.in_units(cycle))
