"""Between Student's t and normal scores, for 2 or more degrees of freedom, in NumPy or JAX.

With w² = ν log(1 + t²/ν), the score is w times a ratio that stays near 1 and is smooth in w² and
1/ν. One polynomial in both serves every ν, so there is no table to build and none to search.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtri, stdtr

from jaxinput.numerics.arrays import AnyArray
from jaxinput.numerics.interpolation import REACH
from jaxinput.numerics.special import chebyshev_to_powers

LEAST_DEGREES = 2
MOST_DEGREES = 1e6
"""With this many degrees of freedom a t is as good as normal."""

# By bits of precision: the polynomial's terms in the square, and in 1/ν.
_TERMS = {32: (10, 13), 64: (20, 28)}
_LARGEST_SQUARE = 90
_BEND = 25


def student_from_score(score: AnyArray, degrees: AnyArray) -> AnyArray:
    xp = score.__array_namespace__()
    score = xp.clip(score, -REACH, REACH)
    root = score * _ratio(score**2, degrees, is_inverse=True)
    exponent = xp.maximum(root**2 / degrees, xp.finfo(score.dtype).eps)
    return root * xp.sqrt(xp.expm1(exponent) / exponent)


def student_to_score(value: AnyArray, degrees: AnyArray) -> AnyArray:
    xp = value.__array_namespace__()
    value = xp.clip(value, -1e15, 1e15)
    square = xp.maximum(value**2 / degrees, xp.finfo(value.dtype).eps)
    root = value * xp.sqrt(xp.log1p(square) / square)
    return root * _ratio(root**2, degrees, is_inverse=False)


def student_log_density(square: AnyArray, degrees: AnyArray, dimension: int = 1) -> AnyArray:
    """A spherical t's log density at this squared distance, less the standard normal's at 0."""
    xp = square.__array_namespace__()
    # Each coordinate is a t given those before it, whose peak is the normal's times the ratio.
    earlier = xp.arange(dimension, dtype=square.dtype)
    each = xp.asarray(degrees)[..., None]
    coefficients = _coefficients(earlier, each + earlier, is_inverse=False)
    ratios = coefficients[..., ::2].sum(axis=-1) - coefficients[..., 1::2].sum(axis=-1)
    peak = (xp.log(ratios) + xp.log1p(earlier / each) / 2).sum(axis=-1)
    return peak - (degrees + dimension) / 2 * xp.log1p(square / degrees)


def _ratio(square: AnyArray, degrees: AnyArray, is_inverse: bool) -> AnyArray:
    xp = square.__array_namespace__()
    coefficients = _coefficients(square, degrees, is_inverse)
    place = _place(xp.minimum(square, _LARGEST_SQUARE))
    total = coefficients[..., -1]
    for power in range(coefficients.shape[-1] - 2, -1, -1):
        total = total * place + coefficients[..., power]
    return total


def _coefficients(like: AnyArray, degrees: AnyArray, is_inverse: bool) -> AnyArray:
    xp = like.__array_namespace__()
    table = xp.asarray(_table(xp.finfo(like.dtype).bits, is_inverse), dtype=like.dtype)
    angle = xp.asarray(2 * LEAST_DEGREES / degrees - 1)[..., None, None]
    # XLA stores a reduction's result. Written out, it would be worked afresh for every score.
    return (table * angle ** xp.arange(table.shape[1])).sum(axis=-1)


def _place(square: AnyArray) -> AnyArray:
    """The polynomial's argument: from −1 to 1, and stretched where the ratio bends."""
    return square / (square + _BEND) * (2 + 2 * _BEND / _LARGEST_SQUARE) - 1


@cache
def _table(bits: int, is_inverse: bool) -> np.ndarray:
    """Coefficients, by powers of the place and of 4/ν − 1, fitted to SciPy's distribution."""
    terms, orders = _TERMS[bits]
    angles = chebyshev.chebpts1(orders)
    tables = []
    shares = (chebyshev.chebpts1(4 * terms) + 1) / 2 * 100 / (100 + _BEND)
    roots = np.sqrt(_BEND * shares / (1 - shares))
    for degrees in 2 * LEAST_DEGREES / (angles + 1):
        scores = -ndtri(stdtr(degrees, -np.sqrt(degrees * np.expm1(roots**2 / degrees))))
        known, wanted = (scores, roots) if is_inverse else (roots, scores)
        tables.append(chebyshev.chebfit(_place(known**2), wanted / known, terms - 1))
    table = chebyshev.chebfit(angles, np.array(tables), orders - 1).T
    return chebyshev_to_powers(terms) @ table @ chebyshev_to_powers(orders).T
