"""What a network's runs show beside their outputs: the bottleneck, instability and the warm-up."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxinput.notes import Note, caution, info, warning
from jaxinput.simulators.network.layout import NONE, Layout

BOTTLENECK = "bottleneck"

# Waits have settled once they are within this share of their later level.
_SETTLED = 0.05
_LEAST_RUNS = 100


class Flows(NamedTuple):
    """By station, under the fitted model."""

    entering: np.ndarray
    onward: np.ndarray
    work: np.ndarray
    """Roughly, the service time that an arrival brings."""


def load_notes(layout: Layout, flows: Flows, means: Mapping[str, np.ndarray]) -> Iterator[Note]:
    def of(name: str, part: str) -> np.ndarray | None:
        return means.get(name if len(layout.resources) == 1 else f"{name}[{part}]")

    loads = {n: own for n in layout.resources if (own := of("utilisation", n)) is not None}
    sheds = {own.station for own in layout.stages if own.patience != NONE}
    sheds |= set(np.flatnonzero(layout.is_limited).tolist())
    for name, members in zip(layout.resources, layout.members, strict=True):
        if name in loads and set(np.flatnonzero(members).tolist()) - sheds:
            yield from unstable_notes(
                loads[name],
                "The queue" if len(layout.resources) == 1 else f"The queue for {name!r}",
            )
    if len(layout.resources) == 1:
        return
    busy = [float(loads[name].mean()) if name in loads else None for name in layout.resources]
    throughputs = [np.mean(means.get(f"throughput[{name}]", 0)) for name in layout.stations]
    names = "share_abandoning", "share_lost" if layout.blocks_within else "share_blocked"
    completing = 1 - sum(np.mean(means.get(name, 0)) for name in names)
    said, busiest = "No station can run short of servers.", None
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


def unstable_notes(utilisations: np.ndarray, what: str = "The queue") -> list[Note]:
    unstable, draws = int((utilisations >= 1).sum()), len(utilisations)
    if not unstable:
        return []
    where = f" in {unstable:,} of {draws:,} posterior draws" if draws > 1 else ""
    return [
        warning(
            "unstable-queue",
            f"{what} is unstable{where}: work arrives at least as fast as it can be served. "
            "Waits then grow with the horizon and have no long-run value. Add servers.",
            draws=unstable,
        )
    ]


def warmup_notes(waits: np.ndarray, size: int, warmup: int) -> list[Note]:
    """Welch's method, on the (runs, batches) mean waits of ``size`` customers each."""
    waits = waits[np.isfinite(waits[:, 0])]
    waits = waits[:, np.isfinite(waits).all(axis=0)].astype(float)
    if len(waits) < _LEAST_RUNS or waits.shape[1] < 8 or not waits.any():
        return []
    # The last to arrive are overtaken by nobody, so they wait less.
    waits, half = waits[:, :-1], waits.shape[1] // 2
    later = waits[:, half:].mean(axis=1)
    short = later[:, None] - waits[:, :half]
    errors = short.std(axis=0) / np.sqrt(len(short))
    is_low = short.mean(axis=0) > np.maximum(_SETTLED * later.mean(), 2 * errors)
    needed = size * int(np.append(is_low, False).argmin())
    if needed >= size * (half - half // 4):
        said = (
            f"Waits are still growing after {needed:,} customers, so the outputs are of a run of "
            "this length from empty. For long-run values, give a longer `horizon=…`."
        )
        return [caution("warm-up", said, needed=None)]
    said = f"Waits settle within about {max(needed, size):,} customers"
    if needed <= warmup or (not needed and not warmup):
        return [info("warm-up", f"{said}, so the warm-up of {warmup:,} is enough.", needed=needed)]
    said += (
        f", and the warm-up is {warmup:,}. For long-run values, give `Network(warmup={needed})`."
    )
    return [caution("warm-up", said, needed=needed)]
