"""From what happened in one replication to its outputs.

Every output is worked out at once for all the parts of the network: the whole, and each class,
station, pool and hour. Those that have a meaning are then picked from that one table.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxinput.runtime.log_terms import HOURS
from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.events import History, Loop
from jaxinput.simulation.network.kernels import at, by_group, running_sums
from jaxinput.simulation.network.reported import Reported
from jaxinput.simulation.timing import Window, just_after

# A percentile is found by two digits: a float's exponent, and the first 12 bits after it.
_DIGIT_BITS = 9
_DROPPED_BITS = 11
_COUNT_SHIFT = 36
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

        def by_resource(whole: Array, of_each: Array) -> Array:
            return jnp.concatenate([whole[None], jnp.zeros(before - 1), of_each])

        # The blocked keep a server, but not one of a pool's staff.
        resources = slice(before, before + len(layout.resources))
        work = jnp.where(layout.members, sums["work"][resources][: len(layout.stations)], 0).sum(1)
        work += sums["held"][resources]
        work = by_resource((work * np.array(reported.is_finite)).sum(), work) / self.per_unit
        waiting = (sums["wait"] + sums["delay"]) / self.per_unit
        ratios = {
            "time_in_system": (sums["stay"] / self.per_unit, sums["served"]),
            "mean_wait": (sums["wait"] / self.per_unit, sums["admitted"]),
            "mean_delay": (sums["delay"] / self.per_unit, sums["admitted"]),
            "share_within": (sums["in_time"], sums["arrived"]),
            "share_waiting": (sums["late"], sums["arrived"]),
            "share_removable": (sums["removable"] / self.per_unit, waiting),
            "throughput": (sums["leaving"], jnp.full(len(waiting), open_time)),
            "utilisation": (work, by_resource(staffed[0], staffed[1:])),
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
            is_first = customer != jnp.roll(customer, 1)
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
        each = _totals(fields, visits.customer, visits.total, count)
        left = self.history.ended[visits.firsts[1 : count + 1] - 1]
        served = left != NONE
        if loop.layout.has_delays:
            ends = {"left": self.history.ended}
            left = _totals(ends, visits.customer, visits.total, count, largest=True)["left"]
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
        by_cell = _totals(self.each, cells, loop.arrivals, 2 * classes * hours)
        resources = len(layout.resources)
        unused = ("delay", "removable", "late")
        fields = {name: field for name, field in self.visits.items() if name not in unused}
        fields["leaving"] = fields["served"] & self._is_within(self.history.ended)
        places = loop.station + resources * ~self._counts(visits.customer)
        by_station = _totals(fields, places, visits.total, 2 * resources)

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
        wholes = 1 + classes * (classes > 1)
        for first, time, flag in ((0, "stay", "served"), (wholes, "wait", "admitted")):
            for group in [first, first + 1 + visits.classes][: 1 + (classes > 1)]:
                members.append(
                    (self.each[time], jnp.where(is_counted & self.each[flag], group, NONE))
                )
        count = len(members) * len(is_counted)
        size = 2 * wholes
        if max(wanted) > classes:
            is_member = self._counts(visits.customer) & self.visits["admitted"]
            members.append((self.visits["wait"], jnp.where(is_member, size + loop.station, NONE)))
            count += visits.total
            size += len(loop.layout.stations)
        times, groups = zip(*members, strict=True)
        codes = jnp.concatenate([_code(time) for time in times])
        groups = jnp.concatenate(groups, dtype=jnp.int32)
        percentiles = _percentiles(codes, groups, count, size, share) / self.per_unit
        # A lone class has no group of its own, but has its place among the parts.
        waits = jnp.concatenate([percentiles[wholes:][: int(classes == 1)], percentiles[wholes:]])
        return waits, percentiles[:wholes]


def _totals(
    fields: dict[str, Array], groups: Array, count: Array, size: int, largest: bool = False
) -> dict[str, Array]:
    distinct = {id(field): field for field in fields.values()}

    def member(number: Array) -> tuple[Array, list[Array]]:
        return at(groups, number), [at(field, number) for field in distinct.values()]

    totals = dict(
        zip(distinct, by_group(member, count, len(groups), size, largest=largest), strict=True)
    )
    return {name: totals[id(field)] for name, field in fields.items()}


def _code(ticks: Array) -> Array:
    """Positive floats are in the order of their bits."""
    return jnp.maximum(
        lax.bitcast_convert_type(ticks.astype(jnp.float32), jnp.int32) - _FLOAT_ONE, 0
    )


def _percentiles(
    codes: Int[Array, " members"],
    groups: Int[Array, " members"],
    count: Any,
    size: int,
    share: Array,
) -> Array:
    """In each group, the least time that this share do not pass. Sorting would cost far more.

    It is the mean of the members that agree with that time in both digits, so a tie is exact.
    """
    bins = 1 << _DIGIT_BITS

    def narrowed(state: tuple[Array, Array], shift: Any) -> tuple[tuple[Array, Array], Array]:
        prefix, rank = state

        def member(number: Array) -> tuple[Array, list[Array]]:
            code = at(codes, number)
            group = at(groups, number)
            digit = (code >> shift) - at(prefix, group)
            cell = group * bins + digit | (digit | bins - 1 - digit) >> 31
            return cell, [(code & (1 << _DROPPED_BITS) - 1).astype(int) + (1 << _COUNT_SHIFT)]

        (tallies,) = by_group(member, count, len(codes), size * bins)
        below = running_sums(jnp.append(0, tallies >> _COUNT_SHIFT))
        firsts = bins * jnp.arange(size)
        wanted = jnp.ceil(share * jnp.diff(below[::bins]) - 1e-3).astype(int)
        rank = jnp.where(rank == NONE, jnp.maximum(wanted, 1), rank) + below[:-1:bins]

        def bisected(bit: Array, cells: Array) -> Array:
            trial = cells + (bins // 2 >> bit)
            return jnp.where(at(below, trial) < rank, trial, cells)

        cells = lax.fori_loop(0, _DIGIT_BITS, bisected, firsts)
        prefix += (cells - firsts).astype(jnp.int32)
        return (prefix << _DIGIT_BITS, rank - at(below, cells)), at(tallies, cells)

    shifts = np.array([_DROPPED_BITS + _DIGIT_BITS, _DROPPED_BITS], np.int32)
    start = jnp.zeros(size, jnp.int32), jnp.full(size, NONE)
    (prefix, _), (_, tally) = lax.scan(narrowed, start, shifts)
    members = tally >> _COUNT_SHIFT
    rest = lax.div(tally & (1 << _COUNT_SHIFT) - 1, jnp.maximum(members, 1)).astype(jnp.int32)
    code = (prefix << _DROPPED_BITS - _DIGIT_BITS) + rest
    ticks = lax.bitcast_convert_type(code + _FLOAT_ONE, jnp.float32)
    return jnp.where(members > 0, jnp.where(code > 0, ticks, 0), jnp.nan)
