"""From an output's regression to its interval, its shares, and whether the runs were enough."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxinput.errors import InputError
from jaxinput.notes import Note, caution, warning
from jaxinput.runners.draws import is_of_rows
from jaxinput.runners.plans import Purpose
from jaxinput.uncertainty.experiment import Experiment
from jaxinput.uncertainty.intervals import as_interval, at_scores, end_scores, within_bounds
from jaxinput.uncertainty.methods.base import Finding, Regressed
from jaxinput.uncertainty.regression.contributions import Contributions, fitted_columns
from jaxinput.uncertainty.regression.regressors import DrawRuns, Regressors
from jaxinput.uncertainty.regression.response import TINY, Response, third_moment

_LEAST_DRAWS, _LEAST_DRAWS_A_MODEL = 8, 2
_REPEATS = 4
# A gap between the two models is shrunk away unless its square passes this many times its error's.
_CHANCE_GAP = 3
_MOST_MISSED_SKEW = 3.0
# Shares of the input variance: the errors at which a note warns, and those that it says to aim for.
_NOISY, _QUIET, _UNSETTLED, _SETTLED = 0.7, 0.25, 0.5, 0.3
_LEAST_EVENTS = 8
_MOST_MISSED = 0.3


def regression_finding(
    experiment: Experiment, regressors: Regressors, outputs: np.ndarray, level: float | None = None
) -> Finding:
    """``outputs`` may be those of only the first runs."""
    regressors, level = regressors.first(len(outputs)), level or experiment.level
    outputs = np.where(np.isfinite(outputs), outputs, np.nan).astype(float)
    # A seam could bias a series' second run, so that serves only to measure what is missed.
    has_seam = regressors.runs.is_second & experiment.runner.reordering.is_serial
    usable = DrawRuns.of(regressors.runs, np.isfinite(outputs) & ~has_seam)
    cases = np.bincount(regressors.models[usable.draws], minlength=experiment.models_a_draw)
    if cases.sum() < _LEAST_DRAWS or cases.min() < _LEAST_DRAWS_A_MODEL:
        worked = int(np.isfinite(outputs).sum())
        raise InputError(
            f"Only {worked:,} of {len(outputs):,} runs gave a finite output, and too few draws "
            "have one for an interval. Mend the simulator, or allow more with `budget=…`."
        )
    origin, unit = float(np.nanmean(outputs)), float(np.nanstd(outputs))
    if not np.nanmax(outputs) > np.nanmin(outputs):
        origin, unit = float(np.nanmax(outputs)), 0.0
    generator = experiment.runner.generator(Purpose.INTERVAL)
    standard, is_fitted = (outputs - origin) / (unit or 1), fitted_columns(experiment)
    response = Response.fit(regressors, usable, standard, is_fitted, generator)

    draws, samples = len(regressors.expected), np.arange(len(response.slopes))
    models, best = samples % len(cases), np.tensordot(regressors.expected, response.mean_slopes, 2)
    linear = (response.slopes * regressors.expected[samples % draws]).sum(axis=(1, 2))
    score, gap, gap_error = _model_gap(response, best)
    share = experiment.rivalry.even_share_at(score) if experiment.rivalry else 0.0
    if share > 0.5:
        gap, gap_error = response.gap, response.gap_error
    sides = np.arange(len(cases)) - cases[1:].sum() / cases.sum()
    pooled = response.intercepts @ cases / cases.sum()
    centres = pooled.mean() + gap * sides

    def normals() -> np.ndarray:
        return generator.standard_normal((_REPEATS, len(samples)))

    missed = response.missed[samples, models]
    curved = response.bent(linear)
    # Skewness is added about each model's own mean.
    offsets = (np.bincount(models, curved) / np.bincount(models))[models]
    spread = offsets + _skewed(
        curved - offsets + np.sqrt(missed) * normals(), response.missed_third
    )
    centre_error = response.intercept_errors @ cases**2 / cases.sum() ** 2
    errors = np.sqrt(centre_error) * normals() + math.sqrt(gap_error) * sides[models] * normals()
    is_kept = np.ones(spread.shape, bool)
    if experiment.rivalry:
        is_kept = is_of_rows(np.arange(spread.size) // 2, share).reshape(spread.shape) == models
    possible = (centres[models] + spread)[is_kept]
    values = (centres[models] + spread + errors + pooled - pooled.mean())[is_kept]

    # Percentiles follow a curve in the response, so its skewness needs no further allowance.
    of_curve = (1 - response.symmetry) * (third_moment(curved) - third_moment(linear))
    skew = np.float64((third_moment(values) - of_curve) / (values.std() ** 3 + TINY))
    parts = Contributions.of(experiment, regressors.expected, response.slopes, missed)
    ends = origin + unit * at_scores(values, end_scores(skew, level, parts.rows))

    picked = experiment.picks(draws // len(cases), share)
    means = (centres[regressors.models] + response.bent(best))[picked]
    variance = float(means.var() + missed[is_kept[0]].mean())
    noise = float(max(values.var() - possible.var(), 0) + max(linear.var() - best.var(), 0))
    half = stdtrit(len(outputs) - 1, (1 + level) / 2) * math.sqrt(
        response.within_variance / len(outputs)
    )
    regressed = Regressed(
        as_interval(origin + unit * (means.mean() + np.array([-half, half]))),
        parts.shares() if unit else parts.none(),
        parts.rows,
        share if experiment.rivalry else None,
        experiment.rivalry.shared_in_words(share) if experiment.rivalry else experiment.model,
        unit * response.bent(best),
        unit * response.residuals,
    )
    of_dependence = missed.mean() * experiment.runner.reordering.has_dependence
    notes = (
        _notes(outputs, variance, noise, response.missed.mean(axis=1).std(), of_dependence)
        if unit
        else ()
    )
    return Finding(
        origin + unit * means,
        within_bounds(as_interval(ends), outputs),
        unit**2 * variance,
        unit**2 * noise,
        tuple(notes),
        origin + unit * possible,
        regressed,
    )


def _model_gap(response: Response, best: np.ndarray) -> tuple[float, float, float]:
    """How far the rows refute the copula, as a normal score; and their intercepts' gap, shrunk."""
    if response.intercepts.shape[1] == 1:
        return 0.0, 0.0, 0.0
    gap, error, missed = response.gap, response.gap_error, response.missed.mean(axis=0)
    # Rows that hold no event do not vary, so go by the model that varies more.
    score = abs(gap + best[1::2].mean() - best[::2].mean()) / math.sqrt(missed.max() + error + TINY)
    prior = max(missed.mean(), gap**2 - _CHANCE_GAP * error)
    kept = prior / (prior + error + TINY)
    return float(score), float(kept * gap), float(kept * error)


def _skewed(values: np.ndarray, third: float) -> np.ndarray:
    """With about this much more third moment, by the bend that makes a normal value lognormal."""
    centre, deviation = values.mean(), values.std() + TINY
    skew = np.clip(third / deviation**3, -_MOST_MISSED_SKEW, _MOST_MISSED_SKEW)
    variation = 2 * math.sinh(math.asinh(skew / 2) / 3)
    shape = math.copysign(math.sqrt(math.log1p(variation**2)) + 1e-9, skew)
    ranks = values.ravel().argsort().argsort().reshape(values.shape)
    scores = ndtri((ranks + 0.5) / values.size)
    bent = (values - centre) / deviation + np.expm1(shape * scores) / shape - scores
    return centre + deviation * (bent - bent.mean()) / (bent.std() + TINY)


def _notes(
    outputs: np.ndarray, variance: float, noise: float, missed_error: float, of_dependence: float
) -> Iterator[Note]:
    runs, finite = len(outputs), outputs[np.isfinite(outputs)]
    events = len(finite) - np.unique(finite, return_counts=True)[1].max()
    noisy, unsettled = noise / (variance + TINY), missed_error / (variance + TINY)
    if events < _LEAST_EVENTS:
        needed = _round_up(2 * runs * _LEAST_EVENTS / events)
        said = f"differs from its usual value in only {events} of {runs:,} runs"
        said = f"{said}, too few to support an interval. About {needed:,} runs would"
        yield warning("few-runs", said, needed=needed)
    elif noisy > _NOISY or unsettled > _UNSETTLED:
        needed = _round_up(runs * max(noisy / _QUIET, (unsettled / _SETTLED) ** 2))
        said = f"is too noisy for {runs:,} runs to measure its input uncertainty, so the interval"
        said = f"{said} is wide and the shares are rough. It would take {needed:,} runs or more"
        yield warning("few-runs", said, needed=needed)
    elif (share := of_dependence / variance) > _MOST_MISSED:
        said = f"has {share:.0%} of its input variance from what the regression cannot follow"
        said = f"{said}. The interval allows for that, but the shares are rough"
        yield caution("rough-shares", said, share=share)


def _round_up(runs: float) -> int:
    step = 10 ** (int(math.log10(runs)) - 1)
    return math.ceil(runs / step) * step
