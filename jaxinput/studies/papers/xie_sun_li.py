"""Tables 1 and 2 of Xie, Sun and Li (2015), "Quantifying statistical uncertainty for dependent
input models with factor structure"."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.polynomial.polynomial import polyval
from scipy.special import log_ndtr

from jaxinput.inference.chains import BLOCK, Sampler
from jaxinput.inference.methods.factor import FactorGibbs, gibbs_sampler
from jaxinput.inference.methods.factor_count import normal_scores, rough_loadings
from jaxinput.inference.rank_gibbs import RankSampler
from jaxinput.inference.ranks import rank
from jaxinput.models.staircases import GRID_CENTRES, GRID_CUTS, Staircase, hermite_coefficients
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.streams import fast_key
from jaxinput.studies.cells import Row, StudyGrid
from jaxinput.studies.papers import (
    Citation,
    PaperCell,
    PaperGrid,
    equicorrelation,
    normal_rows,
)
from jaxinput.studies.trial import TrialRecord

_BASE = 0.6
_LEVEL = 0.9
_ROWS: tuple[int, ...] = (30, 50, 80, 100, 200, 500)
_FULL = "full matrix"
_FACTOR = "one factor"
_NORMAL = "one factor, normal loadings"
_FACTOR_METHODS = {
    _FACTOR: FactorGibbs(1, prior_scale=1.0),
    "one factor, default prior": FactorGibbs(1),
    _NORMAL: FactorGibbs(1, loadings="normal"),
}
# The paper has one chain a data set too. A mean error needs fewer draws than an interval's ends.
_ERROR_DRAWS = 128
_INTERVAL_DRAWS = 500
# After one block, a factor's overall size is not quite settled.
_WARM_UP = 2 * BLOCK

# Table 1, by inputs and method: an error for each number of rows.
_ERRORS = {
    (10, _FACTOR): (0.206, 0.181, 0.14, 0.131, 0.089, 0.054),
    (10, _FULL): (0.266, 0.238, 0.174, 0.158, 0.104, 0.065),
    (20, _FACTOR): (0.224, 0.18, 0.148, 0.137, 0.093, 0.062),
    (20, _FULL): (0.314, 0.247, 0.2, 0.181, 0.116, 0.071),
    (30, _FACTOR): (0.245, 0.19, 0.15, 0.143, 0.103, 0.066),
    (30, _FULL): (None, 0.268, 0.218, 0.197, 0.125, 0.07),
}
# Table 2, by inputs and method: an interval's mean ends and width, by rows.
_INTERVALS = {
    (20, _FACTOR): {30: (54.27, 60.81, 6.55), 50: (55.76, 62.54, 6.77), 100: (57.2, 63.44, 6.23)},
    (20, _FULL): {30: (52.88, 61.73, 8.19), 50: (55.09, 62.07, 6.98), 100: (57.25, 63.32, 5.07)},
    (30, _FACTOR): {30: (81.06, 89.78, 8.71), 50: (82.71, 91.68, 8.97), 100: (84.88, 90.09, 9.2)},
    (30, _FULL): {50: (81.05, 90.54, 9.49), 100: (84.81, 92.15, 7.34)},
}


def grid(full: bool, methods: tuple[str, ...] = (_FULL, *_FACTOR_METHODS)) -> StudyGrid:
    cells = tuple(Warehouses(*size, variants=methods) for size in product((10, 20, 30), _ROWS))
    return PaperGrid(cells, 500 if full else 2, _LEVEL)


@dataclass(frozen=True)
class Warehouses(PaperCell):
    """One fit serves both tables: the matrix's error, and the interval for the mean cost."""

    inputs: int
    rows: int

    def source(self, method: str, measure: str) -> Citation:
        if measure == "matrix_error":
            return Citation(f"Table 1, {method}", 10, 0.001)
        return Citation(f"Table 2, {method}", 500, 0.01)

    def published(self, method: str) -> Row:
        method = _FACTOR if method == _NORMAL else method
        errors = dict(zip(_ROWS, _ERRORS.get((self.inputs, method), ()), strict=False))
        interval = _INTERVALS.get((self.inputs, method), {}).get(self.rows, ())
        figures = dict(zip(("low", "high", "width"), interval, strict=False))
        return figures | ({"matrix_error": error} if (error := errors.get(self.rows)) else {})

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        matrix = equicorrelation(self.inputs, _BASE)
        values = _exponential(normal_rows(generator, self.rows, matrix))
        shares = np.full(self.rows, 1 / self.rows)
        observed = [Staircase.from_table(np.sort(column), shares) for column in values.T]
        count = _INTERVAL_DRAWS if "width" in self.published(_FACTOR) else _ERROR_DRAWS
        drawn = posterior_draws(key, values, self.variants, count)
        costs = mean_costs(observed, np.concatenate(drawn)).reshape(len(drawn), count)

        def record(method: str, draws: np.ndarray, costs: np.ndarray) -> TrialRecord:
            errors = np.linalg.norm(draws - matrix, axis=(1, 2)) / np.linalg.norm(matrix)
            ends = np.quantile(costs, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
            low, high = ends.tolist()
            return {
                "method": method,
                "matrix_error": float(errors.mean()),
                "low": low,
                "high": high,
                "width": high - low,
                "coverage": float(low <= _true_cost(self.inputs) <= high),
            }

        return list(map(record, self.variants, drawn, costs))


def posterior_draws(
    key: PRNGKeyArray, values: np.ndarray, methods: Sequence[str], count: int
) -> list[np.ndarray]:
    """Correlation matrices from one chain of the sampler of which ``fit`` runs eight."""
    columns = list(map(rank, values.T))
    ranks = jax.tree.map(lambda *rows: np.stack(rows), *columns)
    guess = rough_loadings(normal_scores(columns), 1)

    def draws(method: str) -> np.ndarray:
        if method == _FULL:
            sampler = RankSampler(jax.tree.map(to_device, ranks))
            return np.asarray(_chain(key, sampler, count), float)
        sampler = gibbs_sampler(ranks, guess, _FACTOR_METHODS[method].prior)
        loadings = np.asarray(_chain(key, sampler, count), float)
        return np.where(np.eye(len(columns), dtype=bool), 1, loadings * loadings.mT)

    return list(map(draws, methods))


@jax.jit(static_argnames="count")
def _chain(key: PRNGKeyArray, sampler: Sampler, count: int) -> Array:
    start_key, noise_key = jax.random.split(fast_key(key))
    noise = sampler.noise(noise_key, _WARM_UP + count)
    draws = jax.lax.scan(lambda *step: sampler.sweep(*step), sampler.start(start_key), noise)[1]
    return draws[_WARM_UP:]


def mean_costs(marginals: list[Staircase], matrices: np.ndarray) -> np.ndarray:
    """The mean sum of each price times its demand, by Hermite series and so free of noise."""
    sites = len(marginals) // 2
    means = [steps.masses @ steps.values for steps in marginals]
    prices, demands = np.split(np.column_stack([means, hermite_coefficients(marginals)]), 2)
    bases = matrices.diagonal(sites, axis1=1, axis2=2)
    return polyval(bases, (prices * demands).T, tensor=False).sum(axis=1)


@functools.cache
def _true_cost(inputs: int) -> float:
    marginals = [Staircase(GRID_CUTS, _exponential(GRID_CENTRES))] * inputs
    return float(mean_costs(marginals, equicorrelation(inputs, _BASE)[None])[0])


def _exponential(scores: np.ndarray) -> np.ndarray:
    return -2 * log_ndtr(-scores)
