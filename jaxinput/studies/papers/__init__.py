"""Published experiments, run again: their cells, and how far our figures lie from theirs."""

import abc
import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxinput.analysis.intervals import Interval
from jaxinput.notes import Note, info
from jaxinput.runtime.text import counted
from jaxinput.studies.cells import Cell, Row, StudyGrid

_CLOSE = 2
_YES_OR_NO = ("coverage", "rejected")


class Citation(NamedTuple):
    """Where a figure is published, and how exact it is."""

    table: str
    macroreps: float
    step: float = 0
    """What it is rounded to."""
    spread: float | None = None
    """The standard deviation of one macro-replication. By default it is taken to be ours."""


@dataclasses.dataclass(frozen=True)
class PaperCell(Cell):
    """One of a paper's experiments. A subclass's fields are its labels."""

    variants: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)
    """The estimators that it runs, where there is a choice."""

    @property
    def labels(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self)
        return {name: value for name, value in fields.items() if name != "variants"}

    def settings(self) -> list[str] | None:
        return list(self.variants) or None

    def published(self, method: str) -> Row:
        """The paper's figures, by measure."""
        return {}

    @abc.abstractmethod
    def source(self, method: str, measure: str) -> Citation: ...

    def figures(self, row: Row) -> Iterator[tuple[Row, str, Citation]]:
        """The published figures that a row of the summary has a standard error for."""
        if row["macroreps"] > 1:
            for measure in self.published(row["method"]):
                yield row, measure, self.source(row["method"], measure)

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        rows, notes = super().summarise(records)
        for method, row in rows.items():
            row |= {f"{name}_published": value for name, value in self.published(method).items()}
            whole = row | {"method": method, "macroreps": (records["method"] == method).sum()}
            for figure in self.figures(whole):
                row[f"{figure[1]}_z"] = round(float(distance(*figure)), 2)
        return rows, notes


class PaperGrid(StudyGrid):
    def notes(self, rows: Sequence[Sequence[Row]]) -> list[Note]:
        """A note for each table, with the share of its figures that ours are close to."""
        distances = defaultdict(list)
        for cell, cell_rows in zip(cast(Sequence[PaperCell], self.cells), rows, strict=True):
            for row, measure, source in chain.from_iterable(map(cell.figures, cell_rows)):
                sources = source, source._replace(macroreps=math.inf)
                distances[source.table].append([distance(row, measure, s) for s in sources])
        return [_agreement(table, np.array(each)) for table, each in distances.items()]


def equicorrelation(inputs: int, base: float) -> np.ndarray:
    return base + (1 - base) * np.eye(inputs)


def normal_rows(generator: np.random.Generator, rows: int, matrix: np.ndarray) -> np.ndarray:
    return generator.standard_normal((rows, len(matrix))) @ np.linalg.cholesky(matrix).T


def accuracy(estimate: float, interval: Interval, truth: float) -> Row:
    low, high = interval
    return {
        "coverage": float(low <= truth <= high),
        "width": high - low,
        "mape": 100 * abs(estimate / truth - 1),
        "mse": (estimate - truth) ** 2,
    }


def distance(row: Row, measure: str, source: Citation) -> float:
    """Our figure less the published one, beyond rounding, in standard errors of that difference."""
    ours = row[measure]
    theirs = row[f"{measure}_published"]
    count = row["macroreps"]
    ratio = count / source.macroreps
    variance = row[f"{measure}_se"] ** 2
    if measure in _YES_OR_NO:
        # Pooled, since ours can be all of one kind.
        pooled = (ratio * ours + theirs) / (ratio + 1)
        variance = pooled * (1 - pooled) / count
    if (gap := abs(ours - theirs) - source.step / 2) <= 0:
        return 0
    of_theirs = variance * ratio if source.spread is None else source.spread**2 / source.macroreps
    error = math.sqrt(variance + of_theirs)
    return math.copysign(gap / error if error else math.inf, ours - theirs)


def _agreement(table: str, distances: np.ndarray) -> Note:
    """Each figure has a distance with the paper's sampling error, and one without."""
    figures = len(distances)
    close, close_if_exact = (np.abs(distances) <= _CLOSE).sum(axis=0).tolist()
    return info(
        "published-agreement",
        f"{table}: {close:,} of {counted(figures, 'published figure')}, or {close / figures:.0%}, "
        "lie within two standard errors of ours. Leaving out the paper's own sampling error, "
        f"{close_if_exact:,} do.",
        table=table,
        figures=figures,
        close=close,
        close_if_exact=close_if_exact,
    )
