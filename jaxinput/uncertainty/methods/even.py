"""What the methods that give every draw the same replications share."""

import abc
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np

from jaxinput.notes import Note
from jaxinput.numerics.arrays import AnyArray
from jaxinput.runners.plans import Purpose, under_draws
from jaxinput.uncertainty.experiment import Experiment, Tally
from jaxinput.uncertainty.intervals import as_interval, input_variance
from jaxinput.uncertainty.methods.base import Analysis, Effort, Finding, IntervalMethod, rows_behind
from jaxinput.uncertainty.moments import RunMoments
from jaxinput.uncertainty.notes import few_draws_notes, noise_notes, output_notes

# Noise with a tenth of the input variance widens the direct interval by 5%.
_NOISE_TARGET = 0.1
MOST_KEPT_REPLICATIONS = 4096
"""The default's limit for a draw, where every run's output is held in memory."""


class EvenMethod(IntervalMethod):
    """Replications are added until noise is small. A subclass needs only :meth:`find`."""

    keeps_noise: ClassVar[bool] = False
    """Whether simulation noise stays in the interval, and widens it."""

    @abc.abstractmethod
    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        """From an output's moments, of which two draws' at least are usable."""

    def notes(self, experiment: Experiment, tally: Tally) -> list[Note]:
        noise = noise_notes(tally.moments, self.keeps_noise)
        return [*noise, *few_draws_notes(experiment)]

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
        tally = replicate(experiment, run, lambda t: t.moments.values(), least, effort.replications)
        return self.estimate(experiment, tally)

    def estimate(self, experiment: Experiment, tally: Tally) -> Analysis:
        notes = [*output_notes(tally), *self.notes(experiment, tally)]
        level, generator = experiment.level, experiment.runner.generator(Purpose.INTERVAL)
        findings = {
            name: self.find(moments, level, rows_behind(experiment, tally, name), generator)
            for name, moments in tally.moments.items()
        }
        return Analysis(experiment, tally, tally.runs // experiment.models, findings, notes)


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


def found(moments: RunMoments, ends: Any, *notes: Note) -> Finding:
    """With the usual split of the variance, which one run a draw cannot give."""
    variance, noise = float(input_variance(moments.usable_means, moments.noise)), moments.noise
    if moments.count_finite.max() < 2:
        variance = noise = math.nan
    return Finding(moments.means, as_interval(ends), variance, noise, notes)


def replicate(
    experiment: Experiment,
    run: Callable[[range, Any], Any],
    judged: Callable[[Any], Iterable[RunMoments]],
    least: int,
    most: int,
) -> Any:
    """Add to each draw's replications, up to ``most``, while noise matters to what is judged."""
    batch = experiment.runner.batch
    done = experiment.replications or min(most, math.ceil(least / batch) * batch)
    tally = run(range(done), None)
    while done < most and (excess := max(map(_noise_over_target, judged(tally)))) > 1:
        # The ratio is itself noisy at first, so grow in limited steps.
        more = range(done, min(math.ceil(done * min(excess, 8) / batch) * batch, most))
        tally, done = run(more, tally), more.stop
    return tally


def _noise_over_target(moments: RunMoments) -> float:
    if len(moments.usable_means) < 2:
        return 0.0
    if moments.count_finite.max() < 2:
        return 2.0
    if moments.noise == 0:
        return 0.0
    return moments.noise / (_NOISE_TARGET * input_variance(moments.usable_means, moments.noise))
