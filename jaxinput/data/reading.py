"""``read_table``: from a file as people save it, or a data frame, to a Table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinput.data.cells import Cells, Notes, folded
from jaxinput.data.censoring import named_flags
from jaxinput.data.columns import ColumnReader, table_of
from jaxinput.data.dates import find_dates, in_time_order, with_empty_rows, without_dates
from jaxinput.data.events import split_patience, table_from_log
from jaxinput.data.fates import Fates, read_fates
from jaxinput.data.files import file_columns, frame_columns, is_frame
from jaxinput.data.filters import filtered
from jaxinput.data.footer import without_totals
from jaxinput.data.interval_counts import table_from_counts
from jaxinput.data.layouts import (
    check_not_frequencies,
    counted_table,
    has_items_in_rows,
    items_from_long,
    items_from_rows,
)
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import ReadOptions, strings
from jaxinput.data.process_logs import process_log_parts
from jaxinput.data.roles import with_one_unit
from jaxinput.data.table import Table, side_by_side, with_reading, written_out
from jaxinput.errors import InputError, check_count
from jaxinput.notes import Setting, joined
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.log_terms import PATIENCE
from jaxinput.runtime.text import default_names


def read_table(
    path: PathLike | Any,
    *,
    columns: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] = (),
    categories: Mapping[str, Sequence[str]] | None = None,
    where: str | Sequence[str] = (),
    sheet: str | int | Sequence[str | int] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | Sequence[int] | None = None,
    totals: bool | None = None,
    items_in_rows: bool = False,
    long: Sequence[str] | None = None,
    per: str | None = None,
    arrivals: str | Sequence[str] | None = None,
    max_gap: str | float | None = None,
    time_unit: str | None = None,
    time_zone: str | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    classes: str | None = None,
    counts: str | None = None,
    log: Sequence[str | Sequence[str]] | None = None,
    resource: str | None = None,
    patience: Sequence[str] | None = None,
    frequency: str | None = None,
    text_as_missing: bool = False,
    skip_invalid: bool = False,
    censored: Any = None,
) -> Table:
    """Read data from a CSV, TSV, xlsx, xls, ods, Parquet or XES file, as people save them.

    Whatever is skipped, set aside or guessed is in the table's ``notes``. Where a cell has two
    readings, the error names the cell and the argument that settles it.

    **Files.** The content decides the format, not the name. Parquet needs ``pyarrow``. A workbook's
    formulas are not run: the values saved with them are read. Repeated names become ``a`` and
    ``a_2``, and columns without names are ``x0``, ``x1``, … An empty row keeps its place, as
    missing, in an undated series or if ``missing`` holds ``""``; others are skipped. A row with
    more cells than the header is refused, and one with fewer has the rest taken as missing. A file
    may be packed by gzip. An XES file is a process log, and needs no ``log``.

    **Numbers.** ``1,234.5``, ``1.234,5``, ``1 234,5``, ``1'234.5``, ``1.2e3``, ``$12``, ``12 €``,
    ``12 kg``, ``(12)`` and ``12-`` are all numbers, and the last two are negative. ``12%`` is 0.12.
    A column must keep to one unit. The decimal mark comes from the column's own cells, or else from
    the other columns. A lone ``1.234`` is a decimal, unless the file is not comma-separated and
    semicolons or whole numbers beside it hint at thousands. A cell is missing if it is empty, a
    spreadsheet's error, or spelt ``NA``, ``n/a``, ``NaN``, ``null``, ``none``, ``missing``, ``-``,
    ``?`` or ``.``. So is a code such as -99 or 9999 that lies far from its column, or is its only
    negative value. One that could be a value, such as a lone -1, is refused.

    **Columns.** A stray word among numbers is refused, but a column that is mostly words is set
    aside. Yes and no, or true and false, become 1 and 0. An ordered pandas ``Categorical`` or a
    polars ``Enum`` brings its own order. Numbers are set aside as identifiers or dates only when
    the name agrees, as ``order_id``, ``SKU`` or ``year`` does. Clock readings are durations when
    the name says so (``wait``, ``service``), when one exceeds 24 hours, or when most are under an
    hour; otherwise they are set aside as times of day. A column that rises by 1 for 20 rows, or a
    first one that counts 10, is set aside under any name. A column such as ``count`` beside sorted
    values is refused, until ``frequency`` or ``columns`` names it.

    **Dates.** Rows whose dates are distinct and regular are a series. They are sorted, and a period
    without a row is kept as missing. A weekday or an hour that never has a row is closed, and is no
    period. Rows whose dates repeat or are irregular are records, which are only reversed if they
    run from newest to oldest.

    **Event logs.** The rows are filtered, sorted by time, and given a first column
    ``interarrival``. Gaps between working days are left out of the table, each with the event that
    ends it, though a fit on the clock uses every event. They are recognised when the log has about
    three events a day or more, and typically pauses at its quietest time of day for over two hours
    and over five mean gaps. Plain numbers count from a midnight, unless they are seconds,
    milliseconds, microseconds or nanoseconds since 1970, or a spreadsheet's days.

    **Time zones.** Gaps and durations are elapsed time, and the daily cycle is on one local clock:
    that of ``time_zone``, or else the one that the stamps' offsets show. Stamps without an offset
    are on that clock. Without ``time_zone``, it changes for daylight saving only where the log
    shows a skipped or repeated hour, and a log whose cycle jumps an hour then is refused.

    **Counts by interval.** A time is an interval's start, as ``8`` or ``08:30``, or both ends, as
    ``08:30-09:00``. A day is a date, a weekday or a number. Time that no interval covers has no
    arrivals, nor has a stretch of cells that is empty every week. Any other empty cell is taken as
    not recorded. Within an interval, arrivals are taken as Poisson.

    **Frequencies.** Up to 2,000 observations are written out, in a random order. A larger table
    keeps its rows, and a row seen k times gets a Gamma(k) weight in each draw, which gives the same
    posterior at less cost. Its dependence is then that of its own rows, and
    ``posterior.observations`` is a systematic sample. A named copula, classes, seasons, a marginal
    not fitted by maximum likelihood, and the dependence among gaps or censored cells each need
    every observation. For those ``fit`` writes the table out after all, with a note.

    Args:
        path: The file; or a pandas or polars frame or a dict of columns, to be treated alike. A
            pandas index can be named as a column of a log, as ``"index"`` if it has no name.
        columns: The columns, or items, to use, in this order. By default, all that can be inputs. A
            numeric identifier that is named is used, and clock readings that are named are
            durations.
        missing: Codes, such as -99, that mean a missing cell, as an empty one does. With
            ``"none"``, no other number is taken for a code.
        categories: For each column of text to be used, its categories from lowest to highest. An
            empty list takes them in the order in which they are first met.
        where: Conditions that a row must all meet, such as ``"type=A,B"``, ``"type!=A"``,
            ``"wait>0"``, ``"time>=7:00"``, or ``"price!="`` for a cell that is not missing. Text
            matches in any case.
        sheet: A sheet's name, or its number from 1. A list, or ``"all"``, joins those with the same
            columns; a sheet that differs by only some is refused. By default it is the first
            visible one with ten rows of numbers, or else the one with most.
        encoding: A text file's encoding, such as ``"cp1251"``. UTF-8 and cp1252 need none, nor do
            UTF-16 and UTF-32 with their byte-order mark.
        separator: One character, or ``"tab"``, ``"space"`` or ``"none"``. Commas, semicolons, tabs,
            bars and spaces are recognised.
        decimal: ``"."`` or ``","``.
        header: The row that holds the names, counting from 1; several rows, whose names are joined;
            or 0 if none does. By default it is found below any titles and above any units.
        totals: True if a doubtful row, or else the last, is a total; False if no row is. By default
            labelled totals and averages at the foot, subtotals that add up, footnotes and a bare
            last row that is clearly the sum are dropped, and a doubtful row is refused. Frames and
            Parquet files are not searched.
        items_in_rows: Whether each row is an item, named in the first column. Columns named like
            periods (``JAN96``, ``2024-01``, ``Week 3``) hold the values. Their names may come round
            again, and may stand under rows of years and quarters. A table whose columns are mostly
            named by dates is read so by default.
        long: The date, item and quantity columns of a table in long form. Rows for one item and
            period are added up, and a period without a row is 0. An item's history starts at its
            first row, if that comes too late to be chance.
        per: Add dated rows up by ``"day"``, ``"week"`` (from Monday), ``"month"``, ``"quarter"`` or
            ``"year"``, without a first or last period that was cut short. By default the periods
            have the dates' own spacing.
        arrivals: An event log's column of timestamps, or its date and time columns.
        max_gap: The longest time between events to keep, such as ``"1h"``, in place of the rule for
            working days. ``"inf"`` keeps every gap.
        time_unit: The unit of every gap and duration: ``"s"``, ``"min"``, ``"h"`` or ``"d"``.
            Columns that state another, as ``wait_sec`` or ``4 min`` does, are converted, and plain
            numbers are taken to be in it. By default it is seconds, or in a log or a table of gaps
            the unit that its columns state, if they agree. By default other tables' numbers are not
            converted.
        time_zone: The IANA name of a log's local clock, such as ``"Europe/Berlin"``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/2024.
        clock: ``"h:mm"`` or ``"m:ss"``, for durations such as 3:25.
        classes: A column of up to 50 labels without an order, such as kinds of customer. The labels
            are sorted, and an empty cell is the class ``unknown``. The other columns are fitted
            given the class.
        counts: For arrivals counted by interval: with ``arrivals``, the column of counts; or else
            ``"days-in-rows"`` or ``"days-in-columns"``, for a table of days by times of day.
        log: A process log's columns: the case, the activity, its start, its end, and any time of
            joining its queue. Or the case, the activity, a time, and "start" or "complete". Join
            several columns for one of these with a plus, as in ``"day+ticket"`` or ``"date+end"``.
        resource: The column that names who did the work, in a process log or with ``arrivals``. The
            teams, their rosters and their changeovers are learnt from it. In an XES file it is
            ``org:resource`` by default.
        patience: The column of waits, and the condition that those who abandoned meet, such as
            ``("wait", "outcome=HANG")``. They give a censored input called ``patience``.
        frequency: A column that says how often each row was observed.
        text_as_missing: Whether all text in a column of numbers, such as remarks, is missing.
        skip_invalid: Whether to leave out a log's times that are missing or impossible, such as an
            end before its start, in place of refusing the log.
        censored: What ``fit`` will be given, so that its flags may be text, and the upper ends of
            its intervals infinite.

    Returns:
        The ``Table``.

    Raises:
        InputError: If the file cannot be read or is too large, a cell has two readings, or the
            arguments do not go together.

    Example:
        >>> orders = {"size": ["large", "small"], "price": ["$1,200.50", "$80"]}
        >>> ji.read_table(orders, categories={"size": ["small", "large"]}).values.tolist()
        [[1.0, 1200.5], [0.0, 80.0]]
    """
    if not isinstance(categories, Mapping | None):
        raise InputError("categories takes a dict, such as {'size': ['small', 'large']}.")
    if not all(isinstance(name, str | None) for name in (classes, counts)):
        raise InputError(Setting("classes") + " and " + Setting("counts") + " each take one name.")
    columns = strings(columns)
    flags = named_flags(censored)
    categories = {flag.column: () for flag in flags if flag.value} | dict(categories or {})
    for name in filter(None, [classes, *(flag.column for flag in flags)]):
        if columns and folded(name) not in map(folded, columns):
            columns += (name,)
    options = ReadOptions(
        columns=columns,
        missing=strings(missing),
        categories={str(name): strings(order) for name, order in categories.items()},
        where=strings(where),
        sheet=sheet if isinstance(sheet, str | int | None) else strings(sheet),
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=None if header is None else _header_rows(header),
        totals=totals,
        items_in_rows=bool(items_in_rows),
        long=strings(long),
        per=per,
        arrivals=strings(arrivals),
        max_gap=max_gap,
        time_unit="s" if time_unit is None else time_unit,
        is_unit_stated=time_unit is not None,
        time_zone=None if time_zone is None else str(time_zone),
        date_order=date_order,
        clock=clock,
        classes=classes,
        counts=counts,
        log=strings(log if isinstance(log, str | None) else map(_joined, log)),
        resource=None if resource is None else str(resource),
        patience=strings(patience),
        frequency=frequency,
        text_as_missing=bool(text_as_missing),
        skip_invalid=bool(skip_invalid),
        open_ended=tuple(flag.column for flag in flags if flag.form == "upto"),
    )
    if not is_frame(path) and not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes a path or a data frame, not a {type(path).__name__}.")
    # Absurd values may overflow on the way; the Table refuses any that are left infinite.
    with np.errstate(all="ignore"):
        return _read(path, options)


def _header_rows(header: Any) -> tuple[int, ...] | None:
    rows = header if isinstance(header, list | tuple | range) else [header]
    least = 1 if len(rows) > 1 else 0
    return tuple(sorted({check_count(Setting("header"), row, least) for row in rows})) or None


def _read(source: Any, options: ReadOptions) -> Table:
    """From stored columns to a Table: drop totals, filter, follow the layout, add the notes."""
    notes = Notes()
    read_stored = frame_columns if is_frame(source) else file_columns
    stored, options, separator, is_by_hand = read_stored(source, options, notes)
    options.check_needs_log()
    if not len(stored[0]):
        raise InputError("The table is empty. It needs at least one column and some rows.")
    numerals = Numerals(stored, separator, options, notes)
    # A program adds no totals, so none are looked for unless the user says there are some.
    columns = without_totals(stored, numerals) if is_by_hand or options.totals else stored
    options = with_one_unit(columns, options)
    reader = ColumnReader(numerals, options, notes, keeps_empty=is_frame(source))
    meeting, conditions = filtered(columns, reader)
    if options.log:
        table = side_by_side(process_log_parts(meeting, reader))
    elif options.long:
        table = table_of(items_from_long(columns, conditions, reader))
    elif options.patience:
        table = side_by_side(_patience_parts(meeting, reader))
    else:
        table = _single_table(meeting, reader, Fates())
    if table is None:
        raise InputError(joined(" ", ["No column can be used as an input.", *notes.sentences()]))
    numerals.note_unseen_codes()
    sentences = tuple(notes.sentences())
    facts = vars(table.reading) | {"notes_on_the_clock": sentences}
    if is_by_hand:
        # A column that was set aside, such as one of dates, shows that the rows belong together.
        is_whole = len(table.names) == len(options.columns or stored)
        has_layout = options.long or options.items_in_rows or options.arrivals or options.frequency
        facts["may_be_lists"] = is_whole and not has_layout
        facts["file_shape"] = len(stored[0]), len(stored)
    noted = replace(table, notes=(*sentences, *notes.pauses), origin=notes.origin)
    return with_reading(noted, **facts)


def _patience_parts(columns: list[Cells], reader: ColumnReader) -> dict[str, Table]:
    """The customers' other inputs, if there are any, and their patience."""
    patience, others, unserved, fates = split_patience(columns, reader)
    used = (PATIENCE, folded(reader.options.patience[0]))
    wanted = tuple(name for name in reader.options.columns if folded(name) not in used)
    reader = replace(reader, options=replace(reader.options, columns=wanted))
    customers = _single_table(others, reader, fates) if others else None
    if customers is None:
        return {PATIENCE: patience}
    return {"customers": with_reading(customers, unserved=unserved), PATIENCE: patience}


def _single_table(columns: list[Cells], reader: ColumnReader, fates: Fates) -> Table | None:
    """A table whose columns share their rows; None if no column can be an input."""
    options = reader.options
    if options.frequency:
        return counted_table(columns, reader)
    if options.counts is not None:
        return table_from_counts(columns, reader)
    if options.arrivals:
        return table_from_log(columns, reader, read_fates(columns, reader, fates))
    if has_items_in_rows(columns, options):
        items, periods = items_from_rows(columns, reader)
        dates = find_dates([periods], reader.numerals)
        return in_time_order(reader.without_codes(items), dates, reader) if items else None
    check_not_frequencies(columns, reader)
    inputs = reader.read_all(columns, options.columns)
    if not inputs:
        return None
    dates = find_dates(columns, reader.numerals)
    if dates is not None and not options.columns:
        inputs = without_dates(inputs, dates, reader.notes)
    elif dates is None and not options.per:
        inputs = with_empty_rows(inputs, columns[0].rows, reader)
    return in_time_order(inputs, dates, reader)


def _joined(names: str | Sequence[str]) -> str:
    return "+".join(strings(names))


def as_table(data: Any, **options: Any) -> Table:
    """A Table from a Table, a data frame, a dict of columns or a (rows, inputs) array.

    Each of its rows is one observation. A frame or a dict is read with ``options``.
    """
    # Imported here, since reading a file need not load JAX.
    from jaxinput.numerics.arrays import is_traced

    if isinstance(data, Table):
        return written_out(data)
    if is_traced(list(data.values()) if isinstance(data, Mapping) else data):
        raise InputError("fit makes its choices on the host, so it cannot run under jit or vmap.")
    if is_frame(data):
        return read_table(data, **options)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("To fit a file, read it first: fit(key, read_table(path)).")
    if isinstance(data, list | tuple) and any(isinstance(item, Table) for item in data):
        raise InputError("Fit each table on its own, and join the posteriors with `ji.combine`.")
    values = _numbers(data)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise InputError(f"The data must have shape (rows, inputs), not {values.shape}.")
    return Table(values, default_names(values.shape[1]))


def _numbers(values: Any) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates, durations and complex numbers are not inputs")
        if hasattr(values, "isna"):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.ma.asarray(values, dtype=np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must hold numbers, with NaN for a gap: {error}.") from error
