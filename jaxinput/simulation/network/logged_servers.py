"""The servers behind a log of arrivals, and a roster as the setting that would give it."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxinput.data.rosters import Jobs, learn_servers
from jaxinput.data.week import DAY_SLOTS, HALF_HOUR
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.log_records import Customers, Team
from jaxinput.runtime.log_terms import DAY, SECONDS, WEEKDAYS, weekday
from jaxinput.simulation.network.bare import run_bare
from jaxinput.simulation.network.bound import BoundNetwork
from jaxinput.simulation.network.description import Description
from jaxinput.simulation.network.routing import STATION

# The level of a roster without names is sought within this factor of the servers seen busy.
_MOST_CORRECTION = 2.0
_BISECTIONS = 9
_REPLAYS = 4
_LEAST_WAITS = 0.02
_MOST_REPLAYED = 50_000


@lru_cache(maxsize=8)
def servers_of(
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
            {STATION: as_shifts(scaled(ends.mean()))},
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


def as_shifts(roster: np.ndarray) -> Any:
    """One number, or a dict by the time at which each shift starts."""
    counts = [int(x) if isinstance(x, float) and x.is_integer() else x for x in roster.tolist()]
    starts = [slot for slot, count in enumerate(counts) if count != counts[slot - 1]]
    if not starts and not isinstance(counts[0], float):
        return counts[0]

    def clock(slot: int) -> str:
        hours, minutes = divmod(slot % DAY_SLOTS * HALF_HOUR // 60, 60)
        return f"{WEEKDAYS[slot // DAY_SLOTS][:3]} {hours:02}:{minutes:02}"

    return {clock(slot): counts[slot] for slot in starts or [0]}
