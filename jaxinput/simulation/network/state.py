"""The arrays that the event loop works on: the values that customers take, and its state.

Most are tables of (rows, replications), in which each replication reads a row of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinput.numerics.interpolation import take
from jaxinput.numerics.rounding import KahanSum
from jaxinput.numerics.streams import fast_key, fold_each
from jaxinput.simulation.base import Keys, Runs
from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.layout import NetworkLayout, StreamSpec
from jaxinput.simulation.timing import Ticks

FINISHED, OUT_OF_TIMERS, OUT_OF_ROWS, DEADLOCKED, BAD_TIME = range(5)
# Beyond so many rows, one look-up costs less than a pass over them all.
_MOST_MASKED = 16

Ints = Int[Array, " replications"]
Flags = Bool[Array, " replications"]


class StreamValues(NamedTuple):
    """The values that a run's customers take, with times in ticks."""

    ticks: Ticks
    gaps: Float[Array, "customers replications"]
    classes: Int[Array, "customers replications"]
    first: Int[Array, "customers replications"]
    """The stage at which each customer begins."""
    values: Float[Array, "streams rows replications"]
    lengths: Int[Array, "streams replications"]
    is_sound: Bool[Array, " replications"]

    @staticmethod
    def of(
        layout: NetworkLayout, chances: Sequence[Array], keys: Keys, inputs: Runs, blocks: int
    ) -> "StreamValues":
        _, rows, count = inputs.shape
        keys = jax.vmap(fast_key)(keys)
        horizon = rows // blocks

        def uniforms(number: int, blocks: int) -> Array:
            stream_keys = fold_each(keys, number)
            draw = jax.vmap(lambda key: jax.random.uniform(key, (horizon,)), out_axes=1)
            return jnp.concatenate([draw(fold_each(stream_keys, block)) for block in range(blocks)])

        def values(stream: StreamSpec, blocks: int) -> Array:
            if stream.is_constant:
                return jnp.full((rows, count), chances[stream.chances], inputs.dtype)
            if stream.column == NONE:
                drawn = uniforms(stream.chances, blocks)
                passed = [drawn >= edge for edge in jnp.cumsum(chances[stream.chances])[:-1]]
            else:
                drawn = inputs[stream.column, : blocks * horizon]
                passed = [drawn >= code for code in range(1, len(stream.stations))]
            if stream.stations:
                drawn = jnp.full_like(drawn, stream.stations[0])
                for is_passed, station in zip(passed, stream.stations[1:], strict=True):
                    drawn = jnp.where(is_passed, station, drawn)
            return drawn if stream.of_class == NONE else _only(drawn, classes == stream.of_class)

        def length(stream: StreamSpec) -> Array:
            if stream.of_class != NONE:
                return (classes == stream.of_class).sum(axis=0)
            return jnp.full(count, np.iinfo(np.int32).max if stream.is_constant else rows)

        classes = jnp.zeros((rows, count), jnp.int32)
        if layout.classes is not None:
            classes = values(layout.classes, blocks).astype(jnp.int32)
        first = jnp.zeros((horizon, count), jnp.int32)
        for code, (route, then) in enumerate(layout.entries):
            stage = then if route is None else then + values(route, 1).astype(jnp.int32)
            first = jnp.where(classes[:horizon] == code, stage, first)
        times = inputs[np.array(layout.time_columns)]
        constants = [
            values(stream, blocks)[None] for stream in layout.streams if stream.is_constant
        ]
        ticks = Ticks.of(jnp.concatenate([times, *constants])[:, :horizon])

        def in_ticks(stream: StreamSpec) -> Array:
            taken = values(stream, blocks)
            return taken if stream.stations else ticks.within(taken)

        return StreamValues(
            ticks,
            ticks.within(inputs[layout.gaps, :horizon]),
            classes[:horizon],
            first,
            jnp.stack([in_ticks(stream) for stream in layout.streams]),
            jnp.stack([length(stream) for stream in layout.streams]),
            ((times >= 0) & (times < jnp.inf)).all(axis=(0, 1)),
        )

    @property
    def arrival_times(self) -> Float[Array, "customers replications"]:
        """In the times' own unit."""
        return jnp.cumsum(self.gaps, axis=0) / self.ticks.per_unit


class History(NamedTuple):
    waits: Float[Array, "queues*rows replications"]
    """Each visit's wait, which is below 0 if it was abandoned. NaN in the warm-up, and past the
    tail. While a visit waits, its cell holds the customer's number."""
    customers: Float[Array, "customers replications 2"]
    """The whole wait, and the rest of the stay: NaN on abandoning, infinite if turned away."""
    was_held: Bool[Array, "customers replications"] | None
    served: Int[Array, "stations replications"]
    """The services that ended within the window's time. The rest are of its customers."""
    lost: Int[Array, "stations replications"]
    blocked: Int[Array, "stations replications"]
    """The customers who had to wait elsewhere for room here."""
    held: KahanSum
    """By station, the time for which blocked customers kept a server there."""
    work: KahanSum
    status: Ints


class LoopState(NamedTuple):
    history: History
    joined: Float[Array, "customers replications 4"]
    """The stage of the last queue that each joined, the place in it, and the clock's two parts."""
    now: KahanSum
    arrived: Ints
    to_arrival: Array
    shift: Ints
    shift_end: KahanSum
    idle_shifts: Ints
    timers: Float[Array, "timers replications"]
    codes: Int[Array, "timers replications"]
    heads: Int[Array, "queues replications"]
    tails: Int[Array, "queues replications"]
    """By station and priority. Then, for each station, of those who are blocked from it."""
    turns: Int[Array, "queues*rows replications"] | None
    """The step in which each visit joined, by which shared staff choose."""
    steps: Array
    present: Int[Array, "stations replications"]
    busy: Int[Array, "resources replications"]
    cursors: Int[Array, "streams replications"]
    can_start: Flags


def with_timer(s: LoopState, wanted: Flags, time: Array, code: Ints) -> LoopState:
    is_spare = jnp.isinf(s.timers)
    is_taken = wanted & is_row(is_spare, first := first_set(is_spare))
    return with_failure(s, wanted & (first == len(is_spare)), OUT_OF_TIMERS)._replace(
        timers=jnp.where(is_taken, time, s.timers), codes=jnp.where(is_taken, code, s.codes)
    )


def with_failure(s: LoopState, fails: Flags, status: int) -> LoopState:
    before = s.history.status
    after = jnp.where(fails & (before == FINISHED), status, before)
    return s._replace(history=s.history._replace(status=after))


def last_joining(s: LoopState, customer: Ints) -> tuple[Ints, Ints, Array]:
    """The stage and the place at which a customer last joined a queue, and the time since."""
    stage, place, *clock = at_row(s.joined, customer).T
    return (
        materialised(stage.astype(jnp.int32)),
        place.astype(jnp.int32),
        jnp.abs(s.now.since(KahanSum(*clock))),
    )


def following(stage: Any, station: Array) -> Array:
    """The next stage, given the station that its route gave."""
    station = station.astype(jnp.int32)
    routed = jnp.where(station == NONE, NONE, stage.then + station)
    return jnp.where(stage.route == NONE, stage.then, routed)


def _only(values: Array, kept: Array) -> Array:
    places = jnp.where(kept, jnp.cumsum(kept, axis=0) - 1, len(kept))
    return jnp.zeros_like(values).at[places, jnp.arange(kept.shape[1])].set(values, mode="drop")


def at_row(table: Array, row: Ints) -> Array:
    return take(table, (row, jnp.arange(len(row), dtype=row.dtype)))  # pyright: ignore[reportArgumentType]


def cells_at(table: Array, row: Ints, wanted: Flags) -> Any:
    """Each replication's row. Where it is not wanted, that is beyond the table, to be dropped."""
    return table.at[jnp.where(wanted, row, len(table)), jnp.arange(len(row), dtype=row.dtype)]


def is_row(table: Array, row: Ints) -> Array:
    return np.arange(len(table), dtype=np.int32)[:, None] == row


def pick(table: Array, row: Ints) -> Array:
    if len(table) > _MOST_MASKED:
        return at_row(table, jnp.clip(row, 0, len(table) - 1))
    masked = jnp.where(is_row(table, row), table.reshape(len(table), -1), 0)
    return masked.sum(axis=0, dtype=jnp.int32)


def materialised(values: Array) -> Array:
    """XLA would work these out again in each gather that follows, an element at a time.

    It drops a barrier on a CPU, but does not repeat a sum.
    """
    doubled = jnp.where(np.array([[True], [False]]), values.astype(jnp.int32), 0)
    return doubled.sum(axis=0, dtype=jnp.int32).astype(values.dtype)


def add_at(table: Array, row: Ints, wanted: Flags, amount: int = 1) -> Array:
    return jnp.where(is_row(table, row) & wanted, table + amount, table)


def look_up(entries: Any, row: Ints) -> Ints:
    """Read a table that all replications share. Evenly spaced entries need no look-up."""
    entries = np.array(entries, np.int32)
    if len(steps := np.unique(np.diff(entries))) <= 1:
        return entries[0] + int(steps.sum()) * row
    if len(entries) > _MOST_MASKED:
        return take(jnp.asarray(entries), jnp.clip(row, 0, len(entries) - 1))
    return pick(jnp.asarray(entries), row)


def first_set(flags: Array) -> Ints:
    """The first row whose flag is set, or the number of rows if none is."""
    return jnp.where(flags, np.arange(len(flags), dtype=np.int32)[:, None], len(flags)).min(axis=0)
