"""What a network's runs show beside their outputs: the bottleneck, and the chance of overload."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxinput.notes import Note, info
from jaxinput.simulation.network.layout import NONE, Layout
from jaxinput.simulation.network.settling import Flows

BOTTLENECK = "bottleneck"
_ROUNDING = 1e-5


def chance_of_overload(layout: Layout, means: Mapping[str, np.ndarray]) -> float | None:
    """At any station or pool that sheds no customers."""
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


def _loads(layout: Layout, means: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    is_alone = len(layout.resources) == 1
    outputs = {
        name: "utilisation" if is_alone else f"utilisation[{name}]" for name in layout.resources
    }
    return {name: means[output] for name, output in outputs.items() if output in means}


def bottleneck_notes(
    layout: Layout, flows: Flows, means: Mapping[str, np.ndarray]
) -> Iterator[Note]:
    if len(layout.resources) == 1:
        return
    loads = _loads(layout, means)
    busy = [float(loads[name].mean()) if name in loads else None for name in layout.resources]
    throughputs = [np.mean(means.get(f"throughput[{name}]", 0)) for name in layout.stations]
    names = "share_abandoning", "share_lost" if layout.blocks_within else "share_blocked"
    completing = 1 - sum(np.mean(means.get(name, 0)) for name in names)
    said = "No station can run short of servers."
    busiest = None
    if loads:
        busiest = max(loads, key=lambda name: loads[name].mean())
        said = f"The bottleneck is {busiest!r}, whose utilisation is {loads[busiest].mean():.0%}."
    yield info(
        BOTTLENECK,
        said,
        resource=busiest,
        stations=layout.stations,
        pools=layout.pools,
        pool_of=[layout.resources[n] if n != NONE else None for n in layout.pool_of],
        utilisation=busy,
        throughput=throughputs,
        arriving=float(means["throughput"].mean() / max(completing, 1e-9)),
        entering=np.asarray(flows.entering).tolist(),
        onward=np.asarray(flows.onward).tolist(),
    )
