"""Components that are independent of one another."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.product import Product
from jaxinput.marginals.base import Marginal
from jaxinput.models.components.base import Component, Mask, Runs, Statistic
from jaxinput.models.transforms import Values
from jaxinput.numerics.stack import Groups, Stack, merged, rows_at


class ProductComponent(Component):
    """Each part makes the columns of one of the ``groups``."""

    parts: tuple[Component, ...]
    groups: Groups = eqx.field(static=True)

    def __init__(self, parts: tuple[Component, ...], groups: Groups) -> None:
        self.parts = parts
        self.groups = groups

    @property
    def stack(self) -> Stack[Marginal]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Stack.of_stacks([part.stack for part in self.parts], self.groups)

    @property
    def dependence(self) -> Product:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Product(tuple(part.dependence for part in self.parts), self.groups)

    @property
    def conditions(self) -> dict[int, str]:
        return {
            group[place]: condition
            for part, group in self._each()
            for place, condition in part.conditions.items()
        }

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        pieces = (part.from_scores(rows_at(scores, at), start) for part, at in self._each())
        return merged(pieces, self.groups)

    def expectations(self, statistic: Statistic, scores: Array, arguments: Array) -> Array:
        found = (
            p.expectations(statistic, scores, rows_at(arguments, at)) for p, at in self._each()
        )
        return merged(found, self.groups)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Runs, Any]:
        keys = jax.random.split(key, len(self.parts))
        states = state or (None,) * len(self.parts)
        each = zip(self.parts, keys, states, strict=True)
        runs, states = zip(*(p.run(k, s, horizon, replications) for p, k, s in each), strict=True)
        return merged(runs, self.groups), states

    def log_prob(self, values: Values) -> Array:
        terms = [part.log_prob(rows_at(values, at)) for part, at in self._each()]
        return jnp.stack(terms).sum(axis=0)

    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        parts = (
            part.swapped(theirs, rows_at(marginals, at), rows_at(dependences, at))
            for (part, at), theirs in zip(self._each(), other.parts, strict=True)
        )
        return type(self)(tuple(parts), self.groups)

    def _each(self) -> Iterator[tuple[Component, tuple[int, ...]]]:
        return zip(self.parts, self.groups, strict=True)
