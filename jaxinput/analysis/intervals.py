"""Intervals from the draws' mean outputs, with an allowance for few rows of data.

Those that take ``AnyArray`` work in NumPy and under ``jit`` alike.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest

import jax.scipy.special
import numpy as np
import scipy.special

from jaxinput.analysis.moments import RunMoments
from jaxinput.inference.components import UNKNOWN_ROWS, Source
from jaxinput.numerics.arrays import AnyArray
from jaxinput.runtime.text import printable, rounded

Interval = tuple[float, float]

# A mean's draws have twice the data's skewness over √rows. Beyond what this would give, and within
# these limits, it comes from a few extreme draws, and says little about the data.
_DATA_SKEWNESS = 4
_SKEWNESS_LIMITS = (0.8, 1.3)
_MOST_FALL = 0.8
_RUNS_A_COLUMN = 5
# The standard error of the share of a normal sample below its own mean, times the root of its size.
_BALANCE_ERROR = math.sqrt(1 / 4 - 1 / (2 * math.pi))


def direct_interval(means: AnyArray, level: float) -> AnyArray:
    """Percentiles of the draws' means, which simulation noise spreads too far."""
    return _percentiles(means, means.__array_namespace__().asarray([1 - level, 1 + level]) / 2)


def input_variance(means: AnyArray, noise: AnyArray) -> AnyArray:
    """The variance of the draws' true means, given ``noise``, that of one mean's simulation error.

    A difference of two variances can come out at 0 by chance, so it is floored at about its columns
    standard error.
    """
    xp = means.__array_namespace__()
    return xp.maximum(means.var(ddof=1) - noise, noise * (4 / len(means)) ** 0.5)


def kept_fraction(means: AnyArray, noise: AnyArray) -> AnyArray:
    """How much of a mean's distance from the centre is left once the noise's share is gone."""
    xp = means.__array_namespace__()
    total = means.var(ddof=1)
    return xp.sqrt(xp.minimum(input_variance(means, noise) / xp.where(total > 0, total, 1), 1))


def shrinkage_interval(means: AnyArray, noises: AnyArray, level: float, rows: float) -> AnyArray:
    """Percentiles of the draws' means, after pulling them in until the noise's share is gone."""
    return at_scores(without_noise(means, noises), end_scores(skewness(means), level, rows))


def without_noise(means: AnyArray, noises: AnyArray) -> AnyArray:
    """The means, pulled in on the scale on which their noise is even, and keeping their own mean.

    A queue's noise grows with its wait, so an even pull would move the low end in too far. Noise
    whose size is a line in the mean is even in the logarithm of that line.
    """
    xp = means.__array_namespace__()
    tiny = 1e-30
    centre = means.mean()
    spread = xp.sqrt(means.var() + tiny)
    scores = (means - centre) / spread
    sizes = xp.sqrt(noises + tiny)
    slope = (sizes * scores).mean() / sizes.mean()
    # The line must stay above 0 over the draws.
    reach = xp.maximum(xp.where(slope < 0, scores.max(), -scores.min()), 1e-3)
    slope = xp.where(slope < 0, -1, 1) * xp.clip(abs(slope), 1e-4, _MOST_FALL / reach)
    logs = xp.log1p(slope * scores)
    noise = (noises / (spread * (1 + slope * scores)) ** 2).mean()
    pulled = xp.expm1(kept_fraction(logs / slope, noise) * (logs - logs.mean()))
    return centre + spread * (pulled - pulled.mean()) / (slope * (1 + pulled.mean()))


def skewness(means: AnyArray) -> AnyArray:
    xp = means.__array_namespace__()
    spread = means.std()
    return (((means - means.mean()) / xp.where(spread > 0, spread, 1)) ** 3).mean()


def end_scores(skew: AnyArray, level: float, rows: float) -> AnyArray:
    """The normal scores at which the ends cover at ``level`` with so few rows.

    For a mean, row weights give too small a variance, by (rows − 1)/(rows + 1), and no allowance
    for its being estimated: Student's quantile mends both. And a sample that misses a long tail
    is both off centre and too narrow, so the end on the long side moves out. Second-order theory
    asks for a quarter of the draws' skewness; such a sample understates that too, so take half.
    """
    xp = skew.__array_namespace__()
    score = scipy.special.stdtrit(rows - 1, (1 + level) / 2) * math.sqrt((rows + 1) / (rows - 1))
    most = float(np.clip(2 * _DATA_SKEWNESS / math.sqrt(rows), *_SKEWNESS_LIMITS))
    outwards = xp.clip(xp.stack([-skew, skew]), 0, most * (rows < UNKNOWN_ROWS / 2)) / 2
    return xp.asarray([-1, 1]) * (float(score) + outwards)


def at_scores(means: AnyArray, scores: AnyArray) -> AnyArray:
    ndtr = scipy.special.ndtr if means.__array_namespace__() is np else jax.scipy.special.ndtr
    return _percentiles(means, ndtr(scores))


def _percentiles(means: AnyArray, probabilities: AnyArray) -> AnyArray:
    xp = means.__array_namespace__()
    # These positions leave the stated probability outside on average, however few the draws.
    positions = (probabilities * (len(means) + 1) - 1) / (len(means) - 1)
    return xp.quantile(means, xp.clip(positions, 0, 1))


def estimate_of(means: np.ndarray, at_the_fit: float) -> float:
    """The draws' mean or, if they are skewed, as near the fitted model's output as their median.

    Where the output bends, as a queue's wait does, the mean lies above the truth for most data
    sets. Where it is straight and the data are skewed, the median lies below it.
    """
    mean = float(means.mean())
    median = float(np.median(means))
    imbalance = abs(np.sign(means - mean).mean()) / 2
    if imbalance <= 3 * _BALANCE_ERROR / math.sqrt(len(means)) or math.isnan(at_the_fit):
        return mean
    return float(np.clip(at_the_fit, min(mean, median), max(mean, median)))


def end_errors(means: np.ndarray, interval: Interval) -> np.ndarray:
    """The standard errors of an interval's ends, as percentiles of so many draws."""
    errors = []
    for end, side in zip(interval, (-1, 1), strict=True):
        beyond = np.clip(np.mean(side * means >= side * end), 1 / len(means), 0.5)
        score = -scipy.special.ndtri(beyond)
        # The slope is taken mostly on the inner side, where the draws are.
        scores = score + np.array([-0.6, 0.3])
        slope = np.ptp(np.quantile(side * means, scipy.special.ndtr(scores))) / np.ptp(scores)
        density = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        errors.append(slope * math.sqrt(beyond * (1 - beyond) / len(means)) / density)
    return np.array(errors)


def as_interval(ends: np.ndarray | Interval) -> Interval:
    return float(ends[0]), float(ends[1])


def span(interval: Interval, rough_ends: tuple[bool, bool] = (False, False)) -> str:
    if np.isnan(interval).any():
        return "not given"
    low, high = (rounded(end, interval[1] - interval[0]) for end in interval)
    return {
        (False, False): f"{low} to {high}",
        (True, False): f"roughly {low} to {high}",
        (False, True): f"{low} to roughly {high}",
        (True, True): f"{low} to {high}, roughly",
    }[rough_ends]


def so_far(name: str, interval: Interval) -> str:
    """What a progress bar says of the runs that have ended."""
    return f"So far, {printable(name)}: {span(interval)}"


def within_bounds(interval: Interval, runs: np.ndarray) -> Interval:
    """If no run falls below 0, neither does an end; nor above 1, if they all lie between."""
    if not len(finite := runs[np.isfinite(runs)]) or finite.min() < 0:
        return interval
    return as_interval(np.clip(interval, 0, 1 if finite.max() <= 1 else np.inf))


def t_interval(pooled: RunMoments, level: float) -> Interval:
    """The usual interval, from independent runs held as a single draw."""
    runs = int(pooled.count_finite[0])
    mean = float(pooled.mean[0])
    if runs < 2:
        return math.nan, math.nan
    half_width = float(scipy.special.stdtrit(runs - 1, (1 + level) / 2)) * math.sqrt(pooled.noise)
    return mean - half_width, mean + half_width


def effective_rows(
    sources: Sequence[Source], inputs: np.ndarray, outputs: np.ndarray, moments: RunMoments
) -> float:
    """The number of rows that the allowance for a small sample goes by.

    With several data sets, each counts by its part of the output's input variance, as in Cochran
    and Cox's approximation. Those parts come from regressing one record's ``outputs`` on the means
    of its ``inputs``. The rest is laid to the smallest data set, which errs on the wide side.
    """
    fewest = min(source.rows for source in sources if source.rows)
    by_count = _columns_by_count(sources)
    means = moments.usable_means
    if set(by_count) == {fewest} or len(means) < 2:
        return fewest
    usable = np.isfinite(outputs) & np.isfinite(inputs).all(axis=2)
    left = total = float(input_variance(means, moments.noise))
    if not total > 0 or usable.sum() < _RUNS_A_COLUMN * inputs.shape[2] or usable.any(1).sum() < 2:
        return fewest
    centred = inputs - inputs[usable].mean(axis=0, dtype=float)
    scaled = centred / np.where((spreads := centred[usable].std(axis=0)) > 0, spreads, np.inf)
    slopes = np.linalg.lstsq(scaled[usable], outputs[usable] - outputs[usable].mean())[0]
    parts = []
    for columns in by_count.values():
        explained = RunMoments.of(np.where(usable, scaled[..., columns] @ slopes[columns], np.nan))
        parts.append(np.clip(explained.usable_means.var(ddof=1) - explained.noise, 0, left))
        left -= parts[-1]
    return pooled_rows(np.array([*by_count, fewest]), np.array([*parts, left]) / total)


def rows_by_parts(sources: Sequence[Source], parts: np.ndarray) -> float:
    """The effective rows, given each column's part of the input variance."""
    by_count = _columns_by_count(sources)
    totals = np.maximum([parts[columns].sum() for columns in by_count.values()], 0)
    if not totals.any():
        return min(by_count)
    return pooled_rows(np.array([*by_count]), totals / totals.sum())


def _columns_by_count(sources: Sequence[Source]) -> dict[int, list[int]]:
    """From the least count up. A column that is mostly gaps counts for its own cells."""
    by_count: dict[int, list[int]] = {}
    for source in (source for source in sources if source.rows):
        for position, cells in zip_longest(source.positions, source.observed, fillvalue=0):
            count = cells if 2 <= cells < source.rows / 2 else source.rows
            by_count.setdefault(count, []).append(position)
    return dict(sorted(by_count.items()))


def pooled_rows(rows: np.ndarray, parts: np.ndarray) -> float:
    """The effective rows of data sets of these sizes, whose parts of the variance sum to 1."""
    return float(1 + 1 / (parts @ (1 / (rows - 1))))
