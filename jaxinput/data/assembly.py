"""From stored columns to a Table: drop totals, filter, follow the layout, read each input."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, folded, pick
from jaxinput.data.columns import ColumnReader, Input, table_of
from jaxinput.data.dates import Dates, find_dates, in_time_order, with_empty_rows
from jaxinput.data.events import inputs_from_log, split_patience
from jaxinput.data.filters import filtered, rows_meeting
from jaxinput.data.footer import without_totals
from jaxinput.data.interval_counts import inputs_from_counts
from jaxinput.data.layouts import (
    check_not_frequencies,
    counted_table,
    has_items_in_rows,
    items_from_long,
    items_from_rows,
)
from jaxinput.data.notes import Notes
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import ReadOptions
from jaxinput.data.process_logs import process_log_parts
from jaxinput.data.roles import with_one_unit
from jaxinput.data.table import EventLog, Table, side_by_side, with_counts, with_reading
from jaxinput.errors import InputError
from jaxinput.notes import joined
from jaxinput.runtime.log_terms import PATIENCE
from jaxinput.runtime.text import counted


class _Contents(NamedTuple):
    inputs: list[Input]
    log: EventLog | None = None
    are_records: bool = False
    counts: np.ndarray | None = None


def assemble(
    columns: list[Cells],
    options: ReadOptions,
    notes: Notes,
    *,
    separator: str = "",
    keeps_empty: bool = False,
) -> Table:
    if not len(columns[0]):
        raise InputError("The table is empty. It needs at least one column and some rows.")
    numerals = Numerals(columns, separator, options, notes)
    stored_rows = columns[0].rows
    columns = without_totals(columns, numerals, options.totals, notes)
    reader = ColumnReader(numerals, with_one_unit(columns, options), notes, keeps_empty)
    if options.log:
        parts = process_log_parts(filtered(columns, reader).columns, reader)
        return _with_notes(side_by_side(parts), reader)
    if options.patience:
        parts = _patience_parts(filtered(columns, reader).columns, stored_rows, reader)
        return _with_notes(side_by_side(parts), reader)
    inputs, log, are_records, counts = _contents(columns, stored_rows, reader)
    if not inputs:
        raise InputError(joined(" ", ["No column can be used as an input.", *notes.sentences()]))
    table = _with_notes(with_reading(table_of(inputs, log), are_records=are_records), reader)
    return table if counts is None else with_counts(table, counts)


def _with_notes(table: Table, reader: ColumnReader) -> Table:
    """The table with the notes and the facts that were gathered in reading it."""
    reader.numerals.note_unseen_codes()
    notes = reader.notes.sentences()
    noted = replace(table, notes=(*notes, *reader.notes.pauses), origin=reader.notes.origin)
    return with_reading(noted, **vars(table.reading) | {"notes_on_the_clock": notes})


def _patience_parts(
    columns: list[Cells], stored_rows: np.ndarray, reader: ColumnReader
) -> dict[str, Table]:
    """The customers' other inputs, if there are any, and their patience. The rows are filtered."""
    patience, others, unserved = split_patience(columns, reader)
    used = (PATIENCE, folded(reader.options.patience[0]))
    wanted = tuple(name for name in reader.options.columns if folded(name) not in used)
    reader = replace(reader, options=replace(reader.options, columns=wanted, where=()))
    contents = _contents(others, stored_rows, reader) if others else _Contents([])
    if not contents.inputs:
        return {PATIENCE: patience}
    customers = with_reading(table_of(contents.inputs, contents.log), unserved=unserved)
    return {"customers": customers, PATIENCE: patience}


def _contents(columns: list[Cells], stored_rows: np.ndarray, reader: ColumnReader) -> _Contents:
    numerals = reader.numerals
    options = reader.options
    meeting, kept, conditions = filtered(columns, reader)
    if options.frequency:
        inputs, counts = counted_table(meeting, reader)
        return _Contents(inputs, counts=counts)
    if options.long:
        # Only a condition on the date shortens the calendar; any other leaves zeros in it.
        dates = pick(columns, options.long)[0]
        span = rows_meeting([c for c in conditions if c.column == dates.name], len(kept))
        span &= kept | ~numerals.is_missing(dates)
        spanned = [cells.take(span) for cells in pick(columns, options.long)]
        return _Contents(items_from_long(spanned, kept[span], reader))
    if options.counts is not None:
        return _Contents(*inputs_from_counts(meeting, reader))
    if options.arrivals:
        return _Contents(*inputs_from_log(meeting, reader))
    if has_items_in_rows(meeting, options):
        items, periods = items_from_rows(meeting, reader)
        dates = find_dates([periods], numerals, options.date_order)
        return _dated(reader.without_codes(items), dates, reader)
    check_not_frequencies(meeting, reader)
    inputs = reader.read_all(meeting, options.columns)
    dates = find_dates(meeting, numerals, options.date_order) if inputs else None
    if dates is not None or options.per:
        return _dated(_without_dates(inputs, dates, reader), dates, reader)
    return _Contents(_undated(inputs, meeting[0].rows, stored_rows, reader) if inputs else [])


def _dated(inputs: list[Input], dates: Dates | None, reader: ColumnReader) -> _Contents:
    are_records = not (dates is None or dates.calendar.is_series or reader.options.per)
    return _Contents(in_time_order(inputs, dates, reader) if inputs else [], None, are_records)


def _without_dates(inputs: list[Input], dates: Dates | None, reader: ColumnReader) -> list[Input]:
    """Numbers of weeks or months that date the rows are no input, unless they were asked for."""
    numeric = {column.name for column in inputs if not column.labels}
    dating = [cells for cells in dates.columns if cells.name in numeric] if dates else []
    if reader.options.columns or len(dating) == len(inputs):
        return inputs
    for cells in dating:
        reader.set_label_aside(cells)
    return [column for column in inputs if column.name not in [cells.name for cells in dating]]


def _undated(
    inputs: list[Input], rows: np.ndarray, stored_rows: np.ndarray, reader: ColumnReader
) -> list[Input]:
    """Without dates, only a file's empty rows can show that a period has no record."""
    is_unbroken = np.array_equal(rows, stored_rows[: len(rows)]) and (np.diff(rows) > 0).all()
    if not is_unbroken or not (empty := int(np.ptp(rows)) + 1 - len(rows)):
        return inputs
    spaced = with_empty_rows(inputs, rows)
    text = (
        f"Skipped {counted(empty, 'empty row')}, which no series in the data needs."
        if spaced is None
        else f"The rows are a series, so {counted(empty, 'empty row')} kept a place, as missing."
    )
    reader.notes.info("empty-rows", text, rows=empty)
    return spaced or inputs
