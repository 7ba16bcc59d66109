"""Choose how to lay a column's values along an axis."""

import math
from typing import NamedTuple

import numpy as np

from jaxinput.data.roles import is_whole

MOST_BINS = 32
_FEW_VALUES = 6
# Positive values go on a log scale when the top 1% begins this many medians up.
_LOG_SKEW = 15


class Bins(NamedTuple):
    """Bars for a column. The first and the last hold everything beyond them too."""

    cuts: np.ndarray
    """The values that part the bars. A value on a cut belongs below it."""
    edges: np.ndarray
    """Where the bars are drawn."""
    names: tuple[str, ...] = ()
    """A name for each bar, if they stand for single values rather than for a scale."""
    whole: bool = False
    log: bool = False
    beyond: int = 0
    """How many values lie far outside the edges."""

    def shares(self, values: np.ndarray) -> np.ndarray:
        bars = np.searchsorted(self.cuts.astype(values.dtype), values)
        return np.bincount(bars, minlength=len(self.cuts) + 1) / len(values)


def choose_bins(values: np.ndarray, labels: tuple[str, ...] = ()) -> Bins:
    values = values.astype(float)
    distinct = np.unique(values)
    whole = is_whole(values)
    if 0 < len(labels) <= MOST_BINS:
        return _named(np.arange(len(labels)), labels)
    is_count = whole and 0 < np.ptp(distinct) < MOST_BINS
    if len(distinct) <= _FEW_VALUES and not is_count:
        return _named(distinct, tuple(f"{value:.6g}" for value in distinct))

    count = int(np.clip(2.5 * len(values) ** (1 / 3), 6, MOST_BINS))
    log = distinct[0] > 0 and np.quantile(values, 0.99) > _LOG_SKEW * np.median(values)
    scaled = np.log(values) if log else values
    low, high = bulk(scaled)
    beyond = int(((scaled < low) | (scaled > high)).sum())
    if log:
        edges = np.exp(np.linspace(low, high, count + 1))
    elif whole:
        # Bars that span unequal numbers of whole values would show a false comb.
        low, span = math.floor(low), math.ceil(high) - math.floor(low) + 1
        width = 1 if span <= MOST_BINS else math.ceil(span / count)
        edges = low - 0.5 + width * np.arange(math.ceil(span / width) + 1.0)
    else:
        edges = np.linspace(low, high, count + 1)
    return Bins(edges[1:-1], edges, (), whole, bool(log), beyond)


def bulk(values: np.ndarray) -> tuple[float, float]:
    """The values' range, less any that lie so far out that they would squash the rest."""
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    if low < high:
        values = values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)]
    return float(values.min()), float(values.max())


def _named(values: np.ndarray, names: tuple[str, ...]) -> Bins:
    return Bins((values[1:] + values[:-1]) / 2, np.arange(len(values) + 1) - 0.5, names)
