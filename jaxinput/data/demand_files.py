"""What a catalogue's files say beyond their numbers: which gaps are no demand, and the costs."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxinput.data.cells import Cells, Notes, distinct_names, folded
from jaxinput.data.files import file_columns
from jaxinput.data.footer import without_totals
from jaxinput.data.layouts import before_launch
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import ReadOptions
from jaxinput.data.reading import as_table
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.notes import caution, read_setting
from jaxinput.runtime.text import counted, quoted

COSTS = ("holding", "backlog")

# Fewer gaps than this may well be lost records, and change a target little either way.
_MANY_GAPS = 0.1


def demand_table(data: Any) -> Table:
    """The quantities by period: without categories, and with 0 where only demands were written."""
    table = as_table(data)
    if table.reading.are_records:
        raise InputError(
            "The dates repeat or are irregular, but each row must be a period. To add the rows up "
            "by period, give "
            + read_setting("per", "week")
            + " or another; or if a row is one item's demand on a date, "
            + read_setting("long", ["DATE", "ITEM", "QUANTITY"])
            + "."
        )
    if np.nan_to_num(table.values).max() > 1e150:
        raise InputError("Demands beyond 1e150 overflow when squared. Use larger units.")
    kept = tuple(name for name in table.names if name not in table.labels)
    if not kept:
        raise InputError("Every column holds categories. Give the quantities that were demanded.")
    if table.labels:
        text = f"Set aside, being categories and not demand: {quoted(table.labels)}."
        note = caution("columns-set-aside", text, columns=tuple(table.labels))
        table = Table(np.column_stack([table[name] for name in kept]), kept, (*table.notes, note))
    if not (is_zero := _unwritten_zeros(table.values)).any():
        return table
    note = caution(
        "gaps-as-no-demand",
        f"Only periods with demand seem to be written, so {counted(is_zero.sum(), 'gap')} count "
        "as 0. If they are periods without a record, write 0 wherever there was no demand.",
        cells=int(is_zero.sum()),
    )
    values = np.where(is_zero, 0, table.values)
    return dataclasses.replace(table, values=values, notes=(*table.notes, note))


def _unwritten_zeros(values: np.ndarray) -> np.ndarray:
    """The gaps of a table without any 0; or its empty rows, if it lacks the rows of all 0."""
    is_seen = ~np.isnan(values)
    has_begun = is_seen.cumsum(axis=0) > 0
    is_within = has_begun & (is_seen[::-1].cumsum(axis=0) > 0)[::-1]
    is_inner_gap = is_within & ~is_seen
    if not (values == 0).any() and is_inner_gap.sum() > max(1, _MANY_GAPS * is_within.sum()):
        return ~is_seen & ~before_launch(is_seen) & has_begun[-1]
    is_empty = ~is_seen.any(axis=1)
    is_idle = ~(values > 0).any(axis=1)
    expected_idle = len(values) * (1 - (values > 0).mean(axis=0)).prod()
    are_left_out = max(1, _MANY_GAPS * len(values)) < is_empty.sum() < 2 * expected_idle
    return is_inner_gap & (is_empty & are_left_out & (is_idle == is_empty).all())[:, None]


def read_costs(path: Path) -> tuple[dict[str, dict[str, float]], tuple[str, ...]]:
    """Each kind of cost by item, without empty cells; and notes."""
    notes = Notes()
    try:
        if not path.is_file():
            raise InputError("There is no file. Check the path.")
        columns, options, separator, _ = file_columns(path, ReadOptions(), notes)
        numerals = Numerals(columns, separator, options, notes)
        columns = without_totals(columns, numerals)
        by_kind = {kind: [c for c in columns if kind in folded(c.name)] for kind in COSTS}
        others = [c for c in columns if not any(kind in folded(c.name) for kind in COSTS)]
        if not others or not any(by_kind.values()):
            raise InputError("There must be a column of items, and one of 'holding' or 'backlog'.")
        names = _item_names(others[0])
        costs = {}
        for kind, named in by_kind.items():
            if len(named) > 1:
                raise InputError(f"Only one of {quoted(c.name for c in named)} can be the cost.")
            if named:
                pairs = zip(names, numerals.read(named[0]).tolist(), strict=True)
                costs[kind] = {name: cost for name, cost in pairs if not np.isnan(cost)}
    except InputError as error:
        raise error.about(f"In the costs, {path}") from error
    return costs, tuple(note.about("In the costs") for note in notes.sentences())


def _item_names(cells: Cells) -> list[str]:
    written = cells.strings().tolist()
    if "" in written:
        raise InputError(f"Row {cells.rows[written.index('')]} names no item in {cells.name!r}.")
    if repeated := [name for name, count in Counter(written).items() if count > 1]:
        raise InputError(f"More than one row is for {quoted(repeated)}. Keep one.")
    return distinct_names(written, Notes())
