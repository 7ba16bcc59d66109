"""Marginals from summaries, where there are no data: an expert's quantiles, or four moments."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.bounded import Beta
from jaxinput.marginals.families import FAMILIES, from_parameters
from jaxinput.marginals.johnson import Johnson, checked_moments, moment_tolerance
from jaxinput.marginals.quantile_defined import Tabulated, linked
from jaxinput.marginals.unbounded import Normal
from jaxinput.numerics.arrays import host_floats, to_device
from jaxinput.numerics.interpolation import score_grid
from jaxinput.runtime.jax_modes import lenient

_BY_LOCATION = ("normal", "logistic", "gumbel", "uniform", "lognormal")
_BY_SHAPE = ("gamma", "weibull", "log_logistic", "lomax")
_SHAPE_RANGE = (0.05, 1e4)

_PEARSON_NODES = 2**16
# The range of the link's heights that is integrated over. It is deep only next to a bound.
_DEEPEST = 1e4
_HIGHEST = 50


@lenient
def from_quantiles(
    quantiles: Mapping[float, float],
    family: str | None = None,
    *,
    low: float = -math.inf,
    high: float = math.inf,
) -> Marginal:
    """Build a distribution that passes through an expert's quantiles.

    Args:
        quantiles: Two or more values, each keyed by the probability of being at or below it.
        family: By default the result is a smooth curve through them all. A family takes exactly two
            quantiles and no bounds: ``"normal"``, ``"logistic"``, ``"gumbel"``, ``"uniform"``,
            ``"lognormal"``, ``"gamma"``, ``"weibull"``, ``"log_logistic"`` or ``"lomax"``.
        low: The least value that the curve may take.
        high: The greatest.

    Returns:
        The marginal.

    Raises:
        InputError: If the values do not rise with their probabilities, or the family cannot pass
            through them.

    Example:
        >>> repair = ji.marginals.from_quantiles({0.1: 2, 0.5: 5, 0.9: 20}, low=0)
        >>> round(float(repair.cdf(20)), 3)
        0.9
    """
    if not isinstance(quantiles, Mapping) or len(quantiles) < 2:
        raise InputError("Give at least two quantiles, as in {0.1: 2, 0.9: 20}.")
    pairs = host_floats("The quantiles", list(quantiles.items()))
    probabilities, values = pairs[np.argsort(pairs[:, 0])].T
    if probabilities[0] <= 0 or probabilities[-1] >= 1:
        raise InputError(
            "A quantile's probability must lie strictly between 0 and 1, as in {0.1: 2, 0.9: 20}. "
            "Give bounds as low and high."
        )
    if not (np.diff([low, *values, high]) > 0).all():
        raise InputError(
            "The quantiles must rise with their probabilities, and lie strictly between low and "
            f"high ({low:g} and {high:g})."
        )
    if family is None:
        return _curve_through(probabilities, values, low, high)
    check_choice("family for two quantiles", family, _BY_LOCATION + _BY_SHAPE)
    if len(values) != 2 or np.isfinite([low, high]).any():
        raise InputError(
            f"Two quantiles fix a {family} distribution. Leave the family out to give more, or "
            "bounds."
        )
    if family in ("lognormal", *_BY_SHAPE) and values[0] <= 0:
        raise InputError(f"A {family} distribution is positive, so it cannot reach {values[0]:g}.")
    return (_by_shape if family in _BY_SHAPE else _by_location)(family, probabilities, values)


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
    moments = checked_moments(mean, variance, skewness, kurtosis)
    mean, variance, skewness, kurtosis = moments
    deviation = math.sqrt(variance)
    if max(abs(skewness), abs(kurtosis)) < moment_tolerance():
        return Normal(mean, deviation)
    if 2 * kurtosis - 3 * skewness**2 < -moment_tolerance() * skewness**2:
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


def _curve_through(
    probabilities: np.ndarray, values: np.ndarray, low: float, high: float
) -> Tabulated:
    """A rising cubic in the normal score, with straight tails: normal ones, before the link."""
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

    scores = ndtri(probabilities)
    link, heights = linked(values, low, high)
    slopes = PchipInterpolator(scores, heights)(scores, 1)
    slopes[[0, -1]] = (np.diff(heights) / np.diff(scores))[[0, -1]]
    curve = CubicHermiteSpline(scores, heights, slopes)
    grid = score_grid(128)
    within = np.clip(grid, scores[0], scores[-1])
    slopes = curve(within, 1)
    return Tabulated(link, to_device(curve(within) + (grid - within) * slopes), to_device(slopes))


def _by_location(family: str, probabilities: np.ndarray, values: np.ndarray) -> Marginal:
    standard = np.asarray(FAMILIES[family]().quantile(probabilities), dtype=float)
    if family == "lognormal":
        standard = np.log(standard)
        values = np.log(values)
    scale = (values[1] - values[0]) / (standard[1] - standard[0])
    location = values[0] - scale * standard[0]
    second = location + scale if family == "uniform" else scale
    return from_parameters(family, np.array([location, second]))


def _by_shape(family: str, probabilities: np.ndarray, values: np.ndarray) -> Marginal:
    from scipy.optimize import brentq

    def standard(log_shape: float) -> np.ndarray:
        member = from_parameters(family, np.array([math.exp(log_shape), 1]))
        return np.asarray(member.quantile(probabilities), dtype=float)

    def miss(log_shape: float) -> float:
        lower, upper = standard(log_shape)
        return 1 if lower == 0 else math.tanh(math.log(upper / lower * values[0] / values[1]))

    least, greatest = np.log(_SHAPE_RANGE)
    if not miss(least) > 0 > miss(greatest):
        raise InputError(
            f"No {family} distribution with a shape from {_SHAPE_RANGE[0]:g} to "
            f"{_SHAPE_RANGE[1]:,g} has these two quantiles. Try another family, or none."
        )
    log_shape = float(brentq(miss, least, greatest))  # pyright: ignore[reportArgumentType]
    scale = values[1] / standard(log_shape)[1]
    return from_parameters(family, np.array([math.exp(log_shape), scale]))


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
    heights = unit * np.sinh(np.linspace(first, last, _PEARSON_NODES))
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
