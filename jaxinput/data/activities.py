"""The rows of a process log, as one record an activity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.data.cases import are_reused, number_cases
from jaxinput.data.cells import Cells, folded, pick
from jaxinput.data.classes import read_classes
from jaxinput.data.columns import ColumnReader, Input
from jaxinput.data.events import check_timed
from jaxinput.data.lifecycles import holds_stages, paired
from jaxinput.data.timestamps import Times, holds_clocks, holds_dates, read_time_columns
from jaxinput.errors import InputError
from jaxinput.notes import caution, info
from jaxinput.runtime.text import counted, listing, quoted

_MOST_ACTIVITIES = 60


class Activities(NamedTuple):
    """By case, and within it by time. A time that is not known is NaN."""

    case: np.ndarray
    activity: np.ndarray
    queued: np.ndarray
    start: np.ndarray
    end: np.ndarray
    paused: np.ndarray
    row: np.ndarray
    """Its place among the file's rows."""

    def take(self, kept: np.ndarray) -> "Activities":
        return Activities(*(part[kept] for part in self))

    @property
    def first_seen(self) -> np.ndarray:
        return np.fmin(self.queued, np.fmin(self.start, self.end))

    @property
    def last_seen(self) -> np.ndarray:
        return np.fmax(self.queued, np.fmax(self.start, self.end))


class ProcessLog(NamedTuple):
    records: Activities
    names: tuple[str, ...]
    clock: Times
    """All its times, in order."""
    classes: Input | None
    """By the file's row."""


def read_activities(columns: Sequence[Cells], reader: ColumnReader) -> ProcessLog:
    keys, activity, stamps, stages = _roles(columns, reader)
    for cells in keys:
        _check_filled(cells, reader.numerals.is_missing(cells))
    _check_filled(activity, is_blank := activity.strings() == "")
    cases = number_cases(keys, reader)
    codes, names = read_classes(activity, is_blank, reader.notes, _MOST_ACTIVITIES)
    codes = codes.astype(int)
    # The time of queueing is named last, and comes first.
    clock = read_time_columns([*stamps[2:], *stamps[:2]], cases, reader)
    if stages is None:
        rows = np.arange(len(cases))
        paused = np.zeros(len(cases))
        times = np.pad(clock.elapsed, ((0, 0), (3 - len(stamps), 0)), constant_values=np.nan)
    else:
        groups = _by_instance(cases * len(names) + codes, columns)
        runs, paused = paired(groups, clock.elapsed[:, 0], stages, reader.notes)
        times = np.where(runs < 0, np.nan, clock.elapsed[runs, 0])
        rows = runs[np.arange(len(runs)), (runs >= 0).argmax(axis=1)]
    queued, start, end = times.T
    records = Activities(cases[rows], codes[rows], queued, start, end, paused, rows)
    records = records.take(check_timed(records.first_seen, stamps[0][-1].take(rows), reader))
    records = _with_instants(records, names, reader)
    records = _in_order(_without_impossible(records, activity, reader), reader)
    if are_reused(records.case, records.activity, records.first_seen, records.last_seen):
        raise _reuse_error(stamps[0][0], columns, reader.options.log)
    known = clock.take(~np.isnan(clock.elapsed))
    classes = None
    if reader.options.classes:
        classes = reader.read_classes(*pick(columns, [reader.options.classes]))
    return ProcessLog(records, names, known.take(np.argsort(known.elapsed)), classes)


def _check_filled(cells: Cells, is_blank: np.ndarray) -> None:
    if is_blank.any():
        raise InputError(
            f"Column {cells.name!r} is empty in row {cells.rows[is_blank.argmax()]}. Fill it in, "
            f'or leave such rows out with `read_table(where="{cells.name}!=")`.'
        )


def _reuse_error(stamps: Cells, columns: Sequence[Cells], log: Sequence[str]) -> InputError:
    """A column of dates is better than the stamps' days, since a case may pass midnight."""
    others = (cells for cells in columns if folded(cells.name) not in map(folded, log))
    day = next(filter(holds_dates, others), stamps)
    advice = ", ".join(f'"{name}"' for name in (f"{day.name}+{log[0]}", *log[1:]))
    return InputError(
        f"The values of {log[0]!r} are used again and again, so each would be one case that lasts "
        "through the log. Add the column that tells them apart, such as the day: "
        f"`read_table(log=[{advice}])`."
    )


def _roles(
    columns: Sequence[Cells], reader: ColumnReader
) -> tuple[list[Cells], Cells, list[list[Cells]], Cells | None]:
    """The columns of the case, the activity, each time with any date, and any stage."""
    known = {folded(cells.name) for cells in columns}
    keys, activity, *named = (
        pick(columns, [name] if folded(name) in known else map(str.strip, name.split("+")))
        for name in reader.options.log
    )
    stages = [parts[0] for parts in named if holds_stages(parts[0])]
    stamps = [parts for parts in named if not holds_stages(parts[0])]
    is_clock = [len(parts) == 1 and holds_clocks(parts[0]) for parts in stamps]
    if any(is_clock):
        dates = [parts[0] for parts in stamps if len(parts) == 1 and holds_dates(parts[0])]
        stamps = _with_dates(stamps, dates, columns)
    if len(activity) > 1 or max(map(len, stamps), default=0) > 2:
        raise InputError("In `log=…`, a plus joins the columns of a case, or a date and a time.")
    if len(stamps) not in ((1,) if stages else (2, 3)) or len(stages) > 1:
        raise InputError(
            "`log=…` takes the case and the activity. Then it takes the start, the end and any "
            "time of queueing, or else one time and the column that says 'start' or 'complete'."
        )
    used = {folded(cells.name) for parts in (keys, activity, *named, *stamps) for cells in parts}
    for cells in columns:
        if folded(cells.name) not in {*used, folded(reader.options.classes or "")}:
            template = caution("columns-set-aside", "Set aside, as no part of a process log: {}.")
            reader.notes.set_aside(template, cells.name)
    return keys, activity[0], stamps, stages[0] if stages else None


def _with_dates(
    stamps: list[list[Cells]], named: list[Cells], columns: Sequence[Cells]
) -> list[list[Cells]]:
    """Give times of day the date that is named among them, or else the table's only one."""
    dates = named or [parts[0] for parts in stamps if len(parts) == 2][:1]
    dates = dates or list(filter(holds_dates, columns))
    clocks = [parts[0].name for parts in stamps if len(parts) == 1 and holds_clocks(parts[0])]
    if len(dates) > 1:
        raise InputError(
            f"{clocks[0]!r} has times without dates, which could be those of "
            f"{quoted(cells.name for cells in dates)}. In `read_table(log=…)`, join each time to "
            f"its date, as in {dates[0].name}+{clocks[0]}."
        )
    # A stamp beside a length of time is left to be refused.
    if not dates or (named and any(":" in cell for cell in named[0].text[:20])):
        return stamps
    return [
        [*dates, *parts] if parts[0].name in clocks else parts
        for parts in stamps
        if len(parts) > 1 or parts[0] is not dates[0]
    ]


def _by_instance(groups: np.ndarray, columns: Sequence[Cells]) -> np.ndarray:
    """XES may say which run of an activity a row is of, unless a tool numbered every row."""
    for cells in columns:
        if cells.name == "concept:instance" and (instances := cells.strings()).all():
            finer = groups * len(groups) + np.unique(instances, return_inverse=True)[1]
            return finer if len(np.unique(finer)) < len(finer) else groups
    return groups


def _with_instants(records: Activities, names: Sequence[str], reader: ColumnReader) -> Activities:
    """An activity that never has a start, or never an end, is a step of no length."""
    starts, ends = (
        np.bincount(records.activity, ~np.isnan(times), len(names)) > 0
        for times in (records.start, records.end)
    )
    for code in np.flatnonzero(starts != ends).tolist():
        template = info("instant-steps", "With only a start or only an end, {} take no time.")
        reader.notes.group(template, repr(names[code]), names[code])
    is_instant = (starts != ends)[records.activity]
    moments = np.fmin(records.start, records.end)
    return records._replace(
        start=np.where(is_instant, moments, records.start),
        end=np.where(is_instant, moments, records.end),
        paused=np.where(is_instant, 0, records.paused),
    )


def _without_impossible(records: Activities, cells: Cells, reader: ColumnReader) -> Activities:
    """A record whose times cannot be right still shows that its case came that way."""
    ends_early = records.end < records.start - 1e-6
    starts_early = records.start < records.queued - 1e-6
    for wrong, fault in (
        (ends_early, "ends before it starts"),
        (starts_early, "starts before it is queued for"),
    ):
        if not wrong.any():
            continue
        rows = listing(map(str, np.sort(cells.rows[records.row[wrong]])), 3)
        text = f"In {wrong.sum():,} of {len(wrong):,} rows the activity {fault}: {rows}."
        if wrong.mean() > 0.5:
            raise InputError(f"{text} Give `log=…` in the order CASE,ACTIVITY,START,END,QUEUED.")
        if not reader.options.skip_invalid:
            raise InputError(
                f"{text} To leave their times out, give `read_table(skip_invalid=True)`."
            )
        reader.notes.add(
            caution("invalid-skipped", f"{text} Their times are left out.", rows=int(wrong.sum()))
        )
    return records._replace(
        queued=np.where(starts_early, np.nan, records.queued),
        start=np.where(ends_early, np.nan, records.start),
        end=np.where(ends_early, records.start, records.end),
    )


def _in_order(records: Activities, reader: ColumnReader) -> Activities:
    """And without copies."""
    order = np.lexsort([records.row, records.end, records.start, records.first_seen, records.case])
    records = records.take(order)
    parts = records.case, records.activity, records.start, records.end
    is_copy = np.append(False, np.all([np.diff(part) == 0 for part in parts], axis=0))
    if copies := int((is_copy := is_copy & (records.end > records.start)).sum()):
        text = f"Left out {counted(copies, 'record')} that repeat the one before."
        reader.notes.add(caution("rows-repeated", text, rows=copies))
    return records.take(~is_copy)
