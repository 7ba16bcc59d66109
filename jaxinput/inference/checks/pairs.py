"""Say when pairs of columns move together in a way that the fitted dependence cannot."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxinput.data.table import Table
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.checks.evidence import LEAST_ROWS, Flaw, ratio, standardised, threshold
from jaxinput.notes import Setting, warning
from jaxinput.runtime.text import listing

_MOST_ROWS = 20_000
_MOST_COLUMNS = 300
_GROUPS = 5
_TAIL_SHARES = (0.1, 0.05, 0.02)
# Given enough rows anything is significant, so smaller effects than these pass without a note.
_LEAST_CORRELATION = 0.1
_LEAST_TURN = 0.2  # standard deviations of the ranks
_LEAST_EXCESS = 0.08  # of the rows in a tail
_MOST_NAMED = 2


class _RankedColumns(NamedTuple):
    names: Sequence[str]
    ranks: np.ndarray
    seen: np.ndarray

    def pair(self, first: int, second: int) -> str:
        return f"{self.names[first]!r} with {self.names[second]!r}"


def pair_flaws(table: Table, ranks: np.ndarray, dependence: DependencePosterior) -> Iterator[Flaw]:
    # The columns with the fewest ties and gaps have the most to show.
    spread = ranks.std(axis=0)
    kept = np.sort(np.argsort(-spread, kind="stable")[: min(_MOST_COLUMNS, (spread > 0).sum())])
    if len(kept) < 2 or table.rows < LEAST_ROWS:
        return
    rows = np.linspace(0, table.rows - 1, min(table.rows, _MOST_ROWS)).astype(int)
    cells = np.ix_(rows, kept)
    seen = (~np.isnan(table.values[cells])).astype(float)
    columns = _RankedColumns([table.names[i] for i in kept], ranks[cells], seen)

    turns = _turns(columns)
    yield from _turn_flaw(columns, turns)
    if dependence.is_independent:
        yield from _correlation_flaw(columns)
    elif dependence.is_full_gaussian:
        fitted = np.asarray(dependence.correlation).mean(axis=0, dtype=float)[np.ix_(kept, kept)]
        yield from _tail_flaw(columns, fitted, explained=(turns != 0) | (turns.T != 0))


def _correlation_flaw(columns: _RankedColumns) -> Iterator[Flaw]:
    _, ranks, seen = columns
    both = seen.T @ seen
    sums = ranks.T @ seen
    squares = (ranks**2).T @ seen
    total = ranks.T @ ranks - ratio(sums * sums.T, both)
    scale = squares * squares.T
    evidence = standardised(total, ratio(scale, both), (ranks**2).T @ ranks**2)
    correlation = ratio(total, np.sqrt(scale))
    clear = np.abs(evidence) > threshold(evidence.size - len(evidence))
    effects = np.triu(correlation * (clear & (np.abs(correlation) >= _LEAST_CORRELATION)), 1)
    if pairs := [f"{columns.pair(*at)} ({effects[at]:.2f})" for at in _strongest(effects)]:
        note = warning(
            "correlation-ignored",
            "The inputs are taken as independent, but the data show rank correlation: "
            f"{listing(pairs, _MOST_NAMED)}. Totals and joint peaks will be simulated wrongly. Use "
            + Setting("dependence", "gaussian")
            + ", on the columns that matter if there are hundreds.",
        )
        yield Flaw(note, f"it misses the correlation of {pairs[0]}")


def _turns(columns: _RankedColumns) -> np.ndarray:
    """How far column j's mean rank rises and falls back (or the reverse) as column i grows.

    Under a Gaussian copula it moves one way only, whatever the ties.
    """
    _, ranks, seen = columns
    group = np.floor((ranks + 0.5) * _GROUPS)
    scores = ratio(ranks, np.sqrt(ratio((ranks**2).sum(axis=0), seen.sum(axis=0))))
    members = [((group == g) * seen).T for g in range(_GROUPS)]
    counts, sums, squares = (
        np.stack([member @ cells for member in members]) for cells in (seen, scores, scores**2)
    )
    means = ratio(sums, counts)
    variances = np.maximum(counts, squares - sums * means) / np.maximum(counts, 1) ** 2
    # Entry (a, b) compares group b with group a.
    step = means[None] - means[:, None]
    evidence = ratio(step, np.sqrt(variances[None] + variances[:, None]))
    evidence *= (counts[None] > 0) & (counts[:, None] > 0)
    # A turn needs a step on each side, so it is no likelier by chance than the first of them.
    comparisons = (_GROUPS - 1) * (_GROUPS - 2) * len(group.T) * (len(group.T) - 1)
    step *= (np.abs(evidence) > threshold(comparisons)) & (np.abs(step) >= _LEAST_TURN)
    turns = [
        np.minimum((sign * step[:g, g]).max(axis=0), (sign * step[g + 1 :, g]).max(axis=0))
        for g in range(1, _GROUPS - 1)
        for sign in (1, -1)
    ]
    return np.maximum(np.max(turns, axis=0), 0)


def _turn_flaw(columns: _RankedColumns, turns: np.ndarray) -> Iterator[Flaw]:
    once = turns * ((turns > turns.T) | np.triu(turns == turns.T))
    names = columns.names
    if pairs := [f"{names[j]!r} against {names[i]!r}" for i, j in _strongest(once)]:
        note = warning(
            "not-monotone",
            "The dependence is not monotone: one column both rises and falls as another grows, in "
            f"{listing(pairs, _MOST_NAMED)}. The fitted dependence cannot turn like that. The "
            "observed rows can: use " + Setting("dependence", "auto") + ".",
        )
        yield Flaw(note, f"it misses the rise and fall of {pairs[0]}")


def _tail_flaw(
    columns: _RankedColumns, fitted: np.ndarray, explained: np.ndarray
) -> Iterator[Flaw]:
    """Count the rows that are extreme in both columns, against the fitted copula's count."""
    inputs = len(fitted)
    # Each pair has four corners, and their sum.
    bar = threshold(5 * len(_TAIL_SHARES) * inputs * (inputs - 1) // 2)
    strongest = np.zeros((inputs, inputs))
    details = {}
    for share in _TAIL_SHARES:
        corners = _corners(columns, fitted, share)
        for wording, (observed, expected, variance, tail) in corners.items():
            evidence = (observed - expected - 0.5) / np.sqrt(variance)
            clear = (evidence > bar) & (observed - expected >= _LEAST_EXCESS * tail) & ~explained
            for at in zip(*np.nonzero(np.triu(clear & (evidence > strongest), 1)), strict=True):
                strongest[at] = evidence[at]
                details[at] = (
                    f"{wording} in {observed[at]:,.0f} rows where the fit expects "
                    f"{expected[at]:,.0f}"
                )
    if pairs := [f"{columns.pair(*at)} ({details[at]})" for at in _strongest(strongest)]:
        note = warning(
            "tail-dependence",
            "The data show tail dependence that a Gaussian copula misses: "
            f"{listing(pairs, _MOST_NAMED)}. The risk of joint extremes is understated. "
            "Use " + Setting("dependence", "auto") + ".",
        )
        yield Flaw(note, f"it misses the joint extremes of {pairs[0]}")


def _corners(columns: _RankedColumns, fitted: np.ndarray, share: float) -> dict[str, np.ndarray]:
    """For each corner: every pair's count, its expectation, its variance and the tail's size."""
    _, ranks, seen = columns
    both = seen.T @ seen

    def corner(first: int, second: int) -> np.ndarray:
        one, other = ((sign * ranks > 0.5 - share).astype(float) for sign in (first, second))
        observed = one.T @ other
        ones = one.T @ seen
        others = seen.T @ other
        chance = _both_below(ratio(ones, both), ratio(others, both), first * second * fitted)

        def variance(count: np.ndarray) -> np.ndarray:
            """That of one cell in a 2 × 2 table whose margins are fixed."""
            cells = np.stack([count, ones - count, others - count, both - ones - others + count])
            return 1 / (1 / (np.maximum(cells, 0) + 0.5)).sum(axis=0)

        larger = np.maximum(variance(observed), variance(both * chance))
        return np.stack([observed, both * chance, larger, np.minimum(ones, others)])

    corners = {
        "both high": corner(1, 1),
        "both low": corner(-1, -1),
        "high with low": corner(1, -1),
        "low with high": corner(-1, 1),
    }
    # Each row of a tail can fall in two corners, so their sum counts it twice.
    every = np.sum(list(corners.values()), axis=0) / np.array([1, 1, 1, 2])[:, None, None]
    return {**corners, "both extreme": every}


def _both_below(first: np.ndarray, second: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The Gaussian copula, from Sheppard's integral over the angle arcsin(correlation)."""
    h, k = (ndtri(np.clip(share, 1e-12, 1 - 1e-12)) for share in (first, second))
    half_angle = np.arcsin(np.clip(correlation, -1, 1)) / 2
    total = first * second
    for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
        sine = np.sin(half_angle * (node + 1))
        density = np.exp((h * k * sine - (h**2 + k**2) / 2) / (1 - sine**2)) / (2 * np.pi)
        total = total + weight * half_angle * density
    return total


def _strongest(effects: np.ndarray) -> list[tuple[int, int]]:
    """The pairs with an effect, largest first."""
    return sorted(zip(*np.nonzero(effects), strict=True), key=lambda at: -abs(effects[at]))
