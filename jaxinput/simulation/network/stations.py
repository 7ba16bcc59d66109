"""How the stations serve: their queues, their room, and their batches, changeovers and pauses."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxinput.errors import InputError, check_count
from jaxinput.numerics.arrays import host_floats
from jaxinput.runtime.text import quoted
from jaxinput.simulation.network.description import NONE, Description, by_station
from jaxinput.simulation.network.layout import AnyArray, NetworkLayout
from jaxinput.simulation.network.shifts import UNLIMITED, Roster


class Features(NamedTuple):
    """What the event loop must allow for, beyond what the layout says. It leaves out the rest."""

    has_shifts: bool
    varies: bool
    """Whether the number on duty may differ from the roster's, being fractional or in doubt."""
    shares_staff: bool
    """Whether a pool chooses among queues of one priority."""
    has_batches: bool
    has_changeovers: bool
    pauses: tuple[str, ...]
    """Which of ``service`` and ``delay`` may pass only in open hours."""
    leaves_at_zero: bool


class Stations(NamedTuple):
    first_queue: Int[AnyArray, " stations"]
    """A station has a queue for each priority, and may share them with others in its pool."""
    capacity: Int[AnyArray, " stations"]
    batch: Int[AnyArray, " stations"]
    changeover: Float[AnyArray, " stations"]
    pauses: dict[str, Bool[AnyArray, " stations"]]
    station: Int[AnyArray, " queues"]
    level: Int[AnyArray, " queues"]
    server: Int[AnyArray, " queues"]
    staff: Int[AnyArray, " queues"]
    """These two are resources. The one after the last is unlimited, and stands for none."""
    rivals: Int[AnyArray, "queues most"]
    """The queues that are served by the same people, itself among them."""
    doubts: Float[AnyArray, " resources"]


def read_stations(
    given: Description, layout: NetworkLayout, roster: Roster, capacity: np.ndarray
) -> tuple[Stations, Features]:
    names = layout.stations
    sizes = by_station("batch", given.batch, names)
    batch = [min(check_count(f"The batch at {n!r}", sizes.get(n, 1)), UNLIMITED) for n in names]
    changeover = _changeovers(given.changeover, layout)
    pauses = {
        "service": _pauses("pause_service", given.pause_service, names),
        "delay": _pauses("pause_delay", given.pause_delay, names) & layout.has_delays,
    }
    is_shut = (pauses["service"] | pauses["delay"]) & (roster.open_before[:, -1] == 0)
    if is_shut.any():
        shut = quoted(np.array(names)[is_shut].tolist())
        raise InputError(f"{shut} and its pool are never open together. Change their shifts.")

    nobody = len(layout.resources)
    is_ample = roster.servers.min(axis=0) >= UNLIMITED
    lines: dict[tuple[int, int], int] = {}
    first_queue = []
    for station, pool in enumerate(layout.pool_of):
        needs_only_staff = pool != NONE and is_ample[station] and batch[station] == 1
        line = nobody if needs_only_staff else station, nobody if pool == NONE else pool
        lines.setdefault(line, station)
        first_queue.append(list(lines).index(line) * layout.levels)
    server, staff = np.repeat(list(lines), layout.levels, axis=0).T
    team = np.where(staff == nobody, server, staff)
    most = np.bincount(team).max()
    stations = Stations(
        np.array(first_queue),
        capacity,
        np.array(batch),
        changeover,
        pauses,
        np.repeat(list(lines.values()), layout.levels),
        np.tile(np.arange(layout.levels), len(lines)),
        server,
        staff,
        np.array([np.resize(np.flatnonzero(team == each), most) for each in team]),
        np.array([*(given.doubts.get(name, 0.0) for name in layout.resources), 0.0]),
    )
    has_shifts = bool(np.any(roster.has_shifts))
    features = Features(
        has_shifts,
        has_shifts or bool(given.doubts),
        bool(most > layout.levels),
        max(batch) > 1,
        bool(changeover.any()),
        tuple(name for name in pauses if has_shifts and pauses[name].any()),
        given.leaves_at_zero and layout.has_patience,
    )
    return stations, features


def _changeovers(given: Any, layout: NetworkLayout) -> np.ndarray:
    """Each station's own, or else its pool's."""
    stated = by_station("changeover", given, layout.resources)
    pools = ["" if pool == NONE else layout.resources[pool] for pool in layout.pool_of]
    pairs = zip(layout.stations, pools, strict=True)
    times = host_floats(
        "changeover", [stated.get(name, stated.get(pool, 0)) for name, pool in pairs]
    )
    if times.ndim != 1 or (times < 0).any():
        raise InputError(f"A changeover is a time of at least 0, not {given!r}.")
    return times.astype(float)


def _pauses(what: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
    stated: Mapping[str, Any] = by_station(what, given, names)
    if not all(isinstance(flag, bool | np.bool_) for flag in stated.values()):
        raise InputError(f"{what} is true or false, or a dict of those by station, not {given!r}.")
    return np.array([stated.get(name, False) for name in names])
