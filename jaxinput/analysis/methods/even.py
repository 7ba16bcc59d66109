"""What the methods that give every draw the same replications share."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.analysis.failed_runs import refusal
from jaxinput.analysis.intervals import as_interval, input_variance
from jaxinput.analysis.methods.base import Analysis, Effort, Finding, IntervalMethod, rows_behind
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.notes import interruption, noise_notes, so_far
from jaxinput.notes import Note
from jaxinput.numerics.arrays import AnyArray
from jaxinput.runtime.progress import saying
from jaxinput.simulation.outputs import breakdowns
from jaxinput.simulation.runners.plans import Purpose, under_draws

Made = TypeVar("Made")

MOST_KEPT_REPLICATIONS = 4096
"""The default's limit for a draw, where every run's output is held in memory."""


class EvenMethod(IntervalMethod):
    """Replications are added until noise is small. A subclass needs only :meth:`find`."""

    keeps_noise: ClassVar[bool] = False
    """Whether simulation noise stays in the interval, and widens it."""
    noise_target: ClassVar[float] = 0.1
    """As a share of the input variance. A tenth widens the direct interval by 5%."""

    @abc.abstractmethod
    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        """From an output's moments, of which two draws' at least are usable."""

    def notes(self, experiment: Experiment, tally: Tally) -> list[Note]:
        return list(noise_notes(tally.moments, self.keeps_noise))

    def plan(self, experiment: Experiment) -> Effort:
        least = max(2, self.fewest_runs(experiment.quantile))
        most = experiment.replications or experiment.affordable_replications(least)
        if experiment.quantile and not experiment.replications:
            most = min(most, max(least, MOST_KEPT_REPLICATIONS))
        return Effort(experiment.draws, most)

    def run(self, experiment: Experiment, effort: Effort) -> Analysis:
        def run(numbers: range, before: Tally | None) -> Tally:
            return experiment.run(under_draws(np.arange(experiment.draws), numbers), before)

        least = max(2, self.fewest_runs(experiment.quantile))
        most = effort.replications
        first = first_round(experiment, least, most)
        return self.finish(experiment, run, run(first, None), range(first.stop, most))

    def finish(
        self,
        experiment: Experiment,
        run: Callable[[range, Tally], Tally],
        tally: Tally,
        left: range,
    ) -> Analysis:
        def said(tally: Tally) -> str:
            name, moments = next(iter(tally.moments.items()))
            if len(moments.usable_means) < 2:
                return ""
            return so_far(name, self._finding(experiment, tally, name).interval)

        tally, is_cut = replicate(experiment, run, self.excess, tally, left, said)
        analysis = self.estimate(experiment, tally)
        return analysis._replace(notes=[*analysis.notes, *[interruption(tally.runs)] * is_cut])

    def excess(self, tally: Tally) -> float:
        """A minor station or a rare class would otherwise take the whole budget."""
        judged = tally.moments.keys() - breakdowns(tally.moments)
        return max(noise_over_target(tally.moments[name], self.noise_target) for name in judged)

    def estimate(self, experiment: Experiment, tally: Tally) -> Analysis:
        check_some_runs_worked(tally)
        notes = self.notes(experiment, tally)
        findings = {name: self._finding(experiment, tally, name) for name in tally.moments}
        return Analysis(experiment, tally, tally.runs // experiment.models, findings, notes)

    def _finding(self, experiment: Experiment, tally: Tally, name: str) -> Finding:
        rows = rows_behind(experiment, tally, name)
        generator = experiment.runner.generator(Purpose.INTERVAL)
        return self.find(tally.moments[name], experiment.level, rows, generator)


class ArrayMethod(EvenMethod):
    """One whose ends are a formula in arrays, so that ``ji.core`` can run it under ``jit`` too."""

    @abc.abstractmethod
    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        """``noises`` are the variances of the simulation errors in the draws' ``means``."""

    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        return found(
            moments,
            self.ends(moments.usable_means, moments.noises, moments.replications, level, rows),
        )


def check_some_runs_worked(tally: Tally) -> None:
    for name, moments in tally.moments.items():
        failed = tally.failed(name)
        if tally.runs - failed < 2 or len(moments.usable_means) < min(len(moments.mean), 2):
            raise refusal(name, failed, tally.runs, tally.failures)


def found(moments: RunMoments, ends: Any, *notes: Note) -> Finding:
    """With the usual split of the variance, which one run a draw cannot give."""
    variance = float(input_variance(moments.usable_means, moments.noise))
    noise = moments.noise
    if moments.count_finite.max() < 2:
        variance = noise = math.nan
    return Finding(moments.means, as_interval(ends), variance, noise, notes)


def first_round(experiment: Experiment, least: int, most: int) -> range:
    batch = experiment.runner.batch
    return range(experiment.replications or min(most, math.ceil(least / batch) * batch))


def replicate(
    experiment: Experiment,
    run: Callable[[range, Made], Made],
    excess: Callable[[Made], float],
    made: Made,
    left: range,
    said: Callable[[Made], str] = lambda made: "",
) -> tuple[Made, bool]:
    """Add replications from those ``left``, while the noise is in ``excess`` of its target.

    Gives what has been made, and whether Ctrl-C cut it short.
    """
    batch = experiment.runner.batch
    while left and (times := excess(made)) > 1:
        # The ratio is itself noisy at first, so grow in limited steps.
        count = math.ceil(left.start * (min(times, 8) - 1) / batch) * batch
        try:
            with saying(partial(said, made) if experiment.is_watched else str):
                made = run(left[:count], made)
                left = left[count:]
        except KeyboardInterrupt:
            # The rest of a costly analysis would keep the user waiting.
            if experiment.runner.is_costly or not experiment.is_watched:
                raise
            return made, True
    return made, False


def noise_over_target(moments: RunMoments, target: float) -> float:
    if len(moments.usable_means) < 2:
        return 0.0
    if moments.count_finite.max() < 2:
        return 2.0
    if moments.noise == 0:
        return 0.0
    return moments.noise / (target * input_variance(moments.usable_means, moments.noise))
