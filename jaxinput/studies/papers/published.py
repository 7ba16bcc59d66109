"""What the papers' experiments share."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxinput.notes import Note
from jaxinput.numerics.streams import host_generator
from jaxinput.studies.cells import Cell, Record, Row, failed
from jaxinput.uncertainty.intervals import Interval


@dataclasses.dataclass(frozen=True)
class PaperCell(Cell):
    """Its fields are its labels. Give ``repeat``, or replace ``run`` to work in batches."""

    @property
    def labels(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def published(self, method: str) -> Row:
        """The paper's figures, by measure."""
        return {}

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
        return rows, notes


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
