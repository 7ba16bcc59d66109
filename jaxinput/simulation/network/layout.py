"""What is fixed of a network once it is compiled: its stations, and the stages of a customer.

``wire`` makes that layout from the routing, with the traffic that the fitted model would give.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Setting, read_setting
from jaxinput.runtime.log_terms import EXIT
from jaxinput.runtime.text import quoted
from jaxinput.simulation.network.description import (
    NONE,
    Description,
    InputColumns,
    by_station,
    for_class,
)
from jaxinput.simulation.network.routing import Choice, Routing, Visit

# A stage and its next share one float32 in the event loop.
_MOST_STAGES = 4096


class StreamSpec(NamedTuple):
    """Values that the customers take: times, or the stations that they go to."""

    column: int
    """With none, the network's own ``chances`` give a route's codes, or hold a constant time."""
    stations: tuple[int, ...] = ()
    """What each code of a route stands for."""
    chances: int = NONE
    """Which of the network's ``chances`` it uses."""
    by_row: bool = False
    """Whether a customer takes the value in its own row. Otherwise they are taken in turn."""
    of_class: int = NONE
    """Taken in turn, only from rows of this class."""

    @property
    def is_constant(self) -> bool:
        return self.column == NONE and not self.stations


class Stage(NamedTuple):
    """A class at a station, or at one place on a fixed route."""

    station: int
    level: int
    """Its priority. The lowest is served first."""
    service: int
    patience: int
    route: int
    """These three are streams."""
    then: int
    """The next stage. With a route, that of the first station, from which the others follow."""


@dataclass(frozen=True)
class NetworkLayout:
    stations: tuple[str, ...]
    pools: tuple[str, ...]
    pool_of: tuple[int, ...]
    """For each station, its pool's place among the resources."""
    stages: tuple[Stage, ...]
    streams: tuple[StreamSpec, ...]
    entries: tuple[tuple[StreamSpec | None, int], ...]
    """For each class, the route into the network and its ``then``."""
    gaps: int
    """The column of the times between arrivals."""
    classes: StreamSpec | None
    class_title: str
    class_names: tuple[str, ...]
    is_limited: tuple[bool, ...]
    """For each station, whether it has a capacity."""
    blocks_within: bool
    turns_away: bool
    """Whether a station with a capacity can be reached from another, and from outside."""

    @property
    def resources(self) -> tuple[str, ...]:
        """All that has servers or staff."""
        return self.stations + self.pools

    @property
    def levels(self) -> int:
        return 1 + max(stage.level for stage in self.stages)

    @property
    def stage_bits(self) -> int:
        return (len(self.stages) - 1).bit_length()

    @property
    def has_patience(self) -> bool:
        return any(stage.patience != NONE for stage in self.stages)

    @property
    def time_columns(self) -> list[int]:
        columns = (stream.column for stream in self.streams if not stream.stations)
        return sorted({self.gaps, *columns} - {NONE})

    @cached_property
    def members(self) -> np.ndarray:
        """Whether each resource works at each station."""
        numbers = np.arange(len(self.resources))[:, None]
        return (numbers == np.arange(len(self.stations))) | (numbers == np.array(self.pool_of))


class Traffic(NamedTuple):
    """The flow among the stages for one arrival, if none were lost and none abandoned."""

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
        for number, visit in enumerate(visits):
            for name in set(visit.choice.chances) & set(routing.stations):
                routed = bases[visit.label] + routing.stations.index(name)
                following = number + 1 if visit.is_fixed else routed
                chances[number, following] = visit.choice.chances[name]
        leads_to = chances > 0
        for _ in range(len(visits).bit_length()):
            leads_to = leads_to | ((step := leads_to.astype(np.float32)) @ step > 0)
        is_reached = (entering > 0) | leads_to[entering > 0].any(axis=0)
        exits = np.array([EXIT in visit.choice.chances for visit in visits])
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


class WiredNetwork(NamedTuple):
    layout: NetworkLayout
    chances: list[np.ndarray]
    traffic: Traffic
    rows: float
    """For each arrival, about the most that a stream or a queue needs."""


def wire(
    given: Description, columns: InputColumns, routing: Routing, is_limited: tuple[bool, ...]
) -> WiredNetwork:
    labels = list(routing.classes.chances)
    stations = routing.stations
    visits = [visit for label in labels for visit in routing.visits[label]]
    if len(visits) > _MOST_STAGES:
        raise InputError(
            f"The classes have over {_MOST_STAGES:,} stations between them. Merge some."
        )
    bases = {label: [visit.label for visit in visits].index(label) for label in labels}
    traffic = Traffic.of(routing, visits, bases)
    levels = _levels(given.priority, labels)
    patience = by_station("patience", given.patience, stations, labels)
    streams: dict[StreamSpec, int] = {}
    chances: list[np.ndarray] = []

    def drawn(choice: Choice, codes: list[str]) -> StreamSpec:
        places = tuple(codes.index(name) if name in codes else NONE for name in choice.chances)
        if choice.column != NONE:
            return StreamSpec(choice.column, places)
        chances.append(np.array(list(choice.chances.values())))
        return StreamSpec(NONE, places, len(chances) - 1)

    def route(choice: Choice, base: int) -> tuple[StreamSpec | None, int]:
        if len(choice.chances) > 1:
            return drawn(choice, list(stations)), base
        (name,) = choice.chances
        return None, base + stations.index(name) if name in stations else NONE

    @cache
    def constant(time: float) -> StreamSpec:
        chances.append(np.array(time))
        return StreamSpec(NONE, (), len(chances) - 1)

    def times(stated: Any, label: str) -> StreamSpec | None:
        if stated is None:
            return None
        if isinstance(stated, float):
            return constant(stated)
        column = columns.position(stated)
        is_by_class = columns.depends_on_class(column) and routing.classes.column != NONE
        return StreamSpec(column, of_class=labels.index(label) if is_by_class else NONE)

    stages = []
    for number, visit in enumerate(visits):
        onward, then = route(visit.choice, bases[visit.label])
        if visit.is_fixed:
            then = NONE if EXIT in visit.choice.chances else number + 1
        service = for_class(routing.service, visit.station, visit.label)
        waits = for_class(patience, visit.station, visit.label)
        if service is None and (named := columns.named(visit.station, visit.label)) is not None:
            service = named if columns.model is None else columns.names[named]
        if service is None and traffic.visits[number] > 0:
            raise InputError(
                f"The class {visit.label!r} has no service time at {visit.station!r}. Give "
                + Setting("service", call="Network")
                + "."
            )
        taken = times(service, visit.label), times(waits, visit.label), onward
        numbers = (NONE if s is None else streams.setdefault(s, len(streams)) for s in taken)
        station = stations.index(visit.station)
        stages.append(Stage._make([station, levels[visit.label], *numbers, then]))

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
    layout = NetworkLayout(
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
    return WiredNetwork(layout, chances, traffic, max(needs))


def _rows_needed(traffic: Traffic, is_among: np.ndarray) -> float:
    """The mean visits to these stages, with room for draws in which customers return more."""
    mean = traffic.visits[is_among].sum()
    return 1.3 * mean if traffic.repeats(is_among) else mean


def _levels(priority: object, labels: list[str]) -> dict[str, int]:
    """Each class's priority. Those that are not listed come last, together."""
    order = [] if priority is None else _as_list(priority)
    if order and len(labels) < 2:
        of_table = read_setting("classes")
        of_network = Setting("classes", call="Network")
        raise InputError(
            "Priorities need classes. Give " + of_table + ", or their shares as " + of_network + "."
        )
    levels: dict[str, int] = {}
    for level, equals in enumerate(tier for tier in order if tier != []):
        for label in map(str, _as_list(equals)):
            check_choice("class in priority", label, labels)
            if levels.setdefault(label, level) != level:
                raise InputError(f"The class {label!r} has two places in priority. Give it one.")
    return dict.fromkeys(labels, len(set(levels.values()))) | levels


def _as_list(given: object) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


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
