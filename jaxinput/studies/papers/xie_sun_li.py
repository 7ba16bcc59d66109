"""Tables 1 and 2 of Xie, Sun and Li (2015), "Quantifying statistical uncertainty for dependent
input models with factor structure"."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.polynomial.polynomial import polyval
from scipy.special import log_ndtr

from jaxinput.inference.fitting import fit
from jaxinput.inference.methods.factor import FactorGibbs
from jaxinput.numerics.staircase import GRID_CENTRES, GRID_CUTS, Staircase, hermite_coefficients
from jaxinput.studies.cells import Grid, Record, Row
from jaxinput.studies.papers.published import PaperCell, equicorrelation, normal_rows

_BASE, _LEVEL = 0.6, 0.9
_ROWS: tuple[int, ...] = (30, 50, 80, 100, 200, 500)
_FULL, _FACTOR = "full matrix", "one factor"
_METHODS = {
    _FULL: "gaussian",
    _FACTOR: FactorGibbs(1, prior_scale=1.0),
    "one factor, default prior": FactorGibbs(1),
}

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


def grid(full: bool) -> Grid:
    cells = tuple(Warehouses(inputs, rows) for inputs in (10, 20, 30) for rows in _ROWS)
    return Grid("xie-sun-li", cells, 500 if full else 2, _LEVEL)


@dataclass(frozen=True)
class Warehouses(PaperCell):
    """One fit serves both tables: the matrix's error, and the interval for the mean cost."""

    inputs: int
    rows: int

    def published(self, method: str) -> Row:
        errors = dict(zip(_ROWS, _ERRORS.get((self.inputs, method), ()), strict=False))
        interval = _INTERVALS.get((self.inputs, method), {}).get(self.rows, ())
        figures = dict(zip(("low", "high", "width"), interval, strict=False))
        return figures | ({"matrix_error": error} if (error := errors.get(self.rows)) else {})

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[Record]:
        matrix = equicorrelation(self.inputs, _BASE)
        values = _exponential(normal_rows(generator, self.rows, matrix))
        shares = np.full(self.rows, 1 / self.rows)
        observed = [Staircase.from_table(np.sort(column), shares) for column in values.T]
        true = [Staircase(GRID_CUTS, _exponential(GRID_CENTRES))] * self.inputs
        (truth,) = mean_costs(true, matrix[None])

        def record(method: str) -> Record:
            posterior = fit(key, values, dependence=_METHODS[method])
            draws = np.asarray(posterior.correlation, dtype=float)
            errors = np.linalg.norm(draws - matrix, axis=(1, 2)) / np.linalg.norm(matrix)
            ends = np.quantile(mean_costs(observed, draws), [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
            low, high = ends.tolist()
            return {
                "method": method,
                "matrix_error": float(errors.mean()),
                "low": low,
                "high": high,
                "width": high - low,
                "coverage": float(low <= truth <= high),
                "converged": float(
                    posterior.convergence is None or posterior.convergence.converged
                ),
            }

        return list(map(record, _METHODS))


def mean_costs(marginals: list[Staircase], matrices: np.ndarray) -> np.ndarray:
    """The mean sum of each price times its demand, by Hermite series and so free of noise."""
    sites = len(marginals) // 2
    means = [steps.masses @ steps.values for steps in marginals]
    prices, demands = np.split(np.column_stack([means, hermite_coefficients(marginals)]), 2)
    bases = matrices.diagonal(sites, axis1=1, axis2=2)
    return polyval(bases, (prices * demands).T, tensor=False).sum(axis=1)


def _exponential(scores: np.ndarray) -> np.ndarray:
    return -2 * log_ndtr(-scores)
