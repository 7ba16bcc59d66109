"""The load on each station: the warm-up that it needs, the bottleneck, and overload.

For the warm-up, a queue's work is taken as reflected Brownian motion (Abate and Whitt, 1987). To
that is added the time in which the servers fill, and that in which delays and pauses do.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxinput.marginals.arrivals import Arrivals, parts_of_a_day
from jaxinput.simulation.base import Settling
from jaxinput.simulation.network.description import NONE, InputColumns
from jaxinput.simulation.network.layout import NetworkLayout
from jaxinput.simulation.network.shifts import UNLIMITED, Roster
from jaxinput.simulation.network.stations import Stations
from jaxinput.simulation.network.wiring import WiredNetwork

# The motion's mean is within 5% of its limit after so many times its variance over its drift².
_RELAXATIONS = 2.15
# After so many mean lifetimes, under 1% of an exponential start is left.
_LIFETIMES = 5
_ROUNDING = 1e-5
# The warm-up and the cool-down, in a customer's mean time in delays and pauses.
_LINGERINGS_BEFORE = 3
_LINGERINGS_AFTER = 2


class Flows(NamedTuple):
    """The traffic and the work at each station, under the fitted model."""

    entering: np.ndarray
    onward: np.ndarray
    visits: np.ndarray
    """These and the rest are for one arrival, on average."""
    work: np.ndarray
    work_squared: np.ndarray
    """The sum of the squares of its service times."""
    patience: np.ndarray
    delay: np.ndarray
    pause: np.ndarray
    """The closed time that falls within its services and its delays."""


class Bottleneck(NamedTuple):
    """A network's busiest station or pool, and the flows that its runs showed."""

    resource: str | None
    """None if no station can run short of servers."""
    stations: tuple[str, ...]
    pools: tuple[str, ...]
    pool_of: list[str | None]
    utilisation: list[float | None]
    """By station, and then by pool."""
    throughput: list[float]
    arriving: float
    entering: list[float]
    onward: list[list[float]]

    @property
    def finding(self) -> str:
        if self.resource is None:
            return "No station can run short of servers."
        load = self.utilisation[(self.stations + self.pools).index(self.resource)]
        return f"The bottleneck is {self.resource!r}, whose utilisation is {load:.0%}."


def fitted_flows(wired: WiredNetwork, stations: Stations, roster: Roster) -> Flows:
    traffic = wired.traffic
    is_at = np.eye(len(wired.layout.stations))[wired.wiring.stages.station]
    between = is_at.T @ (traffic.visits[:, None] * traffic.chances) @ is_at
    onward = between / np.maximum(traffic.visits @ is_at, 1e-30)[:, None]
    visits = is_at.T * traffic.visits
    count = visits.sum(axis=1)
    service, squared = wired.moments["service"] @ visits.T
    patience, delay = (visits @ wired.moments[name][0] for name in ("patience", "delay"))
    changeover = stations.changeover
    work = (service + count * changeover) / stations.batch
    squared = (squared + 2 * service * changeover + count * changeover**2) / stations.batch
    pausing = service * stations.pauses["service"] + delay * stations.pauses["delay"]
    pause = pausing * (roster.edges[-1] / np.maximum(roster.open_before[:, -1], 1) - 1)
    return Flows(traffic.entering @ is_at, onward, count, work, squared, patience, delay, pause)


def cooling(flows: Flows) -> float:
    """How long arrivals must go on for, or the last customers would end in an emptying network."""
    return _LINGERINGS_AFTER * float(np.sum(flows.delay + flows.pause))


def settling(
    layout: NetworkLayout,
    flows: Flows,
    roster: Roster,
    capacity: np.ndarray,
    columns: InputColumns,
    rate: float,
) -> Settling:
    dispersion = _dispersion(columns, layout.gaps)
    lengths = roster.lengths
    servers = np.average(np.asarray(roster.servers)[: len(lengths), :-1], axis=0, weights=lengths)
    spare = servers - rate * (layout.members @ flows.work)
    squares = layout.members @ (flows.work_squared * np.maximum(flows.visits, 1))
    variance = rate * np.maximum(squares + (dispersion - 1) * (layout.members @ flows.work) ** 2, 0)
    queueing = np.where(spare > 0, _RELAXATIONS * variance / np.maximum(spare, 1e-30) ** 2, np.inf)

    # A queue that sheds customers settles sooner, and does so even if it is overloaded.
    visits = np.maximum(flows.visits, 1e-30)
    shedding = np.minimum(
        np.where(flows.patience > 0, _LIFETIMES * flows.patience / visits, np.inf),
        np.where(capacity < UNLIMITED, capacity.astype(float) ** 2 * flows.work / visits, np.inf),
    )
    queueing = np.minimum(queueing, np.where(layout.members, shedding, 0).max(axis=1))
    residuals = flows.visits * flows.work_squared / np.maximum(2 * flows.work, 1e-30)
    # Any other overloaded queue has no level to wait for.
    time = queueing[np.isfinite(queueing)].max(initial=0) + _LIFETIMES * residuals.sum()
    time += _LINGERINGS_BEFORE * flows.delay.sum()

    cycle = lengths.sum() if np.any(roster.has_shifts) else 0.0
    if (arrivals := columns.arrivals(layout.gaps)) is not None:
        cycle = max(cycle, arrivals.rates.size * arrivals.slot_length)
        time = 0.0 if time <= _closed_at_the_start(arrivals) else time
    return Settling(float(time + _LINGERINGS_BEFORE * flows.pause.sum()), float(cycle), rate)


def arrival_rate(columns: InputColumns, gaps: int, demand: float) -> float:
    """The mean rate. Arrivals on the clock already have the demand in them."""
    if (arrivals := columns.arrivals(gaps)) is None:
        return float(demand / max(columns.means[gaps], 1e-30))
    return float(np.mean(np.asarray(arrivals.rates))) / arrivals.slot_length


def _dispersion(columns: InputColumns, gaps: int) -> float:
    """The variance of a long count of arrivals over its mean."""
    if (arrivals := columns.arrivals(gaps)) is None:
        return float(columns.mean_squares[gaps] / max(columns.means[gaps], 1e-30) ** 2 - 1)
    of_days, of_hours = np.asarray(arrivals.variances, float)
    return 1 + arrivals.daily * (of_days + of_hours / parts_of_a_day(arrivals.daily))


def _closed_at_the_start(arrivals: Arrivals) -> float:
    """The length of the closure in which a run begins, or 0."""
    is_open = np.asarray(arrivals.is_open).ravel()
    return (is_open.argmax() + is_open[::-1].argmax()) * arrivals.slot_length


def chance_of_overload(layout: NetworkLayout, means: Mapping[str, np.ndarray]) -> float | None:
    """The share of the draws that overload a station or a pool which sheds no customers."""
    loads = _loads(layout, means)
    sheds = np.array(layout.is_impatient) | np.array(layout.is_limited)
    is_overloaded = [
        overloads(loads[name])
        for name, members in zip(layout.resources, layout.members, strict=True)
        if name in loads and (members & ~sheds).any()
    ]
    return float(np.any(is_overloaded, axis=0).mean()) if is_overloaded else None


def overloads(utilisations: np.ndarray) -> np.ndarray:
    """Constant times that just fill the servers form no queue, however they are rounded."""
    return utilisations > 1 + _ROUNDING


def _loads(layout: NetworkLayout, means: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    is_alone = len(layout.resources) == 1
    outputs = {
        name: "utilisation" if is_alone else f"utilisation[{name}]" for name in layout.resources
    }
    return {name: means[output] for name, output in outputs.items() if output in means}


def find_bottleneck(
    layout: NetworkLayout, flows: Flows, means: Mapping[str, np.ndarray]
) -> Bottleneck:
    loads = {name: float(load.mean()) for name, load in _loads(layout, means).items()}
    losses = "share_abandoning", "share_lost" if layout.blocks_within else "share_blocked"
    completing = 1 - sum(np.mean(means.get(name, 0)) for name in losses)
    return Bottleneck(
        resource=max(loads, key=loads.__getitem__, default=None),
        stations=layout.stations,
        pools=layout.pools,
        pool_of=[layout.resources[n] if n != NONE else None for n in layout.pool_of],
        utilisation=[loads.get(name) for name in layout.resources],
        throughput=[float(np.mean(means.get(f"throughput[{n}]", 0))) for n in layout.stations],
        arriving=float(means["throughput"].mean() / max(completing, 1e-9)),
        entering=np.asarray(flows.entering).tolist(),
        onward=np.asarray(flows.onward).tolist(),
    )
