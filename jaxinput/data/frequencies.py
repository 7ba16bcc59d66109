"""A table whose rows each stand for several observations."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, pick
from jaxinput.data.columns import ColumnReader, Input
from jaxinput.data.limits import check_shape
from jaxinput.data.roles import is_identifier, names_a_date
from jaxinput.data.table import Table
from jaxinput.data.times import is_date
from jaxinput.errors import InputError
from jaxinput.notes import read_setting
from jaxinput.runtime.text import counted

_NAME = re.compile(
    r"n|counts?|tally|freq(uency|uencies)?\.?"
    r"|((n|no\.?|num|number)[ _](of[ _])?)?(occurrences|observations)"
    r"|(no\.?|number)[ _]of[ _]times",
    re.IGNORECASE,
)
_LEAST_ROWS = 2
_FEW_ROWS = 2000


def counted_table(columns: Sequence[Cells], reader: ColumnReader) -> tuple[list[Input], np.ndarray]:
    """The rows that were seen at all, and how often."""
    (cells,) = pick(columns, filter(None, [reader.options.frequency]))
    counts = reader.numerals.read(cells)
    if (is_wrong := ~((counts >= 0) & (counts % 1 == 0))).any():
        raise InputError(
            f"{cells.cite(is_wrong.argmax())}, which is not a count. Shares would not say how many "
            "observations there were."
        )
    if not counts.any():
        raise InputError(f"Every count in {cells.name!r} is 0, so nothing was observed.")
    others = [column for column in columns if column is not cells]
    wanted = [n for n in reader.options.columns if n.casefold() != cells.name.casefold()]
    # Values that rise by 1 are the rule here, and no sign of a row number.
    if not wanted and len(others) == 1 and np.isfinite(reader.numerals.rough(others[0])).all():
        wanted = [others[0].name]
    inputs = reader.read_all([column.take(counts > 0) for column in others], wanted)
    total = counts.sum()
    text = f"By {cells.name!r}, the table stands for {counted(int(total), 'observation')}."
    reader.notes.info("frequencies", text, rows=int(total))
    return inputs, counts[counts > 0]


def with_counts(table: Table, counts: np.ndarray) -> Table:
    """A small table is written out, since every method can then take it at little cost."""
    table = replace(table, counts=counts)
    return written_out(table) if counts.sum() <= _few(table) else table


def written_out(table: Table, what: str = "this") -> Table:
    """Each row as often as it was seen. ``what`` names what needs this, for the error."""
    if table.counts is None:
        return table
    total = int(table.counts.sum())
    check_shape(total, len(table.names), f"Written out for {what}, the frequency table")
    return _shuffled(table, np.arange(table.rows).repeat(table.counts.astype(int)))


def typical_rows(table: Table) -> Table:
    """For checks and plots: a systematic sample of the observations, with the columns' extremes."""
    if table.counts is None:
        return table
    reached = np.cumsum(table.counts)
    size = _few(table)
    rows = np.searchsorted(reached, (np.arange(size) + 0.5) / size * reached[-1])
    extremes = np.union1d(np.nanargmin(table.values, axis=0), np.nanargmax(table.values, axis=0))
    return _shuffled(table, np.append(rows, np.setdiff1d(extremes, rows)))


def _few(table: Table) -> int:
    return max(_FEW_ROWS, 2 * table.rows)


def _shuffled(table: Table, rows: np.ndarray) -> Table:
    """A frequency table has no order, and none must seem to be there."""
    values = table.values[np.random.default_rng(0).permutation(rows)]
    return replace(table, values=values, counts=None)


def check_not_frequencies(columns: Sequence[Cells], reader: ColumnReader) -> None:
    """Refuse counts, by their name, beside values that are listed as a tally would list them."""
    counts = next((cells for cells in columns if _NAME.fullmatch(cells.name)), None)
    if counts is None or not 2 <= len(columns) <= 4 or len(counts) < _LEAST_ROWS:
        return
    if reader.options.columns or reader.options.classes or reader.options.per:
        return
    others = [cells for cells in columns if cells is not counts]
    tally = reader.numerals.rough(counts)
    first = reader.numerals.rough(others[0])
    if not ((tally >= 0) & (tally % 1 == 0)).all() or np.isnan(first).any():
        return
    is_label = is_identifier(others[0].name, first, others[0].rows) or any(
        names_a_date(cells.name) or is_date(cells.text[0]) for cells in others
    )
    if is_label or len({*zip(*(cells.strings() for cells in others), strict=True)}) < len(counts):
        return
    # A tally is sorted by value or by count, or else lists every value in its range.
    is_complete = np.ptp(np.diff(np.sort(first)).round(9)) == 0
    if _is_sorted(first) or is_complete or (np.ptp(tally) > 0 and (np.diff(tally) <= 0).all()):
        raise InputError(
            f"{counts.name!r} could say how often each row was seen. If it does, give "
            + read_setting("frequency", counts.name)
            + ". If it is an input, name it among the columns: "
            + read_setting("columns", [cells.name for cells in columns])
            + "."
        )


def _is_sorted(values: np.ndarray) -> bool:
    return bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())
