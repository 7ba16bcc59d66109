"""Find the column that dates a table's rows, and read it as times or as numbers of periods."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, each, each_distinct, folded
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import DATE_ORDERS, PERIODS
from jaxinput.data.periods import (
    Calendar,
    clock_calendar,
    daily_calendar,
    first_days,
    numbered_calendar,
)
from jaxinput.data.roles import is_numeric_date, names_a_date
from jaxinput.data.times import is_date, read_moments, time_of_day
from jaxinput.errors import InputError
from jaxinput.runtime.log_terms import DAY

_SAMPLE = 9
_LEAST_SHUFFLED = 10


class Dates(NamedTuple):
    columns: tuple[Cells, ...]
    """A date; or a date and a time of day; or a year and its month or week."""
    is_dated: np.ndarray
    times: np.ndarray
    """Of the rows that are dated: whole seconds since 1970, or else numbers of periods."""
    calendar: Calendar
    are_numbers: bool = False

    @property
    def is_in_order(self) -> bool:
        """Either way round."""
        steps = np.diff(self.times)
        return bool((steps >= 0).all() or (steps <= 0).all())


def find_dates(columns: Sequence[Cells], numerals: Numerals, order: str | None) -> Dates | None:
    """The first dates that make the rows a series, or failing that the first of any kind."""
    first = None
    for cells in columns:
        readings = sorted(_readings(cells, columns, numerals, order), key=_irregularity)
        if readings and readings[0].calendar.is_series:
            _check_one_reading(readings)
            return readings[0]
        first = first or next((dates for dates in readings if not dates.are_numbers), None)
    return first


def coded_days(numbers: np.ndarray, name: str) -> np.ndarray | None:
    """The days on which months or ISO weeks such as 202403 start; None for other numbers."""
    year, part = np.divmod(numbers.astype(np.int64), 100)
    if not (1900 <= year.min() <= year.max() <= 2100 and 1 <= part.min() <= part.max() <= 53):
        return None
    if part.max() <= 12 and "week" not in folded(name):
        return first_days(12 * (year - 1970) + part - 1)
    # The first week is that of 4 January, and 1970 began on a Thursday.
    fourth = first_days(12 * (year - 1970)) + 3
    return fourth - (fourth + 3) % 7 + 7 * (part - 1)


def _irregularity(dates: Dates) -> tuple[bool, bool, int]:
    return not dates.calendar.is_series, not dates.is_in_order, dates.calendar.periods


def _check_one_reading(readings: Sequence[Dates]) -> None:
    """An order of day and month that puts the rows in order, or leaves fewer gaps, is the one."""
    best, *others = readings
    for other in others:
        differs = other.calendar.places != best.calendar.places
        if _irregularity(other) == _irregularity(best) and differs.any():
            raise InputError(
                f"{best.columns[0].take(best.is_dated).cite(differs.argmax())}, which could be "
                "more than one date, and the order of the rows depends on it. Say which with "
                '`read_table(date_order="dmy")` or `read_table(date_order="mdy")`.'
            )


def _readings(
    cells: Cells, columns: Sequence[Cells], numerals: Numerals, order: str | None
) -> Iterator[Dates]:
    """One for each order of day and month that suits the column, if it holds dates that vary."""
    sample = cells.text[:: 1 + len(cells) // _SAMPLE].tolist()
    # Few numbers are so long as a date, which spares most columns the patterns.
    if sum(len(cell) > 4 and is_date(cell) for cell in sample) > len(sample) / 2:
        # Most dates start with a digit, which is far quicker to see than their whole pattern.
        is_dated = each(lambda cell: cell[:1].isdigit() or is_date(cell), cells.text, bool)
        yield from _spelt(cells, is_dated, columns, order)
    elif names_a_date(cells.name):
        yield from _numeric(cells, columns, numerals, order)


def _spelt(
    cells: Cells, is_dated: np.ndarray, columns: Sequence[Cells], order: str | None
) -> Iterator[Dates]:
    dated = cells.take(is_dated)
    readings = []
    try:
        readings.append(read_moments(dated, order))
    except InputError:
        for possible in () if order else DATE_ORDERS:
            with contextlib.suppress(InputError):
                readings.append(read_moments(dated, possible))
    for moments in readings:
        sources = (cells,)
        local = moments.days * DAY + moments.seconds
        offsets = np.nan_to_num(moments.offsets)
        # Offsets tell apart zones, and the hour that comes twice when the clocks go back.
        if moments.seconds.any() and (np.ptp(offsets) > 3600 or _has_repeats(local)):
            local = local - offsets
        elif _has_repeats(local) and (clock := _times_of_day(columns, is_dated)):
            sources = (cells, clock[0])
            local = local + clock[1]
        yield from _timed(sources, is_dated, local)


def _times_of_day(columns: Sequence[Cells], rows: np.ndarray) -> tuple[Cells, np.ndarray] | None:
    """The first column that has one in all these rows, and its seconds."""
    for cells in columns:
        first = cells.text[rows.argmax()]
        if ":" in first or first.count(".") == 2:
            seconds = each_distinct(time_of_day, cells.text[rows], float)
            if not np.isnan(seconds).any():
                return cells, seconds
    return None


def _numeric(
    cells: Cells, columns: Sequence[Cells], numerals: Numerals, order: str | None
) -> Iterator[Dates]:
    numbers = numerals.rough(cells)
    is_dated = np.abs(numbers) < 1e13
    numbers = numbers[is_dated]
    name = folded(cells.name)
    if len(numbers) < 2 or (numbers % 1).any() or not numerals.is_missing(cells)[~is_dated].all():
        return
    years = next((other for other in columns if folded(other.name) == "year"), None)
    if years is not None and name in ("month", "week"):
        codes = 100 * np.nan_to_num(numerals.rough(years)[is_dated]).clip(0, 9999) + numbers
        if (days := coded_days(codes, name)) is not None and not _has_repeats(days):
            yield from _timed((cells, years), is_dated, days * DAY)
            return
    if (days := coded_days(numbers, name)) is not None:
        yield from _timed((cells,), is_dated, days * DAY)
    elif is_numeric_date(cells.name, numbers) and numbers.min() > 1e8:
        yield from _timed((cells,), is_dated, numbers / (1000 if numbers.min() > 1e11 else 1))
    elif is_numeric_date(cells.name, numbers) and numbers.min() > 1e4:
        yield from _spelt(cells, is_dated, columns, order)
    elif name in (*PERIODS, "period") and _number_periods(numbers):
        whole = numbers.astype(np.int64)
        yield Dates((cells,), is_dated, whole, numbered_calendar(whole), are_numbers=True)


def _number_periods(numbers: np.ndarray) -> bool:
    """Not if they start again, as the weeks from one summer to the next do."""
    rises, falls = ((sign * np.diff(numbers) > 0).sum() for sign in (1, -1))
    if min(rises, falls) == 0:
        return len(numbers) > 2
    is_whole_run = np.ptp(numbers) < len(numbers) * 1.1
    return min(rises, falls) > 1 and len(numbers) >= _LEAST_SHUFFLED and is_whole_run


def _timed(sources: tuple[Cells, ...], is_dated: np.ndarray, times: np.ndarray) -> Iterator[Dates]:
    seconds = times.round().astype(np.int64)
    if len(seconds) > 1 and np.ptp(seconds):
        days = seconds // DAY
        is_daily = len(np.unique(days)) == len(np.unique(seconds))
        calendar = daily_calendar(days) if is_daily else clock_calendar(seconds)
        yield Dates(sources, is_dated, seconds, calendar)


def _has_repeats(values: np.ndarray) -> bool:
    return len(np.unique(values)) < len(values)
