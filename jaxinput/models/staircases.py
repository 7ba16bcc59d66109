"""Marginals as step functions of their normal scores, with Hermite expansions, in float64."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import jax
import jax.core
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr, ndtri

from jaxinput.marginals.base import Marginal
from jaxinput.numerics.stack import Stack

ORDERS = 256
# A continuous function is taken as level between these scores, which errs by a step squared.
GRID_CUTS = np.linspace(-8, 8, 8193)
GRID_CENTRES = np.linspace(-8 - 1 / 1024, 8 + 1 / 1024, 8194)

_TABLES_AT_ONCE = 16

_LONG = 1000
_FAR = np.abs(GRID_CENTRES) > 7.5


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


def tabulate(marginals: Stack[Marginal], with_variance: bool) -> tuple[list[Staircase], np.ndarray]:
    """Each marginal's staircase, and the share of its variance beyond the scores ±8."""
    # Known marginals stay known when the caller is being traced.
    with jax.core.eval_context(), jax.enable_x64(True):
        items = jax.tree.map(_doubled, marginals).items()
        staircases, beyond = zip(
            *(_tabulate_one(item, with_variance) for item in items), strict=True
        )
    return list(staircases), np.array(beyond)


def _tabulate_one(marginal: Marginal, with_variance: bool) -> tuple[Staircase, float]:
    if marginal.is_discrete:
        table = marginal.as_table()
        steps = Staircase.from_table(np.asarray(table.values), np.asarray(table.probabilities))
        # A widely spread count's table pools neighbours, which ranks would take for ties.
        pooled = len(steps.values) > _LONG and np.diff(steps.values).max() > 1
        if len(steps.values) <= len(GRID_CENTRES) and (with_variance or not pooled):
            return steps, 0.0
    # Rounding must not leave a step down.
    values = np.maximum.accumulate(np.asarray(marginal.from_score(GRID_CENTRES)))
    if not with_variance:
        return Staircase(GRID_CUTS, np.clip(values, -1e300, 1e300)), 0.0
    return _with_whole_variance(Staircase(GRID_CUTS, values), marginal)


def _with_whole_variance(steps: Staircase, marginal: Marginal) -> tuple[Staircase, float]:
    """Move the two end steps out until they hold the variance that a heavy tail has beyond them."""
    with np.errstate(all="ignore"):
        parts = steps.masses * steps.centred**2
        if np.isfinite(steps.variance) and parts[_FAR].sum() <= 1e-7 * steps.variance:
            return steps, 0.0
    variance = float(marginal.variance())
    if not np.isfinite(variance + steps.variance):
        return Staircase(GRID_CUTS, GRID_CENTRES), np.inf
    missing = max(variance - steps.variance, 0)
    values = steps.centred.copy()
    if ends := parts[0] + parts[-1]:
        values[[0, -1]] *= np.sqrt(1 + missing / ends)
    return Staircase(GRID_CUTS, values), (ends + missing) / variance


def _doubled(leaf: Array) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array
