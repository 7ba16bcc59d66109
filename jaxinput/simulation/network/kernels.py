"""Loops of small steps for one replication, and the tables that they write to.

A CPU takes the replications in turn, all in one native function. Other devices take
them side by side, so a step has no branches: what does not happen is written to a spare cell.
"""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike

from jaxinput.runtime.devices import on_cpu

State = TypeVar("State")

SPARE = 2**31 - 1
"""An index past the end of any table, which therefore stands for its last cell."""
_REPLICATIONS = "replications"
# The host waits for a GPU at each test of a loop's condition.
_STEPS_A_CHECK = 64
_LONG_TABLE = 2**15
_CALLS_FOR_LONG_TABLES = jax.__version_info__ >= (0, 12)


def each_replication(function: Callable[..., State], *batches: Any) -> State:
    if on_cpu():
        return _in_one_kernel(partial(lax.map, lambda item: function(*item)), batches)
    return jax.vmap(function, axis_name=_REPLICATIONS)(*batches)


def at(table: Any, *indices: Any) -> Array:
    """A cell or a row. An index that is out of range, as ``NONE`` is, reads the last."""
    if np.ndim(indices[-1]):
        return jax.vmap(lambda index: at(table, *indices[:-1], index))(indices[-1])
    return _apart(_cell, table, *map(_unsigned, indices))


def put(table: Array, index: ArrayLike, value: Any) -> Array:
    value = lax.convert_element_type(value, table.dtype)
    return _apart(_with_cell, table, _unsigned(index), value)


def only_if(wanted: Array, compute: Callable[[], Array], otherwise: Any) -> Array:
    """A value that is seldom wanted. It must read no table that the step has written to."""
    return lax.cond(wanted, compute, lambda: otherwise)


def repeat(goes_on: Callable[[State], Array], turn: Callable, state: State, most: int) -> State:
    """An inner loop, whose ``turn`` must change nothing once it should have ended."""
    if on_cpu():
        return lax.while_loop(goes_on, turn, state)
    return lax.fori_loop(0, most, lambda _, state: turn(state), state)


def together(scalars: State) -> State:
    """The same values, once all of them have been worked out.

    Where a read may come after a write, XLA copies the whole array. And on a CPU, which drops a
    barrier, it makes each value by itself and repeats the look-ups that they share. A reduction is
    the only operation with several results into which it fuses what comes before.
    """
    if not on_cpu():
        return lax.optimization_barrier(scalars)
    leaves = list({id(leaf): leaf for leaf in jax.tree.leaves(scalars)}.values())

    def is_float(leaf: Array) -> bool:
        return jnp.issubdtype(leaf.dtype, jnp.floating)

    def combined(ones: list[Array], others: list[Array]) -> list[Array]:
        pairs = zip(ones, others, strict=True)
        return [(lax.max if is_float(one) else lax.bitwise_or)(one, other) for one, other in pairs]

    blanks = [lax.full((2,), -np.inf if is_float(leaf) else 0, leaf.dtype) for leaf in leaves]
    made = dict(zip(map(id, leaves), lax.reduce(blanks, leaves, combined, (0,)), strict=True))
    return jax.tree.map(lambda leaf: made[id(leaf)], scalars)


class Table:
    """An array that a step reads and writes freely. Its last cell is spare.

    The writes are only noted, and are made when the step has done all its reading.
    """

    def __init__(self, cells: Array) -> None:
        self.cells = cells
        self.changes: list[Any] = []

    def __getitem__(self, index: Array) -> Array:
        value = at(self.cells, index)
        for place, written in self.changes:
            value = jnp.where(index == place, jnp.astype(written, value.dtype), value)
        return value

    def set(self, index: Array, value: Any, wanted: Any = np.True_) -> None:
        place = index if wanted is np.True_ else jnp.where(wanted, index, SPARE)
        self.changes.append((place, jnp.asarray(value)))

    def add(self, index: Array, amount: int, wanted: Any) -> None:
        self.set(index, self[index] + amount, wanted)

    def holding(self, cells: Array) -> Self:
        """The table as a step finds it."""
        table = copy.copy(self)
        Table.__init__(table, cells)
        return table

    def changed(self, cells: Array, changes: list[Any]) -> Array:
        for index, value in changes:
            cells = put(cells, index, value)
        return cells


def run_steps(
    step: Callable[[State, dict[str, Any], Any], State],
    is_live: Callable[[State], Array],
    state: State,
    tables: Mapping[str, Table],
) -> tuple[State, dict[str, Array]]:
    """Take steps while the state is live, and return it with the tables' cells.

    The state is of scalars. A step is told whether it is live, and must otherwise change nothing.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def turn(carry: tuple[State, dict[str, Array]]) -> tuple[State, dict[str, Array]]:
        state, cells = carry
        opened = {name: tables[name].holding(cells[name]) for name in cells}
        after = step(state, opened, np.True_ if on_cpu() else is_live(state))
        after, changes = together((after, {name: opened[name].changes for name in cells}))
        after = jax.tree.map(lambda old, new: new.astype(old.dtype), state, after)
        return after, {name: tables[name].changed(cells[name], changes[name]) for name in cells}

    carry = state, {name: table.cells for name, table in tables.items()}
    if on_cpu():
        return _in_one_kernel(lambda at: lax.while_loop(lambda x: is_live(x[0]), turn, at), carry)
    return lax.while_loop(
        lambda carry: lax.psum(is_live(carry[0]).astype(int), _REPLICATIONS) > 0,
        lambda carry: lax.fori_loop(0, _STEPS_A_CHECK, lambda _, carry: turn(carry), carry),
        carry,
    )


def running_sums(values: Array) -> Array:
    """A CPU takes a tenth of the time for a plain loop that it does for ``cumsum``."""
    if not on_cpu():
        return jnp.cumsum(values, dtype=values.dtype)

    def add(number: Array, sums: Array) -> Array:
        return put(sums, number, at(sums, number - 1) + at(sums, number))

    return _in_one_kernel(partial(lax.fori_loop, 1, len(values), add), values)


def by_group(
    member: Callable[[Array], tuple[Array, list[Array]]],
    count: Any,
    most: int,
    size: int,
    *,
    largest: bool = False,
) -> list[Array]:
    """By group, the sums or the largest of some values, over the first ``count`` members.

    ``member`` gives one's group and its values. Those are whole numbers, whose sums are the same in
    any order. The group ``NONE`` is left out.
    """
    zeros = jnp.zeros(size + 1, int)
    if not on_cpu():
        groups, columns = jax.vmap(member)(jnp.arange(most))
        cells = zeros.at[jnp.where(jnp.arange(most) < count, groups, size)]
        return [
            (cells.max if largest else cells.add)(column.astype(int))[:size] for column in columns
        ]
    combine = lax.max if largest else lax.add

    def add(number: Array, totals: list[Array]) -> list[Array]:
        group, values = member(number)
        pairs = zip(totals, values, strict=True)
        return [
            put(total, group, combine(at(total, group), value.astype(int)))
            for total, value in pairs
        ]

    fields = len(jax.eval_shape(member, count)[1])
    totals = _in_one_kernel(partial(lax.fori_loop, 0, count, add), [zeros] * fields)
    return [total[:size] for total in totals]


def _cell(table: Array, *indices: Array) -> Array:
    rest = table.shape[len(indices) :]
    starts = [*indices, *[np.uint32(0)] * len(rest)]
    return lax.dynamic_slice(table, starts, (1,) * len(indices) + rest).reshape(rest)


def _with_cell(table: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, value, index, 0)


def _marked(results: Any, **marks: str) -> Any:
    """The results of a call, which carries these of XLA's attributes."""
    return set_xla_metadata(results, **marks)


def _apart(use: Callable[..., Array], table: Array, *arguments: Array) -> Array:
    """A long table is used in a call of its own.

    Newer versions of XLA make no kernel of a loop in which two operations on long arrays could run
    at once, but they do not count those within calls. Older ones may fail to compile such a call.
    """
    is_long = table.size * table.dtype.itemsize >= _LONG_TABLE
    if not (is_long and on_cpu() and _CALLS_FOR_LONG_TABLES):
        return use(table, *arguments)
    return _marked(jax.jit(use)(table, *arguments), inlineable="false")


def _in_one_kernel(loop: Callable[[Any], State], carry: Any) -> State:
    """Otherwise a CPU runs each operation as a task of its own, which is 40 times slower.

    The marks are XLA's own. Such a kernel can hold no sum of many floats, which XLA would hand to a
    library, and no sort or scatter. Newer versions pass over the mark where they would spread an
    operation over several cores, so each long loop within a kernel has a mark of its own.
    """
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(carry)

    # XLA aborts if it has simplified away the last use of a kernel's argument. So all are handed on
    # to a second call, and a barrier keeps it from putting constants in their place.
    def inner(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    def outer(*arguments: Any) -> list[Any]:
        return _marked(jax.jit(inner)(*arguments), inlineable="false")

    arguments = lax.optimization_barrier((traced.consts, jax.tree.leaves(carry)))
    marked = _marked(jax.jit(outer)(*arguments), xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), marked)


def _unsigned(index: ArrayLike) -> Array:
    """JAX would test a signed index for being negative."""
    return lax.convert_element_type(index, np.uint32)
