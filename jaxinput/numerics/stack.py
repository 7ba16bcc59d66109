"""Pytrees by column: stacked so that like columns compile once, split into groups, and searched."""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool

from jaxinput.numerics.arrays import is_traced, to_device
from jaxinput.runtime.devices import batched

Item = TypeVar("Item")
Other = TypeVar("Other")

Groups = tuple[tuple[int, ...], ...]
"""The columns' positions, rising within each group."""


class Stack(eqx.Module, Generic[Item]):
    """A sequence of pytrees in which those of one structure are stacked and run under ``vmap``."""

    groups: tuple[Item, ...]
    positions: Groups = eqx.field(static=True)

    @staticmethod
    def of(items: Sequence[Other]) -> "Stack[Other]":
        alike: dict[Any, list[int]] = {}
        for position, item in enumerate(items):
            leaves, structure = jax.tree.flatten(item)
            alike.setdefault((structure, tuple(map(np.shape, leaves))), []).append(position)
        positions = tuple(map(tuple, alike.values()))
        groups = (stacked([items[i] for i in group]) for group in positions)
        return Stack(tuple(groups), positions)

    @staticmethod
    def of_stacks(stacks: "Sequence[Stack[Other]]", groups: Groups) -> "Stack[Other]":
        """The items of several stacks, each at the positions of its group."""
        positions = (
            tuple(group[position] for position in alike)
            for stack, group in zip(stacks, groups, strict=True)
            for alike in stack.positions
        )
        return Stack(tuple(alike for stack in stacks for alike in stack.groups), tuple(positions))

    def __len__(self) -> int:
        return sum(map(len, self.positions))

    def items(self) -> list[Item]:
        by_position = self.items_where(lambda group: True)
        return [by_position[position] for position in range(len(self))]

    def item(self, position: int) -> Item:
        number = next(n for n, positions in enumerate(self.positions) if position in positions)
        row = self.positions[number].index(position)
        return jax.tree.map(lambda leaf: leaf[row], self.groups[number])

    def items_where(self, is_wanted: Callable[[Item], Any]) -> dict[int, Any]:
        """By position, the items of the groups that are wanted."""
        return {
            position: jax.tree.map(lambda leaf, row=row: leaf[row], group)
            for group, positions in zip(self.groups, self.positions, strict=True)
            if is_wanted(group)
            for row, position in enumerate(positions)
        }

    def by_position(self, fact: Callable[[Item], Other]) -> dict[int, Other]:
        """``fact(group)`` by each item's position, where it is truthy. No array is touched."""
        each = zip(map(fact, self.groups), self.positions, strict=True)
        return dict(sorted((at, value) for value, positions in each if value for at in positions))

    def map(self, function: Callable[..., Other], *columns: Array) -> "Stack[Other]":
        """Apply ``function(item, *entries)``, where each of ``columns`` has an entry an item."""
        apply = batched(function, max((column.size // len(self) for column in columns), default=0))
        groups = (
            apply(group, *(rows_at(column, positions) for column in columns))
            for group, positions in zip(self.groups, self.positions, strict=True)
        )
        return Stack(tuple(groups), self.positions)

    def to_array(self: "Stack[Array]") -> Array:
        """Join a stack of arrays along a leading axis, in the items' order."""
        return merged(self.groups, self.positions)

    def where(self, keep: Bool[Array, " items"], other: "Stack[Item]") -> "Stack[Item]":
        """This stack's items where ``keep`` holds, and elsewhere those of a like stack."""
        keep_by_group = (rows_at(keep, positions) for positions in self.positions)
        groups = map(jax.vmap(choose), keep_by_group, self.groups, other.groups)
        return Stack(tuple(groups), self.positions)


def choose(first: Bool[Array, ""], one: Item, other: Item) -> Item:
    """``jnp.where`` for two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def stacked(items: Sequence[Item]) -> Item:
    """Pytrees of one structure as one, with a new leading axis on each leaf."""

    def stack(*leaves: Any) -> Array:
        return jnp.stack(leaves) if is_traced(leaves) else to_device(np.stack(leaves))

    return jax.tree.map(stack, *items)


def consecutive(sizes: Iterable[int]) -> Groups:
    return tuple(tuple(range(*ends)) for ends in pairwise(accumulate(sizes, initial=0)))


def rows_at(array: Array, positions: tuple[int, ...]) -> Array:
    first = positions[0]
    if positions == tuple(range(first, first + len(positions))):
        return array[first : first + len(positions)]  # a slice fuses where a gather copies
    return array[np.array(positions)]


def merged(pieces: Iterable[Array], groups: Groups) -> Array:
    """Join each group's piece along the leading axis, in the columns' order."""
    return rows_at(jnp.concatenate(list(pieces)), tuple(_places(groups)))


def merged_matrix(blocks: Iterable[Array], groups: Groups) -> Array:
    return block_diag(*blocks)[_places(groups)][:, _places(groups)]


def _places(groups: Groups) -> np.ndarray:
    return np.argsort(np.concatenate(groups))


def parts_of(tree: Any, kind: type[Item]) -> list[Item]:
    """The parts of a pytree that are of one class, however deep they lie."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def replace_parts(tree: Other, kind: type[Item], change: Callable[[Item], Any]) -> Other:
    return jax.tree.map(
        lambda part: change(part) if isinstance(part, kind) else part,
        tree,
        is_leaf=lambda part: isinstance(part, kind),
    )
