"""A chi-square test of fit that allows for estimated parameters, after Dzhaparidze and Nikulin.

Whatever a small change in the parameters could explain is projected out of the cells' residuals.
The rest is chi-square with a degree of freedom fewer for each parameter, so nothing is refitted.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

MOST_CELLS = 32
_LEAST_COUNT = 5


class Bins(NamedTuple):
    """Cells that hold about as many values each, and the cuts between them."""

    cuts: np.ndarray
    counts: np.ndarray


def equal_bins(observed: np.ndarray, counts: np.ndarray | None = None) -> Bins:
    distinct, level = np.unique(observed, return_inverse=True)
    repeats = np.bincount(level, counts)
    reached = np.cumsum(repeats)
    total = repeats.sum()
    size = max(_LEAST_COUNT, total / min(2 * total**0.4, MOST_CELLS - 1))
    lasts = [np.searchsorted(reached, size)]
    while lasts[-1] < len(distinct) and total - reached[lasts[-1]] >= max(_LEAST_COUNT, size / 2):
        lasts.append(np.searchsorted(reached, reached[lasts[-1]] + size))
    last = np.array(lasts[:-1], dtype=int)
    # Ties mean rounding or counting, so that a value stands for all that are nearest to it.
    cuts = (distinct[last] + distinct[last + 1]) / 2 if repeats.max() > 1 else distinct[last]
    return Bins(cuts, np.diff(reached[last], prepend=0, append=total))


def fit_p_value(bins: Bins, below: np.ndarray) -> float | None:
    """The p-value, or None if there are too few cells to test.

    ``below`` holds the distribution function at the cuts: a row for the estimate, then one for a
    small step in each parameter.
    """
    freedom = len(bins.counts) - len(below)
    if freedom < 1:
        return None
    # Square roots have a steady variance, whether it is the counts or the cuts that are random.
    roots = np.sqrt(np.maximum(np.diff(below, prepend=0, append=1), 0) * bins.counts.sum())
    residuals = 2 * (np.sqrt(bins.counts) - roots[0])
    directions = (roots[1:] - roots[0]).T
    residuals -= directions @ np.linalg.lstsq(directions, residuals)[0]
    return float(chdtrc(freedom, residuals @ residuals))
