"""The lightest measure on a grid that has even margins and given means of pairwise scores."""

import itertools

import numpy as np

MOST_CELLS = 3_000_000

_NEW_CELLS = 300
# A miss costs this much mass, so that the first few cells already give a solution.
_MISS_COST = 1e3
_TOLERANCE = 1e-7


def lightest_mixture(scores: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells, as (axes, count), and their masses, whose sum is the least that meets the target.

    A cell c scores ``scores[i, j, c[i], c[j]]`` for the pair of axes i < j. The linear program has
    few rows, so HiGHS solves it on a few cells, and its prices say which cells to add.
    """
    from scipy.optimize import linprog

    axes, side = scores.shape[1:3]
    first, second = np.triu_indices(axes, 1)
    wanted = np.append(target[first, second], np.zeros(axes * side))
    misses = np.hstack([np.eye(len(wanted)), -np.eye(len(wanted))])
    chosen = np.zeros(0, int)
    while True:
        cells = np.array(np.unravel_index(chosen, (side,) * axes))
        pairs = scores[first[:, None], second[:, None], cells[first], cells[second]]
        margins = (cells[:, None] == np.arange(side)[:, None]) - 1 / side
        columns = np.vstack([pairs, margins.reshape(axes * side, -1)])
        costs = np.append(np.ones(len(chosen)), np.full(misses.shape[1], _MISS_COST))
        found = linprog(costs, A_eq=np.hstack([columns, misses]), b_eq=wanted, method="highs")
        gains = _worth(scores, found.eqlin.marginals) - 1
        gains[chosen] = 0
        best = np.argpartition(-gains, min(_NEW_CELLS, len(gains)) - 1)[:_NEW_CELLS]
        if not (gains[best] > _TOLERANCE).any():
            break
        chosen = np.append(chosen, best[gains[best] > _TOLERANCE])
    masses, missed = np.split(found.x, [len(chosen)])
    if missed.sum() > 10 * _TOLERANCE:
        return cells[:, :1], np.array([np.inf])
    return cells[:, masses > 0], masses[masses > 0]


def _worth(scores: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Each cell's column times the prices, built up an axis at a time."""
    axes, side = scores.shape[1:3]
    pair_prices = dict(zip(itertools.combinations(range(axes), 2), prices, strict=False))
    slices = prices[len(pair_prices) :].reshape(axes, side)
    worth = np.zeros(1)
    for j in range(axes):
        added = slices[j] - slices[j].mean()
        for i in range(j):
            added = added[..., None, :] + pair_prices[i, j] * scores[i, j]
        worth = (worth[:, None] + added.reshape(-1, side)).ravel()
    return worth
