"""How much an answer depends on the choice of copula, where the draws leave that open."""

from collections.abc import Iterator

import numpy as np

from jaxinput.analysis.methods.base import Analysis
from jaxinput.analysis.shares import paired_replications
from jaxinput.notes import Note, info
from jaxinput.runtime.text import rounded
from jaxinput.simulation.runners.draws import Draws
from jaxinput.simulation.runners.plans import Plan, Purpose

_MOST_DRAWS = 500


def family_notes(analysis: Analysis) -> Iterator[Note]:
    """Run some draws again on common random numbers, with and without the family held fixed.

    As for an input, the share is the covariance of that step with the total, over its variance.
    """
    experiment = analysis.experiment
    shares = analysis.tally.rows_shares
    names = [name for name in analysis.findings if shares.get(name, 0) < 0.5]
    if not names or not experiment.runner.has_family_doubt:
        return
    count = min(_MOST_DRAWS, experiment.draws)
    replications = range(paired_replications(analysis))
    plan = Plan(Purpose.SHARES, np.arange(count), replications, Draws.__call__).with_rows(0)
    free = experiment.run(plan).moments
    held = experiment.run(
        plan._replace(models=lambda draws, at: (draws.settled or draws)(at))
    ).moments
    for name in names:
        finding = analysis.findings[name]
        each = np.stack(
            [free[name].means - held[name].means, free[name].means, finding.means[:count]]
        )
        steps, totals, measured = each[:, np.isfinite(each).all(axis=0)]
        if len(steps) < 2 or not (variance := np.cov(totals, measured)[0, 1]) > 0:
            continue
        share = np.clip(np.cov(steps, measured)[0, 1] / variance, 0, 1)
        width = finding.interval[1] - finding.interval[0]
        yield (
            info(
                "copula-doubt",
                f"Doubt about the copula's family and tails causes about {share:.0%} of the input "
                f"uncertainty in {name!r}. With those held at the best fit, the estimate would be "
                f"{rounded(np.nanmean(finding.means) - steps.mean(), width)}.",
                output=name,
                share=float(share),
            )
        )
