"""Pair the rows of a log that has one for each start and each end of an activity."""

from collections import deque

import numpy as np

from jaxinput.data.cells import Cells, each_distinct, folded
from jaxinput.data.notes import Notes
from jaxinput.errors import InputError
from jaxinput.notes import caution
from jaxinput.runtime.text import counted

# At one instant, rows are taken in this order.
_QUEUED, _START, _SUSPEND, _RESUME, _END, _ABORT, _OTHER = range(7)
_STAGES = {
    **dict.fromkeys(("schedule", "scheduled", "enqueue", "queue", "queued"), _QUEUED),
    **dict.fromkeys(("start", "started", "begin"), _START),
    **dict.fromkeys(("suspend", "suspended", "pause", "paused"), _SUSPEND),
    **dict.fromkeys(("resume", "resumed"), _RESUME),
    **dict.fromkeys(("complete", "completed", "end", "ended", "finish", "finished"), _END),
    **dict.fromkeys(("ate_abort", "pi_abort", "abort", "aborted"), _ABORT),
}


def holds_stages(cells: Cells) -> bool:
    return any(folded(word) in _STAGES for word in set(cells.text[:1000].tolist()))


def paired(
    groups: np.ndarray, times: np.ndarray, stages: Cells, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """For each run of an activity, its rows of queueing, start and end or -1, and its time paused.

    ``groups`` numbers each activity of each case.
    """
    stage = each_distinct(lambda word: _STAGES.get(folded(word), _OTHER), stages.strings(), int)
    if _START not in stage or _END not in stage:
        raise InputError(
            f"Column {stages.name!r} needs rows for both 'start' and 'complete'. With only one, "
            "waiting cannot be told from service."
        )
    if (unused := (stage == _OTHER) | np.isnan(times)).any():
        text = (
            f"Left out {counted(unused.sum(), 'row')} with no time, or that neither queue, start, "
            f"pause nor end an activity, first {stages.shown(unused.argmax())}."
        )
        notes.add(caution("stages-ignored", text, rows=int(unused.sum())))
    order = np.lexsort([stage, times, groups])
    order = order[~unused[order]]

    def rows_of(*wanted: int) -> np.ndarray:
        return order[np.isin(stage[order], wanted)]

    rows = rows_of(_START, _END, _ABORT)
    start, end = _matched(rows, stage[rows] == _START, groups)
    # What is aborted before it starts was never run.
    is_run = (start >= 0) | (stage[end] == _END)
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
    return runs, _paused(
        runs, rows_of(_START, _SUSPEND, _RESUME, _END, _ABORT), stage, times, groups
    )


def _matched(rows: np.ndarray, opens: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Pairs of a row that opens and one that closes, first with first, or -1 for no partner.

    A row that is never closed, as when a row was lost, is one that a later pair passes over.
    """
    pairs = []
    stack = []
    never_closed = set()
    group = None
    listed = list(zip(rows.tolist(), opens.tolist(), groups[rows].tolist(), strict=True))
    for row, is_opening, its_group in listed:
        if its_group != group:
            never_closed.update(stack)
            stack = []
            group = its_group
        if is_opening:
            stack.append(row)
        elif stack:
            stack.pop()
    never_closed.update(stack)
    waiting: deque[int] = deque()
    for row, is_opening, _ in listed:
        if row in never_closed:
            pairs.append((row, -1))
        elif is_opening:
            waiting.append(row)
        else:
            pairs.append((waiting.popleft() if waiting else -1, row))
    return np.array(pairs, int).reshape(-1, 2).T


def _paused(
    runs: np.ndarray, rows: np.ndarray, stage: np.ndarray, times: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """A pause lasts from a row that suspends an activity to its next row."""
    is_pause = (stage[rows[:-1]] == _SUSPEND) & (np.diff(groups[rows]) == 0)
    paused_before = np.zeros(len(times))
    paused_before[rows[1:]] = np.cumsum(np.diff(times[rows]) * is_pause)
    return paused_before[runs[:, 2]] - paused_before[runs[:, 1]]
