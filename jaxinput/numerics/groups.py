"""Columns that are split into groups, and put back in their order."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

Groups = tuple[tuple[int, ...], ...]
"""The columns' positions, rising within each group."""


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
