"""Problems whose truth is a large table, from which data sets are drawn. No copula need fit it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.data.reading import as_table
from jaxinput.errors import InputError
from jaxinput.notes import Note, caution
from jaxinput.numerics.arrays import AnyArray
from jaxinput.runtime.text import counted, quoted

_GENERATED_ROWS = 2**15
_SERIES_ROWS = 2**20
_LEAST_ROWS = 20
_WINDOW = 5


class Measures(eqx.Module):
    """Outputs that are means over rows or windows, so that a population gives their truth."""

    terms: Callable[..., dict[str, AnyArray]] = eqx.field(static=True)
    constants: tuple[np.ndarray, ...]

    def __call__(self, key: PRNGKeyArray, inputs: Array) -> dict[str, Array]:
        return {name: each.mean() for name, each in self.terms(inputs, *self.constants).items()}

    def of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The terms themselves, on the host."""
        return {name: 1.0 * each for name, each in self.terms(rows, *self.constants).items()}


@dataclass(frozen=True, eq=False)
class Population:
    name: str
    values: np.ndarray
    measures: Measures
    is_series: bool = False
    notes: tuple[Note, ...] = ()

    def sample(self, generator: np.random.Generator, rows: int) -> np.ndarray:
        if self.is_series:
            return self.values[generator.integers(len(self.values) - rows) :][:rows]
        return self.values[generator.integers(len(self.values), size=rows)]


def from_table(name: str, data: Any) -> Population:
    """Of its complete rows and the columns that vary."""
    table = as_table(data)
    values = table.values[~np.isnan(table.values).any(axis=1)]
    notes = [*table.notes]
    if len(values) < _LEAST_ROWS:
        raise InputError(
            f"The population {name!r} has {counted(len(values), 'row')} without a gap, and needs "
            f"{_LEAST_ROWS}. Leave out columns that are mostly gaps, with `read_table(columns=…)`."
        )
    if (varies := np.ptp(values, axis=0) > 0).sum() < 2:
        raise InputError(f"The population {name!r} needs two columns that vary.")
    if lost := table.rows - len(values):
        notes.append(
            caution("rows-left-out", f"Left out {counted(lost, 'row')} with gaps.", rows=lost)
        )
    if flat := [column for column, own in zip(table.names, varies, strict=True) if not own]:
        notes.append(
            caution("columns-left-out", f"Left out the constant {quoted(flat)}.", columns=flat)
        )
    values = values[:, varies]
    centres = values.mean(axis=0)
    scales = values.std(axis=0)
    totals = ((values - centres) / scales).sum(axis=1)
    limits = np.array([_cut(totals, 0.8), _cut(totals, 0.9)])
    measures = Measures(_five_outputs, (centres, scales, limits))
    return Population(name, values, measures, notes=tuple(note.about(name) for note in notes))


def generated() -> list[Population]:
    """Tables that no copula of ours fits."""
    generator = np.random.default_rng(0)
    rows = _GENERATED_ROWS
    centres = np.array([[0, 0, 0], [4, 1, 4], [1, 4, 5]])
    clusters = centres[generator.choice(3, rows, p=[0.5, 0.3, 0.2])]
    clusters = clusters + 0.7 * generator.standard_normal((rows, 3))
    angles = generator.uniform(0, 2 * np.pi, rows)
    radii = generator.normal(1, 0.1, rows)
    ring = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    whole = generator.gamma(3, size=rows)
    part = whole * generator.beta(1.5, 0.5, rows)
    tables = {"clusters": clusters, "ring": ring, "part-of-whole": np.column_stack([part, whole])}
    return [from_table(name, values) for name, values in tables.items()]


def regime_switching() -> Population:
    """Gamma demand of mean 10, with bursts of mean 25. They last 10 rows, and the lulls 40."""
    generator = np.random.default_rng(0)
    spells = generator.geometric([1 / 40, 1 / 10], (_SERIES_ROWS // 25, 2)).ravel()
    means = np.resize([10, 25], len(spells)).repeat(spells)[:_SERIES_ROWS]
    demand = means * generator.gamma(6, 1 / 6, len(means))
    measures = Measures(_window_outputs, (np.array(100.0),))
    return Population("regimes", demand[:, None], measures, is_series=True)


def _five_outputs(
    rows: AnyArray, centres: AnyArray, scales: AnyArray, limits: AnyArray
) -> dict[str, AnyArray]:
    scores = (rows - centres) / scales
    total = scores.sum(axis=1)
    return {
        "excess": (total - limits[0]).clip(0),
        "overflow": total > limits[1],
        "all-high": (scores > 0).all(axis=1),
        "greatest": scores.max(axis=1),
        "gap": abs(scores[:, 0] - scores[:, 1]),
    }


def _window_outputs(rows: AnyArray, limit: AnyArray) -> dict[str, AnyArray]:
    totals = sum(rows[lag : len(rows) - _WINDOW + 1 + lag, 0] for lag in range(_WINDOW))
    return {"excess": (totals - limit).clip(0), "overflow": totals > limit}


def _cut(values: np.ndarray, share: float) -> float:
    """Between two distinct values, so that rounding cannot move a row across it."""
    distinct = np.unique(values.round(4))
    above = np.searchsorted(distinct, np.quantile(values, share), "right").clip(
        1, len(distinct) - 1
    )
    return float(distinct[above - 1 : above + 1].mean())
