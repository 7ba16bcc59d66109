"""How a fitted Student copula or vine reads in notes and summaries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxinput.dependence.pair_families import FAMILIES
from jaxinput.dependence.pairs import Pair
from jaxinput.dependence.vine_structure import Edge
from jaxinput.inference.tails.student import StudentDraws
from jaxinput.inference.tails.support import kind_support, leader_support
from jaxinput.inference.tails.vine import VineDraws
from jaxinput.text import Block, counted, listing

if TYPE_CHECKING:
    from jaxinput.inference.tails.posterior import TailPosterior

_MOST_NAMED, _MOST_LISTED = 3, 20
_NEARLY_NORMAL = 50
_LEAST_SUPPORT = 0.05
# By rotation: the corner of a Clayton pair's extremes. A Gumbel pair's is the opposite one.
_CORNERS = {0: "joint lows", 90: "high with low", 180: "joint highs", 270: "low with high"}
_TAILS = {"joint lows": "lower-tail dependence", "joint highs": "upper-tail dependence"}


def model_words(posterior: "TailPosterior", names: Sequence[str]) -> str:
    if posterior.leader == "student":
        return _student_words(cast(StudentDraws, posterior.student))
    vine = cast(VineDraws, posterior.vine)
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


def tail_blocks(posterior: "TailPosterior", names: Sequence[str]) -> list[Block]:
    support, blocks = leader_support(posterior), []
    for part, share in zip(posterior.parts, (support, 1 - support), strict=False):
        draws = "" if share == 1 else f"{share:.0%} of the draws are "
        if isinstance(part, StudentDraws):
            blocks.append(f"{draws or 'The dependence is '}{_student_words(part)}.")
        else:
            title = f"{draws}a vine. Its" if draws else "The vine's"
            blocks += [f"{title} first pairs:", _pair_rows(posterior, names)]
    return blocks


def tail_content(posterior: "TailPosterior", names: Sequence[str]) -> dict[str, Any]:
    """The point estimate, for JSON."""
    leader = posterior.parts[0]
    if isinstance(leader, StudentDraws):
        return {"degrees": float(leader.centre.degrees)}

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

    return {"pairs": [content(*each) for each in leader.centre.to_pairs().items()]}


def _student_words(student: StudentDraws) -> str:
    degrees = float(student.centre.degrees)
    if degrees > _NEARLY_NORMAL:
        return f"a Student copula with over {_NEARLY_NORMAL} degrees of freedom, nearly Gaussian"
    return f"a Student copula with {degrees:.1f} degrees of freedom, which has tail dependence"


def _pair_rows(posterior: "TailPosterior", names: Sequence[str]) -> list[tuple[str, ...]]:
    vine = cast(VineDraws, posterior.vine)
    pairs, support = list(vine.centre.to_pairs().items()), kind_support(posterior)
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
