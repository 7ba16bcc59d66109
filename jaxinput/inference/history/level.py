"""The posterior of a column's level, by a linear model with normal errors.

A column's heights are the sum of some terms, a level that wanders, and autoregressive noise. The
terms are a constant, a slope, harmonics of the year and columns known in advance. The level is a
random walk, or reverts. Its step and both memories take values on a grid, and the slope and the
harmonics are present or absent. All else is integrated out in closed form.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxinput.inference.history.smoothing import Cases, Smoothed, drawn_level, smooth

_NOISE_MEMORIES = (0.0, 0.12, 0.25, 0.38, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9)
# In the noise's standard deviations. The least step moves the level by a mean's standard error.
_LEAST_STEP_TIMES_ROWS = 4.0
_STEP_RATIO = 1.6
_NO_STEP = 1e-5
# The rows in which the level forgets all but 1/e of itself. One that does so this soon does not
# count as moving: it gives a steady series a longer memory than its noise has.
_BRIEF = 5
_LASTING = 25
_SHARES_OF_THE_HISTORY = (0.25, 100.0)
# The prior weight of a level without steps, beside that of each size of step.
_STEPLESS_WEIGHT = 8
# The least prior variance of a known column's effect, as a share of its estimate's.
_LEAST_EFFECT = 0.25
_ABSENT = 1e12
_FLAT = 1e-8

_LEAST_SEEN = 10
# A longer history is averaged in blocks of rows, unless a known column would be lost in them.
_MOST_ROWS = 2000
_COLUMNS_AT_ONCE = 32


class Terms(NamedTuple):
    """Regressors by row, as (rows, terms). All are centred and of about unit size."""

    yearly: np.ndarray
    given: np.ndarray

    @property
    def design(self) -> np.ndarray:
        """The constant, then the slope, which is 0 in the last row, and then the others."""
        rows = len(self.yearly)
        return np.column_stack([np.ones(rows), np.linspace(-1, 0, rows), self.yearly, self.given])


class LevelSamples(NamedTuple):
    """Samples of a column's state in the last row, from the calmest to the most restless."""

    coefficients: np.ndarray
    """Those of :attr:`Terms.design`, as (samples, terms)."""
    departure: np.ndarray
    """The mean of the level's departure from the terms."""
    doubt: np.ndarray
    """Its standard deviation."""
    step: np.ndarray
    retention: np.ndarray


class TermFit(NamedTuple):
    """The terms' posterior, by model."""

    coefficients: np.ndarray
    precision: np.ndarray
    spread: np.ndarray
    """The noise's standard deviation."""


@dataclass(frozen=True, eq=False)
class Series:
    """A column as it is fitted. Each of its heights is the mean of a ``block`` of rows."""

    heights: np.ndarray
    """NaN where the column says nothing of its level."""
    design: np.ndarray
    terms: Terms
    block: int

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.heights))


@dataclass(frozen=True, eq=False)
class LevelFit:
    """Models drawn from the posterior, with an entry each, and last the likeliest one."""

    series: Series
    cases: Cases
    term_fit: TermFit
    last: np.ndarray
    last_variance: np.ndarray

    def samples(self, normals: np.ndarray) -> LevelSamples:
        """``normals`` are (samples, terms). Columns that are given like ones err alike."""
        series = self.series
        means, precision, spread = (part[:-1] for part in self.term_fit)
        errors = np.linalg.solve(np.linalg.cholesky(precision).mT, normals[..., None])[..., 0]
        coefficients = means + spread[:, None] * errors
        step = spread * self.cases.step[:-1]
        retention = self.cases.retention[:-1]
        kept = retention ** (len(series.heights) - 1 - series.rows[-1])
        variance = (spread * kept) ** 2 * self.last_variance[:-1]
        variance += step**2 * (1 - kept**2) / (1 - retention**2)
        departure = kept * (self.last[:-1, -1] - (self.last[:-1, :-1] * coefficients).sum(axis=1))
        by_row = step / math.sqrt(series.block), retention ** (1 / series.block)
        return LevelSamples(coefficients, departure, np.sqrt(variance), *by_row)

    def path(self, normals: np.ndarray) -> np.ndarray:
        """The terms and the level in each row, under the likeliest model.

        Normals of 0 give the level's mean. That follows the noise in part, and would leave too
        little of it, above all in sums. A draw of the level leaves the right amount.
        """
        series = self.series
        rows = series.rows
        coefficients, _, spread = (part[-1] for part in self.term_fit)
        residuals = (series.heights - series.design @ coefficients)[rows]
        level = drawn_level(residuals, rows, self.cases.at(np.array([-1])), spread * normals[rows])
        ages = series.block * (len(series.heights) - 1 - rows) + (series.block - 1) / 2
        return series.terms.design @ coefficients + np.interp(
            np.arange(1 - len(normals), 1), -ages, level
        )


@dataclass(frozen=True, eq=False)
class LevelModels:
    """Arrays by model have the axes (cases, choices of terms)."""

    series: Series
    cases: Cases
    smoothed: Smoothed

    @property
    def evidence_of_moving(self) -> float:
        """The logarithm of the Bayes factor for a level that moves, against one that does not."""
        return self._evidence(self._moves)

    @property
    def evidence_of_year(self) -> float:
        has_year = self._choices[:, 1]
        return self._evidence(np.broadcast_to(has_year, self._moves.shape)) if has_year.any() else 0

    def fit(self, samples: int, may_move: bool) -> LevelFit:
        is_still = ~self._moves & (self.cases.step == _NO_STEP)[:, None]
        chances = softmax(np.where(may_move | is_still, self._scores(self._moves), -np.inf))
        picks = np.searchsorted(np.cumsum(chances), (np.arange(samples) + 0.5) / samples)
        case, choice = np.unravel_index(np.append(picks, chances.argmax()), chances.shape)
        term_fit = TermFit(*(part[case, choice] for part in self._fitted[1]))
        last = self.smoothed.last[case], self.smoothed.last_variance[case]
        return LevelFit(self.series, self.cases.at(case), term_fit, *last)

    def _evidence(self, is_chosen: np.ndarray) -> float:
        scores = self._scores(is_chosen)
        return float(logsumexp(scores[is_chosen]) - logsumexp(scores[~is_chosen]))  # pyright: ignore[reportOperatorIssue]

    def _scores(self, is_chosen: np.ndarray) -> np.ndarray:
        """The logarithms of the posterior weights, from even odds on these models and the rest."""
        weights = np.where(self.cases.step > _NO_STEP, 1, _STEPLESS_WEIGHT)[:, None]
        weights = np.broadcast_to(weights, is_chosen.shape)
        totals = np.where(is_chosen, weights[is_chosen].sum(), weights[~is_chosen].sum())
        return self._fitted[0] + np.log(weights / totals)

    @cached_property
    def _choices(self) -> np.ndarray:
        """Whether there is a slope, and whether there are harmonics."""
        yearly = (False, True) if self.series.terms.yearly.size else (False,)
        return np.array(list(itertools.product((False, True), yearly)))

    @cached_property
    def _moves(self) -> np.ndarray:
        return (self.cases.retention > np.exp(-2 / _LASTING))[:, None] | self._choices[:, 0]

    @cached_property
    def _fitted(self) -> tuple[np.ndarray, TermFit]:
        """Each model's log likelihood, and its terms."""
        products = self.smoothed.products[:, None]
        of_terms = products[..., :-1, :-1]
        with_heights = products[..., :-1, -1:]
        identity = np.eye(of_terms.shape[-1])
        freedom = len(self.series.rows) - 1

        def solved(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            coefficients = np.linalg.solve(precision, with_heights)[..., 0]
            squares = products[..., -1, -1] - (coefficients * with_heights[..., 0]).sum(axis=-1)
            return coefficients, np.maximum(squares, 1e-12 * products[..., -1, -1])

        ridged = of_terms + _FLAT * freedom * identity
        estimates, unexplained = solved(ridged)
        variance = unexplained[..., None] / freedom
        # Beforehand, the slope and the year are about as large as the heights' own spread.
        harmonics = self.series.terms.yearly.shape[1]
        relative = np.hstack([0, 1 / 4, 4 * (1 + np.arange(harmonics) // 2)])
        tightness = np.maximum(relative * variance / np.nanvar(self.series.heights), _FLAT)
        # Many a known column does nothing, so each is as large as its estimate, less its error.
        errors = np.linalg.inv(ridged).diagonal(axis1=-2, axis2=-1)
        sizes = np.maximum(estimates**2 / variance - errors, _LEAST_EFFECT * errors)
        tightness = np.concatenate([tightness, 1 / sizes[..., len(relative) :]], axis=-1)
        is_present = np.ones((len(self._choices), len(identity)), bool)
        is_present[:, 1] = self._choices[:, 0]
        is_present[:, 2 : 2 + harmonics] = self._choices[:, 1:]
        prior = np.where(is_present, tightness, _ABSENT)
        precision = of_terms + prior[..., None] * identity
        coefficients, squares = solved(precision)
        volume = np.linalg.slogdet(precision)[1] - np.log(prior).sum(axis=-1)
        volume += self.smoothed.log_determinant[:, None]
        term_fit = TermFit(coefficients, precision, np.sqrt(squares / freedom))
        return -(volume + freedom * np.log(squares)) / 2, term_fit


def level_models(heights: np.ndarray, terms: Terms) -> Iterator[tuple[int, LevelModels]]:
    """For each of the columns that vary, its position and its models, which take much memory."""
    block = 1 if terms.given.size else math.ceil(len(heights) / _MOST_ROWS)
    heights = _block_means(heights, block)
    design = _block_means(terms.design, block)
    cases = _grid(len(heights))
    # Columns with the same gaps share most of the work.
    alike: dict[bytes, list[int]] = {}
    for position, column in enumerate(heights.T):
        is_seen = ~np.isnan(column)
        if is_seen.sum() >= _LEAST_SEEN and np.ptp(column[is_seen]) > 0:
            alike.setdefault(is_seen.tobytes(), []).append(position)
    width = design.shape[1]
    for positions in alike.values():
        rows = np.flatnonzero(~np.isnan(heights[:, positions[0]]))
        for first in range(0, len(positions), _COLUMNS_AT_ONCE):
            batch = positions[first : first + _COLUMNS_AT_ONCE]
            smoothed = smooth(np.hstack([design, heights[:, batch]])[rows], rows, cases)
            for place, position in enumerate(batch, width):
                series = Series(heights[:, position], design, terms, block)
                yield (
                    position,
                    LevelModels(series, cases, smoothed.of_columns([*range(width), place])),
                )


def _block_means(values: np.ndarray, block: int) -> np.ndarray:
    """The last block ends with the last row. Gaps are passed over."""
    padded = np.pad(values, ((-len(values) % block, 0), (0, 0)), constant_values=np.nan)
    blocks = padded.reshape(-1, block, values.shape[1])
    counts = (~np.isnan(blocks)).sum(axis=1)
    return np.nansum(blocks, axis=1) / np.where(counts > 0, counts, np.nan)


def _grid(rows: int) -> Cases:
    count = math.ceil(math.log(rows / _LEAST_STEP_TIMES_ROWS, _STEP_RATIO))
    steps = _STEP_RATIO ** np.arange(-count, 1.0)
    longer = np.maximum(rows * np.array(_SHARES_OF_THE_HISTORY), 2 * _LASTING)
    retentions = np.exp(-1 / np.array([_BRIEF, _LASTING, *longer]))
    levels = [(_NO_STEP, 0.0), *itertools.product(steps, retentions)]
    return Cases(
        *np.transpose([(*level, memory) for level in levels for memory in _NOISE_MEMORIES])
    )
