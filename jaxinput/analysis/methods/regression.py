"""An interval from few runs, by regressing their outputs on the inputs that they consumed.

Under the default fit, draws take turns between the copula and the observed rows, with an intercept
each. What the summaries miss is overstated where an output turns on the rows taken together, in a
way that their order does not change. With gaps in the data, the estimate follows the observed
cells' marginals, even under the observed rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.failed_runs import DROP, meaning_of_failure
from jaxinput.analysis.methods.base import Analysis, Effort, Finding, IntervalMethod
from jaxinput.analysis.notes import interruption, so_far
from jaxinput.analysis.pooling import Pool
from jaxinput.analysis.regression.finding import regression_finding
from jaxinput.analysis.regression.regressors import Regressors
from jaxinput.errors import InputError, check_count
from jaxinput.notes import Note, caution, info
from jaxinput.runtime.text import quoted
from jaxinput.simulation.outputs import vectors
from jaxinput.simulation.runners.base import Interrupted, Record
from jaxinput.simulation.runners.pairs import PairedRuns, under_either
from jaxinput.simulation.runners.plans import Plan

DEFAULT_RUNS = 200
LEAST_RUNS = 20


class Regression(IntervalMethod):
    least_replications: ClassVar[int] = 1

    def plan(self, experiment: Experiment) -> Effort:
        if experiment.quantile:
            raise InputError("The regression method estimates means. Leave out the quantile.")
        if experiment.replications:
            raise InputError(
                "The regression method runs a draw once or twice. Leave out the replications, and "
                "give the runs in all as `budget=…`."
            )
        runs = min(checked_runs(experiment.budget), experiment.models)
        return Effort(-(-runs // experiment.models_a_draw), 1)

    def run(self, experiment: Experiment, effort: Effort) -> Analysis:
        return Runs.none(experiment).added(checked_runs(experiment.budget)).analysis()


@dataclass(frozen=True, eq=False)
class Runs:
    """Those made so far."""

    experiment: Experiment
    record: Record | None = None
    expected: np.ndarray | None = None
    notes: tuple[Note, ...] = ()
    is_interrupted: bool = False

    @staticmethod
    def none(experiment: Experiment) -> "Runs":
        if (
            not experiment.runner.is_costly
            or experiment.budget is None
            or experiment.observed is None
        ):
            return Runs(experiment)
        said = "The budget went to the interval, so the data were not replayed."
        return Runs(replace(experiment, observed=None), notes=(info("no-replay", said),))

    def added(self, more: int, expected: np.ndarray | None = None) -> "Runs":
        """Another design on the same draws may have ``expected`` at hand."""
        done = self.record.runs if self.record else 0
        experiment = with_draws_for(self.experiment, done + more)
        expected = self.expected if expected is None else expected
        if expected is None or len(expected) < experiment.models:
            expected = expected_of(experiment)

        def with_record(record: Record, is_interrupted: bool = False) -> Runs:
            whole = self.record.then(record) if self.record else record
            return Runs(experiment, whole, expected, self.notes, is_interrupted)

        plan = paired_plan(experiment, range(done, done + more))
        watcher = (lambda record: with_record(record).so_far()) if experiment.is_watched else None
        try:
            return with_record(experiment.record(plan, watcher))
        except Interrupted as stop:
            if done + stop.record.runs < LEAST_RUNS:
                raise
            return with_record(stop.record, is_interrupted=True)

    @cached_property
    def outputs(self) -> dict[str, np.ndarray]:
        assert self.record
        outputs = dict(self.record.outputs)
        for name, customers in self.record.weights.items():
            outputs[name] = Pool.of(outputs[name], customers).linearised(outputs[name], customers)
        return {name: runs[:, 0] for name, runs in outputs.items()}

    @cached_property
    def regressors(self) -> Regressors:
        assert self.record and self.record.summaries and self.expected is not None
        return Regressors.of(self.experiment, self.record.summaries, self.expected)

    def finding(self, name: str) -> Finding:
        return regression_finding(self.experiment, self.regressors, self.outputs[name])

    def analysis(self) -> Analysis:
        assert self.record
        findings = {}
        faults = {}
        for name in self.outputs:
            try:
                findings[name] = self.finding(name)
            except InputError as error:
                faults[name] = error
        # A vector's element that seldom has a value must not cost the others their runs.
        elements = {name for own in vectors(self.outputs).values() for name in own.values()}
        for name, error in faults.items():
            is_dropped = meaning_of_failure(self.experiment.on_failure, name) == DROP
            if not findings or not (name in elements or is_dropped):
                raise error
        outputs = {name: self.record.outputs[name] for name in findings}
        tally = self.experiment.tally([self.record._replace(outputs=outputs)])
        notes = list(self.notes)
        if faults:
            text = f"Too few runs gave a finite value of {quoted(faults)} for an interval."
            text += " The result leaves those out."
            notes.append(caution("outputs-left-out", text, outputs=[*faults]))
        notes += [interruption(tally.runs)] * self.is_interrupted
        return Analysis(
            self.experiment,
            tally,
            1,
            findings,
            notes,
            None,
            lambda more: self.added(more).analysis(),
        )

    def so_far(self) -> str:
        if not self.record or self.record.runs < LEAST_RUNS:
            return ""
        try:
            return so_far(name := next(iter(self.outputs)), self.finding(name).interval)
        except InputError:
            return ""


def paired_plan(experiment: Experiment, runs: range) -> Plan:
    return PairedRuns.numbered(runs).plan(experiment.runner.horizon, experiment.rivalry is not None)


def expected_of(experiment: Experiment) -> np.ndarray:
    plan = under_either(np.arange(experiment.models), experiment.rivalry is not None)
    return experiment.runner.expected(plan)


def checked_runs(budget: int | None) -> int:
    if budget is None:
        return DEFAULT_RUNS
    return check_count("To support an interval, the budget", budget, LEAST_RUNS)


def with_draws_for(experiment: Experiment, runs: int) -> Experiment:
    """Every draw that is run is among those predicted."""
    last = int(PairedRuns.numbered(range(runs - 1, runs)).draws[0])
    return replace(experiment, draws=max(experiment.draws, last // experiment.models_a_draw + 1))
