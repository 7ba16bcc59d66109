"""How much days and hours differ beyond chance, and the gaps once the rate is taken out."""

from typing import NamedTuple

import numpy as np
from scipy.special import kolmogorov, stdtrit

from jaxinput.inference.clock.days import Days, by_hour
from jaxinput.runtime.log_terms import DAY, SLOT, SLOTS

_LEAST_FREEDOM = 3
# With too few days to tell, a day's factor is guessed to have this variance.
_USUAL_VARIANCE = 0.02
_GAPS_SUMMED = 8
_TURNS = 3
# A day is suspect at this many robust deviations, and exceptional if a t test then agrees.
_SUSPECT = 4
_FALSE_EXCEPTIONS = 0.001
_LEAST_EXPECTED = 8
_LEAST_PEERS = 3


class Excess(NamedTuple):
    """Pearson's index is ``chance`` plus ``scale`` times the variance of the factors."""

    pearson: float
    chance: float
    scale: float
    freedom: float

    @property
    def variance(self) -> float:
        return max(self.pearson - self.chance, 0) / self.scale


class Variation(NamedTuple):
    day: Excess
    hour: Excess
    steps: np.ndarray
    """The gaps in operational time."""
    dispersion: float
    """A count's variance over its mean, were the rate known. It is 1 for Poisson arrivals."""
    memory: float
    """The correlation of successive days' factors, as a normal score."""
    days_worth: float
    """The share of the days that as many independent ones would be."""
    poisson_chance: float
    """Kim and Whitt's p-value."""

    @staticmethod
    def of(
        times: np.ndarray, days: Days, rates: np.ndarray, peers: np.ndarray, parts: int
    ) -> "Variation":
        """``rates`` and ``peers`` go by day: its peers share its level, and its shape."""
        rates = rates * (days.exposure > 0)
        counts = by_hour(days.counts, parts)
        means = by_hour(rates * days.exposure, parts)

        def refined(
            variances: tuple[float, float], dispersion: float
        ) -> tuple[Excess, Excess, float, np.ndarray]:
            reached = _operational(times, rates * _factors(counts, means, variances, dispersion))
            dispersion = _dispersion(np.diff(reached))
            hour = _of_hours(counts, means, peers[1], dispersion)
            day, residuals = _of_days(counts, means, peers[0], dispersion, hour.variance)
            return day, hour, dispersion, residuals

        # The gaps' variation and the factors' each hide in the other, so take turns.
        hour = _of_hours(counts, means, peers[1], 1.0)
        day, hour, dispersion, residuals = refined((_USUAL_VARIANCE, hour.variance), 1.0)
        for _ in range(_TURNS):
            day, hour, dispersion, residuals = refined((day.variance, hour.variance), dispersion)
        factors = _factors(counts, means, (day.variance, hour.variance), dispersion)
        steps = np.diff(_operational(times, rates * factors))
        lagged = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-12)
        lagged += 1 / max(len(residuals), 1)
        memory = lagged * np.sqrt(len(residuals)) if len(residuals) > 7 else 0.0
        worth = (1 - min(lagged, 0.8)) / (1 + min(lagged, 0.8)) if memory > 1.645 else 1.0
        chance = _conditional_uniform_test(times, rates, parts)
        return Variation(
            day, hour, steps / steps.mean(), dispersion, float(memory), float(worth), chance
        )


def exceptional_days(totals: np.ndarray, expected: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Which days are far busier or quieter than the variation among the others could explain.

    They are set against the median of the days of their level, in cube roots, which makes a gamma
    factor normal.
    """
    is_judged = expected >= _LEAST_EXPECTED
    is_judged &= np.bincount(levels, is_judged)[levels] >= _LEAST_PEERS
    ratios = totals[is_judged] / expected[is_judged]
    groups, group = np.unique(levels[is_judged], return_inverse=True)
    medians = np.array([np.median(ratios[group == number]) for number in range(len(groups))])[group]
    is_exceptional = np.zeros(len(totals), bool)
    if not len(ratios) or not medians.all():
        return is_exceptional
    residuals = np.cbrt(ratios / medians) - 1
    of_chance = 1 / (3 * np.sqrt(expected[is_judged] * medians))
    is_suspect = abs(residuals) > _SUSPECT * np.maximum(1.48 * np.median(abs(residuals)), of_chance)
    others = residuals[~is_suspect]
    if (freedom := len(others) - len(groups)) < _LEAST_FREEDOM:
        return is_exceptional
    spread = np.sqrt(others @ others / freedom * (1 + len(groups) / len(others)))
    limit = -stdtrit(freedom, _FALSE_EXCEPTIONS / (2 * len(ratios))) * spread
    is_exceptional[is_judged] = is_suspect & (abs(residuals) > limit)
    return is_exceptional


def _factors(
    counts: np.ndarray, means: np.ndarray, variances: tuple[float, float], dispersion: float
) -> np.ndarray:
    """Each slot's factor, drawn from its posterior. The mean would make the gaps too regular."""
    generator = np.random.default_rng(0)

    def drawn(counts: np.ndarray, means: np.ndarray, variance: float) -> np.ndarray:
        prior = 1 / max(variance, 1e-9)
        return generator.gamma(prior + counts / dispersion) / (prior + means / dispersion)

    # Hours that differ tell less of their day.
    told = 1 / (1 + means * variances[1] / dispersion)
    daily = drawn((told * counts).sum(axis=1), (told * means).sum(axis=1), variances[0])[:, None]
    factors = np.maximum(daily * drawn(counts, means * daily, variances[1]), 1e-6)
    return factors.repeat(SLOTS // counts.shape[1], axis=1)


def _operational(times: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return np.interp(times, np.arange(rates.size + 1) * SLOT, np.append(0, np.cumsum(rates)))


def _dispersion(steps: np.ndarray) -> float:
    """The squared coefficient of variation, unless sums of gaps clearly vary by another measure."""
    steps = steps / steps.mean()
    count = len(steps) // _GAPS_SUMMED
    single = float(steps.var())
    if count >= 30:
        sums = steps[: count * _GAPS_SUMMED].reshape(count, -1).sum(axis=1)
        summed = float(sums.var()) / _GAPS_SUMMED
        single = summed if abs(summed - single) > 3 * single * np.sqrt(2 / count) else single
    return max(single, 1e-3)


def _of_hours(
    counts: np.ndarray, means: np.ndarray, peers: np.ndarray, dispersion: float
) -> Excess:
    kept = (peers > 1) & counts.any(axis=1)
    counts = counts[kept]
    means = means[kept]
    left = 1 - 1 / peers[kept]
    totals = counts.sum(axis=1)
    means = means * (totals / means.sum(axis=1))[:, None]
    # Hours that expect less than an event say little, and that erratically.
    is_used = means >= 1
    if (freedom := float(left @ np.maximum(is_used.sum(axis=1) - 1, 0))) < _LEAST_FREEDOM:
        return Excess(0, 1, 1, _LEAST_FREEDOM)
    squares = ((counts - means)[is_used] ** 2 / means[is_used]).sum()
    scale = left @ (totals - (means**2).sum(axis=1) / totals)
    return Excess(float(squares / freedom), dispersion, float(scale / freedom), freedom)


def _of_days(
    counts: np.ndarray, means: np.ndarray, peers: np.ndarray, dispersion: float, hourly: float
) -> tuple[Excess, np.ndarray]:
    """The excess variation of the days' totals, and their residuals."""
    totals = means.sum(axis=1)
    kept = (totals > 0) & (peers > 1)
    residuals = (counts.sum(axis=1) - totals)[kept] / np.sqrt(totals[kept])
    scale = float(totals[kept].mean() if kept.any() else totals.max())
    chance = dispersion + hourly * float((means**2).sum() / totals.sum())
    freedom = float((1 - 1 / peers[kept]).sum())
    lacking = max(_LEAST_FREEDOM - freedom, 0)
    index = (residuals @ residuals + lacking * (chance + _USUAL_VARIANCE * scale)) / (
        freedom + lacking
    )
    # A few extreme days tell less of the variance than as many normal ones would.
    kurtosis = len(residuals) * (residuals**4).sum() / ((residuals @ residuals) ** 2 + 1e-12)
    freedom = max(freedom * 2 / max(kurtosis - 1, 2), _LEAST_FREEDOM)
    return Excess(float(index), chance, scale, float(freedom)), residuals


def _conditional_uniform_test(times: np.ndarray, rates: np.ndarray, parts: int) -> float:
    """Given their number, Poisson arrivals within an hour are uniform in operational time.

    Durbin's transform of their spacings, which Lewis added, gives the test its power.
    """
    cell = (times // (DAY / parts)).astype(int)
    is_inner = (cell > cell[0]) & (cell < cell[-1])
    times = times[is_inner]
    cell = cell[is_inner]
    if len(times) < 2:
        return 1.0
    edges = _operational(np.arange(cell[-1] + 2) * DAY / parts, rates)
    places = (_operational(times, rates) - edges[cell]) / np.diff(edges)[cell]
    is_first = np.diff(cell, prepend=-1) > 0
    cells, sizes = np.unique(cell, return_counts=True)
    spacings = np.append(
        np.where(is_first, places, np.diff(places, prepend=0)), 1 - places[np.roll(is_first, -1)]
    )
    spacings = spacings[np.lexsort([spacings, np.append(cell, cells)])]
    firsts = np.cumsum(sizes + 1) - sizes - 1
    rank = np.arange(len(spacings)) - firsts.repeat(sizes + 1)
    size = sizes.repeat(sizes + 1)
    scaled = (size + 1 - rank) * np.where(rank == 0, spacings, np.diff(spacings, prepend=0))
    uniforms = np.sort((np.cumsum(scaled) - np.arange(len(sizes)).repeat(sizes + 1))[rank < size])
    count = len(uniforms)
    distance = abs(uniforms - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    return float(kolmogorov(distance * np.sqrt(count)))
