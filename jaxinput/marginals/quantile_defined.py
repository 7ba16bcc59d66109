"""Distributions that are defined by a formula, or a table, for their quantiles."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxinput.errors import InputError
from jaxinput.marginals.base import ArrayPair, Bounds, Marginal
from jaxinput.marginals.johnson import Johnson
from jaxinput.numerics.arrays import Scalar, as_floats, chance, is_traced, parameter, positive, real
from jaxinput.numerics.interpolation import Nodes, evaluate_cubic
from jaxinput.numerics.normal import normal_cdf, normal_log_density, normal_log_tails
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.solvers import invert
from jaxinput.numerics.special import box_cox, log_power_of_zero, safe_log
from jaxinput.numerics.stack import choose

# Starting brackets: close together in the body, and reaching 10,000 either way.
_WIDE_NODES = np.sinh(np.linspace(-10, 10, 513))


class _QuantileDefined(Marginal):
    """A family that gives its value at each score, and its density there."""

    @abc.abstractmethod
    def _log_density_at(self, score: Array) -> Array: ...

    def _score(self, value: Array) -> Array:
        return invert(type(self)._from_score, self, value, as_floats(_WIDE_NODES), False)

    def _log_tails(self, value: Array) -> ArrayPair:
        return normal_log_tails(self._score(value))

    def _log_prob(self, value: Array) -> Array:
        """The density is 0 at the ends of the support."""
        inside = self._is_interior(value)
        density = self._log_density_at(self._score(self._kept(value, inside)))
        return jnp.where(inside, density, -jnp.inf)


class GAndH(_QuantileDefined):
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


class GeneralisedLambda(_QuantileDefined):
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

    def _log_prob(self, value: Array) -> Array:
        """The density need not be 0 at the ends of the support."""
        return self._log_density_at(self._score(value))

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

    def _log_tails(self, value: Array) -> ArrayPair:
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


class Tabulated(_QuantileDefined):
    """A piecewise cubic in the score, put through a ``link`` that gives it its support.

    The link takes logarithms near a bound and in a long tail, so errors there stay relative.
    """

    link: Johnson
    values: Nodes
    slopes: Nodes
    known_moments: Float[Array, " 4"] | None = None
    """The source's own moments: no table can tell whether one is infinite."""

    def _curve(self, score: Array) -> Array:
        return evaluate_cubic(self.values, self.slopes, score)

    def _support(self) -> Bounds:
        return self.link.support()

    def _from_score(self, score: Array) -> Array:
        return self.link._from_score(self._curve(score))

    def _score(self, value: Array) -> Array:
        height = self.link.straightened(value)[0]
        return invert(Tabulated._curve, self, height, as_floats(_WIDE_NODES), False)

    def _log_density_at(self, score: Array) -> Array:
        height, slope = jax.jvp(self._curve, (score,), (jnp.ones_like(score),))
        link_slope = self.link.straightened(self.link._from_score(height))[1]
        return normal_log_density(score) - safe_log(slope) + link_slope

    def _moments(self) -> FourMoments:
        if self.known_moments is None:
            return score_moments(self._from_score)
        return FourMoments(*self.known_moments)


def linked(
    values: np.ndarray, low: float, high: float, centre: float = 0, spread: float = 0
) -> tuple[Johnson, np.ndarray]:
    """The link for a support, and the heights that it maps to these values.

    With no bound it is straight or, given a ``spread``, logarithmic that far from the ``centre``.
    """
    scale = spread or 1
    with np.errstate(all="ignore"):
        if np.isfinite(low) and np.isfinite(high):
            return Johnson("SB", 0, 1, low, high - low), np.log((values - low) / (high - values))
        if np.isfinite(low):
            return Johnson("SL", 0, 1, low, scale), np.log((values - low) / scale)
        if np.isfinite(high):
            return Johnson("SL", 0, 1, high, -scale), -np.log((high - values) / scale)
    if spread:
        return Johnson("SU", 0, 1, centre, spread), np.arcsinh((values - centre) / spread)
    return Johnson("SN", 0, 1), values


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


def _signed_power(x: Array, power: Array) -> Array:
    return jnp.sign(x) * jnp.where(x == 0, 1, jnp.abs(x)) ** power
