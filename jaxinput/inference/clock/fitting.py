"""Decide whether a log's arrivals follow the clock, and if they do, fit their rate.

Times on a grid of a second or more are spread at random within its step, if their ties are about as
many as rounding would cause: far more are batches, and far fewer a timetable. Quarters of an hour
that are always empty, beside busy ones, are closed. Weekdays share a shape and a level until the
counts tell them apart, and Akaike's criterion picks the shape's steps, from 15 minutes to a day.

Each day and each hour multiplies its rate by a gamma factor, whose variance is the counts' excess
over what the gaps explain. Under 16 arrivals a day, only days do. Exceptional days stay out of that
variance, and recur with their own sizes. Time is then rescaled to a rate of 1, and the gaps are
fitted like any column, which keeps batches and regular arrivals. A note gives Kim and Whitt's
conditional-uniform test for Poisson arrivals.

Under the regression, a pair's second run keeps the first one's arrivals, and control variates leave
them out. Summed in float32, the gaps drift from the clock by a few seconds a year.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxinput.data.table import EventLog, Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.base import MarginalPosterior
from jaxinput.inference.clock.days import Days, has_daily_cycle, unrounded, weekdays_differ
from jaxinput.inference.clock.posterior import (
    ArrivalsPosterior,
    Profile,
    choose_bins,
    kinds_of_weekday,
)
from jaxinput.inference.clock.variation import Variation, exceptional_days
from jaxinput.inference.history.course import History, Levelled
from jaxinput.inference.history.level import Terms
from jaxinput.marginals.arrivals import parts_of_a_day
from jaxinput.notes import Note, Setting, caution, info, read_setting, warning
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.log_terms import (
    DAY,
    GAP_NAME,
    HOURS,
    MOST_DAYS,
    SECONDS,
    SLOT,
    SLOTS,
    WEEKDAYS,
    clock_text,
    weekday,
)
from jaxinput.runtime.text import counted, listing

CYCLES = ("auto", "day", "week", "none")

_CYCLE = Setting("cycle")
_LEAST_EVENTS = 20
_FEW_DAYS = 10
# The p-values below which gaps are not Poisson, and below which a cycle shows the unit to be wrong.
_NOT_POISSON = 0.01
_CERTAIN = 1e-5
# The normal score of the correlation between successive days, above which they drift.
_DRIFTING = 2.6
# A moving level takes the place of the observed days, so it needs a long log and clear evidence.
_DAYS_FOR_A_DRIFT = 35
_CLEAR_DRIFT = 3.0
# A gap is a pause if it would usually have held this many arrivals.
_LONG_PAUSE = 15
# A weekday is taken as closed after so many absences, unless this share of other days are empty.
_LEAST_ABSENCES = 3
_PATCHY = 0.2


class FittedClock(NamedTuple):
    """How a log's rate of arrivals follows the day or the week."""

    log: EventLog
    times: np.ndarray
    """The events' times, with any rounding undone."""
    rounding: float
    """The seconds that the times were rounded to, or 0."""
    days: Days
    kinds: np.ndarray
    """For each day of the cycle, the first with the same shape."""
    profile: Profile
    finest: int
    """The fewest slots that share a rate."""
    daily: float
    """Roughly, the arrivals in a day."""
    variation: Variation
    sizes: np.ndarray
    """How many times as busy as usual each exceptional day was, and 1 for the others."""
    seldom_days: int
    """The number of days left out because their weekday is mostly closed."""
    drift: Levelled | None = None
    """Of the daily totals, if their level moves."""

    def rescaled(self, table: Table) -> Table:
        """A row for every event but the first, with the gaps in operational time."""
        columns = {**self.log.columns, GAP_NAME: self.variation.steps.round(9)}
        values = np.column_stack([columns[name] for name in table.names])
        return dataclasses.replace(table, values=values)

    @property
    def days_and_hours(self) -> tuple[np.ndarray, np.ndarray]:
        """The day and the hour of each row."""
        return np.divmod((self.times[1:] // (DAY / HOURS)).astype(int), HOURS)

    @property
    def days_left_out(self) -> int:
        return int(self.days.is_absent.sum())

    @property
    def row_times(self) -> np.ndarray:
        """Each row's time as it was observed, unless it was rounded to more than a second."""
        return (self.times if self.rounding > 1 else self.log.times)[1:]

    @property
    def gaps(self) -> np.ndarray:
        """The observed gaps. The first is from midnight, so that they keep to the clock."""
        return np.diff(self.row_times, prepend=0) / SECONDS[self.log.unit]

    def posterior(self, gaps: MarginalPosterior) -> ArrivalsPosterior:
        """The posterior of the arrivals, given that of the gaps in operational time."""
        days = self.days
        bins, levels = self.profile
        variation = self.variation
        of_level, of_kind = (np.maximum(_days_alike(days, by), 1) for by in (levels, self.kinds))
        weekdays = np.arange(len(days.counts)) % len(levels)
        events = np.bincount(bins[weekdays].ravel(), days.counts.ravel(), bins.max() + 1)[bins]
        of_bins = (
            variation.dispersion / np.maximum(events, 1)
            + variation.hour.variance / of_kind[:, None]
        )
        # Logs of about one length share a compiled program.
        padding = (0, -len(days.counts) % 16), (0, 0)
        sizes = np.pad(self.sizes * days.is_open, padding[0])
        return ArrivalsPosterior(
            gaps,
            to_device(np.pad(days.counts, padding)),
            to_device(np.pad(days.exposure, padding)),
            to_device(bins.astype(np.int32)),
            to_device(levels.astype(np.int32)),
            to_device(np.array([variation.day, variation.hour]).T),
            to_device(2 / (of_level * (of_level + 1))),
            to_device(np.minimum(2 / (of_kind[:, None] + 1) * of_bins, 1)),
            to_device(1 / variation.days_worth),
            to_device(np.int32(self.log.first_day or 0)),
            self.log.unit,
            self.daily,
            self.log.first_day is not None,
            to_device(sizes) if (self.sizes != 1).any() else None,
            self.drift and self.drift.level,
            self.drift and to_device(np.pad(self.drift.past, padding, constant_values=1)),
        )

    def notes(self) -> Iterator[Note]:
        days = self.days
        variation = self.variation
        is_weekly = len(self.kinds) > 1
        count = int(days.is_open.sum())
        rate = "level rate"
        if self.finest < SLOTS:
            rate = f"rate for every {self.finest * SLOT // 60} minutes"
        start = "midnight"
        if is_weekly and self.log.first_day is not None:
            start += f" before a {self._day_name(0)}"
        yield info(
            "arrivals-on-the-clock",
            f"Arrivals follow a {'weekly' if is_weekly else 'daily'} cycle, with a {rate}, from "
            f"{counted(count, 'day')}.{self._opening_hours()} Days differ by "
            f"{math.sqrt(variation.day.variance):.0%} in how busy they are, beyond chance. A run "
            f"starts at {start}, and its gaps include closed hours. To take the gaps in row order, "
            "give " + Setting("cycle", "none") + ".",
            cycle="week" if is_weekly else "day",
            days=count,
            day_variance=variation.day.variance,
        )
        if len(sizes := self.sizes[self.sizes != 1]):
            yield info(
                "exceptional-days",
                f"Apart from those, {counted(len(sizes), 'day')} had "
                f"{listing(f'{size:.2g}' for size in sizes)} times the usual arrivals. Simulated "
                "runs have such days about as often.",
                days=len(sizes),
            )
        if self.rounding and self.log.widths is None:
            text = f"Times look rounded to {self.rounding:g} s, and are spread out within that."
            yield info("times-unrounded", text, seconds=self.rounding)
        if self.log.widths is None:
            verdict = "pass" if variation.poisson_chance >= _NOT_POISSON else "fail"
            yield info(
                "poisson-test",
                f"With the rate taken out, the gaps {verdict} Kim and Whitt's test for Poisson "
                f"arrivals (p = {variation.poisson_chance:.2g}). Their coefficient of variation is "
                f"{variation.steps.std():.2f}, and the model keeps their own distribution.",
                chance=variation.poisson_chance,
            )
        longest = variation.steps.argmax()
        usual = np.quantile(variation.steps, 0.999, method="lower")
        if variation.steps[longest] > max(_LONG_PAUSE, 3 * usual):
            day, time = divmod(self.times[longest], DAY)
            length = np.diff(self.times)[longest]
            yield caution(
                "long-pause",
                f"On day {day + 1:.0f} nothing arrives for {length / 60:.0f} minutes from about "
                f"{clock_text(int(time // SLOT))}, where {variation.steps[longest]:.0f} would be "
                "usual. It is kept, so simulated runs have such pauses too.",
            )
        if absent := self.days_left_out:
            text = f"Left out {counted(absent, 'day')} without arrivals, as closed or not recorded."
            yield caution("days-left-out", f"{text} Simulated runs have no such days.", days=absent)
        if self.seldom_days:
            yield caution(
                "seldom-open",
                f"Left out the arrivals of {counted(self.seldom_days, 'day')}, on a weekday that "
                "most weeks have none on. Simulated weeks are like most.",
                days=self.seldom_days,
            )
        if count < _FEW_DAYS:
            text = f"With {counted(count, 'day')}, little is known of how much days differ."
            yield warning("few-days", f"{text} Intervals are wide, and rough.", days=count)
        if self.drift is not None:
            change = 1 / self.drift.past.mean() - 1
            text = (
                f"The level of the daily arrivals moves, and today is {change:+.0%} against the "
                "log's mean. Runs are at the level of the coming four weeks, with the doubt about "
                "it. For the log's own days, give "
            )
            yield info("level-moves", text + Setting("outlook", "long-run") + ".")
        elif variation.memory > _DRIFTING:
            yield warning(
                "days-drift",
                "Busy days come together, as with a trend or a season. Intervals count the days as "
                f"{variation.days_worth:.0%} as many, but simulated days are independent, and "
                "like the log's average. For today's load, keep recent days with "
                + read_setting("where")
                + ".",
            )

    def _day_name(self, place: int) -> str:
        first = self.log.first_day
        return f"day {place + 1}" if first is None else WEEKDAYS[weekday(first + place)]

    def _opening_hours(self) -> str:
        is_open = self.profile.rates(*self.days[:2]) > 0
        if is_open.all():
            return ""
        alike = {}
        for place, slots in enumerate(is_open):
            edges = np.flatnonzero(np.diff(slots, prepend=False, append=False)).reshape(-1, 2)
            hours = listing((f"from {clock_text(a)} to {clock_text(b)}" for a, b in edges), 3)
            alike.setdefault(hours or "never", []).append(self._day_name(place))
        if len(alike) == 1:
            return f" They come {next(iter(alike))}."
        by_day = (f"{hours} on {listing(names)}" for hours, names in alike.items())
        return f" They come {'; '.join(by_day)}."


def follow_clock(log: EventLog | None, cycle: str, may_drift: bool = False) -> FittedClock | None:
    """The rate of a log's arrivals, or None if its gaps are to be taken in row order."""
    check_choice("cycle", cycle, CYCLES)
    is_stated = cycle in ("day", "week")
    has_counts = log is not None and log.widths is not None
    if has_counts and cycle == "none":
        raise InputError(
            "Counts by interval have no gaps to take in row order. Leave out " + _CYCLE + "."
        )
    if log is None and is_stated:
        raise InputError(
            _CYCLE + " is for a log. Name its times with " + read_setting("arrivals") + "."
        )
    if log is None or cycle == "none":
        return None
    if fault := _unfit(log):
        if is_stated or has_counts:
            raise InputError("Arrivals cannot follow the clock, since the log " + fault + ".")
        return None
    log, seldom = (log, 0) if cycle == "day" else _without_seldom_days(log)
    times, rounding = unrounded(log)
    days = Days.of(times, log)
    is_daily = rounding < DAY and (is_stated or has_counts or has_daily_cycle(days))
    has_week = cycle != "day" and np.unique(days.weekdays[days.exposure.any(axis=1)]).size == 7
    if cycle == "week" and not has_week:
        raise InputError(
            "The log lacks some days of the week. Give " + Setting("cycle", "day") + "."
        )
    kinds = kinds_of_weekday(days) if has_week and is_daily else np.zeros(7 if has_week else 1, int)
    levels = kinds
    if has_week:
        has_seven_levels = cycle == "week" or weekdays_differ(days, kinds)
        levels = np.arange(7) if has_seven_levels else np.where(days.is_closed, 7, kinds)
        levels = np.unique(levels, return_inverse=True)[1]
    if not levels.any():
        if not (is_daily or is_stated or has_counts):
            _check_unit(log)
            return None
        kinds = kinds[:1]
        levels = levels[:1]
        days = days.without_closed()
    bins, finest = (
        choose_bins(days, kinds) if is_daily else (np.zeros((len(kinds), SLOTS), int), SLOTS)
    )
    profile = Profile(bins, levels)
    drift = _drift(days, profile) if may_drift else None
    past = np.ones((len(days.counts), 1)) if drift is None else drift.past
    sizes = _day_sizes(days._replace(exposure=days.exposure * past), profile)
    rates = profile.rates(days.counts, days.exposure * past * sizes[:, None])
    daily = 2.0 ** math.floor(math.log2(rates.sum() / len(rates)))
    places = np.arange(len(days.counts)) % len(kinds)
    peers = np.array([_days_alike(days, groups)[places] for groups in (levels, kinds)])
    by_day = rates[places] * past * sizes[:, None]
    variation = Variation.of(times, days, by_day, peers, parts_of_a_day(daily))
    return FittedClock(
        log, times, rounding, days, kinds, profile, finest, daily, variation, sizes, seldom, drift
    )


def _drift(days: Days, profile: Profile) -> Levelled | None:
    """The level of the whole days' totals, if it clearly moves."""
    count = len(days.counts)
    rates = profile.rates(days.counts, days.exposure)[np.arange(count) % len(profile.levels)]
    expected = (rates * days.exposure).sum(axis=1)
    is_known = days.is_whole & (expected > 0)
    if is_known.sum() < _DAYS_FOR_A_DRIFT:
        return None
    totals = days.counts.sum(axis=1) / np.where(is_known, expected, np.nan)
    terms = Terms(*np.zeros((2, count, 0)))
    history = History(totals[:, None], np.zeros(count, int), terms, np.zeros(1, bool))
    return history.levelled(may_move=True) if history.evidence()[0] > _CLEAR_DRIFT else None


def _day_sizes(days: Days, profile: Profile) -> np.ndarray:
    places = np.arange(len(days.counts)) % len(profile.levels)
    totals = days.counts.sum(axis=1)

    def expected(weights: np.ndarray) -> np.ndarray:
        rates = profile.rates(days.counts * weights[:, None], days.exposure * weights[:, None])
        return (rates[places] * days.exposure).sum(axis=1)

    is_exceptional = exceptional_days(totals, expected(days.is_open), profile.levels[places])
    usual = expected(days.is_open & ~is_exceptional)
    return np.divide(
        totals, usual, np.ones(len(totals)), where=is_exceptional & (usual * totals > 0)
    )


def unit_notes(log: EventLog) -> Iterator[Note]:
    if log.times[-1] > MOST_DAYS * DAY:
        yield caution("cycle-not-sought", "No cycle was sought, since the log " + _unfit(log) + ".")


def _check_unit(log: EventLog) -> None:
    """Times that are plain numbers are taken as seconds, which hides any cycle in larger units."""
    for unit in () if log.is_unit_known else ("min", "h"):
        times = log.times * SECONDS[unit]
        scaled = dataclasses.replace(log, times=times - times[0] // DAY * DAY)
        if not _unfit(scaled) and has_daily_cycle(Days.of(unrounded(scaled)[0], scaled), _CERTAIN):
            raise InputError(
                f"The times have no unit. In {unit} they show a daily cycle, and in seconds none. "
                "Give their unit, as in " + read_setting("time_unit", unit) + "."
            )


def _without_seldom_days(log: EventLog) -> tuple[EventLog, int]:
    """Close a weekday that is empty in most weeks, while the others are not. Count its days."""
    days = Days.of(log.times, log)
    absences = np.bincount(days.weekdays, days.is_absent)
    is_seldom = (absences >= _LEAST_ABSENCES) & (2 * absences > np.bincount(days.weekdays))
    is_dropped = is_seldom[days.weekdays]
    is_kept = ~is_dropped[(log.times // DAY).astype(int)]
    if is_kept.sum() < _LEAST_EVENTS or days.is_absent[~is_dropped].mean() > _PATCHY:
        return log, 0
    return log.take(is_kept), int((is_dropped & ~days.is_absent).sum())


def _unfit(log: EventLog) -> str:
    """Why no cycle can be fitted, in words that follow "the log"; or nothing."""
    if len(log.times) < _LEAST_EVENTS:
        return f"has fewer than {_LEAST_EVENTS} events"
    if log.times[-1] > MOST_DAYS * DAY:
        return f"spans over {MOST_DAYS:,} days. Check its dates, and " + read_setting("time_unit")
    return "has only one time" if log.times[0] == log.times[-1] else ""


def _days_alike(days: Days, groups: np.ndarray) -> np.ndarray:
    """For each day of the cycle, the open days in its group."""
    of_day = groups[np.arange(len(days.counts)) % len(groups)]
    return np.bincount(of_day, days.is_open, groups.max() + 1)[groups]
