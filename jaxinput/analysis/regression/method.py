"""An interval from few runs, by regressing their outputs on the inputs that they consumed.

Draws take turns among the candidates, which have an intercept each. What the summaries miss is
overstated where an output turns on the rows taken together, in a way that their order does not
change. With gaps in the data, the estimate follows the observed cells' marginals, even under the
observed rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from jaxinput.analysis.estimate import Analysis, Estimate, IntervalMethod, Runs
from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.analysis.failed_runs import DROP, meaning_of_failure
from jaxinput.analysis.intervals import so_far
from jaxinput.analysis.moments import Pool
from jaxinput.analysis.regression.prediction import Prediction, joint_samples
from jaxinput.analysis.regression.regressors import Regressors
from jaxinput.errors import InputError, check_count
from jaxinput.notes import Note, Setting, caution, info
from jaxinput.runtime.text import quoted
from jaxinput.simulation.outputs import vectors
from jaxinput.simulation.runners.base import Interrupted, Record
from jaxinput.simulation.runners.plans import PairedRuns, Plan, Purpose, under_draws
from jaxinput.simulation.runners.summaries import prefix_lengths

LEAST_RUNS = 20
_DEFAULT_RUNS = 200
# Designs are looked at after this many runs, and whenever those have doubled.
_FIRST_LOOK = 30


class Regression(IntervalMethod):
    least_replications: ClassVar[int] = 1

    def start(self, experiment: Experiment, designs: int = 1) -> "RegressionRuns":
        """No runs yet. Each of the ``designs`` has the whole budget."""
        if experiment.quantile:
            raise InputError("The regression method estimates means. Leave out the quantile.")
        if experiment.replications:
            raise InputError(
                "The regression method runs a draw once or twice. Leave out the replications, and "
                "give the runs in all as " + Setting("budget") + "."
            )
        budget = _DEFAULT_RUNS
        notes = ()
        if experiment.budget is not None:
            what = "To support an interval, the budget"
            budget = check_count(what, experiment.budget, LEAST_RUNS)
            if experiment.observed is not None and not experiment.runner.replays_beyond_budget:
                text = "The budget went to the interval, so the data were not replayed."
                notes = (info("no-replay", text),)
                experiment = replace(experiment, observed=None)
        draws = math.ceil(min(budget, experiment.models) / experiment.models_a_draw)
        return RegressionRuns(experiment.sized(draws, 1), budget, notes)

    def run(self, experiment: Experiment) -> Analysis:
        runs = self.start(experiment)
        return runs.added(runs.budget).analysis()


@dataclass(frozen=True, eq=False)
class RegressionRuns(Runs):
    """The runs of the paired design that have been made so far."""

    experiment: Experiment
    budget: int
    notes: tuple[Note, ...] = ()
    record: Record | None = None
    is_interrupted: bool = False
    done: int = 0

    @property
    def tally(self) -> Tally:
        assert self.record
        return self.experiment.tally([self.record])

    def plan(self, runs: range) -> Plan:
        pairs = PairedRuns.numbered(runs)
        plan = under_draws(pairs.draws, range(1), self.experiment.candidates.in_turn(pairs.draws))
        prefixes = prefix_lengths(self.experiment.runner.horizon)
        return plan._replace(prefixes=prefixes, reordered=pairs.is_second)

    def expected(self, runs: int) -> np.ndarray:
        """The summaries' expected values under each draw that is predicted from so many runs."""
        experiment = self._with_draws_for(runs)
        indices = np.arange(experiment.models)
        return experiment.runner.expected(indices, experiment.candidates.in_turn(indices))

    def added(self, count: int) -> Self:
        total = self.done + count
        experiment = self._with_draws_for(total)

        def with_record(record: Record, is_interrupted: bool = False) -> Self:
            whole = self.record.then(record) if self.record else record
            made = {"record": whole, "done": whole.runs, "is_interrupted": is_interrupted}
            return replace(self, experiment=experiment, **made)

        watcher = (lambda record: with_record(record)._so_far()) if experiment.is_watched else None
        try:
            return with_record(experiment.record(self.plan(range(self.done, total)), watcher))
        except Interrupted as stop:
            if self.done + stop.record.runs < LEAST_RUNS:
                raise
            return with_record(stop.record, is_interrupted=True)

    def estimate(self, output: str) -> Estimate:
        return self._prediction(self._outputs[output]).estimate(self.experiment.level)

    def analysis(self) -> Analysis:
        estimates = {}
        faults = {}
        for name in self._outputs:
            try:
                estimates[name] = self.estimate(name)
            except InputError as error:
                faults[name] = error
        # A vector's element that seldom has a value must not cost the others their runs.
        elements = {name for vector in vectors(self._outputs).values() for name in vector.values()}
        for name, error in faults.items():
            is_dropped = meaning_of_failure(self.experiment.on_failure, name) == DROP
            if not estimates or not (name in elements or is_dropped):
                raise error
        notes = list(self.notes)
        if faults:
            text = f"Too few runs gave a finite value of {quoted(faults)} for an interval."
            text += " The result leaves those out."
            notes.append(caution("outputs-left-out", text, outputs=[*faults]))
        return Analysis(
            Regression(),
            self.experiment,
            self.tally,
            1,
            estimates,
            notes,
            is_interrupted=self.is_interrupted,
            extended=lambda more: self.added(more).analysis(),
        )

    def difference(self, other: Self, output: str, level: float) -> Estimate:
        prediction = self._predicted_gap(other, output)
        estimate = prediction.estimate(level)
        low, high = estimate.interval
        needs_runs = low <= 0 <= high and prediction.shortage is not None
        return estimate if needs_runs else estimate._replace(notes=())

    def next_round(self, others: Sequence[Self], output: str) -> int:
        look = max(2 * self.done, _FIRST_LOOK)
        return (look if look <= self.budget * 2 / 3 else self.budget) - self.done

    def possible_values(self, others: Sequence[Self], output: str) -> np.ndarray:
        gaps = [other._predicted_gap(self, output) for other in others]
        behind = joint_samples(gaps, self.experiment.runner.generator(Purpose.SHARES))
        return np.vstack([np.zeros(behind.shape[1]), behind])

    @cached_property
    def _outputs(self) -> dict[str, np.ndarray]:
        assert self.record
        outputs = dict(self.record.outputs)
        for name, customers in self.record.weights.items():
            outputs[name] = Pool.of(outputs[name], customers).linearised(outputs[name], customers)
        return {name: runs[:, 0] for name, runs in outputs.items()}

    @cached_property
    def _regressors(self) -> Regressors:
        assert self.record and self.record.summaries
        return Regressors.of(self.experiment, self.record.summaries, self.expected(self.done))

    def _prediction(self, outputs: np.ndarray) -> Prediction:
        return Prediction.of(self.experiment, self._regressors.first(len(outputs)), outputs)

    def _predicted_gap(self, other: Self, output: str) -> Prediction:
        """Over the runs that both designs had."""
        shared = slice(min(self.done, other.done))
        with np.errstate(invalid="ignore"):
            gaps = self._outputs[output][shared] - other._outputs[output][shared]
        return self._prediction(gaps)

    def _with_draws_for(self, runs: int) -> Experiment:
        """Every draw that is run is among those predicted."""
        last = int(PairedRuns.numbered(range(runs - 1, runs)).draws[0])
        draws = max(self.experiment.draws, last // self.experiment.models_a_draw + 1)
        return replace(self.experiment, draws=draws)

    def _so_far(self) -> str:
        if self.done < LEAST_RUNS:
            return ""
        try:
            return so_far(name := next(iter(self._outputs)), self.estimate(name).interval)
        except InputError:
            return ""
