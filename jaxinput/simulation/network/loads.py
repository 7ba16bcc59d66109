"""The load on each station: the warm-up that it needs, the bottleneck, and overload.

For the warm-up, a queue's work is taken as reflected Brownian motion (Abate and Whitt, 1987). To
that is added the time in which the servers fill.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxinput.marginals.arrivals import Arrivals, parts_of_a_day
from jaxinput.simulation.base import Settling
from jaxinput.simulation.network.description import NONE, InputColumns
from jaxinput.simulation.network.layout import NetworkLayout, WiredNetwork
from jaxinput.simulation.network.shifts import UNLIMITED, Roster

# The motion's mean is within 5% of its limit after so many times its variance over its drift².
_RELAXATIONS = 2.15
# After so many mean lifetimes, under 1% of an exponential start is left.
_LIFETIMES = 5
_ROUNDING = 1e-5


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


def fitted_flows(wiring: WiredNetwork, columns: InputColumns) -> Flows:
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


def settling(
    layout: NetworkLayout, flows: Flows, roster: Roster, capacity: np.ndarray, columns: InputColumns
) -> Settling:
    rate, dispersion = _arrival_process(columns, layout.gaps)
    lengths = np.asarray(roster.lengths, float)
    servers = np.average(np.asarray(roster.servers), axis=0, weights=lengths)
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

    cycle = lengths.sum() if len(lengths) > 1 else 0.0
    if (arrivals := columns.arrivals(layout.gaps)) is not None:
        cycle = max(cycle, arrivals.rates.size * arrivals.slot_length)
        time = 0.0 if time <= _closed_at_the_start(arrivals) else time
    return Settling(float(time), float(cycle), rate)


def _arrival_process(columns: InputColumns, gaps: int) -> tuple[float, float]:
    """The mean rate, and the variance of a long count over its mean."""
    if (arrivals := columns.arrivals(gaps)) is None:
        mean = max(columns.means[gaps], 1e-30)
        return float(1 / mean), float(columns.mean_squares[gaps] / mean**2 - 1)
    of_days, of_hours = np.asarray(arrivals.variances, float)
    dispersion = 1 + arrivals.daily * (of_days + of_hours / parts_of_a_day(arrivals.daily))
    return float(np.mean(np.asarray(arrivals.rates))) / arrivals.slot_length, dispersion


def _closed_at_the_start(arrivals: Arrivals) -> float:
    """The length of the closure in which a run begins, or 0."""
    is_open = np.asarray(arrivals.is_open).ravel()
    return (is_open.argmax() + is_open[::-1].argmax()) * arrivals.slot_length


def chance_of_overload(layout: NetworkLayout, means: Mapping[str, np.ndarray]) -> float | None:
    """The share of the draws that overload a station or a pool which sheds no customers."""
    loads = _loads(layout, means)
    sheds = {stage.station for stage in layout.stages if stage.patience != NONE}
    sheds |= set(np.flatnonzero(layout.is_limited).tolist())
    is_overloaded = [
        overloads(loads[name])
        for name, members in zip(layout.resources, layout.members, strict=True)
        if name in loads and set(np.flatnonzero(members).tolist()) - sheds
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
