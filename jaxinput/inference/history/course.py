"""Learn how a history's levels and spreads move, and bring its rows to today's.

A column that is never negative is taken to scale with its level, and is followed on the scale of
square roots, or as it is if most of its values are 0. Any other column shifts. The spread is
followed in the same way, through the roots of the values' distances from their season's median.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxinput.data.roles import is_whole
from jaxinput.inference.history.level import LevelFit, Terms, level_models
from jaxinput.inference.history.posterior import PathPosterior
from jaxinput.inference.ranks import members, rank
from jaxinput.models.continued import Scales
from jaxinput.numerics.arrays import to_device

LEAST_ROWS = 20
_MOST_TESTED = 20
_MOSTLY_ZERO = 0.5
# A season with under this share of the mean, such as a closed Sunday, says nothing of the level.
_IDLE_SEASON = 0.05
# Rows are not scaled up from below this share of the usual height, where they are mostly 0.
_LEAST_HEIGHT = 0.25
_FACTORS = 26
_SAMPLES = 256
_LEAST_SAMPLES = 32
_MOST_SAMPLED_CELLS = 2**14
_FASTEST_DECAY = 20.0


class Levelled(NamedTuple):
    """A history at today's level and spread, and the posteriors of where those go."""

    values: np.ndarray
    level: PathPosterior
    spread: PathPosterior
    has_spread: np.ndarray
    past: np.ndarray
    """Each cell's level over today's, and 1 in a column that shifts."""


@dataclass(frozen=True, eq=False)
class History:
    """Values as (rows, inputs), in the order of time."""

    values: np.ndarray
    season: np.ndarray
    terms: Terms
    is_excluded: np.ndarray
    """The columns that cannot move, such as those of categories."""

    @cached_property
    def is_held(self) -> np.ndarray:
        """Also a column with few values, or with only two, as a flag has."""
        seen = [column[~np.isnan(column)] for column in self.values.T]
        is_bare = [len(cells) < LEAST_ROWS or len(np.unique(cells)) < 3 for cells in seen]
        return self.is_excluded | is_bare

    @cached_property
    def power(self) -> np.ndarray:
        is_sparse = (self.values == 0).sum(axis=0) > _MOSTLY_ZERO * (self.values >= 0).sum(axis=0)
        return np.where((self.values < 0).any(axis=0), 0, np.where(is_sparse, 1, 2))

    @cached_property
    def steps(self) -> np.ndarray:
        """The whole number of which each column's values are multiples, or 0."""
        columns = np.nan_to_num(self.values).T
        are_whole = (is_whole(column) and abs(column).max() < 2**53 for column in columns)
        each = zip(columns, are_whole, strict=True)
        return np.array([np.gcd.reduce(c.astype(np.int64)) if whole else 0 for c, whole in each])

    @cached_property
    def bounds(self) -> np.ndarray:
        """Values keep their sign, and proportions stay within 1."""
        least = np.nanmin(self.values, axis=0)
        most = np.nanmax(self.values, axis=0)
        ceiling = np.where(most <= 0, 0, np.where((least >= 0) & (most <= 1), 1, np.inf))
        return np.column_stack([np.where(least >= 0, 0, -np.inf), ceiling])

    @property
    def scales(self) -> Scales:
        steps = np.where(self.is_held, 0.0, self.steps)
        parts = self.power.astype(np.int32), steps, self.bounds, self.is_held
        return Scales(*map(to_device, parts))

    @cached_property
    def scores(self) -> np.ndarray:
        return normal_scores(self.values, self.season)

    def evidence(self) -> tuple[float, float]:
        """The logarithms of Bayes factors for a level that moves, and for a yearly cycle.

        They come from normal scores, on which no outlier can pass for a change. Half of the prior
        is on the columns' sum, in which a faint drift that they share stands out.
        """
        free = self.scores[:, ~self.is_held]
        if not free.size:
            return -np.inf, -np.inf
        count = min(free.shape[1], _MOST_TESTED)
        tested = list(free.T[np.arange(count) * free.shape[1] // count])
        weights = np.full(count, 1 / count)
        if count > 1:
            tested.append(np.where(np.isnan(free).all(axis=1), np.nan, np.nansum(free, axis=1)))
            weights = np.append(weights, 1) / 2
        each = np.full((len(tested), 2), -np.inf)
        for position, models in level_models(np.column_stack(tested), self.terms):
            each[position] = models.evidence_of_moving, models.evidence_of_year
        moving, yearly = np.logaddexp.reduce(np.log(weights)[:, None] + each)
        return moving, yearly

    def levelled(self, may_move: bool) -> Levelled:
        # The seed is fixed, so that the fit's key has no bearing on the rows that it fits.
        generator = np.random.default_rng(0)
        scales = self.power > 0
        means = _by_season(np.nanmean, self.values, self.season)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = (self.values / means) ** (1 / np.maximum(self.power, 1))
        is_idle = scales & (means <= _IDLE_SEASON * means.mean(axis=0))
        heights = np.where(scales, ratios, self.values - means)
        heights = np.where(is_idle | self.is_held, np.nan, heights)
        level = _Paths(heights, self.terms, scales, may_move, generator)
        past = level.past(is_drawn=True)
        factors = (1 + past) ** self.power
        values = np.where(scales, self.values / factors, self.values - past)

        medians = _by_season(np.nanmedian, values, self.season)
        distances = np.sqrt(np.abs(values - medians))
        usual = _by_season(np.nanmean, distances, self.season)
        has_spread = may_move & ~self.is_held & (self.power != 1)
        is_known = has_spread & ~np.isnan(heights) & (usual > 0)
        distances = np.where(is_known, distances / np.where(usual > 0, usual, 1), np.nan)
        terms = self.terms._replace(given=self.terms.given[:, :0])
        spread = _Paths(distances, terms, np.ones_like(scales), may_move, generator)
        evened = medians + (values - medians) / (1 + spread.past(is_drawn=False)) ** 2
        values = np.clip(np.where(scales & (values == 0), 0, evened), *self.bounds.T)
        values = np.where(self.is_held, self.values, values)
        return Levelled(values, level.posterior, spread.posterior, has_spread, factors)


def _by_season(statistic: Callable[..., Any], values: np.ndarray, season: np.ndarray) -> np.ndarray:
    """For each cell, the statistic of its column over its season."""
    return np.array([statistic(values[rows], axis=0) for rows in members(season)])[season]


def normal_scores(values: np.ndarray, season: np.ndarray) -> np.ndarray:
    """Those of each cell's mid-rank within its season, and NaN for a gap."""
    scores = np.full(values.shape, np.nan)
    for rows in members(season):
        for position, column in enumerate(values[rows].T):
            if (is_seen := ~np.isnan(column)).any():
                ranks = rank(column[is_seen])
                scores[rows[is_seen], position] = ndtri((ranks.start + ranks.end) / 2)
    return scores


@dataclass(frozen=True, eq=False)
class _Paths:
    """The fits of all the columns. One that has no fit stays where it is."""

    heights: np.ndarray
    terms: Terms
    is_relative: np.ndarray
    may_move: bool
    generator: np.random.Generator

    @cached_property
    def fits(self) -> list[LevelFit | None]:
        each = level_models(self.heights, self.terms)
        fits = {position: models.fit(self._count, self.may_move) for position, models in each}
        return [fits.get(position) for position in range(self.heights.shape[1])]

    @property
    def _count(self) -> int:
        return int(np.clip(_MOST_SAMPLED_CELLS // self.heights.shape[1], _LEAST_SAMPLES, _SAMPLES))

    def past(self, is_drawn: bool) -> np.ndarray:
        """Each row's departure from today's estimate."""
        rows = len(self.terms.design)
        normals = self._normals(rows) if is_drawn else np.zeros((rows, len(self.fits)))
        paths = self._paths(normals)
        today, unit = self._reference
        return (np.where(self.is_relative, np.maximum(paths, _LEAST_HEIGHT), paths) - today) / unit

    @property
    def posterior(self) -> PathPosterior:
        today, unit = self._reference
        coefficients, departure, doubt, step, retention = self._samples
        coefficients = coefficients / unit[:, None]
        parts = (
            coefficients[..., 0] - today / unit,
            departure / unit,
            doubt / unit,
            step / unit,
            -np.log(np.maximum(retention, np.exp(-_FASTEST_DECAY))),
            coefficients[..., 1],
            coefficients[..., 2:],
            self._loadings,
            float(len(self.terms.design)),
        )
        return PathPosterior(*map(to_device, parts), moves=self.may_move)

    @cached_property
    def _reference(self) -> tuple[np.ndarray, np.ndarray]:
        """Today's height, and the unit of a departure from it."""
        coefficients, departure, *_ = self._samples
        today = (coefficients[..., 0] + departure).mean(axis=0)
        today = np.where(self.is_relative, np.maximum(today, _LEAST_HEIGHT), today)
        return today, np.where(self.is_relative, today, 1)

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        """The fields of ``LevelSamples``, with the columns as a second axis."""
        inputs = len(self.fits)
        count = self._count
        terms = self.terms.design.shape[1]
        normals = self._normals(count * terms).reshape(count, terms, inputs)
        samples = [np.zeros((count, inputs, terms)), *np.zeros((4, count, inputs))]
        samples[0][..., 0] = self.is_relative
        for position, fit in enumerate(self.fits):
            each = fit.samples(normals[..., position]) if fit else ()
            for gathered, part in zip(samples, each, strict=False):
                gathered[:, position] = part
        return samples

    @cached_property
    def _loadings(self) -> np.ndarray:
        """From the levels' changes over equal parts of the history."""
        paths = self._paths(np.zeros((len(self.terms.design), len(self.fits))))
        changes = np.diff(paths[np.linspace(0, len(paths) - 1, _FACTORS + 1).astype(int)], axis=0)
        changes += 1e-9 * self.generator.standard_normal(changes.shape)
        return changes / np.linalg.norm(changes, axis=0)

    def _normals(self, rows: int) -> np.ndarray:
        return self.generator.standard_normal((rows, _FACTORS)) @ self._loadings

    def _paths(self, normals: np.ndarray) -> np.ndarray:
        each = zip(self.fits, normals.T, self.is_relative, strict=True)
        return np.column_stack(
            [
                fit.path(noise) if fit else np.full(len(noise), float(is_relative))
                for fit, noise, is_relative in each
            ]
        )
