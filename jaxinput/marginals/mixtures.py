"""Finite mixtures, and the mixture of one marginal with 0."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxinput.errors import InputError
from jaxinput.marginals.base import ArrayPair, Bounds, Marginal
from jaxinput.marginals.empirical import Discrete
from jaxinput.marginals.wrappers import Wrapper, as_marginal
from jaxinput.numerics.arrays import Numbers, Scalar, as_floats, chance, is_traced, proportions
from jaxinput.numerics.interpolation import score_grid
from jaxinput.numerics.normal import normal_log_tails, score_from_logs
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.numerics.solvers import invert, just_below
from jaxinput.numerics.special import log_complement, log_difference, log_sum, safe_log
from jaxinput.numerics.stack import Stack


class ZeroInflated(Wrapper):
    """0 with this ``probability``, and otherwise a draw from ``base``.

    With a continuous base, ``log_prob`` gives the mass at 0 and the density elsewhere.

    Args:
        base: A marginal, or a frozen SciPy distribution.
        probability: The chance of the added 0, below 1.
    """

    probability: Scalar

    def __init__(self, base: Any, probability: ArrayLike) -> None:
        self.base = as_marginal(base)
        self.probability = chance("ZeroInflated probability", probability)
        if not is_traced(probability) and probability == 1:
            raise InputError("ZeroInflated probability must be below 1. Use Discrete([0]).")

    @property
    def _has_atoms(self) -> bool:
        return True

    @property
    def _is_whole(self) -> bool:
        return self.base._is_whole

    def _table_within(self, low: Array, high: Array) -> Discrete:
        table = self.base.as_table()
        masses = jnp.append(self.probability, (1 - self.probability) * table.probabilities)
        return _sorted_table(jnp.append(0, table.values), masses)._table_within(low, high)

    def _support(self) -> Bounds:
        low, high = self.base.support()
        inflated = self.probability > 0
        return jnp.where(inflated & (low > 0), 0, low), jnp.where(inflated & (high < 0), 0, high)

    def _from_score(self, score: Array) -> Array:
        below, above = (tail - jnp.log1p(-self.probability) for tail in normal_log_tails(score))
        below_zero, above_zero = self.base.log_tails(0)
        is_low = below < below_zero
        is_high = above < above_zero
        log_tail = jnp.where(is_low, below, jnp.where(is_high, above, -1))
        inner = score_from_logs(log_tail, log_complement(log_tail))
        value = self.base._from_score(jnp.where(is_low, inner, -inner))
        return jnp.where(
            is_low, jnp.minimum(value, 0), jnp.where(is_high, jnp.maximum(value, 0), 0)
        )

    def _log_tails(self, value: Array) -> ArrayPair:
        below, above = (tail + jnp.log1p(-self.probability) for tail in self.base.log_tails(value))
        zero = safe_log(self.probability)
        return (
            jnp.where(value < 0, below, log_sum(below, zero)),
            jnp.where(value < 0, log_sum(above, zero), above),
        )

    def _log_prob(self, value: Array) -> Array:
        at_zero = self.probability + (1 - self.probability) * jnp.exp(_log_atom(self.base, 0))
        elsewhere = self.base.log_prob(self._kept(value, value != 0)) + jnp.log1p(-self.probability)
        return jnp.where(value == 0, safe_log(at_zero), elsewhere)

    def _moments(self) -> FourMoments:
        parts = FourMoments(*(jnp.append(0, moment) for moment in self.base._moments()))
        return _mixed_moments(parts, jnp.stack([self.probability, 1 - self.probability]))

    def _typical(self) -> Array:
        return self.base._typical()


class Mixture(Marginal):
    """A draw from one of several distributions, chosen at random.

    Args:
        components: A list of marginals or frozen SciPy distributions.
        weights: Their relative chances, which are equal by default.

    Example:
        >>> humps = [ji.marginals.Normal(0, 1), ji.marginals.Normal(8, 2)]
        >>> float(ji.marginals.Mixture(humps, [3, 1]).mean())
        2.0
    """

    components: Stack[Marginal]
    probabilities: Float[Array, " components"]

    def __init__(self, components: Sequence[Any], weights: Numbers | None = None) -> None:
        if not isinstance(components, Sequence) or not components:
            raise InputError("Mixture takes a list of at least one marginal.")
        self.components = Stack.of([as_marginal(component) for component in components])
        self.probabilities = proportions("Mixture", "components", (len(components),), weights)

    @property
    def is_discrete(self) -> bool:
        return all(group.is_discrete for group in self.components.groups)

    @property
    def _has_atoms(self) -> bool:
        return any(group._has_atoms for group in self.components.groups)

    @property
    def _is_whole(self) -> bool:
        return all(group._is_whole for group in self.components.groups)

    def _table_within(self, low: Array, high: Array) -> Discrete:
        def weighted(component: Marginal, share: Array) -> Array:
            table = component.as_table()
            return jnp.stack([table.values, share * table.probabilities], axis=1)

        tables = self.components.map(weighted, self.probabilities).groups
        values, masses = jnp.concatenate([table.reshape(-1, 2) for table in tables]).T
        return _sorted_table(values, masses)._table_within(low, high)

    def _support(self) -> Bounds:
        ends = self._each(lambda part: jnp.stack(part.support()))
        used = self.probabilities > 0
        least = jnp.where(used, ends[:, 0], jnp.inf).min()
        return least, jnp.where(used, ends[:, 1], -jnp.inf).max()

    def _from_score(self, score: Array) -> Array:
        # No table in the score could follow the leap from one hump to the next, so solve exactly.
        def landmarks(component: Marginal) -> Array:
            if component.is_discrete:
                return component.as_table().values
            return component.from_score(score_grid(16))

        fixed = jax.lax.stop_gradient(self)
        ends = fixed._each(lambda component: jnp.stack(component.support()))
        nodes = jnp.concatenate([ends, *fixed.components.map(landmarks).groups], axis=None)
        if self._has_atoms:
            nodes = jnp.append(nodes, just_below(nodes))
        return invert(Mixture.to_score, self, score, jnp.sort(nodes), self.is_discrete)

    def _log_tails(self, value: Array) -> ArrayPair:
        below, above = self._log_average(lambda component: jnp.stack(component.log_tails(value)))
        return below, above

    def _log_prob(self, value: Array) -> Array:
        """The mass at an atom, and elsewhere the density."""
        density = self._log_average(lambda component: component.log_prob(value))
        if self.is_discrete or not self._has_atoms:
            return density
        mass = self._log_average(lambda component: _log_atom(component, value))
        return jnp.where(mass > -jnp.inf, mass, density)

    def _moments(self) -> FourMoments:
        parts = self._each(lambda component: jnp.stack(component._moments()))
        return _mixed_moments(FourMoments(*parts.T), self.probabilities)

    def _typical(self) -> Array:
        return self._each(lambda component: component._typical())[0]

    def _each(self, function: Callable[[Marginal], Array]) -> Array:
        return self.components.map(function).to_array()

    def _log_average(self, log_term: Callable[[Marginal], Array]) -> Array:
        terms = jnp.moveaxis(self._each(log_term), 0, -1)
        terms = jnp.where(self.probabilities > 0, terms + safe_log(self.probabilities), -jnp.inf)
        top = terms.max(axis=-1)
        finite = jnp.isfinite(top)
        return jnp.where(finite, logsumexp(jnp.where(finite[..., None], terms, 0), axis=-1), top)


def _log_atom(marginal: Marginal, value: ArrayLike) -> Array:
    """The logarithm of the probability of exactly this value."""
    value = as_floats(value)
    if marginal.is_discrete:
        return marginal.log_prob(value)
    if not marginal._has_atoms:
        return jnp.full_like(value, -jnp.inf)
    mass = log_difference(*marginal.log_tails(jnp.stack([value, just_below(value)]))[0])
    # The smallest step of a continuous part is no atom. At an atom, log_prob is the same mass.
    given = marginal.log_prob(value)
    return jnp.where(jnp.abs(given - mass) < 0.1, given, -jnp.inf)


def _sorted_table(values: Array, masses: Array) -> Discrete:
    order = jnp.argsort(values)
    return Discrete(values[order], masses[order])


def _mixed_moments(parts: FourMoments, weights: Array) -> FourMoments:
    parts = FourMoments(*(jnp.where(weights > 0, moment, 0) for moment in parts))
    mean = (weights * parts.mean).sum()
    gap = parts.mean - mean
    second = parts.variance
    # A constant's skewness and kurtosis are undefined, but it adds nothing to the sums.
    third = jnp.where(second > 0, parts.skewness, 0) * second**1.5
    fourth = jnp.where(second > 0, parts.kurtosis + 3, 0) * second**2
    variance = (weights * (second + gap**2)).sum()
    mixed_third = (weights * (third + gap * (3 * second + gap**2))).sum()
    mixed_fourth = (weights * (fourth + gap * (4 * third + gap * (6 * second + gap**2)))).sum()
    return FourMoments.from_central(
        mean,
        jnp.where(jnp.isinf(second).any(), jnp.inf, variance),
        mixed_third,
        jnp.where(jnp.isinf(fourth).any(), jnp.inf, mixed_fourth),
    )
