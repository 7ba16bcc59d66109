"""Walk each customer's route, and list the visits with their times.

No route depends on the state of the network, so this comes before the events. It is for one
replication. Values that are taken in turn go by the order of the customers' arrival.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.kernels import SPARE, Table, at, run_steps
from jaxinput.simulation.network.layout import Choices, NetworkLayout, Wiring

# Each purpose has so many of a replication's random numbers.
_ROUTES, _ENTRIES, _CLASSES, ROSTERS = (np.int64(number << 40) for number in range(4))


class Itineraries(NamedTuple):
    """The visits, customer by customer. Those past ``total`` are blank."""

    classes: Int[Array, " customers"]
    firsts: Int[Array, " customers+2"]
    """Where each customer's visits begin."""
    customer: Int[Array, " room"]
    stage: Int[Array, " room"]
    times: dict[str, Float[Array, " room"]]
    """The ``service``, and any ``delay`` and ``patience``."""
    total: Int[Array, ""]
    longest: Float[Array, ""]
    """The longest of the times, which is not finite if any is unsound."""
    lacks_rows: Bool[Array, ""]
    lacks_room: Bool[Array, ""]


class _Walker(NamedTuple):
    visit: Any
    customer: Any
    stage: Any
    step: Any
    """The place in the table of the cases' steps, if the customer follows a case."""
    longest: Any
    last_row: Any


def uniform(seed: UInt64[Array, ""], number: Any) -> Array:
    """The number at this place in a SplitMix64 stream (Steele, Lea and Flood, 2014)."""
    bits = seed + jnp.asarray(number).astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return (bits >> 40).astype(jnp.int32).astype(jnp.float32) * np.float32(2**-24)


def walk(
    layout: NetworkLayout,
    wiring: Wiring,
    seed: UInt64[Array, ""],
    inputs: Float[Array, "inputs rows"],
    arrivals: Int[Array, ""],
    customers: int,
    room: int,
) -> Itineraries:
    stages = wiring.stages
    streams = wiring.streams
    cases = wiring.cases
    rows = inputs.shape[1]
    classes = _classes(layout, wiring.classes, seed, inputs)
    entries, first_steps = jax.vmap(lambda row, code: _entry(wiring, seed, inputs, row, code))(
        jnp.arange(customers), classes[:customers]
    )
    first_rows = jnp.zeros(len(streams.column) + 1, int)
    next_of_class = None
    if layout.reads_by_class:
        first_of_class, next_of_class = _rows_by_class(classes, len(layout.class_names))
        by_class = jnp.where(streams.of_class == NONE, 0, first_of_class[streams.of_class])
        first_rows = jnp.append(by_class, 0)

    def is_live(walker: _Walker) -> Array:
        return (walker.customer < arrivals) & (walker.visit < room)

    def step(walker: _Walker, tables: dict[str, Table], live: Any) -> _Walker:
        visit, customer, stage, case_step, longest, last_row = walker
        is_case = np.False_ if cases is None else case_step != NONE
        place = jnp.where(live, visit, SPARE)
        rows_read = [last_row]

        def take(stream: Array, wanted: Array) -> Array:
            is_in_turn = wanted & at(streams.is_in_turn, stream)
            row = jnp.where(is_in_turn, tables["cursors"][stream], customer)
            following = row + 1
            if next_of_class is not None:
                is_any = at(streams.of_class, stream) == NONE
                following = jnp.where(is_any, following, at(next_of_class, row))
            tables["cursors"].set(stream, following, is_in_turn)
            rows_read.append(jnp.where(is_in_turn, row, 0))
            column = at(streams.column, stream)
            return jnp.where(column == NONE, at(streams.constant, stream), at(inputs, column, row))

        for name in layout.times:
            stream = at(stages.streams[name], stage)
            if cases is None or name not in cases.times:
                time = take(stream, live)
            else:
                is_observed = is_case & ~at(cases.is_overruled[name], stage)
                stated = take(stream, live & ~is_observed)
                time = jnp.where(is_observed, at(cases.times[name], case_step), stated)
            tables[name].set(place, time)
            size = jnp.abs(time) if name == "delay" else time
            longest = jnp.maximum(longest, jnp.where(live, jnp.where(size >= 0, size, jnp.inf), 0))

        drawn = uniform(seed, _ROUTES + visit)
        if layout.reads_routes:
            stream = at(wiring.routes.source, stage)
            drawn = jnp.where(
                stream == NONE, drawn, take(stream, live & ~is_case & (stream != NONE))
            )
        following = _chosen(wiring.routes, stage, drawn)
        if cases is not None:
            onward = stage - at(stages.station, stage) + at(cases.station, case_step + 1)
            onward = jnp.where(at(cases.is_last, case_step), NONE, onward)
            following = jnp.where(is_case, onward, following)
        tables["customer"].set(place, customer)
        tables["stage"].set(place, stage)
        visit += live
        tables["firsts"].set(customer + 1, visit, live)
        leaves = live & (following == NONE)
        return _Walker(
            visit,
            customer + leaves,
            jnp.where(leaves, at(entries, customer + 1), following),
            None
            if cases is None
            else jnp.where(leaves, at(first_steps, customer + 1), case_step + is_case),
            longest,
            jax.tree.reduce(jnp.maximum, rows_read),
        )

    # A blank visit follows the last, and then comes the spare cell.
    cells = {name: jnp.zeros(room + 2, inputs.dtype) for name in layout.times} | {
        "customer": jnp.full(room + 2, NONE, jnp.int32),
        "stage": jnp.zeros(room + 2, jnp.int32),
        "firsts": jnp.zeros(customers + 2, jnp.int32),
        "cursors": first_rows,
    }
    start = _Walker(
        0, 0, entries[0], None if cases is None else first_steps[0], jnp.zeros((), inputs.dtype), 0
    )
    end, cells = run_steps(step, is_live, start, {name: Table(cells[name]) for name in cells})
    return Itineraries(
        classes[:customers],
        cells["firsts"],
        cells["customer"],
        cells["stage"],
        {name: cells[name] for name in layout.times},
        end.visit,
        end.longest,
        end.last_row >= rows,
        end.customer < arrivals,
    )


def _chosen(choices: Choices, row: Any, drawn: Array) -> Array:
    """``drawn`` is a uniform number, or the code in the column that makes the choice."""
    if choices.edges.shape[1] == 0:
        return at(choices.outcomes, row, 0)
    return at(choices.outcomes, row, (drawn >= at(choices.edges, row)).sum(dtype=jnp.int32))


def _by_row(choices: Choices, code: Any, inputs: Array, row: Array, otherwise: Array) -> Array:
    column = at(choices.source, code)
    return _chosen(choices, code, jnp.where(column == NONE, otherwise, at(inputs, column, row)))


def _classes(layout: NetworkLayout, choices: Choices, seed: Array, inputs: Array) -> Array:
    rows = jnp.arange(inputs.shape[1])
    if len(layout.class_names) == 1:
        return jnp.zeros(len(rows), jnp.int32)
    return jax.vmap(lambda row: _by_row(choices, 0, inputs, row, uniform(seed, _CLASSES + row)))(
        rows
    )


def _entry(
    wiring: Wiring, seed: Array, inputs: Array, row: Array, code: Array
) -> tuple[Array, Array]:
    """The stage at which a customer begins, and the first step of any case that they follow."""
    stage = _by_row(wiring.entries, code, inputs, row, uniform(seed, _ENTRIES + row))
    if (cases := wiring.cases) is None:
        return stage, jnp.full_like(stage, NONE)
    case = at(inputs, at(cases.column, code), row).astype(jnp.int32)
    step = jnp.where(case < 0, NONE, at(cases.firsts, case))
    return jnp.where(case < 0, stage, at(cases.base, code) + at(cases.station, step)), step


def _rows_by_class(classes: Array, count: int) -> tuple[Array, Array]:
    """Each class's first row, and for each row the next of its class; or else the row past all."""
    rows = len(classes)

    def step(row: Any, tables: dict[str, Table], live: Any) -> Array:
        code = at(classes, row)
        tables["next"].set(row, tables["first"][code], live)
        tables["first"].set(code, row, live)
        return row - 1

    tables = {"first": Table(jnp.full(count + 1, rows)), "next": Table(jnp.full(rows + 2, rows))}
    _, cells = run_steps(step, lambda row: row >= 0, jnp.int64(rows - 1), tables)
    return cells["first"], cells["next"]
