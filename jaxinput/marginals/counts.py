"""Families on the whole numbers."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError
from jaxinput.marginals.base import ArrayPair, Bounds, Marginal
from jaxinput.marginals.empirical import Discrete
from jaxinput.numerics.arrays import (
    Scalar,
    as_floats,
    chance,
    is_traced,
    parameter,
    positive,
    whole,
)
from jaxinput.numerics.interpolation import find_cell
from jaxinput.numerics.log_concave import LogGamma, LogitBeta
from jaxinput.numerics.normal import normal_cdf, normal_log_tails, score_between
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.numerics.special import log_complement, log_ratio, safe_log

# The length of a table of counts. It is fixed, so that like families stack.
LEVELS = 1024


class Count(Marginal):
    """A family on the whole numbers."""

    @abc.abstractmethod
    def _log_mass(self, count: Array) -> Array: ...

    @abc.abstractmethod
    def _log_tails_at(self, count: Array) -> ArrayPair: ...

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def _is_whole(self) -> bool:
        return True

    def _table_within(self, low: Array, high: Array) -> Discrete:
        """A table of 1,024 values. If more than that matter, neighbours share their midpoint."""
        fixed, low, high = jax.lax.stop_gradient((self, low, high))
        least, greatest = fixed.support()
        first, last = fixed._bulk()
        low = jnp.maximum(jnp.ceil(low), least)
        high = jnp.minimum(jnp.floor(high), greatest)
        # A range out in a tail may need as long a stretch as the whole bulk does.
        first = jnp.maximum(low, first - jnp.maximum(jnp.floor(fixed.mean()) - high, 0))
        last = jnp.minimum(high, last + jnp.maximum(low - jnp.floor(fixed.mean()), 0))
        # Groups widen upwards, so that a skewed count keeps its likeliest values apart.
        surplus = jnp.maximum(last - first - (LEVELS - 1), 0)
        ends = first + jnp.arange(LEVELS) + jnp.round(surplus * np.linspace(0, 1, LEVELS) ** 3)
        ends = jnp.minimum(jnp.append(first - 1, ends), high)
        below, above = map(jnp.exp, self.log_tails(ends))
        masses = jnp.where(below[1:] < above[:-1], jnp.diff(below), -jnp.diff(above))
        values = jnp.minimum((ends[:-1] + 1 + ends[1:]) / 2, high)
        return Discrete(values, jnp.where(masses < 0, 0, masses))

    def _bulk(self) -> ArrayPair:
        """Whole numbers between which all but about 1e-15 of the mass lies."""
        low, high = self.support()
        mean, variance, *_ = self._moments()
        reach = 8 * jnp.sqrt(variance)
        tail = 36 * jnp.maximum(variance / _nonzero(mean), 1)
        first = jnp.floor(mean - reach - 36)
        last = jnp.ceil(mean + reach + tail)
        return jnp.maximum(first, low), jnp.minimum(last, high)

    def _from_score(self, score: Array) -> Array:
        fixed, score = jax.lax.stop_gradient((self, score))
        first = jnp.maximum(fixed._bulk()[0], jnp.floor(fixed.mean()) - LEVELS // 2)
        masses = jnp.exp(fixed.log_prob(first + jnp.arange(LEVELS)))
        below, above = map(jnp.exp, fixed.log_tails(first + as_floats([-1, LEVELS - 1])))
        starts = score_between(
            below[0] + jnp.append(0, jnp.cumsum(masses)),
            above[1] + jnp.append(jax.lax.cumsum(masses, reverse=True), 0),
        )
        # Cells 0 and LEVELS + 1 hold the scores that fall outside the table.
        cell = find_cell(jnp.append(-jnp.inf, starts), score)
        least, greatest = fixed.support()
        short = jnp.where(cell == 0, least - 1, first + cell - 2)
        enough = jnp.where(cell > LEVELS, greatest, first + cell - 1)
        return fixed._bisect(score, short, enough)

    def _bisect(self, score: Array, short: Array, enough: Array) -> Array:
        """Close in on the least count that reaches each score. Usually there is nothing to do."""

        def probe(short: Array, enough: Array) -> ArrayPair:
            middle = jnp.where(enough == jnp.inf, 2 * short + 2, jnp.floor(short / 2 + enough / 2))
            return middle, (short < middle) & (middle < enough)

        def narrow(bracket: ArrayPair) -> ArrayPair:
            middle, is_open = probe(*bracket)
            below, above = self.log_tails(middle)
            wanted = normal_log_tails(score)
            reached = jnp.where(score < 0, below >= wanted[0], above <= wanted[1])
            short = jnp.where(is_open & ~reached, middle, bracket[0])
            return short, jnp.where(is_open & reached, middle, bracket[1])

        return jax.lax.while_loop(lambda ends: probe(*ends)[1].any(), narrow, (short, enough))[1]

    def _log_tails(self, value: Array) -> ArrayPair:
        return self._log_tails_at(jnp.floor(value))

    def _log_prob(self, value: Array) -> Array:
        return jnp.where(value == jnp.floor(value), self._log_mass(jnp.floor(value)), -jnp.inf)

    def _typical(self) -> Array:
        return as_floats(0)


class Poisson(Count):
    """The Poisson distribution of counts.

    Args:
        rate: The mean, which is 0 or more.

    Example:
        >>> float(ji.marginals.Poisson(3.0).quantile(0.9))
        5.0
    """

    rate: Scalar

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = parameter("Poisson rate", rate, at_least=0, scalar=True)

    def _support(self) -> Bounds:
        return 0, jnp.where(self.rate > 0, jnp.inf, 0)

    def _log_mass(self, count: Array) -> Array:
        rate = _nonzero(self.rate)
        mass = LogGamma(count + 1).log_density(log_ratio(rate, count + 1)) - jnp.log(rate)
        return jnp.where(count == 0, -self.rate, mass)

    def _log_tails_at(self, count: Array) -> ArrayPair:
        above, below = LogGamma(count + 1).log_tails(log_ratio(_nonzero(self.rate), count + 1))
        return below, above

    def _moments(self) -> FourMoments:
        return FourMoments(self.rate, self.rate, self.rate**-0.5, 1 / self.rate)


class Binomial(Count):
    """The number of successes in some independent trials.

    Args:
        trials: How many there are.
        probability: The chance that each succeeds.
    """

    trials: Scalar
    probability: Scalar

    def __init__(self, trials: ArrayLike, probability: ArrayLike) -> None:
        self.trials = whole("Binomial trials", trials, at_least=0)
        self.probability = chance("Binomial probability", probability)

    def _support(self) -> Bounds:
        least = jnp.where(self.probability == 1, self.trials, 0)
        return least, jnp.where(self.probability == 0, 0, self.trials)

    def _log_mass(self, count: Array) -> Array:
        logit = LogitBeta(count + 1, self.trials - count + 1)
        return _log_beta_density(logit, self.probability) - jnp.log1p(self.trials)

    def _log_tails_at(self, count: Array) -> ArrayPair:
        logit = LogitBeta(count + 1, jnp.maximum(self.trials - count, 1))
        above, below = logit.log_tails(logit.locate(*_odds(self.probability)))
        return below, above

    def _moments(self) -> FourMoments:
        return _binomial_moments(self.trials, self.probability)


class NegativeBinomial(Count):
    """The number of failures before some successes: a count that varies more than Poisson's.

    Its mean is successes × (1 − probability) / probability.

    Args:
        successes: Above 0. It need not be a whole number.
        probability: The chance that a trial succeeds, above 0.
    """

    successes: Scalar
    probability: Scalar

    def __init__(self, successes: ArrayLike, probability: ArrayLike) -> None:
        self.successes = positive("NegativeBinomial successes", successes)
        self.probability = chance("NegativeBinomial probability", probability, above=0)

    def _support(self) -> Bounds:
        return 0, jnp.where(self.probability < 1, jnp.inf, 0)

    def _log_mass(self, count: Array) -> Array:
        density = _log_beta_density(LogitBeta(self.successes, count + 1), self.probability)
        return density + jnp.log(self.probability / (self.successes + count))

    def _log_tails_at(self, count: Array) -> ArrayPair:
        logit = LogitBeta(self.successes, count + 1)
        return logit.log_tails(logit.locate(*_odds(self.probability)))

    def _moments(self) -> FourMoments:
        return _failure_moments(self.successes, self.probability)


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

    def _log_tails_at(self, count: Array) -> ArrayPair:
        return self._log_mass(jnp.zeros_like(count)), self._log_mass(jnp.ones_like(count))

    def _moments(self) -> FourMoments:
        return _binomial_moments(1, self.probability)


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

    def _log_tails_at(self, count: Array) -> ArrayPair:
        above = (count + 1) * self._log_failure
        return log_complement(above), above

    def _moments(self) -> FourMoments:
        return _failure_moments(1, self.probability)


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

    def _log_tails_at(self, count: Array) -> ArrayPair:
        below = count - self.low + 1
        above = self.high - count
        return safe_log(below / self._levels), safe_log(above / self._levels)

    def _moments(self) -> FourMoments:
        square = self._levels**2
        kurtosis = -1.2 * (square + 1) / (square - 1)
        return FourMoments.of((self.low + self.high) / 2, (square - 1) / 12, 0, kurtosis)

    def _bulk(self) -> ArrayPair:
        return self.low, self.high

    def _typical(self) -> Array:
        return self.low


def _binomial_moments(trials: Array | float, probability: Array) -> FourMoments:
    spread = probability * (1 - probability)
    variance = trials * spread
    skewness = (1 - 2 * probability) / jnp.sqrt(variance)
    return FourMoments(trials * probability, variance, skewness, (1 - 6 * spread) / variance)


def _failure_moments(successes: Array | float, probability: Array) -> FourMoments:
    size = successes * (1 - probability)
    skewness = (2 - probability) / jnp.sqrt(size)
    kurtosis = 6 / successes + probability**2 / size
    return FourMoments(size / probability, size / probability**2, skewness, kurtosis)


def _log_beta_density(logit: LogitBeta, probability: Array) -> Array:
    success, failure = _odds(probability)
    return logit.log_density(logit.locate(success, failure)) - jnp.log(success * failure)


def _odds(probability: Array) -> ArrayPair:
    return _nonzero(probability), _nonzero(1 - probability)


def _nonzero(value: Array) -> Array:
    """A stand-in for 0 whose logarithm is finite. The support shuts out what it would allow."""
    return jnp.where(value > 0, value, 1e-18)
