"""Counts whose quantiles have a closed form: Bernoulli, geometric and uniform."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError
from jaxinput.marginals.base import Bounds, Pair
from jaxinput.marginals.counts import Count, binomial_moments, failure_moments
from jaxinput.marginals.discrete import Discrete
from jaxinput.marginals.parameters import Scalar, chance, whole
from jaxinput.numerics.arrays import as_floats, is_traced
from jaxinput.numerics.normal import normal_cdf, normal_log_tails
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.numerics.special import log_complement, safe_log


class Bernoulli(Count):
    """A value that is either 1 or 0.

    Args:
        probability: The chance of 1.
    """

    probability: Scalar

    def __init__(self, probability: ArrayLike) -> None:
        self.probability = chance("Bernoulli probability", probability)

    def _table_within(self, low: Array, high: Array) -> Discrete:
        masses = jnp.stack([1 - self.probability, self.probability])
        return Discrete(as_floats([0, 1]), masses)._table_within(low, high)

    def _support(self) -> Bounds:
        return self.probability == 1, self.probability > 0

    def _from_score(self, score: Array) -> Array:
        return as_floats(score > -ndtri(jax.lax.stop_gradient(self.probability)))

    def _log_mass(self, count: Array) -> Array:
        return safe_log(jnp.where(count == 1, self.probability, 1 - self.probability))

    def _log_tails_at(self, count: Array) -> Pair:
        return self._log_mass(jnp.zeros_like(count)), self._log_mass(jnp.ones_like(count))

    def _moments(self) -> FourMoments:
        return binomial_moments(1, self.probability)


class Geometric(Count):
    """The failures before the first success: 0, 1, 2, … SciPy's ``geom`` is this plus 1.

    Args:
        probability: The chance that a trial succeeds, above 0.
    """

    probability: Scalar

    def __init__(self, probability: ArrayLike) -> None:
        self.probability = chance("Geometric probability", probability, above=0)

    @property
    def _log_failure(self) -> Array:
        certain = self.probability == 1
        return jnp.where(certain, -1e30, jnp.log1p(-jnp.where(certain, 0, self.probability)))

    def _support(self) -> Bounds:
        return 0, jnp.where(self.probability < 1, jnp.inf, 0)

    def _from_score(self, score: Array) -> Array:
        return jnp.maximum(jnp.ceil(normal_log_tails(score)[1] / self._log_failure) - 1, 0)

    def _log_mass(self, count: Array) -> Array:
        return jnp.log(self.probability) + count * self._log_failure

    def _log_tails_at(self, count: Array) -> Pair:
        above = (count + 1) * self._log_failure
        return log_complement(above), above

    def _moments(self) -> FourMoments:
        return failure_moments(1, self.probability)


class DiscreteUniform(Count):
    """Equal chances for each whole number in a range, with both ends included.

    Args:
        low: The least value.
        high: The greatest value.
    """

    low: Scalar
    high: Scalar

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = whole("DiscreteUniform low", low)
        self.high = whole("DiscreteUniform high", high)
        if not is_traced((low, high)) and np.greater(low, high):
            raise InputError(f"DiscreteUniform low must be at most high, not {low} and {high}.")

    @property
    def _levels(self) -> Array:
        return self.high - self.low + 1

    def _support(self) -> Bounds:
        return self.low, self.high

    def _from_score(self, score: Array) -> Array:
        return self.low + jnp.maximum(jnp.ceil(self._levels * normal_cdf(score)) - 1, 0)

    def _log_mass(self, count: Array) -> Array:
        return jnp.zeros_like(count) - jnp.log(self._levels)

    def _log_tails_at(self, count: Array) -> Pair:
        below = count - self.low + 1
        above = self.high - count
        return safe_log(below / self._levels), safe_log(above / self._levels)

    def _moments(self) -> FourMoments:
        square = self._levels**2
        kurtosis = -1.2 * (square + 1) / (square - 1)
        return FourMoments.of((self.low + self.high) / 2, (square - 1) / 12, 0, kurtosis)

    def _bulk(self) -> Pair:
        return self.low, self.high

    def _typical(self) -> Array:
        return self.low
