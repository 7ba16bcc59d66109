"""Families on the whole line, each with a location and a scale."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinput.marginals.base import ArrayPair, Marginal, OfLogConcave
from jaxinput.numerics.arrays import Scalar, positive, real
from jaxinput.numerics.log_concave import LogitBeta
from jaxinput.numerics.normal import (
    log_exponential_from_score,
    normal_log_density,
    normal_log_tails,
)
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.numerics.special import log_exponential_tails, logistic_log_tails

_GUMBEL_SKEWNESS = 1.1395470994046486  # 12 √6 ζ(3) / π³


class Normal(Marginal):
    """The normal distribution.

    Args:
        location: The mean.
        scale: The standard deviation.
    """

    location: Scalar
    scale: Scalar

    def __init__(self, location: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.location = real("Normal location", location)
        self.scale = positive("Normal scale", scale)

    def _from_score(self, score: Array) -> Array:
        return self.location + self.scale * score

    def _log_tails(self, value: Array) -> ArrayPair:
        return normal_log_tails((value - self.location) / self.scale)

    def _log_prob(self, value: Array) -> Array:
        return normal_log_density((value - self.location) / self.scale) - jnp.log(self.scale)

    def _moments(self) -> FourMoments:
        return FourMoments.of(0, 1, 0, 0).rescaled(self.location, self.scale)


class Student(OfLogConcave):
    """Student's t distribution, moved and stretched.

    Args:
        degrees: The degrees of freedom, above 0. The fewer, the heavier the tails.
        location: The centre.
        scale: What the standard t is multiplied by.
    """

    degrees: Scalar
    location: Scalar
    scale: Scalar

    def __init__(
        self, degrees: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        self.degrees = positive("Student degrees", degrees)
        self.location = real("Student location", location)
        self.scale = positive("Student scale", scale)

    @property
    def _base(self) -> LogitBeta:
        """The distribution of 2 asinh(t / √degrees)."""
        return LogitBeta(self.degrees / 2, self.degrees / 2)

    @property
    def _width(self) -> Array:
        return self.scale * jnp.sqrt(self.degrees)

    def _from_base(self, t: Array) -> Array:
        return self.location + self._width * jnp.sinh(t / 2)

    def _log_tails(self, value: Array) -> ArrayPair:
        return self._base.log_tails(2 * jnp.arcsinh((value - self.location) / self._width))

    def _log_prob(self, value: Array) -> Array:
        ratio = jnp.abs(value - self.location) / self._width
        huge = ratio > 1e9  # its square might overflow
        spread = jnp.log1p(jnp.where(huge, 0, ratio) ** 2) / 2 + jnp.log(jnp.where(huge, ratio, 1))
        return self._base.log_peak() + jnp.log(2 / self._width) - (self.degrees + 1) * spread

    def _moments(self) -> FourMoments:
        standard = FourMoments.of(0, self.degrees / (self.degrees - 2), 0, 6 / (self.degrees - 4))
        return standard.rescaled(self.location, self.scale).limited(self.degrees, self.degrees)

    def _typical(self) -> Array:
        return self.location


class Logistic(Marginal):
    """The distribution with P(X ≤ x) = 1 / (1 + exp(−(x − location) / scale)).

    Args:
        location: The mean.
        scale: Above 0. The standard deviation is π / √3 times this.
    """

    location: Scalar
    scale: Scalar

    def __init__(self, location: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.location = real("Logistic location", location)
        self.scale = positive("Logistic scale", scale)

    def _from_score(self, score: Array) -> Array:
        return self.location + self.scale * jnp.subtract(*normal_log_tails(score))

    def _log_tails(self, value: Array) -> ArrayPair:
        return logistic_log_tails((value - self.location) / self.scale)

    def _log_prob(self, value: Array) -> Array:
        return jnp.add(*self._log_tails(value)) - jnp.log(self.scale)

    def _moments(self) -> FourMoments:
        return FourMoments.of(0, math.pi**2 / 3, 0, 1.2).rescaled(self.location, self.scale)

    def _typical(self) -> Array:
        return self.location


class Gumbel(Marginal):
    """The distribution of maxima, with P(X ≤ x) = exp(−exp(−(x − location) / scale)).

    Args:
        location: The likeliest value.
        scale: Above 0. The standard deviation is π / √6 times this.
    """

    location: Scalar
    scale: Scalar

    def __init__(self, location: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.location = real("Gumbel location", location)
        self.scale = positive("Gumbel scale", scale)

    def _from_score(self, score: Array) -> Array:
        return self.location - self.scale * log_exponential_from_score(-score)

    def _log_tails(self, value: Array) -> ArrayPair:
        above, below = log_exponential_tails((self.location - value) / self.scale)
        return below, above

    def _log_prob(self, value: Array) -> Array:
        shortfall = (self.location - value) / self.scale
        return shortfall - jnp.exp(shortfall) - jnp.log(self.scale)

    def _moments(self) -> FourMoments:
        standard = FourMoments.of(np.euler_gamma, math.pi**2 / 6, _GUMBEL_SKEWNESS, 2.4)
        return standard.rescaled(self.location, self.scale)

    def _typical(self) -> Array:
        return self.location
