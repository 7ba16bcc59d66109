"""A study's findings: a tidy table of scores, the records behind it, and notes."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinput.errors import InputError
from jaxinput.notes import Note, by_severity, caution
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.text import Block, Summarised, counted, rounded
from jaxinput.studies.cells import Cell, Row, StudyGrid, with_errors
from jaxinput.studies.folder import Finished
from jaxinput.studies.trial import TrialRecord

_COUNTS = ("macroreps", "failed")
_SHARES = ("coverage", "too_low", "content")
_ONLY_IN_THE_TABLE = ("too_low", "macroreps", "interval", "runs")


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Summarised):
    """A study's scores, and the records behind them.

    | Column of ``summary`` | Meaning |
    |---|---|
    | ``macroreps``, ``failed`` | How many gave an answer, and how many failed |
    | ``coverage``, ``too_low`` | How often the truth is held, a failure being a miss; or is above |
    | ``width`` | The intervals' mean width |
    | ``width_ratio`` | That, over the estimates' central range; it takes 20 macro-replications |
    | ``content`` | The probability that the first method's posterior gives the interval |
    | ``mape`` | The estimate's mean absolute error, in percent of the truth |
    | ``mse`` | The estimate's mean squared error |

    Attributes:
        summary: A data frame with a row for each problem, size and method. A column ending in
            ``_se`` is a standard error. The papers' studies have columns of their own.
        records: A row for each macro-replication and method, with an ``error`` where it failed.
        level: The probability that an interval should hold, if the study has one.
        notes: What to know before relying on the scores, with warnings first.
    """

    summary: pd.DataFrame
    records: pd.DataFrame
    level: float | None
    notes: tuple[Note, ...]

    def write_report(
        self, path: PathLike, *, title: str = "Study", seed: int | None = None, command: str = ""
    ) -> None:
        """Write the table, the notes and plots as one HTML page.

        Args:
            path: Where to write it.
            title: The page's heading.
            seed: The seed of the study's key, for the record.
            command: The command or script that was run, for the record.

        Raises:
            InputError: If the file cannot be written.
        """
        from jaxinput.report.study_page import write_study_page

        lead, *tables = blocks(self)
        words = {"title": title, "lead": lead, "tables": tables, "notes": self.notes}
        write_study_page(path, self.summary, self.level, seed=seed, command=command, **words)

    def _summary(self) -> list[Block]:
        return blocks(self)


def summarise(grid: StudyGrid, count: int, finished: Finished, notes: list[Note]) -> StudyResult:
    by_cell = []
    tables = []
    notes = [*notes]
    for place, cell in enumerate(grid.cells):
        records = [{"macrorep": n, **one} for n in range(count) for one in finished[place, n]]
        cell_rows, cell_notes = _summarise_cell(cell, count, records)
        by_cell.append(cell_rows)
        notes += cell_notes
        tables.append(pd.DataFrame([cell.labels | record for record in records]))
    rows = [row for cell_rows in by_cell for row in cell_rows]
    notes += grid.notes(by_cell)
    everything = pd.concat(tables, ignore_index=True)
    if all(row["failed"] == count for row in rows):
        raise InputError(f"Every macro-replication failed. The first: {everything['error'][0]}")
    labels = list(dict.fromkeys(name for cell in grid.cells for name in cell.labels))
    summary = pd.DataFrame(rows)
    summary = summary.reindex(columns=[*labels, *(c for c in summary.columns if c not in labels)])
    return StudyResult(summary, everything, grid.level, by_severity(notes))


def _summarise_cell(
    cell: Cell, count: int, records: list[TrialRecord]
) -> tuple[list[Row], list[Note]]:
    scored = [record for record in records if "error" not in record]
    methods = dict.fromkeys(record["method"] for record in records if record["method"])
    rows = []
    notes = []
    # A cell that scores several outputs names a problem in each record.
    for problem in dict.fromkeys(record.get("problem") for record in scored) or [None]:
        group = [record for record in scored if record.get("problem") == problem]
        measures, more = cell.summarise(pd.DataFrame(group)) if group else ({}, [])
        worked = Counter(record["method"] for record in group)
        notes += more
        rows += [
            cell.labels
            | ({"problem": problem} if problem else {})
            | {"method": method, "macroreps": worked[method], "failed": count - worked[method]}
            | _with_failures_as_misses(measures.get(method, {}), worked[method], count)
            for method in methods or [""]
        ]
    if failures := [record for record in records if "error" in record]:
        numbers = {record["macrorep"] for record in failures}
        text = (
            f"For {cell}, {counted(len(numbers), 'macro-replication')} of {count:,} failed. The "
            "coverage counts them as misses, and the other scores are of the answers that were "
            f"given. The first was number {failures[0]['macrorep']}: {failures[0]['error']}"
        )
        notes.append(caution("failed-macroreps", text, macroreps=len(numbers)))
    return rows, notes


def _with_failures_as_misses(scores: Row, worked: int, count: int) -> Row:
    """Otherwise a method would gain coverage by failing on the hardest data."""
    if worked == count or "coverage" not in scores:
        return scores
    holds = np.arange(count) < round(scores["coverage"] * worked)
    return scores | with_errors({"coverage": holds})


def blocks(result: StudyResult) -> list[Block]:
    most = int(np.max(result.summary["macroreps"] + result.summary["failed"]))
    lead = f"From {counted(most, 'macro-replication')} a cell, with standard errors:"
    # A table for each set of columns, since a paper's experiments measure different things.
    tables: dict[tuple[str, ...], list[list[str]]] = {}
    hidden = {*_ONLY_IN_THE_TABLE, *(() if result.summary["failed"].to_numpy().any() else _COUNTS)}
    for row in result.summary.to_dict("records"):
        names = tuple(
            str(name)
            for name, value in row.items()
            if not (pd.isna(value) or str(name).endswith("_se") or name in hidden)
        )
        table = tables.setdefault(names, [[name.replace("_", " ") for name in names]])
        table.append([_shown(name, row[name], row.get(f"{name}_se")) for name in names])
    return [lead, *tables.values()]


def _shown(name: str, value: Any, error: float | None) -> str:
    if not isinstance(value, float):
        return str(value)
    is_exact = error is None or math.isnan(error)
    if name in _SHARES:
        return f"{value:.1%}" if is_exact else f"{value:.1%} ± {100 * (error or 0):.1f}"
    if is_exact or not error:
        return f"{value:.5g}"
    return f"{rounded(value, 10 * error)} ± {rounded(error, 10 * error)}"
