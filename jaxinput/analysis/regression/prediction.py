"""Samples of an output's true value, from its regression and under both models."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.regression.contributions import Contributions, fitted_columns
from jaxinput.analysis.regression.regressors import DrawRuns, Regressors
from jaxinput.analysis.regression.response import TINY, Response, third_moment
from jaxinput.simulation.runners.draws import is_of_rows
from jaxinput.simulation.runners.plans import Purpose

_REPEATS = 4
# A gap between the two models is shrunk away unless its square passes this many times its error's.
_CHANCE_GAP = 3
_MOST_MISSED_SKEW = 3.0


class Prediction(NamedTuple):
    """Its figures are of the standardised output, and :meth:`restored` undoes that."""

    origin: float
    unit: float
    response: Response
    rows_share: float
    levels: np.ndarray
    """What the summaries explain, under every model."""
    means: np.ndarray
    """The best guess under each draw that is kept."""
    at_the_fit: float
    """The output under the mean of the draws' inputs, which a curve puts off their mean output."""
    possible: np.ndarray
    """With what the summaries miss."""
    values: np.ndarray
    """With the errors of estimation too."""
    skew: float
    """The part of their skewness that a sample of data may understate."""
    input_variance: float
    noise_variance: float
    contributions: Contributions

    @staticmethod
    def of(
        experiment: Experiment, regressors: Regressors, usable: DrawRuns, outputs: np.ndarray
    ) -> "Prediction":
        origin = float(np.nanmean(outputs))
        unit = float(np.nanstd(outputs))
        if not np.nanmax(outputs) > np.nanmin(outputs):
            origin = float(np.nanmax(outputs))
            unit = 0.0
        generator = experiment.runner.generator(Purpose.INTERVAL)
        expected = regressors.expected
        standard = (outputs - origin) / (unit or 1)
        is_fitted = fitted_columns(experiment)
        response = Response.fit(regressors, usable, standard, is_fitted, generator)

        cases = np.bincount(regressors.models[usable.draws])
        samples = np.arange(len(response.slopes))
        models = samples % len(cases)
        best = np.tensordot(expected, response.mean_slopes, 2)
        score, gap, gap_error = _model_gap(response, best, experiment.runner.reordering.is_serial)
        share = experiment.rivalry.share_from_few_runs(score) if experiment.rivalry else 0.0
        if share > 0.5:
            gap = response.gap
            gap_error = response.gap_error
        sides = np.arange(len(cases)) - cases[1:].sum() / cases.sum()
        pooled = response.intercepts @ cases / cases.sum()
        centres = pooled.mean() + gap * sides

        def noise(variance: np.ndarray | float) -> np.ndarray:
            return np.sqrt(variance) * generator.standard_normal((_REPEATS, len(samples)))

        linear = (response.slopes * expected[samples % len(expected)]).sum(axis=(1, 2))
        curved = response.bent(linear)
        missed = response.missed[samples, models]
        # Skewness is added about each model's own mean.
        offsets = (np.bincount(models, curved) / np.bincount(models))[models]
        possible = centres[models] + offsets
        possible = possible + _skewed(curved - offsets + noise(missed), response.missed_third)
        errors = noise(response.intercept_errors @ cases**2 / cases.sum() ** 2)
        errors += sides[models] * noise(gap_error) + pooled - pooled.mean()
        is_kept = np.ones(possible.shape, bool)
        if experiment.rivalry:
            is_kept = (
                is_of_rows(np.arange(possible.size) // 2, share).reshape(is_kept.shape) == models
            )
        possible, values = possible[is_kept], (possible + errors)[is_kept]

        # Percentiles follow a curve in the response, so its skewness needs no further allowance.
        of_curve = (1 - response.symmetry) * (third_moment(curved) - third_moment(linear))
        levels = response.bent(best)
        means = (centres[regressors.models] + levels)[experiment.picks(experiment.draws, share)]
        return Prediction(
            origin,
            unit,
            response,
            share,
            levels,
            means,
            float(means.mean() - response.curvature * best.var()),
            possible,
            values,
            (third_moment(values) - of_curve) / (values.std() ** 3 + TINY),
            float(means.var() + missed[is_kept[0]].mean()),
            float(max(values.var() - possible.var(), 0) + max(linear.var() - best.var(), 0)),
            Contributions.of(experiment, expected, response.slopes, missed, generator),
        )

    def restored(self, values: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * values


def _model_gap(response: Response, best: np.ndarray, is_serial: bool) -> tuple[float, float, float]:
    """How far the rows refute the copula, as a normal score; and their intercepts' gap, shrunk."""
    if response.intercepts.shape[1] == 1:
        return 0.0, 0.0, 0.0
    gap = response.gap
    error = response.gap_error
    missed = response.missed.mean(axis=0)
    # Rows that hold no event do not vary, so go by the model that varies more.
    variance = missed.max() + error + TINY
    # A series' process does not follow the row weights, so what is explained does not cancel.
    variance += is_serial * best.var() / 2
    score = abs(gap + best[1::2].mean() - best[::2].mean()) / math.sqrt(variance)
    prior = max(missed.mean(), gap**2 - _CHANCE_GAP * error)
    kept = prior / (prior + error + TINY)
    return float(score), float(kept * gap), float(kept * error)


def _skewed(values: np.ndarray, third: float) -> np.ndarray:
    """With about this much more third moment, by the bend that makes a normal value lognormal."""
    centre = values.mean()
    deviation = values.std() + TINY
    skew = np.clip(third / deviation**3, -_MOST_MISSED_SKEW, _MOST_MISSED_SKEW)
    variation = 2 * math.sinh(math.asinh(skew / 2) / 3)
    shape = math.copysign(math.sqrt(math.log1p(variation**2)) + 1e-9, skew)
    ranks = values.ravel().argsort().argsort().reshape(values.shape)
    scores = ndtri((ranks + 0.5) / values.size)
    bent = (values - centre) / deviation + np.expm1(shape * scores) / shape - scores
    return centre + deviation * (bent - bent.mean()) / (bent.std() + TINY)
