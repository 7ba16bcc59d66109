"""Who comes, and where each class goes: from the settings, or else from a process log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, Setting, caution
from jaxinput.numerics.arrays import host_floats
from jaxinput.runtime.log_records import Cases
from jaxinput.runtime.log_terms import (
    AFTER,
    CAPACITY,
    CASES,
    DELAY,
    EXIT,
    FIRST,
    GAP_NAME,
    PATIENCE,
)
from jaxinput.runtime.text import quoted
from jaxinput.simulation import settings
from jaxinput.simulation.network.description import (
    NONE,
    Description,
    InputColumns,
    by_station,
    for_class,
)

STATION = "servers"
"""The name of a lone station that has no other."""
_ROUNDING = 1e-6


class Choice(NamedTuple):
    """A random choice among classes, or among the places to go to."""

    chances: Mapping[str, float]
    column: int = NONE
    """The column of inputs that makes the choice, if one does."""


class Visit(NamedTuple):
    """A stage, before it has its streams."""

    label: str
    station: str
    choice: Choice
    """Which station comes next."""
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
    cases: Cases | None
    """The observed cases, if any customers follow them."""
    notes: list[Note]


def read_routing(given: Description, columns: InputColumns) -> Routing:
    notes: list[Note] = []
    classes = _classes(given, columns)
    labels = list(classes.chances)
    gaps, spare = _gaps(given, columns, classes, notes)
    service = {}
    if isinstance(given.service, Mapping):
        service = {str(name): time for name, time in given.service.items()}
    routes = given.routes
    if not isinstance(routes, Mapping):
        routes = dict.fromkeys(labels, routes)
    routes = {str(label): _route(stops) for label, stops in routes.items() if stops is not None}
    for label in routes:
        check_choice("class in routes", label, labels)
    if not isinstance(given.routing, Mapping | None):
        raise InputError('routing is a dict, such as {"triage": {"doctor": 0.6}}.')
    targets = [name for route in routes.values() for name in route]
    named = [*(given.routing or {}), *targets]
    targets += [name for onward in (given.routing or {}).values() for name in _targets(onward)]
    named += targets

    def station_names(names: Sequence[Any]) -> list[str]:
        cut = (
            next((n.removesuffix(f":{c}") for c in labels if c and n.endswith(f":{c}")), n)
            for n in map(str, names)
        )
        return [name for name in dict.fromkeys(cut) if name not in (FIRST, EXIT)]

    logged = station_names([name.removeprefix(AFTER) for name in columns.routes])
    cases = given.cases
    if cases is not None:
        logged = station_names([*columns.origin.activities, *logged])
        if named and not columns.routes:
            raise InputError(
                "Observed cases keep their own routes. To change those, use the fitted model alone."
            )
        cases = None if named else cases
    spare = [name for name in spare if not _is_delay(name, [*logged, *service, *spare])]
    if given.service is not None and not service:
        is_constant = isinstance(given.service, float)
        alone = [STATION] if is_constant else [columns.names[columns.position(given.service)]]
        service = dict.fromkeys(station_names(named) or logged or alone, given.service)
    known = station_names([*logged, *service, *spare])
    for name in station_names(named):
        check_choice("station", name, known)
    stations = station_names([*logged, *named] or [*service] or spare)
    if not stations:
        raise InputError("The network has no station. It needs a column of service times.")
    if not logged and not named:
        if PATIENCE in stations and not service:
            remedy = Setting("patience", PATIENCE, "Network")
            raise InputError(f"{PATIENCE!r} is hardly a station. Give " + remedy + ".")
        routes = dict.fromkeys(labels, stations)
        targets = stations
        text = f"With no routing given, every customer visits {quoted(stations)}, in that order."
        if len(stations) > 1:
            notes.append(caution("route-assumed", text))
    routing = by_station("routing", given.routing, [FIRST, *stations], labels)

    def choice(name: str, label: str) -> Choice:
        if (stated := for_class(routing, name, label)) is not None:
            return _stated(name, stated)
        column = columns.named(name if name == FIRST else AFTER + name, label)
        if column is not None and columns.names[column] in columns.routes:
            return Choice(columns.shares(column), column)
        if cases is not None and not columns.routes:
            steps = steps_of(cases, classes, label)
            return _counted(cases, steps, columns.origin.activities, name)
        if name != FIRST:
            return Choice({EXIT: 1.0})
        if not routing:
            raise InputError(f"The class {label!r} has no route. Give it one, or give the routing.")
        return Choice({_entrance(stations, routing, label): 1.0})

    entries = {}
    visits = {}
    for label in labels:
        if route := routes.get(label):
            entries[label] = Choice({route[0]: 1.0})
            steps = zip(route, [*route[1:], EXIT], strict=True)
            visits[label] = [Visit(label, at, Choice({to: 1.0}), True) for at, to in steps]
        else:
            entries[label] = choice(FIRST, label)
            visits[label] = [Visit(label, at, choice(at, label), False) for at in stations]
    reached = {name for label in labels for name in _reached(entries[label], visits[label])}
    if cases is not None:
        reached |= {columns.origin.activities[number] for number in np.unique(cases.activity)}
    # A station of a log can be bypassed, and so can one that is given no chance.
    meant = {*reached, *logged, *station_names(targets)}
    if unvisited := [name for name in station_names([*stations, *service]) if name not in meant]:
        raise InputError(
            f"No route leads to {quoted(unvisited)}. Add one to the routing, or leave the station "
            "out of the settings."
        )
    visits = {label: [v for v in stops if v.station in reached] for label, stops in visits.items()}
    kept = tuple(name for name in stations if name in reached)
    return Routing(gaps, classes, kept, service, entries, visits, cases, notes)


def steps_of(cases: Cases, classes: Choice, label: str) -> np.ndarray:
    """Which of the cases' steps are of this class. One that has none is given them all."""
    codes = np.repeat(cases.label, np.diff(cases.firsts))
    is_of_class = codes == list(classes.chances).index(label)
    return is_of_class | (classes.column == NONE or not is_of_class.any())


def _counted(cases: Cases, steps: np.ndarray, activities: Sequence[str], name: str) -> Choice:
    """The shares in which these steps begin a case, or follow an activity."""
    if name == FIRST:
        onward = cases.activity[cases.firsts[:-1]][steps[cases.firsts[:-1]]]
    else:
        following = np.roll(cases.activity, -1)
        following[cases.firsts[1:] - 1] = len(activities)
        onward = following[steps & (cases.activity == activities.index(name))]
    names = [*activities, EXIT]
    counts = zip(*np.unique(onward, return_counts=True), strict=True)
    return Choice({names[to]: float(count / len(onward)) for to, count in counts} or {EXIT: 1.0})


def _is_delay(name: str, stations: Sequence[str]) -> bool:
    """Whether a column holds the delays before one of these, for all or for one class."""
    if not name.startswith(DELAY):
        return False
    rest = name.removeprefix(DELAY)
    return bool(
        {rest, rest.rpartition(":")[0]}
        & {*stations, *(n.rpartition(":")[0] or n for n in stations)}
    )


def _is_of_the_log(name: str, given: Description) -> bool:
    """Whether a column holds the numbers of cases, or the score of the capacity."""
    is_cases = given.cases is not None and name.partition(":")[0] == CASES
    return is_cases or (bool(given.doubts) and name == CAPACITY)


def _targets(stated: Any) -> list[str]:
    """The stations that one entry of the routing leads to. Its form is checked elsewhere."""
    if isinstance(stated, str):
        return [stated]
    return [*stated] if isinstance(stated, Mapping) else []


def _entrance(stations: Sequence[str], routing: Mapping[str, Any], label: str) -> str:
    """The one station to which no other leads."""
    onward = {name: for_class(routing, name, label) for name in stations}
    led_to = {to for name, stated in onward.items() for to in _targets(stated) if to != name}
    entrances = [name for name in stations if name not in led_to and onward[name] is not None]
    if len(entrances) != 1:
        raise InputError(
            f"Customers could begin at any of {quoted(entrances or stations)}. Say where, with "
            f"the key {FIRST!r} in the routing."
        )
    return entrances[0]


def _classes(description: Description, columns: InputColumns) -> Choice:
    given = description.classes
    if isinstance(given, Mapping):
        chances = _chances("The classes' shares", given)
        if abs(sum(chances.values()) - 1) > _ROUNDING:
            raise InputError(f"The classes' shares must sum to 1, not {sum(chances.values()):g}.")
        return Choice(chances)
    candidates = [given]
    if given is None:
        candidates = [name for name in columns.labels if name not in columns.routes]
        candidates = [name for name in candidates if not _is_of_the_log(name, description)]
    if len(candidates) > 1:
        remedy = Setting("classes", call="Network")
        raise InputError(f"{quoted(candidates)} all hold classes. Choose one, with " + remedy + ".")
    if not candidates:
        return Choice({"": 1.0})
    return Choice(columns.shares(position := columns.position(candidates[0])), position)


def _gaps(
    given: Description, columns: InputColumns, classes: Choice, notes: list[Note]
) -> tuple[int, list[str]]:
    """The column of the gaps, and the names of the columns that are left to be stations."""
    taken = {
        classes.column,
        *_positions(given.patience, columns),
        *_positions(given.delay, columns),
    }
    taken |= {at for at, name in enumerate(columns.names) if _is_of_the_log(name, given)}
    spare = [n for at, n in enumerate(columns.names) if at not in taken and n not in columns.labels]
    if given.interarrival is not None or GAP_NAME in spare:
        gaps = columns.position(GAP_NAME if given.interarrival is None else given.interarrival)
    else:
        times = _positions(given.service, columns)
        times |= {columns.names.index(name) for name in spare if _is_delay(name, spare)}
        if not (left := [at for at in map(columns.names.index, spare) if at not in times]):
            raise InputError("No column is left to be the time between arrivals. Add one.")
        model = columns.model
        gaps = None if model is None else settings.named_for(GAP_NAME, model, left, hints=True)
        if gaps is None:
            gaps = left[0]
            text = f"The network takes {columns.names[gaps]!r} as the time between arrivals."
            notes.append(caution("columns-assigned", f"{text} Set interarrival to change that."))
    return gaps, [name for name in spare if name != columns.names[gaps]]


def _positions(times: Any, columns: InputColumns) -> set[int]:
    """The positions of the columns that one time, or a dict of times, names."""
    stated = times.values() if isinstance(times, Mapping) else [times]
    return {columns.position(time) for time in stated if not isinstance(time, float | None)}


def _route(given: Any) -> list[str]:
    route = [given] if isinstance(given, str) else given
    if not isinstance(route, list | tuple) or not route or {FIRST, EXIT} & set(map(str, route)):
        raise InputError(f"A route is a list of the stations to visit, not {given!r}.")
    return list(map(str, route))


def _stated(name: str, given: Any) -> Choice:
    if isinstance(given, str):
        given = {given: 1}
    if not isinstance(given, Mapping):
        raise InputError(
            f"Route from {name!r} to a station, or by a dict of chances, not {given!r}."
        )
    chances = _chances(f"The chances from {name!r}", given)
    total = sum(chances.values())
    must_sum = name == FIRST or EXIT in chances
    if total > 1 + _ROUNDING or (must_sum and total < 1 - _ROUNDING):
        allowed = "1" if must_sum else "1 or less"
        raise InputError(f"The chances from {name!r} sum to {total:g}. Make that {allowed}.")
    if FIRST in chances or (name == FIRST and EXIT in chances):
        raise InputError(f"Route from {name!r} to a station. {FIRST!r} and {EXIT!r} are none.")
    return Choice(chances | ({EXIT: 1 - total} if total < 1 - _ROUNDING else {}))


def _chances(what: str, given: Mapping[Any, Any]) -> dict[str, float]:
    chances = host_floats(what, list(given.values()))
    if chances.ndim != 1 or (chances < 0).any():
        raise InputError(f"{what} must be numbers from 0 to 1.")
    return {
        str(name): chance
        for name, chance in zip(given, chances.tolist(), strict=True)
        if chance > 0
    }


def _reached(entry: Choice, visits: Sequence[Visit]) -> set[str]:
    reached = set(entry.chances)
    for _ in visits:
        reached |= {
            name for visit in visits if visit.station in reached for name in visit.choice.chances
        }
    return reached
