"""A log's columns of times, however they are written, as instants and as a local clock."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, each_distinct
from jaxinput.data.columns import ColumnReader
from jaxinput.data.roles import is_numeric_date, name_words, seconds_in
from jaxinput.data.times import is_date, read_clock, read_moments, time_of_day
from jaxinput.data.zones import Stamps, on_one_clock
from jaxinput.errors import InputError
from jaxinput.notes import Setting, read_setting
from jaxinput.runtime.log_terms import DAY
from jaxinput.runtime.text import counted, quoted

_SPREADSHEET_1970 = 25_569
_SPREADSHEET_DAYS = (30_000, 60_000)
# Numbers in this range are taken as seconds since 1970.
_EARLIEST_SECOND = 5e8
_LATEST_SECOND = 5e9
# A stray date is this many years from the middle of the log, and this many times its middle half.
_STRAY_YEARS = 5
_STRAY_SPREADS = 50
_LEAST_FOR_STRAYS = 10
_NOT_A_TIME = "which is not a time such as 14:05:30. Correct it, or name it with "


class Times(NamedTuple):
    """The times of a log's rows, with NaN for one that is missing."""

    elapsed: np.ndarray
    """Seconds from the origin, which no change of the clocks disturbs."""
    local: np.ndarray
    """The same on the local clock."""
    origin: int | None
    """The day, counted from 1970, at whose midnight the local clock is 0. None without dates."""
    is_numeric: bool = False
    """Whether they were plain numbers, of a unit that only the user knows."""

    def take(self, kept: np.ndarray | tuple[slice, int]) -> "Times":
        return self._replace(elapsed=self.elapsed[kept], local=self.local[kept])


class _Written(NamedTuple):
    seconds: np.ndarray
    days: np.ndarray | None = None
    offsets: np.ndarray | float = np.nan
    is_numeric: bool = False


def read_times(stamps: Sequence[Cells], reader: ColumnReader) -> Times:
    """The times in one column, or in a column of dates and one of times of day."""
    times = read_time_columns([stamps], np.arange(len(stamps[0])), reader)
    return times.take(np.s_[:, 0])


def read_time_columns(
    columns: Sequence[Sequence[Cells]], cases: np.ndarray, reader: ColumnReader
) -> Times:
    """Times as (rows, columns), on one clock. A row's times come in the order of the columns."""
    seconds, days, offsets = np.full((3, len(cases), len(columns)), np.nan)
    written = []
    for place, stamps in enumerate(columns):
        present = ~np.any([reader.numerals.is_missing(cells) for cells in stamps], axis=0)
        if not present.any():
            raise InputError(f"No row has a time in {quoted(cells.name for cells in stamps)}.")
        written.append(column := _read([cells.take(present) for cells in stamps], reader))
        seconds[present, place] = column.seconds
        offsets[present, place] = column.offsets
        days[present, place] = 0 if column.days is None else column.days
        if (column.days is None) != (written[0].days is None):
            raise InputError(
                f"Of {quoted([columns[0][-1].name, stamps[-1].name])}, only one has dates. "
                + Setting("log")
                + " takes the times at which an activity started and ended, not how long it took."
            )
        has_other_dates = column.days is not None and stamps[0].name != columns[0][0].name
        if place and not column.is_numeric and not has_other_dates:
            # The row has one date at most, so a much earlier clock has passed midnight.
            before = np.fmax.reduce(seconds[:, :place], axis=1)
            seconds[seconds[:, place] < before - DAY / 2, place] += DAY
    if written[0].days is None:
        if reader.options.time_zone is not None:
            raise InputError(
                f"{columns[0][-1].name!r} has no dates. Leave " + Setting("time_zone") + " out."
            )
        return Times(seconds, seconds, None, written[0].is_numeric)

    def cite(marked: np.ndarray) -> str:
        row, place = np.argwhere(marked)[0]
        return columns[place][-1].cite(row)

    if (is_stray := _is_stray(days)).any():
        text = f"{cite(is_stray)}, years from the rest. It and any like it count as missing:"
        reader.notes.info("stray-dates", f"{text} {counted(is_stray.sum(), 'cell')}.")
        days[is_stray] = offsets[is_stray] = np.nan
    origin = int(np.nanmin(days))
    wall = (days - origin) * DAY + seconds
    if np.isnan(offsets).all() and not np.nansum(seconds):
        return Times(wall, wall, origin)
    stamps = Stamps(wall + origin * DAY, offsets, cases, cite)
    as_written, as_local = on_one_clock(stamps, reader.options.time_zone, reader.notes)
    return Times(wall - as_written, wall + (as_local - as_written), origin)


def _read(stamps: Sequence[Cells], reader: ColumnReader) -> _Written:
    """The times as they were written, from columns in which no cell is missing."""
    first = stamps[0].string_at(0)
    if len(stamps) == 1 and read_clock(first):
        return _Written(_read_clocks(stamps[0], _elapsed))
    is_number = len(stamps) == 1 and not np.isnan(reader.numerals.read_typed(first))
    if is_number and (written := _read_numbers(stamps[0], reader)):
        return written
    if len(stamps) == 2 and read_clock(first):
        stamps = stamps[::-1]
    days, seconds, offsets = read_moments(stamps[0], reader.options.date_order)
    if len(stamps) == 2:
        seconds = _read_clocks(stamps[1], time_of_day)
    if {"utc", "gmt"} & set(name_words(stamps[-1].name)):
        offsets = np.nan_to_num(offsets)
    return _Written(seconds, days, offsets)


def _read_numbers(cells: Cells, reader: ColumnReader) -> _Written | None:
    """Times that are plain numbers; or None for dates in digits, such as 202404010933."""
    numbers = reader.numerals.read(cells)
    cells.refuse_any(~np.isfinite(numbers), _NOT_A_TIME + read_setting("missing") + ".")
    # Programs write 0 for a time that never came.
    positive = numbers[numbers > 0] if (numbers > 0).any() else numbers
    low = positive.min()
    high = positive.max()
    if any(1.9e7 * scale < low <= high < 2.1e7 * scale for scale in (1e4, 1e6)):
        return None
    for in_a_second in (1, 1e3, 1e6, 1e9):
        if _EARLIEST_SECOND < low / in_a_second <= high / in_a_second < _LATEST_SECOND:
            days, rest = np.divmod(numbers.clip(0), DAY * in_a_second)
            return _Written((rest / in_a_second).round(6), days, 0.0)
    is_named_date = is_numeric_date(cells.name, numbers)
    if is_named_date and high >= 100_000:
        return None
    if is_named_date or _are_spreadsheet_days(cells, numbers, reader):
        days, seconds = np.divmod((numbers * DAY).round(3), DAY)
        return _Written(seconds, days - _SPREADSHEET_1970)
    return _Written(numbers * seconds_in(cells.name, reader.options), is_numeric=True)


def _are_spreadsheet_days(cells: Cells, numbers: np.ndarray, reader: ColumnReader) -> bool:
    """Whether numbers are a spreadsheet's days. They are if only then they give whole seconds."""
    if not _SPREADSHEET_DAYS[0] <= numbers.min() <= numbers.max() < _SPREADSHEET_DAYS[1]:
        return False
    as_days, as_given = (abs(x - x.round()).max() for x in (numbers * DAY, numbers * 1000))
    if as_days < 0.05 and as_given > 1e-3 and len(numbers) > 3:
        return True
    if reader.options.is_unit_stated or cells.name in reader.options.units:
        return seconds_in(cells.name, reader.options) == DAY
    if np.ptp(numbers) < numbers.min() / 10:
        raise InputError(
            f"{cells.cite(0)}, which could be a spreadsheet's date or a count of seconds. Give "
            + read_setting("time_unit", "d")
            + " for dates, or else the unit that it is in."
        )
    return False


def _is_stray(days: np.ndarray) -> np.ndarray:
    """Dates such as 1900-01-01 or 9999-12-31, which stand for none, and mistyped years."""
    known = days[~np.isnan(days)]
    if len(known) < _LEAST_FOR_STRAYS:
        return np.zeros(days.shape, bool)
    distances = abs(days - np.quantile(known, 0.5, method="lower"))
    return distances > max(365 * _STRAY_YEARS, 2 * _STRAY_SPREADS * np.nanmedian(distances))


def _elapsed(cell: str) -> float:
    clock = read_clock(cell)
    return np.nan if clock is None else clock.seconds


def _read_clocks(cells: Cells, to_seconds: Callable[[str], float]) -> np.ndarray:
    seconds = each_distinct(to_seconds, cells.strings(), float)
    cells.refuse_any(np.isnan(seconds), _NOT_A_TIME + read_setting("missing") + ".")
    return seconds


def holds_clocks(cells: Cells) -> bool:
    """Whether it has times of day without dates."""
    return any(read_clock(cell) for cell in cells.text[cells.text != ""][:20])


def holds_dates(cells: Cells) -> bool:
    days = sorted(set(cells.strings().tolist()) - {""})
    if not days or {"birth", "born", "dob", "due"} & set(name_words(cells.name)):
        return False
    if all(day.isascii() and day.isdigit() for day in days):
        return is_numeric_date(cells.name, np.array(days, float))
    return is_date(days[len(days) // 2])


def check_one_day(stamps: Sequence[Cells], others: Sequence[Cells]) -> None:
    """Refuse times of day beside several dates, which would be sorted into one very busy day."""
    for cells in others if len(stamps) == 1 and holds_clocks(stamps[0]) else ():
        if holds_dates(cells) and len(set(cells.strings().tolist()) - {""}) > 1:
            raise InputError(
                f"{stamps[0].name!r} has times without dates, and {cells.name!r} has several "
                "dates. Give both: " + read_setting("arrivals", [cells.name, stamps[0].name]) + "."
            )
