"""What the papers' experiments share."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.intervals import Interval
from jaxinput.notes import Note
from jaxinput.numerics.streams import host_generator
from jaxinput.studies.cells import Cell, Grid, Record, Row, failed
from jaxinput.studies.papers.agreement import Source, agreement, distance


@dataclasses.dataclass(frozen=True)
class PaperCell(Cell):
    """Its fields are its labels. Give ``repeat``, or replace ``run`` to work in batches."""

    is_former: bool = dataclasses.field(default=False, kw_only=True)
    """Whether it has only the methods of the first release."""

    @property
    def labels(self) -> dict[str, Any]:
        return {
            name: value for name, value in dataclasses.asdict(self).items() if name != "is_former"
        }

    def published(self, method: str) -> Row:
        """The paper's figures, by measure."""
        return {}

    @abc.abstractmethod
    def source(self, method: str, measure: str) -> Source: ...

    def figures(self, row: Row) -> Iterator[tuple[Row, str, Source]]:
        """The published figures that a row of the summary has a standard error for."""
        if row["macroreps"] > 1:
            for measure in self.published(row["method"]):
                yield row, measure, self.source(row["method"], measure)

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[Record]:
        """One macro-replication, whose data come from the generator."""
        raise NotImplementedError

    def run(self, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[Record]]:
        def attempt(macrorep: int) -> list[Record]:
            own = jax.random.fold_in(key, macrorep)
            try:
                return self.repeat(own, host_generator(own))
            except Exception as error:
                return [failed(None, error)]

        return list(map(attempt, macroreps))

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        rows, notes = super().summarise(records)
        for method, row in rows.items():
            row |= {f"{name}_published": value for name, value in self.published(method).items()}
            whole = row | {"method": method, "macroreps": (records["method"] == method).sum()}
            for figure in self.figures(whole):
                row[f"{figure[1]}_z"] = round(float(distance(*figure)), 2)
        return rows, notes


class PaperGrid(Grid):
    def notes(self, rows: Sequence[Sequence[Row]]) -> list[Note]:
        cells = zip(cast(Sequence[PaperCell], self.cells), rows, strict=True)
        return agreement(each for cell, own in cells for row in own for each in cell.figures(row))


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
