"""Which quarters of an hour share a rate: by kind of weekday, and at the resolution that pays."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri, xlogy

from jaxinput.inference.clock.days import Days, by_hour
from jaxinput.runtime.log_terms import HOURS, SLOTS

_WIDTHS = (SLOTS, 16, 8, 4, 2, 1)
_FALSE_SPLITS = 1e-4
# Empty slots were closed if the rate just beside them would have brought this many events.
_EVENTS_MISSED = 6
_BESIDE = 8


class Profile(NamedTuple):
    """A rate is its bin's, times its weekday's level. The first axis is of 1 day or of 7."""

    bins: Int[Any, "cycle slots"]
    levels: Int[Any, " cycle"]

    def rates(self, counts: Any, exposure: Any) -> Float[Any, "cycle slots"]:
        """From (days, slots) that may be weighted. It works in NumPy and under ``jit`` alike."""
        xp = counts.__array_namespace__()
        cycle = len(self.levels)
        counts, exposure = (
            xp.pad(own, ((0, -len(own) % cycle), (0, 0))).reshape(-1, cycle, SLOTS).sum(axis=0)
            for own in (counts, exposure)
        )
        levels = rates = xp.ones((cycle, 1))
        for _ in range(2):
            shape = _pooled_ratio(counts, exposure * levels, self.bins)
            levels = _pooled_ratio(counts.sum(axis=1), (exposure * shape).sum(axis=1), self.levels)[
                :, None
            ]
            rates = shape * levels
        return rates


def kinds_of_weekday(days: Days) -> np.ndarray:
    """For each weekday, the first with the same shape. The most alike merge first."""
    kinds = np.arange(7)
    spread = _dispersion(days, HOURS)
    is_of = days.weekdays == kinds[:, None]
    counts, exposure = (is_of @ by_hour(own) for own in days[:2])

    def difference(pair: tuple[int, int]) -> float:
        both = np.array([kinds == kind for kind in pair])
        squares, freedom = _shape_squares(both @ counts, both @ exposure)
        return squares / spread / max(chdtri(freedom, _FALSE_SPLITS), 2 * freedom) if freedom else 0

    while pairs := list(itertools.combinations(np.unique(kinds).tolist(), 2)):
        if difference(nearest := min(pairs, key=difference)) > 1:
            break
        kinds[kinds == nearest[1]] = nearest[0]
    return kinds


def choose_bins(days: Days, kinds: np.ndarray) -> tuple[np.ndarray, int]:
    """By Akaike's criterion, allowing for overdispersion. Also gives the fewest slots in a bin."""
    bins = np.zeros((len(kinds), SLOTS), int)
    finest = SLOTS
    spread = _dispersion(days, SLOTS)
    for kind in np.unique(kinds):
        own = (kinds[days.weekdays % len(kinds)] == kind) & days.is_open
        counts = days.counts[own].sum(axis=0)
        exposure = days.exposure[own].sum(axis=0)
        # Where nothing was watched, no event shows that anything was open.
        is_shut = _closed_slots(counts, exposure) | (exposure == 0)
        cuts = np.where(is_shut, SLOTS, np.arange(SLOTS) // np.array(_WIDTHS)[:, None])
        fits = [xlogy(counts, _pooled_ratio(counts, exposure, cut)).sum() for cut in cuts]
        best = int(np.argmax(np.array(fits) / spread - [len(np.unique(cut)) for cut in cuts]))
        bins[kinds == kind] = cuts[best] + (SLOTS + 1) * kind
        finest = min(finest, _WIDTHS[best])
    return np.unique(bins, return_inverse=True)[1].reshape(bins.shape), finest


def _pooled_ratio(tops: Any, bottoms: Any, groups: Any) -> Any:
    """For each entry, the ratio of its group's totals."""
    if isinstance(tops, np.ndarray):
        top, bottom = (np.bincount(groups.ravel(), own.ravel()) for own in (tops, bottoms))
    else:
        top, bottom = (
            jax.ops.segment_sum(own.ravel(), groups.ravel(), groups.size) for own in (tops, bottoms)
        )
    return (top / (bottom + (bottom == 0)))[groups]


def _shape_squares(counts: np.ndarray, exposure: np.ndarray) -> tuple[float, int]:
    """Pearson's statistic, and its degrees of freedom, for two days having one shape."""
    kept = exposure.all(axis=0) & counts.any(axis=0)
    counts = counts[:, kept]
    exposure = exposure[:, kept]
    if not counts.any(axis=1).all():
        return 0.0, 0
    levels = np.ones((2, 1))
    for _ in range(4):
        shape = counts.sum(axis=0) / (levels * exposure).sum(axis=0)
        levels = (counts.sum(axis=1) / (exposure @ shape))[:, None]
    expected = levels * exposure * counts.sum(axis=0) / (levels * exposure).sum(axis=0)
    return float(((counts - expected) ** 2 / expected).sum()), int(kept.sum()) - 1


def _dispersion(days: Days, parts: int) -> float:
    """How much more than Poisson counts the shapes of like days differ, in so many parts."""
    counts, exposure = (by_hour(own, parts) for own in days[:2])
    for lag, least in ((7, 3), (1, 1)):
        firsts = np.flatnonzero(days.is_open[:-lag] & days.is_open[lag:])[:400]
        found = np.array(
            [_shape_squares(counts[[d, d + lag]], exposure[[d, d + lag]]) for d in firsts]
        )
        if len(found := found.reshape(-1, 2)[found.reshape(-1, 2)[:, 1] > 0]) >= least:
            # Neighbouring days are often of different kinds.
            ratio = (
                np.divide(*found.sum(axis=0)) if lag == 7 else np.quantile(np.divide(*found.T), 0.3)
            )
            return max(float(ratio), 0.5 if lag == 7 else 1.0)
    return 1.0


def _closed_slots(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    is_shut = np.zeros(SLOTS, bool)
    used = np.flatnonzero(counts)
    if not len(used):
        return ~is_shut
    for last, following in zip(used, [*used[1:], used[0] + SLOTS], strict=True):
        empty = np.arange(last + 1, following) % SLOTS
        sides = np.array([last - np.arange(_BESIDE), following + np.arange(_BESIDE)]) % SLOTS
        rate = (counts[sides].sum(axis=1) / (exposure[sides].sum(axis=1) + 1e-9)).max()
        is_shut[empty] = rate * exposure[empty].sum() >= _EVENTS_MISSED
    return is_shut
