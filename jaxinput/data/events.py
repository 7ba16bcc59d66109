"""From a log of events to the times between them."""

import re
from collections.abc import Sequence

import numpy as np

from jaxinput.data.cells import Cells, each_distinct, find_names, folded, pick
from jaxinput.data.columns import ColumnReader, Input
from jaxinput.data.options import SECONDS, ReadOptions
from jaxinput.data.roles import is_numeric_date
from jaxinput.data.times import is_date, read_clock, read_moments, time_of_day
from jaxinput.errors import InputError
from jaxinput.notes import caution, info
from jaxinput.text import counted, quoted

GAP_NAME = "interarrival"

_DAY = SECONDS["d"]
# A night is a daily pause of at least two hours that dwarfs the gaps within a day.
_SHORTEST_NIGHT = 2 * SECONDS["h"]
_NIGHT_GAPS = 5


def inputs_from_log(columns: Sequence[Cells], reader: ColumnReader) -> list[Input]:
    """One row an event, in time order: the time since the one before, then its other columns."""
    options, notes = reader.options, reader.notes
    stamps = pick(columns, options.arrivals)
    others = [cells for cells in columns if cells.name not in {stamp.name for stamp in stamps}]
    if GAP_NAME in [cells.name for cells in others]:
        raise InputError(
            f"A column is already named {GAP_NAME!r}. Rename it, or drop `read_table(arrivals=…)`."
        )
    timed = np.flatnonzero(~np.any([reader.numerals.is_missing(c) for c in stamps], axis=0))
    if len(timed) < 2:
        raise InputError(f"Fewer than two events have a time in {quoted(options.arrivals)}.")
    if untimed := len(stamps[0]) - len(timed):
        notes.add(
            caution(
                "untimed-rows",
                f"Left out {counted(untimed, 'row')} without a time; gaps there are too long.",
                rows=int(untimed),
            )
        )
    times, clock = _event_times([cells.take(timed) for cells in stamps], others, reader)
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    # Subtracting large clock readings leaves rounding noise far below a microsecond.
    gaps = gaps if clock is None else gaps.round(6)
    if options.max_gap is not None:
        pauses, what = gaps > _longest_gap(options), f"over {options.max_gap}"
    else:
        pauses = np.zeros(len(gaps), bool) if clock is None else _nights(gaps, clock[order])
        what = "between working days"
    if pauses.all():
        raise InputError(
            f"Every gap is over {options.max_gap}. Give a larger `read_table(max_gap=…)`."
        )
    unit = "the column's own unit" if clock is None else options.time_unit
    sorting = ", once sorted by time" if (np.diff(times) < 0).any() else ""
    ties = f" {(gaps == 0).sum():,} of the gaps are 0." if (gaps == 0).any() else ""
    notes.add(
        info(
            "gaps-between-events",
            f"{GAP_NAME!r} is the time since the event before, in {unit}, for "
            f"{counted(len(times), 'event')}{sorting}. The first has no gap, and is left "
            f"out.{ties}",
        )
    )
    if pauses.any():
        notes.add(
            caution(
                "pauses-left-out",
                f"Left out {counted(pauses.sum(), 'gap')} {what}, and the event that ends each. "
                "Set the longest gap to keep with `read_table(max_gap=…)`.",
                gaps=int(pauses.sum()),
            )
        )
    gap = Input(GAP_NAME, gaps[~pauses] / SECONDS[options.time_unit])
    wanted = [name for name in options.columns if folded(name) != GAP_NAME]
    if options.columns and not wanted:
        return [gap]
    rows = timed[order[1:][~pauses]]
    inputs = reader.read_all([cells.take(rows) for cells in others], wanted)
    place = find_names([GAP_NAME], options.columns)[0] if len(wanted) < len(options.columns) else 0
    return [*inputs[:place], gap, *inputs[place:]]


def _event_times(
    stamps: Sequence[Cells], others: Sequence[Cells], reader: ColumnReader
) -> tuple[np.ndarray, np.ndarray | None]:
    """Seconds from any origin, and the same on the local clock if the log has one."""
    options, first = reader.options, stamps[0].take(slice(1)).strings()[0]
    if len(stamps) == 1 and read_clock(first):
        _check_one_day(stamps[0], others)
        seconds = each_distinct(_elapsed, stamps[0].strings(), float)
        return _checked_times(stamps[0], seconds), seconds
    if len(stamps) == 1 and not np.isnan(reader.numerals.read_typed(first)):
        numbers = reader.numerals.read(stamps[0])
        if not np.isfinite(numbers).all():
            _checked_times(stamps[0], np.where(np.isfinite(numbers), 0, np.nan))
        if not is_numeric_date(stamps[0].name, numbers) or numbers.min() > 1e8:
            return numbers * SECONDS[options.time_unit], None
        if numbers.max() < 100_000:  # a spreadsheet's days, good to a millisecond
            return (seconds := (numbers * _DAY).round(3)), seconds
    if len(stamps) == 2 and read_clock(first):
        stamps = stamps[::-1]
    days, seconds, offsets = read_moments(stamps[0], options.date_order)
    if len(stamps) == 2:
        seconds = _checked_times(stamps[1], each_distinct(time_of_day, stamps[1].strings(), float))
    local = (days - days.min()) * _DAY + seconds
    return local - offsets, local


def _elapsed(cell: str) -> float:
    clock = read_clock(cell)
    return np.nan if clock is None else clock.seconds


def _checked_times(cells: Cells, seconds: np.ndarray) -> np.ndarray:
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


def _nights(gaps: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """The gaps that span a night. A day ends at its quietest time, which need not be midnight."""
    hours = np.sort(clock % _DAY)
    quiet = np.diff(hours, append=hours[0] + _DAY)
    day_end = hours[quiet.argmax()] + quiet.max() / 2
    overnight = np.diff((clock - day_end) // _DAY) > 0
    # Where a day has hardly any events, as with failures, gaps of days are the data.
    if not overnight.any() or overnight.mean() > 1 / 3 or not gaps[~overnight].any():
        return np.zeros(len(gaps), bool)
    shortest = max(_SHORTEST_NIGHT, _NIGHT_GAPS * gaps[~overnight].mean())
    return overnight & (np.median(gaps[overnight]) > shortest)


def _longest_gap(options: ReadOptions) -> float:
    units = "|".join(SECONDS)
    match = re.fullmatch(rf"([0-9]+\.?[0-9]*|inf) ?({units})?", str(options.max_gap).strip())
    if match is None:
        raise InputError(
            f"`max_gap=…` takes a length such as 90s, 30min, 1h or 2d, not {options.max_gap!r}."
        )
    return float(match[1]) * SECONDS[match[2] or options.time_unit]
