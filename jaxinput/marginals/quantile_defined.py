"""Families defined by their quantiles, whose distribution functions are found by inversion."""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError
from jaxinput.marginals.base import Bounds, Marginal, Pair
from jaxinput.marginals.parameters import Scalar, positive, real
from jaxinput.numerics.arrays import as_floats, is_traced, parameter
from jaxinput.numerics.normal import normal_log_density, normal_log_tails
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.roots import invert
from jaxinput.numerics.special import box_cox, safe_log
from jaxinput.numerics.stack import choose

# Starting brackets: close together in the body, and reaching 10,000 either way.
WIDE_NODES = np.sinh(np.linspace(-10, 10, 513))


class QuantileDefined(Marginal):
    """A family that gives its value at each score, and its density there."""

    @abc.abstractmethod
    def _log_density_at(self, score: Array) -> Array: ...

    def _score(self, value: Array) -> Array:
        return invert(type(self)._from_score, self, value, as_floats(WIDE_NODES), False)

    def _log_tails(self, value: Array) -> Pair:
        return normal_log_tails(self._score(value))

    def _log_prob(self, value: Array) -> Array:
        return self._log_density_at(self._score(value))


class GAndH(QuantileDefined):
    """Tukey's location + scale × (exp(g Z) − 1) / g × exp(h Z² / 2), for a standard normal Z.

    Args:
        g: The skew, which is to the right if positive.
        h: The weight of the tails, which is 0 or more.
        location: The median.
        scale: Above 0, in the input's units.
    """

    g: Scalar
    h: Scalar
    location: Scalar
    scale: Scalar

    def __init__(
        self, g: ArrayLike, h: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        self.g = real("GAndH g", g)
        self.h = parameter("GAndH h", h, at_least=0, scalar=True)
        self.location = real("GAndH location", location)
        self.scale = positive("GAndH scale", scale)

    def _support(self) -> Bounds:
        edge = self.location - self.scale / jnp.where(self.g == 0, 1, self.g)
        low = jnp.where((self.h == 0) & (self.g > 0), edge, -jnp.inf)
        return low, jnp.where((self.h == 0) & (self.g < 0), edge, jnp.inf)

    def _from_score(self, score: Array) -> Array:
        return self.location + self.scale * box_cox(self.g, score) * jnp.exp(self.h * score**2 / 2)

    def _log_density_at(self, score: Array) -> Array:
        slope = jnp.exp(self.g * score) + self.h * score * box_cox(self.g, score)
        log_slope = safe_log(slope) + self.h * score**2 / 2 + jnp.log(self.scale)
        return jnp.where(slope > 0, normal_log_density(score) - log_slope, -jnp.inf)

    def _log_prob(self, value: Array) -> Array:
        inside = self._is_interior(value)
        return jnp.where(inside, super()._log_prob(self._kept(value, inside)), -jnp.inf)

    def _moments(self) -> FourMoments:
        def raw(order: int) -> Array:
            # The factor in h only widens the normal that the rest is averaged over.
            widening = jnp.where(order * self.h < 1, 1 - order * self.h, 1) ** -0.5
            tilt = self.g * widening
            cancels = order * jnp.abs(tilt) < 3
            small = jnp.where(cancels, tilt, 0)
            large = jnp.where(cancels, 1, tilt)
            summed = score_moments(lambda score: box_cox(small, score) ** order, 2).mean
            exact = _alternating_sum(order, lambda k: jnp.exp(((order - k) * large) ** 2 / 2))
            return jnp.where(cancels, summed, exact / large**order) * widening ** (order + 1)

        standard = FourMoments.from_raw(*map(raw, range(1, 5)))
        return standard.rescaled(self.location, self.scale).limited(1 / self.h, 1 / self.h)


class GeneralisedLambda(QuantileDefined):
    """Ramberg and Schmeiser's quantile lambda1 + (p ** lambda3 − (1 − p) ** lambda4) / lambda2.

    Args:
        lambda1: The location.
        lambda2: The inverse of the scale.
        lambda3: The shape of the lower tail.
        lambda4: The shape of the upper tail.

    Raises:
        InputError: If the quantile does not rise throughout. It does if the last three have one
            sign.
    """

    lambda1: Scalar
    lambda2: Scalar
    lambda3: Scalar
    lambda4: Scalar

    def __init__(
        self, lambda1: ArrayLike, lambda2: ArrayLike, lambda3: ArrayLike, lambda4: ArrayLike
    ) -> None:
        self.lambda1 = real("GeneralisedLambda lambda1", lambda1)
        self.lambda2 = real("GeneralisedLambda lambda2", lambda2)
        self.lambda3 = real("GeneralisedLambda lambda3", lambda3)
        self.lambda4 = real("GeneralisedLambda lambda4", lambda4)
        shapes = lambda2, lambda3, lambda4
        if not is_traced(shapes) and not _quantile_rises(*np.array(shapes, dtype=float)):
            raise InputError(
                f"With lambda2 to lambda4 of {lambda2}, {lambda3} and {lambda4} the quantile does "
                "not rise throughout, so it is no distribution. Give all three the same sign."
            )

    def _support(self) -> Bounds:
        def reach(power: Array) -> Array:
            return jnp.where(power < 0, jnp.inf, jnp.where(power == 0, 0, 1 / self.lambda2))

        return self.lambda1 - reach(self.lambda3), self.lambda1 + reach(self.lambda4)

    def _from_score(self, score: Array) -> Array:
        return self.lambda1 + _lambda_curve(self.lambda3, self.lambda4, score) / self.lambda2

    def _log_density_at(self, score: Array) -> Array:
        below, above = normal_log_tails(score)
        left = jnp.where(self.lambda3 == 0, jnp.minimum(-below, 50), (self.lambda3 - 1) * below)
        right = jnp.where(self.lambda4 == 0, jnp.minimum(-above, 50), (self.lambda4 - 1) * above)
        top = jnp.maximum(left, right)
        slope = self.lambda3 * jnp.exp(left - top) + self.lambda4 * jnp.exp(right - top)
        return -top - safe_log(slope / self.lambda2)

    def _moments(self) -> FourMoments:
        def raw(order: int) -> Array:
            def beta(k: int) -> Array:
                a = (order - k) * self.lambda3 + 1
                b = k * self.lambda4 + 1
                a = jnp.where(a > 0, a, 1)
                b = jnp.where(b > 0, b, 1)
                return jnp.exp(gammaln(a) + gammaln(b) - gammaln(a + b))

            return _alternating_sum(order, beta)

        # Raw moments cancel when the powers are small, and quadrature falls short in a heavy tail.
        heavy = jnp.minimum(self.lambda3, self.lambda4) < -0.15
        left = jnp.where(heavy, 1, self.lambda3)
        right = jnp.where(heavy, 1, self.lambda4)
        exact = FourMoments.from_raw(*(jnp.where(heavy, raw(k), k - 1) for k in range(1, 5)))
        curve = choose(heavy, exact, score_moments(lambda z: _lambda_curve(left, right, z)))
        curve = curve._replace(skewness=jnp.sign(self.lambda2) * curve.skewness)
        indices = (
            jnp.where(power < 0, -1 / power, jnp.inf) for power in (self.lambda3, self.lambda4)
        )
        return curve.rescaled(self.lambda1, 1 / self.lambda2).limited(*indices)


def _lambda_curve(left: Array, right: Array, score: Array) -> Array:
    below, above = normal_log_tails(score)
    return jnp.expm1(left * below) - jnp.expm1(right * above)


def _alternating_sum(order: int, term: Any) -> Array:
    """The binomial expansion of (u − v) ** order, where ``term(k)`` stands for its kth product."""
    return as_floats(sum((-1) ** k * math.comb(order, k) * term(k) for k in range(order + 1)))


def _quantile_rises(divisor: float, left: float, right: float) -> bool:
    low, high = sorted((left, right))
    if low >= 0 or high <= 0:
        return divisor * (low + high) > 0
    if divisor >= 0 or high < 1:
        return False
    # With mixed signs the falling term must win even where it is weakest, at this probability.
    weakest = min((1 - low) / (high - low), 1)
    return high * weakest ** (1 - low) * (1 - weakest) ** (high - 1) <= -low
