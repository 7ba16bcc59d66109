"""From the correlations wanted of some marginals to those of their normal scores, and back."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from jaxinput.dependence.elliptical import checked_correlation
from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.models.staircases import Concordance, ProductMoment, tabulate
from jaxinput.notes import Note, info, warning
from jaxinput.numerics.arrays import AnyArray
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.text import counted, listing, quoted

MEASURES = ("pearson", "spearman", "kendall", "base")


# A pair is integrated directly if its series could err by more than this.
_TOLERANCE = 1e-5
# A limit of the attainable range, typed to five digits, may lie this far beyond it.
_ROUNDING = 1e-4
_PAIRS_AT_ONCE = 8192

# Correlations are stated to two decimals, so a repair this small changes little that was meant.
_SLIGHT_REPAIR = 0.01


Entry = tuple[int, int, int]
"""A lag, the input now, and the input that many rows earlier."""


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

    def _check_defined(self, matrix: np.ndarray) -> None:
        """Refuse correlations other than 0 with an input whose variance is infinite."""
        if (undefined := self.infinite & correlated(matrix)).any():
            raise InputError(
                f"{quoted(np.array(self.names)[undefined].tolist())}: the variance is infinite, so "
                'there is no Pearson correlation. Use the measure "spearman" or "kendall", or '
                "truncate the distribution."
            )

    def correlation(self, base: np.ndarray) -> np.ndarray:
        """The matrix that these base correlations give. A constant has a correlation of 0."""
        self._check_defined(base)
        varying = np.outer(~self.constant, ~self.constant)
        matrix = _from_base(base, self.measure) * varying
        for first, second in self._series_pairs(base * varying):
            given = base[first, second]
            values = polyval(given, self._curves.coefficients(first, second), tensor=False)
            for at in np.flatnonzero(self._curves.error_bound(first, second, given) > _TOLERANCE):
                values[at] = self._curves.direct(first[at], second[at], given[at])
            matrix[first, second] = matrix[second, first] = values
        np.fill_diagonal(matrix, 1)
        return np.clip(matrix, -1, 1)

    def base(self, target: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """Each pair's base correlation, and the pairs that fall short of their target at ±1."""
        self._check_defined(target)
        varying = np.outer(~self.constant, ~self.constant)
        matrix = to_base(target, self.measure) * varying
        short = [(int(i), int(j)) for i, j in np.argwhere(np.triu(target * ~varying, 1))]
        for first, second in self._series_pairs(target * varying):
            wanted = target[first, second]
            roots, misses, slopes = _series_roots(self._curves.coefficients(first, second), wanted)
            errors = misses + self._curves.error_bound(first, second, roots)
            for at in np.flatnonzero((errors > _TOLERANCE * slopes) | (np.abs(roots) > 0.99999)):
                roots[at], reached = self._solve_directly(first[at], second[at], wanted[at])
                short += [] if reached else [(int(first[at]), int(second[at]))]
            matrix[first, second] = matrix[second, first] = roots
        np.fill_diagonal(matrix, 1)
        return matrix, short

    def limits(self, first: int, second: int) -> tuple[float, float]:
        """The least and the greatest correlation that any joint distribution gives a pair."""
        if self.constant[[first, second]].any():
            return 0.0, 0.0
        return self._curves.direct(first, second, -1), self._curves.direct(first, second, 1)

    def _series_pairs(self, matrix: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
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


class LagMatcher:
    """A :class:`Matcher` for a matrix at each lag. It pairs the inputs with their own copies."""

    def __init__(self, marginals: Stack[Marginal], names: Sequence[str], measure: str) -> None:
        self.names = names
        self.measure = measure
        self._pairs = Matcher(Stack.of(marginals.items() * 2), [*names, *names], measure)
        self.limits = self._pairs.limits

    def correlation(self, base: np.ndarray, lag: int) -> np.ndarray:
        return self._block(self._pairs.correlation(self._paired(base, lag)), lag)

    def base(self, targets: np.ndarray) -> tuple[np.ndarray, list[Entry]]:
        """The base correlations, and the entries that fall short of their target at ±1."""
        matrices = []
        short = []
        for lag, target in enumerate(targets):
            matrix, pairs = self._pairs.base(self._paired(target, lag))
            matrices.append(self._block(matrix, lag))
            short += [(lag, i, j % len(self.names)) for i, j in pairs]
        return np.stack(matrices), short

    def _paired(self, matrix: np.ndarray, lag: int) -> np.ndarray:
        paired = np.zeros((2 * len(self.names),) * 2)
        self._block(paired, lag)[:] = matrix
        return np.triu(paired, 1) + np.triu(paired, 1).T + np.eye(len(paired))

    def _block(self, paired: np.ndarray, lag: int) -> np.ndarray:
        inputs = len(self.names)
        return paired[:inputs, inputs:] if lag else paired[:inputs, :inputs]


def exact_base(matcher: Matcher | LagMatcher, target: np.ndarray) -> np.ndarray:
    """The base correlations that give the target, which must be in the attainable range."""
    base, short = matcher.base(target)
    if short:
        reason = _out_of_range(matcher, target, short)
        raise InputError(f"{reason}. Ask for a value in that range, or change a marginal.")
    return base


def nearest_base(
    matcher: Matcher | LagMatcher, target: np.ndarray
) -> tuple[np.ndarray, list[Note]]:
    """The base correlations that come nearest to the target, with a note if any fall short."""
    base, short = matcher.base(target)
    if not short:
        return base, []
    reason = _out_of_range(matcher, target, short)
    return base, [warning("correlation-out-of-range", f"{reason}. The nearest limit is used.")]


def _out_of_range(matcher: Matcher | LagMatcher, target: np.ndarray, short: Sequence[Any]) -> str:
    """The attainable range of the first few pairs, or entries at a lag, that fall short."""
    names = matcher.names
    is_lagged = isinstance(matcher, LagMatcher)
    sentences = []
    for entry in short[:3]:
        i, j = entry[-2:]
        subject = entry_name(names, entry) if is_lagged else f"{names[i]!r} and {names[j]!r}"
        least, greatest = matcher.limits(i, j)
        reason = ", since a constant has no correlation" if least == greatest else ""
        sentences.append(
            f"{subject} cannot have a {matcher.measure.title()} correlation of "
            f"{target[entry]:.6g}: with these marginals the attainable range is {least:.5g} to "
            f"{greatest:.5g}{reason}"
        )
    if len(short) > 3:
        noun = "entries" if is_lagged else "pairs"
        sentences.append(f"{len(short):,} {noun} in all are out of range")
    return ". ".join(sentences)


def repair_changes(
    names: Sequence[str], targets: np.ndarray, achieved: np.ndarray
) -> tuple[float, str]:
    """The largest change that a repair made to matrices by lag, and the changes in words."""
    change = np.abs(achieved - targets)
    change[0] = np.triu(change[0], 1)
    moved = np.argwhere(change > min(5e-5, change.max() / 2))
    shown = (
        f"{achieved[k, i, j]:.4f} for {entry_name(names, (k, i, j))} (asked {targets[k, i, j]:.4g})"
        for k, i, j in moved[np.argsort(-change[tuple(moved.T)].round(6), kind="stable")]
    )
    return change.max(), listing(shown)


def repair_note(text: str, largest_change: float, is_wanted: bool) -> Note:
    """The note on a repair. One that is not slight is refused, unless it is wanted."""
    if largest_change <= _SLIGHT_REPAIR:
        return info("correlations-repaired", f"{text} The model has those nearest ones.")
    if not is_wanted:
        raise InputError(
            f"{text} To accept the nearest, give repair=True, or repair = true in a specification."
        )
    return warning("correlations-repaired", f"{text} The model has those nearest ones.")


def entry_name(names: Sequence[str], entry: Entry) -> str:
    lag, now, earlier = entry
    other = "itself" if now == earlier else repr(names[earlier])
    return f"{names[now]!r} with {other}" + (f" {counted(lag, 'row')} earlier" if lag else "")


def tail_notes(matcher: Matcher, target: np.ndarray) -> list[Note]:
    return [
        warning(
            "variance-out-of-reach",
            f"{matcher.names[i]!r} has {matcher.beyond_grid[i]:.1%} of its variance in a tail too "
            "far out ever to be sampled, so its Pearson correlations are approximate and samples "
            "will not show them. A rank correlation would suit it better.",
            columns=(matcher.names[i],),
        )
        for i in np.flatnonzero((matcher.beyond_grid > 1e-3) & correlated(target)).tolist()
    ]


def checked_target(matrix: Any, names: tuple[str, ...]) -> np.ndarray:
    """A user's correlation matrix for these inputs, in their order."""
    target = checked_correlation(matrix_in_order(matrix, names))
    check_size("correlation matrix", target, names)
    return target


def matrix_in_order(matrix: Any, names: tuple[str, ...]) -> Any:
    """A data frame labelled by the inputs' names is read by them, not by position."""
    labelled = hasattr(matrix, "loc") and hasattr(matrix, "columns")
    if labelled and set(matrix.columns) == set(matrix.index) == set(names):
        return matrix.loc[list(names), list(names)]
    return matrix


def check_size(what: str, matrix: Any, names: tuple[str, ...]) -> None:
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"There are {len(names)} marginals, so the {what} must be {len(names)} by "
            f"{len(names)}, not of shape {matrix.shape}."
        )


def correlated(matrix: np.ndarray) -> np.ndarray:
    """Whether each input has a correlation other than 0 with another."""
    return np.count_nonzero(matrix, axis=1) > 1


def to_base(correlation: AnyArray, measure: str) -> AnyArray:
    """The base correlation for a rank correlation of marginals that have no ties."""
    xp = correlation.__array_namespace__()
    if measure == "spearman":
        return 2 * xp.sin(np.pi * correlation / 6)
    return xp.sin(np.pi * correlation / 2) if measure == "kendall" else correlation


def _from_base(base: np.ndarray, measure: str) -> np.ndarray:
    if measure == "spearman":
        return np.arcsin(base / 2) * 6 / np.pi
    return np.arcsin(base) * 2 / np.pi if measure == "kendall" else base


def _series_roots(coefficients: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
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
