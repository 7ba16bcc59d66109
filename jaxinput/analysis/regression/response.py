"""The posterior of one output's mean under every draw, from the few that were run.

A run's output moves with the inputs that it consumed as the true mean moves with their
distribution. So the slopes on a run's summaries, times the summaries' expected values, give a
draw's mean. What the summaries miss is measured by the pairs: their residuals share whatever is
due to the rows themselves, and of that the draws cause as large a part as they do of the rest.
"""

from typing import NamedTuple

import numpy as np

from jaxinput.analysis.regression.regressors import DrawRuns, Regressors, best_surprises, ridge_on
from jaxinput.analysis.regression.ridge import Slopes
from jaxinput.dependence.choice import OBSERVED

_LEAST_SAMPLES = 1000
_RATIO_SAMPLES = 100
# A candidate's residual variance is blended with the pooled one, which counts as this many draws.
_POOLED_DRAWS = 4
TINY = 1e-30


class Response(NamedTuple):
    """Sample i of the posterior goes with draw i, counting the draws again when they run out."""

    slopes: Slopes
    intercepts: np.ndarray
    """As (samples, candidates), given the slopes."""
    intercept_errors: np.ndarray
    """Their variances."""
    curvature: float
    missed: np.ndarray
    """The input variance that the summaries miss, as (samples, candidates)."""
    missed_third: float
    """The third moment that they miss."""
    symmetry: float
    """The share of the residual variance that is due to the rows, whatever their order."""
    mean_slopes: Slopes
    residuals: np.ndarray
    """By draw, and NaN for one that has no usable run."""
    within_variance: float
    """The variance of a run under a single model."""

    @staticmethod
    def fit(
        regressors: Regressors,
        usable: DrawRuns,
        outputs: np.ndarray,
        is_fitted: np.ndarray,
        generator: np.random.Generator,
        has_days: bool,
    ) -> "Response":
        """``is_fitted`` marks the columns that come from data, and not from a specified model."""
        expected = regressors.expected
        candidates = regressors.candidates[usable.draws]
        surprises = best_surprises(regressors, usable, outputs)
        pieces = expected[regressors.runs.draws] + surprises
        ridge = ridge_on(usable.means(pieces), candidates, expected)
        fit = ridge.fit(usable.means(outputs))
        slopes, variances = fit.draw(generator, max(len(expected), _LEAST_SAMPLES))
        explained = np.tensordot(pieces, mean_slopes := fit.slopes, 2)
        levels = usable.means(explained) - usable.means(explained).mean()
        residuals = ridge.centred(usable.means(outputs - explained))

        cases = np.bincount(candidates)
        is_of = candidates == np.unique(candidates)[:, None]
        means = is_of / cases[:, None]
        intercepts = means @ usable.means(outputs) - np.tensordot(
            slopes, np.tensordot(means, usable.means(pieces), 1), ((1, 2), (1, 2))
        )
        surprise = np.tensordot(surprises, mean_slopes, 2)
        errors = (variances[:, None] + regressors.is_centred * surprise.var()) / cases

        curvature, bend = _curvature(levels, residuals)
        variances = np.maximum(variances - bend @ residuals / len(bend), 0)
        levels = levels + bend
        residuals = residuals - bend
        unshared = _unshared_variances(regressors, outputs - explained, len(variances), generator)
        totals = variances + unshared / 2 * (usable.first != usable.last).mean()
        ratio, likeness = _ratios(regressors, surprises, slopes[:_RATIO_SAMPLES], is_fitted)
        of_rows = np.clip((totals - unshared) / (likeness + TINY), 0, totals)
        symmetry = of_rows.mean() / (totals.mean() + TINY)

        sizes = means @ residuals**2
        sizes = (cases * sizes / (sizes.mean() + TINY) + _POOLED_DRAWS) / (cases + _POOLED_DRAWS)
        # A mean's third moment over the posterior is this much of its third moment over the runs.
        carried = symmetry * 2 * ratio**2 / (1 + ratio)
        missed = ratio * of_rows[:, None] * sizes
        if has_days:
            # The order of a day's rows is part of the data, so the weights move its effect too.
            missed[:, OBSERVED] = ratio * totals * sizes[OBSERVED]
        by_draw = np.full(len(expected), np.nan)
        by_draw[usable.draws] = residuals
        return Response(
            slopes,
            intercepts,
            errors,
            curvature,
            missed,
            carried * (third_moment(levels + residuals) - third_moment(levels)),
            float(symmetry),
            mean_slopes,
            by_draw,
            float(surprise.var() + (totals - ratio * of_rows).mean() + bend.var()),
        )

    def gap(self, model: int) -> tuple[float, float]:
        """The observed units' intercept less a model's, and the variance of its error."""
        gaps = self.intercepts[:, OBSERVED] - self.intercepts[:, model]
        errors = self.intercept_errors[:, OBSERVED] + self.intercept_errors[:, model]
        return float(gaps.mean()), float(gaps.var() + errors.mean())

    def bent(self, levels: np.ndarray) -> np.ndarray:
        squares = (levels - levels.mean()) ** 2
        return levels + self.curvature * (squares - squares.mean())


def third_moment(values: np.ndarray) -> float:
    return float(((values - values.mean()) ** 3).mean())


def _curvature(levels: np.ndarray, residuals: np.ndarray) -> tuple[float, np.ndarray]:
    """The coefficient of the fit's own square, shrunk by its error; and what that term explains."""
    squares = levels**2 - (levels**2).mean()
    squares -= levels * (squares @ levels) / (levels @ levels + TINY)
    coefficient = squares @ residuals / (squares @ squares + TINY)
    gain = coefficient * (squares @ residuals)
    chance_gain = (residuals @ residuals - gain) / (len(residuals) - 3)
    coefficient *= max(0, 1 - chance_gain / (gain + TINY))
    return float(coefficient), coefficient * squares


def _unshared_variances(
    regressors: Regressors, residuals: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Samples of the variance that a pair's runs do not share. With no pairs, all is shared."""
    seconds = np.flatnonzero(regressors.runs.is_second)
    gaps = residuals[seconds] - residuals[seconds - 1]
    if len(gaps := gaps[np.isfinite(gaps)]) < 3:
        return np.zeros(count)
    # A seam may shift the second run of a series.
    return gaps.var() * len(gaps) / 2 / generator.chisquare(len(gaps) - 1, count)


def _ratios(
    regressors: Regressors, surprises: np.ndarray, slopes: Slopes, is_fitted: np.ndarray
) -> tuple[float, float]:
    """Of what the summaries explain, the share that is due to the draw, and that common to a pair.

    With H rows a run and m of data, the first is H / (m + H). The second is 1 if a run reads all
    its rows. Measuring them allows for series, streams, gaps and data sets of several sizes.
    """
    axes = ((1, 2), (1, 2))
    seconds = np.flatnonzero(regressors.runs.is_second)
    slopes = slopes * is_fitted[:, None]
    between = np.tensordot(regressors.expected, slopes, axes).var(axis=0).mean()
    within = np.tensordot(surprises, slopes, axes)
    total = between + (within**2).mean()
    apart = ((within[seconds] - within[seconds - 1]) ** 2).mean()
    if not total > 0:
        return 1.0, 1.0
    return float(between / total), float(max(total - apart / 2, between) / total)
