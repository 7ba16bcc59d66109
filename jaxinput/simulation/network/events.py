"""The event loop. In a step, each replication moves one customer and starts one service, at most.

What happens at one instant goes in this order: services start, blocked customers move on, a shift
changes, services end, customers abandon, and one arrives. Of those that end or abandon at once,
the customer who arrived first goes first. Within the loop, times are in ticks.

A queue is the list of all its visits, with a head and a tail, so nothing is ever overwritten. Those
who are being served, or who may abandon, each hold a timer with the time that is left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxinput.numerics.interpolation import take
from jaxinput.numerics.rounding import KahanSum, exceeds, rounding
from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.layout import NetworkLayout, Stage
from jaxinput.simulation.network.shifts import Roster
from jaxinput.simulation.network.state import (
    BAD_TIME,
    DEADLOCKED,
    FINISHED,
    OUT_OF_ROWS,
    Flags,
    History,
    Ints,
    LoopState,
    StreamValues,
    add_at,
    at_row,
    cells_at,
    first_set,
    following,
    is_row,
    last_joining,
    look_up,
    materialised,
    pick,
    with_failure,
    with_timer,
)
from jaxinput.simulation.timing import Window

# A timer's code is its customer and stage, plus this if it is of patience.
_IMPATIENT = 1 << 30
_LAST = np.iinfo(np.int32).max


class _Move(NamedTuple):
    """A customer who leaves a station, or makes for one, or both."""

    customer: Ints
    origin: Ints
    target: Ints
    """These two are stages."""


class Loop(NamedTuple):
    layout: NetworkLayout
    roster: Roster
    capacity: Int[Array, " stations"]
    streams: StreamValues
    window: Window
    timers: int

    def run(self) -> History:
        state = jax.lax.while_loop(lambda s: self._is_live(s).any(), self._step, self.empty())
        is_short = (state.cursors > self.streams.lengths).any(axis=0) | ~self._has_rows(state)
        # Past a stream's end, anything may have followed.
        is_short &= self.streams.is_sound
        history = state.history
        per_unit = self.streams.ticks.per_unit
        return history._replace(
            waits=history.waits / per_unit,
            customers=history.customers / per_unit[:, None],
            held=KahanSum(*(part / per_unit for part in history.held)),
            work=KahanSum(*(part / per_unit for part in history.work)),
            status=jnp.where(is_short, OUT_OF_ROWS, history.status),
        )

    def _has_rows(self, s: LoopState) -> Flags:
        return s.tails.max(axis=0) <= self._rows

    @property
    def _rows(self) -> int:
        return self.streams.values.shape[1]

    @property
    def _queues(self) -> int:
        """The number of queues for a server. Those of the blocked come after them."""
        return len(self.layout.stations) * self.layout.levels

    def empty(self) -> LoopState:
        layout = self.layout
        gaps = self.streams.gaps
        count = gaps.shape[1]
        stations = len(layout.stations)
        queues = self._queues + stations * layout.blocks_within

        def whole(*shape: int) -> Array:
            return jnp.zeros((*shape, count), jnp.int32)

        zero = jnp.zeros(count)
        tally = whole(stations)
        history = History(
            jnp.full((queues * self._rows, count), jnp.nan, gaps.dtype),
            jnp.zeros((len(gaps), count, 2)),
            jnp.zeros(gaps.shape, bool) if layout.blocks_within else None,
            tally,
            tally,
            tally,
            KahanSum(*jnp.zeros((2, stations, count))),
            KahanSum(*jnp.zeros((2, stations, count))),
            jnp.where(self.streams.is_sound, whole(), BAD_TIME),
        )
        return LoopState(
            history,
            joined=jnp.zeros((len(gaps), count, 4)),
            now=KahanSum(zero, zero),
            arrived=whole(),
            to_arrival=jnp.where(self.window.arrivals > 0, gaps[0], jnp.inf),
            shift=whole(),
            shift_end=KahanSum(self.streams.ticks.within(self.roster.lengths[0]), zero),
            idle_shifts=whole(),
            timers=jnp.full((self.timers, count), jnp.inf, gaps.dtype),
            codes=whole(self.timers),
            heads=whole(queues),
            tails=whole(queues),
            turns=whole(queues * self._rows) if layout.pools else None,
            steps=jnp.int32(0),
            present=tally,
            busy=whole(len(layout.resources)),
            cursors=whole(len(layout.streams)),
            can_start=whole() > 0,
        )

    def _is_live(self, s: LoopState) -> Flags:
        has_work = (s.arrived < self.window.arrivals) | (s.present.sum(axis=0) > 0)
        return has_work & (s.history.status == FINISHED) & self._has_rows(s)

    def _step(self, s: LoopState) -> LoopState:
        is_free = self._is_live(s) & ~s.can_start
        unblocked = None
        if self.layout.blocks_within:
            s, unblocked = self._unblock(s, is_free)
            is_free &= unblocked.target == NONE
        s, rings, arrives = self._advance(s, is_free)
        s, move, quits = self._ring(s, rings)
        s, entry = self._arrive(s, arrives)
        move = _either(arrives, entry, move)
        if any(self.layout.is_limited):
            s, move = self._check_room(s, move)
        if unblocked is not None:
            move = _either(unblocked.target != NONE, unblocked, move)
        move = _Move(*map(materialised, move))
        s = self._join(self._leave(s, move), move)
        if self.layout.has_patience:
            # Before the joining, XLA would copy every customer's record in each step.
            s = self._abandon(s, move.customer, quits)
        s = self._start(s)
        return s._replace(steps=s.steps + 1, can_start=self._startable(s).any(axis=0))

    def _advance(self, s: LoopState, is_free: Flags) -> tuple[LoopState, Flags, Flags]:
        """Move the clock on to the next event, and say whether it is a timer or an arrival."""
        to_timer = s.timers.min(axis=0)
        ticks = self.streams.ticks
        lapse = jnp.minimum(to_timer, s.to_arrival)
        is_idle = is_free & jnp.isinf(lapse)
        shifts = len(self.roster.lengths)
        if shifts > 1:
            to_shift = jnp.maximum(s.shift_end.since(s.now), 0)
            error = ticks.error + rounding(self.roster.lengths.max() * ticks.per_unit)
            changes = is_free & ~exceeds(to_shift, lapse, error)
            lapse = jnp.minimum(lapse, to_shift)
            shift = (s.shift + changes) % shifts
            length = ticks.within(take(self.roster.lengths, shift))
            s = s._replace(
                shift=shift,
                shift_end=s.shift_end.plus(jnp.where(changes, length, 0)),
                idle_shifts=jnp.where(is_free & ~is_idle, 0, s.idle_shifts + is_idle),
            )
            # With nothing under way, only a whole round of the shifts shows that nobody can move.
            is_idle = s.idle_shifts > shifts
            is_free = is_free & ~changes
            lapse = jnp.where(is_free | changes, lapse, 0)
        else:
            is_free &= ~is_idle
            lapse = jnp.where(is_free, lapse, 0)
        is_free = materialised(is_free)
        rings = materialised(is_free & ~exceeds(to_timer, lapse, ticks.error))

        def left(time: Array) -> Array:
            return jnp.where(exceeds(time, lapse, ticks.error), time - lapse, 0)

        s = s._replace(now=s.now.plus(lapse), timers=left(s.timers), to_arrival=left(s.to_arrival))
        return with_failure(s, is_idle, DEADLOCKED), rings, is_free & ~rings

    def _ring(self, s: LoopState, rings: Flags) -> tuple[LoopState, _Move, Flags]:
        """A service ends; or a customer's patience does, which the last value says."""
        layout = self.layout
        code = jnp.where(s.timers <= 0, s.codes, _LAST).min(axis=0)
        s = s._replace(timers=jnp.where(rings & (s.codes == code), jnp.inf, s.timers))
        timed = jnp.where(rings, code & (_IMPATIENT - 1), 0)
        customer = timed >> layout.stage_bits
        origin = timed & ((1 << layout.stage_bits) - 1)
        ends = rings & (code < _IMPATIENT)
        stage = self._stage(origin)
        s, route = self._read(s, stage.route, customer, ends)
        target = jnp.where(ends, following(stage, route), NONE)

        is_within = self.window.holds(s.now.total / self.streams.ticks.per_unit)
        served = add_at(s.history.served, stage.station, ends & is_within)
        if layout.pools:
            s = s._replace(busy=add_at(s.busy, look_up(layout.pool_of, stage.station), ends, -1))
        move = _Move(customer, jnp.where(ends, origin, NONE), target)
        return s._replace(history=s.history._replace(served=served)), move, rings & ~ends

    def _abandon(self, s: LoopState, customer: Ints, quits: Flags) -> LoopState:
        number, place, wait = last_joining(s, customer)
        stage = self._stage(number)
        visit = self._queue(stage) * self._rows + place
        history = self._settled(s.history, visit, quits, customer, -wait, wait, wait * jnp.nan)
        return s._replace(history=history, present=add_at(s.present, stage.station, quits, -1))

    def _arrive(self, s: LoopState, arrives: Flags) -> tuple[LoopState, _Move]:
        gaps = self.streams.gaps
        arrived = s.arrived + arrives
        gap = at_row(gaps, jnp.minimum(arrived, len(gaps) - 1))
        gap = jnp.where(arrived < self.window.arrivals, gap, jnp.inf)
        first = at_row(self.streams.first, jnp.minimum(s.arrived, len(gaps) - 1))
        move = _Move(s.arrived, jnp.full_like(first, NONE), first)
        return s._replace(arrived=arrived, to_arrival=jnp.where(arrives, gap, s.to_arrival)), move

    def _check_room(self, s: LoopState, move: _Move) -> tuple[LoopState, _Move]:
        """At a full station an arrival is lost, and one from another station is blocked there."""
        origin, target = (self._stage(stage).station for stage in move[1:])
        is_full = pick(s.present - self.capacity[:, None], target) >= 0
        is_full &= (move.target != NONE) & ((move.origin == NONE) | (origin != target))
        is_lost = is_full & (move.origin == NONE)
        is_held = is_full & (move.origin != NONE)
        is_counted = move.customer >= self.window.warmup
        history = s.history._replace(
            lost=add_at(s.history.lost, target, is_lost & is_counted),
            customers=cells_at(s.history.customers, move.customer, is_lost).set(
                jnp.array([0, jnp.inf]), mode="drop"
            ),
        )
        s = s._replace(history=history)
        if history.was_held is not None:
            history = history._replace(
                blocked=add_at(history.blocked, target, is_held & is_counted),
                was_held=cells_at(history.was_held, move.customer, is_held).set(True, mode="drop"),
            )
            stages = move.origin * len(self.layout.stages) + move.target
            s = s._replace(history=history)
            s = self._append(s, self._queues + target, is_held, move.customer, stages)
        return s, _either(is_full, _Move(move.customer, NONE, NONE), move)  # pyright: ignore[reportArgumentType]

    def _unblock(self, s: LoopState, is_free: Flags) -> tuple[LoopState, _Move]:
        waiting = (s.heads < s.tails)[self._queues :] & (s.present < self.capacity[:, None])
        queue = self._queues + first_set(waiting)
        moves = is_free & waiting.any(axis=0)
        customer, _ = self._head(s, queue, moves)
        stages, _, held = last_joining(s, customer)
        origin, target = jnp.divmod(stages, len(self.layout.stages))
        history = s.history._replace(
            held=self._plus(s.history.held, self._stage(origin).station, customer, moves, held),
            customers=cells_at(s.history.customers, customer, moves).add(
                jnp.stack([0 * held, held], axis=1), mode="drop"
            ),
        )
        s = s._replace(history=history, heads=add_at(s.heads, queue, moves))
        return s, _Move(customer, origin, jnp.where(moves, target, NONE))

    def _leave(self, s: LoopState, move: _Move) -> LoopState:
        station = self._stage(move.origin).station
        leaves = move.origin != NONE
        present = add_at(s.present, station, leaves, -1)
        return s._replace(present=present, busy=add_at(s.busy, station, leaves, -1))

    def _join(self, s: LoopState, move: _Move) -> LoopState:
        stage = self._stage(move.target)
        joins = move.target != NONE
        s = self._append(s, self._queue(stage), joins, move.customer, move.target)
        s = s._replace(present=add_at(s.present, stage.station, joins))
        if not self.layout.has_patience:
            return s
        s, patience = self._read(s, stage.patience, move.customer, joins)
        code = self._code(move.customer, move.target) + _IMPATIENT
        return with_timer(s, joins & (stage.patience != NONE), patience, code)

    def _append(
        self, s: LoopState, queue: Ints, joins: Flags, customer: Ints, stage: Ints
    ) -> LoopState:
        tail = pick(s.tails, queue)
        waits = s.history.waits
        visit = queue * self._rows + tail
        record = jnp.stack([stage, tail, *s.now], axis=1, dtype=waits.dtype)
        waits = cells_at(waits, visit, joins).set(customer.astype(waits.dtype), mode="drop")
        if s.turns is not None:
            s = s._replace(turns=cells_at(s.turns, visit, joins).set(s.steps, mode="drop"))
        return s._replace(
            history=s.history._replace(waits=waits),
            joined=cells_at(s.joined, customer, joins).set(record, mode="drop"),
            tails=add_at(s.tails, queue, joins),
        )

    def _head(self, s: LoopState, queue: Ints, wanted: Flags) -> tuple[Ints, Flags]:
        """The customer at the head, and whether that one is still waiting."""
        cell = at_row(s.history.waits, self._first_visit(s, queue))
        is_waiting = wanted & ~jnp.signbit(cell) & ~jnp.isnan(cell)
        customer = materialised(jnp.where(is_waiting, cell, NONE).astype(jnp.int32))
        return jnp.maximum(customer, 0), customer != NONE

    def _first_visit(self, s: LoopState, queue: Ints) -> Ints:
        return jnp.minimum(queue * self._rows + pick(s.heads, queue), len(s.history.waits) - 1)

    def _startable(self, s: LoopState) -> Bool[Array, "queues replications"]:
        servers = self.roster.servers
        stations = len(self.layout.stations)
        is_spare = s.busy < (servers.T if len(servers) == 1 else take(servers, s.shift).T)
        if self.layout.pools:
            pool_of = np.array(self.layout.pool_of)
            needed = np.where(pool_of == NONE, range(stations), pool_of)
            is_spare = is_spare[:stations] & is_spare[needed]
        return (s.heads < s.tails)[: self._queues] & is_spare.repeat(self.layout.levels, axis=0)

    def _start(self, s: LoopState) -> LoopState:
        layout = self.layout
        ready = self._startable(s)
        starts = ready.any(axis=0)
        numbers = np.arange(self._queues, dtype=np.int32)[:, None]
        if s.turns is not None:
            heads = numbers * self._rows + jnp.minimum(s.heads[: self._queues], self._rows - 1)
            for rank in (numbers % layout.levels, jnp.take_along_axis(s.turns, heads, axis=0)):
                ready &= rank == jnp.where(ready, rank, _LAST).min(axis=0)
        queue = first_set(ready)
        visit = self._first_visit(s, queue)
        heads = add_at(s.heads, queue, starts)
        # One who abandoned is passed over on reaching the head.
        customer, starts = self._head(s, queue, starts)
        number, _, wait = last_joining(s, customer)
        stage = self._stage(number)
        code = self._code(customer, number)
        if layout.has_patience:
            stops_waiting = starts & (s.codes == code + _IMPATIENT)
            s = s._replace(timers=jnp.where(stops_waiting, jnp.inf, s.timers))
        s, service = self._read(s, stage.service, customer, starts)
        busy = add_at(s.busy, stage.station, starts)
        if layout.pools:
            busy = add_at(busy, look_up(layout.pool_of, stage.station), starts)
        history = self._settled(s.history, visit, starts, customer, wait, wait, service)
        work = self._plus(history.work, stage.station, customer, starts, service)
        history = history._replace(work=work)
        return with_timer(
            s._replace(history=history, heads=heads, busy=busy), starts, service, code
        )

    def _settled(
        self, history: History, visit: Ints, now: Flags, customer: Ints, cell: Array, *times: Array
    ) -> History:
        """The history once a visit's wait has ended, given its cell, wait and service time."""
        cell = jnp.where(customer >= self.window.warmup, cell, jnp.nan)
        return history._replace(
            waits=cells_at(history.waits, visit, now).set(cell, mode="drop"),
            customers=cells_at(history.customers, customer, now).add(
                jnp.stack(times, 1), mode="drop"
            ),
        )

    def _plus(
        self, sums: KahanSum, station: Ints, customer: Ints, now: Flags, time: Array
    ) -> KahanSum:
        is_counted = is_row(sums.total, station) & now & (customer >= self.window.warmup)
        return sums.plus(jnp.where(is_counted, time, 0))

    def _code(self, customer: Ints, stage: Ints) -> Ints:
        return customer << self.layout.stage_bits | stage

    def _queue(self, stage: Any) -> Ints:
        return stage.station * self.layout.levels + stage.level

    def _stage(self, number: Ints) -> Any:
        return Stage._make(
            look_up(entries, number) for entries in zip(*self.layout.stages, strict=True)
        )

    def _read(
        self, s: LoopState, stream: Ints, customer: Ints, wanted: Flags
    ) -> tuple[LoopState, Array]:
        wanted &= stream != NONE
        by_row = look_up([int(spec.by_row) for spec in self.layout.streams], stream) > 0
        row = jnp.where(by_row, customer, pick(s.cursors, stream))
        values = jax.lax.collapse(self.streams.values, 0, 2)
        place = stream * self._rows + jnp.minimum(row, self._rows - 1)
        value = at_row(values, jnp.clip(place, 0, len(values) - 1))
        return s._replace(cursors=add_at(s.cursors, stream, wanted)), value


def _either(condition: Flags, one: _Move, other: _Move) -> _Move:
    return _Move(*(jnp.where(condition, *pair) for pair in zip(one, other, strict=True)))
