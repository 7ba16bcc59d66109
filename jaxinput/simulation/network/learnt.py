"""Fill in what a network's settings leave open from what its log shows: staff, pauses and cases."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinput.data.rosters import described
from jaxinput.errors import InputError
from jaxinput.notes import Note, info, read_setting
from jaxinput.runtime.log_records import Team
from jaxinput.runtime.log_terms import CAPACITY, CASES, PATIENCE, SECONDS
from jaxinput.simulation.network.bound import BoundNetwork, bind
from jaxinput.simulation.network.description import Description, InputColumns
from jaxinput.simulation.network.logged_servers import as_shifts, servers_of
from jaxinput.simulation.network.routing import Routing, read_routing
from jaxinput.simulation.network.shifts import goes_by_the_clock
from jaxinput.simulation.settings import marginal_quantiles

_PATIENCE_LEVELS = 256


def bind_to_log(
    given: Description, columns: InputColumns, kind: type[BoundNetwork] = BoundNetwork
) -> tuple[BoundNetwork, list[Note]]:
    learnt, notes = with_log(given, columns)
    bound, more_notes = bind(learnt, columns, kind)
    return bound, [*notes, *more_notes]


def with_log(given: Description, columns: InputColumns) -> tuple[Description, list[Note]]:
    """The user's settings overrule the log's."""
    origin = columns.origin
    if any(name.partition(":")[0] == CASES for name in columns.names):
        given = replace(given, cases=origin.cases)
    changes = _changes(given.servers)
    if origin.customers is None and not changes:
        return given, []
    routing = read_routing(given.with_constants(columns.names), columns)
    teams, notes = _teams(given, columns, routing)
    if changes and not teams:
        raise InputError(
            f"{changes[0]!r} changes the servers that a log shows, and these inputs show none. "
            "Give their number, or read a log with its waits and " + read_setting("resource") + "."
        )
    if not teams:
        return given, []
    keeps_clock = _keeps_the_clock(columns, routing)
    if not keeps_clock:
        level = [np.full_like(t.on_duty, t.on_duty[t.on_duty >= 1].mean()) for t in teams]
        teams = {replace(t, on_duty=x): at for (t, at), x in zip(teams.items(), level, strict=True)}
    given = _staffed(given, columns, routing.stations, teams)
    if (staff := origin.staff) is not None:
        pauses = {"pause_service": staff.pause_service, "pause_delay": staff.pause_delay}
        for setting, activities in pauses.items():
            names = [origin.activities[at] for at in activities if keeps_clock]
            learnt = dict.fromkeys((name for name in names if name in routing.stations), True)
            given = replace(given, **{setting: _overruled(learnt, getattr(given, setting))})
    return given, notes


def is_a_change(servers: Any) -> bool:
    """Whether this adds to a learnt roster, as "+1" does, or takes from it."""
    return isinstance(servers, str | int) and bool(re.fullmatch(r"[-+][0-9]+", str(servers)))


def is_learnt(given: Description) -> bool:
    """Whether the servers are left to the log, or given as a change to it."""
    return given.servers is None or bool(_changes(given.servers))


def lone_service(columns: InputColumns, routing: Routing) -> np.ndarray | None:
    """Each logged customer's service time, if a log of arrivals is run through one station."""
    customers = columns.origin.customers
    if customers is None or columns.origin.activities or len(routing.stations) != 1:
        return None
    service = routing.service.get(routing.stations[0], routing.stations[0])
    if isinstance(service, float):
        return np.full(len(customers.times), service)
    return customers.column(columns.names[columns.position(service)])


def _teams(
    given: Description, columns: InputColumns, routing: Routing
) -> tuple[dict[Team, list[str]], list[Note]]:
    """Each team that the log shows, with its stations."""
    origin = columns.origin
    if origin.staff is not None:
        teams = origin.staff.teams
        return {team: [origin.activities[at] for at in team.activities] for team in teams}, []
    customers = origin.customers
    service = lone_service(columns, routing)
    if customers is None or customers.waits is None or service is None:
        return {}, []
    is_stated = not is_learnt(given)
    if is_stated and customers.person is None:
        return {}, []
    patience = ()
    if columns.has_patience and columns.model is not None:
        levels = (np.arange(_PATIENCE_LEVELS) + 0.5) / _PATIENCE_LEVELS
        patience = tuple(
            marginal_quantiles(columns.model, levels)[columns.position(PATIENCE)].tolist()
        )
    team = servers_of(customers, service.tobytes(), patience, origin.time_unit)
    if team is None:
        return {}, []
    text = f"The log shows {described(team)}."
    if is_stated:
        text = f"The log shows a changeover of {team.changeover:.0f} s after each service."
    notes = [info("staff-from-log", text)] if team.changeover or not is_stated else []
    return {replace(team, name=routing.stations[0]): [*routing.stations]}, notes


def _staffed(
    given: Description,
    columns: InputColumns,
    stations: tuple[str, ...],
    teams: Mapping[Team, list[str]],
) -> Description:
    """A station that gets servers of its own leaves its team, and takes its share of the staff."""
    origin = columns.origin
    pools = dict(given.pools or {})
    servers = _by_name(given.servers, stations, [team.name for team in teams])
    pooled = {
        name for members in pools.values() if isinstance(members, list | tuple) for name in members
    }
    rosters = {}
    changeovers = {}
    doubts = {}
    for team, members in teams.items():
        named = dict.fromkeys([team.name, *members])
        changes = [servers.pop(name) for name in named if _changes(servers.get(name))]
        kept = [name for name in members if name in stations and name not in {*pooled, *servers}]
        holders = [name for name in members if name in stations and name not in kept]
        if kept and len(members) > 1:
            pools[team.name] = kept
        holders += [team.name] if kept else []
        if team.changeover:
            seconds = SECONDS[origin.time_unit or "s"]
            changeovers |= dict.fromkeys(holders, float(f"{team.changeover / seconds:.3g}"))
        if changes and (not kept or team.name in servers):
            raise InputError(
                f"The servers of {team.name!r} are given, so they cannot be changed too."
            )
        is_plain = origin.activities and not team.people and not np.ptp(team.on_duty)
        if kept and team.name not in servers and (changes or not is_plain):
            share = _work(origin, kept) / _work(origin, members) if len(members) > 1 else 1
            rosters[team.name] = _changed(team, share, sum(map(int, changes)))
            doubts[team.name] = team.doubt
    staffed = {name for members in teams.values() for name in members}
    for name in set(origin.activities) & set(stations) - staffed - pooled:
        servers.setdefault(name, "unlimited")
    for name, count in servers.items() if origin.activities else ():
        members = set(pools.get(name, [name]))
        hours = [team.on_duty > 0 for team, theirs in teams.items() if members & set(theirs)]
        if hours and not np.any(hours, axis=0).all() and isinstance(count, int | np.integer | str):
            rosters[name] = np.where(np.any(hours, axis=0), np.array(count, object), 0)
    return replace(
        given,
        servers=servers | {name: as_shifts(roster) for name, roster in rosters.items()},
        pools=pools or None,
        changeover=_overruled(changeovers, given.changeover),
        doubts={n: doubt for n, doubt in doubts.items() if doubt and CAPACITY in columns.names},
    )


def _by_name(servers: Any, stations: tuple[str, ...], teams: list[str]) -> dict[str, Any]:
    if isinstance(servers, Mapping) and not goes_by_the_clock(servers):
        return dict(servers)
    if servers is None:
        return {}
    return dict.fromkeys(teams if _changes(servers) else stations, servers)


def _changes(servers: Any) -> list[Any]:
    """The settings among these that add to a learnt roster, or take from it."""
    is_by_name = isinstance(servers, Mapping) and not goes_by_the_clock(servers)
    return [x for x in (servers.values() if is_by_name else [servers]) if is_a_change(x)]


def _changed(team: Team, share: float, change: int) -> np.ndarray:
    """Whoever is on call stays so, and nobody is added while the team is closed."""
    is_staffed = team.on_duty >= 1
    roster = np.where(is_staffed, np.maximum(team.on_duty * share + change, 0), team.on_duty)
    if not roster[is_staffed].any():
        raise InputError(f"With {-change} fewer, nobody would be left at {team.name!r}.")
    return roster.round(2)


def _work(origin: Any, activities: list[str]) -> float:
    return sum(origin.staff.work[origin.activities.index(name)] for name in activities)


def _overruled(learnt: dict[str, Any], stated: Any) -> Any:
    if isinstance(stated, Mapping):
        return learnt | dict(stated)
    return (learnt or None) if stated is None else stated


def _keeps_the_clock(columns: InputColumns, routing: Routing) -> bool:
    """Gaps in row order, from which the nights were cut, would overwhelm a roster that has them."""
    customers = columns.origin.customers
    if columns.arrivals(routing.gaps) is not None or customers is None:
        return True
    mean_gap = columns.means[routing.gaps] * SECONDS[columns.origin.time_unit or "s"]
    return bool(mean_gap > 0.75 * np.diff(customers.times).mean())
