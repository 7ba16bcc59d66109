"""From what happened in one replication to its outputs.

Every output is worked out at once for all the parts of the network: the whole, and each class,
station, pool and hour. Those that have a meaning are then picked from that one table.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxinput.runtime.log_terms import HOURS
from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.events import History, Loop
from jaxinput.simulation.network.kernels import by_group
from jaxinput.simulation.network.reported import Reported
from jaxinput.simulation.timing import Window, just_after

# A percentile is found a digit at a time, in a float's exponent and the first 18 bits after it.
_DIGITS = 3
_DIGIT_BITS = 8
_DROPPED_BITS = 5
_FLOAT_ONE = 127 << 23


class Customers(NamedTuple):
    """What befell each customer, in the times' own unit. NaN stands for one who never arrived."""

    arrival: Float[Array, "*replications customers"]
    wait: Float[Array, "*replications customers"]
    time_in_system: Float[Array, "*replications customers"]
    """NaN for one who abandoned, and infinite for one who was turned away."""
    is_counted: Bool[Array, "*replications customers"]


class Measures:
    """Sums are of whole numbers, in ticks that are coarse enough for no sum to overflow."""

    def __init__(self, loop: Loop, history: History, window: Window, threshold: Array) -> None:
        self.loop = loop
        self.history = history
        self.window = window
        clock = loop.clock
        self.dropped = jnp.maximum(64 - lax.clz(history.end) + clock.visit_bits - 60, 0)
        self.per_unit = clock.per_unit / (1 << self.dropped)
        self.threshold = jnp.minimum(threshold * self.per_unit, 2.0**62).astype(int)
        self.visits = self._of_visits()
        self.each = self._of_customers()

    def customers(self, dtype: Any) -> Customers:
        each = self.each
        numbers = jnp.arange(len(self.loop.arrival_times))
        unserved = jnp.where(each["admitted"], jnp.nan, jnp.inf)
        times = (
            self.loop.arrival_times / self.loop.clock.per_unit,
            each["wait"] / self.per_unit,
            jnp.where(each["served"], each["stay"] / self.per_unit, unserved),
        )
        has_arrived = numbers < self.loop.arrivals
        times = (jnp.where(has_arrived, time, jnp.nan).astype(dtype) for time in times)
        return Customers._make([*times, self._counts(numbers)])

    def outputs(
        self, reported: Reported, percentile: Array, open_time: Array, staffed: Array
    ) -> tuple[Array, Array]:
        """The value of each output, and the number of the customers or visits behind it."""
        layout = self.loop.layout
        sums = self._sums(reported)
        wait, stay = self._percentiles(reported, percentile)
        before = 1 + len(layout.class_names)

        def by_resource(of_each: Array) -> Array:
            whole = jnp.where(np.array(reported.is_finite), of_each, 0).sum(keepdims=True)
            return jnp.concatenate([whole, jnp.zeros(before - 1), of_each])

        # The blocked keep a server, but not one of a pool's staff.
        resources = slice(before, before + len(layout.resources))
        work = jnp.where(layout.members, sums["work"][resources][: len(layout.stations)], 0).sum(1)
        work = by_resource((work + sums["held"][resources]) / self.per_unit)
        waiting = (sums["wait"] + sums["delay"]) / self.per_unit
        ratios = {
            "time_in_system": (sums["stay"] / self.per_unit, sums["served"]),
            "mean_wait": (sums["wait"] / self.per_unit, sums["admitted"]),
            "mean_delay": (sums["delay"] / self.per_unit, sums["admitted"]),
            "share_within": (sums["in_time"], sums["arrived"]),
            "share_waiting": (sums["late"], sums["arrived"]),
            "share_removable": (sums["removable"] / self.per_unit, waiting),
            "throughput": (sums["leaving"], jnp.full(len(waiting), open_time)),
            "utilisation": (work, by_resource(staffed)),
            "share_abandoning": (sums["admitted"] - sums["served"], sums["arrived"]),
            "share_blocked": (sums["blocked"], sums["arrived"]),
            "share_lost": (sums["arrived"] - sums["admitted"], sums["arrived"]),
        }
        table = {name: (total / count, count) for name, (total, count) in ratios.items()}
        table["wait_percentile"] = wait, sums["admitted"]
        table["time_in_system_percentile"] = stay, sums["served"]
        used = list(dict.fromkeys(output.measure for output in reported.outputs))

        def picked(columns: list[Array]) -> Array:
            starts = dict(zip(used, np.cumsum([0, *map(len, columns)]), strict=False))
            places = [starts[output.measure] + output.part for output in reported.outputs]
            return jnp.concatenate(columns, dtype=float)[np.array(places)]

        return picked([table[name][0] for name in used]), picked([table[name][1] for name in used])

    def _counts(self, customer: Array) -> Array:
        return (customer >= self.window.warmup) & (customer < self.window.counted)

    def _lasting(self, start: Any, end: Array, wanted: Any) -> Array:
        """The time between two moments, which is 0 if only rounding parts them."""
        time = end - start
        return jnp.where(wanted & (time > self.loop.clock.slack), time >> self.dropped, 0)

    def _is_within(self, time: Array) -> Array:
        return self.window.holds((time / self.loop.clock.per_unit).astype(self.window.end.dtype))

    def _of_waits(self, wait: Array, served: Array) -> dict[str, Array]:
        late = wait > self.threshold
        return {"wait": wait, "served": served, "in_time": served & ~late, "late": late}

    def _of_visits(self) -> dict[str, Array]:
        loop = self.loop
        layout = loop.layout
        joined, started, ended, refused, opened, leader, *_ = self.history
        served = ended != NONE
        admitted = started != NONE if layout.has_patience else served
        fields = self._of_waits(self._lasting(joined, started, admitted), served)
        work = loop.times["service"]
        if loop.features.has_changeovers:
            work += loop.changeover[loop.station]
        leads = served if leader is None else leader == jnp.arange(len(leader))
        fields |= {
            "arrived": admitted,
            "admitted": admitted,
            "stay": self._lasting(joined, ended, served),
            "work": jnp.where(leads, work >> self.dropped, 0),
        }
        reached = joined
        if refused is not None:
            blocked = refused != NONE
            reached = jnp.where(blocked, refused, joined)
            keeps_server = blocked & (loop.times.get("delay", 0) == 0) & admitted
            held = jnp.roll(self._lasting(refused, joined, keeps_server), -1)
            fields |= {"arrived": admitted | blocked, "blocked": blocked, "held": held * leads}
            fields["stay"] += held
        if layout.has_delays:
            customer = loop.visits.customer
            is_first = (customer != jnp.roll(customer, 1)).at[0].set(True)
            set_off = jnp.where(is_first, loop.arrival_times[customer], jnp.roll(ended, 1))
            fields["delay"] = self._lasting(set_off, reached, admitted)
        fields["removable"] = fields["wait"]
        if opened is not None:
            fields["removable"] = self._lasting(opened, started, admitted)
        return fields

    def _of_customers(self) -> dict[str, Array]:
        loop = self.loop
        visits = loop.visits
        count = len(loop.arrival_times)
        summed = ("wait", "delay", "removable", "blocked")
        fields = {name: self.visits[name] for name in summed if name in self.visits}
        each = by_group(fields, visits.customer, visits.count, count)
        left = self.history.ended[visits.firsts[1 : count + 1] - 1]
        served = left != NONE
        if loop.layout.has_delays:
            ends = {"left": self.history.ended}
            left = by_group(ends, visits.customer, visits.count, count, largest=True)["left"]
        arrived = jnp.ones(count, bool)
        admitted = arrived
        if "blocked" in each:
            admitted = self.history.joined[visits.firsts[:count]] != NONE
            each["blocked"] = each["blocked"] > 0
        return each | {
            **self._of_waits(each["wait"], served),
            "arrived": arrived,
            "admitted": admitted,
            "stay": self._lasting(loop.arrival_times, left, served),
            # Those of the warm-up who leave within the window make up for those who outlast it.
            "leaving": served & self._is_within(left),
        }

    def _sums(self, reported: Reported) -> dict[str, Array]:
        """Each field's sums over all the parts, in the order that ``Reported`` numbers them."""
        loop = self.loop
        layout = loop.layout
        visits = loop.visits
        classes = len(layout.class_names)
        hours = HOURS if reported.hours else 1
        cells = visits.classes * hours
        if reported.hours:
            times = (loop.arrival_times / loop.clock.per_unit).astype(self.window.end.dtype)
            cells += jnp.floor(just_after(times) / reported.hour_length).astype(jnp.int32) % HOURS
        # Those who are not counted have groups of their own, of which only the leaving is wanted.
        cells += classes * hours * ~self._counts(jnp.arange(len(cells)))
        by_cell = by_group(self.each, cells, loop.arrivals, 2 * classes * hours)
        resources = len(layout.resources)
        unused = ("delay", "removable", "late")
        fields = {name: field for name, field in self.visits.items() if name not in unused}
        fields["leaving"] = fields["served"] & self._is_within(self.history.ended)
        places = loop.station + resources * ~self._counts(visits.customer)
        by_station = by_group(fields, places, visits.count, 2 * resources)

        def parts(name: str) -> Array:
            of_cells = by_cell.get(name, jnp.zeros(2 * classes * hours, int)).reshape(
                2, classes, -1
            )
            of_stations = by_station.get(name, jnp.zeros(2 * resources, int)).reshape(2, -1)
            of_cells, of_stations = (
                sums[0] + sums[1] if name == "leaving" else sums[0]
                for sums in (of_cells, of_stations)
            )
            whole = of_cells.sum().reshape(1)
            return jnp.concatenate([whole, of_cells.sum(axis=1), of_stations, of_cells.sum(axis=0)])

        return {name: parts(name) for name in (*by_cell, "delay", "blocked", "work", "held")}

    def _percentiles(self, reported: Reported, share: Array) -> tuple[Array, Array]:
        """Those of the waits, by class and station too; and those of the stays, by class."""
        loop = self.loop
        visits = loop.visits
        classes = len(loop.layout.class_names)
        wanted = [output.part for output in reported.outputs if "percentile" in output.measure]
        if not wanted:
            return jnp.zeros(1), jnp.zeros(1)
        is_counted = self._counts(jnp.arange(len(visits.classes)))
        members = []
        for first, time, flag in ((0, "stay", "served"), (1 + classes, "wait", "admitted")):
            for group in [first, first + 1 + visits.classes][: 1 + (classes > 1)]:
                members.append(
                    (self.each[time], jnp.where(is_counted & self.each[flag], group, NONE))
                )
        count = len(members) * len(is_counted)
        size = 2 * (1 + classes)
        if max(wanted) > classes:
            is_member = self._counts(visits.customer) & self.visits["admitted"]
            members.append((self.visits["wait"], jnp.where(is_member, size + loop.station, NONE)))
            count += visits.count
            size += len(loop.layout.stations)
        times, groups = zip(*members, strict=True)
        codes = jnp.concatenate([_code(time) for time in times])
        groups = jnp.concatenate(groups, dtype=jnp.int32)
        percentiles = _percentiles(codes, groups, count, size, share) / self.per_unit
        return percentiles[1 + classes :], percentiles[: 1 + classes]


def _code(ticks: Array) -> Array:
    """Positive floats are in the order of their bits."""
    bits = lax.bitcast_convert_type(ticks.astype(jnp.float32), jnp.int32)
    return jnp.maximum(bits - _FLOAT_ONE, 0) >> _DROPPED_BITS


def _percentiles(
    codes: Int[Array, " members"],
    groups: Int[Array, " members"],
    count: Any,
    size: int,
    share: Array,
) -> Array:
    """In each group, the least time that this share do not pass. Sorting would cost far more."""
    bins = 1 << _DIGIT_BITS

    def narrowed(state: tuple[Array, Array], shift: Any) -> tuple[tuple[Array, Array], Array]:
        prefix, rank = state
        is_left = (groups != NONE) & (codes >> shift >> _DIGIT_BITS == prefix[groups])
        cells = jnp.where(is_left, groups * bins + (codes >> shift & bins - 1), NONE)
        counts = by_group({"": jnp.ones_like(cells)}, cells, count, size * bins)[""]
        reached = jnp.cumsum(counts.astype(jnp.int32).reshape(size, bins), axis=1, dtype=jnp.int32)
        members = reached[:, -1]
        rank = jnp.where(rank == NONE, jnp.ceil(share * members - 1e-3).astype(jnp.int32), rank)
        is_below = reached < rank[:, None]
        digit = is_below.sum(axis=1, dtype=jnp.int32)
        return (prefix << _DIGIT_BITS | digit, rank - (reached * is_below).max(axis=1)), members

    shifts = _DIGIT_BITS * np.arange(_DIGITS, dtype=np.int32)[::-1]
    start = jnp.zeros(size, jnp.int32), jnp.full(size, NONE, jnp.int32)
    (code, _), members = jax.lax.scan(narrowed, start, shifts)
    ticks = lax.bitcast_convert_type((code << _DROPPED_BITS) + _FLOAT_ONE, jnp.float32)
    return jnp.where(members[0] > 0, jnp.where(code > 0, ticks, 0), jnp.nan)
