"""The usual t interval, from runs of the point estimate. It ignores input uncertainty."""

from typing import ClassVar

import numpy as np

from jaxinput.analysis.experiment import RECORD_VALUES, Experiment, Tally
from jaxinput.analysis.intervals import t_interval
from jaxinput.analysis.methods.base import Analysis, Effort, Estimand, Finding, runs_for_quantile
from jaxinput.analysis.methods.even import EvenMethod, check_some_runs_worked
from jaxinput.analysis.moments import RunMoments
from jaxinput.notes import warning
from jaxinput.simulation.runners.plans import under_estimate


class PlugIn(EvenMethod):
    estimand: ClassVar[Estimand] = Estimand.FITTED_MODEL

    def fewest_runs(self, quantile: float | None) -> int:
        return 1

    def plan(self, experiment: Experiment) -> Effort:
        return Effort(experiment.draws, experiment.replications or 1)

    def run(self, experiment: Experiment, effort: Effort) -> Analysis:
        tally = run_estimate(experiment, experiment.models * effort.replications)
        said = "The plug-in interval shows simulation noise only: it takes the inputs as exact."
        check_some_runs_worked(tally)
        notes = [warning("not-for-the-truth", said)]
        findings = {name: _finding(own, experiment.level) for name, own in tally.moments.items()}
        return Analysis(experiment, tally, effort.replications, findings, notes)

    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        return _finding(moments.pooled(), level)


def run_estimate(experiment: Experiment, runs: int) -> Tally:
    """Exactly so many runs of the point estimate, or more for a quantile, as a single draw."""
    batch = experiment.runner.batch
    full, rest = divmod(max(runs, runs_for_quantile(experiment.quantile)), batch)
    step = max(1, RECORD_VALUES // (batch * (len(experiment.names) + 4)))
    plans = [
        under_estimate(np.arange(n, min(n + step, full)), range(batch))
        for n in range(0, full, step)
    ]
    plans += [under_estimate(np.array([full]), range(rest))] if rest else []
    return experiment.tally(experiment.record(plan).pooled() for plan in plans)


def _finding(pooled: RunMoments, level: float) -> Finding:
    return Finding(pooled.means, t_interval(pooled, level), 0.0, pooled.noise)
