"""What a catalogue's files say beyond their numbers: the layout, the order in time, the costs."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from jaxinput.data.cells import Cells, each, folded
from jaxinput.data.decoding import decode
from jaxinput.data.delimited import read_delimited
from jaxinput.data.footer import without_totals
from jaxinput.data.frames import frame_columns, is_parquet, read_parquet
from jaxinput.data.limits import check_bytes
from jaxinput.data.names import distinct_names
from jaxinput.data.notes import Notes
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import DATE_ORDERS, PERIODS, ReadOptions
from jaxinput.data.roles import is_numeric_date
from jaxinput.data.sheets import grid_columns, workbook_columns
from jaxinput.data.table import Table
from jaxinput.data.times import is_date, read_moments
from jaxinput.data.workbooks import is_workbook, read_workbook
from jaxinput.errors import InputError
from jaxinput.execution.files import read_bytes
from jaxinput.notes import Note, caution, info, warning
from jaxinput.text import quoted

COSTS = ("holding", "backlog")

# Months differ in length by less than this factor.
_SKIP = 1.5


def stored_columns(path: Path, options: ReadOptions, notes: Notes) -> tuple[list[Cells], Numerals]:
    """The file's columns as they were stored, without totals, and a reader of their numbers."""
    name, separator = str(path), ""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    check_bytes(path.stat().st_size, name)
    if is_parquet(content := read_bytes(path)):
        columns = frame_columns(read_parquet(content, name), notes)
    elif is_workbook(content):
        grids = read_workbook(content, options.sheet, name, notes)
        columns, options = workbook_columns(grids, options, notes)
    else:
        grid = read_delimited(decode(content, options.encoding, name, notes), options)
        columns, separator = grid_columns(grid, options, notes), grid.separator
    numerals = Numerals(columns, separator, options, notes)
    return without_totals(columns, numerals, options.totals, notes), numerals


def has_items_in_rows(columns: Sequence[Cells]) -> bool:
    return sum(is_date(cells.name) for cells in columns) > max(2, len(columns) / 2)


def oldest_first(
    table: Table, columns: Sequence[Cells], numerals: Numerals, options: ReadOptions
) -> Table:
    """Check the table's periods against the dates in its file, and reverse them if need be."""
    if options.items_in_rows:
        names = np.array([cells.name for cells in columns if is_date(cells.name)], object)
        columns = [Cells.of("header", names, np.arange(len(names)))]
    dated = ((cells.name, _readings(cells, numerals, options)) for cells in columns)
    name, readings = next((pair for pair in dated if pair[1]), ("", []))
    if name in table.names and len(table.names) > 1 and not options.items_in_rows:
        table = table_without(table, [name], "numbers of periods")
    steps = [np.diff(times) for times in readings if len(times) > 1]
    if rising := [step for step in steps if (step > 0).all()]:
        notes = _skip_notes(rising)
    elif falling := [-step for step in steps if (step < 0).all()]:
        table = dataclasses.replace(table, values=table.values[::-1])
        notes = [
            info(
                "periods-reversed",
                "The dates run from newest to oldest, so the periods were reversed.",
            )
        ]
        notes += _skip_notes(falling)
    elif not steps:
        notes = []
    elif options.items_in_rows or options.where:
        notes = [
            warning(
                "dates-out-of-order",
                "The file's dates are not all in order. The periods are taken as they stand.",
            )
        ]
    else:
        raise InputError(
            "The dates repeat or are out of order, but each row must be the next period. Sort "
            "them; or if a row is one item's demand on a date, give "
            "`read_table(long=[DATE, ITEM, QUANTITY])`."
        )
    return dataclasses.replace(table, notes=(*table.notes, *notes))


def table_without(table: Table, names: Collection[str], being: str) -> Table:
    kept = [name for name in table.names if name not in names]
    return Table(
        np.column_stack([table[name] for name in kept]),
        tuple(kept),
        (
            *table.notes,
            caution(
                "columns-set-aside",
                f"Set aside, being {being} and not demand: {quoted(names)}.",
                columns=tuple(names),
            ),
        ),
        {name: labels for name, labels in table.labels.items() if name not in names},
    )


def _readings(cells: Cells, numerals: Numerals, options: ReadOptions) -> list[np.ndarray]:
    """A column's times under each order of day and month that suits it, if any does."""
    if len(cells) < 2:
        return []
    if not is_date(cells.text[len(cells) // 2]):
        return _numbered_order(cells, numerals)
    cells = cells.take(each(is_date, cells.text, bool))
    readings = []
    for order in [options.date_order] if options.date_order else DATE_ORDERS:
        with contextlib.suppress(InputError):
            moments = read_moments(cells, order)
            readings.append(moments.days + (moments.seconds - moments.offsets) / 86400)
    return readings


def _numbered_order(cells: Cells, numerals: Numerals) -> list[np.ndarray]:
    """Numbers such as 202412 and 202501 give an order but no spacing. Weeks may start again."""
    named = folded(cells.name) in (*PERIODS, "period")
    # A date written as a number has four digits at least, which spares reading most columns.
    numbers = numerals.rough(cells) if named or len(cells.text[-1]) >= 4 else cells.numbers
    if np.isnan(numbers).any() or not (named or is_numeric_date(cells.name, numbers)):
        return []
    return [np.argsort(numbers)] if abs(np.sign(np.diff(numbers)).mean()) == 1 else []


def _skip_notes(readings: Sequence[np.ndarray]) -> list[Note]:
    if any(steps.max() <= _SKIP * steps.min() for steps in readings):
        return []
    return [
        warning(
            "dates-uneven",
            "The dates are not evenly spaced, yet each counts as one period. If periods without "
            "demand were left out, add them as 0, or read a list of orders with "
            "`read_table(long=…)`.",
        )
    ]


def read_costs(path: Path) -> tuple[dict[str, dict[str, float]], tuple[str, ...]]:
    """Each kind of cost by item, without empty cells; and notes."""
    notes = Notes()
    try:
        columns, numerals = stored_columns(path, ReadOptions(), notes)
        found = {kind: [c for c in columns if kind in folded(c.name)] for kind in COSTS}
        others = [c for c in columns if not any(kind in folded(c.name) for kind in COSTS)]
        if not others or not any(found.values()):
            raise InputError("There must be a column of items, and one of 'holding' or 'backlog'.")
        names, costs = _item_names(others[0]), {}
        for kind, named in found.items():
            if len(named) > 1:
                raise InputError(f"Only one of {quoted(c.name for c in named)} can be the cost.")
            if named:
                pairs = zip(names, numerals.read(named[0]).tolist(), strict=True)
                costs[kind] = {name: cost for name, cost in pairs if not np.isnan(cost)}
    except InputError as error:
        raise InputError(f"In the costs, {path}: {error}") from error
    return costs, tuple(note.about("In the costs") for note in notes.sentences())


def _item_names(cells: Cells) -> list[str]:
    written = cells.strings().tolist()
    if "" in written:
        raise InputError(f"Row {cells.rows[written.index('')]} names no item in {cells.name!r}.")
    if repeated := [name for name, count in Counter(written).items() if count > 1]:
        raise InputError(f"More than one row is for {quoted(repeated)}. Keep one.")
    return distinct_names(written, Notes())
