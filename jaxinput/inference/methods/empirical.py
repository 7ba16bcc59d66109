"""Take the observed rows themselves as the dependence: the empirical copula.

The cells are ranked, gaps are filled by chains or from the most similar rows, and a series is given
a length of stretch to resample.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from jaxinput.inference.checks.evidence import ratio
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.gaps import Latent, column_scores, complete
from jaxinput.inference.methods.base import DependenceMethod, Fitted
from jaxinput.inference.methods.factor import FactorGibbs
from jaxinput.inference.methods.gaussian import MOST_INPUTS, RankGibbs
from jaxinput.inference.ranks import members, rank
from jaxinput.inference.resampling import EmpiricalPosterior, StretchPosterior
from jaxinput.notes import caution, info
from jaxinput.numerics.arrays import to_device

# A full matrix needs several rows a column to fill a gap better than factors do.
_FEW_INPUTS = 30

_MOST_COMPLETIONS = 32
_MOST_CELLS = 2**22
# Seams bias an output by about 1 / length, and few stretches make an interval wide.
_LENGTH_A_ROOT_ROW = 1.8
_LEAST_STRETCHES = 8
_MEMORIES_A_STRETCH = 8

_NEIGHBOURS = 8
_MOST_CANDIDATES = 2000
_GAPS_AT_ONCE = 2000
_MANY_STATES = 64
_FEW_STATES = 8
_TIE_BREAK = 1e-3
_ROWS_FOR_A_SLOPE = 30


@dataclass(frozen=True)
class ObservedRowsFit(DependenceMethod):
    """Resample the observed rows. Chains run only to complete gaps or censored cells."""

    max_sweeps: int | None = None
    fits_a_group: ClassVar[bool] = False

    def fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        note = info(
            "observed-rows",
            "The dependence is that of the observed rows. It makes no combination of ranks that "
            "they lack, so joint extremes that they have not yet shown are left out.",
        )
        if not _needs_completing(rows):
            return Fitted(independent_rows(rows, None), None, [note])
        inputs = len(rows.table.names)
        is_full = inputs <= _FEW_INPUTS or (rows.bounds and inputs <= MOST_INPUTS)
        chains = (RankGibbs if is_full else FactorGibbs)(max_sweeps=self.max_sweeps).fit(key, rows)
        filled = caution(
            "cells-completed",
            "A Gaussian copula fills the gaps in the rows, and puts censored cells in order.",
            gaps=int(np.isnan(rows.table.values).sum()),
        )
        posterior = independent_rows(rows, chains.latent)
        return Fitted(posterior, chains.convergence, [note, filled], chains.latent)

    def with_max_sweeps(self, max_sweeps: int) -> "ObservedRowsFit":
        return replace(self, max_sweeps=max_sweeps)


def _needs_completing(rows: DataSet) -> bool:
    return bool(rows.bounds) or bool(np.isnan(rows.table.values).any())


def independent_rows(rows: DataSet, latent: np.ndarray | None) -> EmpiricalPosterior:
    """The rows, to be resampled one by one. ``latent`` holds states of the free columns' scores."""
    seasons = rows.seasons
    season = np.zeros(rows.table.rows, np.int32) if seasons is None else seasons.of_row
    strata = np.array([rows.stratum(name) for name in rows.table.names])
    seen = ~np.isnan(rows.table.values.T)
    for stratum, is_seen in zip(strata, seen, strict=True):
        # A stratum without any value has one tie, which spans its whole distribution.
        is_seen |= np.bincount(stratum, is_seen)[stratum] == 0
    corrected, donors = complete(rows, latent)
    levels = _levels(rows, latent, strata, 0 if donors is None else len(donors))
    if donors is not None:
        # These columns' marginals count the gaps too, at their donors' values.
        levels[:, corrected] = np.take_along_axis(levels[:, corrected], donors, axis=2)
        seen[list(corrected)] = True
    return EmpiricalPosterior(
        to_device(levels),
        to_device(seen),
        to_device(season.astype(np.int32)),
        (0,) if seasons is None else seasons.calendar,
        None if seasons is None else to_device(np.argsort(season, kind="stable").astype(np.int32)),
        strata=to_device(strata.astype(np.int32)) if rows.strata and seasons is None else None,
        counts=None if rows.table.counts is None else to_device(rows.table.counts),
    )


def stretches(rows: DataSet, latent: np.ndarray | None) -> StretchPosterior:
    """A series' resampled stretches, which are long enough to keep its autocorrelation."""
    whole = independent_rows(rows, latent)
    count = rows.table.rows
    most = max(1, count // _LEAST_STRETCHES)
    # With fewer cycles a stretch starts anywhere, and each cell keeps its rank in its season.
    cycle = len(whole.calendar) if len(whole.calendar) <= most else 1
    shortest = _MEMORIES_A_STRETCH * memories(rows).max()
    lengths = max(shortest, _LENGTH_A_ROOT_ROW * math.sqrt(count)), shortest
    length, shortest = (min(math.ceil(n / cycle), most // cycle) * cycle for n in lengths)
    parts = whole.levels, whole.seen, whole.season, whole.calendar, None
    length, shortest = (to_device(np.int32(n)) for n in (length, shortest))
    return StretchPosterior(*parts, length, shortest, cycle, strata=whole.strata)


def memories(rows: DataSet) -> np.ndarray:
    """Each column's autocorrelation time, by Geyer's initial positive sequence, and at least 1."""
    ranks = rows.centred_ranks
    count = len(ranks)
    spectra = np.abs(np.fft.rfft(ranks, 2 * count, axis=0)) ** 2
    lagged = np.fft.irfft(spectra, axis=0)[: count // 2 * 2]
    pairs = ratio(lagged[::2] + lagged[1::2], lagged[0])
    return np.maximum(2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1, 1)


def _levels(rows: DataSet, latent: np.ndarray | None, strata: np.ndarray, count: int) -> np.ndarray:
    """Each cell's rank level in ``count`` completions of the table, or if 0, in as many as suit."""
    table = rows.table
    generator = np.random.default_rng(0)
    count = count or min(_MOST_COMPLETIONS, max(1, _MOST_CELLS // table.values.size))
    count = count if _needs_completing(rows) else 1
    levels = np.empty((count, *table.values.T.shape), np.int32)
    for position, name in enumerate(table.names):
        column = table[name]
        is_censored = name in rows.bounds
        scores = None
        if is_censored or np.isnan(column).any():
            if latent is None or not rows.free.signs[position]:
                scores = generator.standard_normal((count, table.rows))
            else:
                states = np.linspace(0, len(latent) - 1, count).round().astype(int)
                scores = column_scores(rows, latent, position)[states]
        before = 0
        for group in members(strata[position]):
            if np.isnan(column[group]).all():
                levels[:, position, group] = before
            elif scores is None:
                levels[:, position, group] = before + rank(column[group]).level
            else:
                filled = _completed_levels(column[group], scores[:, group], is_censored, generator)
                levels[:, position, group] = before + filled
            before += len(group)
    return levels


def _completed_levels(
    column: np.ndarray, scores: np.ndarray, is_censored: bool, generator: np.random.Generator
) -> np.ndarray:
    """A gap takes the level of an observed cell beside it in the order of the latent scores.

    A censored column's cells have no order but that one.
    """
    gaps = np.isnan(column)
    levels = np.empty(scores.shape, np.int32)
    observed = int((~gaps).sum())
    for level, state in zip(levels, scores, strict=True):
        level[:] = rank(np.where(gaps, np.nan, state) if is_censored else column).level
        places = np.searchsorted(np.sort(state[~gaps]), state[gaps]) + generator.random(gaps.sum())
        level[gaps] = np.sort(level[~gaps])[(places * observed / (observed + 1)).astype(int)]
    return levels


def neighbours_scores(rows: DataSet, in_time: bool) -> Latent | None:
    """States of the free columns' normal scores, or None if they have no gaps.

    Each state draws its donors under Bayesian-bootstrap weights of its own, so the states differ
    as far as the donors are in doubt. The gaps of one row tend to share a donor.
    """
    is_gap = np.isnan(rows.table.values[:, rows.free.positions])
    if not is_gap.any():
        return None
    ranks = [rows.ranks[position] for position in rows.free.positions]
    scores = np.column_stack([ndtri((column.start + column.end) / 2) for column in ranks])
    count = rows.table.rows
    generator = np.random.default_rng(0)
    states = _MANY_STATES if _MANY_STATES * scores.size <= _MOST_CELLS else _FEW_STATES
    weights = generator.standard_exponential((states, count))
    picks = generator.random((states, count))
    # In a series, rows that are near in time are alike too.
    extra = np.linspace(-2, 2, count) if in_time else _TIE_BREAK * generator.random(count)
    points = np.column_stack([scores, extra])
    is_known = np.column_stack([~is_gap, np.ones(count)])

    latent = np.tile(scores.T.astype(np.float32), (states, 1, 1))
    for place in np.flatnonzero(is_gap.any(axis=0)).tolist():
        seen = np.flatnonzero(~is_gap[:, place])
        gaps = np.flatnonzero(is_gap[:, place])
        seen = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MOST_CANDIDATES)).astype(int)]
        for batch in np.array_split(gaps, 1 + len(gaps) // _GAPS_AT_ONCE):
            nearest = seen[_nearest(points[batch], is_known[batch], points[seen])]
            reached = weights[:, nearest].cumsum(axis=-1)
            chosen = (reached < picks[:, batch, None] * reached[..., -1:]).sum(axis=-1)
            latent[:, place, batch] = scores[nearest[np.arange(len(batch)), chosen], place]
        if len(seen) >= _ROWS_FOR_A_SLOPE:
            latent[:, place, gaps] += _beyond_the_donors(scores, place, seen, gaps)
    return latent


def _beyond_the_donors(
    scores: np.ndarray, place: int, seen: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """What to add where a column's best predictor lies outside the range that any donor has."""
    centred = scores[seen] - scores[seen].mean(axis=0)
    products = centred[:, place] @ centred
    squares = (centred**2).sum(axis=0)
    products[place] = 0
    best = ratio(products**2, squares).argmax()
    predictor = scores[:, best]
    within = np.clip(predictor[gaps], predictor[seen].min(), predictor[seen].max())
    return ratio(products, squares)[best] * (predictor[gaps] - within)


def _nearest(points: np.ndarray, is_known: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each point, the closest candidates on the coordinates that it has. The others are 0."""
    distances = is_known @ (candidates**2).T - 2 * points @ candidates.T
    count = min(_NEIGHBOURS, len(candidates))
    return np.sort(np.argpartition(distances, count - 1, axis=1)[:, :count], axis=1)
