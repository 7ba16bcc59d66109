"""The record of how each family fared on a column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxinput.runtime.text import Block

_MOST_LINES = 40


@dataclass(frozen=True)
class Candidate:
    """One family's fit to a column. A fit that failed has a ``failure``, and no figures."""

    family: str
    parameters: tuple[tuple[str, float], ...] = ()
    """Pairs of a name and an estimate."""
    log_likelihood: float | None = None
    aic: float | None = None
    chance: float = 0.0
    """The share of posterior draws that come from this family."""
    p_value: float | None = None
    """Of the test of fit; None where the column is censored or has too few values."""
    failure: str | None = None


def ranking_blocks(rankings: Mapping[str, Sequence[Candidate]]) -> list[Block]:
    """Every candidate of a few columns; of many, those that draws come from, and failures."""
    is_short = sum(map(len, rankings.values())) <= _MOST_LINES
    rows = [
        (name if place == 0 else "", *_cells(fit))
        for name, ranking in rankings.items()
        for place, fit in enumerate(ranking)
        if is_short or fit.chance >= 0.005 or fit.failure
    ]
    header = ("column", "family", "AIC", "draws", "p-value", "maximum-likelihood estimates")
    return ["Families, best first:", [header, *rows]] if rows else []


def _cells(fit: Candidate) -> tuple[str, ...]:
    if fit.failure:
        return fit.family, "-", "-", "-", f"failed: {fit.failure}"
    estimates = ", ".join(f"{name} {value:.5g}" for name, value in fit.parameters)
    p_value = "-" if fit.p_value is None else f"{fit.p_value:.3f}".replace("0.000", "<0.001")
    return fit.family, f"{fit.aic:.1f}", f"{fit.chance:.0%}", p_value, estimates
