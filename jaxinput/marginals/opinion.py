"""Marginals from an expert's quantiles, where there are no data."""

import math
from collections.abc import Mapping

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.families import FAMILIES
from jaxinput.marginals.quantile_defined import Tabulated, linked
from jaxinput.numerics.arrays import host_floats, to_device
from jaxinput.numerics.interpolation import score_grid
from jaxinput.runtime.jax_modes import lenient

_BY_LOCATION = ("normal", "logistic", "gumbel", "uniform", "lognormal")
_BY_SHAPE = ("gamma", "weibull", "log_logistic", "lomax")
_SHAPES = (0.05, 1e4)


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
        return _through(probabilities, values, low, high)
    check_choice("family for two quantiles", family, _BY_LOCATION + _BY_SHAPE)
    if len(values) != 2 or np.isfinite([low, high]).any():
        raise InputError(
            f"Two quantiles fix a {family} distribution. Leave the family out to give more, or "
            "bounds."
        )
    if family in ("lognormal", *_BY_SHAPE) and values[0] <= 0:
        raise InputError(f"A {family} distribution is positive, so it cannot reach {values[0]:g}.")
    return (_by_shape if family in _BY_SHAPE else _by_location)(family, probabilities, values)


def _through(probabilities: np.ndarray, values: np.ndarray, low: float, high: float) -> Tabulated:
    """A rising cubic in the normal score, with straight tails: normal ones, before the link."""
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
    from scipy.special import ndtri

    scores = ndtri(probabilities)
    (link, heights) = linked(values, low, high)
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
    return _make(family, location, location + scale if family == "uniform" else scale)


def _by_shape(family: str, probabilities: np.ndarray, values: np.ndarray) -> Marginal:
    from scipy.optimize import brentq

    def standard(log_shape: float) -> np.ndarray:
        return np.asarray(_make(family, math.exp(log_shape)).quantile(probabilities), dtype=float)

    def miss(log_shape: float) -> float:
        lower, upper = standard(log_shape)
        return 1 if lower == 0 else math.tanh(math.log(upper / lower * values[0] / values[1]))

    least, greatest = np.log(_SHAPES)
    if not miss(least) > 0 > miss(greatest):
        raise InputError(
            f"No {family} distribution with a shape from {_SHAPES[0]:g} to {_SHAPES[1]:,g} has "
            "these two quantiles. Try another family, or none."
        )
    log_shape = float(brentq(miss, least, greatest))  # pyright: ignore[reportArgumentType]
    return _make(family, math.exp(log_shape), values[1] / standard(log_shape)[1])


def _make(family: str, *parameters: float) -> Marginal:
    return FAMILIES[family](*parameters)
