"""The cell of a study of intervals: one problem, one size, and every method."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from jaxinput.models.input_model import for_compiling
from jaxinput.notes import Note, warning
from jaxinput.numerics.arrays import float_type
from jaxinput.simulation.base import as_simulator
from jaxinput.studies.cells import Cell, Grid, Record, Row, with_errors
from jaxinput.studies.compiled import is_compilable, run_compiled
from jaxinput.studies.definition import Problem, Study, as_tuple
from jaxinput.studies.stepwise import run_stepwise
from jaxinput.studies.trial import Trial

_RESAMPLES = 200
_TRUTHS = 50


def grid_of(study: Study, name: str = "study") -> Grid:
    problems = as_tuple(study.problems)
    sizes = as_tuple(study.rows)
    cells = tuple(IntervalCell(study, problem, rows) for problem in problems for rows in sizes)
    return Grid(name, cells, study.macroreps, study.level)


class IntervalCell(Cell):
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
        if system.is_traceable:
            shape = len(problem.model.names), problem.horizon, 1
            inputs = jax.ShapeDtypeStruct(shape, float_type())
            outputs = jax.eval_shape(lambda runs: system.run(jax.random.key(0)[None], runs), inputs)
            self.trial.scored(list(outputs))

    @property
    def labels(self) -> dict[str, Any]:
        return {"problem": self.problem.name, "rows": self.trial.rows}

    def settings(self) -> Any:
        return vars(self.trial) | {"system": self.problem.simulator}

    def run(self, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[Record]]:
        if is_compilable(self.trial):
            return run_compiled(self.trial, key, macroreps)
        return [run_stepwise(self.trial, key, macrorep) for macrorep in macroreps]

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        truth, truth_error, notes = self._truth(records)
        rows = {}
        for method, own in records.groupby("method", sort=False):
            rows[str(method)] = {"truth": truth, **scores(own, truth, self.trial.level)}
            if truth_error:
                rows[str(method)] |= _errors_with_truths(own, truth, truth_error)
        return rows, [*self.simulator_notes, *notes]

    def _truth(self, records: pd.DataFrame) -> tuple[float, float, list[Note]]:
        """With its standard error, or 0 if that is too small to move the scores."""
        if self.problem.truth is not None:
            return self.problem.truth, 0.0, []
        if "true_model_mean" not in records:
            return (
                math.nan,
                0.0,
                [
                    warning(
                        "truth-unknown",
                        f"For {self}, the true model gave no output. State the truth.",
                    )
                ],
            )
        simulated = with_errors({"truth": records.groupby("macrorep")["true_model_mean"].first()})
        is_precise = simulated["truth_se"] <= 0.1 * np.std(records["estimate"])
        return simulated["truth"], 0.0 if is_precise else simulated["truth_se"], []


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
    unknown = 0 * truth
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
