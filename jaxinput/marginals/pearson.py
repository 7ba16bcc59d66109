"""Pearson's system, which has one distribution for each four moments."""

import math

import numpy as np
from scipy.special import ndtri

from jaxinput.marginals.base import Marginal
from jaxinput.marginals.bounded import Beta
from jaxinput.marginals.johnson import Johnson, checked_moments, same_moment
from jaxinput.marginals.quantile_defined import Tabulated
from jaxinput.marginals.unbounded import Normal
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.interpolation import score_grid
from jaxinput.runtime.jax_modes import lenient

_NODES = 2**16
# In the link's heights. Only next to a bound does a density reach so far.
_DEEPEST = 1e4
_HIGHEST = 50


@lenient
def pearson(mean: float, variance: float, skewness: float, kurtosis: float) -> Marginal:
    """The distribution of Pearson's system with these moments.

    It is a normal or a beta distribution (types I and II) where that is the member. The others are
    tables: gamma (III), IV, inverse gamma (V), beta prime (VI) and Student's (VII).

    Args:
        mean: The mean.
        variance: The variance, above 0.
        skewness: The skewness.
        kurtosis: The excess kurtosis, above ``skewness ** 2 − 2``.

    Returns:
        The marginal.

    Raises:
        InputError: If no distribution has these moments.

    Example:
        >>> round(float(ji.marginals.pearson(1, 1, 2, 6).cdf(1)), 3)  # the exponential
        0.632
    """
    moments = mean, variance, skewness, kurtosis = checked_moments(
        mean, variance, skewness, kurtosis
    )
    deviation = math.sqrt(variance)
    if max(abs(skewness), abs(kurtosis)) < same_moment():
        return Normal(mean, deviation)
    if 2 * kurtosis - 3 * skewness**2 < -same_moment() * skewness**2:
        total = 6 * (kurtosis - skewness**2 + 2) / (3 * skewness**2 - 2 * kurtosis)
        width = math.sqrt((total + 2) ** 2 * skewness**2 + 16 * (total + 1)) / 2
        share = (1 - (total + 2) * skewness / (2 * width)) / 2
        low = mean - deviation * width * share
        return Beta(total * share, total * (1 - share), low, low + deviation * width)

    reach, heights, slopes = _right_skewed(abs(skewness), kurtosis)
    if skewness < 0:
        heights = -heights[::-1]
        slopes = slopes[::-1]
    scale = math.copysign(deviation * reach, skewness)
    link = (
        Johnson("SL", 0, 1, mean - scale, scale) if reach else Johnson("SU", 0, 1, mean, deviation)
    )
    return Tabulated(link, to_device(heights), to_device(slopes), to_device(moments))


def _right_skewed(skewness: float, kurtosis: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Integrate Pearson's equation, (log f)′ = −(d x + b) / (a + b x + c x²), in standard units.

    It gives the distance from the mean to the lower bound, or 0 for none, and the link's heights
    and their slopes on the grid of scores.
    """
    from scipy.integrate import cumulative_trapezoid

    kurtosis = max(kurtosis, 1.5 * skewness**2)
    a = 4 * kurtosis + 12 - 3 * skewness**2
    b = skewness * (kurtosis + 6)
    c = 2 * kurtosis - 3 * skewness**2
    d = 10 * kurtosis + 12 - 12 * skewness**2
    root = math.sqrt(max(b**2 - 4 * a * c, 0))
    reach = 2 * a / (b + root) if b**2 >= 4 * a * c * (1 - 1e-9) else 0
    unit = 1 / max(reach, 1)
    first, last = np.arcsinh(np.array([-_DEEPEST if reach else -_HIGHEST, _HIGHEST]) / unit)
    heights = unit * np.sinh(np.linspace(first, last, _NODES))
    with np.errstate(all="ignore"):
        if reach:
            rates = 1 - (d * reach * np.expm1(heights) + b) / (c * reach * np.exp(heights) + root)
        else:
            x = np.sinh(heights)
            rates = np.tanh(heights) - np.cosh(heights) * (d * x + b) / (a + b * x + c * x**2)
    # Summing outwards from the centre keeps a remote, steep wall from costing digits.
    centre = int(np.searchsorted(heights, 0))
    left, right = (
        cumulative_trapezoid(np.clip(rates[side], -1e9, 1e9), heights[side], initial=0)
        for side in (slice(centre, None, -1), slice(centre, None))
    )
    density = np.exp(np.append(left[:0:-1], right))
    below = cumulative_trapezoid(density, heights, initial=0)
    above = -cumulative_trapezoid(density[::-1], heights[::-1], initial=0)[::-1]
    scores = np.sign(above - below) * ndtri(np.minimum(below, above) / below[-1])
    kept = np.abs(scores) < 12
    grid = score_grid(64)
    slopes = below[-1] * np.exp(-(scores[kept] ** 2) / 2) / (math.sqrt(2 * math.pi) * density[kept])
    return reach, *(np.interp(grid, scores[kept], each) for each in (heights[kept], slopes))  # type: ignore
