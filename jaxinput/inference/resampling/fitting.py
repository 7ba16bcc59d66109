"""Ready a table for resampling: rank its cells, fill its gaps, and choose a length of stretch."""

import math

import numpy as np

from jaxinput.inference.checks.evidence import ratio
from jaxinput.inference.gaps import column_scores, complete
from jaxinput.inference.ranks import rank
from jaxinput.inference.resampling.posterior import EmpiricalPosterior, StretchPosterior
from jaxinput.inference.rows import Rows, members
from jaxinput.numerics.arrays import to_device

_MOST_COMPLETIONS = 32
_MOST_CELLS = 2**22
# Seams bias an output by about 1 / length, and few stretches make an interval wide.
_LENGTH_A_ROOT_ROW = 1.8
_LEAST_STRETCHES = 8
_MEMORIES_A_STRETCH = 8


def needs_completing(rows: Rows) -> bool:
    return bool(rows.bounds) or bool(np.isnan(rows.table.values).any())


def independent_rows(rows: Rows, latent: np.ndarray | None) -> EmpiricalPosterior:
    """``latent`` holds the free columns' scores in some states of a chain, if one was run."""
    seasons = rows.seasons
    season = np.zeros(rows.table.rows, np.int32) if seasons is None else seasons.of_row
    strata = np.array([rows.stratum(name) for name in rows.table.names])
    seen = ~np.isnan(rows.table.values.T)
    for own, is_seen in zip(strata, seen, strict=True):
        # A stratum without any value has one tie, which spans its whole distribution.
        is_seen |= np.bincount(own, is_seen)[own] == 0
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
        strata=to_device(strata.astype(np.int32)) if rows.strata else None,
        counts=None if rows.table.counts is None else to_device(rows.table.counts),
    )


def stretches(rows: Rows, latent: np.ndarray | None) -> StretchPosterior:
    whole = independent_rows(rows, latent)
    count = rows.table.rows
    most = max(1, count // _LEAST_STRETCHES)
    # With fewer cycles a stretch starts anywhere, and each cell keeps its rank in its season.
    cycle = len(whole.calendar) if len(whole.calendar) <= most else 1
    shortest = _MEMORIES_A_STRETCH * memory(rows)
    lengths = max(shortest, _LENGTH_A_ROOT_ROW * math.sqrt(count)), shortest
    length, shortest = (min(math.ceil(n / cycle), most // cycle) * cycle for n in lengths)
    parts = whole.levels, whole.seen, whole.season, whole.calendar, None
    return StretchPosterior(
        *parts,
        to_device(np.int32(length)),
        to_device(np.int32(shortest)),
        cycle,
        strata=whole.strata,
    )


def memory(rows: Rows) -> float:
    return float(memories(rows).max())


def memories(rows: Rows) -> np.ndarray:
    """Each column's autocorrelation time, by Geyer's initial positive sequence, and at least 1."""
    ranks = rows.checks.ranks
    count = len(ranks)
    spectra = np.abs(np.fft.rfft(ranks, 2 * count, axis=0)) ** 2
    lagged = np.fft.irfft(spectra, axis=0)[: count // 2 * 2]
    pairs = ratio(lagged[::2] + lagged[1::2], lagged[0])
    return np.maximum(2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1, 1)


def _levels(rows: Rows, latent: np.ndarray | None, strata: np.ndarray, count: int) -> np.ndarray:
    """In ``count`` completions or, given 0, in as many as suit the table."""
    table = rows.table
    generator = np.random.default_rng(0)
    count = count or min(_MOST_COMPLETIONS, max(1, _MOST_CELLS // table.values.size))
    count = count if needs_completing(rows) else 1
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
                own = _completed(column[group], scores[:, group], is_censored, generator)
                levels[:, position, group] = before + own
            before += len(group)
    return levels


def _completed(
    column: np.ndarray, scores: np.ndarray, is_censored: bool, generator: np.random.Generator
) -> np.ndarray:
    """A gap takes the level of an observed cell beside it in the order of the latent scores.

    A censored column's cells have no order but that one.
    """
    gaps = np.isnan(column)
    levels = np.empty(scores.shape, np.int32)
    observed = int((~gaps).sum())
    for level, own in zip(levels, scores, strict=True):
        level[:] = rank(np.where(gaps, np.nan, own) if is_censored else column).level
        places = np.searchsorted(np.sort(own[~gaps]), own[gaps]) + generator.random(gaps.sum())
        level[gaps] = np.sort(level[~gaps])[(places * observed / (observed + 1)).astype(int)]
    return levels
