"""A network that has met its inputs. Its staffing is an array, so designs share one program."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxinput.errors import InputError
from jaxinput.notes import Note
from jaxinput.simulators.base import (
    Duration,
    Keys,
    Outputs,
    Readings,
    Runs,
    Simulator,
    unless_outlasted,
)
from jaxinput.simulators.network import events
from jaxinput.simulators.network.events import History, Loop, Window
from jaxinput.simulators.network.findings import Flows, load_notes, warmup_notes
from jaxinput.simulators.network.layout import Layout
from jaxinput.simulators.network.measures import BATCHES, Measures, Wanted
from jaxinput.simulators.network.shifts import OpeningHours, Roster
from jaxinput.simulators.network.streams import Streams
from jaxinput.simulators.settings import warmup_within

MOST_TIMERS, MOST_BLOCKS = 1 << 14, 64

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

    goal: ClassVar[tuple[str, str] | None] = ("minimise", "time_in_system")
    side_by_side: ClassVar[int] = 128

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        return self.observe(keys, inputs)[0]

    def observe(self, keys: Keys, inputs: Runs) -> tuple[Outputs, Readings]:
        if self.wanted.hours and self.duration is None:
            raise InputError('Outputs by the hour need a run of whole days, as in `horizon="5d"`.')
        loop = self.loop(keys, inputs)
        history = loop.run()
        measures = self.measures(loop, history)
        outputs = OrderedDict(
            (name, jnp.where(history.status == events.FINISHED, runs, jnp.nan))
            for name, runs in self._outputs(measures).items()
        )
        readings = {"status": history.status}
        # Where the day has a course, waits never settle.
        if self.opening is None and len(self.roster.lengths) == 1:
            readings["waits"] = measures.batch_means()
            readings["horizon"] = jnp.full_like(history.status, len(loop.streams.gaps))
        if self.duration is None:
            return outputs, readings
        return unless_outlasted(
            outputs, self.duration.holds(inputs[:, : len(loop.streams.gaps)])
        ), readings

    def loop(self, keys: Keys, inputs: Runs) -> Loop:
        streams = Streams.of(self.layout, self.chances, keys, inputs, self.blocks)
        gaps, (horizon, count) = streams.gaps, streams.gaps.shape
        cells = len(self.layout.stations) * (self.layout.levels + 1) * inputs.shape[1]
        if max(cells, horizon << self.layout.stage_bits, inputs.shape[1] << 6) > 1 << 30:
            raise InputError(
                f"A run of {horizon:,} customers is too long. Give more runs, and a shorter "
                "`horizon=…`."
            )
        arrivals, end = jnp.full(count, horizon, jnp.int32), gaps.sum(axis=0)
        if self.duration is not None:
            arrivals = self.duration.holds(inputs[:, :horizon]).sum(axis=0, dtype=jnp.int32)
            end = jnp.full_like(end, self.duration.length)
        warmup = warmup_within(self.warmup, horizon)
        window = Window(warmup, arrivals, gaps[:warmup].sum(axis=0), end)
        return Loop(
            self.layout, self.roster, self.capacity, streams, window, min(self.timers, horizon)
        )

    def measures(self, loop: Loop, history: History) -> Measures:
        return Measures(loop, history, self.wanted, self.threshold, self.percentile, self.opening)

    def _outputs(self, measures: Measures) -> Outputs:
        return measures.outputs()

    def lasting(self, duration: Duration) -> "BoundNetwork":
        if duration.position != self.layout.gaps:
            raise InputError(
                "A length of time goes by the log's arrivals. Leave interarrival at those."
            )
        length = self.wanted.hour_length
        hours = tuple(hour for hour in self.wanted.hours if hour * length < duration.length)
        return self.with_fields(
            duration=duration, warmup=self.warmup or 0, wanted=self.wanted._replace(hours=hours)
        )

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
        return list(load_notes(self.layout, self.flows, means))

    def advice(self, readings: Readings) -> list[Note]:
        if "waits" not in readings:
            return []
        horizon, waits = int(readings["horizon"].max()), readings["waits"]
        waits = waits[readings["status"] == events.FINISHED]
        return warmup_notes(waits, max(horizon // BATCHES, 1), warmup_within(self.warmup, horizon))
