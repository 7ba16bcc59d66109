"""Logarithms and related functions that stay accurate at the ends of their range.

Some are written as polynomials, which XLA vectorises where it would otherwise call a library.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)

# By bits of precision: the degree in s² that gives atanh(s) / s for any s up to a third.
_ATANH_DEGREES = {32: 4, 64: 10}


def safe_log(x: Array) -> Array:
    """log x, which is −inf with a gradient of 0 where x is not positive."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))


def log_complement(log_probability: Array) -> Array:
    """log(1 − p) from log p."""
    small = log_probability < -math.log(2)
    near_zero = jnp.log1p(-jnp.exp(jnp.where(small, log_probability, -1)))
    return jnp.where(small, near_zero, safe_log(-jnp.expm1(log_probability)))


def log_ratio(top: Array, bottom: Array) -> Array:
    """log(top / bottom), exact near 0 and finite even if the ratio is not."""
    difference = jnp.log(top) - jnp.log(bottom)
    near = jnp.abs(difference) < 0.5
    excess = jnp.where(near, top - bottom, 0) / jnp.where(near, bottom, 1)
    return jnp.where(near, jnp.log1p(excess), difference)


def log_power_of_zero(exponent: Array) -> Array:
    """log(0 ** exponent): what decides a density at the edge of its support."""
    return jnp.where(exponent == 0, 0, jnp.where(exponent > 0, -jnp.inf, jnp.inf))


def stirling_remainder(x: Array) -> Array:
    """log Γ(x) less Stirling's formula, which lets large terms cancel on paper."""
    large = x > 10
    inverse = 1 / jnp.where(large, x, 10)
    small = jnp.where(large, 10, x)
    series = horner(_STIRLING, inverse**2)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_TWO_PI
    return jnp.where(large, series * inverse, direct)


def log_sum(one: Array, other: Array) -> Array:
    """log(p + q) from log p and log q, either or both of which may be −inf."""
    empty = (one == -jnp.inf) & (other == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0, one), other))


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(p − q) from log p and log q, and −inf unless p is the larger."""
    apart = larger > smaller
    gap = jnp.where(apart, smaller - jnp.where(apart, larger, 0), -1)
    return jnp.where(apart, larger + log_complement(gap), -jnp.inf)


def box_cox(power: Array, log_value: Array) -> Array:
    """(x ** power − 1) / power from log x, smooth through a power of 0."""
    exponent = power * log_value
    small = jnp.abs(exponent) < 1e-2
    near = jnp.where(small, exponent, 0)
    series = 1.0
    for order in range(7, 1, -1):
        series = 1 + series * near / order
    return jnp.where(small, log_value * series, jnp.expm1(exponent) / jnp.where(small, 1, power))


def log_exponential_tails(log_value: Array) -> tuple[Array, Array]:
    """The log tails of a standard exponential, from the logarithm of its value."""
    above = -jnp.exp(log_value)
    tiny = log_value < -40
    return jnp.where(tiny, log_value, log_complement(jnp.where(tiny, -1, above))), above


def logistic_log_tails(logit: Array) -> tuple[Array, Array]:
    return jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """A polynomial's value, with its coefficients listed from the constant term upwards."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def interpolating(function: Callable[[Any], Any], degree: int) -> list[float]:
    """The coefficients of the polynomial that meets a function at Chebyshev's nodes in (−1, 1)."""
    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist()


def chebyshev_to_powers(count: int) -> np.ndarray:
    """A matrix whose column k holds the coefficients of Chebyshev's polynomial k."""
    columns = map(np.polynomial.chebyshev.cheb2poly, np.eye(count))
    return np.column_stack([np.pad(column, (0, count - len(column))) for column in columns])


def mantissa_and_log_rest(x: Array) -> tuple[Array, Array]:
    """For a positive, normal number: the m from ½ to 1, and the r, for which x is m exp(r)."""
    form = jnp.finfo(x.dtype)
    bits = x.view(f"int{form.bits}")
    power = (bits >> form.nmant) + form.minexp
    mantissa = (bits - (power << form.nmant)).view(x.dtype)
    return mantissa, power.astype(jnp.int32).astype(x.dtype) * math.log(2)


def log_complement_to_half(share: Array) -> Array:
    """log(1 − share) for a share from 0 to ½, accurate however small it is."""
    ratio = share / (2 - share)
    return -2 * ratio * horner(_atanh_series(jnp.finfo(share.dtype).bits), 18 * ratio**2 - 1)


def log_of_share(share: Array) -> Array:
    """The logarithm of a normal number up to 1. In float64, XLA's own is not vectorised."""
    if share.dtype != jnp.float64:
        return jnp.log(share)
    mantissa, rest = mantissa_and_log_rest(share)
    return rest + log_complement_to_half(1 - mantissa)


@cache
def _atanh_series(bits: int) -> list[float]:
    def of_square(place: np.ndarray) -> np.ndarray:
        return np.arctanh(ratio := np.sqrt((place + 1) / 18)) / ratio

    return interpolating(of_square, _ATANH_DEGREES[bits])
