"""Percentiles of the draws' means, pulled in until the noise is gone (Song, Lam and Barton).

Draws do not share random numbers. That would cut the noise in their differences under a copula, but
hardly at all under the observed rows, which every default fit also runs. It would also leave the
estimate with the noise of a single draw.
"""

from collections.abc import Iterable
from functools import cache, partial
from typing import ClassVar

import numpy as np

from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.analysis.intervals import (
    as_interval,
    at_scores,
    end_scores,
    shrinkage_interval,
    skewness,
    within_bounds,
)
from jaxinput.analysis.methods.base import Analysis, Effort, Finding, rows_behind
from jaxinput.analysis.methods.even import ArrayMethod, first_round
from jaxinput.analysis.model_check import each_without_noise
from jaxinput.analysis.regression.controls import Controls, expected_of_all, summarised_records
from jaxinput.errors import InputError
from jaxinput.numerics.arrays import AnyArray
from jaxinput.simulation.runners.base import Record

# A run's noise is about rows / horizon times the input variance. Up to this, one may be enough.
_LONG_RUN = 2
_LEAST_SINGLES = 200
# With more noise than this over its target, a wider batch repays its compilation.
_WORTH_A_BATCH = 4


class Shrinkage(ArrayMethod):
    """Left to choose the replications of a compiled simulator, it takes out control variates."""

    # Further runs would then move an end by about 2% of the width.
    noise_target: ClassVar[float] = 0.15

    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        if not rows > 1:
            raise InputError(f"rows must be at least 2, not {rows!r}.")
        return shrinkage_interval(means, noises, level, rows)

    def _finding(self, experiment: Experiment, tally: Tally, name: str) -> Finding:
        finding = super()._finding(experiment, tally, name)
        if tally.both is None or not 0 < (share := tally.rows_shares[name]) < 1:
            return finding
        pulled = each_without_noise(tally.both.moments[name])
        kept = pulled[experiment.picks(len(pulled) // 2, share)]
        rows = rows_behind(experiment, tally, name)
        scores = end_scores(skewness(tally.moments[name].usable_means), experiment.level, rows)
        return finding._replace(interval=as_interval(at_scores(kept[np.isfinite(kept)], scores)))

    def run(self, experiment: Experiment, effort: Effort) -> Analysis:
        if experiment.replications or experiment.quantile or experiment.runner.is_costly:
            return super().run(experiment, effort)
        draws = experiment.draws
        batched = experiment
        rows = max(source.rows for source in experiment.sources)
        if draws >= _LEAST_SINGLES and rows <= _LONG_RUN * experiment.runner.horizon:
            # Half of the draws are enough to measure the noise.
            experiment = experiment.sized(draws, 1)
            rounds = [(draws, range(1)), (draws // 2, range(1, 2))]
        else:
            rounds = [(draws, first_round(experiment, 2, effort.replications))]
        records = [r for each in rounds for r in summarised_records(experiment, *each)]
        expected = cache(partial(expected_of_all, experiment))
        controls = None
        if self.excess(experiment.picked(records)) > 1:
            controls = Controls.fit(experiment, records[0], expected())

        def added(records: Iterable[Record], before: Tally | None) -> Tally:
            return experiment.picked(
                map(controls.applied, records) if controls else records, before
            )

        tally = added(records, None)
        experiment = batched if self.excess(tally) > _WORTH_A_BATCH else experiment
        analysis = self.finish(
            experiment,
            lambda numbers, before: added(summarised_records(experiment, draws, numbers), before),
            tally,
            range(rounds[-1][1].stop, effort.replications),
        )
        findings = {
            name: own._replace(interval=within_bounds(own.interval, records[0].outputs[name]))
            for name, own in analysis.findings.items()
        }
        return analysis._replace(findings=findings, expected=expected)
