"""The mathematics of each family of pair copulas, unrotated, in NumPy or JAX.

Elliptical families work on normal scores. Archimedean ones work on depths, −log u, which keep
their digits in both tails, and take no power of u, so they stay finite at any parameter.
All are exchangeable, and ``conditional`` is the distribution of ``own`` given ``other``.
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


class Family(NamedTuple):
    """Each takes ``own``, ``other`` and the parameters; ``inverse`` takes a level for ``own``."""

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


def _log_rest(x: AnyArray) -> AnyArray:
    """log(1 − exp(−x)), to within a rounding error of 1."""
    xp = x.__array_namespace__()
    return xp.log(-xp.expm1(-xp.maximum(x, 1e-30)))


def _spread(correlation: AnyArray) -> AnyArray:
    return ((1 - correlation) * (1 + correlation)) ** 0.5


def _residual(own: AnyArray, other: AnyArray, correlation: AnyArray) -> AnyArray:
    """Finite even at a correlation of ±1, so that an input can copy another."""
    xp = own.__array_namespace__()
    return (own - correlation * other) / xp.maximum(_spread(correlation), 1e-10)


def _gaussian_density(own: AnyArray, other: AnyArray, correlation: AnyArray) -> AnyArray:
    xp = own.__array_namespace__()
    spread = _spread(correlation)
    return (own**2 - ((own - correlation * other) / spread) ** 2) / 2 - xp.log(spread)


def _gaussian_inverse(level: AnyArray, other: AnyArray, correlation: AnyArray) -> AnyArray:
    return correlation * other + _spread(correlation) * level


def _student_density(
    own: AnyArray, other: AnyArray, correlation: AnyArray, degrees: AnyArray
) -> AnyArray:
    xp = own.__array_namespace__()
    spread = _spread(correlation)
    values = student_from_score(xp.stack([own, other]), degrees)
    square = values[1] ** 2 + ((values[0] - correlation * values[1]) / spread) ** 2
    alone = student_log_density(values**2, degrees)
    return student_log_density(square, degrees, 2) - alone[0] - alone[1] - xp.log(spread)


def _student_conditional(
    own: AnyArray, other: AnyArray, correlation: AnyArray, degrees: AnyArray
) -> AnyArray:
    own = student_from_score(own, degrees)
    other = student_from_score(other, degrees)
    scale = ((degrees + other**2) / (degrees + 1)) ** 0.5
    return student_to_score(_residual(own, other, correlation) / scale, degrees + 1)


def _student_inverse(
    level: AnyArray, other: AnyArray, correlation: AnyArray, degrees: AnyArray
) -> AnyArray:
    other = student_from_score(other, degrees)
    scale = ((degrees + other**2) / (degrees + 1)) ** 0.5
    residual = scale * student_from_score(level, degrees + 1)
    return student_to_score(_gaussian_inverse(residual, other, correlation), degrees)


def _clayton_excess(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    return _softplus(theta * (own - other) + _log_rest(theta * own))


def _clayton_density(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    xp = own.__array_namespace__()
    excess = _clayton_excess(own, other, theta)
    return xp.log1p(theta) + theta * (own - other) + own - (2 + 1 / theta) * excess


def _clayton_conditional(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    return (1 + 1 / theta) * _clayton_excess(own, other, theta)


def _clayton_inverse(level: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    excess = level * theta / (1 + theta)
    return _softplus(theta * other + excess + _log_rest(excess)) / theta


def _gumbel_growth(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    """The logarithm of the copula's depth over the other's."""
    return _softplus(theta * own.__array_namespace__().log(own / other)) / theta


def _gumbel_density(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    xp = own.__array_namespace__()
    growth = _gumbel_growth(own, other, theta)
    depth = other * xp.exp(growth)
    powers = (theta - 1) * (xp.log(own / other) - 2 * growth)
    return own + other - depth + powers + xp.log1p((theta - 1) / depth)


def _gumbel_conditional(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    growth = _gumbel_growth(own, other, theta)
    return other * own.__array_namespace__().expm1(growth) + (theta - 1) * growth


def _gumbel_inverse(level: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    xp = level.__array_namespace__()
    # Halley's method, from the lesser of two bounds above the root.
    growth = xp.minimum(xp.log1p(level / other), level / (other + (theta - 1)))
    for _ in range(_GUMBEL_STEPS[xp.finfo(level.dtype).bits]):
        gain = other * xp.expm1(growth)
        miss = gain + (theta - 1) * growth - level
        slope = gain + other + (theta - 1)
        growth -= miss / (slope - miss * (gain + other) / (2 * slope))
    return other * xp.exp(growth + _log_rest(theta * growth) / theta)


def _frank_terms(own: AnyArray, other: AnyArray, theta: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The conditional distribution's log odds, and the part of them that the density shares."""
    xp = own.__array_namespace__()
    below = xp.exp(-own)
    above = _log_rest(-theta * xp.expm1(-own))
    shared = theta * (below - xp.exp(-other)) - above
    return shared + _log_rest(theta * below), shared - above


def _frank_density(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    odds, shared = _frank_terms(own, other, theta)
    return own.__array_namespace__().log(theta) + _log_rest(theta) + shared - 2 * _softplus(odds)


def _frank_conditional(own: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    return _softplus(-_frank_terms(own, other, theta)[0])


def _frank_inverse(level: AnyArray, other: AnyArray, theta: AnyArray) -> AnyArray:
    xp = level.__array_namespace__()
    odds = theta * xp.exp(-other) - level - _log_rest(level)
    below = _softplus(odds + _log_rest(theta) - _softplus(odds - theta))
    above = _softplus(theta - odds + _log_rest(theta) - _softplus(-odds))
    return xp.log1p(above / xp.maximum(below, 1e-30))


GAUSSIAN = Family(_gaussian_density, _residual, _gaussian_inverse)
STUDENT = Family(_student_density, _student_conditional, _student_inverse)
CLAYTON = Family(_clayton_density, _clayton_conditional, _clayton_inverse)
GUMBEL = Family(_gumbel_density, _gumbel_conditional, _gumbel_inverse)
FRANK = Family(_frank_density, _frank_conditional, _frank_inverse)
