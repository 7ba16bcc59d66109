"""From a method's analysis to a result: the plug-in interval beside it, shares and notes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxinput.notes import Note, by_severity
from jaxinput.uncertainty.family_doubt import family_notes
from jaxinput.uncertainty.intervals import t_interval
from jaxinput.uncertainty.methods.base import (
    Analysis,
    Estimand,
    Finding,
    IntervalMethod,
    rows_behind,
)
from jaxinput.uncertainty.methods.plug_in import run_estimate
from jaxinput.uncertainty.more_data import Forecast
from jaxinput.uncertainty.notes import plug_in_notes
from jaxinput.uncertainty.replay import replays
from jaxinput.uncertainty.result import Output, Result
from jaxinput.uncertainty.shares import no_shares, share_measurer


def conclude(method: IntervalMethod, analysis: Analysis, earlier: Sequence[Note]) -> Result:
    """``earlier`` are the notes on the inputs and the simulator."""
    experiment, tally, replications, findings, _ = analysis
    runner, level = experiment.runner, experiment.level
    replayed, notes = replays(experiment, tally)
    notes += earlier
    is_sparing = runner.is_costly or method.is_sparing
    has_draws, plug_in = method.estimand is not Estimand.FITTED_MODEL, tally
    if has_draws:
        plug_in = run_estimate(
            experiment, plug_in_runs(tally.runs) if is_sparing else experiment.models
        )
    measure_shares = share_measurer(analysis, is_sparing) if has_draws else None

    def output(name: str, finding: Finding) -> Output:
        means = finding.means[np.isfinite(finding.means)]
        return Output(
            float(means.mean()),
            finding.interval,
            t_interval(plug_in.moments[name], level),
            tally.failed(name),
            finding.input_variance,
            finding.noise_variance,
            means.repeat(experiment.models_a_draw if has_draws else 1),
            partial(measure_shares, name) if measure_shares else no_shares,
            _forecast(analysis, name, means) if has_draws else None,
            replayed.get(name),
            experiment.rests_on(tally, name),
            plug_in.runs,
            tally.rows_shares.get(name),
        )

    outputs = {name: output(name, finding) for name, finding in findings.items()}
    if experiment.quantile is None:
        notes += runner.remarks({name: each.draw_means for name, each in outputs.items()})
    notes += [*analysis.notes, *tally.notes, *plug_in.notes]
    for name, finding in findings.items():
        notes += [n.reworded(f"The output {name!r} {n}.", output=name) for n in finding.notes]
    if has_draws:
        notes += [*plug_in_notes(plug_in.failures), *(() if is_sparing else family_notes(analysis))]
    sizes = experiment.models, replications, runner.horizon
    details = tally.runs, experiment.quantile, tally.failures, method.estimand
    return Result(outputs, level, method.name, *sizes, by_severity(notes), *details)


def plug_in_runs(runs: int) -> int:
    """How many costly runs go to the plug-in interval, beside the interval's own."""
    return max(10, runs // 20)


def _forecast(analysis: Analysis, name: str, means: np.ndarray) -> Forecast:
    experiment, finding = analysis.experiment, analysis.findings[name]
    deviations, spread = means - means.mean(), means.var(ddof=1)
    if finding.possible is not None:
        deviations = finding.possible - means.mean()
    elif spread > finding.input_variance:
        deviations *= np.sqrt(finding.input_variance / spread)
    sources = tuple(source for source in experiment.sources if source.rows)
    return Forecast(
        deviations, experiment.level, sources, rows_behind(experiment, analysis.tally, name)
    )
