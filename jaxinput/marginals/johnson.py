"""Johnson's system: a normal score put through one of four curves.

A member is chosen and fitted on the host, in float64.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import ArrayPair, Bounds, Marginal
from jaxinput.marginals.positive import Lognormal
from jaxinput.numerics.arrays import (
    AnyArray,
    Numbers,
    Scalar,
    float_type,
    host_floats,
    is_traced,
    positive,
    real,
)
from jaxinput.numerics.normal import normal_log_density, normal_log_tails
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.special import log_ratio

# By bits of precision: moments this near a simpler kind's are taken as that kind's. Any nearer,
# the parameters would be so large that rounding them did more harm.
_MOMENT_TOLERANCES = {32: 1e-3, 64: 1e-6}
_GREATEST_SPREAD = {"SB": 128.0, "SU": 6.0}
_FEWEST_VALUES = 5


class Johnson(Marginal):
    """Johnson's system, in which gamma + delta × g((x − location) / scale) is standard normal.

    ``from_moments`` and ``from_data`` choose the kind and the parameters for you.

    Args:
        kind: The curve g(y). It is y for ``"SN"``, log y for ``"SL"``, asinh y for ``"SU"`` and
            log(y / (1 − y)) for ``"SB"``.
        gamma: The first shape.
        delta: The second shape, above 0.
        location: The origin of y. It is a bound for ``"SL"`` and ``"SB"``.
        scale: Above 0, except that an ``"SL"`` with a negative scale lies below its location and is
            skewed to the left.

    Example:
        >>> ji.marginals.Johnson.from_moments(mean=10, variance=4, skewness=1, kurtosis=5).kind
        'SU'
    """

    kind: str = eqx.field(static=True)
    gamma: Scalar
    delta: Scalar
    location: Scalar
    scale: Scalar

    def __init__(
        self,
        kind: str,
        gamma: ArrayLike,
        delta: ArrayLike,
        location: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
    ) -> None:
        check_choice("Johnson kind", kind, ("SN", "SL", "SU", "SB"))
        self.kind = kind
        self.gamma = real("Johnson gamma", gamma)
        self.delta = positive("Johnson delta", delta)
        self.location = real("Johnson location", location)
        self.scale = (real if kind == "SL" else positive)("Johnson scale", scale)
        if not is_traced(scale) and scale == 0:
            raise InputError("Johnson scale must not be 0.")

    @staticmethod
    def from_moments(mean: float, variance: float, skewness: float, kurtosis: float) -> "Johnson":
        """Find the one member of the system that has four given moments.

        Args:
            mean: The mean.
            variance: The variance, above 0.
            skewness: The skewness.
            kurtosis: The excess kurtosis, above ``skewness ** 2 − 2``.

        Returns:
            The distribution.

        Raises:
            InputError: If no distribution has these moments.
        """
        return _fit_moments(mean, variance, skewness, kurtosis)

    @staticmethod
    def from_data(values: Numbers) -> "Johnson":
        """Fit each kind by maximum likelihood, and take the best by Schwarz's criterion.

        Args:
            values: The observations of one input.

        Returns:
            One distribution, with no input uncertainty. For that, use ``fit`` with ``"johnson"``.
        """
        return _fit_data(values)

    def straightened(self, value: Array) -> ArrayPair:
        """Apply the curve that makes the distribution normal.

        Args:
            value: A value inside the support.

        Returns:
            Its normal score, and the logarithm of that score's slope.
        """
        offset = value - self.location
        standard = offset / self.scale
        if self.kind == "SB":
            rest = (self.location + self.scale) - value
            curve = log_ratio(offset, rest)
            log_slope = -jnp.log(standard * (rest / self.scale))
        elif self.kind == "SU":
            curve = jnp.arcsinh(standard)
            log_slope = -jnp.log(jnp.hypot(1, standard))
        elif self.kind == "SL":
            curve = jnp.log(standard)
            log_slope = -jnp.log(standard)
        else:
            curve = standard
            log_slope = 0
        score = jnp.sign(self.scale) * (self.gamma + self.delta * curve)
        return score, log_slope + jnp.log(self.delta / jnp.abs(self.scale))

    def _support(self) -> Bounds:
        if self.kind == "SL":
            rises = self.scale > 0
            least = jnp.where(rises, self.location, -jnp.inf)
            return least, jnp.where(rises, jnp.inf, self.location)
        if self.kind == "SB":
            return self.location, self.location + self.scale
        return -jnp.inf, jnp.inf

    def _from_score(self, score: Array) -> Array:
        curve = (jnp.sign(self.scale) * score - self.gamma) / self.delta
        if self.kind == "SB":
            gap = self.scale * jax.nn.sigmoid(jnp.where(curve < 0, curve, -curve))
            return jnp.where(curve < 0, self.location + gap, (self.location + self.scale) - gap)
        inverse = {"SN": jnp.asarray, "SL": jnp.exp, "SU": jnp.sinh}[self.kind]
        return self.location + self.scale * inverse(curve)

    def _log_tails(self, value: Array) -> ArrayPair:
        return normal_log_tails(self.straightened(value)[0])

    def _log_prob(self, value: Array) -> Array:
        inside = self._is_interior(value)
        score, log_slope = self.straightened(self._kept(value, inside))
        return jnp.where(inside, normal_log_density(score) + log_slope, -jnp.inf)

    def _moments(self) -> FourMoments:
        centre = -self.gamma / self.delta
        spread = 1 / self.delta
        sign = jnp.sign(self.scale)
        if self.kind == "SB":
            # Measure from the end that the mass is nearer, where shares keep their digits.
            sign = jnp.where(centre < 0, 1, -1)
            shares = score_moments(lambda z: jax.nn.sigmoid(sign * centre + spread * z), 128)
            standard = shares._replace(mean=jnp.where(centre < 0, shares.mean, 1 - shares.mean))
        elif self.kind == "SU":
            standard = _unbounded_moments(jnp, centre, spread)
        elif self.kind == "SL":
            standard = Lognormal(centre, spread)._moments()
        else:
            standard = FourMoments.of(centre, spread**2, 0, 0)
        mirrored = standard._replace(skewness=sign * standard.skewness)
        return mirrored.rescaled(self.location, self.scale)


def _unbounded_moments(xp: Any, centre: AnyArray, spread: AnyArray) -> FourMoments:
    """The moments of sinh(centre + spread × Z), in NumPy or in JAX."""
    excess = xp.expm1(spread**2)
    w = excess + 1
    second = (w * xp.cosh(2 * centre) + 1) / 2
    third = xp.sqrt(w * excess) * (w * (w + 2) * xp.sinh(3 * centre) + 3 * xp.sinh(centre)) / 4
    fourth = w**2 * (w**4 + 2 * w**3 + 3 * w**2 - 3) * xp.cosh(4 * centre)
    fourth = (fourth + 4 * w**2 * (w + 2) * xp.cosh(2 * centre) + 3 * (2 * w + 1)) / 8
    mean = xp.sqrt(w) * xp.sinh(centre)
    return FourMoments(mean, excess * second, third / second**1.5, fourth / second**2 - 3)


def moment_tolerance() -> float:
    return _MOMENT_TOLERANCES[np.finfo(float_type()).bits]


def checked_moments(*moments: float) -> tuple[float, float, float, float]:
    mean, variance, skewness, kurtosis = map(float, host_floats("The four moments", moments))
    if variance <= 0:
        raise InputError(f"The variance must be above 0, not {variance:g}.")
    if kurtosis <= skewness**2 - 2:
        raise InputError(
            f"No continuous distribution has skewness {skewness:g} and excess kurtosis "
            f"{kurtosis:g}: the excess kurtosis must be above {skewness**2 - 2:g}."
        )
    return mean, variance, skewness, kurtosis


def _fit_moments(*moments: float) -> Johnson:
    mean, variance, skewness, kurtosis = checked_moments(*moments)
    deviation = math.sqrt(variance)
    tolerance = moment_tolerance()
    if max(abs(skewness), abs(kurtosis)) < tolerance:
        return Johnson("SN", 0, 1, mean, deviation)

    # The lognormal with this skewness divides the bounded kind from the unbounded.
    excess = 4 * math.sinh(math.asinh(abs(skewness) / 2) / 3) ** 2
    border = excess * (16 + excess * (15 + excess * (6 + excess)))
    least_spread = math.sqrt(math.log1p(excess))
    sign = math.copysign(1, skewness)
    if abs(kurtosis - border) < tolerance * (1 + border):
        scale = sign * deviation / math.sqrt(excess * (1 + excess))
        return Johnson("SL", 0, 1 / least_spread, mean - scale * math.sqrt(1 + excess), scale)

    kind = "SU" if kurtosis > border else "SB"

    def kurtosis_miss(spread: float) -> float:
        if spread == least_spread:
            return -abs(border - kurtosis)
        reached = _skewed(kind, _offset(kind, spread, abs(skewness)), spread).kurtosis
        return float(reached - kurtosis) * math.copysign(1, kurtosis - border)

    spread = _root(kurtosis_miss, least_spread, _GREATEST_SPREAD[kind])
    if spread == _GREATEST_SPREAD[kind]:
        raise InputError(
            f"Skewness {skewness:g} with excess kurtosis {kurtosis:g} is too extreme for a Johnson "
            "distribution. Near the least kurtosis, use a Discrete with two values."
        )
    offset = _offset(kind, spread, abs(skewness))
    standard = _skewed(kind, offset, spread)
    scale = deviation / math.sqrt(standard.variance)
    centre = sign * float(standard.mean)
    if kind == "SU":
        return Johnson(kind, -sign * offset / spread, 1 / spread, mean - scale * centre, scale)
    location = mean - scale * (centre + (sign < 0))
    return Johnson(kind, sign * offset / spread, 1 / spread, location, scale)


def _skewed(kind: str, offset: float, spread: float) -> FourMoments:
    """The moments of a standard member that is skewed to the right, the more for a large offset."""
    if kind == "SU":
        return _unbounded_moments(np, offset, spread)
    scores = np.arange(-10, 24, min(1 / 8, 0.5 / spread))
    weights = np.exp(-(scores**2) / 2)
    weights /= weights.sum()
    shares = np.exp(-np.logaddexp(0, offset - spread * scores))
    mean = weights @ shares
    second, third, fourth = (weights @ (shares / mean - 1) ** order for order in (2, 3, 4))
    return FourMoments(mean, second * mean**2, third / second**1.5, fourth / second**2 - 3)


def _offset(kind: str, spread: float, skewness: float) -> float:
    greatest = 40 + (8 * spread if kind == "SB" else 0)
    return _root(
        lambda offset: float(_skewed(kind, offset, spread).skewness) - skewness, 0, greatest
    )


def _root(miss: Callable[[float], float], low: float, most: float) -> float:
    """Where a rising function passes 0, or the end of the range that is nearest to that."""
    from scipy.optimize import brentq

    if miss(low) >= 0:
        return low
    high = low + 0.5
    while miss(high) < 0:
        if high >= most:
            return most
        low = high
        high = min(2 * high, most)
    return float(brentq(miss, low, high, xtol=1e-13))  # pyright: ignore[reportArgumentType]


def _fit_data(values: Numbers) -> Johnson:
    from scipy.optimize import minimize

    data = host_floats("The data", values)
    levels = np.unique(data)
    if data.ndim != 1 or len(levels) < _FEWEST_VALUES:
        raise InputError(
            f"A Johnson fit needs one column with at least {_FEWEST_VALUES} different values."
        )
    least = levels[0]
    greatest = levels[-1]
    middle = np.median(data)
    width = np.subtract(*np.quantile(levels, [0.75, 0.25]))
    # The likelihood grows without limit as a bound nears a value, so bounds keep their distance.
    lower = (math.log((levels[1] - least) / 2 / width), 7)
    upper = (math.log((greatest - levels[-2]) / 2 / width), 7)

    def between(below: float, above: float) -> tuple[float, float]:
        location = least - width * math.exp(below)
        return location, greatest + width * math.exp(above) - location

    def best(kind: str, place: Callable[..., Any], *limits: tuple[float, float]) -> Any:
        bounds = [(low, max(high, low + 1)) for low, high in limits]
        start = [min(max(0.5, low + 0.1), high) for low, high in bounds]
        solution = minimize(
            lambda free: _profile(data, kind, *place(*free))[0],
            start,
            method="Nelder-Mead",
            bounds=bounds,
            options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 2000},
        )
        cost, parameters = _profile(data, kind, *place(*solution.x))
        return cost + len(limits) * math.log(len(data)) / 2, parameters

    candidates = [
        _profile(data, "SN", middle, width),
        best("SL", lambda gap: (least - width * math.exp(gap), width), lower),
        best("SL", lambda gap: (greatest + width * math.exp(gap), -width), upper),
        best("SU", lambda a, b: (middle + width * a, width * math.exp(b)), (-1e3, 1e3), (-5, 7)),
        best("SB", between, lower, upper),
    ]
    return Johnson(*min(candidates)[1])


def _profile(data: np.ndarray, kind: str, location: float, scale: float) -> tuple[float, Any]:
    """Minus the log-likelihood, up to a constant, and the parameters at the best two shapes."""
    y = (data - location) / scale
    if kind == "SB":
        curve = np.log(y / (1 - y))
        stretch = y * (1 - y)
    elif kind == "SU":
        curve = np.arcsinh(y)
        stretch = np.hypot(1, y)
    else:
        curve = np.log(y) if kind == "SL" else y
        stretch = y if kind == "SL" else np.ones_like(y)
    delta = float(1 / curve.std())
    cost = np.log(stretch * abs(scale) / delta).sum()
    return cost, (kind, float(-curve.mean() * delta), delta, location, scale)
