"""The interval methods of the papers, and the usual interval that ignores input uncertainty."""

import math
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from jaxinput.analysis.candidates import Weights
from jaxinput.analysis.estimate import Analysis, Estimand, Estimate
from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.analysis.intervals import as_interval, direct_interval, t_interval
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.replication import (
    ArrayMethod,
    EvenMethod,
    check_some_runs_worked,
    estimate_with_ends,
    plug_in_interval,
)
from jaxinput.errors import InputError
from jaxinput.marginals.johnson import Johnson
from jaxinput.notes import Note, caution, info, warning
from jaxinput.numerics.arrays import AnyArray

_LEAST_BATCHES = 20


class Direct(ArrayMethod):
    """Percentiles of the draws' means as they are (Akcay and Biller's Algorithm 3)."""

    least_replications: ClassVar[int] = 1
    keeps_noise: ClassVar[bool] = True

    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        return direct_interval(means, level)

    def from_moments(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Estimate:
        text = "has one run a draw, which cannot tell input uncertainty from noise"
        notes = [warning("single-runs", text)] if moments.count_finite.max() < 2 else []
        return estimate_with_ends(moments, direct_interval(moments.usable_means, level), *notes)


class Adjusted(ArrayMethod):
    """A normal interval, with the noise out of its variance (Akcay and Biller's Algorithm 4)."""

    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        xp = means.__array_namespace__()
        score = float(ndtri((1 + level) / 2))
        deviation = xp.sqrt(_adjusted_variance(means, noises.mean(), max(replications, 2)))
        return means.mean() + xp.asarray([-score, score]) * deviation

    def from_moments(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Estimate:
        variance = _adjusted_variance(
            moments.usable_means, moments.noise, max(moments.replications, 2)
        )
        estimate = super().from_moments(moments, level, rows, generator)
        return estimate._replace(input_variance=float(variance))


def _adjusted_variance(means: AnyArray, noise: AnyArray, replications: float) -> AnyArray:
    """The input variance with every run serving both steps.

    The ratio τ of input variance to that of a run is floored as in :func:`input_variance`.
    """
    xp = means.__array_namespace__()
    draws = len(means)
    between = means.var(ddof=1)
    freedom = draws * (replications - 1)
    total = replications * ((draws - 1) * between + freedom * noise) / (draws * replications - 1)
    unbiased = max(freedom - 2, 1) / freedom
    # τ times a run's variance, which stays finite where there is no noise.
    part = xp.maximum(unbiased * between - noise, noise * (4 / draws) ** 0.5)
    return total * part / xp.where(part > 0, part + replications * noise, 1)


class AdjustedJohnson(EvenMethod):
    """The adjusted interval's variance, in a Johnson distribution shaped like the draws' means."""

    def from_moments(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Estimate:
        normal = Adjusted().from_moments(moments, level, rows, generator)
        means = moments.usable_means
        if not normal.input_variance > 0:
            return normal
        standard = (means - means.mean()) / (means.std() or 1)
        try:
            shape = Johnson.from_moments(0, 1, np.mean(standard**3), np.mean(standard**4) - 3)
        except InputError:
            text = "has a shape that no Johnson distribution has, so the normal is used"
            return normal._replace(notes=(caution("no-johnson-shape", text),))
        ends = np.asarray(shape.from_score(ndtri([(1 - level) / 2, (1 + level) / 2])), dtype=float)
        ends = means.mean() + math.sqrt(normal.input_variance) * ends
        return normal._replace(interval=as_interval(ends))


class TwoLevel(EvenMethod):
    """Percentiles of one normal value a draw, with its own mean and noise (Xie, Sun and Li)."""

    keeps_noise: ClassVar[bool] = True

    def from_moments(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Estimate:
        count, means, squares = moments.at(np.flatnonzero(moments.count_finite))
        errors = squares / np.maximum(count * (count - 1), 1)
        return estimate_with_ends(
            moments, direct_interval(generator.normal(means, np.sqrt(errors)), level)
        )


class PosteriorMean(EvenMethod):
    """A t interval for the mean over the posterior, on batch means (Biller and Corlu, Figure 3)."""

    estimand: ClassVar[Estimand] = Estimand.POSTERIOR_MEAN
    least_replications: ClassVar[int] = 1

    def from_moments(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Estimate:
        batches, length = _batch_means(moments.usable_means)
        text = f"is correlated from draw to draw, so its interval rests on batches of {length}"
        notes = [info("batch-means", text, length=length)] if length > 1 else []
        return estimate_with_ends(moments, t_interval(batches, level), *notes)

    def notes(self, tally: Tally) -> list[Note]:
        text = (
            "This interval is for the mean over the posterior, and shrinks to a point as draws "
            "are added. It does not say where the true value lies; the default method does."
        )
        return [warning("not-for-the-truth", text)]


def _batch_means(means: np.ndarray) -> tuple[RunMoments, int]:
    """Double the batches' length until neighbours look independent, and then once more."""

    def batches(length: int) -> np.ndarray:
        return means[: len(means) // length * length].reshape(-1, length).mean(axis=1)

    def is_correlated(values: np.ndarray) -> bool:
        gaps = values - values.mean()
        return gaps[1:] @ gaps[:-1] > 2 * (gaps @ gaps) / math.sqrt(len(gaps))

    length = 1
    longest = max(1, len(means) // _LEAST_BATCHES)
    while length < longest and is_correlated(batches(length)):
        length *= 2
    # A correlation too weak for the test would still narrow the interval.
    length = min(2 * length, longest) if length > 1 else 1
    pooled = RunMoments.of(batches(length)[None])._replace(mean=means.mean(keepdims=True))
    return pooled, length


class PlugIn(EvenMethod):
    """The usual t interval, from runs of the point estimate."""

    estimand: ClassVar[Estimand] = Estimand.FITTED_MODEL

    def fewest_runs(self, quantile: float | None) -> int:
        return 1

    def run(self, experiment: Experiment) -> Analysis:
        replications = experiment.replications or 1
        experiment = experiment.sized(experiment.draws, replications)
        tally = experiment.run_fitted_model(experiment.models * replications)
        estimates = {}
        for name, moments in tally.moments.items():
            check_some_runs_worked(tally, name)
            estimates[name] = _t_estimate(moments, experiment.level)._replace(
                weights=Weights(np.ones(1), experiment.candidates.supported),
                plug_in=partial(plug_in_interval, tally, name, experiment.level),
            )
        text = "The plug-in interval shows simulation noise only: it takes the inputs as exact."
        notes = [warning("not-for-the-truth", text)]
        return Analysis(self, experiment, tally, replications, estimates, notes)

    def from_moments(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Estimate:
        return _t_estimate(moments.pooled(), level)


def _t_estimate(pooled: RunMoments, level: float) -> Estimate:
    return Estimate(pooled.means, t_interval(pooled, level), 0.0, pooled.noise)
