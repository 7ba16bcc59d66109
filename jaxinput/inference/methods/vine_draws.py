"""Choose a vine on the host by Dißmann's method, and draw its pairs under row weights.

Each tree's conditional scores are ranked afresh. Errors in earlier trees then have no effect of
the first order, so every edge can be treated as a pair of ranked columns.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logsumexp

from jaxinput.dependence.pair_families import FAMILIES
from jaxinput.dependence.pairs import Pair
from jaxinput.dependence.vine import Vine
from jaxinput.dependence.vine_structure import (
    Conditional,
    Edge,
    VineStructure,
    VineWiring,
    possible_edges,
    spanning_tree,
)
from jaxinput.inference.methods.vine_pairs import (
    HEAVIEST,
    KINDS,
    RULED_OUT,
    STRONGEST,
    PairFits,
    PairKind,
    conditionals,
    fit_pairs,
    parameter_of,
    pseudo_values,
    rank_scores,
)
from jaxinput.inference.ranks import FreeColumns
from jaxinput.numerics.arrays import AnyArray
from jaxinput.numerics.matrices import product
from jaxinput.numerics.student import MOST_DEGREES
from jaxinput.runtime.text import counted, listing

ConditionalScores = dict[Conditional, np.ndarray]

MOST_EDGES = 1000
# Truncation drops the doubt about what it cuts, so small vines are kept whole.
_LEAST_TREES = 3
# Of an edge's kinds, the rest would hardly ever be drawn.
_KEPT_KINDS = 4

_MOST_NAMED = 3
_MOST_LISTED = 20
_LEAST_SUPPORT = 0.05
# By rotation: the corner of a Clayton pair's extremes. A Gumbel pair's is the opposite one.
_CORNERS = {0: "joint lows", 90: "high with low", 180: "joint highs", 270: "low with high"}
_TAILS = {"joint lows": "lower-tail dependence", "joint highs": "upper-tail dependence"}


class VineDraws(eqx.Module):
    """Pseudo-values for each completion of the table, and each edge's kinds from the best down."""

    centre: Vine
    places: Int[Array, " edges"]
    """Where the fitted edges lie in ``centre``. Its others attach twins and constants."""
    families: Int[Array, "edges kinds"]
    rotations: Int[Array, "edges kinds"]
    strengths: Float[Array, "completions edges kinds rows"]
    heaviness: Float[Array, "completions edges rows"]
    gains: Float[Array, "completions edges kinds rows"]

    def gain(self, completion: AnyArray, shares: AnyArray) -> AnyArray:
        return product(self.gains[completion], shares).max(axis=1).sum(axis=0)

    def draw(self, completion: Array, shares: Float[Array, " rows"]) -> Vine:
        best = jnp.arange(len(self.places)), product(self.gains[completion], shares).argmax(axis=1)
        strengths = self.strengths[completion, *best]
        heaviness = self.heaviness[completion]
        kinds = self.families[best], self.rotations[best]
        pairs = _pairs(*kinds, product(strengths, shares), product(heaviness, shares))
        pairs = jax.tree.map(
            lambda old, new: old.at[self.places].set(new), self.centre.pairs, pairs
        )
        return eqx.tree_at(lambda vine: vine.pairs, self.centre, pairs)

    def settled(self) -> "VineDraws":
        """The same draws, with each edge's family and degrees of freedom held at the estimate."""
        gains = self.gains.at[:, :, 1:].set(RULED_OUT)
        mean = self.heaviness.mean(axis=(0, -1), keepdims=True)
        return replace(self, gains=gains, heaviness=jnp.broadcast_to(mean, self.heaviness.shape))

    def in_words(self, names: Sequence[str]) -> str:
        pairs = self.centre.to_pairs()
        trees = len(list(pairs)[-1].given) + 1
        words = f"a vine of {counted(trees, 'tree')}"
        if trees < len(names) - 1:
            words += f" out of {len(names) - 1}, with no links beyond"
        by_tail: dict[str, list[str]] = {}
        for (first, second, given), pair in pairs.items():
            if not given and (corner := _extremes(pair)):
                named = f"{names[second]!r} with {names[first]!r} ({_family(pair)})"
                by_tail.setdefault(_TAILS.get(corner, "tail dependence"), []).append(named)
        tails = (f"{tail} in {listing(named, _MOST_NAMED)}" for tail, named in by_tail.items())
        return f"{words}, with {'; '.join(tails)}" if by_tail else words

    def content(self, names: Sequence[str]) -> dict[str, Any]:
        def entry(edge: Edge, pair: Pair) -> dict[str, Any]:
            family = FAMILIES[int(pair.family)]
            return {
                "columns": [names[edge.first], names[edge.second]],
                "given": [names[position] for position in edge.given],
                "family": family,
                "rotation": int(pair.rotation),
                "parameter": float(pair.parameter),
                "degrees": float(pair.degrees) if family == "student" else None,
            }

        return {"pairs": [entry(*each) for each in self.centre.to_pairs().items()]}

    def pair_rows(self, support: np.ndarray, names: Sequence[str]) -> list[tuple[str, ...]]:
        """A table of the first pairs. ``support`` is the share of draws that take each kind."""
        pairs = list(self.centre.to_pairs().items())
        rows = [("column", "with", "given", "family", "parameter", "extremes", "families drawn")]
        each = zip(np.asarray(self.places)[:_MOST_LISTED], np.asarray(self.families), strict=False)
        for fitted, (place, families) in enumerate(each):
            (first, second, given), pair = pairs[int(place)]
            shares = np.bincount(families, support[fitted], len(FAMILIES))
            drawn = [n for n in np.argsort(-shares) if shares[n] >= _LEAST_SUPPORT]
            degrees = f", {float(pair.degrees):.1f} degrees" if _family(pair) == "Student" else ""
            rows.append(
                (
                    names[first],
                    names[second],
                    listing((names[position] for position in given), _MOST_NAMED),
                    _family(pair),
                    f"{float(pair.parameter):.3g}{degrees}",
                    _extremes(pair),
                    ", ".join(f"{FAMILIES[n].capitalize()} {shares[n]:.0%}" for n in drawn),
                )
            )
        return rows


def fit_vine(
    completions: np.ndarray,
    correlation: np.ndarray,
    free: FreeColumns,
    trees: int | None = None,
    allowed: Sequence[str] = FAMILIES,
) -> VineDraws:
    """Fit to normal scores of shape (completions, free columns, rows). Arrays stay on the host."""
    kinds = [kind for kind in KINDS if kind.family in allowed]
    structure = _select_structure(completions[0], correlation, kinds, trees)
    fits = [_fit_edges(scores, structure.edges, kinds) for scores in completions]
    strengths, heaviness, gains = (np.array(part) for part in zip(*fits, strict=True))
    heaviness = heaviness[:, :, kinds.index(KINDS[1]) if KINDS[1] in kinds else 0].copy()
    kept = np.argsort(-gains.mean(axis=(0, -1)), axis=1)[:, :_KEPT_KINDS]
    strengths, gains = (np.take_along_axis(p, kept[None, ..., None], 2) for p in (strengths, gains))
    codes = np.array([(FAMILIES.index(family), turn) for family, turn in kinds], np.int32)
    families, rotations = codes.T[:, kept]

    estimates = (part.mean(axis=(0, -1), dtype=float) for part in (strengths[:, :, 0], heaviness))
    pairs = _pairs(families[:, 0], rotations[:, 0], *estimates)
    centre, places = _with_copies(structure, pairs, free)
    return VineDraws(centre, places, families, rotations, strengths, heaviness, gains)  # pyright: ignore[reportArgumentType]


def _pairs(family: AnyArray, rotation: AnyArray, strength: AnyArray, heaviness: AnyArray) -> Pair:
    xp = strength.__array_namespace__()
    size = xp.minimum(abs(strength), STRONGEST)
    parameter = sum((family == n) * parameter_of(name, size) for n, name in enumerate(FAMILIES))
    has_rotations = (family == FAMILIES.index("clayton")) | (family == FAMILIES.index("gumbel"))
    return Pair(
        family,
        xp.where((strength < 0) & ~has_rotations, -parameter, parameter),
        1 / xp.clip(heaviness, 1 / MOST_DEGREES, HEAVIEST),
        xp.where((strength < 0) & has_rotations, rotation + 90, rotation),
    )


def _with_copies(
    structure: VineStructure, pairs: Pair, free: FreeColumns
) -> tuple[Vine, np.ndarray]:
    """Hang each twin on its column with a correlation of ±1, and each constant anywhere with 0."""
    position = free.positions.__getitem__
    edges = [
        Edge(position(first), position(second), tuple(map(position, given)))
        for first, second, given in structure.edges
    ]
    order = list(map(position, structure.order))
    fitted = len(edges)
    is_whole = 2 * fitted == len(order) * (len(order) - 1)
    trees = len(free.signs) if is_whole else len(edges[-1].given) + 1
    correlations = []
    for copy in sorted(set(range(len(free.signs))) - set(order)):
        source = position(free.places[copy])
        # The source's own partners, and then the inputs after it, make a regular vine.
        partners = [source, *(edge.second for edge in edges if edge.first == source)]
        partners = (partners + order[order.index(source) + 1 :])[:trees]
        edges += [Edge(copy, p, tuple(sorted(partners[:n]))) for n, p in enumerate(partners)]
        correlations += [free.signs[copy]] + [0] * (len(partners) - 1)
        order.append(copy)
    nothing = np.zeros(len(correlations), np.int32)
    fixed = Pair(nothing, np.array(correlations, float), nothing + MOST_DEGREES, nothing)  # pyright: ignore[reportArgumentType]
    by_tree = np.argsort([len(edge.given) for edge in edges], kind="stable")
    pairs = jax.tree.map(lambda *parts: np.concatenate(parts)[by_tree], pairs, fixed)
    wiring = VineWiring.of(VineStructure(tuple(edges[i] for i in by_tree), tuple(order)))
    return Vine(wiring, pairs), np.argsort(by_tree)[:fitted].astype(np.int32)


def _family(pair: Pair) -> str:
    return FAMILIES[int(pair.family)].capitalize()


def _extremes(pair: Pair) -> str:
    rotation = int(pair.rotation)
    corners = {"Clayton": _CORNERS[rotation], "Gumbel": _CORNERS[(rotation + 180) % 360]}
    return (corners | {"Student": "both tails"}).get(_family(pair), "")


class _Tree(NamedTuple):
    """One tree's edges, and every kind of pair fitted to each. The fits' first axis is the kind."""

    edges: list[Edge]
    scores: np.ndarray
    fits: PairFits
    prices: np.ndarray

    @property
    def gains(self) -> np.ndarray:
        """What each kind of pair should add to the log density of as many new rows."""
        return self.fits.log_likelihood - self.prices[:, None]


def first_tree_gain(scores: np.ndarray) -> float:
    """The log Bayes factor, roughly, of a vine's first tree against Gaussian pairs alone."""
    known = _columns(scores)
    tree = _fit_tree(_strongest_tree(known), known, KINDS)
    return float((logsumexp(tree.gains, axis=0) - tree.fits.log_likelihood[0] + 1).sum())


def _select_structure(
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


def _fit_edges(scores: np.ndarray, edges: Sequence[Edge], kinds: list[PairKind]) -> np.ndarray:
    """Pseudo-values of strength, heaviness and gain, as (3, edges, kinds, rows)."""
    known = _columns(scores)
    by_tree = []
    for _, members in groupby(edges, key=lambda edge: len(edge.given)):
        tree = _fit_tree(list(members), known, kinds)
        each = zip(kinds, zip(*tree.fits, strict=True), strict=True)
        values = np.array([pseudo_values(k, tree.scores, PairFits(*fit)) for k, fit in each])
        values[:, -1] -= tree.prices[:, None, None]
        by_tree.append(values.transpose(1, 2, 0, 3).astype(np.float32))
        known = _next_conditionals(tree, kinds)
    return np.concatenate(by_tree, axis=1)


def _columns(scores: np.ndarray) -> ConditionalScores:
    return {(position, frozenset()): column for position, column in enumerate(scores)}


def _strongest_tree(known: ConditionalScores) -> list[Edge]:
    def closeness(edge: Edge) -> float:
        one, other = edge.takes
        return abs(float(known[one] @ known[other]))

    return spanning_tree(sorted(possible_edges(known), key=closeness, reverse=True))


def _fit_tree(edges: list[Edge], known: ConditionalScores, kinds: Sequence[PairKind]) -> _Tree:
    scores = np.array([[known[each] for each in edge.takes] for edge in edges]).swapaxes(0, 1)
    fits = PairFits(*np.array([fit_pairs(kind, scores) for kind in kinds]).swapaxes(0, 1))
    # Akaike's price of 1 a parameter, and a prior that is half Gaussian.
    odds = np.array([len(KINDS) - 1 if kind.family == "gaussian" else 1 for kind in kinds])
    parameters = np.array([1 + (kind.family == "student") for kind in kinds])
    return _Tree(edges, scores, fits, parameters - np.log(odds / odds.sum()))


def _next_conditionals(tree: _Tree, kinds: Sequence[PairKind]) -> ConditionalScores:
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
