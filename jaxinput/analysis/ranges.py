"""The range of one run's outcome, from the runs that were made for the interval.

Each run is of its own posterior draw, so together they are a sample of the posterior predictive
distribution. Its quantiles are the ends.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from jaxinput.analysis.estimate import Analysis, Estimand
from jaxinput.analysis.intervals import Interval, within_bounds


def outcome_range(analysis: Analysis, output: str, interval: Interval) -> Interval:
    experiment = analysis.experiment
    record = analysis.tally.first
    estimate = analysis.estimates[output]
    runs = record.outputs[output].astype(float)
    # A candidate's runs together count for its share of the draws.
    shares = estimate.weights.shares
    of_model = np.ones(len(runs))
    if len(shares) > 1:
        of_model = shares[record.candidates] / np.bincount(record.candidates)[record.candidates]
    weights = of_model[:, None] * np.isfinite(runs)
    if output in record.weights and record.weights[output].any():
        weights = weights * (record.weights[output] > 0)
    is_used = weights > 0
    if is_used.sum() < 2:
        return math.nan, math.nan

    level = experiment.level
    score = ndtri((1 + level) / 2)
    if analysis.method.estimand is not Estimand.FITTED_MODEL and estimate.rows > 1:
        # As in Student's prediction interval, the data's own spread is in doubt.
        score = stdtrit(estimate.rows - 1, (1 + level) / 2)
    ends = _ends(runs[is_used], weights[is_used], float(ndtr(-score)), level)
    low, high = within_bounds(ends, runs)
    if experiment.quantile is not None:
        return low, high
    return float(np.fmin(low, interval[0])), float(np.fmax(high, interval[1]))


def _ends(runs: np.ndarray, weights: np.ndarray, tail: float, level: float) -> Interval:
    """Of n runs, a further one falls below the kth with the chance k / (n + 1).

    Where even the outermost leave too much beyond them, the ends go on as a normal tail would.
    """
    order = np.argsort(runs)
    runs = runs[order]
    weights = weights[order] / weights.sum()
    count = 1 / (weights @ weights)
    positions = (count * (np.cumsum(weights) - weights / 2) + 0.5) / (count + 1)
    low, high = np.interp([tail, 1 - tail], positions, runs)
    median = np.interp(0.5, positions, runs)
    reach = max(ndtri((1 - level) / 2) / ndtri(1 / (count + 1)), 1) if count > 1.5 else 1
    return float(low - (reach - 1) * (median - low)), float(high + (reach - 1) * (high - median))
