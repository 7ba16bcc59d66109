"""Studies whose truth is a large table, from which data sets are drawn. No copula need fit it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxinput.analysis.estimate import Analysis
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.intervals import direct_interval
from jaxinput.analysis.regression.method import Regression
from jaxinput.analysis.shrinkage import Shrinkage
from jaxinput.data.reading import as_table
from jaxinput.dependence.choice import FITTED
from jaxinput.errors import InputError
from jaxinput.inference.fitting import fit
from jaxinput.notes import Note, caution, read_setting
from jaxinput.numerics.arrays import AnyArray
from jaxinput.runtime.text import counted, quoted
from jaxinput.simulation.base import as_simulator
from jaxinput.simulation.runners.draws import Draws, split_key
from jaxinput.studies.cells import Cell, Row, scores
from jaxinput.studies.trial import TrialRecord

LEVEL = 0.95
FEW_RUNS = 100

_GENERATED_ROWS = 2**15
_SERIES_ROWS = 2**20
_LEAST_ROWS = 20
_WINDOW = 5
# A draw's runs take four times as many rows as the data have.
_DRAWS = 1000
_REPLICATIONS = 4
_FEW_EVENTS = 5


class RowMeans(eqx.Module):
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
    measures: RowMeans
    is_series: bool = False
    notes: tuple[Note, ...] = ()

    def sample(self, generator: np.random.Generator, rows: int) -> np.ndarray:
        if self.is_series:
            return self.values[generator.integers(len(self.values) - rows) :][:rows]
        return self.values[generator.integers(len(self.values), size=rows)]


class PopulationCell(Cell):
    """One size of data set, with all of a population's outputs from one fit.

    The default stands beside the plain Bayesian bootstrap, which needs no simulation here.
    """

    def __init__(self, population: Population, rows: int) -> None:
        self.population = population
        self.rows = rows

    @property
    def labels(self) -> dict[str, Any]:
        return {"problem": self.population.name, "rows": self.rows}

    def settings(self) -> Any:
        return {"population": self.population.values}

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        problem = records["problem"].iloc[0]
        everything = self.population.measures.of(self.population.values)
        (terms,) = (values for name, values in everything.items() if self._problem(name) == problem)
        truth = float(terms.mean())
        notes = [*self.population.notes]
        rows = {
            str(method): {"truth": truth, **scores(group, truth, LEVEL)}
            for method, group in records.groupby("method", sort=False)
        }
        if (events := self.rows * np.mean(terms != 0)) < _FEW_EVENTS:
            text = f"Of {self.rows:,} rows, only {events:.1f} bear on {problem} on average."
            notes.append(caution("few-events", text, problem=problem, rows=self.rows))
        return rows, notes

    def analyse(self, key: PRNGKeyArray, data: np.ndarray) -> tuple[Analysis, Analysis]:
        """With many runs, and with few."""
        models = Draws(fit(key, data), split_key(key), self.rows)
        experiment = partial(Experiment.of, models, as_simulator(self.population.measures), _DRAWS)
        return (
            Shrinkage().analyse(experiment(replications=_REPLICATIONS)),
            Regression().analyse(experiment(budget=FEW_RUNS)),
        )

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        data = self.population.sample(generator, self.rows)
        analysis, few = self.analyse(key, data)
        terms = self.population.measures.of(data)
        records = []
        weights = generator.dirichlet(np.ones(len(next(iter(terms.values())))), _DRAWS)
        for name, estimate in analysis.estimates.items():
            rough = few.estimates[name]
            means = weights @ terms[name]
            share = 1 - estimate.weights.shares[FITTED]
            records += [
                self._record(name, "default", estimate.means, estimate.interval)
                | {"rows_share": share},
                self._record(name, f"{FEW_RUNS} runs", rough.means, rough.interval),
                self._record(name, "bootstrap", means, direct_interval(means, LEVEL)),
            ]
        return records

    def _record(self, output: str, method: str, means: np.ndarray, ends: Any) -> TrialRecord:
        low, high = map(float, ends)
        answer = {"estimate": float(np.nanmean(means)), "low": low, "high": high}
        return {"problem": self._problem(output), "method": method, **answer}

    def _problem(self, output: str) -> str:
        return f"{self.population.name}: {output}"


def from_table(name: str, data: Any) -> Population:
    """The population of a table's complete rows, in the columns that vary."""
    table = as_table(data)
    values = table.values[~np.isnan(table.values).any(axis=1)]
    notes = [*table.notes]
    if len(values) < _LEAST_ROWS:
        raise InputError(
            f"The population {name!r} has {counted(len(values), 'row')} without a gap, and needs "
            f"{_LEAST_ROWS}. Leave out columns that are mostly gaps, with "
            + read_setting("columns")
            + "."
        )
    if (varies := np.ptp(values, axis=0) > 0).sum() < 2:
        raise InputError(f"The population {name!r} needs two columns that vary.")
    if lost := table.rows - len(values):
        text = f"Left out {counted(lost, 'row')} with gaps."
        notes.append(caution("rows-left-out", text, rows=lost))
    if flat := list(itertools.compress(table.names, ~varies)):
        text = f"Left out the constant {quoted(flat)}."
        notes.append(caution("columns-left-out", text, columns=flat))
    values = values[:, varies]
    centres = values.mean(axis=0)
    scales = values.std(axis=0)
    totals = ((values - centres) / scales).sum(axis=1)
    limits = np.array([_cut(totals, 0.8), _cut(totals, 0.9)])
    measures = RowMeans(_five_outputs, (centres, scales, limits))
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
    measures = RowMeans(_window_outputs, (np.array(100.0),))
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
    """A quantile between two distinct values, so that rounding moves no row across it."""
    distinct = np.unique(values.round(4))
    above = np.searchsorted(distinct, np.quantile(values, share), "right")
    above = above.clip(1, len(distinct) - 1)
    return float(distinct[above - 1 : above + 1].mean())
