"""The rows of a process log, as one record an activity."""

from collections.abc import Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from jaxinput.data.cells import Cells, each_distinct, folded, pick
from jaxinput.data.classes import read_classes
from jaxinput.data.columns import ColumnReader, Input
from jaxinput.data.timestamps import Times, read_times
from jaxinput.errors import InputError
from jaxinput.notes import caution
from jaxinput.text import counted, quoted

_MOST_ACTIVITIES = 60
_QUEUED, _START, _END, _OTHER = range(4)
_STAGES = {
    **dict.fromkeys(("schedule", "scheduled", "enqueue", "queue", "queued"), _QUEUED),
    **dict.fromkeys(("start", "started", "begin"), _START),
    **dict.fromkeys(("complete", "completed", "end", "ended", "finish", "finished"), _END),
}


class Activities(NamedTuple):
    """By case, and within it by time. A time that is not known is NaN."""

    case: np.ndarray
    activity: np.ndarray
    queued: np.ndarray
    start: np.ndarray
    end: np.ndarray
    row: np.ndarray
    """Its place among the file's rows."""

    def take(self, kept: np.ndarray) -> "Activities":
        return Activities(*(part[kept] for part in self))

    @property
    def first_seen(self) -> np.ndarray:
        return np.fmin(self.queued, np.fmin(self.start, self.end))


class ProcessLog(NamedTuple):
    records: Activities
    names: tuple[str, ...]
    clock: Times
    """Some of its times, from which the local clock is known at any other."""
    classes: Input | None
    """By the file's row."""


def read_activities(columns: Sequence[Cells], reader: ColumnReader) -> ProcessLog:
    case, activity, *stamps = used = pick(columns, reader.options.log)
    used += pick(columns, filter(None, [reader.options.classes]))
    for name in (cells.name for cells in columns if not any(cells is own for own in used)):
        said = caution("columns-set-aside", "Set aside, as no part of a process log: {}.")
        reader.notes.group(said, repr(name), name)
    blanks = reader.numerals.is_missing(case), activity.strings() == ""
    for cells, blank in zip((case, activity), blanks, strict=True):
        if blank.any():
            raise InputError(
                f"Column {cells.name!r} is empty in row {cells.rows[blank.argmax()]}. Fill it in, "
                "or leave such rows out with `read_table(where=…)`."
            )
    numbers: dict[str, int] = {}
    cases = each_distinct(
        lambda text: numbers.setdefault(normalize("NFKC", text), len(numbers)), case.strings(), int
    )
    # Number the cases as they are first met, whatever order the set of them had.
    cases = np.unique(cases, return_index=True)[1][cases]
    codes, names = read_classes(activity, np.zeros(len(case), bool), reader.notes, _MOST_ACTIVITIES)
    stages = [cells for cells in stamps if _holds_stages(cells)]
    stamps = [cells for cells in stamps if not any(cells is own for own in stages)]
    if stages and len(stamps) != 1:
        raise InputError(
            f"{stages[0].name!r} says what happened in a row, so `log=…` takes one column of times."
        )
    clock, times = _times(stamps, [c for c in columns if not any(c is own for own in used)], reader)
    rows = np.arange(len(cases))
    if stages:
        records = _paired(cases, codes.astype(int), times[0], stages[0], reader)
    else:
        start, end, queued = (*times, np.full(len(rows), np.nan))[:3]
        records = Activities(cases, codes.astype(int), queued, start, end, rows)
    classes = reader.read_classes(used[-1]) if reader.options.classes else None
    return ProcessLog(_checked(records, case, reader), names, clock, classes)


def _holds_stages(cells: Cells) -> bool:
    return any(folded(word) in _STAGES for word in set(cells.text[:1000].tolist()))


def _times(
    stamps: Sequence[Cells], others: Sequence[Cells], reader: ColumnReader
) -> tuple[Times, list[np.ndarray]]:
    clock, found = None, []
    for cells in stamps:
        if not (present := ~reader.numerals.is_missing(cells)).any():
            raise InputError(f"Column {cells.name!r} holds no times. Check `read_table(log=…)`.")
        times = read_times([cells.take(present)], others, reader)
        clock = clock or times
        if (times.origin is None) != (clock.origin is None):
            raise InputError(
                f"Of {quoted([stamps[0].name, cells.name])}, only one has dates. `log=…` takes the "
                "times at which an activity started and ended, not how long it took."
            )
        found.append(np.full(len(cells), np.nan))
        found[-1][present] = times.since(clock.origin).elapsed
    assert clock is not None
    return clock, found


def _paired(
    cases: np.ndarray, codes: np.ndarray, times: np.ndarray, stages: Cells, reader: ColumnReader
) -> Activities:
    """Within a case and an activity, a row that is not of a later stage opens a new record."""
    stage = each_distinct(lambda word: _STAGES.get(folded(word), _OTHER), stages.strings(), int)
    if _START not in stage or _END not in stage:
        raise InputError(
            f"Column {stages.name!r} needs rows for both 'start' and 'complete'. With only one, "
            "waiting cannot be told from service."
        )
    if (unused := (stage == _OTHER) | np.isnan(times)).any():
        reader.notes.add(
            caution(
                "stages-ignored",
                f"Left out {counted(unused.sum(), 'row')} with no time, or that neither queue, "
                f"start nor complete an activity, first {stages.shown(unused.argmax())}. A pause "
                "within an activity counts towards its duration.",
                rows=int(unused.sum()),
            )
        )
    rows = np.flatnonzero(~unused)
    rows = rows[np.lexsort([stage[rows], times[rows], codes[rows], cases[rows]])]
    is_same = np.append(False, (np.diff(cases[rows]) == 0) & (np.diff(codes[rows]) == 0))
    rows = rows[_ends_first(stage[rows], times[rows], is_same)]
    opens = ~is_same | np.append(True, np.diff(stage[rows]) <= 0)
    queued, start, end = found = np.full((3, opens.sum()), np.nan)
    found[stage[rows], np.cumsum(opens) - 1] = times[rows]
    return Activities(cases[rows[opens]], codes[rows[opens]], queued, start, end, rows[opens])


def _ends_first(stage: np.ndarray, times: np.ndarray, is_same: np.ndarray) -> np.ndarray:
    """An order in which an activity that is repeated at once ends before it starts again."""

    def before(steps: np.ndarray, opens: np.ndarray) -> np.ndarray:
        """For each row, the sum of the steps before the last row that ``opens`` a group."""
        return (np.cumsum(steps) - steps)[opens][np.cumsum(opens) - 1]

    is_later, is_end = ~is_same | np.append(True, np.diff(times) != 0), stage == _END
    change = 1 * (stage == _START) - is_end
    is_under_way = before(change, is_later) > before(change, ~is_same)
    is_first_end = is_end & (np.cumsum(is_end) - before(is_end, is_later) == 1)
    return np.lexsort([np.where(is_under_way & is_first_end, -1, stage), np.cumsum(is_later)])


def _checked(records: Activities, case: Cells, reader: ColumnReader) -> Activities:
    for earlier, later, fault in (
        (records.start, records.end, "ends before it starts"),
        (records.queued, records.start, "starts before it is queued for"),
    ):
        if (wrong := later < earlier - 1e-6).any():
            raise InputError(
                f"The activity in row {case.rows[records.row[wrong.argmax()]]} {fault}. Correct "
                "it, or give the columns in the order CASE,ACTIVITY,START,END,QUEUED."
            )
    order = np.lexsort([records.row, records.end, records.start, records.first_seen, records.case])
    records = records.take(order)
    lasting = records.end > records.start
    is_copy = np.append(
        False, np.all([np.diff(part) == 0 for part in records[:2] + records[3:5]], 0)
    )
    for dropped, code, said in (
        (is_copy & lasting, "rows-repeated", "that repeat the one before"),
        (np.isnan(records.first_seen), "untimed-rows", "without a time"),
    ):
        if dropped.any():
            said = f"Left out {counted(dropped.sum(), 'record')} {said}."
            reader.notes.add(caution(code, said, rows=int(dropped.sum())))
    return records.take(~(is_copy & lasting) & ~np.isnan(records.first_seen))
