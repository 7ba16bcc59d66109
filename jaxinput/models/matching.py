"""From the correlations wanted of some marginals to those of their normal scores, and back."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.models.curves import Concordance, ProductMoment
from jaxinput.models.tabulation import tabulate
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
