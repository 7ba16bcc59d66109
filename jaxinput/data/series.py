"""Put a table's rows in the order of time, with each period in its place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.columns import ColumnReader, Input
from jaxinput.data.dates import Dates
from jaxinput.data.limits import check_shape
from jaxinput.data.notes import Notes
from jaxinput.data.periods import Calendar, whole_periods
from jaxinput.errors import InputError
from jaxinput.notes import info
from jaxinput.runtime.text import counted, listing

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MOST_COLUMNS = 20
_MOST_LAGS = 60
_CLEAR_ERRORS = 3.5
_CLEARLY_BETTER = 1.1
# Working days alone have four steps of a day in five.
_MOSTLY_REGULAR = 0.7


def in_time_order(
    inputs: Sequence[Input], dates: Dates | None, reader: ColumnReader
) -> list[Input]:
    """A series gets a row for each period. Other dated rows are records, and get no gaps."""
    if reader.options.per is not None:
        return _added_up(inputs, dates, reader.options.per, reader.notes)
    if dates is None:
        return list(inputs)
    if dates.calendar.is_series:
        return _as_series(inputs, dates, reader.notes)
    if dates.is_in_order and dates.times[0] > dates.times[-1]:
        reader.notes.add(
            info("rows-sorted", "The rows ran from newest to oldest, and were reversed.")
        )
        return [replace(column, values=column.values[::-1]) for column in inputs]
    if not dates.is_in_order and _is_nearly_a_series(dates):
        reader.notes.add(info("rows-sorted", f"The rows were sorted by {dates.columns[0].name!r}."))
        return _placed(inputs, np.argsort(dates.times, kind="stable").argsort())
    return list(inputs)


def _is_nearly_a_series(dates: Dates) -> bool:
    """But for a few slips. Dates of birth, or several series in turn, must not sort the rows."""
    steps = np.diff(np.sort(dates.times))
    usual = np.median(steps)
    return bool(dates.is_dated.all() and usual > 0 and np.mean(steps == usual) >= _MOSTLY_REGULAR)


def calendar_notes(calendar: Calendar, notes: Notes) -> None:
    """Say which days and rows the calendar leaves out."""
    if calendar.closed_weekdays:
        closed = listing(f"{_WEEKDAYS[weekday]}s" for weekday in calendar.closed_weekdays)
        notes.add(info("closed-days", f"{closed} never have a row, and are taken as closed."))
    if rows := int((calendar.places < 0).sum()):
        text = (
            f"The first or last {calendar.period} was recorded only in part, and is left out: "
            f"{counted(rows, 'row')}."
        )
        notes.add(info("part-periods", text, rows=rows))


def _as_series(inputs: Sequence[Input], dates: Dates, notes: Notes) -> list[Input]:
    calendar = dates.calendar
    date_column = dates.columns[0]
    is_sorted = bool((np.diff(calendar.places) > 0).all())
    calendar_notes(calendar, notes)
    is_used = dates.is_dated | np.any([~np.isnan(column.values) for column in inputs], axis=0)
    # A row without a date has a place if its neighbours leave just that one free.
    places = np.interp(np.flatnonzero(is_used), np.flatnonzero(dates.is_dated), calendar.places)
    is_placed = not (places % 1).any() and len(np.unique(places)) == len(places)
    if not is_placed and is_sorted and calendar.periods <= len(places):
        return list(inputs)
    if not is_placed:
        raise InputError(
            f"Column {date_column.name!r} has no date in row "
            f"{date_column.rows[(is_used & ~dates.is_dated).argmax()]}, so that row has no place "
            f'in the series. Fill it in, or give `read_table(where="{date_column.name}!=")`.'
        )
    if not is_sorted:
        notes.add(info("rows-sorted", f"The rows were sorted by {date_column.name!r}."))
    inputs = [replace(column, values=column.values[is_used]) for column in inputs]
    if any(column.is_class for column in inputs):
        # Every row must have a class.
        return _placed(inputs, places.argsort().argsort())
    if lacking := calendar.periods - len(places):
        text = f"There is no row for {counted(lacking, calendar.period)}, kept in place as missing."
        notes.add(info("periods-absent", text, periods=lacking))
    return _placed(inputs, places.astype(int))


def _placed(inputs: Sequence[Input], places: np.ndarray) -> list[Input]:
    check_shape(places.max() + 1, len(inputs), "With a row for each period, the table")
    values = np.full((len(inputs), places.max() + 1), np.nan)
    values[:, places] = [column.values for column in inputs]
    return [replace(column, values=row) for column, row in zip(inputs, values, strict=True)]


def _added_up(
    inputs: Sequence[Input], dates: Dates | None, period: str, notes: Notes
) -> list[Input]:
    if dates is None or dates.are_numbers:
        raise InputError("`per=…` needs dates, and the table has none. Leave it out.")
    is_lost = ~dates.is_dated & np.any([~np.isnan(column.values) for column in inputs], axis=0)
    if is_lost.any():
        name = dates.columns[0].name
        row = dates.columns[0].rows[is_lost.argmax()]
        raise InputError(
            f"Column {name!r} has no date in row {row}. Fill it in, or leave such rows out with "
            f'`read_table(where="{name}!=")`.'
        )
    calendar = whole_periods(dates.times, period)
    check_shape(calendar.periods, len(inputs), f"With one row a {period}, the table")
    calendar_notes(calendar, notes)
    text = f"The rows were added up into {counted(calendar.periods, period)}; one without any is 0."
    notes.add(info("rows-added-up", text))
    is_whole = calendar.places >= 0
    rows = np.flatnonzero(dates.is_dated)[is_whole]
    return [
        Input(column.name, np.bincount(calendar.places[is_whole], column.values[rows]))
        for column in inputs
    ]


def with_empty_rows(inputs: Sequence[Input], rows: np.ndarray) -> list[Input] | None:
    """Undated ``rows`` of a file with its empty ones in place, if they are periods of a series.

    They are not if they come at even steps, if the rows are independent, or if they break a cycle.
    """
    blocks = np.diff(np.flatnonzero(np.diff(rows) > 1), prepend=-1)
    is_spacing = len(blocks) > 1 and np.ptp(blocks[len(blocks) > 2 :]) == 0
    if is_spacing or np.ptp(rows) > 2 * len(rows) or any(column.is_class for column in inputs):
        return None
    spaced = _placed(inputs, rows - rows[0])
    with_gaps, without = (_lag_evidence(each, len(rows) // 2) for each in (spaced, inputs))
    is_series = np.abs(with_gaps[:, :_MOST_LAGS]).max(initial=0) > _CLEAR_ERRORS
    breaks_cycle = (without**2).sum() > _CLEARLY_BETTER * (with_gaps**2).sum()
    return spaced if is_series and not breaks_cycle else None


def _lag_evidence(inputs: Sequence[Input], lags: int) -> np.ndarray:
    """Autocorrelations of the ranks in standard errors, as (columns, lags)."""

    def lagged_sums(series: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.abs(np.fft.rfft(series, 2 * len(series))) ** 2)[1 : lags + 1]

    evidence = np.zeros((min(len(inputs), _MOST_COLUMNS), lags))
    for row, column in zip(evidence, inputs, strict=False):
        is_seen = ~np.isnan(column.values)
        ordered = np.sort(column.values[is_seen])
        ranks = sum(np.searchsorted(ordered, column.values, side) for side in ("left", "right"))
        centred = np.where(is_seen, ranks - len(ordered), 0)
        if centred.any():
            scores = centred / centred[is_seen].std()
            # The second term keeps a few coincidences of rare values from counting for much.
            variance = np.maximum(lagged_sums(is_seen * 1.0), lagged_sums(scores**2))
            row[:] = lagged_sums(scores) / np.sqrt(np.maximum(variance, 1))
    return evidence
