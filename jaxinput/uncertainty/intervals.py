"""Intervals from the draws' mean outputs. They work in NumPy and under ``jit`` alike."""

import math

import jax.scipy.special
import numpy as np
import scipy.special

from jaxinput.numerics.arrays import AnyArray
from jaxinput.uncertainty.moments import RunMoments

Interval = tuple[float, float]

# Beyond this, skewness comes from a few extreme draws, and says little about the data.
_MOST_SKEWNESS = 0.8


def direct_interval(means: AnyArray, level: float) -> AnyArray:
    """Percentiles of the draws' means, which simulation noise spreads too far."""
    return _percentiles(means, means.__array_namespace__().asarray([1 - level, 1 + level]) / 2)


def input_variance(means: AnyArray, noise: AnyArray) -> AnyArray:
    """The variance of the draws' true means, given ``noise``, that of one mean's simulation error.

    A difference of two variances can come out at 0 by chance, so it is floored at about its own
    standard error.
    """
    xp = means.__array_namespace__()
    return xp.maximum(means.var(ddof=1) - noise, noise * (4 / len(means)) ** 0.5)


def kept_fraction(means: AnyArray, noise: AnyArray) -> AnyArray:
    """How much of a mean's distance from the centre is left once the noise's share is gone."""
    xp = means.__array_namespace__()
    total = means.var(ddof=1)
    return xp.sqrt(xp.minimum(input_variance(means, noise) / xp.where(total > 0, total, 1), 1))


def shrinkage_interval(means: AnyArray, noise: AnyArray, level: float, rows: float) -> AnyArray:
    """Percentiles of the draws' means, after pulling them in until the noise's share is gone."""
    centre = means.mean()
    ends = at_scores(means, end_scores(skewness(means), level, rows))
    return centre + kept_fraction(means, noise) * (ends - centre)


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
    outwards = xp.clip(xp.stack([-skew, skew]), 0, _MOST_SKEWNESS) / 2
    return xp.asarray([-1, 1]) * (float(score) + outwards)


def at_scores(means: AnyArray, scores: AnyArray) -> AnyArray:
    ndtr = scipy.special.ndtr if means.__array_namespace__() is np else jax.scipy.special.ndtr
    return _percentiles(means, ndtr(scores))


def _percentiles(means: AnyArray, probabilities: AnyArray) -> AnyArray:
    xp = means.__array_namespace__()
    # These positions leave the stated probability outside on average, however few the draws.
    positions = (probabilities * (len(means) + 1) - 1) / (len(means) - 1)
    return xp.quantile(means, xp.clip(positions, 0, 1))


def as_interval(ends: np.ndarray | Interval) -> Interval:
    return float(ends[0]), float(ends[1])


def t_interval(pooled: RunMoments, level: float) -> Interval:
    """The usual interval, from independent runs held as a single draw."""
    runs, mean = int(pooled.count_finite[0]), float(pooled.mean[0])
    if runs < 2:
        return math.nan, math.nan
    half_width = float(scipy.special.stdtrit(runs - 1, (1 + level) / 2)) * math.sqrt(pooled.noise)
    return mean - half_width, mean + half_width
