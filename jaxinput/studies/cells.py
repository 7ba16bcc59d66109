"""A study's cells, each of which repeats one experiment and scores its records."""

import abc
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from jaxinput.models.input_model import for_compiling
from jaxinput.notes import Note, warning
from jaxinput.numerics.streams import host_generator
from jaxinput.simulation.base import as_simulator
from jaxinput.studies.definition import Problem, Study, as_tuple
from jaxinput.studies.trial import (
    Trial,
    TrialRecord,
    failed,
    is_compilable,
    run_compiled,
    run_stepwise,
)

_RESAMPLES = 200
_TRUTHS = 50

Row = dict[str, Any]
"""A row of the summary."""


class Cell(abc.ABC):
    """One place in a study's grid."""

    @property
    @abc.abstractmethod
    def labels(self) -> dict[str, Any]:
        """The summary's leading columns, such as ``problem`` and ``rows``. They name the cell."""

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        """One macro-replication's records. The generator, for use on the host, follows the key."""
        raise NotImplementedError

    def run(self, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[TrialRecord]]:
        """Each macro-replication's records, which depend on nothing but ``fold_in(key, it)``.

        A cell gives :meth:`repeat`, or replaces this if it gains from working in batches.
        """

        def attempt(macrorep: int) -> list[TrialRecord]:
            macrorep_key = jax.random.fold_in(key, macrorep)
            try:
                return self.repeat(macrorep_key, host_generator(macrorep_key))
            except Exception as error:
                return [failed(None, error)]

        return list(map(attempt, macroreps))

    def settings(self) -> Any:
        """Whatever else decides the records. A folder is resumed only if this is unchanged."""
        return None

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        """Each method's measures and any notes, from the records that hold no error."""
        numbers = records.drop(columns="macrorep").select_dtypes(["number", "bool"]).columns
        return {
            str(method): with_errors({name: group[name] for name in numbers})
            for method, group in records.groupby("method", sort=False)
        }, []

    def key_from(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """The cell's key. It goes by name, so that any study with this cell gives the same."""
        return jax.random.fold_in(key, np.uint32(zlib.crc32(json.dumps(self.labels).encode())))

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.labels.items())


@dataclass(frozen=True)
class StudyGrid:
    """All of a study's cells."""

    cells: tuple[Cell, ...]
    macroreps: int
    level: float | None = None
    """The coverage that the intervals promise, if they share one."""

    def notes(self, rows: Sequence[Sequence[Row]]) -> list[Note]:
        """What there is to say of the whole study, given each cell's rows of the summary."""
        return []


class IntervalCell(Cell):
    """One problem at one size, with every method."""

    def __init__(self, study: Study, problem: Problem, rows: int) -> None:
        # Settings that default to a model's quantiles must not move with each fit.
        system, self.simulator_notes = as_simulator(problem.simulator).bind(problem.model)
        self.problem = problem
        self.trial = Trial(
            for_compiling(problem.model),
            system,
            as_tuple(study.methods),
            rows,
            problem.horizon,
            problem.output,
            problem.missing,
            study.level,
            study.content_draws,
            study.content_runs,
            problem.truth is None,
        )
        if outputs := system.output_names(len(problem.model.names), problem.horizon):
            self.trial.scored(outputs)

    @property
    def labels(self) -> dict[str, Any]:
        return {"problem": self.problem.name, "rows": self.trial.rows}

    def settings(self) -> Any:
        return vars(self.trial) | {"system": self.problem.simulator}

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        return run_stepwise(self.trial, key)

    def run(self, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[TrialRecord]]:
        if is_compilable(self.trial):
            return run_compiled(self.trial, key, macroreps)
        return super().run(key, macroreps)

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        truth, truth_error, notes = self._truth(records)
        rows = {}
        for method, group in records.groupby("method", sort=False):
            rows[str(method)] = {"truth": truth, **scores(group, truth, self.trial.level)}
            if truth_error:
                rows[str(method)] |= _errors_with_truths(group, truth, truth_error)
        return rows, [*self.simulator_notes, *notes]

    def _truth(self, records: pd.DataFrame) -> tuple[float, float, list[Note]]:
        """The truth, and its standard error, or 0 if that is too small to move the scores."""
        if self.problem.truth is not None:
            return self.problem.truth, 0.0, []
        if "true_model_mean" not in records:
            text = f"For {self}, the true model gave no output. State the truth."
            return math.nan, 0.0, [warning("truth-unknown", text)]
        simulated = with_errors({"truth": records.groupby("macrorep")["true_model_mean"].first()})
        is_precise = simulated["truth_se"] <= 0.1 * np.std(records["estimate"])
        return simulated["truth"], 0.0 if is_precise else simulated["truth_se"], []


def grid_of(study: Study) -> StudyGrid:
    problems = as_tuple(study.problems)
    sizes = as_tuple(study.rows)
    cells = tuple(IntervalCell(study, problem, rows) for problem in problems for rows in sizes)
    return StudyGrid(cells, study.macroreps, study.level)


def with_errors(samples: dict[str, Any]) -> Row:
    """Each sample's mean, and its standard error under the name with ``_se``."""
    row: Row = {}
    for name, sample in samples.items():
        values = np.asarray(sample, dtype=float)
        if len(values := values[~np.isnan(values)]):
            # Shifted, so that a constant has exactly no spread.
            spread = (values - values[0]).std(ddof=1) if len(values) > 1 else math.nan
            row |= {name: float(values.mean()), f"{name}_se": float(spread / len(values) ** 0.5)}
    return row


def _errors_with_truths(records: pd.DataFrame, truth: float, error: float) -> Row:
    """The scores' standard errors, with the spread that a simulated truth's own error adds."""
    truths = truth + error * ndtri((np.arange(_TRUTHS) + 0.5) / _TRUTHS)
    moved = pd.DataFrame([_against(records, each) for each in truths])
    at_truth = _against(records, truth)
    return {"truth_se": error} | {
        f"{name}_se": math.hypot(at_truth[f"{name}_se"], float(np.std(moved[name])))
        for name in ("coverage", "too_low", "mape", "mse")
        if name in at_truth and name in moved
    }


def scores(records: pd.DataFrame, truth: float, level: float) -> Row:
    widths = (records["high"] - records["low"]).to_numpy(float)
    estimates = records["estimate"].to_numpy(float)
    return _against(records, truth) | _width_ratio(widths, estimates, level)


def _against(records: pd.DataFrame, truth: float) -> Row:
    estimates, low, high = (records[name].to_numpy(float) for name in ("estimate", "low", "high"))
    errors = estimates - truth
    unknown = 0 * truth  # NaN if the truth is
    return with_errors(
        {
            "coverage": ((low <= truth) & (truth <= high)) + unknown,
            "too_low": (high < truth) + unknown,
            "width": high - low,
            "content": records.get("content", []),
            "mape": 100 * np.abs(errors / truth) if truth else [],
            "mse": errors**2,
        }
    )


def _width_ratio(widths: np.ndarray, estimates: np.ndarray, level: float) -> Row:
    """The mean width over the estimates' own central range, with a bootstrap's standard error."""
    if len(estimates) < 1 / (1 - level) - 1e-9:
        return {}

    def ratio(chosen: np.ndarray) -> float:
        ends = [(1 - level) / 2, (1 + level) / 2]
        reach = np.ptp(np.quantile(estimates[chosen], ends, method="normal_unbiased"))
        return widths[chosen].mean() / reach if reach else math.nan

    generator = np.random.default_rng(0)
    count = len(estimates)
    resampled = [ratio(generator.integers(count, size=count)) for _ in range(_RESAMPLES)]
    return {"width_ratio": ratio(np.arange(count)), "width_ratio_se": np.std(resampled, ddof=1)}
