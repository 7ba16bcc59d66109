"""The mathematics of each family of pair copulas, unrotated, in NumPy or JAX.

Elliptical families work on normal scores. Archimedean ones work on depths, −log u, which keep
their digits in both tails, and take no power of u, so they stay finite at any parameter.
All are exchangeable, and ``conditional`` is the distribution of ``x`` given ``y``.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from jaxinput.numerics.arrays import AnyArray
from jaxinput.numerics.interpolation import REACH
from jaxinput.numerics.student import student_from_score, student_log_density, student_to_score

FAMILIES = ("gaussian", "student", "clayton", "gumbel", "frank")

_DEPTHS = (1e-19, 43.6)  # those of the scores REACH and −REACH
_GUMBEL_STEPS = {32: 4, 64: 5}


class PairFamily(NamedTuple):
    """Functions of ``x``, ``y`` and the parameters. ``inverse`` takes a level for ``x``."""

    log_density: Callable[..., AnyArray]
    conditional: Callable[..., AnyArray]
    inverse: Callable[..., AnyArray]


def to_depth(score: AnyArray) -> AnyArray:
    xp = score.__array_namespace__()
    erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
    tail = erfc(xp.minimum(xp.where(score < 0, -score, score), REACH) * 0.5**0.5) / 2
    return -xp.where(score < 0, xp.log(tail), xp.log1p(-tail))


def from_depth(depth: AnyArray) -> AnyArray:
    xp = depth.__array_namespace__()
    ndtri = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri
    depth = xp.clip(depth, *_DEPTHS)
    is_low = depth > np.log(2)
    score = ndtri(xp.where(is_low, xp.exp(-depth), -xp.expm1(-depth)))
    return xp.where(is_low, score, -score)


def _softplus(x: AnyArray) -> AnyArray:
    xp = x.__array_namespace__()
    return xp.where(x > 30, x, xp.log1p(xp.exp(xp.minimum(x, 30))))


def _log1mexp(x: AnyArray) -> AnyArray:
    """log(1 − exp(−x)), to within a rounding error of 1."""
    xp = x.__array_namespace__()
    return xp.log(-xp.expm1(-xp.maximum(x, 1e-30)))


def _spread(correlation: AnyArray) -> AnyArray:
    return ((1 - correlation) * (1 + correlation)) ** 0.5


def _residual(x: AnyArray, y: AnyArray, correlation: AnyArray) -> AnyArray:
    """Finite even at a correlation of ±1, so that an input can copy another."""
    xp = x.__array_namespace__()
    return (x - correlation * y) / xp.maximum(_spread(correlation), 1e-10)


def _gaussian_density(x: AnyArray, y: AnyArray, correlation: AnyArray) -> AnyArray:
    xp = x.__array_namespace__()
    spread = _spread(correlation)
    return (x**2 - ((x - correlation * y) / spread) ** 2) / 2 - xp.log(spread)


def _gaussian_inverse(level: AnyArray, y: AnyArray, correlation: AnyArray) -> AnyArray:
    return correlation * y + _spread(correlation) * level


def _student_density(
    x: AnyArray, y: AnyArray, correlation: AnyArray, degrees: AnyArray
) -> AnyArray:
    xp = x.__array_namespace__()
    spread = _spread(correlation)
    values = student_from_score(xp.stack([x, y]), degrees)
    square = values[1] ** 2 + ((values[0] - correlation * values[1]) / spread) ** 2
    alone = student_log_density(values**2, degrees)
    return student_log_density(square, degrees, 2) - alone[0] - alone[1] - xp.log(spread)


def _student_conditional(
    x: AnyArray, y: AnyArray, correlation: AnyArray, degrees: AnyArray
) -> AnyArray:
    x = student_from_score(x, degrees)
    y = student_from_score(y, degrees)
    scale = ((degrees + y**2) / (degrees + 1)) ** 0.5
    return student_to_score(_residual(x, y, correlation) / scale, degrees + 1)


def _student_inverse(
    level: AnyArray, y: AnyArray, correlation: AnyArray, degrees: AnyArray
) -> AnyArray:
    y = student_from_score(y, degrees)
    scale = ((degrees + y**2) / (degrees + 1)) ** 0.5
    residual = scale * student_from_score(level, degrees + 1)
    return student_to_score(_gaussian_inverse(residual, y, correlation), degrees)


def _clayton_excess(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    return _softplus(theta * (x - y) + _log1mexp(theta * x))


def _clayton_density(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    xp = x.__array_namespace__()
    excess = _clayton_excess(x, y, theta)
    return xp.log1p(theta) + theta * (x - y) + x - (2 + 1 / theta) * excess


def _clayton_conditional(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    return (1 + 1 / theta) * _clayton_excess(x, y, theta)


def _clayton_inverse(level: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    excess = level * theta / (1 + theta)
    return _softplus(theta * y + excess + _log1mexp(excess)) / theta


def _gumbel_growth(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    """The logarithm of the copula's depth over ``y``."""
    return _softplus(theta * x.__array_namespace__().log(x / y)) / theta


def _gumbel_density(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    xp = x.__array_namespace__()
    growth = _gumbel_growth(x, y, theta)
    depth = y * xp.exp(growth)
    powers = (theta - 1) * (xp.log(x / y) - 2 * growth)
    return x + y - depth + powers + xp.log1p((theta - 1) / depth)


def _gumbel_conditional(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    growth = _gumbel_growth(x, y, theta)
    return y * x.__array_namespace__().expm1(growth) + (theta - 1) * growth


def _gumbel_inverse(level: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    xp = level.__array_namespace__()
    # Halley's method, from the lesser of two bounds above the root.
    growth = xp.minimum(xp.log1p(level / y), level / (y + (theta - 1)))
    for _ in range(_GUMBEL_STEPS[xp.finfo(level.dtype).bits]):
        gain = y * xp.expm1(growth)
        miss = gain + (theta - 1) * growth - level
        slope = gain + y + (theta - 1)
        growth -= miss / (slope - miss * (gain + y) / (2 * slope))
    return y * xp.exp(growth + _log1mexp(theta * growth) / theta)


def _frank_terms(x: AnyArray, y: AnyArray, theta: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The conditional distribution's log odds, and the part of them that the density shares."""
    xp = x.__array_namespace__()
    below = xp.exp(-x)
    above = _log1mexp(-theta * xp.expm1(-x))
    shared = theta * (below - xp.exp(-y)) - above
    return shared + _log1mexp(theta * below), shared - above


def _frank_density(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    odds, shared = _frank_terms(x, y, theta)
    return x.__array_namespace__().log(theta) + _log1mexp(theta) + shared - 2 * _softplus(odds)


def _frank_conditional(x: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    return _softplus(-_frank_terms(x, y, theta)[0])


def _frank_inverse(level: AnyArray, y: AnyArray, theta: AnyArray) -> AnyArray:
    xp = level.__array_namespace__()
    odds = theta * xp.exp(-y) - level - _log1mexp(level)
    below = _softplus(odds + _log1mexp(theta) - _softplus(odds - theta))
    above = _softplus(theta - odds + _log1mexp(theta) - _softplus(-odds))
    return xp.log1p(above / xp.maximum(below, 1e-30))


GAUSSIAN = PairFamily(_gaussian_density, _residual, _gaussian_inverse)
STUDENT = PairFamily(_student_density, _student_conditional, _student_inverse)
CLAYTON = PairFamily(_clayton_density, _clayton_conditional, _clayton_inverse)
GUMBEL = PairFamily(_gumbel_density, _gumbel_conditional, _gumbel_inverse)
FRANK = PairFamily(_frank_density, _frank_conditional, _frank_inverse)
