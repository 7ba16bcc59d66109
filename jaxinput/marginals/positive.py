"""Continuous families on the positive numbers."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

from jaxinput.marginals.base import ArrayPair, Bounds, Marginal, OfLogConcave
from jaxinput.numerics.arrays import Scalar, positive, real
from jaxinput.numerics.log_concave import LogGamma
from jaxinput.numerics.normal import (
    exponential_from_score,
    log_exponential_from_score,
    normal_log_density,
    normal_log_tails,
)
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.special import (
    log_complement,
    log_exponential_tails,
    log_power_of_zero,
    log_ratio,
    logistic_log_tails,
)
from jaxinput.numerics.stack import choose


class _Positive(Marginal):
    def _support(self) -> Bounds:
        return 0, jnp.inf


class _Scaled(_Positive):
    scale: eqx.AbstractVar[Scalar]

    def _typical(self) -> Array:
        return self.scale


class Exponential(_Scaled):
    """The exponential distribution.

    Args:
        scale: The mean, which is 1 over the rate.
    """

    scale: Scalar

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        self.scale = positive("Exponential scale", scale)

    def _from_score(self, score: Array) -> Array:
        return self.scale * exponential_from_score(score)

    def _log_tails(self, value: Array) -> ArrayPair:
        return log_complement(-value / self.scale), -value / self.scale

    def _log_prob(self, value: Array) -> Array:
        return -value / self.scale - jnp.log(self.scale)

    def _moments(self) -> FourMoments:
        return FourMoments.of(1, 1, 2, 6).rescaled(0, self.scale)


class Weibull(_Scaled):
    """Weibull's distribution, with P(X > x) = exp(−(x / scale) ** shape).

    Args:
        shape: Above 0. At 1 the distribution is exponential.
        scale: Above 0, in the input's units.
    """

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.shape = positive("Weibull shape", shape)
        self.scale = positive("Weibull scale", scale)

    def _from_score(self, score: Array) -> Array:
        return self.scale * jnp.exp(log_exponential_from_score(score) / self.shape)

    def _log_tails(self, value: Array) -> ArrayPair:
        return log_exponential_tails(self.shape * log_ratio(value, self.scale))

    def _log_prob(self, value: Array) -> Array:
        logs = log_ratio(self._kept(value, value > 0), self.scale)
        inside = (self.shape - 1) * logs - jnp.exp(self.shape * logs)
        kernel = jnp.where(value > 0, inside, log_power_of_zero(self.shape - 1))
        return kernel + jnp.log(self.shape / self.scale)

    def _moments(self) -> FourMoments:
        # Raw moments cancel when the shape is large, and quadrature falls short when it is small.
        small = jnp.where(self.shape < 2, self.shape, 2)
        large = jnp.where(self.shape < 2, 2, self.shape)
        exact = FourMoments.from_raw(
            *(jnp.exp(gammaln(1 + order / small)) for order in range(1, 5))
        )
        summed = score_moments(lambda score: jnp.expm1(log_exponential_from_score(score) / large))
        return choose(self.shape < 2, exact, summed.rescaled(1, 1)).rescaled(0, self.scale)


class Lomax(_Scaled):
    """Pareto's distribution moved to start at 0: P(X > x) = (1 + x / scale) ** −shape.

    Args:
        shape: Above 0. The mean is finite only above 1, and the variance only above 2.
        scale: Above 0, in the input's units.
    """

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.shape = positive("Lomax shape", shape)
        self.scale = positive("Lomax scale", scale)

    def _from_score(self, score: Array) -> Array:
        return self.scale * jnp.expm1(exponential_from_score(score) / self.shape)

    def _log_tails(self, value: Array) -> ArrayPair:
        above = -self.shape * jnp.log1p(value / self.scale)
        return log_complement(above), above

    def _log_prob(self, value: Array) -> Array:
        return jnp.log(self.shape / self.scale) - (self.shape + 1) * jnp.log1p(value / self.scale)

    def _moments(self) -> FourMoments:
        a = self.shape
        standard = FourMoments(
            1 / (a - 1),
            a / ((a - 1) ** 2 * (a - 2)),
            2 * (1 + a) / (a - 3) * jnp.sqrt(1 - 2 / a),
            6 * (a**2 + a - 6 - 2 / a) / ((a - 3) * (a - 4)),
        )
        return standard.rescaled(0, self.scale).limited(jnp.inf, a)


class Gamma(_Positive, OfLogConcave):
    """The gamma distribution whose mean is ``shape`` × ``scale``.

    Args:
        shape: Above 0. At 1 the distribution is exponential, and at a whole number Erlang.
        scale: Above 0. It is 1 over the rate.

    Example:
        >>> round(float(ji.marginals.Gamma(2.0, 3.0).quantile(0.5)), 3)
        5.035
    """

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.shape = positive("Gamma shape", shape)
        self.scale = positive("Gamma scale", scale)

    @property
    def _base(self) -> LogGamma:
        return LogGamma(self.shape)

    def _from_base(self, t: Array) -> Array:
        return self._typical() * jnp.exp(t)

    def _log_tails(self, value: Array) -> ArrayPair:
        return self._base.log_tails(log_ratio(value, self._typical()))

    def _log_prob(self, value: Array) -> Array:
        kept = self._kept(value, value > 0)
        inside = self._base.log_density(log_ratio(kept, self._typical())) - jnp.log(kept)
        return jnp.where(value > 0, inside, log_power_of_zero(self.shape - 1) - jnp.log(self.scale))

    def _moments(self) -> FourMoments:
        shape = self.shape
        return FourMoments(shape, shape, 2 / jnp.sqrt(shape), 6 / shape).rescaled(0, self.scale)

    def _typical(self) -> Array:
        return self.shape * self.scale


class Lognormal(_Positive):
    """The distribution whose logarithm is normal.

    Args:
        mu: The mean of the logarithm, not of the values.
        sigma: The standard deviation of the logarithm.
    """

    mu: Scalar
    sigma: Scalar

    def __init__(self, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0) -> None:
        self.mu = real("Lognormal mu", mu)
        self.sigma = positive("Lognormal sigma", sigma)

    def _from_score(self, score: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * score)

    def _log_tails(self, value: Array) -> ArrayPair:
        return normal_log_tails((jnp.log(value) - self.mu) / self.sigma)

    def _log_prob(self, value: Array) -> Array:
        logs = jnp.log(self._kept(value, value > 0))
        inside = normal_log_density((logs - self.mu) / self.sigma) - logs - jnp.log(self.sigma)
        return jnp.where(value > 0, inside, -jnp.inf)

    def _moments(self) -> FourMoments:
        mean = jnp.exp(self.mu + self.sigma**2 / 2)
        spread = jnp.expm1(self.sigma**2)
        kurtosis = spread * (16 + spread * (15 + spread * (6 + spread)))
        return FourMoments(mean, mean**2 * spread, (spread + 3) * jnp.sqrt(spread), kurtosis)


class LogLogistic(_Scaled):
    """The distribution with P(X > x) = 1 / (1 + (x / scale) ** shape).

    Args:
        shape: Above 0. The mean is finite only above 1, and the variance only above 2.
        scale: The median.
    """

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.shape = positive("LogLogistic shape", shape)
        self.scale = positive("LogLogistic scale", scale)

    def _from_score(self, score: Array) -> Array:
        return self.scale * jnp.exp(jnp.subtract(*normal_log_tails(score)) / self.shape)

    def _log_tails(self, value: Array) -> ArrayPair:
        return logistic_log_tails(self.shape * log_ratio(value, self.scale))

    def _log_prob(self, value: Array) -> Array:
        kept = self._kept(value, value > 0)
        inside = jnp.add(*self._log_tails(kept)) - jnp.log(kept)
        edge = log_power_of_zero(self.shape - 1) - jnp.log(self.scale)
        return jnp.where(value > 0, inside, edge) + jnp.log(self.shape)

    def _moments(self) -> FourMoments:
        # Raw moments cancel when the shape is large, and quadrature falls short when it is small.
        large = jnp.where(self.shape < 7, 7, self.shape)
        exact = FourMoments.from_raw(*(1 / jnp.sinc(order / self.shape) for order in range(1, 5)))
        summed = score_moments(lambda z: jnp.expm1(jnp.subtract(*normal_log_tails(z)) / large))
        standard = choose(self.shape < 7, exact, summed.rescaled(1, 1))
        return standard.rescaled(0, self.scale).limited(jnp.inf, self.shape)
