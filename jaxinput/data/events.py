"""From a log of arrivals to the times between them, and to the patience that its waits show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, find_names, folded, pick
from jaxinput.data.columns import ColumnReader, Input, table_of
from jaxinput.data.fates import Fates
from jaxinput.data.filters import read_condition
from jaxinput.data.roles import check_load
from jaxinput.data.table import EventLog, Table, with_reading
from jaxinput.data.timestamps import Times, check_one_day, holds_clocks, read_times
from jaxinput.errors import InputError
from jaxinput.notes import Message, Setting, caution, read_setting
from jaxinput.runtime.log_records import Customers
from jaxinput.runtime.log_terms import DAY, GAP_NAME, PATIENCE, SECONDS, read_length
from jaxinput.runtime.text import counted, quoted

# A night is a daily pause of at least two hours that dwarfs the gaps within a day.
_SHORTEST_NIGHT = 2 * SECONDS["h"]
_NIGHT_GAPS = 5

_FEW_ABANDONING = 10


def table_from_log(columns: Sequence[Cells], reader: ColumnReader, fates: Fates) -> Table:
    """One row an event, in time order: the time since the one before, then its other columns."""
    options = reader.options
    stamps = pick(columns, options.arrivals)
    people = pick(columns, filter(None, {options.resource} - {options.classes}))
    others = [cells for cells in columns if cells.name not in {c.name for c in (*stamps, *people)}]
    if GAP_NAME in [cells.name for cells in others]:
        raise InputError(
            f"A column is already named {GAP_NAME!r}. Rename it, or "
            "drop " + read_setting("arrivals") + "."
        )
    check_one_day(stamps, others)
    times = read_times(stamps, reader)
    timed = np.flatnonzero(check_timed(times.elapsed, stamps[-1], reader))
    times = times.take(timed)
    order = np.argsort(times.elapsed, kind="stable")
    wanted = [name for name in options.columns if folded(name) != GAP_NAME]
    in_order = [cells.take(timed[order[1:]]) for cells in others]
    inputs = reader.read_all(in_order, wanted) if wanted or not options.columns else []
    customers = customers_of(times.take(order), inputs, 1)
    reader.notes.record(customers=replace(customers, **fates.take(timed[order[1:]])._asdict()))
    (gap, *inputs), log = between_events(times, inputs, reader)
    if not times.is_numeric or options.units.keys() & {stamps[0].name}:
        plain = {cells.name for cells in others if not holds_clocks(cells)} - options.units.keys()
        numbers = {
            each.name: each.values for each in inputs if each.name in plain and not each.labels
        }
        check_load(gap.values * SECONDS[options.time_unit], numbers, options)
    place = find_names([GAP_NAME], options.columns)[0] if len(wanted) < len(options.columns) else 0
    return table_of([*inputs[:place], gap, *inputs[place:]], log)


def customers_of(times: Times, inputs: Sequence[Input], first: int = 0) -> Customers:
    """From times in order. The ``inputs`` begin with the event numbered ``first``."""
    days = int(times.local[0] // DAY)
    local = np.maximum.accumulate(times.local)[first:] - days * DAY
    values = np.array([column.values for column in inputs], float).reshape(-1, len(local)).T
    first_day = None if times.origin is None else times.origin + days
    customers = Customers(local, first_day, tuple(column.name for column in inputs), values)
    classes = next((column for column in inputs if column.is_class), None)
    return replace(customers, classes=classes.name, labels=classes.labels) if classes else customers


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
                "them out, give " + read_setting("skip_invalid", True) + "."
            )
        reader.notes.caution("untimed-rows", f"{text} They are left out.", rows=untimed)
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
        longest = read_length(Message(Setting("max_gap")), options.max_gap, options.time_unit)
        pauses = gaps > longest
        what = f"over {options.max_gap}"
    else:
        pauses = np.zeros(len(gaps), bool) if times.is_numeric else _nights(gaps, times.local)
        what = "between working days"
    if pauses.all():
        raise InputError(
            f"Every gap is over {options.max_gap}. Give a larger " + read_setting("max_gap") + "."
        )
    is_unit_known = not times.is_numeric or options.is_unit_stated or bool(options.units)
    unit = options.time_unit if is_unit_known else "the column's own unit"
    ties = f" {(gaps == 0).sum():,} of the gaps are 0." if (gaps == 0).any() else ""
    notes.info(
        "gaps-between-events",
        f"{GAP_NAME!r} is the time since the event before, in {unit}, for "
        f"{counted(len(gaps) + 1, 'event')}{sorting}. The first has no gap, and is left "
        f"out.{ties}",
        unit=options.time_unit,
    )
    notes.record(time_unit=options.time_unit)
    if pauses.any():
        text = (
            f"Left out {counted(pauses.sum(), 'gap')} {what}, and the event that ends each. "
            "Set the longest gap to keep with " + read_setting("max_gap") + "."
        )
        notes.pauses = (caution("pauses-left-out", text, gaps=int(pauses.sum())),)
    days = times.local[0] // DAY
    local = times.local - days * DAY
    log = EventLog(
        local,
        options.time_unit,
        None if times.origin is None else times.origin + int(days),
        {column.name: column.values for column in inputs},
        unseen=_skipped(local, gaps),
        is_unit_known=is_unit_known,
    )
    # The clock has room for only one pass of an hour that is repeated.
    log = log.take(local >= np.maximum.accumulate(local))
    inputs = [Input(GAP_NAME, gaps / SECONDS[options.time_unit]), *inputs]
    return [replace(column, values=column.values[~pauses]) for column in inputs], log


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


def split_patience(
    columns: Sequence[Cells], reader: ColumnReader
) -> tuple[Table, list[Cells], tuple[str, ...], Fates]:
    """The table of patience, the other columns, those emptied as unserved, and each row's fate.

    Patience is the wait of those who abandoned, and at least the wait of those served.
    """
    name, text = reader.options.patience
    (waits,) = pick(columns, [name])
    outcomes, abandons = read_condition(text, "patience", columns, reader)
    others = [cells for cells in columns if cells.name not in (waits.name, outcomes.name)]
    if PATIENCE in [folded(cells.name) for cells in others]:
        raise InputError(f"A column is already named {PATIENCE!r}. Rename it.")
    alone = replace(reader, options=replace(reader.options, classes=None, categories={}))
    times = alone.read_all([waits], [waits.name])[0].values
    waits.refuse_any(times < 0, "and a wait cannot be negative.")
    # An empty outcome may be how the log marks one fate. Where both are spelt out, it is unknown.
    is_spelt = outcomes.strings() != ""
    is_known = ~np.isnan(times) & (is_spelt | (len(np.unique(abandons[is_spelt])) < 2))
    count = int((abandons & is_known).sum())
    if is_known.sum() < 2 or not count:
        raise InputError(
            f"{waits.name!r} has no wait of a customer who abandoned, so patience is unknown."
        )
    table = table_of([Input(PATIENCE, times[is_known])])
    text = (
        f"{PATIENCE!r} is the wait in {waits.name!r} of the {count:,} who abandoned, and at least "
        f"that of the other {is_known.sum() - count:,}."
    )
    if not is_known.all():
        text += f" It leaves out {counted((~is_known).sum(), 'row')} without a wait or an outcome."
    reader.notes.record(has_patience=True)
    reader.notes.caution(PATIENCE, text, abandoned=count)
    if count < _FEW_ABANDONING:
        text = "So few abandoned that their patience is less certain than the intervals allow for."
        reader.notes.warning("few-abandoned", text, abandoned=count)
    unserved = _unserved_columns(others, abandons, reader)
    others = [cells.blanked(abandons) if cells.name in unserved else cells for cells in others]
    fates = Fates(np.where(is_known, times, np.nan), abandons)
    return with_reading(table, is_bound=~abandons[is_known]), others, unserved, fates


def _unserved_columns(
    columns: Sequence[Cells], abandons: np.ndarray, reader: ColumnReader
) -> tuple[str, ...]:
    """The columns, such as the service time, in which a log writes 0 for those who abandon."""
    exempt = set(map(folded, [*reader.options.arrivals, reader.options.classes or ""]))
    exempt.add(folded(reader.options.resource or ""))

    def is_unserved(cells: Cells) -> bool:
        is_zero = np.char.strip(cells.strings().astype(str), "0:., ") == ""
        return is_zero[abandons].mean() > 0.5 and is_zero[~abandons].sum() < 0.5 * (~abandons).sum()

    names = tuple(c.name for c in columns if folded(c.name) not in exempt and is_unserved(c))
    if names:
        text = f"Those who abandoned were not served, so their cells of {quoted(names)} count as "
        reader.notes.caution("unserved-cells", text + "missing.", columns=names)
    return names
