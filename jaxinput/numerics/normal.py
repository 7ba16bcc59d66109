"""The standard normal distribution, accurate in both tails."""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array

from jaxinput.numerics.special import LOG_ROOT_TWO_PI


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


def exponential_from_score(score: Array) -> Array:
    """−log Φ(−score), at half the cost of :func:`normal_log_tails`: it takes one logarithm."""
    distance = jnp.where(score < 0, -score, score)
    far = score > _underflow_score(score)
    tail = normal_cdf(-distance)
    upper = jnp.where(far, _mills_ratio(jnp.where(far, distance, 10)), tail)
    value = -jnp.log(jnp.where(score < 0, 1 - tail, upper))
    value -= jnp.where(far, normal_log_density(score), 0)
    # 1 − tail loses the digits of a small tail, where the logarithm's series is short.
    series = jnp.zeros_like(tail)
    for power in range(jnp.finfo(tail.dtype).nmant // 4 + 1, 0, -1):
        series = tail * (1 / power + series)
    return jnp.where((score < 0) & (tail < 1 / 16), series, value)


def log_exponential_from_score(score: Array) -> Array:
    """log(−log Φ(−score)): the logarithm of the standard exponential value with this score."""
    below, above = normal_log_tails(score)
    far = score < -_underflow_score(score)
    return jnp.where(far, below, jnp.log(jnp.where(far, 1, -above)))


def score_from_logs(below: Array, above: Array) -> Array:
    """The score whose masses below and above have these logarithms, however far out."""
    least = jnp.where(below < above, below, above)
    far, empty = least < -(_underflow_score(least) ** 2) / 2, least == -jnp.inf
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
    mass_far, mass_near = normal_cdf(far), normal_cdf(near)
    inverted = ndtri(jnp.minimum(mass_far + uniform * (mass_near - mass_far), 1 - precision.epsneg))

    underflows = near < (-10 if precision.bits == 32 else -35)
    value = jnp.where(underflows, near - _tail_excess(uniform, -near, near - far), inverted)
    return jnp.clip(jnp.where(mirrored, -value, value), lower, upper)


def _tail_excess(uniform: Array, start: Array, width: Array) -> Array:
    """How far beyond a large ``start`` a normal value lies, given that it is within ``width``.

    Out there the hazard rate is linear to within 1/start³, so its integral can be inverted.
    """
    inverse = 1 / start
    hazard, slope = start + inverse - 2 * inverse**3, 1 - inverse**2
    beyond = jnp.exp(-width * (hazard + slope * width / 2))
    spent = -jnp.log(beyond + uniform * (1 - beyond))
    return 2 * spent / (hazard + jnp.sqrt(hazard**2 + 2 * slope * spent))
