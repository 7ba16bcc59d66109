"""The lightest measure on a grid that has even margins and given means of pairwise scores."""

import itertools
from typing import NamedTuple

import numpy as np

MOST_CELLS = 3_000_000

# A miss costs this much mass, so that the first few cells already give a solution.
_MISS_COST = 100
_TOLERANCE = 1e-6
_GAP = 1e-3
_MOST_ROUNDS = 60


class Mixture(NamedTuple):
    cells: np.ndarray
    """As (axes, count)."""
    masses: np.ndarray
    reach: float
    """A bound on the multiple of the target that a mass of 1 can give."""

    @property
    def is_enough(self) -> bool:
        return self.masses.sum() <= 1 + _TOLERANCE


def lightest_mixture(scores: np.ndarray, target: np.ndarray) -> Mixture:
    """The least mass that meets the target, to within 0.1%, unless it proves to be above 1.

    A cell c scores ``scores[i, j, c[i], c[j]]`` for the pair of axes i < j. The linear program has
    few rows, so HiGHS solves it on a few cells, and its prices say which cells to add.
    """
    from scipy.optimize import linprog

    axes, side = scores.shape[1:3]
    first, second = np.triu_indices(axes, 1)
    wanted = np.append(target[first, second], np.zeros(axes * side))
    misses = np.hstack([np.eye(len(wanted)), -np.eye(len(wanted))])
    chosen = np.zeros(0, int)
    least = 0.0
    kept = np.zeros((axes, 1), int), np.array([np.inf])
    for _ in range(_MOST_ROUNDS):
        cells = np.array(np.unravel_index(chosen, (side,) * axes))
        pairs = scores[first[:, None], second[:, None], cells[first], cells[second]]
        margins = (cells[:, None] == np.arange(side)[:, None]) - 1 / side
        columns = np.vstack([pairs, margins.reshape(axes * side, -1)])
        costs = np.append(np.ones(len(chosen)), np.full(misses.shape[1], _MISS_COST))
        found = linprog(costs, A_eq=np.hstack([columns, misses]), b_eq=wanted, method="highs")
        masses, missed = np.split(found.x, [len(chosen)])
        worth = _worth(scores, found.eqlin.marginals)
        # Prices that are scaled down until no cell repays its mass give a lower bound.
        least = max(least, found.fun / max(worth.max(), 1))
        if missed.sum() < _TOLERANCE:
            kept = cells[:, masses > 0], masses[masses > 0]
        if kept[1].sum() < min(least + _GAP, 1 + _TOLERANCE):
            break
        best = _best_in_slices(worth.reshape((side,) * axes))
        best = np.setdiff1d(best[worth[best] > 1 + _TOLERANCE / 10], chosen)
        # An excess over 1 is worth reporting once it is known to within a factor of 2.
        if least - 1 > max(_TOLERANCE, found.fun - least) or not best.size:
            break
        chosen = np.append(chosen, best)
    return Mixture(*kept, 1 / least)


def _best_in_slices(worth: np.ndarray) -> np.ndarray:
    """The best cells overall are neighbours, so take one from each of many parts of the grid."""
    side = len(worth)
    found = []
    parts = side ** min(worth.ndim - 1, max(1, int(np.log(256) / np.log(side))))
    places = np.arange(worth.size).reshape(worth.shape)
    for turn in range(0, worth.ndim, 1 + worth.ndim // 4):
        order = np.roll(range(worth.ndim), turn)
        best = worth.transpose(order).reshape(parts, -1).argmax(axis=1)
        found.append(places.transpose(order).flat[np.arange(parts) * (worth.size // parts) + best])
    return np.concatenate(found)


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
