"""Give further replications only to the draws that decide an interval's ends.

A first round shows roughly where every draw's true mean lies. Only the count beyond each end
matters, so later rounds go to the draws that could lie on either side of one.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from jaxinput.uncertainty.experiment import Summary
from jaxinput.uncertainty.intervals import end_scores, input_variance
from jaxinput.uncertainty.methods import Finding, as_interval, find_interval
from jaxinput.uncertainty.moments import Moments

_MOST_ROUNDS = 60
# The prior is fitted by a few steps of EM from a normal, which keeps it smooth.
_CELLS, _FITTING_STEPS = 128, 30
# Stop once noise has put no more than this share of the draws beyond the ends on the wrong side.
_MISPLACED, _ROUGH = 0.08, 0.4


def round_size(draws: int) -> int:
    return max(1, draws // 8)


def allocate(
    run: Callable[[np.ndarray, range], Summary],
    draws: int,
    batch: int,
    budget: int,
    level: float,
    rows: int,
) -> tuple[Summary, Summary, int]:
    """The first round's summary, that of all the rounds, and the runs that they took."""
    step = max(batch, 2)
    first = run(np.arange(draws), range(step))
    summary, spent = first, draws * step
    judged = [name for name, moments in first.items() if _is_noisy(moments)]
    # Rounds grow where the budget allows, so that a noisy simulator needs no more of them.
    size = round_size(draws)
    largest, start = max(1, (budget - spent) // (size * step * _MOST_ROUNDS // 2)), step
    for number in range(_MOST_ROUNDS):
        each = step * min(largest, 1 + number**2 // 8)
        doubts = [_Beliefs(summary[name]).doubts(level, rows) for name in judged]
        doubts = [doubt for doubt in doubts if doubt.sum() > _MISPLACED * (1 - level) * draws]
        count = min(size, (budget - spent) // each)
        if not doubts or not count:
            break
        chosen = np.sort(np.argsort(-np.max(doubts, axis=0), kind="stable")[:count])
        more = run(chosen, range(start, start + each))
        summary = {name: _added(summary[name], chosen, more[name]) for name in summary}
        spent, start = spent + count * each, start + each
    return first, summary, spent


def sequential_finding(first: Moments, final: Moments, level: float, rows: int) -> Finding:
    """Choosing draws by their outputs biases their means, so the first round's are kept."""
    if not _is_noisy(first):
        return find_interval(first, "shrinkage", level, rows, np.random.default_rng(0))
    beliefs, notes = _Beliefs(final), ()
    if beliefs.doubts(level, rows).sum() > _ROUGH * (1 - level) * len(final.mean):
        notes = ("has rough ends, which may lie too far in. Allow a larger budget",)
    return Finding(
        first.means, as_interval(beliefs.ends(level, rows)), beliefs.variance, first.noise, notes
    )


class _Beliefs:
    """A posterior on a grid for each draw's true mean, under a prior that is fitted to them all.

    A likelihood, unlike a plain variance, is not misled by which draws got more runs. The prior
    is free in shape, since a normal one would pull a long tail in.
    """

    def __init__(self, moments: Moments) -> None:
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

    def ends(self, level: float, rows: int) -> np.ndarray:
        """Where the expected share of draws below each end is what the default interval asks."""
        shares = ndtr(end_scores(self.skewness, level, rows))
        return np.interp(shares, self.cumulative, self.edges)

    def doubts(self, level: float, rows: int) -> np.ndarray:
        """Each draw's chance of lying on the other side of an end than it seems to."""
        below = self.chances @ (self.values[:, None] < self.ends(level, rows))
        doubts = np.zeros(len(self.usable))
        doubts[self.usable] = np.minimum(below, 1 - below).sum(axis=1)
        return doubts


def _is_noisy(moments: Moments) -> bool:
    return len(moments.usable_means) > 1 and moments.noise > 0 and np.ptp(moments.usable_means) > 0


def _added(moments: Moments, draws: np.ndarray, more: Moments) -> Moments:
    parts = [part.copy() for part in moments]
    for part, values in zip(parts, moments.at(draws).merged(more), strict=True):
        part[draws] = values
    return Moments(*parts)
