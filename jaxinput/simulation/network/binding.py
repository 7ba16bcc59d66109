"""Settle a network's description against its inputs, and size its buffers."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxinput.errors import InputError, check_probability
from jaxinput.notes import Note, caution, info
from jaxinput.numerics.arrays import parameter, to_device
from jaxinput.runtime.log_terms import HOURS, PATIENCE, SECONDS
from jaxinput.runtime.text import listing, quoted
from jaxinput.simulation import settings
from jaxinput.simulation.network.bound import MOST_BLOCKS, MOST_TIMERS, BoundNetwork
from jaxinput.simulation.network.description import Columns, Description, by_station
from jaxinput.simulation.network.layout import NONE, Layout
from jaxinput.simulation.network.measures import Wanted
from jaxinput.simulation.network.routing import read_routing
from jaxinput.simulation.network.settling import Flows
from jaxinput.simulation.network.shifts import (
    UNLIMITED,
    Clock,
    OpeningHours,
    Roster,
    Shifts,
    goes_by_the_clock,
    read_number,
    read_shifts,
)
from jaxinput.simulation.network.wiring import Wiring, wire

_LIKELY_WAITING = 32


def bind(
    written: Description, columns: Columns, kind: type[BoundNetwork] = BoundNetwork
) -> tuple[BoundNetwork, list[Note]]:
    given, assumed = _with_patience(written.with_constants(columns.names), columns)
    routing = read_routing(given, columns)
    stated = by_station("capacity", given.capacity, routing.stations)
    capacity = np.array(
        [
            read_number(f"The capacity of {n!r}", stated.get(n, "unlimited"))
            for n in routing.stations
        ],
        np.int32,
    )
    wiring = wire(given, columns, routing, tuple((capacity < UNLIMITED).tolist()))
    layout = wiring.layout
    arrivals = columns.arrivals(routing.gaps)
    written.check_constants(columns.names, {*layout.time_columns, routing.classes.column})
    if columns.model is not None:
        settings.check_never_negative(columns.model, layout.time_columns, "Times")
    unit = arrivals.unit if arrivals else columns.facts.get("unit", given.time_unit)
    if given.time_unit not in (None, unit):
        raise InputError(
            f"The log was read in {unit}, not {given.time_unit}. Give `read_table(time_unit=…)`."
        )
    clock = Clock(unit, columns.first_weekday(layout.gaps), given.shift_length)
    shifts, notes = _staffing(given, columns, layout, clock)
    servers = np.array([max(own.servers) for own in shifts])
    if cramped := [
        n
        for n, own, room in zip(layout.stations, servers, capacity, strict=False)
        if room < own < UNLIMITED
    ]:
        said = (
            "A capacity counts those being served too, so not all the servers of "
            f"{quoted(cramped)} can be used."
        )
        notes.append(caution("servers-over-capacity", said))

    wanted = Wanted(tuple((servers < UNLIMITED).tolist()))
    if given.by_hour:
        is_open = np.asarray(arrivals.is_open) if arrivals else np.ones(HOURS, bool)
        hours = np.flatnonzero(
            is_open.reshape(-1, HOURS, is_open.shape[-1] // HOURS).any(axis=(0, 2))
        )
        wanted = wanted._replace(
            hours=tuple(hours.tolist()), hour_length=float(clock.in_units(SECONDS["h"]))
        )
    flows = _flows(wiring, columns)
    threshold = 0.0 if given.threshold is None else given.threshold
    bound = kind(
        layout,
        wanted,
        Roster.of(shifts),
        to_device(capacity),
        list(map(to_device, wiring.chances)),
        flows,
        parameter("threshold", threshold, at_least=0, scalar=True),
        to_device(check_probability("percentile", given.percentile)),
        arrivals and OpeningHours.of(arrivals),
        given.warmup,
        _timers(layout, flows, columns, servers, capacity),
        min(math.ceil(wiring.rows - 1e-3), MOST_BLOCKS) - 1,
    )
    return bound, [*assumed, *routing.notes, *notes]


def _with_patience(given: Description, columns: Columns) -> tuple[Description, list[Note]]:
    if given.patience is not None or not columns.has_patience:
        return given, []
    said = f"Customers abandon any queue in which they wait as long as their {PATIENCE!r}."
    return replace(given, patience=PATIENCE), [info("patience-assumed", said)]


def stated_servers(given: Description, layout: Layout) -> dict[str, object]:
    if isinstance(given.servers, Mapping) and not goes_by_the_clock(given.servers):
        return by_station("servers", given.servers, layout.resources)
    return {} if given.servers is None else dict.fromkeys(layout.stations, given.servers)


def _staffing(
    given: Description, columns: Columns, layout: Layout, clock: Clock
) -> tuple[list[Shifts], list[Note]]:
    servers = stated_servers(given, layout)
    notes = []
    if lacking := [pool for pool in layout.pools if pool not in servers]:
        raise InputError(f"Say how many staff there are in {quoted(lacking)}, among the servers.")
    for name, pool in zip(layout.stations, layout.pool_of, strict=True):
        if pool != NONE:
            servers.setdefault(name, "unlimited")
    busy = dict(
        zip(*(columns.facts.get(fact, ()) for fact in ("activities", "most_busy")), strict=True)
    )
    if seen := {
        name: busy[name] for name in layout.stations if name in busy and name not in servers
    }:
        said = (
            "The servers are taken to be the most that the log shows busy at once: "
            f"{listing((f'{count} at {name!r}' for name, count in seen.items()), most=60)}. "
            "There may be more, or fewer in some shifts."
        )
        notes.append(caution("servers-from-log", said, stations=[*seen], servers=[*seen.values()]))
    servers |= seen
    if single := [name for name in layout.stations if name not in servers]:
        notes.append(
            caution(
                "servers-assumed",
                f"One server each is assumed at {quoted(single)}.",
                stations=single,
            )
        )
    each = [
        read_shifts(f"the servers of {n!r}", servers.get(n, 1), clock) for n in layout.resources
    ]
    return each, notes


def _flows(wiring: Wiring, columns: Columns) -> Flows:
    traffic = wiring.traffic
    layout = wiring.layout
    is_at = np.eye(len(layout.stations))[[stage.station for stage in layout.stages]]
    between = is_at.T @ (traffic.visits[:, None] * traffic.chances) @ is_at
    onward = between / np.maximum(traffic.visits @ is_at, 1e-30)[:, None]
    moments = np.zeros((len(layout.streams) + 1, 2))  # The last row is for the lack of a stream.
    for number, stream in enumerate(layout.streams):
        if stream.is_constant:
            moments[number] = wiring.chances[stream.chances] ** np.array([1, 2])
        elif not stream.stations:
            moments[number] = columns.means[stream.column], columns.mean_squares[stream.column]
    visits = is_at.T * traffic.visits
    work, work_squared = (visits @ moments[[stage.service for stage in layout.stages]]).T
    patience = visits @ moments[[stage.patience for stage in layout.stages], 0]
    return Flows(traffic.entering @ is_at, onward, visits.sum(axis=1), work, work_squared, patience)


def _timers(
    layout: Layout, flows: Flows, columns: Columns, servers: np.ndarray, capacity: np.ndarray
) -> int:
    """As many as there are servers, unless far fewer will do. Too few are grown later."""
    rate = 1 / max(columns.means[layout.gaps], 1e-30)
    if (arrivals := columns.arrivals(layout.gaps)) is not None:
        rate = float(np.max(arrivals.rates)) / arrivals.slot_length
    loads = rate * np.stack([flows.work, flows.patience])
    serving, waiting = 1.5 * loads + 6 * np.sqrt(loads) + 8 * (loads > 0)
    most = np.where(layout.members, servers[:, None], UNLIMITED).min(axis=0)
    if columns.model is None:
        serving = np.where(most < UNLIMITED, most, 2 * _LIKELY_WAITING)
        waiting = 8 * waiting
    else:
        waiting = np.minimum(waiting, _LIKELY_WAITING)
    total = np.minimum(np.minimum(serving, most) + waiting, capacity).sum()
    return min(4 * max(math.ceil(total / 4), 1), MOST_TIMERS)
