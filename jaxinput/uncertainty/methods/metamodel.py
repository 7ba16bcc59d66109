"""Stochastic kriging: simulate a few draws, and predict the rest by a Gaussian process.

A draw is described by its marginals' moments and its scores' correlations. The kernel has a
linear part, a smooth part, and a part that is the draw's own, for what the description misses.
So few runs leave the kernel's settings in doubt, so they are averaged over and not fitted.
"""

from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from jaxinput.errors import check_count
from jaxinput.notes import warning
from jaxinput.runners.draws import Features
from jaxinput.runners.plans import Purpose, under_draws
from jaxinput.uncertainty.experiment import Experiment
from jaxinput.uncertainty.intervals import (
    as_interval,
    at_scores,
    end_scores,
    skewness,
)
from jaxinput.uncertainty.methods.base import Analysis, Effort, Finding, IntervalMethod, rows_behind
from jaxinput.uncertainty.moments import RunMoments
from jaxinput.uncertainty.notes import few_draws_notes, output_notes

_MOST_POINTS, _LEAST_POINTS = 200, 10
_DEFAULT_POINTS = 100
_SETTINGS, _KEPT_SETTINGS = 600, 24


class Metamodel(IntervalMethod):
    is_sparing: ClassVar[bool] = True

    def plan(self, experiment: Experiment) -> Effort:
        each = experiment.replications or self.fewest_runs(experiment.quantile)
        budget = _DEFAULT_POINTS * each if experiment.budget is None else experiment.budget
        what = f"For {each} runs of each of {_LEAST_POINTS} draws, budget"
        budget = check_count(what, budget, _LEAST_POINTS * each)
        budget //= experiment.models_a_draw
        points = min(budget // each, _MOST_POINTS, experiment.draws)
        return Effort(points, experiment.replications or budget // points)

    def run(self, experiment: Experiment, effort: Effort) -> Analysis:
        draws, level, runner = experiment.draws, experiment.level, experiment.runner
        features, generator = runner.features(draws), runner.generator(Purpose.INTERVAL)
        design = spread_out(features, draws, effort.models)
        tally = experiment.run(under_draws(design, range(effort.replications)))
        notes = [*output_notes(tally), *few_draws_notes(experiment)]
        findings = {
            name: metamodel_finding(
                features, draws, design, own, level, rows_behind(experiment, tally, name), generator
            )
            for name, own in tally.moments.items()
        }
        return Analysis(experiment, tally, effort.replications, findings, notes)


def spread_out(features: Features, draws: int, count: int) -> np.ndarray:
    """Draws that lie far apart, so that the ends of the interval are no extrapolation."""
    if not features:
        return np.arange(count)
    points = np.hstack(features[:2])
    chosen, nearest = [0], np.full(draws, np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
    return np.sort(chosen)


def metamodel_finding(
    features: Features,
    draws: int,
    design: np.ndarray,
    moments: RunMoments,
    level: float,
    rows: float,
    generator: np.random.Generator,
) -> Finding:
    """Percentiles of each draw's prediction plus a draw of that prediction's error."""
    usable = np.flatnonzero(moments.count_finite)
    design, moments = design[usable], moments.at(usable)
    centre, scale = moments.mean.mean(), moments.mean.std()
    if scale == 0:
        return Finding(np.full(draws, centre), (float(centre), float(centre)), 0.0, 0.0)
    process = _Process(features, draws, design, (moments.mean - centre) / scale)
    errors = moments.errors / scale**2

    # The settings come from a wide prior, and are kept in proportion to their likelihood.
    candidates = [_Setting.random(generator, len(features)) for _ in range(_SETTINGS)]
    chances = softmax([process.log_likelihood(setting, errors) for setting in candidates])
    kept = generator.choice(_SETTINGS, _KEPT_SETTINGS, p=chances)
    predicted = [process.predict(candidates[index], errors) for index in kept]
    means, variances = np.swapaxes(predicted, 0, 1)
    possible = centre + scale * generator.normal(means, np.sqrt(variances))

    values = possible.ravel()
    interval = as_interval(at_scores(values, end_scores(skewness(values), level, rows)))
    best = centre + scale * means.mean(axis=0)
    total, explained = float(possible.var()), float(best.var())
    notes = ()
    if explained < total / 2:
        notes = (
            warning(
                "metamodel-poor",
                "is poorly predicted by the metamodel, whose error is most of the interval",
            ),
        )
    return Finding(best, interval, explained, max(total - explained, 0), notes, possible[0])


class _Setting(NamedTuple):
    slopes: np.ndarray
    """The variance that each group of features explains by a linear trend."""
    curve: float
    length: float
    own: float

    @staticmethod
    def random(generator: np.random.Generator, groups: int) -> "_Setting":
        curve, length, own = 10 ** generator.uniform([-3, -0.2, -5], [0.7, 0.7, 0])
        return _Setting(10 ** generator.uniform(-3, 0.3, groups), curve, length, own)


class _Process:
    """A Gaussian process over all draws, observed at those of the design."""

    # The variance of the unknown mean, which is vague beside standardised outputs.
    LEVEL = 10.0

    def __init__(
        self, features: Features, draws: int, design: np.ndarray, observed: np.ndarray
    ) -> None:
        shape = len(features), draws
        products = [group @ group[design].T for group in features]
        self.products = np.reshape(products, (*shape, len(design)))
        self.norms = np.reshape([(group**2).sum(axis=1) for group in features], shape)
        self.among = self.products[:, design]
        self.design, self.observed = design, observed

    def log_likelihood(self, setting: _Setting, errors: np.ndarray) -> float:
        factor = self._factor(setting, errors)
        misfit = self.observed @ cho_solve(factor, self.observed)
        return -misfit / 2 - np.log(np.diag(factor[0])).sum()

    def predict(self, setting: _Setting, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cross = self._kernel(setting, self.products, self.norms)
        cross[self.design, np.arange(len(self.design))] += setting.own
        weights = cho_solve(self._factor(setting, errors), cross.T).T
        prior = self.LEVEL + setting.slopes @ self.norms + setting.curve + setting.own
        return weights @ self.observed, np.maximum(prior - (weights * cross).sum(axis=1), 0)

    def _factor(self, setting: _Setting, errors: np.ndarray) -> tuple[np.ndarray, bool]:
        kernel = self._kernel(setting, self.among, self.norms[:, self.design])
        return cho_factor(kernel + np.diag(errors + setting.own))

    def _kernel(self, setting: _Setting, products: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """The groups that have steep trends also count most in the distance between draws."""
        linear = np.tensordot(setting.slopes, products, 1)
        distances = (setting.slopes @ norms)[:, None] - 2 * linear
        distances += setting.slopes @ self.norms[:, self.design]
        reach = 2 * setting.length**2 * (setting.slopes.sum() or 1)
        return self.LEVEL + linear + setting.curve * np.exp(-distances / reach)
