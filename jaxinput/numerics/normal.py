"""The standard normal distribution, accurate in both tails."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array
from scipy.special import erfcx

from jaxinput.numerics.special import (
    LOG_ROOT_TWO_PI,
    horner,
    interpolating,
    log_complement_to_half,
    mantissa_and_log_rest,
)

# The degrees, by bits of precision, leave an error near that of rounding.
_TAIL_SCALE = 5.0
_TAIL_DEGREES = {32: 10, 64: 22}


def normal_cdf(score: Array) -> Array:
    return erfc(score * -math.sqrt(0.5)) / 2


def score_between(below: Array, above: Array) -> Array:
    """The score with these masses below and above it, read from the smaller, more exact one."""
    score = ndtri(jnp.minimum(below, above) / (below + above))
    return jnp.where(below < above, score, -score)


def normal_log_density(score: Array) -> Array:
    return -(score**2) / 2 - LOG_ROOT_TWO_PI


def normal_log_tails(score: Array) -> tuple[Array, Array]:
    """log Φ(score) and log Φ(−score), for any finite score."""
    distance = jnp.where(score < 0, -score, score)  # abs would have no slope at 0
    far = distance > _underflow_score(score)
    tail = normal_cdf(-distance)
    ratio = _mills_ratio(jnp.where(far, distance, 10))
    outer = jnp.log(jnp.where(far, ratio, tail)) + jnp.where(far, normal_log_density(score), 0)
    inner = jnp.log1p(-tail)
    return jnp.where(score < 0, outer, inner), jnp.where(score < 0, inner, outer)


@jax.custom_jvp
def exponential_from_score(score: Array) -> Array:
    """−log Φ(−score), for any finite score, at a third of the cost of :func:`normal_log_tails`."""
    scaled = _scaled_tail(jnp.abs(score))
    mantissa, rest = mantissa_and_log_rest(scaled)
    share = jnp.where(score < 0, scaled * jnp.exp(-(score**2) / 2), 1 - mantissa)
    return jnp.where(score < 0, 0, score**2 / 2 - rest) - log_complement_to_half(share)


@exponential_from_score.defjvp
def _exponential_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The normal hazard, φ(score) / Φ(−score)."""
    (score,) = primals
    value = exponential_from_score(*primals)
    lower = jnp.exp(jnp.where(score < 0, value, 0) + normal_log_density(score))
    upper = math.exp(-LOG_ROOT_TWO_PI) / _scaled_tail(jnp.where(score < 0, 0, score))
    return value, jnp.where(score < 0, lower, upper) * tangents[0]


def _scaled_tail(distance: Array) -> Array:
    """Φ(−distance) exp(distance² / 2), which is smooth in this ratio all the way to infinity."""
    ratio = _TAIL_SCALE / (_TAIL_SCALE + distance)
    return ratio * horner(_tail_series(jnp.finfo(distance.dtype).bits), 2 * ratio - 1)


@cache
def _tail_series(bits: int) -> list[float]:
    def over_ratio(place: np.ndarray) -> np.ndarray:
        ratio = (place + 1) / 2
        return erfcx(_TAIL_SCALE * (1 / ratio - 1) / math.sqrt(2)) / (2 * ratio)

    return interpolating(over_ratio, _TAIL_DEGREES[bits])


def log_exponential_from_score(score: Array) -> Array:
    """log(−log Φ(−score)): the logarithm of the standard exponential value with this score."""
    below, above = normal_log_tails(score)
    far = score < -_underflow_score(score)
    return jnp.where(far, below, jnp.log(jnp.where(far, 1, -above)))


def score_from_logs(below: Array, above: Array) -> Array:
    """The score whose masses below and above have these logarithms, however far out."""
    least = jnp.where(below < above, below, above)
    far = least < -(_underflow_score(least) ** 2) / 2
    empty = least == -jnp.inf
    depth = -jnp.where(far & ~empty, least, -100) - LOG_ROOT_TWO_PI
    distance = jnp.sqrt(2 * depth - jnp.log(2 * depth))
    for _ in range(2):
        distance = jnp.sqrt(2 * (depth + jnp.log(_mills_ratio(distance))))
    distance = jnp.where(far, distance, -ndtri(jnp.exp(jnp.where(far, -1, least))))
    distance = jnp.where(empty, jnp.inf, distance)
    return jnp.where(below < above, -distance, distance)


def _underflow_score(like: Array) -> int:
    return 10 if jnp.finfo(like.dtype).bits == 32 else 35


def _mills_ratio(distance: Array) -> Array:
    """Φ(−distance) / φ(distance), by its series for large distances."""
    small = distance**-2
    return (1 - small * (1 - 3 * small * (1 - 5 * small * (1 - 7 * small)))) / distance


def truncated_normal(uniform: Array, lower: Array, upper: Array) -> Array:
    """Turn uniforms on (0, 1) into standard normals confined to [lower, upper], however far out."""
    # Probabilities keep their relative accuracy only below the mean, so mirror the rest.
    mirrored = lower > -upper
    far = jnp.where(mirrored, -upper, lower)
    near = jnp.where(mirrored, -lower, upper)

    precision = jnp.finfo(uniform.dtype)
    mass_far = normal_cdf(far)
    mass_near = normal_cdf(near)
    inverted = ndtri(jnp.minimum(mass_far + uniform * (mass_near - mass_far), 1 - precision.epsneg))

    underflows = near < -_underflow_score(uniform)
    value = jnp.where(underflows, near - _tail_excess(uniform, -near, near - far), inverted)
    return jnp.clip(jnp.where(mirrored, -value, value), lower, upper)


def _tail_excess(uniform: Array, start: Array, width: Array) -> Array:
    """How far beyond a large ``start`` a normal value lies, given that it is within ``width``.

    Out there the hazard rate is linear to within 1/start³, so its integral can be inverted.
    """
    inverse = 1 / start
    hazard = start + inverse - 2 * inverse**3
    slope = 1 - inverse**2
    beyond = jnp.exp(-width * (hazard + slope * width / 2))
    spent = -jnp.log(beyond + uniform * (1 - beyond))
    return 2 * spent / (hazard + jnp.sqrt(hazard**2 + 2 * slope * spent))
