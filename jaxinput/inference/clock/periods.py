"""The periods of the day between which a column other than the gaps differs."""

import numpy as np
from scipy.special import chdtri

from jaxinput.runtime.log_terms import HOURS

_MOST_PERIODS = 6
_LEAST_ROWS = 30
_FALSE_SPLITS = 0.001


def choose_periods(features: np.ndarray, days: np.ndarray, hours: np.ndarray) -> tuple[int, ...]:
    """Each hour's period. Neighbours merge, the most alike first, until all that are left differ.

    The (rows, features) vary about 0, with a variance of 1 in each of their dimensions.
    """
    cells = days * HOURS + hours
    count = (days.max(initial=0) + 1) * HOURS
    sizes = np.bincount(cells, minlength=count).reshape(-1, HOURS)
    sums = np.stack([np.bincount(cells, own, count) for own in features.T], 1).reshape(
        *sizes.shape, -1
    )
    dimensions = max(round(float((features**2).sum() / max(len(features), 1))), 1)
    limit = chdtri(dimensions, _FALSE_SPLITS) * _dispersion(sizes, sums, dimensions)
    sizes = sizes.sum(axis=0)
    sums = sums.sum(axis=0)
    starts = np.flatnonzero(sizes)
    while len(starts) > 1:
        rows = np.add.reduceat(sizes, starts)
        gaps = (np.diff(np.add.reduceat(sums, starts) / rows[:, None], axis=0) ** 2).sum(axis=1)
        losses = gaps / (1 / rows[1:] + 1 / rows[:-1])
        if (is_thin := np.minimum(rows[1:], rows[:-1]) < _LEAST_ROWS).any():
            losses = np.where(is_thin, losses, np.inf)
        elif losses.min() > limit and len(starts) <= _MOST_PERIODS:
            break
        starts = np.delete(starts, losses.argmin() + 1)
    return tuple(np.searchsorted(starts[1:], np.arange(HOURS), side="right").tolist())


def _dispersion(sizes: np.ndarray, sums: np.ndarray, dimensions: int) -> float:
    """How much more an hour varies from day to day than independent rows would make it."""
    for axis in (1, 0):
        means = (
            sums.sum(axis, keepdims=True) / np.maximum(sizes.sum(axis, keepdims=True), 1)[..., None]
        )
        sums = sums - sizes[..., None] * means
    freedom = np.count_nonzero(sizes) - sizes.any(axis=0).sum() - sizes.any(axis=1).sum() + 1
    squares = ((sums**2).sum(axis=2) / np.maximum(sizes, 1)).sum()
    return max(float(squares / (dimensions * freedom)), 1.0) if freedom > 0 else 1.0
