"""A table whose rows each stand for several observations."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, pick
from jaxinput.data.columns import ColumnReader, Input
from jaxinput.data.limits import check_shape
from jaxinput.errors import InputError
from jaxinput.notes import caution, info
from jaxinput.text import counted

_NAME = re.compile(r"n|counts?|freq(uency)?|occurrences|observations", re.IGNORECASE)


def counted_rows(columns: Sequence[Cells], reader: ColumnReader) -> list[Input]:
    """Each row as often as it was seen, in a random order, since the table has none."""
    (cells,) = pick(columns, filter(None, [reader.options.frequency]))
    counts = reader.numerals.read(cells)
    if (is_wrong := ~((counts >= 0) & (counts % 1 == 0))).any():
        raise InputError(
            f"{cells.cite(is_wrong.argmax())}, which is not a count. Shares would not say how many "
            "observations there were."
        )
    others = [own for own in columns if own is not cells]
    wanted = [n for n in reader.options.columns if n.casefold() != cells.name.casefold()]
    # Values that rise by 1 are the rule here, and no sign of a row number.
    wanted = wanted or [o.name for o in others if np.isfinite(reader.numerals.rough(o)).all()] * (
        len(others) == 1
    )
    inputs = reader.read_all(others, wanted)
    check_shape(int(counts.sum()), len(inputs), "With its rows written out, the table")
    rows = np.random.default_rng(0).permutation(np.arange(len(counts)).repeat(counts.astype(int)))
    said = f"By {cells.name!r}, the table stands for {counted(len(rows), 'observation')}."
    reader.notes.add(info("frequencies", said, rows=len(rows)))
    return [replace(own, values=own.values[rows]) for own in inputs]


def note_frequencies(inputs: Sequence[Input], reader: ColumnReader) -> None:
    """Counts by their name, beside columns in which no row comes twice."""
    for own in inputs if 2 <= len(inputs) <= 4 else ():
        if not _NAME.fullmatch(own.name) or not ((own.values >= 0) & (own.values % 1 == 0)).all():
            continue
        rest = np.column_stack([other.values for other in inputs if other is not own])
        if len(np.unique(rest, axis=0)) == len(rest):
            said = (
                f"{own.name!r} is read as an input. If it says how often each row was seen, give "
                f'`read_table(frequency="{own.name}")`.'
            )
            reader.notes.add(caution("maybe-frequencies", said, column=own.name))
