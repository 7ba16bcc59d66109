"""Posteriors of independent parts: of separate data sets, or of one table's groups of columns."""

import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.product import Product
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.components.base import ComponentPosterior, Source
from jaxinput.models.components.product import ProductComponent
from jaxinput.numerics.stack import Groups, Stack, merged, merged_matrix
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.text import Block

# pyright: reportIncompatibleVariableOverride=false

# Chains that were run with one key err alike, so each data set reads its own further along.
_STAGGER = 331
_MOST_SUMMARISED = 8


class ProductPosterior(ComponentPosterior):
    """Each part has a name, rows and row weights of its own."""

    parts: tuple[ComponentPosterior, ...]
    groups: Groups = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, parts: tuple[ComponentPosterior, ...], groups: Groups, names: tuple[str, ...]
    ) -> None:
        self.parts = parts
        self.groups = groups
        self.names = names

    @property
    def marginals(self) -> Stack[Any]:
        return Stack.of_stacks([part.marginals for part in self.parts], self.groups)

    @property
    def dependence(self) -> "GroupedDependence":
        parts = tuple(part.dependence for part in self.parts)
        return GroupedDependence(parts, self.groups, "blockwise")

    @property
    def observations(self) -> Array:
        return _corner_to_corner([part.observations for part in self.parts], self.groups)

    @property
    def scheme(self) -> str:
        schemes = {part.scheme for part in self.parts if part.scheme}
        return schemes.pop() if len(schemes) == 1 else "mixed"

    @property
    def sources(self) -> tuple[Source, ...]:
        """A data set in a nested product keeps its name, with its part's in front if it clashes."""
        found = [
            (name, source._replace(positions=tuple(group[at] for at in source.positions)))
            for part, group, name in zip(self.parts, self.groups, self.names, strict=True)
            for source in part.sources
        ]
        uses = Counter(source.name or name for name, source in found)
        return tuple(
            source._replace(name=f"{name}/{own}" if own and uses[own] > 1 else own or name)
            for name, source in found
            for own in [source.name]
        )

    def draw(self, key: PRNGKeyArray, index: Array) -> ProductComponent:
        drawn = (part.draw(*own) for part, *own in self._with_keys(key, index))
        return ProductComponent(tuple(drawn), self.groups)

    def row_weights(self, key: PRNGKeyArray, index: Array) -> list[Array]:
        return [w for part, *own in self._with_keys(key, index) for w in part.row_weights(*own)]

    def _with_keys(self, key: PRNGKeyArray, index: Array) -> list[tuple[Any, Array, Array]]:
        keys = jax.random.split(key, len(self.parts))
        before = np.cumsum([0, *(len(part.sources) for part in self.parts)]).tolist()
        return [(p, keys[n], index + _STAGGER * before[n]) for n, p in enumerate(self.parts)]

    def estimate(self) -> ProductComponent:
        return ProductComponent(tuple(part.estimate() for part in self.parts), self.groups)

    def with_scheme(self, scheme: str) -> Self:
        return replace(self, parts=tuple(part.with_scheme(scheme) for part in self.parts))

    def settled(self) -> Self:
        return _settled(self)


class GroupedDependence(DependencePosterior):
    """Groups of columns from the same rows, so they share a draw's row weights."""

    parts: tuple[DependencePosterior, ...]
    groups: Groups = eqx.field(static=True)
    label: str = eqx.field(static=True, default="clusters")

    @property
    def name(self) -> str:
        return self.label

    @property
    def is_serial(self) -> bool:
        return any(part.is_serial for part in self.parts)

    @property
    def is_independent(self) -> bool:
        return all(part.is_independent for part in self.parts)

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Product:
        each = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return Product(tuple(part.draw(own, index, weights) for part, own in each), self.groups)

    def estimate(self) -> Product:
        return Product(tuple(part.estimate() for part in self.parts), self.groups)

    @property
    def correlation(self) -> Array:
        return _merged_draws([part.correlation for part in self.parts], self.groups)

    def settled(self) -> Self:
        return _settled(self)

    def blocks(self, names: Sequence[str]) -> list[Block]:
        each = zip(self.parts[:_MOST_SUMMARISED], self.groups, strict=False)
        return [block for part, group in each for block in part.blocks([names[i] for i in group])]


def _settled(whole: Any) -> Any:
    parts = tuple(part.settled() for part in whole.parts)
    return whole if all(map(operator.is_, parts, whole.parts)) else replace(whole, parts=parts)


@quick_jit
def _merged_draws(draws: list[Array], groups: Groups) -> Array:
    indices = np.arange(max(map(len, draws)))
    blocks = [each[indices % len(each)] for each in draws]
    return jax.vmap(lambda each: merged_matrix(each, groups))(blocks)


@quick_jit
def _corner_to_corner(tables: list[Array], groups: Groups) -> Array:
    ends = np.cumsum([0, *map(len, tables)])
    padded = (
        jnp.pad(table.T, ((0, 0), (ends[n], ends[-1] - ends[n + 1])), constant_values=jnp.nan)
        for n, table in enumerate(tables)
    )
    return merged(padded, groups).T
