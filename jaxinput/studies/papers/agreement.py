"""How far our figures lie from a paper's, when both come from finitely many data sets."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jaxinput.notes import Note, info
from jaxinput.runtime.text import counted
from jaxinput.studies.cells import Row

_CLOSE = 2
_YES_OR_NO = ("coverage", "rejected")


class Source(NamedTuple):
    """Where a figure is published, and how exact it is."""

    table: str
    macroreps: float
    step: float = 0
    """What it is rounded to."""
    spread: float | None = None
    """The standard deviation of one macro-replication. By default it is taken to be ours."""


def distance(row: Row, measure: str, source: Source) -> float:
    """Our figure less the published one, beyond rounding, in standard errors of that difference."""
    ours = row[measure]
    theirs = row[f"{measure}_published"]
    count = row["macroreps"]
    ratio = count / source.macroreps
    variance = row[f"{measure}_se"] ** 2
    if measure in _YES_OR_NO:
        # Pooled, since ours can be all of one kind.
        pooled = (ratio * ours + theirs) / (ratio + 1)
        variance = pooled * (1 - pooled) / count
    if (gap := abs(ours - theirs) - source.step / 2) <= 0:
        return 0
    of_theirs = variance * ratio if source.spread is None else source.spread**2 / source.macroreps
    error = math.sqrt(variance + of_theirs)
    return math.copysign(gap / error if error else math.inf, ours - theirs)


def agreement(figures: Iterable[tuple[Row, str, Source]]) -> list[Note]:
    """A note for each table, with the share of its figures that ours are close to."""
    close: dict[str, list[list[bool]]] = defaultdict(list)
    for row, measure, source in figures:
        sources = source, source._replace(macroreps=math.inf)
        close[source.table].append([abs(distance(row, measure, s)) <= _CLOSE for s in sources])
    return [
        _note(table, len(own), *map(sum, zip(*own, strict=True))) for table, own in close.items()
    ]


def _note(table: str, figures: int, close: int, close_if_exact: int) -> Note:
    return info(
        "published-agreement",
        f"{table}: {close:,} of {counted(figures, 'published figure')}, or {close / figures:.0%}, "
        "lie within two standard errors of ours. Leaving out the paper's own sampling error, "
        f"{close_if_exact:,} do.",
        table=table,
        figures=figures,
        close=close,
        close_if_exact=close_if_exact,
    )
