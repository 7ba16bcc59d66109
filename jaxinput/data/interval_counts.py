"""Arrivals from their counts by interval, such as the calls in each half hour."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, each, each_distinct, folded, pick
from jaxinput.data.columns import ColumnReader, Input, table_of
from jaxinput.data.limits import check_shape
from jaxinput.data.options import COUNT_LAYOUTS
from jaxinput.data.roles import has_repeats
from jaxinput.data.table import EventLog, Table
from jaxinput.data.times import WEEKDAY, is_date, time_of_day
from jaxinput.data.timestamps import Times, check_one_day, read_times
from jaxinput.errors import InputError
from jaxinput.notes import Setting, caution, read_setting
from jaxinput.runtime.log_terms import DAY, GAP_NAME, SECONDS, WEEKDAYS
from jaxinput.runtime.text import counted, quoted

_RANGE = re.compile(r"\s*(?:-|–|—|\bto\b)\s*")
_HOUR = re.compile(r"(\d\d?)\s*(?:h|([ap]\.?m\.?))?", re.IGNORECASE | re.ASCII)
_NUMBERED_DAY = re.compile(r"(?:day|d)?[ _]?(\d{1,4})", re.IGNORECASE | re.ASCII)
_SERIAL_DAY = re.compile(r"[3-5][0-9]{4}")
# Days that have only a weekday's name are laid out from this Monday, in 1970.
_MONDAY = 4
_NO_COUNTS = caution("columns-set-aside", "Set aside, as holding no interval's counts: {}.")


class _Intervals(NamedTuple):
    starts: np.ndarray
    """Seconds since midnight of the day ``origin``."""
    widths: np.ndarray
    counts: np.ndarray
    origin: int | None


def table_from_counts(columns: Sequence[Cells], reader: ColumnReader) -> Table:
    """The gaps between events that are spread evenly in each interval, and the log of counts."""
    intervals = (_listed if reader.options.arrivals else _tabulated)(columns, reader)
    order = np.argsort(intervals.starts, kind="stable")
    days = intervals.starts.min() // DAY
    starts = intervals.starts[order] - days * DAY
    widths = intervals.widths[order]
    counts = intervals.counts[order]
    unseen = _unseen(starts, counts, reader)
    if (total := np.nansum(counts)) < 3:
        raise InputError("The counts come to fewer than three events. Check the layout.")
    check_shape(int(total), 1, "Written out as events, the table")
    whole = np.nan_to_num(counts).astype(int)
    of_event = np.repeat(np.arange(len(whole)), whole)
    places = np.arange(len(of_event)) - (np.cumsum(whole) - whole)[of_event] + 0.5
    spread = np.sort(starts[of_event] + widths[of_event] * places / whole[of_event])
    unit = reader.options.time_unit
    reader.notes.info(
        "interval-counts",
        f"Read {counted(len(spread), 'arrival')} in {counted(len(starts), 'interval')} of "
        f"{np.median(widths) / 60:g} minutes, each named by its start. Time that no interval "
        f"covers has no arrivals. {GAP_NAME!r} is the time between them, in {unit}.",
        events=len(spread),
    )
    log = EventLog(
        starts[of_event],
        unit,
        None if intervals.origin is None else intervals.origin + int(days),
        widths=widths[of_event],
        watched=np.array([starts[0], (starts + widths).max()]),
        unseen=np.c_[starts, starts + widths][unseen],
    )
    return table_of([Input(GAP_NAME, np.diff(spread) / SECONDS[unit])], log)


def _listed(columns: Sequence[Cells], reader: ColumnReader) -> _Intervals:
    """The intervals of a table that has a row for each."""
    stamps = pick(columns, reader.options.arrivals)
    (cells,) = pick(columns, [reader.options.counts or ""])
    if (blank := np.any([reader.numerals.is_missing(stamp) for stamp in stamps], axis=0)).any():
        raise InputError(f"Row {cells.rows[blank.argmax()]} has no time. Fill it in, or delete it.")
    others = [column for column in columns if not any(column is used for used in (*stamps, cells))]
    for column in others:
        reader.notes.set_aside(_NO_COUNTS, column.name)
    if len(stamps) == 2 and not np.isnan(_spans(stamps[1].strings())[:, 0]).any():
        days, origin = _days(stamps[0], reader, repeats=True)
        starts, widths = _placed(stamps[1])
        starts = starts + days * DAY
    else:
        check_one_day(stamps, others)
        times = _all_times(stamps, reader)
        starts = times.local
        origin = times.origin
        widths = _even_widths(times.local)
    counts = _counts(cells, reader)
    firsts = np.unique(starts, return_index=True)[1]
    if repeats := len(starts) - len(firsts):
        # Files that overlap repeat whole rows. Queues that share an interval differ somewhere.
        distinct_rows = set(zip(*(column.strings() for column in columns), strict=True))
        are_copies = len(distinct_rows) == len(firsts)
        fate = "are copies, and count once" if are_copies else "have their counts added"
        text = f"Rows for an interval that comes again {fate}: {counted(repeats, 'row')}."
        reader.notes.caution("intervals-repeated", text, rows=repeats)
        if are_copies:
            return _Intervals(starts[firsts], widths[firsts], counts[firsts], origin)
    return _Intervals(starts, widths, counts, origin)


def _tabulated(columns: Sequence[Cells], reader: ColumnReader) -> _Intervals:
    """The header names the times or the days, and the first other column the days or the times."""
    has_day_rows = reader.options.counts == COUNT_LAYOUTS[0]
    names = np.array([cells.name for cells in columns], object)
    is_used = ~np.isnan(_spans(names)[:, 0]) if has_day_rows else each(_is_day, names, bool)
    if is_used.all() or not is_used.any():
        wanted = "times such as 08:30" if has_day_rows else "dates or weekdays"
        raise InputError(
            f"The header should hold {wanted}, beside a column of labels, and has {quoted(names)}. "
            "Check the layout, or name the header's row with " + read_setting("header") + "."
        )
    first = columns[int(is_used.argmin())]
    for name in names[~is_used][1:]:
        reader.notes.set_aside(_NO_COUNTS, name)
    title = "the header's " + ("time" if has_day_rows else "date")
    header = Cells.of(title, names[is_used], np.full(is_used.sum(), first.rows[0] - 1))
    days, origin = _days(first if has_day_rows else header, reader)
    times = header if has_day_rows else first
    starts, widths = _placed(times)
    if has_repeats(starts):
        raise InputError(f"A time comes twice in {times.name!r}. Use a 24-hour clock.")
    # Times that run on past midnight belong to the next day.
    if len(falls := np.flatnonzero(np.diff(starts) < 0)) == 1 and starts[-1] < starts[0]:
        if starts[falls[0]] < 13 * SECONDS["h"]:
            raise InputError(f"The times in {times.name!r} go back at noon. Use a 24-hour clock.")
        starts[falls[0] + 1 :] += DAY
    counts = np.array([_counts(cells, reader) for cells in compress(columns, is_used)])
    starts = days[:, None] * DAY + starts
    counts = counts.T if has_day_rows else counts
    return _Intervals(starts.ravel(), np.resize(widths, starts.size), counts.ravel(), origin)


def _all_times(stamps: Sequence[Cells], reader: ColumnReader) -> Times:
    times = read_times(stamps, reader)
    stamps[0].refuse_any(np.isnan(times.local), "which is not a date like the others.")
    return times


def _counts(cells: Cells, reader: ColumnReader) -> np.ndarray:
    counts = reader.numerals.read(cells)
    is_wrong = (counts < 0) | (np.nan_to_num(counts) % 1 != 0) | np.isinf(counts)
    cells.refuse_any(is_wrong, "which is not a count. Give each day's own, not averages.")
    return counts


def _spans(labels: np.ndarray) -> np.ndarray:
    """The start and end, as far as they can be read, of labels such as 8, 8:30 or 8:00-8:30."""

    def seconds(text: str) -> float:
        hour = _HOUR.fullmatch(text)
        return time_of_day(f"{hour[1]}:00{hour[2] or ''}" if hour else text)

    def span(label: str) -> list[float]:
        ends = [seconds(text) for text in _RANGE.split(label)]
        return [*ends, np.nan][:2] if len(ends) < 3 and not np.isnan(ends).any() else [np.nan] * 2

    return each_distinct(span, labels, (float, 2))


def _placed(times: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The intervals' starts and widths."""
    starts, ends = _spans(times.strings()).T
    fault = "which is not a time such as 08:30. Correct it, or check the layout."
    times.refuse_any(np.isnan(starts), fault)
    if np.isnan(ends).any():
        return starts, _even_widths(starts)
    # 8:00-8:29 means the half hour.
    ends = ends + np.where(ends % 300 == 240, 60, 0)
    return starts, (ends - starts - 1) % DAY + 1


def _even_widths(starts: np.ndarray) -> np.ndarray:
    steps = np.diff(np.unique(starts.round(3)))
    if not len(steps) or steps.min() > DAY:
        raise InputError("Counts need two or more intervals, each of a day at most.")
    if (steps[steps < DAY / 4] % steps.min()).any():
        raise InputError(
            "The intervals differ in length. Give each its end too, as in 08:00-08:30, or read a "
            "log of single events without " + Setting("counts") + "."
        )
    return np.full(len(starts), steps.min())


def _is_day(label: str) -> bool:
    return bool(
        is_date(label)
        or _SERIAL_DAY.fullmatch(label)
        or _NUMBERED_DAY.fullmatch(label)
        or _weekday(label) is not None
    )


def _weekday(label: str) -> int | None:
    # A name that comes again in a header has been given a number.
    if not re.fullmatch(rf"{WEEKDAY}\W*(?:_?\d+\)?)?", folded(label)):
        return None
    return [name[:3].lower() for name in WEEKDAYS].index(folded(label)[:3])


def _days(
    cells: Cells, reader: ColumnReader, repeats: bool = False
) -> tuple[np.ndarray, int | None]:
    """Each row's day, and the first date if known. With ``repeats``, a day has several rows."""
    labels = cells.strings().tolist()
    weekdays = list(map(_weekday, labels))
    numbers = list(map(_NUMBERED_DAY.fullmatch, labels))
    if None not in weekdays:
        steps = np.diff(np.array(weekdays), prepend=weekdays[0] or 0) % 7
        steps[1:][steps[1:] == 0] = 0 if repeats else 7
        return np.cumsum(steps), _MONDAY + (weekdays[0] or 0)
    if None not in numbers:
        days = np.array([int(number[1]) for number in numbers if number])
        origin = None
    else:
        times = _all_times([cells], reader)
        if times.origin is None:
            raise InputError(f"{cells.cite(0)}, which is not a date. Check the layout.")
        days = times.local // DAY
        origin = times.origin
    if not repeats and has_repeats(days):
        raise InputError(
            f"A day comes twice in {cells.name!r}. Add its counts up, or keep one kind of row "
            "with " + read_setting("where") + "."
        )
    return days, origin


def _unseen(starts: np.ndarray, counts: np.ndarray, reader: ColumnReader) -> np.ndarray:
    """Which counts were lost. A stretch of cells that is empty every week is a closed time."""
    blank = np.isnan(counts)
    places = np.unique(starts % (7 * DAY), return_inverse=True)[1]
    is_alone = ~np.roll(blank, 1) & ~np.roll(blank, -1) & (np.bincount(places)[places] == 1)
    unseen = blank & ((np.bincount(places, ~blank)[places] > 0) | is_alone)
    if blank.any():
        reader.notes.caution(
            "counts-missing",
            f"Of {counted(blank.sum(), 'empty count')}, {(blank & ~unseen).sum():,} are empty "
            "at that time of every week, and are taken as closed hours. Any others are left "
            "out.",
            cells=int(blank.sum()),
        )
    return unseen
