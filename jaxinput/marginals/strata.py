"""Classes without an order, and distributions that differ by class or by the time of day."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.marginals.base import Marginal
from jaxinput.marginals.empirical import Discrete
from jaxinput.marginals.mixtures import Mixture
from jaxinput.numerics.interpolation import take
from jaxinput.numerics.solvers import invert
from jaxinput.numerics.stack import Stack

MOST_STRATA = 60

_BRACKET_SCORES = np.array([-np.inf, *range(-6, 7), np.inf])


class Classes(Discrete):
    """Its values are the codes 0, 1, … of the ``labels``."""

    labels: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, values: Array, weights: Array, labels: tuple[str, ...]) -> None:
        super().__init__(values, weights)
        self.labels = labels

    @property
    def chances(self) -> Float[Array, " labels"]:
        codes = self.values.astype(jnp.int32)
        return jax.ops.segment_sum(self.probabilities, codes, len(self.labels))


class Stratified(Mixture):
    """In a model's rows, one of its components by each row's stratum. On its own, their mixture."""

    def _unsmoothed(self, wanted: Array | bool) -> Self:
        parts = self.components.map(lambda part: part._unsmoothed(wanted))
        return eqx.tree_at(lambda whole: whole.components, self, parts)

    def _from_score(self, score: Array) -> Array:
        if self.is_discrete:
            return super()._from_score(score)
        # A mixture brackets by points of every part, at a cost of the square of their number.
        points = jax.lax.stop_gradient(self)._each(lambda part: part.from_score(_BRACKET_SCORES))
        nodes = jnp.sort(jnp.append(points.min(axis=0), points.max(axis=0)))
        return invert(Mixture.to_score, self, score, nodes)


class ByClassOrHour(Stratified):
    """Its components go by class, and within a class by period of the day."""

    periods: tuple[int, ...] = eqx.field(static=True)
    """The period that each hour is in."""

    def __init__(self, parts: Stack[Marginal], weights: Array, periods: tuple[int, ...]) -> None:
        self.components = parts
        self.probabilities = weights / weights.sum()
        self.periods = periods

    @property
    def period_count(self) -> int:
        return max(self.periods) + 1

    @property
    def class_count(self) -> int:
        return len(self.components) // self.period_count

    def strata(self, classes: Any, hours: Any) -> Any:
        period = take(jnp.asarray(self.periods, jnp.int32), hours) if self.period_count > 1 else 0
        return period + (classes * self.period_count if self.class_count > 1 else 0)

    def of_class(self, code: int) -> Marginal:
        if self.period_count == 1:
            return self.components.item(code)
        is_own = np.arange(len(self.components)) // self.period_count == code
        return ByClassOrHour(self.components, self.probabilities * is_own, self.periods)

    def from_score_in(self, scores: Array, strata: Array) -> Array:
        each = self.components.map(lambda part: part.from_score(scores)).to_array()
        return jnp.where(strata == jnp.arange(len(each))[:, None], each, 0).sum(axis=0)


def labels_of(marginal: Marginal) -> tuple[str, ...]:
    """Those of a column of classes, and otherwise none."""
    if isinstance(marginal, ByClassOrHour):
        marginal = marginal.components.groups[0]
    return marginal.labels if isinstance(marginal, Classes) else ()
