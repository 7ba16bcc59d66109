"""Which columns the chains must sample, and how the others follow from them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.data.table import Table
from jaxinput.inference.ranks import Ranks
from jaxinput.notes import Note, caution
from jaxinput.runtime.text import listing

# Fewer shared levels than this can fall in the same order by chance.
_TWIN_LEVELS = 10


class FreeColumns(NamedTuple):
    """Each column's score is its sign times that of the free column at its place."""

    positions: list[int]
    places: np.ndarray
    signs: np.ndarray
    """0 for a constant, which has no score."""
    notes: list[Note]

    @property
    def embedding(self) -> np.ndarray:
        """The matrix that maps the free columns' scores to all columns' scores."""
        return self.signs[:, None] * (self.places[:, None] == np.arange(len(self.positions)))


def free_columns(table: Table, ranks: Sequence[Ranks], kept: Collection[str]) -> FreeColumns:
    """All but constants and twins; and whichever are named in ``kept``.

    A twin is in the same or the opposite order as an earlier column, and copies its score: the
    chains would only creep towards the correlation of ±1 that this states.
    """
    free: list[int] = []
    places = np.zeros(len(ranks), int)
    signs = np.zeros(len(ranks), np.float32)
    seen: dict[bytes, tuple[int, int]] = {}
    twins = []
    for position, (name, column) in enumerate(zip(table.names, ranks, strict=True)):
        observed = column.level < table.rows
        top = column.level[observed].max()
        if top == 0 and name not in kept:
            continue
        can_pair = top + 1 >= _TWIN_LEVELS and name not in kept
        own = (len(free), 1)
        place, sign = seen.get(column.level.tobytes(), own) if can_pair else own
        places[position] = place
        signs[position] = sign
        if place < len(free):
            moves = "rises" if sign > 0 else "falls"
            twins.append(f"{name!r} {moves} whenever {table.names[free[place]]!r} rises")
            continue
        free.append(position)
        if can_pair:
            seen[column.level.tobytes()] = (place, 1)
            seen[np.where(observed, top - column.level, column.level).tobytes()] = (place, -1)
    note = caution(
        "comonotonic-columns", f"Column {listing(twins)}, so their correlation is set to ±1."
    )
    return FreeColumns(free, places, signs, [note] if twins else [])
