"""From the correlations wanted of some marginals to those of their normal scores, and back.

By Mehler's formula each measure is a power series in the base correlation ρ, and the coefficient of
ρⁿ is an inner product of two vectors, one from each marginal. So d expansions serve all pairs. Near
±1 the series is slow if both marginals have steps, and there a pair is integrated directly.
"""

import abc
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr, owens_t

from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.models.staircases import Staircase, hermite_coefficients, overlay, tabulate
from jaxinput.numerics.arrays import AnyArray
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.text import quoted

MEASURES = ("pearson", "spearman", "kendall", "base")

Pairs = tuple[np.ndarray, np.ndarray]

# A pair is integrated directly if its series could err by more than this.
_TOLERANCE = 1e-5
# A limit of the attainable range, typed to five digits, may lie this far beyond it.
_ROUNDING = 1e-4
_PAIRS_AT_ONCE = 8192

Entry = tuple[int, int, int]
"""A lag, the input now, and the input that many rows earlier."""


_KENDALL_ORDERS = 128
_NODES = np.linspace(-6, 6, 301)


class Matcher:
    """The map between base correlations and one measure, for all pairs of some marginals."""

    def __init__(self, marginals: Stack[Marginal], names: Sequence[str], measure: str) -> None:
        self.names = names
        self.measure = measure
        staircases, self.beyond_grid = tabulate(marginals, with_variance=measure == "pearson")
        self.constant = np.array([not steps.levels[-1] for steps in staircases])
        self.infinite = ~np.isfinite(self.beyond_grid)
        self._by_series = np.array(
            [measure == "pearson" or steps.masses @ steps.atoms > 1e-7 for steps in staircases]
        )
        if measure == "spearman":
            staircases = [steps.mid_ranks() for steps in staircases]
        self.staircases = staircases
        self._curves = (Concordance if measure == "kendall" else ProductMoment)(staircases)

    def check_defined(self, matrix: np.ndarray) -> None:
        """Refuse correlations other than 0 with an input whose variance is infinite."""
        if (undefined := self.infinite & correlated(matrix)).any():
            raise InputError(
                f"{quoted(np.array(self.names)[undefined].tolist())}: the variance is infinite, so "
                'there is no Pearson correlation. Use the measure "spearman" or "kendall", or '
                "truncate the distribution."
            )

    def correlation(self, base: np.ndarray) -> np.ndarray:
        """The matrix that these base correlations give. A constant has a correlation of 0."""
        self.check_defined(base)
        varying = np.outer(~self.constant, ~self.constant)
        found = from_base(base, self.measure) * varying
        for first, second in self._series_pairs(base * varying):
            given = base[first, second]
            values = polyval(given, self._curves.coefficients(first, second), tensor=False)
            for at in np.flatnonzero(self._curves.error_bound(first, second, given) > _TOLERANCE):
                values[at] = self._curves.direct(first[at], second[at], given[at])
            found[first, second] = found[second, first] = values
        np.fill_diagonal(found, 1)
        return np.clip(found, -1, 1)

    def base(self, target: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """Each pair's base correlation, and the pairs that fall short of their target at ±1."""
        self.check_defined(target)
        varying = np.outer(~self.constant, ~self.constant)
        found = to_base(target, self.measure) * varying
        short = [(int(i), int(j)) for i, j in np.argwhere(np.triu(target * ~varying, 1))]
        for first, second in self._series_pairs(target * varying):
            wanted = target[first, second]
            roots, misses, slopes = _solve(self._curves.coefficients(first, second), wanted)
            errors = misses + self._curves.error_bound(first, second, roots)
            for at in np.flatnonzero((errors > _TOLERANCE * slopes) | (np.abs(roots) > 0.99999)):
                roots[at], reached = self._solve_directly(first[at], second[at], wanted[at])
                short += [] if reached else [(int(first[at]), int(second[at]))]
            found[first, second] = found[second, first] = roots
        np.fill_diagonal(found, 1)
        return found, short

    def limits(self, first: int, second: int) -> tuple[float, float]:
        """The least and the greatest correlation that any joint distribution gives a pair."""
        if self.constant[[first, second]].any():
            return 0.0, 0.0
        return self._curves.direct(first, second, -1), self._curves.direct(first, second, 1)

    def _series_pairs(self, matrix: np.ndarray) -> Iterator[Pairs]:
        """Blocks of the correlated pairs that have no closed form."""
        wanted = np.logical_or.outer(self._by_series, self._by_series) & (matrix != 0)
        first, second = np.nonzero(np.triu(wanted, 1))
        for start in range(0, len(first), _PAIRS_AT_ONCE):
            yield first[start : start + _PAIRS_AT_ONCE], second[start : start + _PAIRS_AT_ONCE]

    def _solve_directly(self, first: int, second: int, target: float) -> tuple[float, bool]:
        end = float(np.sign(target))
        share = target / self._curves.direct(first, second, end)
        if share > 1 - _TOLERANCE / 5:
            return end, share < 1 + _ROUNDING

        from scipy.optimize import brentq

        def miss(angle: float) -> float:
            return self._curves.direct(first, second, np.sin(angle)) - target if angle else -target

        # Steps make the curve infinitely steep at ±1, but not as a function of the angle.
        return float(np.sin(brentq(miss, 0, end * np.pi / 2, xtol=1e-7))), True  # type: ignore


def correlated(matrix: np.ndarray) -> np.ndarray:
    """Whether each input has a correlation other than 0 with another."""
    return np.count_nonzero(matrix, axis=1) > 1


def to_base(correlation: AnyArray, measure: str) -> AnyArray:
    """The base correlation for a rank correlation of marginals that have no ties."""
    xp = correlation.__array_namespace__()
    if measure == "spearman":
        return 2 * xp.sin(np.pi * correlation / 6)
    return xp.sin(np.pi * correlation / 2) if measure == "kendall" else correlation


def from_base(base: np.ndarray, measure: str) -> np.ndarray:
    if measure == "spearman":
        return np.arcsin(base / 2) * 6 / np.pi
    return np.arcsin(base) * 2 / np.pi if measure == "kendall" else base


def _solve(coefficients: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """Newton's method, kept within a bracket, on all series at once: roots, misses and slopes."""
    derivatives = coefficients[1:] * np.arange(1, len(coefficients))[:, None]
    low = np.where(targets < 0, -1.0, 0)
    high = np.where(targets < 0, 0, 1.0)
    roots = 0.95 * targets
    misses = np.empty_like(targets)
    slopes = np.empty_like(targets)
    at = np.arange(len(targets))
    for _ in range(40):
        # Away from ±1 the later powers are too small to count.
        largest = np.abs(roots[at]).max().clip(0.1, 0.99)
        orders = int(np.log(1e-14) / np.log(largest))
        miss = polyval(roots[at], coefficients[:orders, at], tensor=False) - targets[at]
        slope = np.maximum(polyval(roots[at], derivatives[:orders, at], tensor=False), 1e-300)
        low[at], high[at] = np.where(miss < 0, (roots[at], high[at]), (low[at], roots[at]))
        misses[at] = np.abs(miss)
        slopes[at] = slope
        step = roots[at] - miss / slope
        inside = (low[at] <= step) & (step <= high[at])
        roots[at] = np.where(inside, step, (low[at] + high[at]) / 2)
        at = at[(np.abs(miss) > 1e-9 * slope) & (high[at] - low[at] > 1e-9)]
        if not at.size:
            break
    return roots, misses, slopes


def out_of_range(subject: str, measure: str, target: float, limits: tuple[float, float]) -> str:
    least, greatest = limits
    reason = ", since a constant has no correlation" if least == greatest else ""
    return (
        f"{subject} cannot have a {measure.title()} correlation of {target:.6g}: with these "
        f"marginals the attainable range is {least:.5g} to {greatest:.5g}{reason}"
    )


class LagMatcher:
    """A :class:`Matcher` for a matrix at each lag. It pairs the inputs with their own copies."""

    def __init__(self, marginals: Stack[Marginal], names: Sequence[str], measure: str) -> None:
        self.inputs = len(names)
        self.measure = measure
        self.pairs = Matcher(Stack.of(marginals.items() * 2), [*names, *names], measure)

    def correlation(self, base: np.ndarray, lag: int) -> np.ndarray:
        return self._cut_out(self.pairs.correlation(self._paired(base, lag)), lag)

    def correlations(self, base: np.ndarray) -> np.ndarray:
        return np.stack([self.correlation(matrix, lag) for lag, matrix in enumerate(base)])

    def base(self, targets: np.ndarray) -> tuple[np.ndarray, list[Entry]]:
        """The base correlations, and the entries that fall short of their target at ±1."""
        matrices = []
        short = []
        for lag, target in enumerate(targets):
            matrix, pairs = self.pairs.base(self._paired(target, lag))
            matrices.append(self._cut_out(matrix, lag))
            short += [(lag, i, j % self.inputs) for i, j in pairs]
        return np.stack(matrices), short

    def _paired(self, matrix: np.ndarray, lag: int) -> np.ndarray:
        paired = np.zeros((2 * self.inputs,) * 2)
        self._cut_out(paired, lag)[:] = matrix
        return np.triu(paired, 1) + np.triu(paired, 1).T + np.eye(len(paired))

    def _cut_out(self, paired: np.ndarray, lag: int) -> np.ndarray:
        return paired[: self.inputs, self.inputs :] if lag else paired[: self.inputs, : self.inputs]


class Curves(abc.ABC):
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
        """Those of 1, ρ, ρ², … down the rows, for each pair."""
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


class ProductMoment(Curves):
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
            masses, own, others = overlay((one.cuts - b * v) / a, (cuts + b * v) / a)
            return float(masses @ (one.centred[own] * values[others]))

        nodes = _NODES if b else np.zeros(1)
        covariance = np.average(
            [covariance_given(v) for v in nodes], weights=np.exp(-(nodes**2) / 2)
        )
        return float(covariance / math.sqrt(one.variance * other.variance))


class Concordance(Curves):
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
            masses, own, others = overlay(one.cuts, base * other.cuts[order])
            cells = one.levels[own] + np.abs(other.levels[order][others] - other.levels[order][0])
            both = np.bincount(cells, masses * (one.atoms[own] * other.atoms[order][others] > 0))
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
