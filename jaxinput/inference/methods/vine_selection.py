"""Choose a vine's trees, its families and where to stop, on the host (Dißmann's method).

Each tree's conditional scores are ranked afresh. Errors in earlier trees then have no effect of
the first order, so every edge can be treated as a pair of ranked columns.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxinput.dependence.vine_structure import (
    Conditional,
    Edge,
    VineStructure,
    possible_edges,
    spanning_tree,
)
from jaxinput.inference.methods.vine_pairs import (
    KINDS,
    PairFits,
    PairKind,
    conditionals,
    fit_pairs,
    pseudo_values,
    rank_scores,
)

MOST_EDGES = 1000
# Truncation drops the doubt about what it cuts, so small vines are kept whole.
_LEAST_TREES = 3

ConditionalScores = dict[Conditional, np.ndarray]


class Tree(NamedTuple):
    """One tree's edges, and every kind of pair fitted to each. The fits' first axis is the kind."""

    edges: list[Edge]
    scores: np.ndarray
    fits: PairFits
    prices: np.ndarray

    @property
    def gains(self) -> np.ndarray:
        """What each kind of pair should add to the log density of as many new rows."""
        return self.fits.log_likelihood - self.prices[:, None]

    @property
    def evidence(self) -> float:
        """The log Bayes factor, roughly, of these pairs against the first kind alone."""
        return float((logsumexp(self.gains, axis=0) - self.fits.log_likelihood[0] + 1).sum())


def kinds_of(families: Sequence[str]) -> list[PairKind]:
    return [kind for kind in KINDS if kind.family in families]


def first_tree(scores: np.ndarray) -> Tree:
    known = _columns(scores)
    return _fit_tree(_strongest_tree(known), known, KINDS)


def select_structure(
    scores: np.ndarray, correlation: np.ndarray, kinds: list[PairKind], trees: int | None
) -> VineStructure:
    """Link the most correlated conditionals first, and stop once nothing is left to gain."""
    inputs, rows = scores.shape
    known = _columns(scores)
    edges = []
    for depth in range(min(int(trees or inputs), inputs - 1)):
        if not trees and len(edges) + inputs - 1 - depth > MOST_EDGES:
            break
        tree = _fit_tree(_strongest_tree(known), known, kinds)
        is_spent = not trees and depth >= _LEAST_TREES
        is_spent = is_spent and (tree.gains + tree.prices.min() - 1).max(axis=0).sum() <= 0
        if is_spent and _gaussian_remainder(correlation, edges, rows) <= 0:
            break
        edges = edges + tree.edges
        known = _next_conditionals(tree, kinds)
    return VineStructure.from_edges(edges)


def fit_structure(scores: np.ndarray, structure: VineStructure, kinds: list[PairKind]) -> PairFits:
    """Pseudo-values, as (edges, kinds, rows), with gains in place of log likelihoods."""

    def trees(known: ConditionalScores) -> Iterator[np.ndarray]:
        for _, edges in groupby(structure.edges, key=lambda edge: len(edge.given)):
            tree = _fit_tree(list(edges), known, kinds)
            each = zip(kinds, zip(*tree.fits, strict=True), strict=True)
            values = np.array([pseudo_values(k, tree.scores, PairFits(*fit)) for k, fit in each])
            values[:, -1] -= tree.prices[:, None, None]
            yield values.transpose(1, 2, 0, 3).astype(np.float32)
            known = _next_conditionals(tree, kinds)

    return PairFits(*np.concatenate(list(trees(_columns(scores))), axis=1))


def _columns(scores: np.ndarray) -> ConditionalScores:
    return {(position, frozenset()): column for position, column in enumerate(scores)}


def _strongest_tree(known: ConditionalScores) -> list[Edge]:
    def closeness(edge: Edge) -> float:
        one, other = edge.takes
        return abs(float(known[one] @ known[other]))

    return spanning_tree(sorted(possible_edges(known), key=closeness, reverse=True))


def _fit_tree(edges: list[Edge], known: ConditionalScores, kinds: Sequence[PairKind]) -> Tree:
    scores = np.array([[known[each] for each in edge.takes] for edge in edges]).swapaxes(0, 1)
    fits = PairFits(*np.array([fit_pairs(kind, scores) for kind in kinds]).swapaxes(0, 1))
    # Akaike's price of 1 a parameter, and a prior that is half Gaussian.
    odds = np.array([len(KINDS) - 1 if kind.family == "gaussian" else 1 for kind in kinds])
    parameters = np.array([1 + (kind.family == "student") for kind in kinds])
    return Tree(edges, scores, fits, parameters - np.log(odds / odds.sum()))


def _next_conditionals(tree: Tree, kinds: Sequence[PairKind]) -> ConditionalScores:
    best = tree.gains.argmax(axis=0)
    given = np.empty_like(tree.scores)
    for place in np.unique(best):
        takes_kind = best == place
        fits = PairFits(*(part[place, takes_kind] for part in tree.fits))
        given[:, takes_kind] = conditionals(kinds[place], tree.scores[:, takes_kind], fits)
    each = zip(tree.edges, rank_scores(given).swapaxes(0, 1), strict=True)
    return {name: row for edge, both in each for name, row in zip(edge.gives, both, strict=True)}


def _gaussian_remainder(correlation: np.ndarray, edges: list[Edge], rows: int) -> float:
    """What Gaussian pairs on all further edges would gain, by Akaike's criterion."""

    def log_volume(*positions: int) -> float:
        return np.linalg.slogdet(correlation[np.ix_(positions, positions)])[1]

    used = sum(
        log_volume(a, b, *rest) + log_volume(*rest) - log_volume(a, *rest) - log_volume(b, *rest)
        for a, b, rest in edges
    )
    inputs = len(correlation)
    return rows / 2 * (used - log_volume(*range(inputs))) - inputs * (inputs - 1) / 2 + len(edges)
