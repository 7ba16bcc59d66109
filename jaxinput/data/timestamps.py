"""A log's column of times, however it is written, as seconds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, each_distinct
from jaxinput.data.columns import ColumnReader
from jaxinput.data.roles import is_numeric_date
from jaxinput.data.times import is_date, read_clock, read_moments, time_of_day
from jaxinput.durations import DAY, SECONDS
from jaxinput.errors import InputError
from jaxinput.notes import warning

_SPREADSHEET_1970, _SPREADSHEET_DAYS = 25_569, (30_000, 60_000)
_SECONDS_SINCE_1970 = 5e8, 5e9


class Times(NamedTuple):
    elapsed: np.ndarray
    """Seconds from the origin, which no change of the clocks disturbs."""
    local: np.ndarray
    """The same on the local clock."""
    origin: int | None
    """The day, counted from 1970, at whose midnight both are 0. None without dates."""
    is_numeric: bool = False
    """Whether they were plain numbers, of a unit that only the user knows."""

    def take(self, kept: np.ndarray) -> "Times":
        return self._replace(elapsed=self.elapsed[kept], local=self.local[kept])

    def since(self, origin: int | None) -> "Times":
        shift = ((self.origin or 0) - (origin or 0)) * DAY
        return Times(self.elapsed + shift, self.local + shift, origin, self.is_numeric)


def read_times(stamps: Sequence[Cells], others: Sequence[Cells], reader: ColumnReader) -> Times:
    """From one column, or from a date and a time. No cell may be missing."""
    options, first = reader.options, stamps[0].take(slice(1)).strings()[0]
    if len(stamps) == 1 and read_clock(first):
        _check_one_day(stamps[0], others)
        seconds = _checked(stamps[0], each_distinct(_elapsed, stamps[0].strings(), float))
        return Times(seconds, seconds, None)
    if len(stamps) == 1 and not np.isnan(reader.numerals.read_typed(first)):
        numbers = reader.numerals.read(stamps[0])
        _checked(stamps[0], np.where(np.isfinite(numbers), 0, np.nan))
        is_day = is_numeric_date(stamps[0].name, numbers) or _is_days(stamps[0], numbers, reader)
        if not is_day or numbers.min() > 1e8:
            seconds, (low, high) = numbers * SECONDS[options.time_unit], _SECONDS_SINCE_1970
            return Times(seconds, seconds, 0 if low < seconds.min() < high else None, True)
        if numbers.max() < 100_000:  # a spreadsheet's days, good to a millisecond
            return Times(seconds := (numbers * DAY).round(3), seconds, -_SPREADSHEET_1970)
    if len(stamps) == 2 and read_clock(first):
        stamps = stamps[::-1]
    days, seconds, offsets = read_moments(stamps[0], options.date_order)
    if len(stamps) == 2:
        seconds = _checked(stamps[1], each_distinct(time_of_day, stamps[1].strings(), float))
    local = (days - days.min()) * DAY + seconds
    return Times(local - offsets, local, int(days.min()))


def _is_days(cells: Cells, numbers: np.ndarray, reader: ColumnReader) -> bool:
    """Whether they are surely a spreadsheet's days: only as such are they whole seconds."""
    if not _SPREADSHEET_DAYS[0] <= numbers.min() <= numbers.max() < _SPREADSHEET_DAYS[1]:
        return False
    as_days, as_given = (abs(x - x.round()).max() for x in (numbers * DAY, numbers * 1000))
    if as_days < 0.05 and as_given > 1e-3 and len(numbers) > 3:
        return True
    if np.ptp(numbers) < numbers.min() / 10 and reader.options.time_unit != "d":
        reader.notes.add(
            warning(
                "maybe-days",
                f"The times in {cells.name!r} are taken as {reader.options.time_unit}, but could "
                "be a "
                "spreadsheet's dates. If so, format them as dates, or give "
                '`read_table(time_unit="d")`.',
            )
        )
    return False


def _elapsed(cell: str) -> float:
    clock = read_clock(cell)
    return np.nan if clock is None else clock.seconds


def _checked(cells: Cells, seconds: np.ndarray) -> np.ndarray:
    if np.isnan(seconds).any():
        raise InputError(
            f"{cells.cite(np.isnan(seconds).argmax())}, which is not a time such as 14:05:30. "
            "Correct it, or name it with `read_table(missing=…)`."
        )
    return seconds


def _check_one_day(times: Cells, others: Sequence[Cells]) -> None:
    """Sorting several days by the clock alone would shuffle them into one very busy day."""
    for cells in others:
        days = set(cells.strings().tolist()) - {""}
        numbers = [float(day) for day in days if day.isascii() and day.isdigit()]
        compact = len(numbers) == len(days) > 0 and is_numeric_date(cells.name, np.array(numbers))
        if len(days) > 1 and (compact or is_date(min(days))):
            raise InputError(
                f"{times.name!r} has times without dates, and {cells.name!r} has several dates. "
                f'Give both: `read_table(arrivals=["{cells.name}", "{times.name}"])`.'
            )
