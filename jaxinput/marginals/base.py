"""The interface that every marginal distribution shares.

A family supplies the mathematics inside its support, in the methods that start with an underscore.
The edges, and whatever lies beyond them, are handled here.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import Numbers, as_floats, float_type, is_traced, to_device
from jaxinput.numerics.interpolation import ScoreCurve
from jaxinput.numerics.log_concave import LogConcave
from jaxinput.numerics.normal import score_from_logs
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.runtime.jax_modes import lenient

Method = TypeVar("Method", bound=Callable[..., Any])
ArrayPair = tuple[Array, Array]
Bounds = tuple[ArrayLike, ArrayLike]

# By bits of precision: rounding must not tip a score on a step over to the next discrete value.
_STEP_MARGIN = {32: 1e-5, 64: 1e-10}


def compiled(method: Method) -> Method:
    """Run a method as one program, with its argument, if it has one, as an array of floats."""
    program = jax.jit(method, inline=True)

    def floats(value: Any) -> Array:
        if isinstance(value, jax.Array) or is_traced(value):
            return as_floats(value)
        try:
            return to_device(np.asarray(value, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise InputError(f"{method.__name__} takes numbers, not {value!r}.") from error

    @functools.wraps(method)
    def run(self: Any, *values: Any, **named: Any) -> Any:
        return program(self, *map(floats, values), **{k: floats(v) for k, v in named.items()})

    return cast(Method, lenient(run))


class Marginal(eqx.Module):
    """One input's own distribution: the methods that every family shares.

    Wherever a marginal is asked for, a frozen SciPy distribution will do. A marginal is an
    immutable pytree, so it passes through ``jax.jit``, ``jax.vmap`` and ``jax.grad``. Its methods
    work element by element on arrays of any shape; use ``jax.vmap`` for a batch of distributions.
    Every family raises ``InputError`` for a parameter outside its range, unless JAX is tracing that
    parameter.

    A quantile with no closed form is a piecewise cubic in the normal score, on an even grid from −9
    to 9, and straight beyond. Its relative error is below 1e-6 within scores of ±8 in float64, and
    below 1e-4 within ±5 in float32, wherever the value is representable. For a family that crosses
    zero, the error is relative to the value plus the spread. The tests hold every family to that,
    with gamma and beta shapes from 0.05 to 1,000.

    The gamma, beta and Student tables are built inside JAX, so they have gradients in their shapes.
    A continuous SciPy distribution with no family here is tabulated once, and has no gradient in
    its parameters.

    Example:
        >>> service = ji.marginals.Truncated(ji.marginals.Gamma(2.0, 3.0), high=30)
        >>> service.quantile([0.5, 0.9]).shape
        (2,)
    """

    # Equinox hashes the arrays and fails, which would rule out jax.jit(marginal.quantile).
    __hash__ = object.__hash__

    @property
    def is_discrete(self) -> bool:
        """Whether ``log_prob`` is a mass rather than a density."""
        return False

    def _unsmoothed(self, wanted: Array | bool) -> "Marginal":
        """A copy in which, if ``wanted``, the mass spread round each observation is back on it."""
        return self

    @compiled
    def support(self) -> ArrayPair:
        """The range of the distribution.

        Returns:
            The least and the greatest value, which may be infinite.
        """
        low, high = self._support()
        return as_floats(low), as_floats(high)

    @compiled
    def from_score(self, score: Numbers) -> Array:
        """The value whose normal score is given: F⁻¹(Φ(score)), accurate in both tails.

        Args:
            score: A standard normal value, or an array of them.

        Returns:
            The values, in the shape of ``score``.
        """
        score = as_floats(score)
        finite = jnp.isfinite(score)
        low, high = self.support()
        margin = _STEP_MARGIN[jnp.finfo(float_type()).bits] if self.is_discrete else 0
        value = self._from_score(jnp.where(finite, score - margin, 0))
        edge = jnp.where(score < 0, low, jnp.where(score > 0, high, jnp.nan))
        return jnp.where(finite, value, edge)

    @compiled
    def to_score(self, value: Numbers) -> Array:
        """The normal score of a value: Φ⁻¹(F(value)), accurate in both tails.

        Args:
            value: A value of the input, or an array of them.

        Returns:
            The scores, in the shape of ``value``.
        """
        return score_from_logs(*self.log_tails(value))

    @compiled
    def quantile(self, probability: Numbers) -> Array:
        """The least value with at least this probability at or below it.

        Args:
            probability: From 0 to 1, or an array of such.

        Returns:
            The values, with NaN for a probability outside that range.
        """
        probability = as_floats(probability)
        inside = (probability > 0) & (probability < 1)
        # Near 1 a probability's own rounding is wider than the margin on a score.
        shrink = 1 - jnp.finfo(float_type()).eps if self.is_discrete else 1
        score = ndtri(jnp.where(inside, probability * shrink, 0.5))
        edge = jnp.where(probability == 0, -jnp.inf, jnp.where(probability == 1, jnp.inf, jnp.nan))
        return self.from_score(jnp.where(inside, score, edge))

    @compiled
    def log_tails(self, value: Numbers) -> ArrayPair:
        """The logarithms of ``cdf`` and ``sf``, finite even where those underflow.

        Args:
            value: A value of the input, or an array of them.

        Returns:
            The logarithm of the probability at or below each value, and that of the probability
            above.
        """
        value = as_floats(value)
        low, high = self.support()
        under = (value < low) | (value == -jnp.inf) if self._has_atoms else value <= low
        over = value >= high
        below, above = self._log_tails(self._kept(value, ~(under | over | jnp.isnan(value))))
        below = jnp.where(over, 0, jnp.where(under, -jnp.inf, below))
        above = jnp.where(over, -jnp.inf, jnp.where(under, 0, above))
        unknown = jnp.where(jnp.isnan(value), jnp.nan, 0)
        return below + unknown, above + unknown

    @compiled
    def cdf(self, value: Numbers) -> Array:
        """The probability at or below a value.

        Args:
            value: A value of the input, or an array of them.

        Returns:
            The probabilities, in the shape of ``value``.
        """
        return jnp.exp(self.log_tails(value)[0])

    @compiled
    def sf(self, value: Numbers) -> Array:
        """The probability above a value.

        Args:
            value: A value of the input, or an array of them.

        Returns:
            The probabilities, in the shape of ``value``.
        """
        return jnp.exp(self.log_tails(value)[1])

    @compiled
    def log_prob(self, value: Numbers) -> Array:
        """The logarithm of the density or, for a discrete distribution, of the probability.

        Args:
            value: A value of the input, or an array of them.

        Returns:
            The logarithms, with −inf outside the support.
        """
        value = as_floats(value)
        low, high = self.support()
        inside = (value >= low) & (value <= high) & jnp.isfinite(value)
        outside = jnp.where(jnp.isnan(value), jnp.nan, -jnp.inf)
        return jnp.where(inside, self._log_prob(self._kept(value, inside)), outside)

    @compiled
    def mean(self) -> Array:
        """The mean.

        Returns:
            A scalar, which is inf if the mean diverges and NaN if it is undefined.
        """
        return self._moments().mean

    @compiled
    def variance(self) -> Array:
        """The variance.

        Returns:
            A scalar, which may be inf or NaN, as the mean may.
        """
        return self._moments().variance

    @compiled
    def skewness(self) -> Array:
        """The skewness.

        Returns:
            A scalar, which may be inf or NaN, as the mean may.
        """
        return self._moments().skewness

    @compiled
    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal distribution.

        Returns:
            A scalar, which may be inf or NaN, as the mean may.
        """
        return self._moments().kurtosis

    @compiled
    def as_table(self) -> Any:
        """List a discrete distribution's values and their probabilities.

        Returns:
            A ``Discrete``, whose table has a fixed length.

        Raises:
            InputError: If the distribution is not discrete.
        """
        if not self.is_discrete:
            raise InputError(f"This {type(self).__name__} is not discrete, so it has no table.")
        return self._table_within(as_floats(-jnp.inf), as_floats(jnp.inf))

    @abc.abstractmethod
    def _from_score(self, score: Array) -> Array: ...

    @abc.abstractmethod
    def _log_tails(self, value: Array) -> ArrayPair: ...

    @abc.abstractmethod
    def _log_prob(self, value: Array) -> Array: ...

    def _support(self) -> Bounds:
        return -jnp.inf, jnp.inf

    def _moments(self) -> FourMoments:
        return score_moments(self._from_score)

    @property
    def _has_atoms(self) -> bool:
        """Whether single values can have mass."""
        return self.is_discrete

    @property
    def _is_whole(self) -> bool:
        """Whether the family takes whole numbers only."""
        return False

    def _table_within(self, low: Array, high: Array) -> Any:
        """A discrete family's table, given that the value lies from ``low`` to ``high``."""
        raise NotImplementedError

    def _is_interior(self, value: Array) -> Array:
        low, high = self.support()
        return (value > low) & (value < high)

    def _typical(self) -> Array:
        """Any value well inside the support that is cheap to find."""
        return self._from_score(as_floats(0))

    def _kept(self, value: Array, inside: Array) -> Array:
        """Replace values outside the support, whose NaNs would leak into gradients."""
        return jnp.where(inside, value, jax.lax.stop_gradient(self)._typical())


class OfLogConcave(Marginal):
    """A rising function of a log-concave variable, whose quantiles must be solved for."""

    @property
    @abc.abstractmethod
    def _base(self) -> LogConcave: ...

    @abc.abstractmethod
    def _from_base(self, t: Array) -> Array: ...

    def _from_score(self, score: Array) -> Array:
        return self._from_base(self._base.from_score(score))


class WithQuantiles(Marginal):
    """An ``OfLogConcave`` with its quantiles solved in advance, for use in many calls."""

    source: OfLogConcave
    quantiles: ScoreCurve

    @staticmethod
    def of(marginal: Marginal) -> Marginal:
        if not isinstance(marginal, OfLogConcave):
            return marginal
        return WithQuantiles(marginal, marginal._base.quantiles())

    def _from_score(self, score: Array) -> Array:
        return self.source._from_base(self.quantiles(score))

    def _support(self) -> Bounds:
        return self.source._support()

    def _log_tails(self, value: Array) -> ArrayPair:
        return self.source._log_tails(value)

    def _log_prob(self, value: Array) -> Array:
        return self.source._log_prob(value)
