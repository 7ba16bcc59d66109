"""Bind a network's description to its inputs, which sizes its buffers and lets it run.

A bound network's staffing is an array, so designs share one compiled program.
"""

import math
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxinput.errors import InputError, check_probability
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, Setting, caution, info, read_setting
from jaxinput.numerics.arrays import parameter, to_device
from jaxinput.runtime.log_terms import HOURS, PATIENCE, SECONDS
from jaxinput.runtime.text import listing, quoted
from jaxinput.simulation import settings
from jaxinput.simulation.base import (
    WEIGHTS,
    Keys,
    Outputs,
    Readings,
    Runs,
    Settling,
    Simulator,
    unless_outlasted,
)
from jaxinput.simulation.network import state
from jaxinput.simulation.network.description import NONE, Description, InputColumns, by_station
from jaxinput.simulation.network.events import Loop
from jaxinput.simulation.network.layout import NetworkLayout, wire
from jaxinput.simulation.network.loads import (
    Bottleneck,
    Flows,
    chance_of_overload,
    find_bottleneck,
    fitted_flows,
    settling,
)
from jaxinput.simulation.network.measures import Measure, Measures, OptionalOutputs
from jaxinput.simulation.network.routing import read_routing
from jaxinput.simulation.network.shifts import (
    UNLIMITED,
    OpeningHours,
    Roster,
    ShiftClock,
    Shifts,
    goes_by_the_clock,
    read_number,
    read_shifts,
)
from jaxinput.simulation.network.state import History, StreamValues
from jaxinput.simulation.timing import Duration, Window

_MOST_TIMERS = 1 << 14
_MOST_BLOCKS = 64
_LIKELY_WAITING = 32

_FAULTS = {
    state.DEADLOCKED: "the network deadlocked, with full stations waiting on one another. Give "
    "one of them more capacity",
    state.OUT_OF_TIMERS: "too many customers were being served, or about to abandon, at once",
    state.OUT_OF_ROWS: "customers came back so often that the run used up its rows",
    state.BAD_TIME: "a time was negative, infinite or missing",
}


class BoundNetwork(Simulator):
    layout: NetworkLayout = eqx.field(static=True)
    wanted: OptionalOutputs = eqx.field(static=True)
    roster: Roster
    capacity: Int[Array, " stations"]
    chances: list[Array]
    flows: Flows
    threshold: Array
    percentile: Array
    opening: OpeningHours | None
    warmup: int | None = eqx.field(static=True)
    timers: int = eqx.field(static=True)
    spare_blocks: int = eqx.field(static=True)
    duration: Duration | None = eqx.field(static=True, default=None)
    chosen_warmup: float = eqx.field(static=True, default=0.0)
    """Where none was given: the time before the duration, or the share of the rows."""

    goal: ClassVar[tuple[str, str] | None] = ("minimise", "time_in_system")
    side_by_side: ClassVar[int] = 128

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        return self.observe(keys, inputs)[0]

    def observe(self, keys: Keys, inputs: Runs) -> tuple[Outputs, Readings]:
        if self.wanted.hours and self.duration is None:
            example = Setting("horizon", "5d")
            raise InputError("Outputs by the hour need a run of whole days, as in " + example + ".")
        loop = self.loop(keys, inputs)
        history = loop.run()
        measured = self._outputs(self.measures(loop, history))
        has_finished = history.status == state.FINISHED
        outputs = OrderedDict(
            (name, jnp.where(has_finished, measure.value, jnp.nan))
            for name, measure in measured.items()
        )
        layout = self.layout
        counts_vary = self.duration is not None or layout.has_patience or any(layout.is_limited)
        # A run that failed must not pass for one that had no customers.
        weights = {
            name: jnp.where(has_finished, measure.customers, 1)
            for name, measure in measured.items()
            if measure.customers is not None and (counts_vary or "[" in name)
        }
        if self.duration is not None:
            within = self.duration.holds(inputs[:, : len(loop.streams.gaps)])
            outputs = unless_outlasted(outputs, within)
        return outputs, {"status": history.status, WEIGHTS: weights}

    def _outline(self, keys: Keys, inputs: Runs) -> Mapping[str, Measure]:
        """The outputs of an empty history, since tracing the events would take most of the time."""
        loop = self.loop(keys, inputs)
        return self._outputs(self.measures(loop, loop.empty().history))

    def loop(self, keys: Keys, inputs: Runs) -> Loop:
        streams = StreamValues.of(self.layout, self.chances, keys, inputs, self.blocks)
        horizon = len(streams.gaps)
        cells = len(self.layout.stations) * (self.layout.levels + 1) * inputs.shape[1]
        if max(cells, horizon << self.layout.stage_bits, inputs.shape[1] << 6) > 1 << 30:
            raise InputError(
                f"A run of {horizon:,} customers is too long. Give more runs, and a shorter "
                + Setting("horizon")
                + "."
            )
        window = Window.of(
            inputs[self.layout.gaps, :horizon], self.warmup, self.chosen_warmup, self.duration
        )
        return Loop(
            self.layout, self.roster, self.capacity, streams, window, min(self.timers, horizon)
        )

    def measures(self, loop: Loop, history: History) -> Measures:
        threshold = loop.streams.ticks.bound(self.threshold)
        return Measures(loop, history, self.wanted, threshold, self.percentile, self.opening)

    def _outputs(self, measures: Measures) -> Mapping[str, Measure]:
        return measures.outputs()

    def lasting(self, duration: Duration) -> "BoundNetwork":
        if duration.position != self.layout.gaps:
            raise InputError(
                "A length of time goes by the log's arrivals. Leave interarrival at those."
            )
        length = self.wanted.hour_length
        hours = tuple(hour for hour in self.wanted.hours if hour * length < duration.length)
        return self.with_fields(duration=duration, wanted=self.wanted._replace(hours=hours))

    def settling(self, model: InputModel) -> Settling | None:
        if self.warmup is not None:
            return None
        capacity = np.asarray(self.capacity)
        needs = settling(self.layout, self.flows, self.roster, capacity, InputColumns.of(model))
        return needs._replace(cycle=max(needs.cycle, HOURS * self.wanted.hour_length))

    def warmed(self, warmup: float) -> Self:
        duration = self.duration and self.duration.after(warmup)
        return self.with_fields(duration=duration, chosen_warmup=warmup)

    @property
    def blocks(self) -> int:
        return 1 + self.spare_blocks

    def grown(self, readings: Readings) -> "BoundNetwork | None":
        timers = self.timers
        blocks = self.blocks
        if (readings["status"] == state.OUT_OF_TIMERS).any():
            timers = min(2 * timers, _MOST_TIMERS)
        if (readings["status"] == state.OUT_OF_ROWS).any():
            blocks = min(2 * blocks, _MOST_BLOCKS)
        if (timers, blocks) == (self.timers, self.blocks):
            return None
        return self.with_fields(timers=timers, spare_blocks=blocks - 1)

    def beside(self, other: Simulator) -> "BoundNetwork":
        if not isinstance(other, BoundNetwork):
            return self
        return self.with_fields(
            timers=max(self.timers, other.timers),
            spare_blocks=max(self.spare_blocks, other.spare_blocks),
        )

    def faults(self, readings: Readings) -> dict[str, np.ndarray]:
        return {reason: readings["status"] == status for status, reason in _FAULTS.items()}

    def remarks(self, means: Mapping[str, np.ndarray]) -> list[Note]:
        busiest = self.bottleneck(means)
        return [info("bottleneck", busiest.finding, **busiest._asdict())] if busiest else []

    def bottleneck(self, means: Mapping[str, np.ndarray]) -> Bottleneck | None:
        is_alone = len(self.layout.resources) == 1
        return None if is_alone else find_bottleneck(self.layout, self.flows, means)

    def overload(self, means: Mapping[str, np.ndarray]) -> float | None:
        return chance_of_overload(self.layout, means)


def bind(
    written: Description, columns: InputColumns, kind: type[BoundNetwork] = BoundNetwork
) -> tuple[BoundNetwork, list[Note]]:
    given = written.with_constants(columns.names)
    assumed = []
    if given.patience is None and columns.has_patience:
        given = replace(given, patience=PATIENCE)
        text = f"Customers abandon any queue in which they wait as long as their {PATIENCE!r}."
        assumed.append(info("patience-assumed", text))
    routing = read_routing(given, columns)
    stated = by_station("capacity", given.capacity, routing.stations)
    limits = [
        read_number(f"The capacity of {name!r}", stated.get(name, "unlimited"))
        for name in routing.stations
    ]
    capacity = np.array(limits, np.int32)
    wiring = wire(given, columns, routing, tuple((capacity < UNLIMITED).tolist()))
    layout = wiring.layout
    arrivals = columns.arrivals(routing.gaps)
    written.check_constants(columns.names, {*layout.time_columns, routing.classes.column})
    if columns.model is not None:
        settings.check_never_negative(columns.model, layout.time_columns, "Times")
    unit = arrivals.unit if arrivals else columns.origin.time_unit or given.time_unit
    if given.time_unit not in (None, unit):
        remedy = read_setting("time_unit")
        raise InputError(f"The log was read in {unit}, not {given.time_unit}. Give " + remedy + ".")
    clock = ShiftClock(unit, columns.first_weekday(layout.gaps), given.shift_length)
    shifts, notes = _staffing(given, columns, layout, clock)
    servers = np.array([max(schedule.servers) for schedule in shifts])
    sizes = zip(layout.stations, servers, capacity, strict=False)
    if cramped := [name for name, count, room in sizes if room < count < UNLIMITED]:
        text = (
            "A capacity counts those being served too, so not all the servers of "
            f"{quoted(cramped)} can be used."
        )
        notes.append(caution("servers-over-capacity", text))

    wanted = OptionalOutputs(tuple((servers < UNLIMITED).tolist()))
    if given.by_hour:
        is_open = np.asarray(arrivals.is_open) if arrivals else np.ones(HOURS, bool)
        by_hour = is_open.reshape(-1, HOURS, is_open.shape[-1] // HOURS).any(axis=(0, 2))
        hours = tuple(np.flatnonzero(by_hour).tolist())
        wanted = wanted._replace(hours=hours, hour_length=float(clock.in_units(SECONDS["h"])))
    flows = fitted_flows(wiring, columns)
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
        min(math.ceil(wiring.rows - 1e-3), _MOST_BLOCKS) - 1,
    )
    return bound, [*assumed, *routing.notes, *notes]


def stated_servers(given: Description, layout: NetworkLayout) -> dict[str, object]:
    if isinstance(given.servers, Mapping) and not goes_by_the_clock(given.servers):
        return by_station("servers", given.servers, layout.resources)
    return {} if given.servers is None else dict.fromkeys(layout.stations, given.servers)


def _staffing(
    given: Description, columns: InputColumns, layout: NetworkLayout, clock: ShiftClock
) -> tuple[list[Shifts], list[Note]]:
    servers = stated_servers(given, layout)
    notes = []
    if lacking := [pool for pool in layout.pools if pool not in servers]:
        raise InputError(f"Say how many staff there are in {quoted(lacking)}, among the servers.")
    for name, pool in zip(layout.stations, layout.pool_of, strict=True):
        if pool != NONE:
            servers.setdefault(name, "unlimited")
    busy = dict(zip(columns.origin.activities, columns.origin.most_busy, strict=True))
    seen = {name: busy[name] for name in layout.stations if name in busy and name not in servers}
    if seen:
        text = (
            "The servers are taken to be the most that the log shows busy at once: "
            f"{listing((f'{count} at {name!r}' for name, count in seen.items()), most=60)}. "
            "There may be more, or fewer in some shifts."
        )
        notes.append(caution("servers-from-log", text, stations=[*seen], servers=[*seen.values()]))
    servers |= seen
    if single := [name for name in layout.stations if name not in servers]:
        text = f"One server each is assumed at {quoted(single)}."
        notes.append(caution("servers-assumed", text, stations=single))
    schedules = [
        read_shifts(f"the servers of {n!r}", servers.get(n, 1), clock) for n in layout.resources
    ]
    return schedules, notes


def _timers(
    layout: NetworkLayout,
    flows: Flows,
    columns: InputColumns,
    servers: np.ndarray,
    capacity: np.ndarray,
) -> int:
    """A timer for each server, unless far fewer will do. If they run out, they are doubled."""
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
    return min(4 * max(math.ceil(total / 4), 1), _MOST_TIMERS)
