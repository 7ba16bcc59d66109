"""How much an answer depends on the choice of copula, where the draws leave that open."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxinput.inference.posterior import Posterior
from jaxinput.text import rounded
from jaxinput.uncertainty import planning
from jaxinput.uncertainty.analysis import Analysis
from jaxinput.uncertainty.experiment import Experiment, Summary
from jaxinput.uncertainty.shares import paired_replications

_MOST_DRAWS = 500


def family_notes(
    experiment: Experiment, keys: planning.Keys, posterior: Posterior, analysis: Analysis
) -> Iterator[str]:
    """Run some draws again on common random numbers, with and without the family held fixed.

    As for an input, the share is the covariance of that step with the total, over its variance.
    """
    if (settled := posterior.dependence.settled()) is posterior.dependence:
        return
    count = min(_MOST_DRAWS, len(next(iter(analysis.findings.values())).means))
    replications = range(paired_replications(experiment, analysis.replications))

    def run(source: Posterior) -> Summary:
        models = planning.posterior_models(source, keys)
        return experiment.run(keys.share, models, np.arange(count), replications, "Comparing")

    free, held = run(posterior), run(replace(posterior, dependence=settled))
    for name, finding in analysis.findings.items():
        each = np.stack(
            [free[name].means - held[name].means, free[name].means, finding.means[:count]]
        )
        steps, totals, measured = each[:, np.isfinite(each).all(axis=0)]
        if len(steps) < 2 or not (variance := np.cov(totals, measured)[0, 1]) > 0:
            continue
        share = np.clip(np.cov(steps, measured)[0, 1] / variance, 0, 1)
        width = finding.interval[1] - finding.interval[0]
        yield (
            f"Doubt about the copula's family and tails causes about {share:.0%} of the input "
            f"uncertainty in {name!r}. With those held at the best fit, the estimate would be "
            f"{rounded(np.nanmean(finding.means) - steps.mean(), width)}."
        )
