"""The event loop of one replication: pure queueing, on visits that are already listed.

A step takes one event and starts one service, at most. What happens at one instant goes in this
order: services start, blocked customers move on, a shift changes, changeovers end, services end,
customers abandon, delays end, and one arrives. Among events of one kind, the customer who arrived
first goes first. Times are in ticks, and an event's key holds its time, its kind and its visit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxinput.simulation.network.clock import KIND_BITS, NEVER, Clock
from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.heap import Heap
from jaxinput.simulation.network.itineraries import Itineraries
from jaxinput.simulation.network.kernels import SPARE, Table, at, only_if, run_steps
from jaxinput.simulation.network.layout import NetworkLayout
from jaxinput.simulation.network.stations import Features, Stations

# The kinds of event. A changeover ends for a server, for one of a pool's staff, or for both.
_SERVER, _STAFF, _END, _ABANDON, _JOIN = 1, 2, 4, 5, 6
_TURN_BITS = 40


class History(NamedTuple):
    """What befell each visit, with ``NONE`` for what never did."""

    joined: Int[Array, " room"]
    started: Int[Array, " room"]
    """The end of the wait, in service or in abandoning."""
    ended: Int[Array, " room"]
    refused: Int[Array, " room"] | None
    """When the station was found full."""
    opened: Int[Array, " room"] | None
    """The first moment after joining at which the station was open."""
    leader: Int[Array, " room"] | None
    """The first visit of its batch."""
    end: Int[Array, ""]
    is_deadlocked: Bool[Array, ""]


class _State(NamedTuple):
    now: Any
    arrived: Any
    events: Any
    """The size of the heap."""
    released: Any
    entered: Any
    """These two are the queues where a server last came free, and where a visit last joined."""
    may_start: Any
    under_way: Any = None
    """The visits that are in a delay, a queue or a service."""
    idle_shifts: Any = None
    shift: Any = None
    is_new_shift: Any = None
    """Whether the new shift may yet start a service, at any station."""
    vacated: Any = None
    """The station that was last left, to which a blocked customer may move."""
    turns: Any = None


class Loop(NamedTuple):
    layout: NetworkLayout
    features: Features
    stations: Stations
    clock: Clock
    factors: Float[Array, " resources"]
    """By which each resource's roster is multiplied in this run."""
    visits: Itineraries
    station: Int[Array, " room"]
    queue: Int[Array, " room"]
    is_last: Bool[Array, " room"]
    times: dict[str, Int[Array, " room"]]
    changeover: Int[Array, " stations"]
    arrival_times: Int[Array, " customers"]
    arrivals: Int[Array, ""]

    def run(self) -> History:
        features = self.features
        room = len(self.queue)
        stations = len(self.layout.stations)
        # Each queue is a linked list, whose head follows the visits. Then come the blocked.
        lists = len(self.stations.server) + stations
        ends_vary = features.has_batches or "service" in features.pauses
        records = ["joined", "started"] + ["ended"] * (ends_vary or self.layout.has_patience)
        records += ["refused"] * any(self.layout.is_limited) + ["opened"] * features.has_shifts
        records += ["leader"] * features.has_batches + ["turn"] * features.shares_staff
        # Where the numbers on duty are fixed, the busy are counted up to 0.
        busy = -self.clock.roster.servers[0].astype(jnp.int32) * (not features.varies)
        cells = {name: jnp.full(room, NONE) for name in records} | {
            "links": jnp.full(room + lists + 1, NONE, jnp.int32),
            "tails": room + jnp.arange(lists + 1, dtype=jnp.int32),
            "busy": jnp.append(busy, busy[-1]),
            "present": jnp.zeros(stations + 1, jnp.int32),
            "batch": jnp.full(stations + 1, NONE),
            "batch_room": jnp.zeros(stations + 1, jnp.int32),
        }
        tables: dict[str, Any] = {name: Table(cells[name]) for name in cells}
        tables["heap"] = Heap(
            room * (1 + self.layout.has_patience),
            self.clock.visit_bits + KIND_BITS,
            self.clock.slack,
        )
        # What a network does not need is left out, since each part of the state slows every step.
        start = _State(0, 0, 0, 0, 0, False)
        if features.has_shifts or self.layout.blocks_within:
            start = start._replace(under_way=0, idle_shifts=0)
        if features.has_shifts:
            start = start._replace(is_new_shift=False, shift=self.clock.shift(0, jnp.int64(0)))
        if self.layout.blocks_within:
            start = start._replace(vacated=0)
        if features.shares_staff:
            start = start._replace(turns=0)
        end, cells = run_steps(
            lambda *given: _Step(self, *given).take(), self.is_live, start, tables
        )
        if "ended" not in cells:
            started = cells["started"]
            cells["ended"] = jnp.where(started == NONE, NONE, started + self.times["service"])
        recorded: list[Any] = [cells.get(name) for name in History._fields[:-2]]
        is_stuck = end.under_way is not None and end.under_way > 0
        return History._make([*recorded, end.now, is_stuck])

    def is_live(self, state: _State) -> Array:
        if state.under_way is None:
            return (state.arrived < self.arrivals) | (state.events > 0) | state.may_start
        # With nothing to come, only a whole round of the shifts shows that nobody can move.
        has_work = (state.arrived < self.arrivals) | (state.under_way > 0)
        return has_work & (state.idle_shifts <= self.clock.roster.count)


class _Step:
    """One step as it is traced. Its methods replace the state, and note the tables' changes."""

    def __init__(self, loop: Loop, state: _State, tables: dict[str, Any], live: Any) -> None:
        self.loop = loop
        self.state = state
        self.tables = tables
        self.live = live
        self.coming: list[tuple[Array, Array]] = []

    def take(self) -> _State:
        loop = self.loop
        is_free = self.live & ~self.state.may_start
        if loop.features.has_shifts:
            is_free &= ~self.state.is_new_shift
        unblocks = False
        blocked = NONE
        if loop.layout.blocks_within:
            unblocks, blocked = self._unblock(is_free)
            is_free &= ~unblocks
        pops, kind, visit, arrives = self._advance(is_free)
        if loop.features.has_shifts:
            self._find_work_for_the_shift()

        ends = pops & (kind == _END)
        moves_on = ends & ~self._is_last(visit)
        comer = jnp.where(arrives, at(loop.visits.firsts, self.state.arrived), visit + ends)
        comer = jnp.where(unblocks, blocked, comer)
        if loop.layout.has_delays:
            moves_on &= self._time("delay", comer) >= 0
        comes = arrives | moves_on
        self._update(arrived=self.state.arrived + arrives)
        self._count(comes, ends)
        if loop.layout.has_delays:
            comes = self._delay(comer, comes) | (pops & (kind == _JOIN))
        leaves = ends
        leaver = visit
        if any(loop.layout.is_limited):
            is_full = self._check_room(comer, comes, moves_on)
            comes = (comes & ~is_full) | unblocks
            had_server = self._time("delay", comer) == 0 if loop.layout.has_delays else True
            leaves = (ends & ~(is_full & moves_on)) | (unblocks & had_server)
            leaver = jnp.where(unblocks, comer - 1, visit)
        abandons = self._abandon(visit, pops & (kind == _ABANDON))
        self._release(leaver, leaves, ends, jnp.where(pops & (kind < _END), kind, 0))
        self._vacate(leaver, leaves | abandons)
        self._join(comer, comes)
        starts, starter, key = self._start()
        if loop.layout.has_patience:
            waits = comes & ~(starts & (starter == comer)) & self._is_impatient(comer)
            self._schedule(self.state.now + self._time("patience", comer), _ABANDON, comer, waits)

        events = self.tables["heap"].pop_and_push(self.state.events, pops, key, starts)
        for key, wanted in self.coming:
            events = self.tables["heap"].push(events, key, wanted)
        return self.state._replace(events=events)

    def _advance(self, is_free: Array) -> tuple[Array, Array, Array, Array]:
        """Move the clock on to the next event: whether it is the heap's, which, or an arrival."""
        state = self.state
        clock = self.loop.clock
        key = self.tables["heap"].earliest
        kind = key >> clock.visit_bits & (1 << KIND_BITS) - 1
        visit = key & (1 << clock.visit_bits) - 1
        bits = clock.visit_bits + KIND_BITS
        due = jnp.where(state.events > 0, state.now + (key - (state.now << bits) >> bits), NEVER)
        arrival = at(self.loop.arrival_times, state.arrived)
        has_arrivals = state.arrived < self.loop.arrivals
        arrival_due = jnp.where(has_arrivals, arrival, NEVER)
        is_idle = (state.events == 0) & ~has_arrivals
        if state.idle_shifts is not None:
            self._update(idle_shifts=jnp.where(is_idle, state.idle_shifts + is_free, 0))
        now = state.now
        if self.loop.features.has_shifts:
            changes = is_free & (state.shift.end - clock.slack <= jnp.minimum(due, arrival_due))
            now = jnp.where(changes, state.shift.end, now)
            shift = jax.tree.map(
                lambda new, old: jnp.where(changes, new, old), clock.after(state.shift), state.shift
            )
            self._update(shift=shift, is_new_shift=state.is_new_shift | changes)
            is_free &= ~changes
        arrives = is_free & (arrival_due < due - clock.slack)
        pops = is_free & ~arrives & ~is_idle
        # Each event keeps its own time, so that errors of rounding do not build up.
        self._update(now=jnp.where(pops, due, jnp.where(arrives, arrival, now)))
        return pops, kind, visit, arrives

    def _find_work_for_the_shift(self) -> None:
        queues = jnp.arange(len(self.loop.stations.server))
        first = only_if(
            self.live & self.state.is_new_shift,
            lambda: jnp.where(self._can_start(queues), queues, len(queues)).min(),
            len(queues),
        )
        has_work = first < len(queues)
        self._update(
            is_new_shift=has_work, released=jnp.where(has_work, first, self.state.released)
        )

    def _unblock(self, is_free: Array) -> tuple[Array, Array]:
        station = self.state.vacated
        queue = len(self.loop.stations.server) + station
        visit = self._head(queue)
        moves = is_free & (visit != NONE) & self._has_room(station)
        self._remove_head(queue, visit, moves)
        self.tables["links"].set(visit, NONE, moves)
        return moves, visit

    def _delay(self, visit: Array, comes: Array) -> Array:
        """Send off a visit that has a delay, and say whether it has none."""
        delay = self._time("delay", visit)
        is_delayed = comes & (delay > 0)
        self._schedule(self._end_of("delay", visit, is_delayed), _JOIN, visit, is_delayed)
        return comes & ~is_delayed

    def _check_room(self, visit: Array, comes: Array, moves_on: Array) -> Array:
        """At a full station an arrival is lost, and anyone else waits for room."""
        station = at(self.loop.station, visit)
        stays = moves_on & (station == at(self.loop.station, visit - 1))
        is_full = comes & ~stays & ~self._has_room(station)
        is_lost = is_full & ((visit == 0) | self._is_last(visit - 1))
        self.tables["refused"].set(visit, self.state.now, is_full)
        self._count(False, is_lost)
        if self.loop.layout.blocks_within:
            self._append(len(self.loop.stations.server) + station, visit, is_full & ~is_lost)
        return is_full

    def _abandon(self, visit: Array, is_due: Array) -> Array | bool:
        """One who abandons stays in the list, to be passed over on reaching its head."""
        if not self.loop.layout.has_patience:
            return False
        abandons = is_due & (self.tables["started"][visit] == NONE)
        self.tables["started"].set(visit, self.state.now, abandons)
        self._count(False, abandons)
        return abandons

    def _release(self, visit: Array, server: Array, staff: Array, changed_over: Array) -> None:
        """Free a visit's server, its member of a pool, or both; if need be after a changeover."""
        loop = self.loop
        freed = _SERVER * server + _STAFF * staff
        if loop.features.has_batches:
            freed = jnp.where(self.tables["leader"][visit] == visit, freed, 0)
        if loop.features.has_changeovers:
            changeover = at(loop.changeover, at(loop.station, visit))
            self._schedule(
                self.state.now + changeover, freed, visit, (freed > 0) & (changeover > 0)
            )
            freed = jnp.where(changeover > 0, changed_over, freed)
        queue = at(loop.queue, visit)
        self.tables["busy"].add(self._server(queue), -1, freed & _SERVER > 0)
        if loop.layout.pools:
            self.tables["busy"].add(at(loop.stations.staff, queue), -1, freed & _STAFF > 0)
        self._update(released=jnp.where(freed > 0, queue, self.state.released))

    def _vacate(self, visit: Array, leaves: Array) -> None:
        if any(self.loop.layout.is_limited):
            station = at(self.loop.station, visit)
            self.tables["present"].add(station, -1, leaves)
            if self.loop.layout.blocks_within:
                self._update(vacated=jnp.where(leaves, station, self.state.vacated))

    def _join(self, visit: Array, joins: Array) -> None:
        loop = self.loop
        state = self.state
        station = at(loop.station, visit)
        queue = at(loop.queue, visit)
        self.tables["joined"].set(visit, state.now, joins)
        if any(loop.layout.is_limited):
            self.tables["present"].add(station, 1, joins)
        if loop.features.has_shifts:
            self.tables["opened"].set(
                visit, loop.clock.next_open(state.shift, station, state.now), joins
            )
        if loop.features.shares_staff:
            self.tables["turn"].set(visit, state.turns, joins)
            self._update(turns=state.turns + joins)
        if loop.features.leaves_at_zero:
            joins &= ~self._is_impatient(visit) | (self._time("patience", visit) > 0)
        self._append(queue, visit, joins)
        self._update(entered=jnp.where(joins, queue, state.entered))

    def _start(self) -> tuple[Array, Array, Array]:
        """Whether a service starts, its visit, and the key of its end."""
        loop = self.loop
        tables = self.tables
        now = self.state.now
        after_release, is_released = self._next_served(self.state.released)
        after_entry, is_entered = self._next_served(self.state.entered)
        queue = jnp.where(is_released, after_release, after_entry)
        visit = self._head(queue)
        takes = self.live & (is_released | is_entered)
        self._remove_head(queue, visit, takes)
        starts = takes & (tables["started"][visit] == NONE) if loop.layout.has_patience else takes
        # Either change allows one start, unless the head had abandoned or a batch has room.
        goes_on = loop.features.has_batches or ~starts | (is_released & is_entered)
        self._update(may_start=takes & goes_on)

        end = self._end_of("service", visit, starts)
        leads = starts
        if loop.features.has_batches:
            station = at(loop.station, visit)
            leads &= ~self._can_follow(station)
            leader = jnp.where(leads, visit, tables["batch"][station])
            room = jnp.where(leads, at(loop.stations.batch, station), tables["batch_room"][station])
            end = jnp.where(leads, end, tables["ended"][leader])
            tables["leader"].set(visit, leader, starts)
            tables["batch"].set(station, leader, starts)
            tables["batch_room"].set(station, room - 1, starts)
        tables["busy"].add(self._server(queue), 1, leads)
        if loop.layout.pools:
            tables["busy"].add(at(loop.stations.staff, queue), 1, leads)
        place = jnp.where(starts, visit, SPARE)
        tables["started"].set(place, now)
        if "ended" in tables:
            tables["ended"].set(place, end)
        if loop.layout.has_delays:
            delay = self._time("delay", visit + 1)
            overlaps = starts & ~self._is_last(visit) & (delay < 0)
            self._schedule(jnp.maximum(end + delay, now), _JOIN, visit + 1, overlaps)
            self._count(overlaps, False)
        return starts, visit, self._key(end, _END, visit)

    def _next_served(self, queue: Array) -> tuple[Array, Array]:
        """Of the queues that share this one's staff, the next to be served; and if there is one."""
        stations = self.loop.stations
        if stations.rivals.shape[1] == 1:
            return queue, self._can_start(queue)
        queues = at(stations.rivals, queue)
        ranks = at(stations.level, queues).astype(int) << _TURN_BITS
        if self.loop.features.shares_staff:
            ranks += self.tables["turn"][self._head(queues)]
        bits = len(stations.server).bit_length()
        best = jnp.where(self._can_start(queues), ranks << bits | queues, NEVER).min()
        return best & (1 << bits) - 1, best != NEVER

    def _can_start(self, queue: Array) -> Array:
        stations = self.loop.stations
        is_spare = self._is_spare(self._server(queue))
        if self.loop.layout.pools:
            is_spare &= self._is_spare(at(stations.staff, queue))
        if self.loop.features.has_batches:
            is_spare |= self._can_follow(at(stations.station, queue))
        return is_spare & (self._head(queue) != NONE)

    def _is_spare(self, resource: Array) -> Array:
        busy = self.tables["busy"][resource]
        if not self.loop.features.varies:
            return busy < 0
        shift = self.state.shift or self.loop.clock.shift(0, 0)
        rostered = at(self.loop.clock.roster.servers, shift.number, resource)
        on_duty = rostered.astype(float) * at(self.loop.factors, resource) + shift.luck
        return (rostered > 0) & ((busy == 0) | (busy + 1 <= on_duty))

    def _can_follow(self, station: Array) -> Array:
        """Whether a batch with room to spare started there at this instant."""
        since = self.state.now - self.tables["started"][self.tables["batch"][station]]
        return (self.tables["batch_room"][station] > 0) & (since <= self.loop.clock.slack)

    def _end_of(self, name: str, visit: Array, wanted: Array) -> Array:
        """When a visit's delay or service ends, if it begins now."""
        loop = self.loop
        state = self.state
        time = self._time(name, visit)
        if name not in loop.features.pauses:
            return state.now + time
        station = at(loop.station, visit)
        return only_if(
            wanted & (time > 0) & at(loop.stations.pauses[name], station),
            lambda: loop.clock.once_open_for(state.shift, station, state.now, time),
            state.now + time,
        )

    def _server(self, queue: Array) -> Array:
        layout = self.loop.layout
        return (
            at(self.loop.stations.server, queue)
            if layout.pools
            else lax.div(queue, np.array(layout.levels, queue.dtype))
        )

    def _head(self, queue: Array) -> Array:
        return self.tables["links"][len(self.loop.queue) + queue]

    def _append(self, queue: Array, visit: Array, wanted: Array) -> None:
        self.tables["links"].set(self.tables["tails"][queue], visit, wanted)
        self.tables["tails"].set(queue, visit, wanted)

    def _remove_head(self, queue: Array, visit: Array, wanted: Array) -> None:
        head = len(self.loop.queue) + queue
        following = self.tables["links"][visit]
        self.tables["links"].set(head, following, wanted)
        self.tables["tails"].set(queue, head, wanted & (following == NONE))

    def _has_room(self, station: Array) -> Array:
        return self.tables["present"][station] < at(self.loop.stations.capacity, station)

    def _is_last(self, visit: Array) -> Array:
        return at(self.loop.is_last, visit)

    def _is_impatient(self, visit: Array) -> Array:
        return self._time("patience", visit) != NONE

    def _time(self, name: str, visit: Array) -> Array:
        return at(self.loop.times[name], visit)

    def _key(self, time: Array, kind: Any, visit: Array) -> Array:
        return (time << KIND_BITS | kind) << self.loop.clock.visit_bits | visit

    def _schedule(self, time: Array, kind: Any, visit: Array, wanted: Array) -> None:
        self.coming.append((self._key(time, kind, visit), wanted))

    def _count(self, begins: Any, ends: Any) -> None:
        if self.state.under_way is not None:
            self._update(under_way=self.state.under_way + begins - ends)

    def _update(self, **fields: Any) -> None:
        self.state = self.state._replace(**fields)
