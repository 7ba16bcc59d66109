"""From a method's analysis to a result: the plug-in interval beside it, shares and notes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.family_doubt import family_notes
from jaxinput.analysis.intervals import end_errors, estimate_of, t_interval, within_bounds
from jaxinput.analysis.methods.base import (
    Analysis,
    Estimand,
    Finding,
    IntervalMethod,
    Regressed,
    rows_behind,
)
from jaxinput.analysis.methods.plug_in import run_estimate
from jaxinput.analysis.more_data import Forecast
from jaxinput.analysis.notes import failure_notes, one_a_vector
from jaxinput.analysis.output import Output
from jaxinput.analysis.replay import replays
from jaxinput.analysis.result import Result
from jaxinput.analysis.share_table import no_shares
from jaxinput.analysis.shares import share_measurer
from jaxinput.analysis.unseen import with_unseen_events
from jaxinput.inference.components import UNKNOWN_ROWS
from jaxinput.notes import INTERRUPTED, Note, by_severity

# An end with a standard error of this share of the width moves by a tenth of it over a few seeds.
_ROUGH_END = 0.04
# With fewer draws than this beyond an end, its standard error cannot be told either.
_TAIL_DRAWS = 5

Replays = tuple[dict[str, float], list[Note]]


def conclude(
    method: IntervalMethod,
    analysis: Analysis,
    earlier: Sequence[Note],
    replayed: Replays | None = None,
) -> Result:
    """``earlier`` are the notes on the inputs and the simulator. Data are replayed only once."""
    failed_notes = list(failure_notes(analysis))
    if method.estimand is Estimand.TRUTH:
        analysis = with_unseen_events(analysis)
    experiment = analysis.experiment
    tally = analysis.tally
    findings = analysis.findings
    first = (tally.both or tally).first
    if replayed is None and not any(note.code == INTERRUPTED for note in analysis.notes):
        replayed = replays(experiment, tally, _rows_shares(analysis))
    values, replay_notes = replayed or ({}, [])
    details, further_notes = _details(method, analysis)

    def output(name: str, finding: Finding) -> Output:
        means = finding.means[np.isfinite(finding.means)]
        has_draws = _has_draws(method)
        estimate = float(means.mean())
        interval = finding.interval
        rough_ends = (False, False)
        if method.estimand is Estimand.TRUTH:
            estimate = estimate_of(means, float(np.mean(details[name]["plug_in_interval"])))
            rough_ends = _rough_ends(finding, means, experiment.level)
        if name in first.weights:
            # Linearised runs can leave the range that the output keeps to.
            interval = within_bounds(interval, first.outputs[name])
        return Output(
            estimate=estimate,
            interval=interval,
            rough_ends=rough_ends,
            failed=tally.failed(name),
            input_variance=finding.input_variance,
            noise_variance=finding.noise_variance,
            draw_means=means.repeat(experiment.models_a_draw if has_draws else 1),
            _forecast=_forecast(analysis, name, means) if has_draws else None,
            replay=values.get(name),
            _measure_influence=_influence(experiment, finding) if has_draws else None,
            **details[name],
        )

    outputs = {name: output(name, finding) for name, finding in findings.items()}
    notes = [*replay_notes, *earlier, *failed_notes]
    overload = None
    if experiment.quantile is None:
        means = {name: own.draw_means for name, own in outputs.items()}
        notes += experiment.runner.remarks(means)
        overload = experiment.runner.overload(means)
    notes += [*analysis.notes, *tally.notes]
    for name, finding in findings.items():
        notes += [n.reworded(f"The output {name!r} {n}.", output=name) for n in finding.notes]
    extended = analysis.extended
    return Result(
        outputs,
        experiment.level,
        method.name,
        experiment.models,
        analysis.replications,
        experiment.runner.horizon,
        by_severity(one_a_vector([*notes, *further_notes], outputs)),
        tally.runs,
        experiment.quantile,
        tally.failures,
        method.estimand,
        extended and (lambda runs: conclude(method, extended(runs), earlier, replayed)),
        experiment.time,
        overload,
    )


def plug_in_runs(runs: int) -> int:
    """How many costly runs go to the plug-in interval, beside the interval's own."""
    return max(10, runs // 20)


def _has_draws(method: IntervalMethod) -> bool:
    return method.estimand is not Estimand.FITTED_MODEL


def _rough_ends(finding: Finding, means: np.ndarray, level: float) -> tuple[bool, bool]:
    """Which ends another seed would move by a tenth of the width."""
    low, high = finding.interval
    if finding.is_bound or not low < high:
        return False, False
    is_noisy = finding.noise_variance > finding.input_variance
    if is_noisy or round(len(means) * (1 - level) / 2, 6) < _TAIL_DRAWS:
        return True, True
    # A regression's error is common to all the draws, so their number does not reduce it.
    common_variance = finding.noise_variance if finding.regressed else 0
    errors = np.sqrt(end_errors(means, finding.interval) ** 2 + common_variance)
    return bool(errors[0] > _ROUGH_END * (high - low)), bool(errors[1] > _ROUGH_END * (high - low))


def _regressed(analysis: Analysis) -> dict[str, Regressed]:
    return {name: own.regressed for name, own in analysis.findings.items() if own.regressed}


def _rows_shares(analysis: Analysis) -> dict[str, float]:
    regressed = {name: own.rows_share or 0.0 for name, own in _regressed(analysis).items()}
    return regressed or dict(analysis.tally.rows_shares)


def _details(method: IntervalMethod, analysis: Analysis) -> tuple[dict[str, Any], list[Note]]:
    """The fields of each output that take further runs, unless a regression has given them."""
    experiment = analysis.experiment
    tally = analysis.tally
    notes = []
    if regressed := _regressed(analysis):
        return {
            name: {
                "plug_in_interval": own.plug_in_interval,
                "_measure_shares": partial(getattr, own, "shares"),
                "rests_on": own.rests_on,
                "_rows_share": own.rows_share,
            }
            for name, own in regressed.items()
        }, notes
    plug_in = tally
    measure_shares = None
    is_costly = experiment.runner.is_costly
    if _has_draws(method):
        plug_in = run_estimate(
            experiment, plug_in_runs(tally.runs) if is_costly else experiment.models
        )
        measure_shares = share_measurer(analysis)
        notes += () if is_costly else family_notes(analysis)
    return {
        name: {
            "plug_in_interval": t_interval(plug_in.moments[name], experiment.level),
            "_measure_shares": partial(measure_shares, name) if measure_shares else no_shares,
            "rests_on": experiment.rests_on(tally, name),
            "_plug_in_runs": plug_in.runs,
            "_rows_share": tally.rows_shares.get(name),
        }
        for name in analysis.findings
    }, [*plug_in.notes, *notes]


def _influence(experiment: Experiment, finding: Finding) -> Callable[[], np.ndarray] | None:
    indices = np.arange(len(finding.means))
    if finding.regressed:
        # There a draw's copula and its rows do not share their row weights.
        indices = experiment.picks(len(indices), finding.regressed.rows_share or 0.0)
    return experiment.influence and partial(experiment.influence, finding.means, indices)


def _forecast(analysis: Analysis, name: str, means: np.ndarray) -> Forecast | None:
    experiment = analysis.experiment
    finding = analysis.findings[name]
    if any(source.rows == UNKNOWN_ROWS for source in experiment.sources):
        return None
    deviations = means - means.mean()
    spread = means.var(ddof=1)
    if finding.possible is not None:
        deviations = finding.possible - finding.possible.mean()
    elif spread > finding.input_variance:
        deviations *= np.sqrt(finding.input_variance / spread)
    sources = tuple(source for source in experiment.sources if source.rows)
    rows = (
        finding.regressed.rows
        if finding.regressed
        else rows_behind(experiment, analysis.tally, name)
    )
    unseen_width = float(np.ptp(finding.interval)) if finding.is_bound else 0.0
    return Forecast(deviations, experiment.level, sources, rows, unseen_width)
