"""How a fitted Student copula or vine reads in notes and summaries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinput.dependence.pair_families import FAMILIES
from jaxinput.dependence.pairs import Pair
from jaxinput.dependence.vine_structure import Edge
from jaxinput.inference.copulas.student import StudentDraws
from jaxinput.inference.copulas.vine import VineDraws
from jaxinput.runtime.text import counted, listing

_MOST_NAMED = 3
_MOST_LISTED = 20
_NEARLY_NORMAL = 50
_LEAST_SUPPORT = 0.05
# By rotation: the corner of a Clayton pair's extremes. A Gumbel pair's is the opposite one.
_CORNERS = {0: "joint lows", 90: "high with low", 180: "joint highs", 270: "low with high"}
_TAILS = {"joint lows": "lower-tail dependence", "joint highs": "upper-tail dependence"}


def vine_words(vine: VineDraws, names: Sequence[str]) -> str:
    pairs = vine.centre.to_pairs()
    trees = len(list(pairs)[-1].given) + 1
    words = f"a vine of {counted(trees, 'tree')}"
    if trees < len(names) - 1:
        words += f" out of {len(names) - 1}, with no links beyond"
    found: dict[str, list[str]] = {}
    for (first, second, given), pair in pairs.items():
        if not given and (corner := _extremes(pair)):
            named = f"{names[second]!r} with {names[first]!r} ({_family(pair)})"
            found.setdefault(_TAILS.get(corner, "tail dependence"), []).append(named)
    tails = (f"{tail} in {listing(named, _MOST_NAMED)}" for tail, named in found.items())
    return f"{words}, with {'; '.join(tails)}" if found else words


def vine_content(vine: VineDraws, names: Sequence[str]) -> dict[str, Any]:
    def content(edge: Edge, pair: Pair) -> dict[str, Any]:
        family = FAMILIES[int(pair.family)]
        return {
            "columns": [names[edge.first], names[edge.second]],
            "given": [names[position] for position in edge.given],
            "family": family,
            "rotation": int(pair.rotation),
            "parameter": float(pair.parameter),
            "degrees": float(pair.degrees) if family == "student" else None,
        }

    return {"pairs": [content(*each) for each in vine.centre.to_pairs().items()]}


def student_words(student: StudentDraws) -> str:
    degrees = float(student.centre.degrees)
    if degrees > _NEARLY_NORMAL:
        return f"a Student copula with over {_NEARLY_NORMAL} degrees of freedom, nearly Gaussian"
    return f"a Student copula with {degrees:.1f} degrees of freedom, which has tail dependence"


def pair_rows(vine: VineDraws, support: np.ndarray, names: Sequence[str]) -> list[tuple[str, ...]]:
    """``support`` is the share of draws in which each edge takes each of its kinds."""
    pairs = list(vine.centre.to_pairs().items())
    rows = [("column", "with", "given", "family", "parameter", "extremes", "families drawn")]
    each = zip(np.asarray(vine.places)[:_MOST_LISTED], np.asarray(vine.families), strict=False)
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


def _family(pair: Pair) -> str:
    return FAMILIES[int(pair.family)].capitalize()


def _extremes(pair: Pair) -> str:
    rotation = int(pair.rotation)
    corners = {"Clayton": _CORNERS[rotation], "Gumbel": _CORNERS[(rotation + 180) % 360]}
    return (corners | {"Student": "both tails"}).get(_family(pair), "")
