"""Upgrade what earlier versions of the model file hold, one version at a time.

A migration has a function for each class that the next version changed. It takes the stored fields,
in which inner objects are already today's. It returns a ``Record`` for the next version, or else a
finished object. Version 2 brought components, and version 3 indices, candidates and the origin.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

from jaxinput.dependence.choice import ChosenCandidate
from jaxinput.dependence.product import Product
from jaxinput.inference.candidates import Candidates
from jaxinput.inference.combining import ProductPosterior
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.conditional import ConditionalPosterior
from jaxinput.marginals.conditional import ClassAndHourIndex, SeasonIndex
from jaxinput.models.components import join
from jaxinput.notes import Note, Setting, as_note, by_severity
from jaxinput.numerics.stack import Stack, consecutive
from jaxinput.runtime.origin import Origin

Migration = Mapping[str, Callable[..., Any]]

_SET_ASIDE = ("columns-set-aside", "identifiers-set-aside", "text-set-aside")
_BACKQUOTED = re.compile(r"(`[^`]*`)")
_ARGUMENT = re.compile(r"`(?:(\w+)\()?(\w+)=(.*?)\)?`")
# Stand-in words, such as LOW, had no quotes.
_STAND_IN = re.compile(r"(?<=[\[{ ])([A-Z]+|…)(?=[]},:])")


class Record(NamedTuple):
    """An object as a file holds it: the stored name of its class, and its fields."""

    name: str
    fields: dict[str, Any]


def _record(name: str, /, **fields: Any) -> Record:
    return Record(name, fields)


class _DataSets(NamedTuple):
    """The dependence of separate data sets, in version 1."""

    parts: tuple[Any, ...]
    sources: tuple[tuple[str, int, int], ...]
    """Each one's name, rows and columns. Their tables stood corner to corner."""


def _blocks(parts: tuple[Any, ...]) -> Product:
    return Product(parts, consecutive(part.dimension for part in parts))


def _model(stack: Any, dependence: Any, **fields: Any) -> Record:
    return _record("InputModel", component=join(stack, dependence), **fields)


def _posterior(
    marginals: Any, dependence: Any, observations: Any, scheme: str = "joint", **fields: Any
) -> Record:
    if isinstance(dependence, _DataSets):
        component = _product(marginals, dependence, observations, scheme)
    else:
        component = JoinedPosterior(marginals, dependence, observations, scheme)
    return _record("Posterior", component=component, **fields)


def _product(marginals: Stack, data: _DataSets, observations: Any, scheme: str) -> ProductPosterior:
    names, rows, inputs = zip(*data.sources, strict=True)
    groups = consecutive(inputs)
    parts = []
    for dependence, its_rows, group in zip(data.parts, consecutive(rows), groups, strict=True):
        kept = [n for n, positions in enumerate(marginals.positions) if positions[0] in group]
        stack = Stack(
            tuple(marginals.groups[n] for n in kept),
            tuple(tuple(map(group.index, marginals.positions[n])) for n in kept),
        )
        table = observations[list(its_rows)][:, list(group)]
        parts.append(JoinedPosterior(stack, dependence, table, scheme))
    return ProductPosterior(tuple(parts), groups, names)


def _with_origin(name: str, /, notes: Any = (), **fields: Any) -> Record:
    notes = by_severity(map(with_settings, notes))
    return _record(name, notes=notes, origin=Origin.combined(map(_origin, notes)), **fields)


def _origin(note: Note) -> Origin:
    """Until version 3, these facts were held only by the notes."""
    match note.code:
        case "gaps-between-events":
            return Origin(time_unit=note.facts.get("unit"))
        case "process-log":
            activities = note.facts.get("activities", ())
            return Origin(activities=activities, most_busy=note.facts.get("most_busy", ()))
        case "days-left-out":
            return Origin(days_left_out=note.facts["days"])
    return Origin(
        has_patience=note.code == "patience",
        set_aside=note.facts.get("columns", ()) if note.code in _SET_ASIDE else (),
        is_sorted=note.code == "sorted-rows",
    )


def _joined_posterior(doubt: Any = None, **fields: Any) -> Record:
    candidates, dispersions = doubt or (None, None)
    return _record("JoinedPosterior", candidates=candidates, dispersions=dispersions, **fields)


def _model_doubt(
    rows: Any, misfit: Any, most_share: Any, picks_rows: Any, dispersions: Any
) -> tuple[Candidates | None, Any]:
    chosen = None if picks_rows is None else picks_rows.astype("int8")
    return None if rows is None else Candidates(rows, misfit, most_share, chosen), dispersions


def _copula_or_rows(copula: Any, rows: Any, picks_rows: Any) -> ChosenCandidate:
    return ChosenCandidate((copula, rows), picks_rows.astype("int8"))


def _seasonal(calendar: Any, **fields: Any) -> Record:
    return _record("Seasonal", index=SeasonIndex(calendar), **fields)


def _by_class_or_hour(periods: Any, **fields: Any) -> Record:
    index = _class_and_hour(fields["components"], periods)
    return _record("ConditionalMarginal", index=index, **fields)


def _seasonal_posterior(seasons: Any, rows: Any, calendar: Any) -> ConditionalPosterior:
    return ConditionalPosterior(seasons, rows, SeasonIndex(calendar))


def _strata_posterior(parts: Any, rows: Any, periods: Any) -> ConditionalPosterior:
    return ConditionalPosterior(parts, rows, _class_and_hour(parts, periods))


def _class_and_hour(strata: Stack, periods: tuple[int, ...]) -> ClassAndHourIndex:
    return ClassAndHourIndex(len(strata) // (max(periods) + 1), periods)


def with_settings(text: str) -> Note:
    """A note from before version 3, with the arguments in its backquotes as settings."""
    note = as_note(text)
    parts = [_as_stored(piece) for piece in _BACKQUOTED.split(note)]
    return Note(str(note), note.code, note.severity, note.facts, parts)


def _as_stored(piece: str) -> str | dict:
    if not (match := _ARGUMENT.fullmatch(piece)):
        return piece
    call, name, spelling = match.groups("")
    try:
        value = None if spelling == "…" else ast.literal_eval(_STAND_IN.sub(r'"\1"', spelling))
    except (SyntaxError, ValueError):
        return piece
    return asdict(Setting(name, value, call))


MIGRATIONS: list[Migration] = [
    {
        "Blocks": _blocks,
        "BlocksPosterior": _DataSets,
        "InputModel": _model,
        "Posterior": _posterior,
        "SourceMarginal": lambda part, start, stop: part,
    },
    {
        "ByClassAndClock": partial(_record, "Conditional"),
        "ByClassOrHour": _by_class_or_hour,
        "BySeason": partial(_record, "Conditional"),
        "CopulaOrRows": _copula_or_rows,
        "InputModel": partial(_with_origin, "InputModel"),
        "JoinedPosterior": _joined_posterior,
        "ModelDoubt": _model_doubt,
        "Posterior": partial(_with_origin, "Posterior"),
        "Seasonal": _seasonal,
        "SeasonalPosterior": _seasonal_posterior,
        "StrataPosterior": _strata_posterior,
    },
]
"""From version 1 to 2, and from 2 to 3."""
