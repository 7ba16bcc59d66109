"""Stretches of time on a week of half hours. Times are seconds since a Monday's midnight."""

from typing import NamedTuple

import numpy as np

from jaxinput.runtime.log_terms import DAY, WEEKDAYS

HALF_HOUR = 1800
DAY_SLOTS = DAY // HALF_HOUR
WEEK_SLOTS = len(WEEKDAYS) * DAY_SLOTS
WEEK = WEEK_SLOTS * HALF_HOUR

_EDGES = np.arange(WEEK_SLOTS + 1) * HALF_HOUR
# Hours without a start are off duty if they would usually have held this many.
_STARTS_MISSED = 8


class Calendar(NamedTuple):
    """The open half hours of the week, and a clock that runs only in them."""

    is_open: np.ndarray = np.ones(WEEK_SLOTS, bool)

    def open_until(self, times: np.ndarray) -> np.ndarray:
        weeks, rest = np.divmod(times, WEEK)
        before = self._open_before
        return weeks * before[-1] + np.interp(rest, _EDGES, before)

    def length(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return self.open_until(ends) - self.open_until(starts)

    def time_at(self, open_times: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`open_until`, which never falls in a closure."""
        open_slots = np.flatnonzero(self.is_open)
        slots, rest = np.divmod(open_times, HALF_HOUR)
        weeks, places = np.divmod(slots.astype(int), len(open_slots))
        return weeks * WEEK + open_slots[places] * HALF_HOUR + rest

    def spans_closure(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Which stretches begin before a closure, and end after it."""
        closed = ends - starts - self.length(starts, ends)
        return (closed > HALF_HOUR - 1) & self.holds(starts) & self.holds(ends)

    def holds(self, times: np.ndarray) -> np.ndarray:
        """Which times are open, or at the very moment of closing."""
        return self.is_open[slot_of(times)] | self.is_open[slot_of(times - 1)]

    @property
    def _open_before(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.is_open)) * HALF_HOUR


def slot_of(times: np.ndarray) -> np.ndarray:
    return (times // HALF_HOUR % WEEK_SLOTS).astype(int)


def merged(starts: np.ndarray, ends: np.ndarray, gap: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """The same stretches, with those that are no more than ``gap`` apart made one."""
    starts = np.sort(starts)
    ends = np.sort(ends)
    is_apart = starts[1:] > ends[:-1] + gap
    return starts[np.append(True, is_apart)], ends[np.append(is_apart, True)]


def coverage(starts: np.ndarray, ends: np.ndarray, weeks: int) -> np.ndarray:
    """As (weeks, slots), the mean number of these stretches that are under way."""
    edges = np.arange(weeks * WEEK_SLOTS + 1) * HALF_HOUR

    def time_since(moments: np.ndarray) -> np.ndarray:
        moments = np.sort(moments)
        passed = np.searchsorted(moments, edges)
        return passed * edges - np.append(0, np.cumsum(moments))[passed]

    covered = np.diff(time_since(starts) - time_since(ends)) / HALF_HOUR
    return covered.round(6).reshape(weeks, WEEK_SLOTS)


def working_hours(starts: np.ndarray, exposure: np.ndarray) -> Calendar:
    """All but the hours of the day or the week in which work could have started, and never did.

    ``exposure`` is how often each half hour of the week gave it the chance.
    """
    counts = np.bincount(slot_of(starts), minlength=WEEK_SLOTS)
    is_open = np.ones(WEEK_SLOTS, bool)
    for cycle in (DAY_SLOTS, WEEK_SLOTS):
        chances = exposure * is_open
        expected = (chances * len(starts) / max(chances.sum(), 1e-9)).reshape(-1, cycle).sum(axis=0)
        is_used = counts.reshape(-1, cycle).any(axis=0)
        # The run of unused slots at the cycle's end goes on at its start.
        runs = np.cumsum(is_used) % is_used.sum()
        is_missed = np.bincount(runs, expected * ~is_used)[runs] >= _STARTS_MISSED
        is_open &= np.resize(is_used | ~is_missed, WEEK_SLOTS)
    return Calendar(is_open)
