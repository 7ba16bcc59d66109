"""From an output's regression to its interval, its shares, and whether the runs were enough."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.intervals import as_interval, at_scores, end_scores, within_bounds
from jaxinput.analysis.methods.base import Finding, Regressed
from jaxinput.analysis.regression.prediction import Prediction
from jaxinput.analysis.regression.regressors import DrawRuns, Regressors
from jaxinput.analysis.regression.response import TINY
from jaxinput.errors import InputError
from jaxinput.notes import Note, caution, warning

_LEAST_DRAWS = 8
_LEAST_DRAWS_A_MODEL = 2
# Shares of the input variance: the errors at which a note warns, and those that it says to aim for.
_NOISY = 0.7
_QUIET = 0.25
_UNSETTLED = 0.5
_SETTLED = 0.3
_LEAST_EVENTS = 8
_MOST_MISSED = 0.3


def regression_finding(
    experiment: Experiment, regressors: Regressors, outputs: np.ndarray, level: float | None = None
) -> Finding:
    """``outputs`` may be those of only the first runs."""
    regressors = regressors.first(len(outputs))
    level = level or experiment.level
    outputs = np.where(np.isfinite(outputs), outputs, np.nan).astype(float)
    usable = _usable_runs(experiment, regressors, outputs)
    rivalry = experiment.rivalry
    found = Prediction.of(experiment, regressors, usable, outputs)
    scores = end_scores(np.float64(found.skew), level, found.contributions.rows)
    ends = found.restored(at_scores(found.values, scores))
    error = math.sqrt(found.response.within_variance / len(outputs))
    half = stdtrit(len(outputs) - 1, (1 + level) / 2) * error
    regressed = Regressed(
        as_interval(found.restored(found.at_the_fit + np.array([-half, half]))),
        found.contributions.shares() if found.unit else found.contributions.none(),
        found.contributions.rows,
        rivalry and found.rows_share,
        rivalry.shared_in_words(found.rows_share) if rivalry else experiment.model,
        found.unit * found.levels,
        found.unit * found.response.residuals,
    )
    return Finding(
        found.restored(found.means),
        within_bounds(as_interval(ends), outputs),
        found.unit**2 * found.input_variance,
        found.unit**2 * found.noise_variance,
        tuple(_notes(outputs, found, experiment.runner.reordering.has_dependence)),
        found.restored(found.possible),
        regressed,
    )


def _usable_runs(experiment: Experiment, regressors: Regressors, outputs: np.ndarray) -> DrawRuns:
    # A seam could bias a series' second run, so that serves only to measure what is missed.
    has_seam = regressors.runs.is_second & experiment.runner.reordering.is_serial
    usable = DrawRuns.of(regressors.runs, np.isfinite(outputs) & ~has_seam)
    cases = np.bincount(regressors.models[usable.draws], minlength=experiment.models_a_draw)
    if cases.sum() < _LEAST_DRAWS or cases.min() < _LEAST_DRAWS_A_MODEL:
        worked = int(np.isfinite(outputs).sum())
        raise InputError(
            f"Only {worked:,} of {len(outputs):,} runs gave a finite output, and too few draws "
            "have one for an interval. Mend the simulator, or give the value that a failed run "
            "counts as with `on_failure=…`."
        )
    return usable


def _notes(outputs: np.ndarray, found: Prediction, has_dependence: bool) -> Iterator[Note]:
    runs = len(outputs)
    finite = outputs[np.isfinite(outputs)]
    if not (events := len(finite) - np.unique(finite, return_counts=True)[1].max()):
        return
    missed = found.response.missed.mean(axis=1) / (variance := found.input_variance + TINY)
    noisy = found.noise_variance / variance
    unsettled = missed.std()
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
    elif has_dependence and (share := min(missed.mean(), 1)) > _MOST_MISSED:
        said = f"has {share:.0%} of its input variance from what the regression cannot follow"
        said = f"{said}. The interval allows for that, but the shares are rough"
        yield caution("rough-shares", said, share=share)


def _round_up(runs: float) -> int:
    step = 10 ** (int(math.log10(runs)) - 1)
    return math.ceil(runs / step) * step
