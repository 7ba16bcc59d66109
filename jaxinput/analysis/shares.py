"""Each input's share of the input uncertainty.

A share is the covariance of an input's contribution with the total, over the total's variance.
Where a regression on the draws already run explains nearly all of that, its slopes give the
contributions. Otherwise go from one draw to another, swapping in one marginal, or the dependence,
at a time, on common random numbers. Those steps add up to the whole, whatever the simulator.

Each output gets swaps of its own until its errors are small. Where runs are costly, or some outputs
split others as a network's do, one smaller set serves them all, so the errors are larger.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.methods.base import Analysis, Finding
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.regression.contributions import Contributions
from jaxinput.analysis.regression.controls import expected_of_all
from jaxinput.analysis.share_table import Shares, share_labels
from jaxinput.simulation.outputs import breakdowns
from jaxinput.simulation.runners.plans import (
    MOST_PERMUTATIONS,
    Permutations,
    Purpose,
    column_parts,
    part_count,
)

_FIRST_MODELS = 1200
_MOST_MODELS = 20_000
_LEAST_PERMUTATIONS = 24
# Long runs begin with fewer models, and get more only if the shares are still in doubt.
_FIRST_VALUES = 2**26
_FEWEST_MODELS = 250
_WANTED_ERROR = 0.02
_LEAST_REGRESSED = 100
_MOST_MISSED = 0.05
_CLEAR_ERRORS = 3
_ERROR_LIMITS = (2e-4, 0.05)
_LEAST_CHEAP_REPLICATIONS = 4


def share_measurer(analysis: Analysis) -> Callable[[str], Shares]:
    """Gives an output's shares from its name."""
    experiment = analysis.experiment
    each = paired_replications(analysis)
    parts = part_count(experiment.sources)
    runner = experiment.runner

    expected = analysis.expected or cache(partial(expected_of_all, experiment))

    def run(orders: Permutations, numbers: range, share: float | None) -> dict[str, RunMoments]:
        plan = orders.plan(experiment.sources, numbers, range(each))
        return experiment.run(plan.with_rows(share)).moments

    @cache
    def shared() -> tuple[Permutations, dict[str, RunMoments]]:
        orders = runner.sparing_permutations(experiment.draws, parts, analysis.tally.runs // each)
        return orders, run(orders, range(len(orders.low)), None)

    def regressed(finding: Finding, rows_share: float | None) -> Shares | None:
        if np.isfinite(finding.means).sum() < _LEAST_REGRESSED or not finding.input_variance > 0:
            return None
        pieces = expected()[experiment.picks(experiment.draws, rows_share or 0)]
        parts = Contributions.of_means(
            experiment,
            pieces,
            finding.means,
            finding.noise_variance,
            runner.generator(Purpose.SHARES),
        )
        shares = parts.shares()
        values, errors = np.array(
            [(shares.values[n], shares.errors[n]) for n in experiment.names]
        ).T
        # Swapping gives exactly 0 to a column that has no effect, which a noisy slope cannot.
        is_clear = (errors <= np.clip(abs(values) / _CLEAR_ERRORS, *_ERROR_LIMITS)).all()
        return shares if is_clear and parts.share_missed <= _MOST_MISSED else None

    def measure(output: str) -> Shares:
        means = analysis.findings[output].means
        rows_share = analysis.tally.rows_shares.get(output)
        if not runner.is_costly and (shares := regressed(analysis.findings[output], rows_share)):
            return shares
        # Many outputs cannot each have runs of their own.
        if runner.is_costly or breakdowns(analysis.findings):
            orders, found = shared()
            return _shares(experiment, _covariances(orders, found[output].means, means))
        # Draws that lie far apart say most.
        ranked = np.argsort(means)[: np.isfinite(means).sum()]
        affordable = _FIRST_VALUES // (each * runner.horizon * len(experiment.names))
        models = np.clip(affordable, _FEWEST_MODELS, _FIRST_MODELS), _MOST_MODELS
        counts = np.array(models) // (parts + 1)
        first, most = np.minimum(
            counts.clip(_LEAST_PERMUTATIONS, MOST_PERMUTATIONS), len(ranked) // 2
        )
        generator = runner.generator(Purpose.SHARES)
        numbers = range(first)
        steps = np.empty(0)
        orders = Permutations.between(generator, ranked[:most], ranked[::-1][:most], parts)
        while True:
            steps = np.append(steps, run(orders, numbers, rows_share)[output].means)
            shares = _shares(experiment, _covariances(orders, steps, means))
            numbers = range(numbers.stop, min(2 * numbers.stop, most))
            if not numbers or max(shares.errors.values()) <= _WANTED_ERROR:
                return shares

    return measure


def paired_replications(analysis: Analysis) -> int:
    """Common random numbers cancel most of the noise, so a fraction of the replications will do."""
    experiment = analysis.experiment
    made = analysis.replications
    least = 1 if experiment.runner.is_costly else _LEAST_CHEAP_REPLICATIONS
    return made if experiment.quantile else max(experiment.runner.batch, made // 4, least)


def _covariances(orders: Permutations, at_steps: np.ndarray, means: np.ndarray) -> np.ndarray:
    """For the first permutations, each part's step times the gap between the ends' ``means``.

    That gap was measured on other random numbers, so noise adds no bias.
    """
    steps = np.diff(at_steps.reshape(-1, orders.turn.shape[1] + 1), axis=1)
    # An offline experiment that ended early lacks the later draws, and all these steps too.
    ends = means.take(np.stack([orders.low, orders.high]), mode="clip")
    gaps = (ends[1] - ends[0])[: len(steps)]
    products = gaps[:, None] * np.take_along_axis(steps, orders.turn[: len(steps)], axis=1)
    return products[np.isfinite(products).all(axis=1)]


def _shares(experiment: Experiment, covariances: np.ndarray) -> Shares:
    """Shares that sum to 1, or are all 0 when the draws do not move the output."""
    sources = [source for source in experiment.sources if source.rows]
    marginals, dependences = column_parts(experiment.sources)
    fitted = np.flatnonzero(marginals >= 0)
    owners = np.append(dependences[fitted] - len(fitted), np.arange(len(sources)))
    # Row weights understate a variance by a factor that depends on the data set's own size.
    rows = np.array([source.rows for source in sources])[owners]
    covariances = covariances * (rows + 1) / (rows - 1)
    labels = share_labels(experiment.names)
    total = covariances.sum()
    count = len(covariances)
    terms = np.zeros((count, len(labels)))
    terms[:, fitted] = covariances[:, : len(fitted)]
    terms[:, -1] = covariances[:, len(fitted) :].sum(1)
    shares = np.zeros(len(labels))
    by_source = np.zeros(len(sources))
    errors = np.full(len(labels), np.nan if covariances.any() or not count else 0.0)
    if total > 0:
        shares = terms.sum(axis=0) / terms.sum(axis=0).sum()
        by_source = np.bincount(owners, covariances.sum(axis=0)) / total
        # The jackknife, since a few permutations can carry much of the total.
        rests = total - terms.sum(axis=1, keepdims=True)
        if count > 1 and rests.all():
            errors = ((terms.sum(axis=0) - terms) / rests).std(axis=0) * np.sqrt(count - 1)
    return Shares(
        dict(zip(labels, shares.tolist(), strict=True)),
        dict(zip(labels, errors.tolist(), strict=True)),
        dict(zip((source.name for source in sources), by_source.tolist(), strict=True)),
    )
