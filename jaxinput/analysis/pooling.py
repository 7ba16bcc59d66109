"""A mean per customer is pooled over runs, so that a busy run counts for more than a quiet one.

Such a mean is a ratio of two totals. Linearised about the mean of all the runs, it becomes one
value a run, which every interval method can average, regress and subtract like any other output.
"""

from typing import NamedTuple

import numpy as np

from jaxinput.analysis.moments import RunMoments


class Pool(NamedTuple):
    mean: float
    """Per customer, over all the runs."""
    customers: float
    """Those of a run, on average."""

    @staticmethod
    def of(runs: np.ndarray, customers: np.ndarray) -> "Pool":
        worked = np.isfinite(runs)
        if not customers[worked].any():
            return Pool(0.0, 1.0)
        mean = np.average(runs[worked].astype(float), weights=customers[worked])
        return Pool(float(mean), float(customers[worked].mean(dtype=float)))

    def linearised(self, runs: np.ndarray, customers: np.ndarray) -> np.ndarray:
        return self.mean + customers / self.customers * (runs.astype(float) - self.mean)

    def by_draw(self, linearised: RunMoments, customers: RunMoments) -> RunMoments:
        """Each draw's own ratio. One average run is added, for a draw that had few customers."""
        runs = customers.count_finite
        scale = (runs + 1) / (runs * customers.mean / self.customers + 1)
        mean = self.mean + scale * (linearised.mean - self.mean)
        return RunMoments(linearised.count_finite, mean, scale**2 * linearised.squares)
