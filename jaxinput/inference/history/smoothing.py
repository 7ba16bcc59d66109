"""Generalised least squares for a level plus noise, each a first-order autoregression.

Both have tridiagonal precision matrices, even across gaps, so the cost is in proportion to the
rows. Many cases of their parameters are solved at once, as the blocks of one banded matrix.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded

_CELLS_AT_ONCE = 2**18


class Cases(NamedTuple):
    """Each array has an entry a case. The noise has a variance of 1."""

    step: np.ndarray
    retention: np.ndarray
    """The share of the level's departure from the terms that is left a row later."""
    noise_memory: np.ndarray

    def at(self, places: np.ndarray) -> "Cases":
        return Cases(*(part[places] for part in self))


class Smoothed(NamedTuple):
    """By case, for some columns side by side."""

    products: np.ndarray
    """Their products, weighted by the inverse of the covariance of level and noise together."""
    log_determinant: np.ndarray
    last: np.ndarray
    """The level that each would give in the last row."""
    last_variance: np.ndarray

    def of_columns(self, places: list[int]) -> "Smoothed":
        products = self.products[:, places][:, :, places]
        return self._replace(products=products, last=self.last[:, places])


def smooth(columns: np.ndarray, rows: np.ndarray, cases: Cases) -> Smoothed:
    """``columns`` are seen in these ``rows`` alone."""
    length, width = columns.shape

    def batch(places: np.ndarray) -> Smoothed:
        noise, level = _precisions(cases.at(places), rows)
        repeated = np.tile(columns, (len(places), 1))
        factors = [cholesky_banded(part) for part in (noise + level, noise, level)]
        levels = cho_solve_banded((factors[0], False), _times(noise, repeated), check_finite=False)
        products = columns.T @ _times(noise, repeated - levels).reshape(-1, length, width)
        both, *each = (2 * np.log(factor[1]).reshape(-1, length).sum(axis=1) for factor in factors)
        last = slice(length - 1, None, length)
        return Smoothed(products, both - sum(each), levels[last], factors[0][1, last] ** -2)

    count = len(cases.step)
    batches = np.array_split(
        np.arange(count), min(count, 1 + count * columns.size // _CELLS_AT_ONCE)
    )
    return Smoothed(*map(np.concatenate, zip(*map(batch, batches), strict=True)))


def drawn_level(
    values: np.ndarray, rows: np.ndarray, case: Cases, errors: np.ndarray
) -> np.ndarray:
    """The level in these rows, given independent ``errors`` of the noise's size."""
    noise, level = _precisions(case, rows)
    factor = cholesky_banded(noise + level)
    mean = cho_solve_banded((factor, False), _times(noise, values[:, None]))[:, 0]
    return mean + solve_banded((0, 1), factor, errors)


def _precisions(cases: Cases, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the noise and of the level, as their upper and main diagonals."""
    lengths, of_row = np.unique(np.diff(rows), return_inverse=True)

    def bands(memory: np.ndarray, variance: np.ndarray) -> np.ndarray:
        links = (memory[:, None] ** lengths)[:, of_row]
        above = np.pad(-links / (1 - links**2), ((0, 0), (1, 0)))
        extra = np.pad(links**2 / (1 - links**2), ((0, 0), (1, 1)))
        diagonal = 1 + extra[:, 1:] + extra[:, :-1]
        return (np.stack([above, diagonal]) / variance[:, None]).reshape(2, -1)

    variance = cases.step**2 / (1 - cases.retention**2)
    return bands(cases.noise_memory, np.ones_like(variance)), bands(cases.retention, variance)


def _times(bands: np.ndarray, columns: np.ndarray) -> np.ndarray:
    product = bands[1, :, None] * columns
    product[:-1] += bands[0, 1:, None] * columns[1:]
    product[1:] += bands[0, 1:, None] * columns[:-1]
    return product
