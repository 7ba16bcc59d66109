"""Whether a log shows a daily or a weekly cycle. Each test takes the day as its unit."""

import numpy as np
from scipy.special import fdtrc

from jaxinput.inference.clock.days import Days
from jaxinput.runtime.log_terms import SLOTS

_FALSE_ALARMS = 0.01
_HARMONICS = np.array([1, 2, 3, 4, 24])
# A trend gives every day the same slight slope, which is no cycle.
_LEAST_AMPLITUDE = 0.05
_SHORTEST_NIGHT = SLOTS // 6
_EVENTS_MISSED = 20


def has_daily_cycle(days: Days, false_alarms: float = _FALSE_ALARMS) -> bool:
    return _has_nights(days) or _has_harmonic(days.counts[days.is_whole], false_alarms)


def weekdays_differ(days: Days, kinds: np.ndarray) -> bool:
    """By an analysis of variance of the days' totals, within each of these kinds of weekday."""
    totals = np.sqrt(days.counts.sum(axis=1) + 3 / 8)[days.is_whole]
    weekdays = days.weekdays[days.is_whole]
    (within, groups), (pooled, fewer) = (
        _squares(totals, own) for own in (weekdays, kinds[weekdays])
    )
    if groups == fewer or len(totals) - groups < 3:
        return False
    ratio = (pooled - within) / (groups - fewer) / (within / (len(totals) - groups) + 1e-9)
    return bool(fdtrc(groups - fewer, len(totals) - groups, max(ratio, 0)) < _FALSE_ALARMS)


def _squares(values: np.ndarray, groups: np.ndarray) -> tuple[float, int]:
    _, places, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return float(((values - (np.bincount(places, values) / counts)[places]) ** 2).sum()), len(
        counts
    )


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
    missed = (
        np.count_nonzero(days.counts)
        * exposure[night].sum()
        / (exposure.sum() - exposure[night].sum())
    )
    return bool(len(night) >= _SHORTEST_NIGHT and missed >= _EVENTS_MISSED)
