"""Choose a time series' order, and whether columns follow each other's past or only their own."""

from typing import NamedTuple

import numpy as np

from jaxinput.inference.checks.rows import LONGEST_ORDER
from jaxinput.numerics.autoregression import block_toeplitz, persistence, step_up, yule_walker

# A full autoregression has inputs × order coefficients a column, and needs rows for each.
_MOST_COEFFICIENTS = 64
_ROWS_A_COEFFICIENT = 10
# Nearer to a random walk, too few of a full autoregression's proposals are stationary.
_MOST_PERSISTENCE = 0.995


class Structure(NamedTuple):
    order: int
    cross_lags: bool


def longest_order(rows: int, cycle: int) -> int:
    """More rows can show a longer memory, and a cycle needs lags as long as itself."""
    wanted = max(round(1.2 * rows ** (1 / 3)), cycle + 1 if cycle < LONGEST_ORDER else 0)
    return max(1, min(wanted, rows // 5, LONGEST_ORDER))


def choose_structure(
    scores: np.ndarray, orders: range, cross_lags: bool | None = None
) -> Structure:
    """From (rows, inputs) scores of mean 0 and variance 1, which are 0 in a gap.

    Each kind of process takes its best order, and the kind that predicts the columns better by
    Hannan and Quinn's criterion is chosen.
    """
    rows, inputs = scores.shape
    price = 2 * np.log(np.log(max(rows, 16)))
    own_order, own_gain = _own_order(scores, orders, price)
    most = min(_MOST_COEFFICIENTS, rows // _ROWS_A_COEFFICIENT - 1) // inputs
    affordable = range(orders.start, min(orders.stop, most + 1))
    if cross_lags is False or not (affordable or cross_lags):
        return Structure(own_order, False)
    if not affordable:
        return Structure(orders.start, True)

    lagged = np.stack([scores[k:].T @ scores[: rows - k] for k in range(affordable.stop)]) / rows
    order = _full_order(lagged, affordable, rows)
    coefficients, innovation = yule_walker(lagged[: order + 1])
    left = np.maximum(np.diag(innovation) / np.diag(lagged[0]), 1e-9)
    gain = -rows * np.log(left).sum() - price * order * inputs**2
    is_safe = persistence(coefficients) < _MOST_PERSISTENCE
    if inputs == 1 and own_order in affordable:
        return Structure(own_order, cross_lags or is_safe)
    if cross_lags or (gain > own_gain and is_safe):
        return Structure(order, True)
    return Structure(own_order, False)


def _own_order(scores: np.ndarray, orders: range, price: float) -> tuple[int, float]:
    """The best order for the columns together, or a longer one that any column clearly needs."""
    rows, inputs = scores.shape
    lags = np.array(orders)
    gains = -rows * np.cumsum(np.log1p(-(partial_autocorrelations(scores, orders[-1]) ** 2)), 0)
    gains = gains[lags - 1]
    together = gains.sum(axis=1) - price * inputs * lags
    alone = gains - np.log(rows * inputs**2) * lags[:, None]
    best = max(together.argmax(), alone.argmax(axis=0).max())
    return int(lags[best]), float(together.max())


def _full_order(lagged: np.ndarray, orders: range, rows: int) -> int:
    """By Schwarz's criterion, since ties and gaps blur the scores and so suggest further lags."""
    inputs = lagged.shape[-1]
    covariance = block_toeplitz(lagged)
    pivots = np.diag(np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance))))
    log_determinants = 2 * np.log(pivots).reshape(-1, inputs).sum(axis=1)
    return min(orders, key=lambda p: rows * log_determinants[p] + np.log(rows) * p * inputs**2)


def partial_autocorrelations(scores: np.ndarray, lags: int) -> np.ndarray:
    """Each column's at lags 1 to ``lags``, by the Durbin–Levinson recursion."""
    rows = len(scores)
    sums = np.stack(
        [np.einsum("ti,ti->i", scores[k:], scores[: rows - k]) for k in range(lags + 1)]
    )
    coefficients = sums[:0]
    left = sums[0]
    partials = []
    for lag in range(1, lags + 1):
        explained = (coefficients * sums[lag - 1 : 0 : -1]).sum(axis=0)
        partials.append((sums[lag] - explained) / left)
        coefficients = step_up(coefficients, partials[-1])
        left = left * (1 - partials[-1] ** 2)
    return np.stack(partials)
