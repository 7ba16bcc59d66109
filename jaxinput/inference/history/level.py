"""The posterior of one column's level, by a linear model with normal errors.

A column's heights are the sum of some terms, a level that wanders, and first-order autoregressive
noise. The terms are a constant, a slope, harmonics of the year and columns known in advance. The
level is a random walk, or slowly reverts. Its step and both memories take values on a grid, and the
slope and the harmonics are present or absent. All else is integrated out in closed form, at a cost
in proportion to the rows, since both processes have tridiagonal precision matrices.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded
from scipy.special import logsumexp, softmax

_NOISE_MEMORIES = (0.0, 0.12, 0.25, 0.38, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9)
_STEP_RATIO = 1.6
# In the noise's standard deviations. The least moves the level by about a mean's standard error.
_LEAST_STEP_TIMES_ROWS = 4.0
_GREATEST_STEP = 1.0
_NO_STEP = 1e-5
# The rows in which the level forgets all but 1/e of itself. One that does so this soon does not
# count as moving: it gives a steady series a longer memory than its noise has.
_BRIEF = 5
_LASTING = 25
_SHARES_OF_THE_HISTORY = (0.25, 100.0)
# The prior weight of a level without steps, beside that of each size of step.
_STEPLESS_WEIGHT = 8
_ABSENT = 1e12
_FLAT = 1e-8
_CELLS_AT_ONCE = 2**19


class Terms(NamedTuple):
    """Regressors by row, as (rows, terms). All are centred and of about unit size."""

    yearly: np.ndarray
    given: np.ndarray

    @property
    def design(self) -> np.ndarray:
        """The constant, then the slope, which is 0 in the last row, and then the others."""
        rows = len(self.yearly)
        return np.column_stack([np.ones(rows), np.linspace(-1, 0, rows), self.yearly, self.given])


class Cases(NamedTuple):
    """The cases on the grid. Each array has an entry a case."""

    step: np.ndarray
    retention: np.ndarray
    """The share of the level's departure from the terms that is left a row later."""
    noise_memory: np.ndarray

    def at(self, places: np.ndarray) -> "Cases":
        return Cases(*(part[places] for part in self))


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


@dataclass(frozen=True, eq=False)
class LevelFit:
    """Arrays by model have the axes (cases, choices of terms)."""

    heights: np.ndarray
    """By row, with NaN where the column says nothing of its level."""
    terms: Terms

    @property
    def evidence_of_moving(self) -> float:
        """The logarithm of the Bayes factor for a level that moves, against one that does not."""
        return self._evidence(self._moves)

    @property
    def evidence_of_year(self) -> float:
        has_year = self._choices[:, 1]
        return self._evidence(np.broadcast_to(has_year, self._moves.shape)) if has_year.any() else 0

    def samples(self, normals: np.ndarray, may_move: bool) -> LevelSamples:
        """``normals`` are (samples, terms). Columns that are given like ones err alike."""
        chances = self._chances(may_move)
        count = len(normals)
        picks = np.searchsorted(np.cumsum(chances), (np.arange(count) + 0.5) / count)
        case, choice = np.unravel_index(picks, chances.shape)
        model = self._models
        spread = model.spread[case, choice]
        roots = np.linalg.cholesky(model.precision[case, choice]).mT
        errors = np.linalg.solve(roots, normals[..., None])[..., 0]
        coefficients = model.coefficients[case, choice] + spread[:, None] * errors
        last = self._smoothed.last[case]
        cases = self._cases.at(case)
        step = spread * cases.step
        unseen = len(self.heights) - 1 - self._rows[-1]
        kept = cases.retention**unseen
        variance = (spread * kept) ** 2 * self._smoothed.last_variance[case]
        variance += step**2 * (1 - kept**2) / (1 - cases.retention**2)
        departure = kept * (last[:, -1] - (last[:, :-1] * coefficients).sum(axis=1))
        return LevelSamples(coefficients, departure, np.sqrt(variance), step, cases.retention)

    def path(self, normals: np.ndarray, may_move: bool) -> np.ndarray:
        """The terms and the level in each row, under the likeliest model.

        Normals of 0 give the level's mean. That follows the noise in part, and would leave too
        little of it, above all in sums. A draw of the level leaves the right amount.
        """
        chances = self._chances(may_move)
        case, choice = np.unravel_index(chances.argmax(), chances.shape)
        fitted = self.terms.design @ self._models.coefficients[case, choice]
        noise, level = self._precisions(self._cases.at(np.array([case])))
        factor = cholesky_banded(noise + level)
        residuals = (self.heights - fitted)[self._rows, None]
        departures = cho_solve_banded((factor, False), _times(noise, residuals))[:, 0]
        errors = solve_banded((0, 1), factor, normals[self._rows])
        departures += self._models.spread[case, choice] * errors
        return fitted + np.interp(np.arange(len(fitted)), self._rows, departures)

    def _chances(self, may_move: bool) -> np.ndarray:
        scores = self._models.log_likelihood + self._log_prior(self._moves)
        is_still = ~self._moves & (self._cases.step == _NO_STEP)[:, None]
        return softmax(np.where(may_move | is_still, scores, -np.inf))

    def _evidence(self, is_chosen: np.ndarray) -> float:
        scores = self._models.log_likelihood + self._log_prior(is_chosen)
        return float(logsumexp(scores[is_chosen]) - logsumexp(scores[~is_chosen]))

    def _log_prior(self, is_chosen: np.ndarray) -> np.ndarray:
        """Even odds on these models and the rest."""
        weights = np.where(self._cases.step > _NO_STEP, 1, _STEPLESS_WEIGHT)[:, None]
        weights = np.broadcast_to(weights, is_chosen.shape)
        totals = np.where(is_chosen, weights[is_chosen].sum(), weights[~is_chosen].sum())
        return np.log(weights / totals)

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.heights))

    @cached_property
    def _cases(self) -> Cases:
        rows = len(self.heights)
        count = math.ceil(math.log(rows * _GREATEST_STEP / _LEAST_STEP_TIMES_ROWS, _STEP_RATIO))
        steps = _GREATEST_STEP / _STEP_RATIO ** np.arange(count, -1, -1)
        longer = np.maximum(rows * np.array(_SHARES_OF_THE_HISTORY), 2 * _LASTING)
        retentions = np.exp(-1 / np.array([_BRIEF, _LASTING, *longer]))
        levels = [(_NO_STEP, 0.0), *itertools.product(steps, retentions)]
        each = [(*level, memory) for level in levels for memory in _NOISE_MEMORIES]
        return Cases(*np.transpose(each))

    @cached_property
    def _choices(self) -> np.ndarray:
        """Whether there is a slope, and whether there are harmonics."""
        yearly = (False, True) if self.terms.yearly.size else (False,)
        return np.array(list(itertools.product((False, True), yearly)))

    @cached_property
    def _moves(self) -> np.ndarray:
        is_lasting = self._cases.retention > np.exp(-2 / _LASTING)
        return is_lasting[:, None] | self._choices[:, 0]

    @cached_property
    def _smoothed(self) -> "_Smoothed":
        columns = np.column_stack([self.terms.design, self.heights])[self._rows]
        count = len(self._cases.step)
        batches = np.array_split(
            np.arange(count), min(count, 1 + count * columns.size // _CELLS_AT_ONCE)
        )
        parts = (_smooth(columns, *self._precisions(self._cases.at(batch))) for batch in batches)
        return _Smoothed(*map(np.concatenate, zip(*parts, strict=True)))

    def _precisions(self, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
        """Those of the noise and of the level, in units of the noise's variance."""
        gaps = np.diff(self._rows)
        level_variance = cases.step**2 / (1 - cases.retention**2)
        noise = _precision(cases.noise_memory, np.ones_like(level_variance), gaps)
        return noise, _precision(cases.retention, level_variance, gaps)

    @cached_property
    def _models(self) -> "_Models":
        products = self._smoothed.products[:, None]
        freedom = len(self._rows) - 1
        # Beforehand, each term is about as large as the heights' own spread.
        ridged = products[..., :-1, :-1] + _FLAT * len(self._rows) * np.eye(products.shape[-1] - 1)
        explained = products[..., -1:, :-1] @ np.linalg.solve(ridged, products[..., :-1, -1:])
        unexplained = products[..., -1, -1] - explained[..., 0, 0]
        tightness = np.maximum(unexplained / freedom / np.nanvar(self.heights), _FLAT)
        harmonics = self.terms.yearly.shape[1]
        orders = 1 + np.arange(harmonics) // 2
        relative = np.hstack([0, 1 / 4, 4 * orders, np.full(self.terms.given.shape[1], 4)])
        is_present = np.ones((len(self._choices), len(relative)), bool)
        is_present[:, 1] = self._choices[:, 0]
        is_present[:, 2 : 2 + harmonics] = self._choices[:, 1:]
        prior = np.where(is_present, np.maximum(tightness[..., None] * relative, _FLAT), _ABSENT)
        precision = products[..., :-1, :-1] + prior[..., None] * np.eye(len(relative))
        coefficients = np.linalg.solve(precision, products[..., :-1, -1:])[..., 0]
        squares = products[..., -1, -1] - (coefficients * products[..., -1, :-1]).sum(axis=-1)
        squares = np.maximum(squares, 1e-12 * products[..., -1, -1])
        volume = np.linalg.slogdet(precision)[1] - np.log(prior).sum(axis=-1)
        volume += self._smoothed.log_determinant[:, None]
        log_likelihood = -(volume + freedom * np.log(squares)) / 2
        return _Models(log_likelihood, coefficients, precision, np.sqrt(squares / freedom))


class _Models(NamedTuple):
    log_likelihood: np.ndarray
    coefficients: np.ndarray
    precision: np.ndarray
    spread: np.ndarray
    """The noise's standard deviation."""


class _Smoothed(NamedTuple):
    """By case, for the terms and the heights side by side."""

    products: np.ndarray
    """Their products, weighted by the inverse of the covariance of level and noise together."""
    log_determinant: np.ndarray
    last: np.ndarray
    """The level that each would give in the last row seen."""
    last_variance: np.ndarray


def _smooth(columns: np.ndarray, noise: np.ndarray, level: np.ndarray) -> _Smoothed:
    rows, width = columns.shape
    repeated = np.tile(columns, (noise.shape[1] // rows, 1))
    factors = [cholesky_banded(part, check_finite=False) for part in (noise + level, noise, level)]
    levels = cho_solve_banded((factors[0], False), _times(noise, repeated), check_finite=False)
    products = columns.T @ _times(noise, repeated - levels).reshape(-1, rows, width)
    both, *each = (2 * np.log(factor[1]).reshape(-1, rows).sum(axis=1) for factor in factors)
    last = slice(rows - 1, None, rows)
    return _Smoothed(products, both - sum(each), levels[last], factors[0][1, last] ** -2)


def _precision(memory: np.ndarray, variance: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Autoregressions seen at these gaps, one after another, as the bands of one matrix."""
    lengths, of_row = np.unique(gaps, return_inverse=True)
    links = (memory[:, None] ** lengths)[:, of_row]
    above = np.pad(-links / (1 - links**2), ((0, 0), (1, 0)))
    extra = np.pad(links**2 / (1 - links**2), ((0, 0), (1, 1)))
    diagonal = 1 + extra[:, 1:] + extra[:, :-1]
    return (np.stack([above, diagonal]) / variance[:, None]).reshape(2, -1)


def _times(bands: np.ndarray, columns: np.ndarray) -> np.ndarray:
    product = bands[1, :, None] * columns
    product[:-1] += bands[0, 1:, None] * columns[1:]
    product[1:] += bands[0, 1:, None] * columns[:-1]
    return product
