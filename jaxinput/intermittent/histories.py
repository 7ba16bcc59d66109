"""Each item's demand by period, as its sizes and the gaps before them."""

from dataclasses import dataclass

import numpy as np

# With fewer demands, not even sizes in the very order of their gaps are significant at 5%.
LEAST_DEMANDS = 5


@dataclass(frozen=True)
class Histories:
    """One row an item. A missing period is passed over, and one below 0 has no demand."""

    periods: np.ndarray
    demands: np.ndarray
    since: np.ndarray
    """The periods without demand at the end."""
    sizes: np.ndarray
    """In increasing order, and then NaN."""
    gaps: np.ndarray
    """The periods without demand before each size. The first counts from the history's start."""
    mean_time: np.ndarray
    """The demands' mean place among the periods, which count from 1."""

    @staticmethod
    def of(values: np.ndarray) -> "Histories":
        """From an array of shape (periods, items)."""
        clock = np.cumsum(~np.isnan(values), axis=0)
        item, period = np.nonzero(values.T > 0)
        demands = np.bincount(item, minlength=values.shape[1])
        slot = np.arange(len(item)) - (np.cumsum(demands) - demands)[item]
        shape = (len(demands), max(demands.max(), 1))
        sizes = np.full(shape, np.nan)
        times = np.zeros(shape, int)
        sizes[item, slot] = values[period, item]
        times[item, slot] = clock[period, item]
        gaps = np.maximum(np.diff(times, prepend=0) - 1, 0)
        order = np.argsort(sizes, axis=1, kind="stable")
        return Histories(
            periods=clock[-1],
            demands=demands,
            since=clock[-1] - times.max(axis=1),
            sizes=np.take_along_axis(sizes, order, axis=1),
            gaps=np.take_along_axis(gaps, order, axis=1),
            mean_time=times.sum(axis=1) / np.maximum(demands, 1),
        )

    def __getitem__(self, items: np.ndarray) -> "Histories":
        return Histories(**{name: values[items] for name, values in vars(self).items()})

    @property
    def p(self) -> np.ndarray:
        return self.demands / np.maximum(self.periods, 1)

    @property
    def largest(self) -> np.ndarray:
        return np.nan_to_num(self.sizes).max(axis=1)

    @property
    def is_whole(self) -> np.ndarray:
        return np.nan_to_num(self.sizes % 1).max(axis=1) == 0

    @property
    def has_spread(self) -> np.ndarray:
        """Whether there are enough sizes, and different ones, to fit a family."""
        return (self.demands >= LEAST_DEMANDS) & (self.sizes[:, 0] < self.largest)

    @property
    def is_testable(self) -> np.ndarray:
        return self.has_spread & (self.demands < self.periods)
