"""Rising step functions of a normal score, and their Hermite expansions, in NumPy's float64."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr, ndtri

ORDERS = 256
# A continuous function is taken as level between these scores, which errs by a step squared.
GRID_CUTS = np.linspace(-8, 8, 8193)
GRID_CENTRES = np.linspace(-8 - 1 / 1024, 8 + 1 / 1024, 8194)

_TABLES_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Staircase:
    """A function that takes each of ``values`` in turn, stepping up at the ``cuts``."""

    cuts: np.ndarray
    values: np.ndarray

    @staticmethod
    def from_table(values: np.ndarray, probabilities: np.ndarray) -> "Staircase":
        values = values[probabilities > 0]
        masses = probabilities[probabilities > 0]
        below = np.cumsum(masses)[:-1]
        above = np.cumsum(masses[::-1])[-2::-1]
        depth = ndtri(np.minimum(below, above) / masses.sum())
        return Staircase(np.where(below < above, depth, -depth), values)

    @property
    def on_grid(self) -> bool:
        return self.cuts is GRID_CUTS

    @cached_property
    def masses(self) -> np.ndarray:
        return _grid_masses() if self.on_grid else masses_between(self.cuts)

    @cached_property
    def levels(self) -> np.ndarray:
        """For each step, the number of distinct values before it."""
        return np.append(0, np.cumsum(np.diff(self.values) > 0))

    @cached_property
    def atoms(self) -> np.ndarray:
        """For each step, the probability of exactly its value: 0 where the function is rising."""
        shared = np.bincount(self.levels, self.masses)
        if self.on_grid:
            shared *= np.bincount(self.levels) > 1
        return shared[self.levels]

    @cached_property
    def centred(self) -> np.ndarray:
        # Taking the median off first leaves a constant exactly 0.
        shifted = self.values - self.values[np.searchsorted(self.cuts, 0)]
        return shifted - self.masses @ shifted

    @cached_property
    def variance(self) -> float:
        return float(self.masses @ self.centred**2)

    def mid_ranks(self) -> "Staircase":
        shared = np.bincount(self.levels, self.masses)
        return Staircase(self.cuts, (np.cumsum(shared) - shared / 2)[self.levels])

    def hermite_tails(self) -> np.ndarray:
        """E[hₖ(Z) 1{Z > cut}] for the orthonormal Hermite polynomials h₁, h₂, …, an order a row."""
        return _grid_tails() if self.on_grid else _hermite_tails(self.cuts)


def hermite_coefficients(staircases: Sequence[Staircase]) -> np.ndarray:
    """E[f(Z) hₖ(Z)] for k = 1, 2, …, a staircase a row."""
    found = np.zeros((len(staircases), ORDERS))
    if on_grid := [i for i, steps in enumerate(staircases) if steps.on_grid]:
        found[on_grid] = np.diff([staircases[i].values for i in on_grid]) @ _grid_tails().T
    others = [i for i, steps in enumerate(staircases) if not steps.on_grid and len(steps.cuts)]
    for start in range(0, len(others), _TABLES_AT_ONCE):
        chosen = others[start : start + _TABLES_AT_ONCE]
        cuts = [staircases[i].cuts for i in chosen]
        terms = _hermite_tails(np.concatenate(cuts))
        terms *= np.concatenate([np.diff(staircases[i].values) for i in chosen])
        found[chosen] = np.add.reduceat(terms, np.cumsum([0, *map(len, cuts[:-1])]), axis=1).T
    return found


def masses_between(cuts: np.ndarray) -> np.ndarray:
    """The normal probabilities of the cells that increasing cuts make, accurate in both tails."""
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    above = edges > 0
    tails = ndtr(-np.abs(edges))
    return np.diff(np.where(above, -tails, tails)) + np.diff(above)


def overlay(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that two sets of cuts make together: their masses, and their step in each set."""
    cuts = np.concatenate([first, second])
    order = np.argsort(cuts, kind="stable")
    in_first = np.append(0, np.cumsum(order < len(first)))
    return masses_between(cuts[order]), in_first, np.arange(len(in_first)) - in_first


def _hermite_tails(cuts: np.ndarray) -> np.ndarray:
    # The recurrence runs on φ hₖ, which stays bounded where hₖ alone would overflow.
    weighted = np.zeros((ORDERS, len(cuts)))
    weighted[0] = np.exp(-(cuts**2) / 2) / math.sqrt(2 * math.pi)
    for k in range(1, ORDERS):
        weighted[k] = (cuts * weighted[k - 1] - math.sqrt(k - 1) * weighted[k - 2]) / math.sqrt(k)
    return weighted / np.sqrt(np.arange(1, ORDERS + 1))[:, None]


@cache
def _grid_tails() -> np.ndarray:
    return _hermite_tails(GRID_CUTS)


@cache
def _grid_masses() -> np.ndarray:
    return masses_between(GRID_CUTS)
