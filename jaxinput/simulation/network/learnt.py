"""Fill in what a network's settings leave open from what its log shows: staff, pauses and cases."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxinput.data.rosters import Jobs, described, learn_servers
from jaxinput.data.week import DAY_SLOTS, HALF_HOUR
from jaxinput.errors import InputError
from jaxinput.notes import Note, info, read_setting
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.log_records import Customers, Team
from jaxinput.runtime.log_terms import CAPACITY, CASES, DAY, PATIENCE, SECONDS, WEEKDAYS, weekday
from jaxinput.simulation.network.bare import run_bare
from jaxinput.simulation.network.bound import BoundNetwork, bind
from jaxinput.simulation.network.description import Description, InputColumns
from jaxinput.simulation.network.routing import STATION, Routing, read_routing
from jaxinput.simulation.network.shifts import goes_by_the_clock
from jaxinput.simulation.settings import marginal_quantiles

# The level of a roster without names is sought within this factor of the servers seen busy.
_MOST_CORRECTION = 2.0
_BISECTIONS = 9
_REPLAYS = 4
_LEAST_WAITS = 0.02
_MOST_REPLAYED = 50_000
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
    if customers is None or columns.origin.activities or len(routing.stations) > 1:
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
    team = _servers_of(customers, service.tobytes(), patience, origin.time_unit)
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
        servers=servers | {name: _as_shifts(roster) for name, roster in rosters.items()},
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


def _as_shifts(roster: np.ndarray) -> Any:
    """One number, or a dict by the time at which each shift starts."""
    counts = [int(x) if isinstance(x, float) and x.is_integer() else x for x in roster.tolist()]
    starts = [slot for slot, count in enumerate(counts) if count != counts[slot - 1]]
    if not starts and not isinstance(counts[0], float):
        return counts[0]

    def clock(slot: int) -> str:
        hours, minutes = divmod(slot % DAY_SLOTS * HALF_HOUR // 60, 60)
        return f"{WEEKDAYS[slot // DAY_SLOTS][:3]} {hours:02}:{minutes:02}"

    return {clock(slot): counts[slot] for slot in starts or [0]}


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


@lru_cache(maxsize=8)
def _servers_of(
    customers: Customers, services: bytes, patience: tuple[float, ...], unit: str
) -> Team | None:
    """The servers of a log of arrivals. Without names, their level is fitted to the waits.

    Those who are busy while others wait are too few, since they leave out any who are between jobs.
    """
    assert customers.waits is not None
    service = np.frombuffer(services)
    is_known = ~np.isnan(customers.waits)
    is_served = is_known & (service > 0)
    if customers.has_abandoned is not None:
        is_served &= ~customers.has_abandoned
    if is_served.sum() < 2:
        return None
    joins = customers.times + DAY * (
        0 if customers.first_day is None else weekday(customers.first_day)
    )
    leaves = joins + customers.waits * SECONDS[unit]
    # A wait that nearly everyone has is not for a server, and the staff must not be blamed for it.
    least = np.quantile(customers.waits[is_served], _LEAST_WAITS)
    joins = np.minimum(joins + least * SECONDS[unit], np.nan_to_num(leaves, nan=np.inf))
    person = np.full(len(joins), -1) if customers.person is None else customers.person
    jobs = Jobs(0 * person, person, joins, leaves, leaves + service * SECONDS[unit])
    team = learn_servers(jobs.take(is_served), joins[is_known], leaves[is_known])
    if team.people or not team.doubt:
        return team

    generator = np.random.default_rng(0)
    shape = min(len(joins), _MOST_REPLAYED), _REPLAYS
    gaps = np.diff(np.sort(joins), prepend=0)[: shape[0], None] / SECONDS[unit]
    donated = generator.choice(service[is_served], shape)
    times = [
        gaps + 0 * donated,
        np.where(np.isnan(service[: shape[0], None]), donated, service[: shape[0], None]),
    ]
    times += [generator.choice(patience, shape)] if patience else []
    inputs = to_device(np.array(times))
    keys = jax.random.split(jax.random.key(0), _REPLAYS)

    def scaled(log_factor: float) -> np.ndarray:
        staff = np.maximum(team.on_duty * np.exp(log_factor), 1).round(2)
        return np.where(team.on_duty >= 1, staff, team.on_duty)

    observed = np.nanmean((leaves - joins)[: shape[0]]) / SECONDS[unit]
    ends = np.log(_MOST_CORRECTION) * np.array([-1.0, 1.0])
    for _ in range(_BISECTIONS):
        replay = Description(
            {STATION: _as_shifts(scaled(ends.mean()))},
            service={STATION: 1},
            patience=2 if patience else None,
            time_unit=unit,
            interarrival=0,
            warmup=0,
            leaves_at_zero=True,
        )
        wait = np.mean(run_bare(replay, BoundNetwork, keys, inputs)["mean_wait"])
        ends[int(wait < observed)] = ends.mean()
    return replace(team, on_duty=scaled(ends.mean()))
