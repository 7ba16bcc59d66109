"""From a network's routing to its layout, and to the traffic that the fitted model would give."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.runtime.log_terms import EXIT
from jaxinput.runtime.text import quoted
from jaxinput.simulation.network.description import Columns, Description, by_station, for_class
from jaxinput.simulation.network.layout import NONE, Layout, Stage, Stream
from jaxinput.simulation.network.routing import Choice, Routing, Visit

# A stage and its next share one float32 in the event loop.
_MOST_STAGES = 4096


class Traffic(NamedTuple):
    """Among the stages, for one arrival, if none were lost and none abandoned."""

    entering: np.ndarray
    chances: np.ndarray
    visits: np.ndarray
    leads_to: np.ndarray
    """Whether a stage can be followed by another, sooner or later."""

    @staticmethod
    def of(routing: Routing, visits: list[Visit], bases: Mapping[str, int]) -> "Traffic":
        entering = np.zeros(len(visits))
        chances = np.zeros((len(visits), len(visits)))
        for label, share in routing.classes.chances.items():
            for name, chance in routing.entries[label].chances.items():
                place = 0 if routing.visits[label][0].is_fixed else routing.stations.index(name)
                entering[bases[label] + place] = share * chance
        for number, own in enumerate(visits):
            for name in set(own.choice.chances) & set(routing.stations):
                to = number + 1 if own.is_fixed else bases[own.label] + routing.stations.index(name)
                chances[number, to] = own.choice.chances[name]
        leads_to = chances > 0
        for _ in range(len(visits).bit_length()):
            leads_to = leads_to | ((step := leads_to.astype(np.float32)) @ step > 0)
        is_reached = (entering > 0) | leads_to[entering > 0].any(axis=0)
        exits = np.array([EXIT in own.choice.chances for own in visits])
        if (is_trap := is_reached & ~exits & ~leads_to[:, exits].any(axis=1)).any():
            trapped = dict.fromkeys(visits[number].station for number in np.flatnonzero(is_trap))
            raise InputError(
                f"Customers at {quoted(trapped)} can never leave. Give one a chance of {EXIT!r}."
            )
        chances *= is_reached[:, None]
        counts = np.linalg.solve(np.eye(len(visits)) - chances.T, entering)
        return Traffic(entering, chances, counts * is_reached, leads_to & is_reached[:, None])

    def repeats(self, is_among: np.ndarray) -> bool:
        """Whether one customer can pass through these stages twice."""
        return bool(self.leads_to[np.ix_(is_among, is_among)].any())


class Wiring(NamedTuple):
    layout: Layout
    chances: list[np.ndarray]
    traffic: Traffic
    rows: float
    """For each arrival, about the most that a stream or a queue needs."""


def wire(
    given: Description, columns: Columns, routing: Routing, is_limited: tuple[bool, ...]
) -> Wiring:
    labels = list(routing.classes.chances)
    stations = routing.stations
    visits = [visit for label in labels for visit in routing.visits[label]]
    if len(visits) > _MOST_STAGES:
        raise InputError(
            f"The classes have over {_MOST_STAGES:,} stations between them. Merge some."
        )
    bases = {label: [own.label for own in visits].index(label) for label in labels}
    traffic = Traffic.of(routing, visits, bases)
    levels = _levels(given.priority, labels)
    patience = by_station("patience", given.patience, stations, labels)
    streams: dict[Stream, int] = {}
    chances: list[np.ndarray] = []

    def drawn(choice: Choice, codes: list[str]) -> Stream:
        places = tuple(codes.index(name) if name in codes else NONE for name in choice.chances)
        if choice.column != NONE:
            return Stream(choice.column, places)
        chances.append(np.array(list(choice.chances.values())))
        return Stream(NONE, places, len(chances) - 1)

    def route(choice: Choice, base: int) -> tuple[Stream | None, int]:
        if len(choice.chances) > 1:
            return drawn(choice, list(stations)), base
        (name,) = choice.chances
        return None, base + stations.index(name) if name in stations else NONE

    @cache
    def constant(time: float) -> Stream:
        chances.append(np.array(time))
        return Stream(NONE, (), len(chances) - 1)

    def times(stated: Any, label: str) -> Stream | None:
        if stated is None:
            return None
        if isinstance(stated, float):
            return constant(stated)
        column = columns.position(stated)
        return Stream(
            column,
            of_class=labels.index(label)
            if columns.depends_on_class(column) and routing.classes.column != NONE
            else NONE,
        )

    stages = []
    for number, own in enumerate(visits):
        onward = route(own.choice, bases[own.label])
        if own.is_fixed:
            onward = None, NONE if EXIT in own.choice.chances else number + 1
        service = for_class(routing.service, own.station, own.label)
        waits = for_class(patience, own.station, own.label)
        if service is None and (named := columns.named(own.station, own.label)) is not None:
            service = named if columns.model is None else columns.names[named]
        if service is None and traffic.visits[number] > 0:
            raise InputError(
                f"The class {own.label!r} has no service time at {own.station!r}. Give "
                "`Network(service=…)`."
            )
        taken = times(service, own.label), times(waits, own.label), onward[0]
        numbers = (NONE if s is None else streams.setdefault(s, len(streams)) for s in taken)
        stages.append(Stage(stations.index(own.station), levels[own.label], *numbers, onward[1]))  # pyright: ignore[reportCallIssue]

    table = np.array(stages)
    shares = list(routing.classes.chances.values())
    settled = []
    needs = [1.0]
    for stream, number in streams.items():
        is_reader = (table[:, 2:5] == number).any(axis=1)
        # A log's durations are in the order of their visits, not of the cases' arrivals.
        if stream.is_constant or not (traffic.repeats(is_reader) or columns.routes):
            settled.append(stream._replace(by_row=True, of_class=NONE))
            continue
        settled.append(stream)
        share = 1 if stream.of_class == NONE else shares[stream.of_class]
        needs.append(_rows_needed(traffic, is_reader) / max(share, 1e-9))
    needs += [_rows_needed(traffic, (table[:, :2] == queue).all(axis=1)) for queue in table[:, :2]]

    entries = tuple(
        (None, bases[label])
        if routing.visits[label][0].is_fixed
        else route(routing.entries[label], bases[label])
        for label in labels
    )
    pools, pool_of = _pools(given.pools, stations)
    onto = table[(traffic.chances > 0).any(axis=0), 0]
    layout = Layout(
        stations,
        pools,
        pool_of,
        tuple(stages),
        tuple(settled),
        entries,
        routing.gaps,
        drawn(routing.classes, labels) if len(labels) > 1 else None,
        "class" if routing.classes.column == NONE else columns.names[routing.classes.column],
        tuple(labels),
        is_limited,
        len(stations) > 1 and any(is_limited[station] for station in onto),
        any(is_limited[station] for station in table[traffic.entering > 0, 0]),
    )
    return Wiring(layout, chances, traffic, max(needs))


def _rows_needed(traffic: Traffic, is_among: np.ndarray) -> float:
    """With room for the draws in which customers come back more often."""
    mean = traffic.visits[is_among].sum()
    return 1.3 * mean if traffic.repeats(is_among) else mean


def _levels(priority: object, labels: list[str]) -> dict[str, int]:
    """Classes that are not listed come last, together."""
    order = (
        [] if priority is None else priority if isinstance(priority, list | tuple) else [priority]
    )
    if order and len(labels) < 2:
        raise InputError(
            "Priorities need classes. Give `read_table(classes=…)`, or their shares as "
            "`Network(classes=…)`."
        )
    levels: dict[str, int] = {}
    for level, equals in enumerate(own for own in order if own != []):
        for label in map(str, equals if isinstance(equals, list | tuple) else [equals]):
            check_choice("class in priority", label, labels)
            if levels.setdefault(label, level) != level:
                raise InputError(f"The class {label!r} has two places in priority. Give it one.")
    return dict.fromkeys(labels, len(set(levels.values()))) | levels


def _pools(given: object, stations: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[int, ...]]:
    if not isinstance(given, Mapping | None):
        raise InputError('pools is a dict, such as {"nurses": ["triage", "lab"]}.')
    pool_of = dict.fromkeys(stations, NONE)
    for number, (pool, members) in enumerate((given or {}).items()):
        if pool in stations or not isinstance(members, list | tuple) or not members:
            raise InputError(
                f"The pool {pool!r} needs a name that no station has, and a list of its stations."
            )
        for name in members:
            check_choice(f"station in {pool!r}", name, stations)
            if pool_of[name] != NONE:
                raise InputError(f"{name!r} is in the pools twice. A station draws on one pool.")
            pool_of[name] = len(stations) + number
    return tuple(map(str, given or ())), tuple(pool_of.values())
