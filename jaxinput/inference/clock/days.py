"""A log's events by day and by quarter of an hour, and the cycles that they show.

Each test for a cycle takes the day as its unit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from jaxinput.data.table import EventLog
from jaxinput.runtime.log_terms import DAY, HOURS, SLOT, SLOTS

_RESOLUTIONS = (DAY, 3600, 1800, 900, 600, 300, 60, 1)
# Rounding explains ties that are within these multiples of the number that it would cause.
_TIES_OF_ROUNDING = 0.5, 3.0
# Where a day has this many events, one with none was closed or not recorded.
_BUSY = 8
_MOSTLY_RECORDED = 0.6

_FALSE_ALARMS = 0.01
_HARMONICS = np.array([1, 2, 3, 4, 24])
# A trend gives every day the same slight slope, which is no cycle.
_LEAST_AMPLITUDE = 0.05
_SHORTEST_NIGHT = SLOTS // 6
_EVENTS_MISSED = 20


class Days(NamedTuple):
    counts: Float[np.ndarray, "days slots"]
    exposure: Float[np.ndarray, "days slots"]
    """The share of each slot that the log watched."""
    is_closed: np.ndarray
    """For each day of the week from the log's first, whether it is closed every week."""
    is_absent: np.ndarray
    """For each day, whether it is left out for having no events."""

    @staticmethod
    def of(times: np.ndarray, log: EventLog) -> "Days":
        start, end = (times[0], times[-1]) if log.watched is None else log.watched
        count = int(max(times[-1] // DAY + 1, np.ceil(end / DAY)))
        edges = np.arange(count * SLOTS + 1) * SLOT
        # A log's first event only starts the watch.
        counted = times[1:] if log.watched is None else times
        counts = np.bincount((counted // SLOT).astype(int), minlength=count * SLOTS)
        watched = np.clip(edges, start, end)
        if log.unseen is not None and len(log.unseen):
            lengths = np.cumsum(np.c_[0 * log.unseen[:, 0], np.diff(log.unseen)].ravel())
            watched = watched - np.interp(edges, log.unseen.ravel(), lengths)
        counts = counts.reshape(-1, SLOTS)
        exposure = np.diff(watched).reshape(-1, SLOTS) / SLOT
        exposure = np.where(counts > 0, np.maximum(exposure, 1 / SLOT), exposure)
        is_closed, is_absent = _empty_days(counts.sum(axis=1))
        return Days(counts.astype(float), exposure * ~is_absent[:, None], is_closed, is_absent)

    def without_closed(self) -> "Days":
        """For a daily cycle, which has no place for a closed weekday."""
        is_absent = self.is_absent | self.is_closed[self.weekdays]
        return Days(self.counts, self.exposure * ~is_absent[:, None], np.zeros(7, bool), is_absent)

    @property
    def weekdays(self) -> np.ndarray:
        """Each day's place in the week, from 0 for the log's first day."""
        return np.arange(len(self.counts)) % 7

    @property
    def is_open(self) -> np.ndarray:
        return self.exposure.any(axis=1) & ~self.is_closed[self.weekdays]

    @property
    def is_whole(self) -> np.ndarray:
        """Open, and watched throughout the times at which most events come."""
        usual = self.counts.sum(axis=0)
        return self.is_open & (self.exposure @ usual >= 0.9 * usual.sum())


def by_hour(slots: np.ndarray, parts: int = HOURS) -> np.ndarray:
    return slots.reshape(*slots.shape[:-1], parts, -1).sum(axis=-1)


def unrounded(log: EventLog) -> tuple[np.ndarray, float]:
    """Times spread at random over the step that they were rounded to, and that step, or 0.

    Ties that rounding cannot explain are batches, and a grid without ties is a timetable.
    """
    times = log.times
    generator = np.random.default_rng(0)
    if log.widths is not None:
        return np.sort(times + log.widths * generator.random(len(times))), float(log.widths.min())
    step = next((s for s in _RESOLUTIONS if not (times.round(3) % s).any()), 0)
    if not step:
        return times, 0.0
    window = max(3600, 4 * step)
    _, place, counts = np.unique(times // window, return_inverse=True, return_counts=True)
    rivals = (counts[place] - 1) * step / window + 1e-9
    expected = (1 + np.expm1(-rivals) / rivals).sum()
    ties = (np.diff(times) == 0).sum()
    low, high = expected * np.array(_TIES_OF_ROUNDING) + np.array([-3, 3]) * np.sqrt(expected + 1)
    if step < DAY and not low <= ties <= high:
        return times, 0.0
    return np.sort(times + step * generator.random(len(times))), float(step)


def _empty_days(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weekdays that are always closed, and the other days that are implausibly empty."""
    weekdays = np.arange(len(totals)) % 7
    is_empty = totals == 0
    is_empty[[0, -1]] = False
    typical = np.full(7, np.median(totals[totals > 0]))
    is_never = np.zeros(7, bool)
    for weekday in np.unique(weekdays):
        alike = totals[weekdays == weekday]
        is_never[weekday] = is_empty[weekdays == weekday].all()
        typical[weekday] = np.median(alike[alike > 0]) if alike.any() else typical[weekday]
    is_busy = typical >= _BUSY
    is_weekly = len(totals) >= 7 and np.mean(~is_empty[~is_never[weekdays]]) >= _MOSTLY_RECORDED
    is_closed = is_never & is_busy & is_weekly
    return is_closed, is_empty & (is_busy & ~is_closed)[weekdays]


def has_daily_cycle(days: Days, false_alarms: float = _FALSE_ALARMS) -> bool:
    return _has_nights(days) or _has_harmonic(days.counts[days.is_whole], false_alarms)


def weekdays_differ(days: Days, kinds: np.ndarray) -> bool:
    """By an analysis of variance of the days' totals, within each of these kinds of weekday."""
    totals = np.sqrt(days.counts.sum(axis=1) + 3 / 8)[days.is_whole]
    weekdays = days.weekdays[days.is_whole]
    within, groups = _squares(totals, weekdays)
    pooled, fewer = _squares(totals, kinds[weekdays])
    if groups == fewer or len(totals) - groups < 3:
        return False
    ratio = (pooled - within) / (groups - fewer) / (within / (len(totals) - groups) + 1e-9)
    return bool(fdtrc(groups - fewer, len(totals) - groups, max(ratio, 0)) < _FALSE_ALARMS)


def _squares(values: np.ndarray, groups: np.ndarray) -> tuple[float, int]:
    """The sum of squares within the groups, and their number."""
    _, places, counts = np.unique(groups, return_inverse=True, return_counts=True)
    means = np.bincount(places, values) / counts
    return float(((values - means[places]) ** 2).sum()), len(counts)


def _has_harmonic(counts: np.ndarray, false_alarms: float) -> bool:
    """Without a cycle a day's phase is random, however the events bunch."""
    if (count := len(counts)) < 2:
        return False
    waves = np.fft.rfft(counts, axis=1)[:, _HARMONICS]
    common = abs(waves.mean(axis=0))
    chances = fdtrc(2, 2 * (count - 1), count * common**2 / (waves.var(axis=0, ddof=1) + 1e-9))
    is_strong = 2 * common > _LEAST_AMPLITUDE * counts.sum(axis=1).mean()
    return bool((is_strong & (chances < false_alarms / len(_HARMONICS))).any())


def _has_nights(days: Days) -> bool:
    """Whether some hours, which the log watched and has events after, never have any."""
    counts = days.counts.sum(axis=0)
    exposure = days.exposure[days.is_open].sum(axis=0)
    if np.count_nonzero(days.counts.any(axis=1)) < 2:
        return False
    used = np.flatnonzero(counts)
    lengths = np.diff(used, append=used[0] + SLOTS) - 1
    night = (used[lengths.argmax()] + 1 + np.arange(lengths.max())) % SLOTS
    # Slots with events are counted in place of events, which may come in bursts.
    at_night = exposure[night].sum()
    missed = np.count_nonzero(days.counts) * at_night / (exposure.sum() - at_night)
    return bool(len(night) >= _SHORTEST_NIGHT and missed >= _EVENTS_MISSED)
