"""Each item's demand by period, as its sizes and the gaps before them, and the sizes' quantiles."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax, stdtrit

# With fewer demands, not even sizes in the very order of their gaps are significant at 5%.
LEAST_DEMANDS = 5

SIZES = ("empirical", "normal", "lognormal")

_DISCOUNTS = np.array([1, 0.98, 0.95, 0.9, 0.85, 0.8, 0.7])
# The discounts' prior, as so many items. Alone, an item needs odds of 100 to 1 to be discounted.
_PRIOR_ITEMS = np.array([10, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
_PRIOR_ROUNDS = 50
# The periods for which the item's overall chance counts, beside the discounted ones.
_OVERALL_WEIGHT = 0.2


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
    discount: np.ndarray
    """What a period counts for beside the one after it. Below 1, demand is changing."""
    chance: np.ndarray
    """That of a demand in the next period."""
    weights: np.ndarray
    """What each size counts for, and 0 in the padding."""

    @staticmethod
    def of(values: np.ndarray, outlook: str = "long-run") -> "Histories":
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
        discount = np.ones(len(demands))
        chance = demands / np.maximum(clock[-1], 1)
        if outlook == "next":
            discount, discounted = _discounted_chances(values)
            chance = np.where(discount < 1, discounted, chance)
        # Ages count from the last demand, so that no item's weights all vanish.
        weights = (times > 0) * discount[:, None] ** (times.max(axis=1, keepdims=True) - times)
        return Histories(
            periods=clock[-1],
            demands=demands,
            since=clock[-1] - times.max(axis=1),
            sizes=np.take_along_axis(sizes, order, axis=1),
            gaps=np.take_along_axis(gaps, order, axis=1),
            mean_time=times.sum(axis=1) / np.maximum(demands, 1),
            discount=discount,
            chance=chance,
            weights=np.take_along_axis(weights, order, axis=1),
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


def _discounted_chances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's likeliest discount, and its chance of a demand under that.

    A discount is judged by how well it foretold each period's demand from those before. Its prior
    is learnt from the whole catalogue, since one item's few demands seldom show a change.
    """
    hits, periods, scores = np.zeros((3, len(_DISCOUNTS), values.shape[1]))

    def chances() -> np.ndarray:
        overall = (hits[0] + 0.5) / (periods[0] + 1)
        return (hits + _OVERALL_WEIGHT * overall) / (periods + _OVERALL_WEIGHT)

    for demand in values:
        is_recorded = ~np.isnan(demand)
        foretold = chances()
        scores += is_recorded * np.log(np.where(demand > 0, foretold, 1 - foretold))
        kept = np.where(is_recorded, _DISCOUNTS[:, None], 1)
        hits = kept * hits + (demand > 0)
        periods = kept * periods + is_recorded
    prior = _PRIOR_ITEMS
    for _ in range(_PRIOR_ROUNDS):
        prior = _PRIOR_ITEMS + softmax(scores + np.log(prior)[:, None], axis=0).sum(axis=1)
    best = (scores + np.log(prior)[:, None]).argmax(axis=0)
    return _DISCOUNTS[best], np.take_along_axis(chances(), best[None], axis=0)[0]


def size_quantiles(
    histories: Histories, family: str, levels: np.ndarray, *, predictive: bool = False
) -> np.ndarray:
    """Quantiles at ``levels``, which broadcast against (items, 1). A level of 0 or less gives 0.

    A ``predictive`` distribution is the mean over the posterior: Student's for a normal family
    under the prior 1/σ, and the empirical one itself under the Bayesian bootstrap.
    """
    levels = np.broadcast_to(levels, (len(histories.demands), levels.shape[-1]))
    # Rounding must not tip a level that is on a step over to the next size.
    reached = histories.weights.cumsum(axis=1)[:, None]
    places = (reached < levels[..., None] * reached[..., -1:] - 1e-9).sum(axis=-1)
    quantiles = np.take_along_axis(histories.sizes, places, axis=1)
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
