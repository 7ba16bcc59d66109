"""From a log of events to the times between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, find_names, folded, pick
from jaxinput.data.columns import ColumnReader, Input
from jaxinput.data.table import EventLog
from jaxinput.data.timestamps import Times, check_one_day, holds_clocks, read_times
from jaxinput.data.units import check_load
from jaxinput.errors import InputError
from jaxinput.notes import caution, info
from jaxinput.runtime.log_terms import DAY, GAP_NAME, SECONDS, read_length
from jaxinput.runtime.text import counted

# A night is a daily pause of at least two hours that dwarfs the gaps within a day.
_SHORTEST_NIGHT = 2 * SECONDS["h"]
_NIGHT_GAPS = 5


def inputs_from_log(columns: Sequence[Cells], reader: ColumnReader) -> tuple[list[Input], EventLog]:
    """One row an event, in time order: the time since the one before, then its other columns."""
    options = reader.options
    stamps = pick(columns, reader.options.arrivals)
    others = [cells for cells in columns if cells.name not in {stamp.name for stamp in stamps}]
    if GAP_NAME in [cells.name for cells in others]:
        raise InputError(
            f"A column is already named {GAP_NAME!r}. Rename it, or drop `read_table(arrivals=…)`."
        )
    check_one_day(stamps, others)
    times = read_times(stamps, reader)
    timed = np.flatnonzero(check_timed(times.elapsed, stamps[-1], reader))
    times = times.take(timed)
    order = np.argsort(times.elapsed, kind="stable")
    wanted = [name for name in options.columns if folded(name) != GAP_NAME]
    in_order = [cells.take(timed[order[1:]]) for cells in others]
    inputs = reader.read_all(in_order, wanted) if wanted or not options.columns else []
    (gap, *inputs), log = between_events(times, inputs, reader)
    if not times.is_numeric or options.units.keys() & {stamps[0].name}:
        plain = {cells.name for cells in others if not holds_clocks(cells)} - options.units.keys()
        numbers = {
            each.name: each.values for each in inputs if each.name in plain and not each.labels
        }
        check_load(gap.values * SECONDS[options.time_unit], numbers, options)
    place = find_names([GAP_NAME], options.columns)[0] if len(wanted) < len(options.columns) else 0
    return [*inputs[:place], gap, *inputs[place:]], log


def check_timed(times: np.ndarray, cells: Cells, reader: ColumnReader) -> np.ndarray:
    """Which rows have a time. Those without may be no more than the chance error of the count."""
    is_timed = ~np.isnan(times)
    if is_timed.sum() < 2:
        raise InputError(f"Fewer than two events have a time in {cells.name!r}.")
    if untimed := int((~is_timed).sum()):
        text = (
            f"{cells.name!r} has no time in {untimed:,} of {len(times):,} rows, first in row "
            f"{cells.rows[~is_timed].min()}."
        )
        if untimed**2 > len(times) and not reader.options.skip_invalid:
            raise InputError(
                f"{text} If those did happen, the log would seem quieter than it was. To leave "
                "them out, give `read_table(skip_invalid=True)`."
            )
        reader.notes.add(caution("untimed-rows", f"{text} They are left out.", rows=untimed))
    return is_timed


def between_events(
    times: Times, inputs: Sequence[Input], reader: ColumnReader
) -> tuple[list[Input], EventLog]:
    """The gaps, then ``inputs``. Those are of every event but the first, in time order."""
    options = reader.options
    notes = reader.notes
    sorting = ", once sorted by time" if (np.diff(times.elapsed) < 0).any() else ""
    times = times.take(np.argsort(times.elapsed, kind="stable"))
    # Subtracting large clock readings leaves rounding noise far below a microsecond.
    gaps = np.diff(times.elapsed) if times.is_numeric else np.diff(times.elapsed).round(6)
    if options.max_gap is not None:
        longest = read_length("`max_gap=…`", options.max_gap, options.time_unit)
        pauses = gaps > longest
        what = f"over {options.max_gap}"
    else:
        pauses = np.zeros(len(gaps), bool) if times.is_numeric else _nights(gaps, times.local)
        what = "between working days"
    if pauses.all():
        raise InputError(
            f"Every gap is over {options.max_gap}. Give a larger `read_table(max_gap=…)`."
        )
    is_unit_known = not times.is_numeric or options.is_unit_stated or bool(options.units)
    unit = options.time_unit if is_unit_known else "the column's own unit"
    ties = f" {(gaps == 0).sum():,} of the gaps are 0." if (gaps == 0).any() else ""
    notes.add(
        info(
            "gaps-between-events",
            f"{GAP_NAME!r} is the time since the event before, in {unit}, for "
            f"{counted(len(gaps) + 1, 'event')}{sorting}. The first has no gap, and is left "
            f"out.{ties}",
            unit=options.time_unit,
        )
    )
    notes.record(time_unit=options.time_unit)
    if pauses.any():
        notes.add(
            caution(
                "pauses-left-out",
                f"Left out {counted(pauses.sum(), 'gap')} {what}, and the event that ends each. "
                "Set the longest gap to keep with `read_table(max_gap=…)`.",
                gaps=int(pauses.sum()),
            )
        )
    days = times.local[0] // DAY
    local = times.local - days * DAY
    log = EventLog(
        local,
        options.time_unit,
        None if times.origin is None else times.origin + int(days),
        {found.name: found.values for found in inputs},
        unseen=_skipped(local, gaps),
        is_unit_known=is_unit_known,
    )
    # The clock has room for only one pass of an hour that is repeated.
    log = log.take(local >= np.maximum.accumulate(local))
    inputs = [Input(GAP_NAME, gaps / SECONDS[options.time_unit]), *inputs]
    return [replace(found, values=found.values[~pauses]) for found in inputs], log


def _skipped(clock: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The start and end of each hour that the clock skips while events are coming."""
    leaps = (np.diff(clock) - gaps).round()
    ends = clock[1:] // SECONDS["h"] * SECONDS["h"]
    return np.c_[ends - leaps, ends][leaps > gaps]


def _nights(gaps: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """The gaps that span a night. A day ends at its quietest time, which need not be midnight."""
    hours = np.sort(clock % DAY)
    quiet = np.diff(hours, append=hours[0] + DAY)
    day_end = hours[quiet.argmax()] + quiet.max() / 2
    overnight = np.diff((clock - day_end) // DAY) > 0
    # Where a day has hardly any events, as with failures, gaps of days are the data.
    if not overnight.any() or overnight.mean() > 1 / 3 or not gaps[~overnight].any():
        return np.zeros(len(gaps), bool)
    shortest = max(_SHORTEST_NIGHT, _NIGHT_GAPS * gaps[~overnight].mean())
    return overnight & (np.median(gaps[overnight]) > shortest)
