"""Spells of one value that are too long for the chains of a large table to explore.

Nothing in the data says how deep the scores lie while a shop is shut. Under the fitted process they
follow the last sweep's, and the process is then fitted to them, so each chain keeps to a story of
its own for thousands of sweeps. Such scores are held at the mean of their range instead.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from jaxinput.inference.checks.evidence import Flaw
from jaxinput.inference.methods.series_samplers import ScoreIntervals
from jaxinput.inference.ranks import Ranks
from jaxinput.notes import Setting, warning
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.text import counted, listing

# A smaller table can afford the sweeps.
_LEAST_CELLS = 30_000
# Minus the log chance of a spell, were rows shuffled. Plain autocorrelation seldom reaches it.
_LEAST_SURPRISE = 80
_MOST_NAMED = 3
_SLIGHT_LOSS = 0.02


def with_spells_held(
    intervals: ScoreIntervals, names: Sequence[str], cycle: int
) -> tuple[ScoreIntervals, list[Flaw]]:
    """A time series' intervals, with the scores of long spells fixed at their means."""
    lower, upper = (np.asarray(bound, float) for bound in (intervals.lower, intervals.upper))
    if not (held := _in_spells(lower, upper, cycle)).any():
        return intervals, []
    means, variances = _moments_within(lower, upper, held)
    lower, upper, guess = (np.where(held, means, part) for part in (lower, upper, intervals.guess))
    loose = np.flatnonzero((lower < upper).any(axis=1)).astype(np.int32)
    flaw = _flaw(held, variances, names, "TimeSeries")
    return ScoreIntervals(*map(to_device, (lower, upper, guess, loose))), [flaw]


def held_scores(
    ranks: Ranks, names: Sequence[str], cycle: int
) -> tuple[np.ndarray | None, list[Flaw]]:
    """A factor model's held scores, with NaN where a score is to be sampled; or None if all are.

    Ranks do not pin a score to its range, and beside spells the others drift for as long. So
    whole columns are held: those with spells, and those that lose next to nothing by it.
    """
    lower, upper = (ndtri(np.asarray(shares, float)) for shares in (ranks.start, ranks.end))
    if not (in_spells := _in_spells(lower, upper, cycle)).any():
        return None, []
    seen = np.asarray(ranks.level) < lower.shape[1]
    means, variances = _moments_within(lower, upper, seen)
    is_fine = variances.sum(axis=1) < _SLIGHT_LOSS * seen.sum(axis=1)
    held = seen & (in_spells.any(axis=1) | is_fine)[:, None]
    return np.where(held, means, np.nan), [_flaw(in_spells, variances * held, names, "FactorGibbs")]


def _in_spells(lower: np.ndarray, upper: np.ndarray, cycle: int) -> np.ndarray:
    """A spell runs from row to row, or from cycle to cycle as closed Sundays do."""
    if lower.size < _LEAST_CELLS:
        return np.zeros(lower.shape, bool)
    shares = np.where(lower < upper, ndtr(upper) - ndtr(lower), 1)
    lengths = np.max([_spell_lengths(lower, upper, step) for step in {1, cycle or 1}], axis=0)
    is_long = _surprise(lengths - 1, shares * lower.shape[1], lower.shape[1]) > _LEAST_SURPRISE
    # The value's other cells go with its spell, or equal values would have unlike scores.
    each = zip(lower, upper, is_long, strict=True)
    return np.stack([np.isin(low, low[at]) & np.isin(high, high[at]) for low, high, at in each])


def _moments_within(lower: np.ndarray, upper: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The means and variances of standard normals within these ranges, and 0 where not wanted."""
    ends = np.clip([lower[wanted], upper[wanted]], -40, 40)
    moments = np.zeros((2, *lower.shape))
    heights = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / np.diff(ndtr(ends), axis=0)
    means = heights[0] - heights[1]
    moments[:, wanted] = means, 1 + ends[0] * heights[0] - ends[1] * heights[1] - means**2
    return moments


def _flaw(in_spells: np.ndarray, variances: np.ndarray, names: Sequence[str], method: str) -> Flaw:
    lost = variances.mean(axis=1)
    worst = [f"{names[i]!r} ({lost[i]:.0%})" for i in np.argsort(-lost)[:_MOST_NAMED] if lost[i]]
    note = warning(
        "scores-held",
        f"In {counted(int(in_spells.any(axis=1).sum()), 'column')} one value lasts, or recurs each "
        "cycle, for so long that the chains could not explore the latent scores, so those are held "
        f"at their mean. That hides part of the scores' variance, most in {listing(worst)}. "
        "Correlations can be too weak by up to that share, and simulated spells too short. If "
        "these are closures, leave those rows or columns out. To sample the scores all the same, "
        "set " + Setting("max_sweeps", call=method) + ".",
    )
    return Flaw(note, "it cannot follow their long spells of one value")


def _surprise(lengths: np.ndarray, counts: np.ndarray, rows: int) -> np.ndarray:
    """Minus the log chance that so many rows all get a value that ``counts`` of the rows have."""

    def log_ways(among: np.ndarray | int) -> np.ndarray:
        return gammaln(among + 1) - gammaln(np.maximum(among - lengths, 0) + 1)

    return log_ways(rows) - log_ways(counts)


def _spell_lengths(lower: np.ndarray, upper: np.ndarray, step: int) -> np.ndarray:
    """For each cell, how many in an unbroken run, ``step`` rows apart, share its range."""
    lengths = np.empty(lower.shape, int)
    for phase in range(step):
        low = lower[:, phase::step]
        high = upper[:, phase::step]
        starts = np.ones(low.shape, bool)
        starts[:, 1:] = (low[:, 1:] != low[:, :-1]) | (high[:, 1:] != high[:, :-1])
        spell = starts.cumsum()
        lengths[:, phase::step] = np.bincount(spell)[spell].reshape(low.shape)
    return lengths
