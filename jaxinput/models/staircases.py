"""Marginals as step functions of their normal scores, and their correlations, in NumPy's float64.

By Mehler's formula each measure is a power series in the base correlation ρ, and the coefficient of
ρⁿ is an inner product of two vectors, one from each marginal. So d expansions serve all pairs. Near
±1 the series is slow if both marginals have steps, and there a pair is integrated directly.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import jax
import jax.core
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr, ndtri, owens_t

from jaxinput.marginals.base import Marginal
from jaxinput.numerics.stack import Stack

ORDERS = 256
# A continuous function is taken as level between these scores, which errs by a step squared.
GRID_CUTS = np.linspace(-8, 8, 8193)
GRID_CENTRES = np.linspace(-8 - 1 / 1024, 8 + 1 / 1024, 8194)

_TABLES_AT_ONCE = 16

_LONG_TABLE = 1000
_IS_FAR_OUT = np.abs(GRID_CENTRES) > 7.5

_KENDALL_ORDERS = 128
_DIRECT_NODES = np.linspace(-6, 6, 301)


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


def tabulate(marginals: Stack[Marginal], with_variance: bool) -> tuple[list[Staircase], np.ndarray]:
    """Each marginal's staircase, and the share of its variance beyond the scores ±8."""
    # Known marginals stay known when the caller is being traced.
    with jax.core.eval_context(), jax.enable_x64(True):
        items = jax.tree.map(_as_float64, marginals).items()
        tables = [_tabulate_one(item, with_variance) for item in items]
    staircases, beyond = zip(*tables, strict=True)
    return list(staircases), np.array(beyond)


def _tabulate_one(marginal: Marginal, with_variance: bool) -> tuple[Staircase, float]:
    if marginal.is_discrete:
        table = marginal.as_table()
        steps = Staircase.from_table(np.asarray(table.values), np.asarray(table.probabilities))
        # A widely spread count's table pools neighbours, which ranks would take for ties.
        pooled = len(steps.values) > _LONG_TABLE and np.diff(steps.values).max() > 1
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
        if np.isfinite(steps.variance) and parts[_IS_FAR_OUT].sum() <= 1e-7 * steps.variance:
            return steps, 0.0
    variance = float(marginal.variance())
    if not np.isfinite(variance + steps.variance):
        return Staircase(GRID_CUTS, GRID_CENTRES), np.inf
    missing = max(variance - steps.variance, 0)
    values = steps.centred.copy()
    if ends := parts[0] + parts[-1]:
        values[[0, -1]] *= np.sqrt(1 + missing / ends)
    return Staircase(GRID_CUTS, values), (ends + missing) / variance


def _as_float64(leaf: Array) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def hermite_coefficients(staircases: Sequence[Staircase]) -> np.ndarray:
    """E[f(Z) hₖ(Z)] for k = 1, 2, …, a staircase a row."""
    coefficients = np.zeros((len(staircases), ORDERS))
    if on_grid := [i for i, steps in enumerate(staircases) if steps.on_grid]:
        coefficients[on_grid] = np.diff([staircases[i].values for i in on_grid]) @ _grid_tails().T
    others = [i for i, steps in enumerate(staircases) if not steps.on_grid and len(steps.cuts)]
    for start in range(0, len(others), _TABLES_AT_ONCE):
        chosen = others[start : start + _TABLES_AT_ONCE]
        cuts = [staircases[i].cuts for i in chosen]
        terms = _hermite_tails(np.concatenate(cuts))
        terms *= np.concatenate([np.diff(staircases[i].values) for i in chosen])
        coefficients[chosen] = np.add.reduceat(
            terms, np.cumsum([0, *map(len, cuts[:-1])]), axis=1
        ).T
    return coefficients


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


class CorrelationCurves(abc.ABC):
    """One measure of correlation, for every pair of some marginals."""

    def __init__(self, staircases: Sequence[Staircase]) -> None:
        self.staircases = staircases

    @cached_property
    def expansions(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        return self._expand()

    @abc.abstractmethod
    def _expand(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        """A (marginals, width) array for each of ρ, ρ², …, and each marginal's omitted share."""

    @abc.abstractmethod
    def direct(self, first: int, second: int, base: float) -> float:
        """One pair's correlation, without the series."""

    def coefficients(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each pair's coefficients of 1, ρ, ρ², …, as a column."""
        low = first.min()
        high = first.max() + 1
        products = [
            part[first, 0] * part[second, 0]
            if part.shape[1] == 1
            else (part[low:high] @ part.T)[first - low, second]
            for part in self.expansions[0]
        ]
        return np.stack([np.zeros(len(first)), *products])

    def error_bound(self, first: np.ndarray, second: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The most that the series leaves out, by the Cauchy–Schwarz inequality."""
        parts, omitted = self.expansions
        omitted = np.maximum(omitted, 0)
        return np.sqrt(omitted[first] * omitted[second]) * np.abs(base) ** (len(parts) + 1)


class ProductMoment(CorrelationCurves):
    """Pearson's correlation, which on mid-ranks is Spearman's."""

    def _expand(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        spreads = np.sqrt([steps.variance or 1 for steps in self.staircases])
        hermite = hermite_coefficients(self.staircases) / spreads[:, None]
        return list(hermite.T[:, :, None]), 1 - (hermite**2).sum(axis=1)

    def direct(self, first: int, second: int, base: float) -> float:
        one = self.staircases[first]
        other = self.staircases[second]
        cuts = other.cuts
        values = other.centred
        if base < 0:
            cuts = -cuts[::-1]
            values = values[::-1]
        # The scores are aU + bV and aU − bV. Given V, both are step functions of U.
        a = math.sqrt((1 + abs(base)) / 2)
        b = math.sqrt((1 - abs(base)) / 2)

        def covariance_given(v: float) -> float:
            masses, one_steps, other_steps = overlay((one.cuts - b * v) / a, (cuts + b * v) / a)
            return float(masses @ (one.centred[one_steps] * values[other_steps]))

        nodes = _DIRECT_NODES if b else np.zeros(1)
        covariance = np.average(
            [covariance_given(v) for v in nodes], weights=np.exp(-(nodes**2) / 2)
        )
        return float(covariance / math.sqrt(one.variance * other.variance))


class Concordance(CorrelationCurves):
    """Kendall's tau-b: the mean of sign(X − X′) sign(Y − Y′), scaled by the chances of no tie."""

    def _expand(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        # Only where a marginal rises matters, which is the same for all that have no ties.
        kinds = [(steps.cuts.tobytes(), steps.levels.tobytes()) for steps in self.staircases]
        examples = dict(zip(kinds, self.staircases, strict=True))
        expanded = {kind: _sign_expansion(steps) for kind, steps in examples.items()}
        matrices, omitted = zip(*(expanded[kind] for kind in kinds), strict=True)
        flipped = np.stack(matrices)[:, ::-1]
        parts = [
            np.diagonal(flipped, order - _KENDALL_ORDERS, axis1=1, axis2=2).copy()
            for order in range(1, _KENDALL_ORDERS + 1)
        ]
        return parts, np.array(omitted)

    def direct(self, first: int, second: int, base: float) -> float:
        one = self.staircases[first]
        other = self.staircases[second]
        scale = math.sqrt(_untied(one) * _untied(other))
        if abs(base) == 1:
            order = slice(None, None, int(base))
            masses, one_steps, other_steps = overlay(one.cuts, base * other.cuts[order])
            levels = other.levels[order]
            cells = one.levels[one_steps] + np.abs(levels[other_steps] - levels[0])
            is_tied = one.atoms[one_steps] * other.atoms[order][other_steps] > 0
            both = np.bincount(cells, masses * is_tied)
            return base * (_untied(one) + _untied(other) - 1 + float(both @ both)) / scale
        joint = _joint_cdf(_coarse_cuts(one), _coarse_cuts(other), base)
        table = np.diff(np.diff(joint, axis=0), axis=1)
        lower_left = joint[:-1, :-1]
        lower_right = joint[:-1, -1:] - joint[:-1, 1:]
        return float(2 * (table * (lower_left - lower_right)).sum() / scale)


def _untied(steps: Staircase) -> float:
    """The chance that two independent values differ."""
    return float(steps.masses @ (1 - steps.atoms))


def _sign_expansion(steps: Staircase) -> tuple[np.ndarray, float]:
    """E[sign(X − X′) hₖ(Z) hₗ(Z′)], scaled, and the share of its square beyond the orders kept."""
    rises = np.diff(steps.values) > 0
    tails = np.vstack([ndtr(-steps.cuts), steps.hermite_tails()[:_KENDALL_ORDERS]])[:, rises]
    tails = np.hstack([np.eye(len(tails), 1), tails])
    crossed = tails[:, 1:] @ tails[:, :-1].T
    matrix = (crossed - crossed.T) / math.sqrt(_untied(steps) if rises.any() else 1)
    kept = np.add.outer(np.arange(len(matrix)), np.arange(len(matrix))) <= _KENDALL_ORDERS
    return matrix, 1 - (matrix[kept] ** 2).sum()


def _coarse_cuts(steps: Staircase) -> np.ndarray:
    """The cuts beside any sizeable atom, and elsewhere no more than 64 to a unit of score."""
    rises = np.diff(steps.values) > 0
    cuts = steps.cuts[rises]
    beside_atom = np.maximum(steps.atoms[:-1], steps.atoms[1:])[rises] > 1e-3
    buckets = np.floor(64 * np.clip(cuts, -4.5, 4.5))
    return cuts[beside_atom | (np.diff(buckets, prepend=-np.inf) > 0)]


def _joint_cdf(first: np.ndarray, second: np.ndarray, base: float) -> np.ndarray:
    """The bivariate normal distribution function by Owen's T, on cuts with both ends added."""
    h, k = (np.where(cuts == 0, 1e-14, cuts) for cuts in (first[:, None], second))
    spread = math.sqrt(1 - base**2)
    joint = np.zeros((len(first) + 2, len(second) + 2))
    joint[1:-1, 1:-1] = (
        (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
        - owens_t(h, (k - base * h) / (h * spread))
        - owens_t(k, (h - base * k) / (k * spread))
    )
    joint[1:-1, -1] = ndtr(first)
    joint[-1, 1:-1] = ndtr(second)
    joint[-1, -1] = 1
    return joint
