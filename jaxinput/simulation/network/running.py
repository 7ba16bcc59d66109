"""Make a batch of a network's replications: for each, the itineraries, events and measures.

Within, whole numbers have 64 bits, whatever JAX's setting. No transformation of the caller's may
trace that part again under another setting, so it has its own rules for ``vmap`` and ``grad``.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxinput.errors import InputError
from jaxinput.simulation.base import Keys, Runs
from jaxinput.simulation.network.clock import Clock
from jaxinput.simulation.network.description import NONE
from jaxinput.simulation.network.events import Loop
from jaxinput.simulation.network.itineraries import ROSTERS, uniform, walk
from jaxinput.simulation.network.kernels import each_replication, running_sums
from jaxinput.simulation.network.layout import Wiring
from jaxinput.simulation.network.measures import Measures
from jaxinput.simulation.network.reported import Reported
from jaxinput.simulation.network.shifts import Roster
from jaxinput.simulation.network.stations import Features, Stations
from jaxinput.simulation.timing import ROWS_EXAMINED, Ticks, Window

FINISHED, OUT_OF_ROOM, OUT_OF_ROWS, DEADLOCKED, BAD_TIME = range(5)


class Plan(NamedTuple):
    """What a program is compiled for."""

    reported: Reported
    features: Features
    room: int
    """For so many visits."""
    by_customer: bool


class Tables(NamedTuple):
    wiring: Wiring
    stations: Stations
    roster: Roster
    threshold: Float[Array, ""]
    percentile: Float[Array, ""]


class _Run(NamedTuple):
    seed: Array
    inputs: Float[Array, "inputs rows"]
    gaps: Float[Array, " customers"]
    window: Window
    ticks: Ticks
    last_arrival: Array
    """It is not finite if any gap is unsound."""
    longest_changeover: Array
    factors: Float[Array, " resources+1"]
    open_time: Array
    staffed: Float[Array, " 1+resources"]
    """The time on duty: of all that have a limit together, and of each."""


def replicate(
    plan: Plan,
    tables: Tables,
    keys: Keys,
    inputs: Runs,
    gaps: Float[Array, "customers replications"],
    window: Window,
    open_time: Float[Array, " replications"],
) -> tuple[Any, Array]:
    """What is measured of each replication, and its status."""
    roster = tables.roster
    column = plan.reported.layout.doubt_column
    scores = jnp.zeros_like(open_time) if column == NONE else inputs[column, 0]
    factors = jnp.exp(scores[:, None] * tables.stations.doubts)
    staffed = roster.servers[0, :-1] * open_time[:, None]
    if plan.features.has_shifts:
        staffed = jnp.where(
            roster.has_shifts, roster.worked_between(window.start, window.end), staffed
        )
    staffed *= factors[:, :-1]
    in_all = jnp.where(np.array(plan.reported.is_finite), staffed, 0).sum(axis=1, keepdims=True)
    runs = _Run(
        jax.vmap(jax.random.key_data)(keys),
        jnp.moveaxis(inputs, 2, 0),
        gaps.T,
        Window(*(jnp.broadcast_to(part, keys.shape) for part in window)),
        _ticks(plan, tables, inputs, gaps),
        jnp.where(gaps >= 0, gaps, jnp.inf).sum(axis=0),
        jnp.full(keys.shape, tables.stations.changeover.max()),
        factors,
        open_time,
        jnp.hstack([in_all, staffed]),
    )
    return _replicate(plan, tables, runs)


def _ticks(plan: Plan, tables: Tables, inputs: Runs, gaps: Array) -> Ticks:
    """The tick that suits the first values of every column, case and constant."""
    layout = plan.reported.layout
    gaps = gaps[:ROWS_EXAMINED]
    columns = np.array([column for column in layout.time_columns if column != layout.gaps], int)
    shared = jnp.concatenate([tables.wiring.streams.constant, tables.stations.changeover])
    shared = jnp.broadcast_to(shared[:, None], (len(shared), len(gaps)))
    if (cases := tables.wiring.cases) is not None:
        shared = jnp.vstack([shared, *(times[: len(gaps)] for times in cases.times.values())])
    shared = jnp.broadcast_to(shared[..., None], (len(shared), *gaps.shape))
    return Ticks.of(jnp.abs(jnp.concatenate([gaps[None], inputs[columns, : len(gaps)], shared])))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_gradient(plan: Plan, tables: Tables, runs: _Run) -> Any:
    @custom_vmap
    def batch(tables: Tables, runs: _Run) -> Any:
        with jax.enable_x64(True):
            return each_replication(partial(_replication, plan, tables), runs)

    @batch.def_vmap
    def _(size: int, is_batched: list[Any], tables: Tables, runs: _Run) -> tuple[Any, Any]:
        def spread(flag: bool, leaf: Array) -> Array:
            return leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape))

        runs = jax.tree.map(spread, is_batched[1], runs)
        if any(jax.tree.leaves(is_batched[0])):
            items = jax.tree.map(spread, is_batched[0], tables), runs
            outcome = jax.lax.map(lambda item: batch(*item), items)
        else:
            joined = batch(tables, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), runs))
            outcome = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), joined)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return batch(tables, runs)


@_without_gradient.defjvp
def _(*_: Any) -> Any:
    raise InputError("A network has no gradient. Compare its designs with ji.compare.")


_replicate = jax.jit(_without_gradient, static_argnums=0)


def _replication(plan: Plan, tables: Tables, run: _Run) -> tuple[Any, Array]:
    layout = plan.reported.layout
    stages = tables.wiring.stages
    stations = tables.stations
    window = run.window
    seed = seed_of(run.seed)
    arrivals = window.arrivals.astype(int)
    visits = walk(layout, tables.wiring, seed, run.inputs, arrivals, len(run.gaps), plan.room)
    last = run.last_arrival
    status = jnp.where(visits.lacks_rows, OUT_OF_ROWS, jnp.where(visits.lacks_room, OUT_OF_ROOM, 0))
    status = jnp.where(jnp.isfinite(last + visits.longest), status, BAD_TIME)
    longest = visits.longest.astype(float) + run.longest_changeover
    luck = uniform(seed, ROSTERS).astype(float)
    clock = Clock.of(run.ticks, tables.roster, visits.total, longest, last, luck)

    times = {name: clock.ticks(time) for name, time in visits.times.items()}
    if layout.has_patience:
        is_impatient = (stages.streams["patience"] != NONE)[visits.stage]
        times["patience"] = jnp.where(is_impatient, times["patience"], NONE)
    loop = Loop(
        layout,
        plan.features,
        stations,
        clock,
        run.factors.astype(float),
        visits,
        stages.station[visits.stage],
        (stations.first_queue[stages.station] + stages.level)[visits.stage],
        visits.customer != jnp.roll(visits.customer, -1),
        times,
        clock.ticks(stations.changeover),
        running_sums(clock.ticks(run.gaps)),
        jnp.where(status == FINISHED, arrivals, 0),
    )
    history = loop.run()
    status = jnp.where(history.is_deadlocked, DEADLOCKED, status).astype(jnp.int32)
    measures = Measures(loop, history, window, run.ticks.bound(tables.threshold))
    if plan.by_customer:
        return measures.customers(run.gaps.dtype), status
    outputs = measures.outputs(plan.reported, tables.percentile, run.open_time, run.staffed)
    return tuple(part.astype(run.gaps.dtype) for part in outputs), status


def seed_of(words: Array) -> Array:
    """A key's words as one, which differs if any of them does."""
    seed = jnp.uint64(0)
    for word in words:
        seed = seed * np.uint64(0xD1342543DE82EF95) + word.astype(jnp.uint64)
    return seed
