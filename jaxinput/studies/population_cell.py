"""The cell of a study on a population: one size of data set, and all its outputs from one fit."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.intervals import direct_interval
from jaxinput.analysis.methods.base import Analysis
from jaxinput.analysis.methods.regression import Regression
from jaxinput.analysis.methods.shrinkage import Shrinkage
from jaxinput.inference.fitting import fit
from jaxinput.notes import Note, caution
from jaxinput.numerics.streams import host_generator
from jaxinput.simulation.base import as_simulator
from jaxinput.simulation.runners.draws import Draws, split_key
from jaxinput.studies.cells import Cell, Record, Row, failed
from jaxinput.studies.interval_cell import scores
from jaxinput.studies.populations import Population

LEVEL = 0.95
FEW_RUNS = 100
# A draw's runs take four times as many rows as the data have.
_DRAWS = 1000
_REPLICATIONS = 4
_FEW_EVENTS = 5


class PopulationCell(Cell):
    """The default stands beside the plain Bayesian bootstrap, which needs no simulation here."""

    def __init__(self, population: Population, rows: int) -> None:
        self.population = population
        self.rows = rows

    @property
    def labels(self) -> dict[str, Any]:
        return {"problem": self.population.name, "rows": self.rows}

    def settings(self) -> Any:
        return {"population": self.population.values}

    def run(self, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[Record]]:
        return [self._macrorep(jax.random.fold_in(key, number)) for number in macroreps]

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        problem = records["problem"].iloc[0]
        everything = self.population.measures.of(self.population.values)
        (terms,) = (own for name, own in everything.items() if self._problem(name) == problem)
        truth = float(terms.mean())
        notes = [*self.population.notes]
        rows = {
            str(method): {"truth": truth, **scores(own, truth, LEVEL)}
            for method, own in records.groupby("method", sort=False)
        }
        if (events := self.rows * np.mean(terms != 0)) < _FEW_EVENTS:
            said = f"Of {self.rows:,} rows, only {events:.1f} bear on {problem} on average."
            notes.append(caution("few-events", said, problem=problem, rows=self.rows))
        return rows, notes

    def analyse(self, key: PRNGKeyArray, data: np.ndarray) -> tuple[Analysis, Analysis]:
        """With many runs, and with few."""
        models = Draws(fit(key, data), split_key(key), self.rows)
        experiment = partial(Experiment.of, models, as_simulator(self.population.measures), _DRAWS)
        return (
            Shrinkage().analyse(experiment(replications=_REPLICATIONS)),
            Regression().analyse(experiment(budget=FEW_RUNS)),
        )

    def _macrorep(self, key: PRNGKeyArray) -> list[Record]:
        generator = host_generator(key)
        data = self.population.sample(generator, self.rows)
        try:
            analysis, few = self.analyse(key, data)
        except Exception as error:
            return [failed(None, error)]
        terms = self.population.measures.of(data)
        records = []
        weights = generator.dirichlet(np.ones(len(next(iter(terms.values())))), _DRAWS)
        for name, finding in analysis.findings.items():
            means = weights @ terms[name]
            share = analysis.tally.rows_shares.get(name, 0.0)
            records += [
                self._record(name, "default", finding.means, finding.interval)
                | {"rows_share": share},
                self._record(name, f"{FEW_RUNS} runs", *few.findings[name][:2]),
                self._record(name, "bootstrap", means, direct_interval(means, LEVEL)),
            ]
        return records

    def _record(self, output: str, method: str, means: np.ndarray, ends: Any) -> Record:
        found = {
            "estimate": float(np.nanmean(means)),
            "low": float(ends[0]),
            "high": float(ends[1]),
        }
        return {"problem": self._problem(output), "method": method, **found}

    def _problem(self, output: str) -> str:
        return f"{self.population.name}: {output}"
