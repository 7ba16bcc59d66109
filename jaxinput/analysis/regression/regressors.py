"""What is known of the runs apart from their outputs, and which of their rows an output follows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.regression.ridge import Pieces, PlainRidge, Ridge
from jaxinput.simulation.runners.plans import PairedRuns
from jaxinput.simulation.runners.summaries import Summaries

# The log odds that a run's output follows all its rows alike, against any one other weighting.
_ALL_ROWS_ODDS = 3.0
# Where reordering causes less of the variance than this, all rows count alike.
_SLIGHT_ORDER = 0.02


class Regressors(NamedTuple):
    runs: PairedRuns
    surprises: Float[np.ndarray, "runs prefixes inputs pieces"]
    """How far each sum lies from what its draw expects. The mean is 0, wherever a stream stops."""
    counts: Float[np.ndarray, "prefixes inputs"]
    expected: Float[np.ndarray, "draws inputs pieces"]
    candidates: np.ndarray
    """The candidate that each draw is of."""
    is_centred: bool
    """Whether the surprises' mean was not known to be 0, and has been taken out."""

    @staticmethod
    def of(experiment: Experiment, summaries: Summaries, expected: np.ndarray) -> "Regressors":
        sums, counts = (part[:, 0] for part in summaries)
        runs = PairedRuns.numbered(range(len(sums)))
        reordering = experiment.runner.reordering
        is_read = np.isnan(counts.sum(axis=(0, 1)))
        sums = np.where(is_read[:, None], 0, sums)
        counts = np.where(is_read, 0, counts)
        # Expected values are those of a whole horizon, or of a stream of independent rows.
        is_stream = (counts[:, -1] != experiment.runner.horizon).any()
        has_seasons = reordering.period > 1
        is_centred = bool(is_stream and (has_seasons or reordering.is_serial))
        is_centred |= bool(reordering.on_clock)
        if has_seasons and not is_centred:
            sums = sums[:, -1:]
            counts = counts[:, -1:]
        with np.errstate(invalid="ignore"):
            surprises = sums - counts[..., None] * expected[runs.draws, None]
        # A column that no run read, or whose values overflow, can explain nothing.
        is_usable = np.isfinite(surprises).all(axis=(0, 1)) & np.isfinite(expected).all(axis=0)
        is_usable &= (is_read | (counts.sum(axis=(0, 1)) > 0))[:, None]
        surprises, expected = (np.where(is_usable, part, 0) for part in (surprises, expected))
        candidates = np.arange(len(expected)) % experiment.models_a_draw
        # Observed days depart from the expected values in their own way.
        groups = candidates[runs.draws] * (experiment.candidates.days > 0)
        for group in np.unique(groups) if is_centred else ():
            surprises[groups == group] -= surprises[groups == group].mean(axis=0)
        return Regressors(
            runs,
            surprises,
            counts.mean(axis=0),
            expected - expected.mean(axis=0),
            candidates,
            is_centred,
        )

    def first(self, runs: int) -> "Regressors":
        return self._replace(runs=PairedRuns.numbered(range(runs)), surprises=self.surprises[:runs])

    def weighted(self, weights: np.ndarray) -> Pieces:
        """Each run's surprise as a mean, with these weights on its prefixes."""
        counts = weights @ self.counts
        sums = np.tensordot(weights, self.surprises, (0, 1))
        return sums / np.where(counts > 0, counts, np.inf)[:, None]

    def weightings(self) -> list[np.ndarray]:
        """All rows; the first ones alone, or beside all; and all but a warm-up."""
        lengths = np.maximum(self.counts.max(axis=1), 1)
        *firsts, whole = np.diag(1 / lengths)
        weightings = [whole]
        for first, length in zip(firsts, lengths, strict=False):
            if length < 0.9 * lengths[-1]:
                weightings += [first, first + whole]
            if 0.05 * lengths[-1] < length < 0.5 * lengths[-1]:
                weightings.append(whole * lengths[-1] - first * length)
        return weightings


class DrawRuns(NamedTuple):
    """Each draw's usable runs. Their means are the regression's independent cases."""

    draws: np.ndarray
    first: np.ndarray
    last: np.ndarray
    """The same as the first, where a draw has one."""

    @staticmethod
    def of(runs: PairedRuns, is_usable: np.ndarray) -> "DrawRuns":
        usable = np.flatnonzero(is_usable)
        draws, places, counts = np.unique(runs.draws[usable], return_index=True, return_counts=True)
        return DrawRuns(draws, usable[places], usable[places + counts - 1])

    def means(self, values: np.ndarray) -> np.ndarray:
        return (values[self.first] + values[self.last]) / 2


def best_surprises(regressors: Regressors, usable: DrawRuns, outputs: np.ndarray) -> Pieces:
    """Under the weightings of a run's rows, averaged by how much the columns' means explain."""
    centred = usable.means(outputs) - usable.means(outputs).mean()
    weightings = regressors.weightings()
    seconds = np.flatnonzero(regressors.runs.is_second)
    gaps = np.nan_to_num(outputs[seconds] - outputs[seconds - 1])
    if len(weightings) == 1 or (gaps**2).mean() / 2 <= _SLIGHT_ORDER * centred.var():
        return regressors.weighted(weightings[0])
    means = regressors._replace(surprises=regressors.surprises.sum(axis=3, keepdims=True))
    expected = regressors.expected[usable.draws].sum(axis=2)

    def evidence(weights: np.ndarray) -> float:
        terms = expected + usable.means(means.weighted(weights))[..., 0]
        terms = (terms - terms.mean(axis=0)) / np.where((sd := terms.std(axis=0)) > 0, sd, np.inf)
        return PlainRidge(terms).fit(centred)[1]

    scores = np.array([evidence(weights) for weights in weightings])
    scores[0] += _ALL_ROWS_ODDS
    totals = np.array(weightings) @ np.maximum(regressors.counts.max(axis=1), 1)
    return regressors.weighted(softmax(scores) / totals @ weightings)


def ridge_on(pieces: Pieces, groups: np.ndarray, expected: Pieces) -> Ridge:
    """A piece that the runs hardly saw is scaled by how far the draws move it."""
    scales = np.maximum(pieces.std(axis=0), expected.std(axis=0))
    return Ridge(pieces, groups, np.where(scales > 1e-6 * scales.max(1, keepdims=True), scales, 0))
