"""How much better a decision looks on the rows that chose it than it will on new ones.

The search is repeated without each tenth of the rows. Each such decision gains on the main one
under its own rows, by more than under all of them. For a mean over rows, ten times that
difference is cross-validation's optimism; and this form also suits a queue or a stock, which cannot
be run on a tenth of the rows. Both decisions meet the same runs, so little noise is left in it.
With fewer rows those searches overfit a little more, and being brief, about as much less.

A posterior that reaches beyond the data, as a fitted family's does, has already allowed for some of
it. That is the amount by which its mean output differs from the data's own; and again the part of
this that comes from random row weights, which is the bootstrap's bias.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxinput.analysis.decisions.trials import Trials
from jaxinput.analysis.intervals import Interval, as_interval
from jaxinput.inference.folds import FOLDS


class Optimism(NamedTuple):
    """Of one output."""

    amount: float = 0.0
    """Its value on the data, less that to be expected on new data."""
    error: float = 0.0

    def interval(self, centre: float, interval: Interval, level: float) -> Interval:
        """One that was about ``centre``, corrected, and widened for the correction's own error."""
        reach = stdtrit(FOLDS - 1, (1 + level) / 2) * self.error
        distances = np.hypot(np.subtract(interval, centre), reach)
        return as_interval(centre - self.amount + np.array([-1, 1]) * distances)


class Evidence(NamedTuple):
    """Samples that no search has seen. The last three share their random numbers."""

    by_fold: Sequence[Sequence[Any]]
    data: Sequence[Any]
    """These two are of the observed values as they are, or of a family that was fitted to them."""
    even: Sequence[Any]
    """Of the posterior with even row weights."""
    posterior: Sequence[Any]


def optimism_of(
    trials: Trials, evidence: Evidence, decision: np.ndarray, by_fold: np.ndarray
) -> Mapping[str, Optimism]:
    """By output, given the decisions that were made without each fold."""
    on_the_data = trials.means(np.vstack([decision, by_fold]), evidence.data)
    gains, noises = _mean_and_noise(on_the_data[1:] - on_the_data[0])
    for fold, (other, samples) in enumerate(zip(by_fold, evidence.by_fold, strict=True)):
        main, own = trials.means(np.stack([decision, other]), samples)
        gain, noise = _mean_and_noise(own - main)
        gains[fold] = gain - gains[fold]
        noises[fold] += noise
    each = FOLDS * gains
    kept = _signal_share(each.mean(axis=0), FOLDS * noises.mean(axis=0))
    amounts = kept * each.mean(axis=0)
    # The folds share most of their rows. This is Nadeau and Bengio's allowance for that.
    errors = kept * each.std(axis=0, ddof=1) * np.sqrt(1 / FOLDS + 1 / (FOLDS - 1))

    even, drawn = (trials.means(decision[None], each)[0] for each in evidence[2:])
    gap, noise = _mean_and_noise(on_the_data[0] + even - 2 * drawn)
    allowed = gap * _signal_share(gap, noise)
    left = 1 - np.clip(allowed / np.where(amounts, amounts, np.inf), 0, 1)
    pairs = zip((left * amounts).tolist(), (left * errors).tolist(), strict=True)
    return {name: Optimism(*pair) for name, pair in zip(trials.outputs, pairs, strict=True)}


def at_level(centre: float, interval: Interval, level: float, wanted: float) -> Interval:
    """The interval at another level, taking each side as normal."""
    scale = ndtri((1 + wanted) / 2) / ndtri((1 + level) / 2)
    return as_interval(centre + scale * np.subtract(interval, centre))


def _mean_and_noise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the draws, on the last axis but one, that worked."""
    usable = np.ma.masked_invalid(values)
    counts = np.maximum(usable.count(axis=-2), 1)
    return usable.mean(axis=-2).filled(0), (usable.var(axis=-2, ddof=1) / counts).filled(0)


def _signal_share(estimate: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """What simulation noise alone could have made counts for nothing."""
    return np.maximum(1 - noise / np.maximum(estimate**2, 1e-300), 0) * (estimate != 0)
