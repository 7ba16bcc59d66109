"""The kernel density estimate, shrunk so that smoothing adds no variance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal, Pair
from jaxinput.marginals.parameters import Scalar, positive, proportions
from jaxinput.numerics.arrays import Numbers, is_traced, parameter, to_device
from jaxinput.numerics.cubic import invert_cubic
from jaxinput.numerics.normal import (
    normal_cdf,
    normal_log_density,
    normal_log_tails,
    score_between,
)
from jaxinput.numerics.quadrature import FourMoments, weighted_moments
from jaxinput.numerics.special import safe_log

Observations = Float[Array, " rows"]

_KNOTS = 2048
# The table covers whatever lies within this many kernel widths of an observation.
_COVER = 9
_PAIRS_AT_ONCE = 1 << 18


class KernelEstimate(Marginal):
    """A smooth distribution from observations: a normal kernel on each, with their variance kept.

    Kernels and values are drawn towards the mean, to undo the variance that smoothing adds. Values
    near 0 can give draws below 0: wrap the estimate in ``Truncated`` if that matters.

    Args:
        values: The observations, of which at least two differ.
        weights: Their relative weights, which are equal by default.
        bandwidth: A kernel's standard deviation, by Silverman's rule by default.

    Example:
        >>> round(float(ji.marginals.KernelEstimate([1, 2, 6]).variance()), 3)
        4.667
    """

    centres: Observations
    probabilities: Observations
    width: Scalar

    def __init__(
        self, values: Numbers, weights: Numbers | None = None, bandwidth: ArrayLike | None = None
    ) -> None:
        data = parameter("KernelEstimate values", values)
        shares = proportions("KernelEstimate", "values", data.shape, weights)
        if not is_traced((data, shares)) and not np.ptp(np.asarray(data)[np.asarray(shares) > 0]):
            raise InputError("KernelEstimate needs at least two different values. Use Discrete.")
        given = None if bandwidth is None else positive("KernelEstimate bandwidth", bandwidth)
        centres, shares, self.width = _corrected(data, shares, given)
        if not is_traced((centres, shares)):
            distinct, level = np.unique(np.asarray(centres), return_inverse=True)
            centres = to_device(distinct)
            shares = to_device(np.bincount(level, np.asarray(shares)))
        self.centres = centres
        self.probabilities = shares

    def _from_score(self, score: Array) -> Array:
        def sums(distances: Array) -> Array:
            tail = normal_cdf(-jnp.abs(distances))
            is_below = distances < 0
            tail = jnp.where(distances == 0, normal_cdf(-distances), tail)  # abs has no slope at 0
            parts = jnp.where(is_below, tail, 1 - tail), jnp.where(is_below, 1 - tail, tail)
            density = jnp.exp(normal_log_density(distances)) / self.width
            return (jnp.stack([*parts, density]) * self.probabilities).sum(axis=1)

        knots = jax.lax.stop_gradient(self)._knots()
        below, above, density = self._over_kernels(sums, knots).T
        tiny = jnp.finfo(knots.dtype).tiny
        scores = score_between(jnp.maximum(below, tiny), jnp.maximum(above, tiny))
        within = jnp.clip(score, scores[0], scores[-1])
        slopes = density * jnp.exp(-normal_log_density(scores))
        return invert_cubic(knots, scores, slopes, within) + (score - within) * self.width

    def _knots(self) -> Array:
        """Evenly spaced points, but for jumps over any stretch that no kernel reaches."""
        reach = _COVER * self.width
        gaps = jnp.diff(self.centres)
        covered = jnp.append(0, jnp.cumsum(jnp.minimum(gaps, 2 * reach)))
        places = jnp.linspace(-reach, covered[-1] + reach, _KNOTS)
        nearest = jnp.searchsorted((covered[:-1] + covered[1:]) / 2, places)
        return self.centres[nearest] + (places - covered[nearest])

    def _log_tails(self, value: Array) -> Pair:
        tails = self._log_average(lambda distances: jnp.stack(normal_log_tails(distances)), value)
        return tails[..., 0], tails[..., 1]

    def _log_prob(self, value: Array) -> Array:
        return self._log_average(normal_log_density, value) - jnp.log(self.width)

    def _log_average(self, log_term: Callable[[Array], Array], value: Array) -> Array:
        weights = safe_log(self.probabilities)
        return self._over_kernels(lambda gaps: logsumexp(log_term(gaps) + weights, axis=-1), value)

    def _over_kernels(self, summary: Callable[[Array], Array], value: Array) -> Array:
        """Summarise each value's distances from the centres, never holding them all at once."""
        results = jax.lax.map(
            lambda one: summary((one - self.centres) / self.width),
            value.ravel(),
            batch_size=1 << (_PAIRS_AT_ONCE // len(self.centres)).bit_length(),
        )
        return results.reshape(value.shape + results.shape[1:])

    def _moments(self) -> FourMoments:
        mean, between, skewness, kurtosis = weighted_moments(self.centres, self.probabilities)
        variance = between + self.width**2
        share = between / variance
        return FourMoments(mean, variance, skewness * share**1.5, kurtosis * share**2)

    def _typical(self) -> Array:
        return self.centres[0]


@jax.jit
def _corrected(
    values: Observations, shares: Observations, bandwidth: Array | None
) -> tuple[Observations, Observations, Array]:
    order = jnp.argsort(values)
    values = values[order]
    shares = shares[order]
    mean, variance, *_ = weighted_moments(values, shares)
    if bandwidth is None:
        lower, upper = jnp.interp(jnp.array([0.25, 0.75]), jnp.cumsum(shares) - shares / 2, values)
        robust = jnp.where(upper > lower, (upper - lower) / 1.34, jnp.inf)
        bandwidth = 0.9 * jnp.minimum(jnp.sqrt(variance), robust) * (shares**2).sum() ** 0.2
    shrink = jax.lax.rsqrt(1 + bandwidth**2 / variance)
    return mean + shrink * (values - mean), shares, shrink * bandwidth
