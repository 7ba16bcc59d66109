"""Running means and variances of an output's replications, one set a draw."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

_NEIGHBOURS = 31
# A sample quantile is nearly unbiased once this many runs lie beyond it.
_TAIL_RUNS = 10


class RunMoments(NamedTuple):
    """The count, the mean and the squared deviations of the finite replications."""

    count_finite: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @staticmethod
    def of(replications: np.ndarray) -> "RunMoments":
        """Summarise along the last axis, in float64."""
        finite = np.isfinite(replications)
        values = np.where(finite, replications, 0).astype(np.float64)
        count = finite.sum(axis=-1)
        mean = values.sum(axis=-1) / np.maximum(count, 1)
        return RunMoments(count, mean, (finite * (values - mean[..., None]) ** 2).sum(axis=-1))

    @staticmethod
    def of_quantile(replications: np.ndarray, probability: float) -> "RunMoments":
        """Each draw's quantile, dressed as a mean whose error has the quantile's variance.

        That variance is the bootstrap's, which has a closed form in the order statistics.
        """
        ordered = np.sort(np.where(np.isfinite(replications), replications, np.nan), axis=1).astype(
            np.float64
        )
        counts = np.isfinite(ordered).sum(axis=1)
        estimates, variances = np.zeros((2, len(counts)))
        for count in np.unique(counts[counts > 0]):
            rows = counts == count
            values = ordered[rows, :count]
            estimates[rows] = np.quantile(values, probability, axis=1, method="normal_unbiased")
            rank = np.ceil(probability * count)
            weights = np.diff(betainc(rank, count + 1 - rank, np.arange(count + 1) / count))
            gaps = values - estimates[rows, None]
            variances[rows] = np.maximum(gaps**2 @ weights - (gaps @ weights) ** 2, 0)
        return RunMoments(counts, estimates, variances * counts * (counts - 1))

    def merged(self, other: "RunMoments") -> "RunMoments":
        count = self.count_finite + other.count_finite
        share = other.count_finite / np.maximum(count, 1)
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count_finite * share
        return RunMoments(count, self.mean + share * gap, squares)

    def added(self, draws: np.ndarray | slice, more: "RunMoments") -> "RunMoments":
        """With further replications of some draws."""
        parts = [part.copy() for part in self]
        for part, values in zip(parts, self.at(draws).merged(more), strict=True):
            part[draws] = values
        return RunMoments(*parts)

    def pooled(self) -> "RunMoments":
        """All the draws' replications as those of a single draw."""
        count = self.count_finite.sum(keepdims=True)
        mean = (self.count_finite * self.mean).sum() / np.maximum(count, 1)
        between = (self.count_finite * (self.mean - mean) ** 2).sum()
        return RunMoments(count, mean, self.squares.sum(keepdims=True) + between)

    @property
    def usable_means(self) -> np.ndarray:
        """The means of the draws with a finite replication."""
        return self.mean[self.count_finite > 0]

    @property
    def replications(self) -> float:
        """The replications of a usable draw, on average."""
        return float(self.count_finite[self.count_finite > 0].mean())

    @property
    def means(self) -> np.ndarray:
        """Every draw's mean, which is NaN without a finite replication."""
        return np.where(self.count_finite > 0, self.mean, np.nan)

    def at(self, draws: np.ndarray | slice) -> "RunMoments":
        return RunMoments(*(part[draws] for part in self))

    @property
    def noises(self) -> np.ndarray:
        """The variance of the simulation error in each usable draw's mean."""
        usable = self.at(np.flatnonzero(self.count_finite))
        count, _, squares = usable
        errors = squares / np.maximum(count * (count - 1), 1)
        return np.where(count > 1, errors, usable._variances_nearby)

    @property
    def _variances_nearby(self) -> np.ndarray:
        """A run's variance among draws with like means, since noise often grows with the output."""
        freedom = self.count_finite - 1
        order = np.argsort(self.mean)
        window = np.ones(min(_NEIGHBOURS, len(order)))
        squares, counts = (np.convolve(x[order], window, "same") for x in (self.squares, freedom))
        overall = self.squares.sum() / max(freedom.sum(), 1)
        return ((squares + overall) / (counts + 1))[np.argsort(order)]

    @property
    def noise(self) -> float:
        """The variance of the simulation error in a draw's mean, averaged over draws."""
        repeated = self.count_finite > 1
        if not repeated.any():
            return 0.0
        variance = (self.squares[repeated] / (self.count_finite[repeated] - 1)).mean()
        return float(variance * (1 / self.count_finite[self.count_finite > 0]).mean())


class Pool(NamedTuple):
    """A mean per customer, pooled over runs so that a busy run counts for more than a quiet one.

    It is a ratio of two totals. Linearised about the mean of all the runs, it becomes one value a
    run, which every interval method can average, regress and subtract like any other output.
    """

    mean: float
    customers: float
    """The customers in a run, on average."""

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


def runs_for_quantile(quantile: float | None) -> int:
    return 0 if quantile is None else math.ceil(round(_TAIL_RUNS / min(quantile, 1 - quantile), 6))
