"""Give further replications only to the draws that decide an interval's ends.

A first round shows roughly where every draw's true mean lies. Only the count beyond each end
matters, so later rounds go to the draws that could lie on either side of one.
"""

from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from jaxinput.errors import InputError
from jaxinput.notes import warning
from jaxinput.runners.plans import under_draws
from jaxinput.uncertainty.experiment import Experiment, Tally
from jaxinput.uncertainty.intervals import as_interval, end_scores, input_variance
from jaxinput.uncertainty.methods.base import Analysis, Effort, Finding, IntervalMethod, rows_behind
from jaxinput.uncertainty.methods.shrinkage import Shrinkage
from jaxinput.uncertainty.moments import RunMoments
from jaxinput.uncertainty.notes import few_draws_notes, noise_notes, output_notes

_MOST_ROUNDS = 60
# The prior is fitted by a few steps of EM from a normal, which keeps it smooth.
_CELLS, _FITTING_STEPS = 128, 30
# Stop once noise has put no more than this share of the draws beyond the ends on the wrong side.
_MISPLACED, _ROUGH = 0.08, 0.4


class Sequential(IntervalMethod):
    """``replications`` fixes the first round, and the later ones spend the rest of ``budget``."""

    is_sparing: ClassVar[bool] = True

    def plan(self, experiment: Experiment) -> Effort:
        if experiment.quantile:
            raise InputError("The sequential method estimates means. Leave out the quantile.")
        first = experiment.replications or max(2, experiment.affordable_replications(3) // 4)
        return Effort(max(1, experiment.draws // 8), first)

    def run(self, experiment: Experiment, effort: Effort) -> Analysis:
        level, step = experiment.level, experiment.replications or max(experiment.runner.batch, 2)
        first = experiment.run(under_draws(np.arange(experiment.draws), range(step)))
        rows = {name: rows_behind(experiment, first, name) for name in first.moments}
        final = _allocate(experiment, first, effort.models, rows)
        # Later runs were spent on the very fault that a note on rough ends would name.
        notes = [*output_notes(final), *noise_notes(first.moments, False, only_lost=True)]
        notes += few_draws_notes(experiment)
        findings = {
            name: sequential_finding(first.moments[name], moments, level, rows[name])
            for name, moments in final.moments.items()
        }
        return Analysis(experiment, final, step, findings, notes)


def _allocate(experiment: Experiment, tally: Tally, size: int, rows: dict[str, float]) -> Tally:
    """Add rounds, each of ``size`` draws, to the first."""
    draws, level, batch = experiment.draws, experiment.level, experiment.runner.batch
    most = experiment.affordable_replications(experiment.replications or 3)
    budget = int(experiment.budget or most * experiment.models)
    judged = [name for name, moments in tally.moments.items() if _is_noisy(moments)]
    start = step = -(-tally.runs // (experiment.models * batch)) * batch
    # Rounds grow where the budget allows, so that a noisy simulator needs no more of them.
    width = experiment.models_a_draw
    largest = max(1, (budget - tally.runs) // (width * size * step * _MOST_ROUNDS // 2))
    for number in range(_MOST_ROUNDS):
        each = step * min(largest, 1 + number**2 // 8)
        doubts = [_Beliefs(tally.moments[name]).doubts(level, rows[name]) for name in judged]
        doubts = [doubt for doubt in doubts if doubt.sum() > _MISPLACED * (1 - level) * draws]
        count = min(size, (budget - tally.runs) // (width * each))
        if not doubts or not count:
            break
        chosen = np.sort(np.argsort(-np.max(doubts, axis=0), kind="stable")[:count])
        tally = experiment.run(under_draws(chosen, range(start, start + each)), tally)
        start += each
    return tally


def sequential_finding(first: RunMoments, final: RunMoments, level: float, rows: float) -> Finding:
    """Choosing draws by their outputs biases their means, so the first round's are kept."""
    if not _is_noisy(first):
        return Shrinkage().find(first, level, rows, np.random.default_rng(0))
    beliefs, notes = _Beliefs(final), ()
    if beliefs.doubts(level, rows).sum() > _ROUGH * (1 - level) * len(final.mean):
        notes = (
            warning(
                "rough-ends", "has rough ends, which may lie too far in. Allow a larger budget"
            ),
        )
    return Finding(
        first.means, as_interval(beliefs.ends(level, rows)), beliefs.variance, first.noise, notes
    )


class _Beliefs:
    """A posterior on a grid for each draw's true mean, under a prior that is fitted to them all.

    A likelihood, unlike a plain variance, is not misled by which draws got more runs. The prior
    is free in shape, since a normal one would pull a long tail in.
    """

    def __init__(self, moments: RunMoments) -> None:
        self.usable = moments.count_finite > 0
        means, errors = moments.usable_means, moments.errors[self.usable]
        # The cells are narrow in the middle, and wide in the tails.
        middle = np.median(means)
        scale = np.median(np.abs(means - middle)) or means.std()
        low, high = np.arcsinh((np.array([means.min(), means.max()]) - middle) / scale)
        self.edges = middle + scale * np.sinh(np.linspace(low, high, _CELLS + 1))
        widths = np.diff(self.edges)
        self.values = self.edges[:-1] + widths / 2
        below = ndtr((self.edges - means[:, None]) / np.sqrt(errors)[:, None])
        likelihoods = np.diff(below, axis=1) / widths + 1e-300

        variance = input_variance(means, errors.mean())
        prior = widths * np.exp(-((self.values - means.mean()) ** 2) / (2 * variance))
        prior = 0.98 * prior / prior.sum() + 0.02 / _CELLS
        for _ in range(_FITTING_STEPS):
            prior = prior * (likelihoods.T @ (1 / (likelihoods @ prior))) / len(means)
        self.chances = likelihoods * prior / (likelihoods @ prior)[:, None]
        shares = self.chances.mean(axis=0)
        gaps = self.values - shares @ self.values
        self.variance = float(shares @ (gaps**2 + widths**2 / 12))
        self.skewness = np.float64(shares @ gaps**3 / self.variance**1.5)
        self.cumulative = np.append(0, np.cumsum(shares))

    def ends(self, level: float, rows: float) -> np.ndarray:
        """Where the expected share of draws below each end is what the default interval asks."""
        shares = ndtr(end_scores(self.skewness, level, rows))
        return np.interp(shares, self.cumulative, self.edges)

    def doubts(self, level: float, rows: float) -> np.ndarray:
        """Each draw's chance of lying on the other side of an end than it seems to."""
        below = self.chances @ (self.values[:, None] < self.ends(level, rows))
        doubts = np.zeros(len(self.usable))
        doubts[self.usable] = np.minimum(below, 1 - below).sum(axis=1)
        return doubts


def _is_noisy(moments: RunMoments) -> bool:
    return len(moments.usable_means) > 1 and moments.noise > 0 and np.ptp(moments.usable_means) > 0
