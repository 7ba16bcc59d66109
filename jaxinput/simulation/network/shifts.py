"""The servers on duty: one number, or shifts that repeat. A shift's number may be fractional."""

import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinput.errors import InputError, check_count
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.notes import Setting
from jaxinput.numerics.arrays import check_positive, to_device
from jaxinput.runtime.log_terms import DAY, HOURS, SECONDS, WEEKDAYS, read_length
from jaxinput.simulation.network.layout import AnyArray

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
    starts: tuple[int, ...]
    """In order, within the cycle. Before the first, the cycle's last shift is still on."""
    servers: tuple[float, ...]
    cycle: int = 0
    step: Fraction = Fraction(1)
    """The time in which the starts and the cycle are counted. A constant number has no cycle."""


class Roster(NamedTuple):
    """The shifts of all the resources together, with times in grains, of which all are multiples.

    The tables are padded to the size that they would have if every shift changed some number, so
    that rosters which differ only in their numbers share a program.
    """

    servers: Float[AnyArray, "shifts resources+1"]
    """The last column is unlimited."""
    edges: Int[AnyArray, " shifts+1"]
    count: Int[AnyArray, ""]
    grain: Float[AnyArray, " 2"]
    """Two parts, whose sum is precise even if they are of float32."""
    has_shifts: Bool[AnyArray, " resources"]
    day: Int[AnyArray, " shifts"]
    days: Int[AnyArray, ""]
    """Each shift's day, and the days in the cycle. One that is not of whole days counts as one."""
    open_before: Int[AnyArray, "stations shifts+1"]
    opens: Int[AnyArray, "stations shifts"]
    """The start of the first shift, from this one on, in which the station is open."""
    stretch: Float[AnyArray, ""]
    """The most that pauses can lengthen a time by, beyond one cycle."""

    @staticmethod
    def of(schedules: Sequence[Shifts], clock: ShiftClock, members: np.ndarray) -> "Roster":
        repeating = [shifts for shifts in schedules if shifts.cycle]
        cycles = [shifts.cycle * shifts.step for shifts in repeating] or [Fraction(1)]
        tops, bottoms = zip(*map(Fraction.as_integer_ratio, cycles), strict=True)
        cycle = Fraction(math.lcm(*tops), math.gcd(*bottoms))
        laps = [cycle // each for each in cycles]
        if (
            sum(len(s.starts) * n for s, n in zip(repeating, laps, strict=False))
            > 20 * _MOST_SHIFTS
        ):
            raise InputError("The shifts take too long to repeat together. Give them one cycle.")
        days = cycle / clock.in_units(DAY) if clock.unit and repeating else Fraction(1)
        days = int(days) if days.denominator == 1 and days <= _MOST_SHIFTS else 1
        steps = [cycle / days, *(shifts.step for shifts in repeating)]
        tops, bottoms = zip(*map(Fraction.as_integer_ratio, steps), strict=True)
        grain = Fraction(math.gcd(*tops), math.lcm(*bottoms))
        length = int(cycle / grain)
        if length >= UNLIMITED:
            raise InputError("The shifts take too long to repeat together. Give them one cycle.")

        def changes(shifts: Shifts) -> np.ndarray:
            step = int(shifts.step / grain)
            lap_starts = np.arange(0, length, shifts.cycle * step or length)
            return np.add.outer(lap_starts, step * np.array(shifts.starts)).ravel()

        midnights = np.arange(0, length, length // days)
        starts = np.unique(np.concatenate([midnights, *map(changes, repeating)]))
        size = len(starts)
        servers = np.full((size, len(schedules) + 1), float(UNLIMITED))
        for column, shifts in enumerate(schedules):
            latest = np.searchsorted(changes(shifts), starts, "right") - 1
            servers[:, column] = np.take(shifts.servers, latest, mode="wrap")
        is_kept = np.isin(starts, midnights) | (servers != np.roll(servers, 1, axis=0)).any(axis=1)
        padding = size - is_kept.sum()
        edges = np.pad(starts[is_kept], (0, padding + 1), constant_values=length)
        servers = np.pad(servers[is_kept], ((0, padding), (0, 0)), "edge")
        is_open = ~((servers[:, :-1] == 0) @ members).T & (np.diff(edges) > 0)
        open_before = np.pad(np.cumsum(is_open * np.diff(edges), axis=1), ((0, 0), (1, 0)))
        openings = np.where(is_open, edges[:-1], length)
        openings = np.where(is_open, openings, length + openings.min(axis=1, keepdims=True))
        rough = float(np.float32(grain))
        return Roster(
            servers,
            edges,
            np.array(is_kept.sum()),
            np.array([rough, float(grain) - rough]),
            np.array([shifts.cycle > 0 for shifts in schedules]),
            edges[:-1] // (length // days),
            np.array(days),
            open_before,
            np.minimum.accumulate(openings[:, ::-1], axis=1)[:, ::-1],
            np.array(
                length / np.min(open_before[:, -1], initial=length, where=is_open.any(axis=1))
            ),
        )

    @property
    def lengths(self) -> np.ndarray:
        """Those of the shifts, in the times' own unit."""
        return np.diff(np.asarray(self.edges))[: int(self.count)] * np.sum(
            np.asarray(self.grain, float)
        )

    def worked_between(self, start: Array, end: Array) -> Float[Array, "replications resources"]:
        """The time on duty, for which a fractional number counts as it stands."""
        grain = self.grain[0]
        lengths = jnp.diff(self.edges)

        def spent(time: Array) -> Array:
            laps, rest = jnp.divmod(time[:, None] / grain, self.edges[-1])
            return laps * lengths + jnp.clip(rest - self.edges[:-1], 0, lengths)

        return grain * jnp.matmul(
            spent(end) - spent(start), self.servers[:, :-1], precision="highest"
        )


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
        return Shifts((0,), (read_number(what, given),))
    stated = given.values() if isinstance(given, Mapping) else np.asarray(given, object).tolist()
    counts = [_on_a_shift(what, count) for count in stated]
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
    return Shifts(tuple(range(len(counts))), tuple(counts), len(counts), length)


def _on_a_shift(what: str, given: Any) -> float:
    if isinstance(given, str) and given == "unlimited":
        return UNLIMITED
    if not isinstance(given, numbers.Real) or isinstance(given, bool) or not float(given) >= 0:
        raise InputError(f"In a shift, {what} must be a number of at least 0, not {given!r}.")
    return min(float(given), UNLIMITED)


@cache
def _read_start(text: str) -> tuple[int, bool] | None:
    """The seconds from Monday's midnight, and whether a weekday is named."""
    match = _START.fullmatch(text.strip())
    day = (match and match[1]) or "Mon"
    days = [n for n, name in enumerate(WEEKDAYS) if name.lower().startswith(day.lower())]
    if not match or not days:
        return None
    time = int(match[2]) * SECONDS["h"] + int(match[3]) * SECONDS["min"]
    return days[0] * DAY + time, match[1] is not None


def _by_start(what: str, texts: list[str], counts: list[float]) -> dict[int, float]:
    """The servers by seconds from Monday's midnight. Times without a weekday are of every day."""
    servers = {}
    named = set()
    for text, count in zip(texts, counts, strict=True):
        if (start := _read_start(text)) is None:
            raise InputError(
                f"A shift of {what} starts at a time such as '08:30' or 'Sat 08:30', not {text!r}."
            )
        servers[start[0]] = count
        named.add(start[1])
    if len(named) > 1 or len(servers) < len(texts):
        raise InputError(
            f"Give each shift of {what} its own start, and a weekday to all or to none."
        )
    return (
        servers
        if True in named
        else {at + n * DAY: servers[at] for at in servers for n in range(7)}
    )


def _on_the_clock(starts: Mapping[int, float], clock: ShiftClock) -> Shifts:
    moved = {(start - clock.weekday * DAY) % _WEEK: count for start, count in starts.items()}
    is_daily = all(moved.get((start + DAY) % _WEEK) == count for start, count in moved.items())
    cycle = DAY if is_daily else _WEEK
    kept = sorted(start for start in moved if start < cycle)
    servers = tuple(moved[start] for start in kept)
    step = math.gcd(cycle, *kept)
    return Shifts(
        tuple(start // step for start in kept), servers, cycle // step, clock.in_units(step)
    )
