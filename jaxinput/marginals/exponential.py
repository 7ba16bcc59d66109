"""The exponential distribution, and two families that are simple functions of it."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

from jaxinput.marginals.base import Bounds, Marginal, Pair
from jaxinput.marginals.parameters import Scalar, positive
from jaxinput.numerics.normal import exponential_from_score, log_exponential_from_score
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.special import log_complement, log_power_of_zero, log_ratio
from jaxinput.numerics.stack import choose


class Exponential(Marginal):
    """The exponential distribution.

    Args:
        scale: The mean, which is 1 over the rate.
    """

    scale: Scalar

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        self.scale = positive("Exponential scale", scale)

    def _support(self) -> Bounds:
        return 0, jnp.inf

    def _from_score(self, score: Array) -> Array:
        return self.scale * exponential_from_score(score)

    def _log_tails(self, value: Array) -> Pair:
        return log_complement(-value / self.scale), -value / self.scale

    def _log_prob(self, value: Array) -> Array:
        return -value / self.scale - jnp.log(self.scale)

    def _moments(self) -> FourMoments:
        return FourMoments.of(1, 1, 2, 6).rescaled(0, self.scale)

    def _typical(self) -> Array:
        return self.scale


class Weibull(Marginal):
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

    def _support(self) -> Bounds:
        return 0, jnp.inf

    def _from_score(self, score: Array) -> Array:
        return self.scale * jnp.exp(log_exponential_from_score(score) / self.shape)

    def _log_tails(self, value: Array) -> Pair:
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

    def _typical(self) -> Array:
        return self.scale


class Lomax(Marginal):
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

    def _support(self) -> Bounds:
        return 0, jnp.inf

    def _from_score(self, score: Array) -> Array:
        return self.scale * jnp.expm1(exponential_from_score(score) / self.shape)

    def _log_tails(self, value: Array) -> Pair:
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

    def _typical(self) -> Array:
        return self.scale


def log_exponential_tails(log_value: Array) -> Pair:
    """The log tails of a standard exponential, from the logarithm of its value."""
    above = -jnp.exp(log_value)
    tiny = log_value < -40
    return jnp.where(tiny, log_value, log_complement(jnp.where(tiny, -1, above))), above
