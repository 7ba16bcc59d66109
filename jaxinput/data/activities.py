"""The rows of a process log, as one record for each run of an activity in a case.

A log has either a row for each run, or a row for each start and each end, which are then paired.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from jaxinput.data.cells import Cells, Notes, each_distinct, folded, pick
from jaxinput.data.columns import ColumnReader, read_classes
from jaxinput.data.events import check_timed
from jaxinput.data.roles import has_repeats
from jaxinput.data.times import is_date
from jaxinput.data.timestamps import Times, holds_clocks, holds_dates, read_time_columns, read_times
from jaxinput.errors import InputError
from jaxinput.notes import Setting, caution, info, read_setting
from jaxinput.runtime.log_terms import DAY
from jaxinput.runtime.text import counted, listing, quoted

_MOST_ACTIVITIES = 60

_LEAST_RETURNS = 10
_LONG_PAUSE = 5

# At one instant, rows are taken in this order.
_QUEUED, _STARTED, _SUSPEND, _RESUME, _ENDED, _ABORT, _OTHER = range(7)
_STAGES = {
    **dict.fromkeys(("schedule", "scheduled", "enqueue", "queue", "queued"), _QUEUED),
    **dict.fromkeys(("start", "started", "begin"), _STARTED),
    **dict.fromkeys(("suspend", "suspended", "pause", "paused"), _SUSPEND),
    **dict.fromkeys(("resume", "resumed"), _RESUME),
    **dict.fromkeys(("complete", "completed", "end", "ended", "finish", "finished"), _ENDED),
    **dict.fromkeys(("ate_abort", "pi_abort", "abort", "aborted"), _ABORT),
}


class Activities(NamedTuple):
    """One record for each run of an activity, by case and then by time. An unknown time is NaN."""

    case: np.ndarray
    activity: np.ndarray
    queued: np.ndarray
    start: np.ndarray
    end: np.ndarray
    paused: np.ndarray
    row: np.ndarray
    """Each record's place among the file's rows."""

    def take(self, kept: np.ndarray) -> "Activities":
        return Activities(*(part[kept] for part in self))

    @property
    def first_seen(self) -> np.ndarray:
        return np.fmin(self.queued, np.fmin(self.start, self.end))

    @property
    def last_seen(self) -> np.ndarray:
        return np.fmax(self.queued, np.fmax(self.start, self.end))


def read_activities(
    columns: Sequence[Cells], reader: ColumnReader
) -> tuple[Activities, tuple[str, ...], Times]:
    """The records, the activities' names, and all the log's times in order."""
    keys, activity, stamps, stages = _roles(columns, reader)
    for cells in keys:
        cells.check_filled(reader.numerals.is_missing(cells))
    is_blank = activity.strings() == ""
    activity.check_filled(is_blank)
    cases = _number_cases(keys, reader)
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
        runs, paused = _pair_stages(groups, clock.elapsed[:, 0], stages, reader.notes)
        times = np.where(runs < 0, np.nan, clock.elapsed[runs, 0])
        rows = runs[np.arange(len(runs)), (runs >= 0).argmax(axis=1)]
    queued, start, end = times.T
    records = Activities(cases[rows], codes[rows], queued, start, end, paused, rows)
    records = records.take(check_timed(records.first_seen, stamps[0][-1].take(rows), reader))
    records = _with_instants(records, names, reader)
    records = _in_order(_without_impossible(records, activity, reader), reader)
    if _are_reused(records.case, records.activity, records.first_seen, records.last_seen):
        raise _reuse_error(stamps[0][0], columns, reader.options.log)
    known = clock.take(~np.isnan(clock.elapsed))
    return records, names, known.take(np.argsort(known.elapsed))


def _reuse_error(stamps: Cells, columns: Sequence[Cells], log: Sequence[str]) -> InputError:
    """A column of dates is better than the stamps' days, since a case may pass midnight."""
    others = (cells for cells in columns if folded(cells.name) not in map(folded, log))
    day = next(filter(holds_dates, others), stamps)
    return InputError(
        f"The values of {log[0]!r} are used again and again, so each would be one case that lasts "
        "through the log. Add the column that tells them apart, such as the "
        "day: " + read_setting("log", [f"{day.name}+{log[0]}", *log[1:]]) + "."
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
    stages = [parts[0] for parts in named if _holds_stages(parts[0])]
    stamps = _with_dates([parts for parts in named if not _holds_stages(parts[0])], columns)
    if len(activity) > 1 or max(map(len, stamps), default=0) > 2:
        raise InputError(
            "In " + Setting("log") + ", a plus joins the columns of a case, or a date and a time."
        )
    if len(stamps) not in ((1,) if stages else (2, 3)) or len(stages) > 1:
        raise InputError(
            Setting("log")
            + " takes the case and the activity. Then it takes the start, the end and any time of "
            "queueing, or else one time and the column that says 'start' or 'complete'."
        )
    used = {folded(cells.name) for parts in (keys, activity, *named, *stamps) for cells in parts}
    used |= {folded(name or "") for name in (reader.options.classes, reader.options.resource)}
    for cells in columns:
        if folded(cells.name) not in used:
            template = caution("columns-set-aside", "Set aside, as no part of a process log: {}.")
            reader.notes.set_aside(template, cells.name)
    return keys, activity[0], stamps, stages[0] if stages else None


def _with_dates(stamps: list[list[Cells]], columns: Sequence[Cells]) -> list[list[Cells]]:
    """Give times of day the date that is named among them, or else the table's only one."""
    lone = [parts[0] for parts in stamps if len(parts) == 1]
    clocks = [cells.name for cells in lone if holds_clocks(cells)]
    if not clocks:
        return stamps
    named = list(filter(holds_dates, lone))
    dates = named or [parts[0] for parts in stamps if len(parts) == 2][:1]
    dates = dates or list(filter(holds_dates, columns))
    if len(dates) > 1:
        raise InputError(
            f"{clocks[0]!r} has times without dates, which could be those of "
            f"{quoted(cells.name for cells in dates)}. In "
            + read_setting("log")
            + f", join each time to its date, as in {dates[0].name}+{clocks[0]}."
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
            return finer if has_repeats(finer) else groups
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
            raise InputError(
                f"{text} Give " + Setting("log") + " in the order CASE,ACTIVITY,START,END,QUEUED."
            )
        if not reader.options.skip_invalid:
            raise InputError(
                f"{text} To leave their times out, give " + read_setting("skip_invalid", True) + "."
            )
        reader.notes.caution(
            "invalid-skipped", f"{text} Their times are left out.", rows=int(wrong.sum())
        )
    return records._replace(
        queued=np.where(starts_early, np.nan, records.queued),
        start=np.where(ends_early, np.nan, records.start),
        end=np.where(ends_early, records.start, records.end),
    )


def _in_order(records: Activities, reader: ColumnReader) -> Activities:
    """The records by case and time, without those that repeat the one before."""
    order = np.lexsort([records.row, records.end, records.start, records.first_seen, records.case])
    records = records.take(order)
    parts = records.case, records.activity, records.start, records.end
    is_copy = np.append(False, np.all([np.diff(part) == 0 for part in parts], axis=0))
    is_copy &= records.end > records.start
    if copies := int(is_copy.sum()):
        text = f"Left out {counted(copies, 'record')} that repeat the one before."
        reader.notes.caution("rows-repeated", text, rows=copies)
    return records.take(~is_copy)


def _number_cases(keys: Sequence[Cells], reader: ColumnReader) -> np.ndarray:
    """Each row gets the first row of its case. Beside other keys, a stamp stands for its day."""
    cases = np.zeros(len(keys[0]), int)
    for cells in keys:
        if len(keys) > 1 and _holds_stamps(cells, reader):
            code = np.nan_to_num(read_times([cells], reader).local // DAY)
        else:
            code = _codes(cells)
        joint = cases * len(cases) + np.unique(code, return_inverse=True)[1]
        _, firsts, places = np.unique(joint, return_index=True, return_inverse=True)
        cases = firsts[places]
    return cases


def _codes(cells: Cells) -> np.ndarray:
    numbers: dict[str, int] = {}
    return each_distinct(
        lambda text: numbers.setdefault(normalize("NFKC", text), len(numbers)), cells.strings(), int
    )


def _holds_stamps(cells: Cells, reader: ColumnReader) -> bool:
    is_named_as_time = folded(cells.name) in map(folded, reader.options.log[2:])
    return is_named_as_time or any(is_date(cell) and ":" in cell for cell in cells.text[:20])


def _are_reused(
    cases: np.ndarray, activities: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> bool:
    """Whether the cases' names come round again. The records are by case, and then by time.

    Such cases last much of the log, and after long pauses they begin afresh, in their first order.
    """
    is_first = np.diff(cases, prepend=-1) != 0
    pauses = starts - np.roll(ends, 1)
    returns = ~is_first & (pauses > _LONG_PAUSE * np.mean(ends - starts))
    returns &= np.isin(activities, activities[is_first])
    if returns.sum() < max(_LEAST_RETURNS, is_first.sum() / 4):
        return False
    spans = np.maximum.reduceat(ends, np.flatnonzero(is_first)) - starts[is_first]
    returning = (np.cumsum(is_first) - 1)[returns][np.argsort(starts[returns], kind="stable")]
    in_order = np.diff(starts[is_first][returning]) > 0
    return bool(np.median(spans[returning]) > np.ptp(starts) / 3 and in_order.mean() > 2 / 3)


def _holds_stages(cells: Cells) -> bool:
    return any(folded(word) in _STAGES for word in set(cells.text[:1000].tolist()))


def _pair_stages(
    groups: np.ndarray, times: np.ndarray, stages: Cells, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """For each run of an activity, its rows of queueing, start and end or -1, and its time paused.

    ``groups`` numbers each activity of each case.
    """
    stage = each_distinct(lambda word: _STAGES.get(folded(word), _OTHER), stages.strings(), int)
    if _STARTED not in stage or _ENDED not in stage:
        raise InputError(
            f"Column {stages.name!r} needs rows for both 'start' and 'complete'. With only one, "
            "waiting cannot be told from service."
        )
    if (unused := (stage == _OTHER) | np.isnan(times)).any():
        text = (
            f"Left out {counted(unused.sum(), 'row')} with no time, or that neither queue, start, "
            f"pause nor end an activity, first {stages.shown(unused.argmax())}."
        )
        notes.caution("stages-ignored", text, rows=int(unused.sum()))
    order = np.lexsort([stage, times, groups])
    order = order[~unused[order]]

    def rows_of(*wanted: int) -> np.ndarray:
        return order[np.isin(stage[order], wanted)]

    rows = rows_of(_STARTED, _ENDED, _ABORT)
    start, end = _matched(rows, stage[rows] == _STARTED, groups)
    # What is aborted before it starts was never run.
    is_run = (start >= 0) | (stage[end] == _ENDED)
    start = start[is_run]
    end = end[is_run]
    opening = np.where(start >= 0, start, end)
    rows = order[(stage[order] == _QUEUED) | np.isin(order, opening)]
    queued, opened = _matched(rows, stage[rows] == _QUEUED, groups)
    queued_for = np.full(len(times), -1)
    queued_for[opened[opened >= 0]] = queued[opened >= 0]
    runs = np.c_[queued_for[opening], start, end]
    still_queued = np.pad(queued[opened < 0, None], ((0, 0), (0, 2)), constant_values=-1)
    runs = np.r_[runs, still_queued]
    # A pause lasts from a row that suspends an activity to its next row.
    rows = rows_of(_STARTED, _SUSPEND, _RESUME, _ENDED, _ABORT)
    is_pause = (stage[rows[:-1]] == _SUSPEND) & (np.diff(groups[rows]) == 0)
    paused_before = np.zeros(len(times))
    paused_before[rows[1:]] = np.cumsum(np.diff(times[rows]) * is_pause)
    return runs, paused_before[runs[:, 2]] - paused_before[runs[:, 1]]


def _matched(rows: np.ndarray, opens: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Pairs of a row that opens and one that closes, first with first, or -1 for no partner.

    A row that is never closed, as when a row was lost, is one that a later pair passes over.
    """
    listed = list(zip(rows.tolist(), opens.tolist(), groups[rows].tolist(), strict=True))
    never_closed = set()
    later_closings: defaultdict[int, int] = defaultdict(int)
    for row, is_opening, group in reversed(listed):
        if is_opening and not later_closings[group]:
            never_closed.add(row)
        else:
            later_closings[group] += -1 if is_opening else 1
    pairs = []
    waiting: deque[int] = deque()
    for row, is_opening, _ in listed:
        if row in never_closed:
            pairs.append((row, -1))
        elif is_opening:
            waiting.append(row)
        else:
            pairs.append((waiting.popleft() if waiting else -1, row))
    return np.array(pairs, int).reshape(-1, 2).T
