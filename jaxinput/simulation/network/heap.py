"""The coming events, as a binary heap of keys.

A key's high bits are a time, and its low bits settle ties. Keys are compared by their difference,
so the time may wrap around: only the times that are in the heap together need fit in one.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxinput.simulation.network.kernels import Table, at, put, repeat, together

_NOWHERE = 0
# A turn of a sift costs as much as a few of its levels, and most keys sink far but hardly rise.
_LEVELS_DOWN = 4
_LEVELS_UP = 2


class Heap(Table):
    """A table of keys, with the earliest in cell 1. A step's first change is ``pop_and_push``."""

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
        key = jnp.where(pushes, key, at(self.cells, size))
        size = size + pushes - pops
        self.changes.append((pops.astype(int), key, size))
        self.changes.append((jnp.where(pushes & ~pops, size, _NOWHERE), key))
        return size

    def push(self, size: Array, key: Array, wanted: Array) -> Array:
        self.changes.append((jnp.where(wanted, size + 1, _NOWHERE), key))
        return size + wanted

    def changed(self, cells: Array, changes: list[Any]) -> Array:
        cells = self._sunk(cells, *changes[0])
        for change in changes[1:]:
            cells = self._risen(cells, *change)
        return cells

    def _before(self, one: Array, other: Array) -> Array:
        """-1 if the one comes first, and otherwise 0. A comparison would become a branch."""
        wins_a_tie = (one & self._low) - (other & self._low) >> 63
        return (self._tie ^ wins_a_tie) - (other - one) >> 63

    def _sunk(self, cells: Array, hole: Array, key: Array, size: Array) -> Array:
        def earlier_child(hole: Array, cells: Array) -> tuple[Array, Array, Array]:
            left = 2 * hole
            child = left - (self._before(at(cells, left + 1), at(cells, left)) & left - size >> 63)
            child_key = at(cells, child)
            return self._before(child_key, key) & left - size - 1 >> 63, child, child_key

        return _sifted(earlier_child, _LEVELS_DOWN, hole, cells, key)

    def _risen(self, cells: Array, hole: Array, key: Array) -> Array:
        def parent(hole: Array, cells: Array) -> tuple[Array, Array, Array]:
            parent_key = at(cells, hole >> 1)
            return self._before(key, parent_key) & 1 - hole >> 63, hole >> 1, parent_key

        return _sifted(parent, _LEVELS_UP, hole, cells, key)


def _sifted(look: Callable, levels: int, hole: Array, cells: Array, key: Array) -> Array:
    """``look`` gives -1 if a neighbour is to fill the hole, with its cell and its key."""

    def turn(state: tuple[Array, Array]) -> tuple[Array, Array]:
        hole, cells = state
        goes_on = -hole >> 63
        place = hole
        changes = []
        for _ in range(levels):
            moves, place, its_key = look(place, cells)
            goes_on &= moves
            changes.append((hole, key + (its_key - key & goes_on)))
            hole = place & goes_on
        hole, changes = together((hole, changes))
        for change in changes:
            cells = put(cells, *change)
        return hole, cells

    turns = len(cells).bit_length() // levels + 1
    return repeat(lambda state: state[0] != _NOWHERE, turn, (hole, cells), turns)[1]
