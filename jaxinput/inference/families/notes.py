"""Notes on the families that were fitted: what failed, and what the data contradict."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxinput.data.table import Table
from jaxinput.inference.columns import ColumnFit, observed_values
from jaxinput.inference.families.estimators import (
    LEAST_OVERDISPERSION,
    MOST_DEGREES,
    MOST_LOMAX_SHAPE,
)
from jaxinput.inference.families.flexible import FLEXIBLE_FAMILIES
from jaxinput.inference.families.ranking import FamilyFit
from jaxinput.notes import Note, Setting, caution, info, warning
from jaxinput.runtime.text import listing, quoted

Rankings = dict[str, tuple[FamilyFit, ...]]

# The chance of calling any column's family rejected when every one is right.
_REJECTION_LEVEL = 0.01
_NEGLIGIBLE_CHANCE = 0.001
# The parameter that bounds the order of a family's finite moments.
_TAIL_INDEX = {"lomax": "shape", "log_logistic": "shape", "student": "degrees"}
# For a family that tends to another: the parameter, where it is stopped, and the other.
_LIMITS = {
    "student": ("degrees", MOST_DEGREES, "normal"),
    "lomax": ("shape", MOST_LOMAX_SHAPE, "exponential"),
    "negative_binomial": ("probability", 1 / (1 + LEAST_OVERDISPERSION), "poisson"),
}


def family_notes(table: Table, fits: Sequence[ColumnFit]) -> Iterator[Note]:
    rankings = {fit.column.name: fit.ranked.ranking for fit in fits if fit.ranked}
    yield from _left_empirical(fits)
    yield from _failures(rankings)
    yield from _rejections(rankings)
    yield from _limits(rankings)
    yield from _heavy_tails(rankings)
    yield from _negative_values(table, fits)
    yield from (note for fit in fits for note in fit.notes)
    if johnsons := [fit.column.name for fit in fits if fit.column.marginal == "johnson"]:
        yield warning(
            "johnson-held",
            f"For {quoted(johnsons)}, posterior draws keep the Johnson kind, location and "
            "scale at their estimates, so intervals understate the doubt about the tails.",
            columns=tuple(johnsons),
        )


def _left_empirical(fits: Sequence[ColumnFit]) -> Iterator[Note]:
    names = [fit.column.name for fit in fits if fit.column.marginal == "empirical" != fit.method]
    if names:
        yield caution(
            "left-empirical",
            f"The empirical distribution is used in place of a family for {quoted(names)}. No "
            "family is fitted to a constant, to categories, or to a few fractions that recur.",
            columns=tuple(names),
        )


def _failures(rankings: Rankings) -> Iterator[Note]:
    failed = [
        f"{fit.family} to {name!r}"
        for name, ranking in rankings.items()
        for fit in ranking
        if fit.failure
    ]
    if failed:
        yield info(
            "families-failed",
            f"These fits found no maximum of the likelihood, and are left out: {listing(failed)}.",
        )


def _rejections(rankings: Rankings) -> Iterator[Note]:
    rejected = [
        f"{best.family}{', the best family,' if others else ''} for {name!r} "
        f"(p {'< 1e-9' if best.p_value < 1e-9 else f'= {best.p_value:.1g}'})"
        for name, (best, *others) in rankings.items()
        if best.p_value is not None and best.p_value < _REJECTION_LEVEL / len(rankings)
    ]
    if rejected:
        yield warning(
            "family-rejected",
            f"The data reject {listing(rejected)}. Intervals do not allow for a wrong family. "
            "Prefer "
            + Setting("marginals", "empirical")
            + " there; or, if whole numbers are rounded measurements, try "
            + Setting("kinds", "continuous")
            + ".",
        )


def _limits(rankings: Rankings) -> Iterator[Note]:
    for family, (parameter, limit, other) in _LIMITS.items():
        names = [
            name
            for name, (best, *_) in rankings.items()
            if best.family == family and np.isclose(dict(best.parameters)[parameter], limit)
        ]
        if names:
            yield info(
                "family-at-limit",
                f"For {quoted(names)} the {family} fit tends to the {other} family, so its "
                f"{parameter} is stopped at {limit:.4g}.",
                columns=tuple(names),
            )


def _heavy_tails(rankings: Rankings) -> Iterator[Note]:
    heavy = [
        f"{best.family} for {name!r}"
        for name, (best, *_) in rankings.items()
        if best.family in _TAIL_INDEX and dict(best.parameters)[_TAIL_INDEX[best.family]] <= 2
    ]
    if heavy:
        yield warning(
            "infinite-variance",
            f"The variance is infinite under the fitted {listing(heavy)}. Averages of such an "
            "input settle slowly or never, so prefer outputs that are probabilities or "
            "quantiles.",
        )


def _negative_values(table: Table, fits: Sequence[ColumnFit]) -> Iterator[Note]:
    affected = [
        f"{fit.column.name!r} ({chance:.1%} of the time)"
        for fit in fits
        if observed_values(table, fit.column.name).min() >= 0
        and (chance := _below_zero(fit)) > _NEGLIGIBLE_CHANCE
    ]
    if affected:
        yield warning(
            "negative-values",
            f"The data hold no negative value, but the model draws some for {listing(affected)}. "
            "If that cannot happen, name a family such as gamma.",
        )


def _below_zero(fit: ColumnFit) -> float:
    if fit.column.marginal in FLEXIBLE_FAMILIES:
        return float(fit.posterior.estimate().cdf(0))
    return fit.ranked.below_zero if fit.ranked else 0.0
