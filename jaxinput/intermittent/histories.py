"""Each item's demand by period, as its sizes and the gaps before them, and the sizes' quantiles."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

# With fewer demands, not even sizes in the very order of their gaps are significant at 5%.
LEAST_DEMANDS = 5

SIZES = ("empirical", "normal", "lognormal")


@dataclass(frozen=True)
class Histories:
    """One row an item. A missing period is passed over, and one below 0 has no demand."""

    periods: np.ndarray
    demands: np.ndarray
    since: np.ndarray
    """The periods without demand at the end."""
    sizes: np.ndarray
    """The demands' sizes in increasing order, padded with NaN."""
    gaps: np.ndarray
    """The periods without demand before each size. The first counts from the history's start."""
    mean_time: np.ndarray
    """The demands' mean place among the periods, which count from 1."""

    @staticmethod
    def of(values: np.ndarray) -> "Histories":
        """Summarise demand of shape (periods, items)."""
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
    def has_spread(self) -> np.ndarray:
        """Whether there are enough sizes, and different ones, to fit a family."""
        return (self.demands >= LEAST_DEMANDS) & (self.sizes > self.sizes[:, :1]).any(axis=1)

    @property
    def is_testable(self) -> np.ndarray:
        return self.has_spread & (self.demands < self.periods)


def size_quantiles(
    histories: Histories, family: str, levels: np.ndarray, *, predictive: bool = False
) -> np.ndarray:
    """Quantiles at ``levels``, which broadcast against (items, 1). A level of 0 or less gives 0.

    A ``predictive`` distribution is the mean over the posterior: Student's for a normal family
    under the prior 1/σ, and the empirical one itself under the Bayesian bootstrap.
    """
    levels = np.broadcast_to(levels, (len(histories.demands), levels.shape[-1]))
    # Rounding must not tip a level that is on a step over to the next size.
    ranks = np.ceil(levels * histories.demands[:, None] - 1e-9).astype(int)
    quantiles = np.take_along_axis(histories.sizes, np.maximum(ranks - 1, 0), axis=1)
    if family != "empirical" and (fitted := histories.has_spread).any():
        quantiles[fitted] = _from_family(histories[fitted], family, levels[fitted], predictive)
    return np.where(levels > 0, np.nan_to_num(quantiles), 0)


def size_scores(histories: Histories, family: str) -> np.ndarray:
    """Each size's normal score under the fitted family, up to location and scale."""
    from scipy.stats import rankdata

    if family != "empirical":
        values = _on_normal_scale(histories, family)
        # Scaled, so that no square of one overflows.
        return values / np.nanmax(np.abs(values), axis=1, keepdims=True)
    ranks = rankdata(histories.sizes, axis=1, nan_policy="omit")
    return ndtri(ranks / (histories.demands[:, None] + 1))


def _on_normal_scale(histories: Histories, family: str) -> np.ndarray:
    return np.log(histories.sizes) if family == "lognormal" else histories.sizes


def _from_family(
    histories: Histories, family: str, levels: np.ndarray, predictive: bool
) -> np.ndarray:
    values = _on_normal_scale(histories, family)
    count = histories.demands[:, None]
    levels = np.clip(levels, 1e-12, 1 - 1e-12)
    scores = stdtrit(count - 1, levels) * np.sqrt(1 + 1 / count) if predictive else ndtri(levels)
    mean = np.nanmean(values, axis=1)
    spread = np.nanstd(values, axis=1, ddof=1)
    quantiles = mean[:, None] + spread[:, None] * scores
    quantiles = np.exp(quantiles) if family == "lognormal" else np.maximum(quantiles, 0)
    # Whole sizes are the family's values rounded, and a demand is for one unit at least.
    is_fractional = (histories.sizes % 1 > 0).any(axis=1, keepdims=True)
    return np.where(is_fractional, quantiles, np.maximum(quantiles.round(), 1))
