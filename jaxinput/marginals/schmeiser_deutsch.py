"""Schmeiser and Deutsch's family, whose quantile is a power on each side of a mode."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxinput.marginals.base import Bounds, Marginal, Pair
from jaxinput.marginals.parameters import Scalar, chance, positive, real
from jaxinput.numerics.normal import normal_cdf
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.numerics.special import log_power_of_zero, safe_log


class SchmeiserDeutsch(Marginal):
    """The quantile lambda1 ± lambda2 × |p − lambda4| ** lambda3, with the sign of p − lambda4.

    Args:
        lambda1: The mode or, if ``lambda3`` is below 1, the antimode.
        lambda2: The scale, above 0.
        lambda3: The shape, above 0. At 1 the distribution is uniform.
        lambda4: The probability below ``lambda1``.

    Example:
        >>> float(ji.marginals.SchmeiserDeutsch(10, 4, 2, 0.5).quantile(1))
        11.0
    """

    lambda1: Scalar
    lambda2: Scalar
    lambda3: Scalar
    lambda4: Scalar

    def __init__(
        self, lambda1: ArrayLike, lambda2: ArrayLike, lambda3: ArrayLike, lambda4: ArrayLike
    ) -> None:
        self.lambda1 = real("SchmeiserDeutsch lambda1", lambda1)
        self.lambda2 = positive("SchmeiserDeutsch lambda2", lambda2)
        self.lambda3 = positive("SchmeiserDeutsch lambda3", lambda3)
        self.lambda4 = chance("SchmeiserDeutsch lambda4", lambda4)

    def _support(self) -> Bounds:
        return self._at(-self.lambda4), self._at(1 - self.lambda4)

    def _from_score(self, score: Array) -> Array:
        tail = normal_cdf(jnp.where(score < 0, score, -score))
        return self._at(jnp.where(score < 0, tail - self.lambda4, (1 - self.lambda4) - tail))

    def _log_tails(self, value: Array) -> Pair:
        offset = _signed_power((value - self.lambda1) / self.lambda2, 1 / self.lambda3)
        return safe_log(self.lambda4 + offset), safe_log((1 - self.lambda4) - offset)

    def _log_prob(self, value: Array) -> Array:
        distance = jnp.abs(value - self.lambda1) / self.lambda2
        power = 1 / self.lambda3 - 1
        away = power * jnp.log(jnp.where(distance > 0, distance, 1))
        height = jnp.where(distance > 0, away, log_power_of_zero(power))
        return height - jnp.log(self.lambda2 * self.lambda3)

    def _moments(self) -> FourMoments:
        def raw(order: int) -> Array:
            power = order * self.lambda3 + 1
            return ((1 - self.lambda4) ** power + (-1) ** order * self.lambda4**power) / power

        return FourMoments.from_raw(*map(raw, range(1, 5))).rescaled(self.lambda1, self.lambda2)

    def _typical(self) -> Array:
        return self._at(jnp.where(self.lambda4 < 0.5, 0.25, -0.25))

    def _at(self, offset: Array) -> Array:
        return self.lambda1 + self.lambda2 * _signed_power(offset, self.lambda3)


def _signed_power(x: Array, power: Array) -> Array:
    return jnp.sign(x) * jnp.where(x == 0, 1, jnp.abs(x)) ** power
