"""A network that has met its inputs. Its staffing is an array, so designs share one program."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxinput.errors import InputError
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note
from jaxinput.runtime.log_terms import HOURS
from jaxinput.simulation.base import (
    WEIGHTS,
    Duration,
    Keys,
    Outputs,
    Readings,
    Runs,
    Settling,
    Simulator,
    unless_outlasted,
)
from jaxinput.simulation.network import events
from jaxinput.simulation.network.description import Columns
from jaxinput.simulation.network.events import History, Loop
from jaxinput.simulation.network.findings import bottleneck_notes, chance_of_overload
from jaxinput.simulation.network.layout import Layout
from jaxinput.simulation.network.measures import Measure, Measures, Wanted
from jaxinput.simulation.network.settling import Flows, settling
from jaxinput.simulation.network.shifts import OpeningHours, Roster
from jaxinput.simulation.network.streams import Streams
from jaxinput.simulation.window import Window

MOST_TIMERS = 1 << 14
MOST_BLOCKS = 64

_FAULTS = {
    events.DEADLOCKED: "the network deadlocked, with full stations waiting on one another. Give "
    "one of them more capacity",
    events.OUT_OF_TIMERS: "too many customers were being served, or about to abandon, at once",
    events.OUT_OF_ROWS: "customers came back so often that the run used up its rows",
    events.BAD_TIME: "a time was negative, infinite or missing",
}


class BoundNetwork(Simulator):
    layout: Layout = eqx.field(static=True)
    wanted: Wanted = eqx.field(static=True)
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
            raise InputError('Outputs by the hour need a run of whole days, as in `horizon="5d"`.')
        loop = self.loop(keys, inputs)
        history = loop.run()
        measured = self._outputs(self.measures(loop, history))
        has_finished = history.status == events.FINISHED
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
        """Tracing the events would take most of the time."""
        loop = self.loop(keys, inputs)
        return self._outputs(self.measures(loop, loop.empty().history))

    def loop(self, keys: Keys, inputs: Runs) -> Loop:
        streams = Streams.of(self.layout, self.chances, keys, inputs, self.blocks)
        horizon = len(streams.gaps)
        cells = len(self.layout.stations) * (self.layout.levels + 1) * inputs.shape[1]
        if max(cells, horizon << self.layout.stage_bits, inputs.shape[1] << 6) > 1 << 30:
            raise InputError(
                f"A run of {horizon:,} customers is too long. Give more runs, and a shorter "
                "`horizon=…`."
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
        needs = settling(self.layout, self.flows, self.roster, capacity, Columns.of(model))
        return needs._replace(cycle=max(needs.cycle, HOURS * self.wanted.hour_length))

    def warmed(self, warmup: float) -> Self:
        duration = self.duration and self.duration.after(warmup)
        return self.with_fields(duration=duration, chosen_warmup=warmup)

    @property
    def blocks(self) -> int:
        return 1 + self.spare_blocks

    def grown(self, readings: Readings) -> "BoundNetwork | None":
        timers, blocks = (
            min(size * (1 + bool((readings["status"] == status).any())), most)
            for size, status, most in (
                (self.timers, events.OUT_OF_TIMERS, MOST_TIMERS),
                (self.blocks, events.OUT_OF_ROWS, MOST_BLOCKS),
            )
        )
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
        return list(bottleneck_notes(self.layout, self.flows, means))

    def overload(self, means: Mapping[str, np.ndarray]) -> float | None:
        return chance_of_overload(self.layout, means)
