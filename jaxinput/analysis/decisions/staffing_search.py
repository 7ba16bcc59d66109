"""Searches over whole numbers of staff. Both take it that more staff never do worse."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_MOST_RAISES = 5
_MOST_TRIALS = 150
_MOST_CANDIDATES = 20_000


class OutOfReachError(Exception):
    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts


def cheapest(
    meets: Callable[[np.ndarray], bool], start: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The cheapest counts that meet a target, and whether every cheaper choice was ruled out."""
    passed = []
    failed = []

    def is_enough(counts: np.ndarray) -> bool:
        if any((counts >= enough).all() for enough in passed):
            return True
        if any((counts <= too_few).all() for too_few in failed):
            return False
        (passed if (is_met := meets(counts)) else failed).append(counts)
        return is_met

    def least(counts: np.ndarray, place: Any, low: int) -> int:
        high = int(counts[place])
        while low < high:
            # Far too few staff make for long queues, which are slow to simulate.
            trial = max((low + high) // 2, min(int(start[place]), high - 1), low)
            is_met = is_enough(np.where(np.arange(len(counts)) == place, trial, counts))
            low, high = (low, trial) if is_met else (trial + 1, high)
        return high

    best = start
    for raises in itertools.count():
        if is_enough(best):
            break
        if raises == _MOST_RAISES:
            raise OutOfReachError(best)
        best = best + 2**raises * np.ceil(np.sqrt(start) / 2).astype(int)
    ample = 2 * best + 2
    best = best.copy()
    lows = np.array([least(ample, place, 1) for place in range(len(best))])
    for place in np.argsort(-costs):
        best[place] = least(best, place, int(lows[place]))
    cheaper = list(
        itertools.islice(_within(lows, ample, costs, float(best @ costs)), _MOST_CANDIDATES)
    )
    # A dear choice that fails rules out all those below it.
    for counts in sorted(map(np.array, cheaper), key=lambda choice: -choice @ costs):
        if len(passed) + len(failed) >= _MOST_TRIALS:
            return best, False
        if counts @ costs < best @ costs and is_enough(counts):
            best = counts
    return best, len(cheaper) < _MOST_CANDIDATES


def _within(
    lows: np.ndarray, highs: np.ndarray, costs: np.ndarray, limit: float
) -> Iterator[tuple[int, ...]]:
    """The counts that cost less than the limit."""
    if not len(lows):
        yield ()
        return
    for count in range(lows[0], highs[0] + 1):
        if (left := limit - count * costs[0]) <= lows[1:] @ costs[1:] + 1e-9:
            return
        yield from ((count, *rest) for rest in _within(lows[1:], highs[1:], costs[1:], left))


def leanest(are_met: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Counts by the hour, where each hour has a target of its own. All move at once."""
    counts = start
    floors = np.ones_like(start)
    while not (is_met := are_met(counts)).all() or (counts > floors).any():
        if (counts > 2 * start + 12).any():
            raise OutOfReachError(counts)
        floors = np.where(is_met, floors, counts + 1)
        counts = np.maximum(counts - 1, floors)

    # An hour may have failed only for the queue that the one before left it.
    places = np.arange(len(counts))
    before = 0
    while before != (before := counts.sum()):
        for parity in (0, 1):
            is_cut = (places % 2 == parity) & (counts > 1)
            while not (is_met := are_met(counts - is_cut)).all():
                # Blame a failing hour's own cut first, and otherwise the nearest.
                distances = np.abs(places[:, None] - places[~is_met]).min(axis=1)
                is_cut &= distances > distances[is_cut].min()
            counts = counts - is_cut
    return counts
