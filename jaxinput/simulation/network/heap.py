"""The coming events, as a binary heap of keys.

A key's high bits are a time, and its low bits settle ties. Keys are compared by their difference,
so the time may wrap around: only the times that are in the heap together need fit in one.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxinput.simulation.network.kernels import SPARE, Table, at, put, repeat


class Heap(Table):
    """A table of keys, with the earliest in cell 1. A step's first change is ``pop_and_push``.

    Each turn of a sift writes first and then reads, for the reason that ``Table`` gives.
    """

    def __init__(self, most: int, low_bits: Array, slack: Array) -> None:
        """Times tie if they are within the ``slack``."""
        super().__init__(jnp.zeros(most + 3, int))
        self._low = (1 << low_bits) - 1
        self._tie = slack << low_bits | self._low

    @property
    def earliest(self) -> Array:
        return self.cells[1]

    def pop_and_push(self, size: Array, pops: Array, key: Array, pushes: Array) -> Array:
        """Do either or both, and return the new size. Both together take one sift."""
        self.changes.append((pops, jnp.where(pushes, key, at(self.cells, size)), size - ~pushes))
        return self.push(size - (pops & ~pushes), key, pushes & ~pops)

    def push(self, size: Array, key: Array, wanted: Array) -> Array:
        self.changes.append((wanted, key, size + 1))
        return size + wanted

    def changed(self, cells: Array, changes: list[Any]) -> Array:
        cells = self._sunk(cells, *changes[0])
        for change in changes[1:]:
            cells = self._risen(cells, *change)
        return cells

    def _is_before(self, one: Array, other: Array) -> Array:
        lead = other - one
        return lead > jnp.where(one & self._low < other & self._low, -self._tie, self._tie)

    def _sunk(self, cells: Array, wanted: Array, key: Array, size: Array) -> Array:
        """With the key in place of the earliest."""

        def earlier_child(hole: Array, cells: Array) -> tuple[Any, Array]:
            left = at(cells, 2 * hole)
            right = at(cells, 2 * hole + 1)
            is_right = self._is_before(right, left) & (2 * hole < size)
            child_key = jnp.where(is_right, right, left)
            moves = wanted & (2 * hole <= size) & self._is_before(child_key, key)
            return (moves, hole, 2 * hole + is_right, child_key), cells

        return self._sifted(earlier_child, jnp.ones_like(size), cells, wanted, key)

    def _risen(self, cells: Array, wanted: Array, key: Array, size: Array) -> Array:
        """With the key added as the last."""

        def parent(hole: Array, cells: Array) -> tuple[Any, Array]:
            parent_key = at(cells, hole >> 1)
            moves = wanted & (hole > 1) & self._is_before(key, parent_key)
            return (moves, hole, hole >> 1, parent_key), cells

        return self._sifted(parent, size, cells, wanted, key)

    def _sifted(self, look: Any, hole: Array, cells: Array, wanted: Array, key: Array) -> Array:
        """``look`` says whether a neighbour is to fill the hole, with its cell and its key."""

        def turn(state: Any, moves: Any) -> Any:
            (_, hole, neighbour, its_key), cells = state
            cells = put(cells, jnp.where(moves, hole, SPARE), its_key)
            return look(jnp.where(moves, neighbour, hole), cells)

        depth = len(cells).bit_length()
        (_, hole, _, _), cells = repeat(lambda state: state[0][0], turn, look(hole, cells), depth)
        return put(cells, jnp.where(wanted, hole, SPARE), key)
