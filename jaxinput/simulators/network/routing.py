"""Who comes, and where each class goes: from the settings, or else from a process log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, caution, warning
from jaxinput.numerics.arrays import host_floats
from jaxinput.simulators.network.description import Columns, Description, by_station, for_class
from jaxinput.simulators.network.layout import NONE
from jaxinput.stream.names import AFTER, EXIT, FIRST, GAP_NAME, PATIENCE
from jaxinput.text import quoted

_ROUNDING = 1e-6


class Choice(NamedTuple):
    """Among classes, or among the places to go to."""

    chances: Mapping[str, float]
    column: int = NONE
    """That of which they are the estimate."""


class Visit(NamedTuple):
    """A stage, before it has its streams."""

    label: str
    station: str
    choice: Choice
    """Of the next station."""
    is_fixed: bool


@dataclass(frozen=True, eq=False)
class Routing:
    gaps: int
    classes: Choice
    stations: tuple[str, ...]
    service: Mapping[str, Any]
    entries: dict[str, Choice]
    visits: dict[str, list[Visit]]
    """By class: one for each station, or for each place on a fixed route."""
    notes: list[Note]


def read_routing(given: Description, columns: Columns) -> Routing:
    notes: list[Note] = []
    classes = _classes(given.classes, columns)
    labels = list(classes.chances)
    gaps, spare = _gaps(given, columns, classes, notes)
    service = (
        {str(n): c for n, c in given.service.items()} if isinstance(given.service, Mapping) else {}
    )
    routes = (
        given.routes if isinstance(given.routes, Mapping) else dict.fromkeys(labels, given.routes)
    )
    routes = {str(label): _route(own) for label, own in routes.items() if own is not None}
    for label in routes:
        check_choice("class in routes", label, labels)
    if not isinstance(given.routing, Mapping | None):
        raise InputError('routing is a dict, such as {"triage": {"doctor": 0.6}}.')
    named = [*(given.routing or {}), *(name for own in routes.values() for name in own)]
    named += [
        n
        for own in (given.routing or {}).values()
        for n in ([own] if isinstance(own, str) else own if isinstance(own, Mapping) else ())
    ]

    def plain(names: Sequence[Any]) -> list[str]:
        cut = (
            next((n.removesuffix(f":{c}") for c in labels if c and n.endswith(f":{c}")), n)
            for n in map(str, names)
        )
        return [name for name in dict.fromkeys(cut) if name not in (FIRST, EXIT)]

    logged = plain([name.removeprefix(AFTER) for name in columns.routes])
    if given.service is not None and not service:
        only = columns.names[columns.position(given.service)]
        service = dict.fromkeys(plain(named) or logged or [only], given.service)
    known = plain([*logged, *service, *spare])
    for name in plain(named):
        check_choice("station", name, known)
    stations = plain([*logged, *named] or [*service] or spare)
    if not stations:
        raise InputError("The network has no station. It needs a column of service times.")
    if not logged and not named:
        if PATIENCE in stations and not service:
            raise InputError(
                f'{PATIENCE!r} is hardly a station. Give `Network(patience="{PATIENCE}")`.'
            )
        routes = dict.fromkeys(labels, stations)
        said = f"With no routing given, every customer visits {quoted(stations)}, in that order."
        notes += [caution("route-assumed", said)] * (len(stations) > 1)
    routing = by_station("routing", given.routing, [FIRST, *stations], labels)

    def choice(name: str, label: str) -> Choice:
        if (stated := for_class(routing, name, label)) is not None:
            return _stated(name, stated)
        column = columns.named(name if name == FIRST else AFTER + name, label)
        if column is not None and columns.names[column] in columns.routes:
            return Choice(columns.shares(column), column)
        if name != FIRST:
            return Choice({EXIT: 1.0})
        if not routing:
            raise InputError(f"The class {label!r} has no route. Give it one, or give the routing.")
        notes.append(
            caution(
                "route-assumed",
                f"Customers begin at {stations[0]!r}. Route them from {FIRST!r} to change that.",
            )
        )
        return Choice({stations[0]: 1.0})

    entries, visits = {}, {}
    for label in labels:
        if route := routes.get(label):
            entries[label], steps = (
                Choice({route[0]: 1.0}),
                zip(route, [*route[1:], EXIT], strict=True),
            )
            visits[label] = [Visit(label, at, Choice({to: 1.0}), True) for at, to in steps]
        else:
            entries[label] = choice(FIRST, label)
            visits[label] = [Visit(label, at, choice(at, label), False) for at in stations]
    reached = {name for label in labels for name in _reached(entries[label], visits[label])}
    if unvisited := [name for name in plain([*stations, *service]) if name not in reached]:
        notes.append(
            warning(
                "stations-unvisited",
                f"No route leads to {quoted(unvisited)}, so the network is without them.",
            )
        )
    visits = {label: [v for v in own if v.station in reached] for label, own in visits.items()}
    kept = tuple(name for name in stations if name in reached)
    return Routing(gaps, classes, kept, service, entries, visits, notes)


def _classes(given: Any, columns: Columns) -> Choice:
    if isinstance(given, Mapping):
        chances = _chances("The classes' shares", given)
        if abs(sum(chances.values()) - 1) > _ROUNDING:
            raise InputError(f"The classes' shares must sum to 1, not {sum(chances.values()):g}.")
        return Choice(chances)
    found = (
        [name for name in columns.labels if name not in columns.routes]
        if given is None
        else [given]
    )
    if len(found) > 1:
        raise InputError(
            f"{quoted(found)} all hold classes. Choose one, with `Network(classes=…)`."
        )
    if not found:
        return Choice({"": 1.0})
    return Choice(columns.shares(position := columns.position(found[0])), position)


def _gaps(
    given: Description, columns: Columns, classes: Choice, notes: list[Note]
) -> tuple[int, list[str]]:
    """Their column, and the names of those that are left to be stations."""
    patience = given.patience.values() if isinstance(given.patience, Mapping) else [given.patience]
    service = given.service.values() if isinstance(given.service, Mapping) else [given.service]
    taken = {classes.column, *(columns.position(own) for own in patience if own is not None)}
    spare = [n for at, n in enumerate(columns.names) if at not in taken and n not in columns.labels]
    if given.interarrival is not None or GAP_NAME in spare:
        gaps = columns.position(GAP_NAME if given.interarrival is None else given.interarrival)
    else:
        times = {columns.names[columns.position(own)] for own in service if own is not None}
        if not (left := [name for name in spare if name not in times]):
            raise InputError("No column is left to be the time between arrivals. Add one.")
        gaps = columns.names.index(left[0])
        said = f"The network takes {left[0]!r} as the time between arrivals. Set interarrival to"
        notes.append(caution("columns-assigned", f"{said} change that."))
    return gaps, [name for name in spare if name != columns.names[gaps]]


def _route(given: Any) -> list[str]:
    route = [given] if isinstance(given, str) else given
    if not isinstance(route, list | tuple) or not route or {FIRST, EXIT} & set(map(str, route)):
        raise InputError(f"A route is a list of the stations to visit, not {given!r}.")
    return list(map(str, route))


def _stated(name: str, given: Any) -> Choice:
    if not isinstance(given, str | Mapping):
        raise InputError(
            f"Route from {name!r} to a station, or by a dict of chances, not {given!r}."
        )
    chances = _chances(
        f"The chances from {name!r}", {given: 1} if isinstance(given, str) else given
    )
    total, must_sum = sum(chances.values()), name == FIRST or EXIT in chances
    if total > 1 + _ROUNDING or (must_sum and total < 1 - _ROUNDING):
        raise InputError(
            f"The chances from {name!r} sum to {total:g}. Make that "
            f"1{'' if must_sum else ' or less'}."
        )
    if FIRST in chances or (name == FIRST and EXIT in chances):
        raise InputError(f"Route from {name!r} to a station. {FIRST!r} and {EXIT!r} are none.")
    return Choice(chances | ({EXIT: 1 - total} if total < 1 - _ROUNDING else {}))


def _chances(what: str, given: Mapping[Any, Any]) -> dict[str, float]:
    chances = host_floats(what, list(given.values()))
    if chances.ndim != 1 or (chances < 0).any():
        raise InputError(f"{what} must be numbers from 0 to 1.")
    return {str(name): own for name, own in zip(given, chances.tolist(), strict=True) if own > 0}


def _reached(entry: Choice, visits: Sequence[Visit]) -> set[str]:
    found = set(entry.chances)
    for _ in visits:
        found |= {name for own in visits if own.station in found for name in own.choice.chances}
    return found
