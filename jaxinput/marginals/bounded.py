"""Continuous families between a least and a greatest value."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError
from jaxinput.marginals.base import ArrayPair, Bounds, Marginal, OfLogConcave
from jaxinput.numerics.arrays import Scalar, float_type, is_traced, positive, real
from jaxinput.numerics.log_concave import LogitBeta
from jaxinput.numerics.normal import normal_cdf
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.numerics.special import log_power_of_zero, log_ratio, safe_log


class _Bounded(Marginal):
    """A family on the interval from ``low`` to ``high``."""

    low: eqx.AbstractVar[Scalar]
    high: eqx.AbstractVar[Scalar]

    @property
    def _width(self) -> Array:
        return self.high - self.low

    def _support(self) -> Bounds:
        return self.low, self.high

    def _typical(self) -> Array:
        return (self.low + self.high) / 2

    def _shares(self, value: Array) -> ArrayPair:
        """The shares of the interval that lie below and above a value."""
        return (value - self.low) / self._width, (self.high - value) / self._width

    def _from_nearer_end(self, is_low: Array, share: Array) -> Array:
        return jnp.where(is_low, self.low + self._width * share, self.high - self._width * share)


class Uniform(_Bounded):
    """The uniform distribution, given by its ends and not by a width.

    Args:
        low: The least value.
        high: The greatest value, above ``low``.
    """

    low: Scalar
    high: Scalar

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        self.low, self.high = _interval("Uniform", low, high)

    def _from_score(self, score: Array) -> Array:
        return self._from_nearer_end(score < 0, normal_cdf(jnp.where(score < 0, score, -score)))

    def _log_tails(self, value: Array) -> ArrayPair:
        below, above = self._shares(value)
        return safe_log(below), safe_log(above)

    def _log_prob(self, value: Array) -> Array:
        return jnp.zeros_like(value) - jnp.log(self._width)

    def _moments(self) -> FourMoments:
        return FourMoments.of(1 / 2, 1 / 12, 0, -1.2).rescaled(self.low, self._width)


class Triangular(_Bounded):
    """The density that rises straight from ``low`` to ``mode``, and falls straight to ``high``.

    Args:
        low: The least value.
        mode: The likeliest value.
        high: The greatest value.
    """

    low: Scalar
    mode: Scalar
    high: Scalar

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self.low, self.mode, self.high = _three_points("Triangular", low, mode, high)

    def _from_score(self, score: Array) -> Array:
        # Work from the end whose tail is the smaller, and so the more exact.
        is_low = score < 0
        left, right = self._shares(self.mode)
        near = jnp.where(is_low, left, right)
        far = jnp.where(is_low, right, left)
        tail = normal_cdf(jnp.where(is_low, score, -score))
        tail = jnp.maximum(tail, jnp.finfo(tail.dtype).tiny)
        before = tail < near
        root = jnp.sqrt(jnp.where(before, near, far)) * jnp.sqrt(jnp.where(before, tail, 1 - tail))
        past = (near + far * tail) / (1 + root)
        return self._from_nearer_end(is_low, jnp.where(before, root, past))

    def _log_tails(self, value: Array) -> ArrayPair:
        rising, share, side = self._slope(value)
        left, right = self._shares(self.mode)
        outer = 2 * safe_log(share) - jnp.log(side)
        gap = jnp.where(rising, self.mode - value, value - self.mode) / self._width
        inner = safe_log(jnp.where(rising, right, left) + gap * (1 + share / side))
        return jnp.where(rising, outer, inner), jnp.where(rising, inner, outer)

    def _log_prob(self, value: Array) -> Array:
        _, share, side = self._slope(value)
        return safe_log(2 * share / (side * self._width))

    def _slope(self, value: Array) -> tuple[Array, Array, Array]:
        """Whether the density is rising, and how far the value and the mode are from that end."""
        rising = (value < self.mode) | (self.mode == self.high)
        return (
            rising,
            jnp.where(rising, *self._shares(value)),
            jnp.where(rising, *self._shares(self.mode)),
        )

    def _moments(self) -> FourMoments:
        left, right = self._shares(self.mode)
        spread = 1 - left * right
        skewness = math.sqrt(2) * (right - left) * (1 + left) * (1 + right) / (5 * spread**1.5)
        standard = FourMoments.of((1 + left) / 3, spread / 18, skewness, -0.6)
        return standard.rescaled(self.low, self._width)


class _BetaShaped(_Bounded, OfLogConcave):
    """A beta distribution on an interval, however its shapes are given."""

    @property
    @abc.abstractmethod
    def _base(self) -> LogitBeta: ...

    def _from_base(self, t: Array) -> Array:
        logit = t + log_ratio(self._base.a, self._base.b)
        return self._from_nearer_end(logit < 0, jax.nn.sigmoid(jnp.where(logit < 0, logit, -logit)))

    def _log_tails(self, value: Array) -> ArrayPair:
        return self._base.log_tails(self._base.locate(value - self.low, self.high - value))

    def _log_prob(self, value: Array) -> Array:
        logit = self._base
        inside = self._is_interior(value)
        below, above = self._shares(self._kept(value, inside))
        density = logit.log_density(logit.locate(below, above)) - jnp.log(below * above)
        near = jnp.where(value == self.low, logit.a, logit.b)
        far = jnp.where(value == self.low, logit.b, logit.a)
        edge = log_power_of_zero(near - 1) + jnp.log(far)
        return jnp.where(inside, density, edge) - jnp.log(self._width)

    def _moments(self) -> FourMoments:
        total = self._base.a + self._base.b
        mean = self._base.a / total
        rest = self._base.b / total
        tilt = (rest - mean) * jnp.sqrt((total + 1) / (mean * rest)) / (total + 2)
        kurtosis = 6 * (tilt**2 * (total + 2) - 1) / (total + 3)
        standard = FourMoments(mean, mean * rest / (total + 1), 2 * tilt, kurtosis)
        return standard.rescaled(self.low, self._width)


class Beta(_BetaShaped):
    """The density in proportion to (x − low) ** (a − 1) × (high − x) ** (b − 1).

    Args:
        a: The first shape, above 0.
        b: The second shape, above 0.
        low: The least value.
        high: The greatest value.
    """

    a: Scalar
    b: Scalar
    low: Scalar
    high: Scalar

    def __init__(
        self, a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0
    ) -> None:
        self.a = positive("Beta a", a)
        self.b = positive("Beta b", b)
        self.low, self.high = _interval("Beta", low, high)

    @property
    def _base(self) -> LogitBeta:
        return LogitBeta(self.a, self.b)


class Pert(_BetaShaped):
    """A smooth distribution from an expert's least, likeliest and greatest values.

    It is the beta distribution with this mode whose mean is (low + 4 mode + high) / 6.

    Args:
        low: The least value.
        mode: The likeliest value.
        high: The greatest value.
    """

    low: Scalar
    mode: Scalar
    high: Scalar

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self.low, self.mode, self.high = _three_points("Pert", low, mode, high)

    @property
    def _base(self) -> LogitBeta:
        left, right = self._shares(self.mode)
        return LogitBeta(1 + 4 * left, 1 + 4 * right)


def _interval(family: str, low: Any, high: Any) -> tuple[Scalar, Scalar]:
    ends = real(f"{family} low", low), real(f"{family} high", high)
    if not is_traced((low, high)) and not np.less(*np.array([low, high], float_type())):
        raise InputError(f"{family} low must be below high, not {low} and {high}.")
    return ends


def _three_points(family: str, low: Any, mode: Any, high: Any) -> tuple[Scalar, Scalar, Scalar]:
    least, greatest = _interval(family, low, high)
    likeliest = real(f"{family} mode", mode)
    if not is_traced((low, mode, high)) and not float(low) <= float(mode) <= float(high):
        raise InputError(f"{family} mode must lie between {low} and {high}, not at {mode}.")
    return least, likeliest, greatest
