"""From the routing to the tables that the loop reads, with the traffic of the fitted model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Setting, read_setting
from jaxinput.runtime.log_records import Cases
from jaxinput.runtime.log_terms import CAPACITY, CASES, DELAY, EXIT
from jaxinput.runtime.text import quoted
from jaxinput.simulation.network.description import (
    NONE,
    Description,
    InputColumns,
    by_station,
    for_class,
)
from jaxinput.simulation.network.layout import (
    CaseSteps,
    Choices,
    NetworkLayout,
    Stages,
    Streams,
    Wiring,
)
from jaxinput.simulation.network.routing import Choice, Routing, Visit, steps_of

# The traffic is solved for with a dense matrix of them.
_MOST_STAGES = 4096
_LEAST_CASE_CELLS = 1024


class _Stream(NamedTuple):
    column: int
    constant: float = 0.0
    of_class: int = NONE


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

    @property
    def length_squared(self) -> float:
        """The mean square of the number of a customer's visits."""
        ahead = np.linalg.solve(np.eye(len(self.visits)) - self.chances, np.ones(len(self.visits)))
        return float(self.visits @ (2 * ahead - 1))

    def repeats(self, is_among: np.ndarray) -> bool:
        """Whether one customer can pass through these stages twice."""
        return bool(self.leads_to[np.ix_(is_among, is_among)].any())


class WiredNetwork(NamedTuple):
    layout: NetworkLayout
    wiring: Wiring
    traffic: Traffic
    moments: dict[str, np.ndarray]
    """For each of a visit's times, its mean and its mean square by stage."""
    rows: float
    """For each arrival, about the most that a stream needs."""
    delay_columns: set[int]
    """The columns of times that may be negative."""


def wire(
    given: Description, columns: InputColumns, routing: Routing, is_limited: tuple[bool, ...]
) -> WiredNetwork:
    labels = list(routing.classes.chances)
    stations = routing.stations
    cases = routing.cases
    visits = [visit for label in labels for visit in routing.visits[label]]
    if len(visits) > _MOST_STAGES:
        raise InputError(
            f"The classes have over {_MOST_STAGES:,} stations between them. Merge some."
        )
    bases = {label: [visit.label for visit in visits].index(label) for label in labels}
    traffic = Traffic.of(routing, visits, bases)
    stated = {
        "service": routing.service,
        "patience": by_station("patience", given.patience, stations, labels),
        "delay": by_station("delay", given.delay, stations, labels),
    }
    taken = {
        name: [_time(name, stated[name], visit, columns, routing) for visit in visits]
        for name in stated
    }
    follows_only_cases = cases is not None and not columns.routes
    for visit, service, count in zip(visits, taken["service"], traffic.visits, strict=True):
        if service is None and count > 0 and not follows_only_cases:
            raise InputError(
                f"The class {visit.label!r} has no service time at {visit.station!r}. Give "
                + Setting("service", call="Network")
                + "."
            )
    moments = {name: np.array([_moments(s, columns) for s in taken[name]]).T for name in taken}
    columns_of = {name: {s.column for s in taken[name] if s} - {NONE} for name in taken}
    taken["route"] = [_Stream(v.choice.column) if _is_read(v.choice) else None for v in visits]
    streams, numbers, rows = _streams(taken, traffic, routing, is_log=bool(columns.routes or cases))

    def stages_of(choice: Choice, label: str, fixed: int | None) -> list[int]:
        """The stages to which a choice leads. On a fixed route there is only one."""
        return [
            NONE
            if name == EXIT
            else bases[label] + stations.index(name)
            if fixed is None
            else fixed
            for name in choice.chances
        ]

    entries = []
    for label, entry in routing.entries.items():
        entry = Choice({stations[0]: 1.0}) if follows_only_cases else entry
        fixed = bases[label] if routing.visits[label][0].is_fixed else None
        entries.append((entry, entry.column, stages_of(entry, label, fixed)))
    routes = []
    for number, visit in enumerate(visits):
        choice = Choice({EXIT: 1.0}) if follows_only_cases else visit.choice
        onward = stages_of(choice, visit.label, number + 1 if visit.is_fixed else None)
        routes.append((choice, numbers["route"][number], onward))

    levels = _levels(given.priority, labels)
    station_of = np.array([stations.index(visit.station) for visit in visits])
    stages = Stages(
        station_of,
        np.array([levels[visit.label] for visit in visits]),
        {name: numbers[name] for name in stated},
    )
    steps = None
    if cases is not None:
        steps = _case_steps(cases, columns, routing, visits, stated)
        for name, times in (("service", cases.service), ("delay", np.maximum(cases.delay, 0))):
            observed = _case_moments(times, cases, columns, routing)
            moments[name] = np.where(steps.is_overruled[name], moments[name], observed)
    has_delays = any(taken["delay"]) or (cases is not None and bool(cases.delay.any()))
    is_impatient = np.isin(range(len(stations)), station_of[numbers["patience"] != NONE])
    is_met = np.array(is_limited)[station_of]
    pools, pool_of = _pools(given.pools, stations)
    layout = NetworkLayout(
        stations,
        pools,
        pool_of,
        routing.gaps,
        tuple(sorted({routing.gaps}.union(*columns_of.values()))),
        columns.position(CAPACITY) if given.doubts else NONE,
        "class" if routing.classes.column == NONE else columns.names[routing.classes.column],
        tuple(labels),
        1 + int(stages.level.max()),
        tuple(is_impatient.tolist()),
        is_limited,
        (len(stations) > 1 or has_delays)
        and bool(is_met[(traffic.chances > 0).any(axis=0) | (cases is not None)].any()),
        bool(is_met[traffic.entering > 0].any()),
        has_delays,
        any(taken["route"]),
        bool((streams.of_class != NONE).any()),
    )
    classes = _choices([(routing.classes, routing.classes.column, range(len(labels)))])
    wiring = Wiring(stages, streams, classes, _choices(entries), _choices(routes), steps)
    signed = columns_of["delay"] - columns_of["service"] - columns_of["patience"] - {routing.gaps}
    return WiredNetwork(layout, wiring, traffic, moments, rows, signed)


def _time(
    name: str, stated: Mapping[str, Any], visit: Visit, columns: InputColumns, routing: Routing
) -> _Stream | None:
    """A stage's service time, patience or delay: as it was stated, or else by a column's name."""
    time = for_class(stated, visit.station, visit.label)
    if isinstance(time, float):
        return _Stream(NONE, time)
    if time is not None:
        column = columns.position(time)
    elif name == "patience":
        return None
    else:
        column = columns.named(DELAY * (name == "delay") + visit.station, visit.label)
    if column is None:
        return None
    if columns.depends_on_class(column) and routing.classes.column != NONE:
        return _Stream(column, of_class=list(routing.classes.chances).index(visit.label))
    return _Stream(column)


def _moments(stream: _Stream | None, columns: InputColumns) -> tuple[float, float]:
    if stream is None or stream.column == NONE:
        time = max(stream.constant, 0) if stream else 0
        return time, time**2
    return columns.means[stream.column], columns.mean_squares[stream.column]


def _is_read(choice: Choice) -> bool:
    return choice.column != NONE and len(choice.chances) > 1


def _streams(
    taken: Mapping[str, list[_Stream | None]], traffic: Traffic, routing: Routing, is_log: bool
) -> tuple[Streams, dict[str, np.ndarray], float]:
    """The distinct streams, each stage's by number, and the rows that one arrival needs."""
    distinct = [*dict.fromkeys(stream for each in taken.values() for stream in each if stream)]
    places = {stream: number for number, stream in enumerate(distinct)} | {None: NONE}
    numbers = {name: np.array([places[stream] for stream in taken[name]]) for name in taken}
    table = np.array(list(numbers.values()))
    shares = list(routing.classes.chances.values())
    needs = [1.0]
    is_in_turn = np.zeros(len(distinct) + 1, bool)
    for number, stream in enumerate(distinct):
        is_reader = (table == number).any(axis=0)
        # A log's durations are in the order of their visits, not of the cases' arrivals.
        if stream.column != NONE and (is_log or traffic.repeats(is_reader)):
            is_in_turn[number] = True
            share = 1 if stream.of_class == NONE else shares[stream.of_class]
            needs.append(_rows_needed(traffic, is_reader) / max(share, 1e-9))
    column, constant, of_class = map(np.array, zip(*distinct, _Stream(NONE), strict=True))
    streams = Streams(column, constant, is_in_turn, np.where(is_in_turn, of_class, NONE))
    return streams, numbers, max(needs)


def _choices(rows: Sequence[tuple[Choice, int, Sequence[int]]]) -> Choices:
    """From each choice with its source and its outcomes."""
    most = max(len(outcomes) for *_, outcomes in rows)
    edges = np.full((len(rows), most - 1), np.inf)
    table = np.full((len(rows), most), NONE)
    for row, (choice, source, outcomes) in enumerate(rows):
        widths = list(choice.chances.values()) if source == NONE else np.ones(len(outcomes))
        edges[row, : len(outcomes) - 1] = np.cumsum(widths)[:-1]
        table[row, : len(outcomes)] = outcomes
    return Choices(np.array([source for _, source, _ in rows]), edges, table)


def _case_steps(
    cases: Cases,
    columns: InputColumns,
    routing: Routing,
    visits: list[Visit],
    stated: Mapping[str, Mapping[str, Any]],
) -> CaseSteps:
    labels = list(routing.classes.chances)
    followed = [columns.named(CASES, label) for label in labels]
    if None in followed:
        raise InputError("Observed cases keep the log's own classes. Leave classes at those.")

    def padded(values: np.ndarray) -> np.ndarray:
        """To a power of two, so that logs of about one size share a program."""
        size = max(1 << len(values).bit_length(), _LEAST_CASE_CELLS)
        return np.pad(values, (0, size - len(values)), "edge")

    times = {"service": cases.service.astype(float), "delay": cases.delay.astype(float)}
    return CaseSteps(
        np.array(followed),
        len(routing.stations) * np.arange(len(labels)),
        padded(cases.firsts[:-1]),
        padded(_stations_of(cases, columns, routing)),
        padded(np.isin(np.arange(len(cases.activity)) + 1, cases.firsts)),
        {name: padded(times[name]) for name in times},
        {
            name: np.array(
                [for_class(stated[name], v.station, v.label) is not None for v in visits]
            )
            for name in times
        },
    )


def _stations_of(cases: Cases, columns: InputColumns, routing: Routing) -> np.ndarray:
    places = {name: number for number, name in enumerate(routing.stations)}
    return np.array([places.get(name, NONE) for name in columns.origin.activities])[cases.activity]


def _case_moments(
    times: np.ndarray, cases: Cases, columns: InputColumns, routing: Routing
) -> np.ndarray:
    stations = _stations_of(cases, columns, routing)
    by_class = []
    for label in routing.classes.chances:
        steps = steps_of(cases, routing.classes, label)
        count, *sums = (
            np.bincount(stations[steps], times[steps] ** power, len(routing.stations))
            for power in range(3)
        )
        by_class.append(sums / np.maximum(count, 1))
    return np.hstack(by_class)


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
