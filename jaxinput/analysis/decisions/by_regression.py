"""Compare designs on few runs, by regressing the differences between them."""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxinput.analysis.decisions.comparison import Difference
from jaxinput.analysis.decisions.contest import Contest, Goal, Pair, shares_of_least
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.methods.base import Finding
from jaxinput.analysis.methods.regression import Regression, Runs, checked_runs
from jaxinput.analysis.regression.finding import regression_finding
from jaxinput.simulation.runners.plans import Purpose

# Designs are looked at after this many runs, and whenever those have doubled.
_FIRST_LOOK = 30
_REPEATS = 4


def by_regression(experiments: dict[str, Experiment], goal: Goal) -> Contest:
    one = next(iter(experiments.values()))
    method = Regression()
    budget = checked_runs(one.budget)
    running = list(experiments)
    runs = {name: Runs.none(each.sized(*method.plan(each))) for name, each in experiments.items()}

    def finding(pair: Pair, level: float) -> Finding:
        first, second = (runs[name].outputs[goal.output] for name in pair)
        with np.errstate(invalid="ignore"):
            gaps = first[: len(second)] - second[: len(first)]
        return regression_finding(runs[pair[0]].experiment, runs[pair[0]].regressors, gaps, level)

    def difference(pair: Pair, level: float) -> Difference:
        found = finding(pair, level)
        return Difference(float(found.means.mean()), found.interval)

    def estimates() -> dict[str, float]:
        return {name: float(runs[name].finding(goal.output).means.mean()) for name in running}

    looks = [
        look for n in range(budget.bit_length()) if (look := _FIRST_LOOK << n) <= budget * 2 / 3
    ]
    for done, total in itertools.pairwise([0, *looks, budget]):
        running = goal.unbeaten(estimates(), difference) if done else running
        expected = None
        for name in running:
            runs[name] = runs[name].added(total - done, expected)
            expected = runs[name].expected
            goal.settle(list(runs[name].outputs))

    leader = goal.leader(estimates())
    rivals = {name: finding((name, leader), one.level) for name in running if name != leader}
    behind = _joint_samples(rivals, one.runner.generator(Purpose.SHARES))
    chances = shares_of_least(goal.sign * np.vstack([np.zeros(behind.shape[1]), behind]))
    notes = [
        note.reworded(f"The difference {name} − {leader} {note}.", design=name)
        for name, found in rivals.items()
        for note in found.notes
        if note.code == "few-runs" and found.interval[0] <= 0 <= found.interval[1]
    ]
    return Contest(
        {name: own.analysis()._replace(extended=None) for name, own in runs.items()},
        difference,
        dict.fromkeys(runs, 0.0) | dict(zip((leader, *rivals), chances.tolist(), strict=True)),
        notes,
    )


def _joint_samples(findings: Mapping[str, Finding], generator: np.random.Generator) -> np.ndarray:
    """What the summaries do not explain is taken as normal, and correlated as the residuals are."""
    parts = [found.regressed for found in findings.values() if found.regressed]
    if not parts:
        return np.zeros((0, 1))
    levels = np.tile([part.levels - part.levels.mean() for part in parts], _REPEATS)
    residuals = np.nan_to_num([part.residuals for part in parts])
    residuals = residuals[:, residuals.any(axis=0)]
    lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
    normals = generator.standard_normal((residuals.shape[1], levels.shape[1]))
    centres, variances = np.array(
        [
            [found.means.mean(), found.input_variance + found.noise_variance]
            for found in findings.values()
        ]
    ).T[..., None]
    sizes = np.sqrt(np.maximum(variances - levels.var(axis=1, keepdims=True), 0))
    return centres + levels + sizes * (residuals / np.where(lengths > 0, lengths, 1) @ normals)
