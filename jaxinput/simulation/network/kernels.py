"""Loops of small steps for one replication, and the tables that they write to.

A CPU takes the replications in turn, and runs each loop as one native function. Other devices take
them side by side, so a step has no branches: what does not happen is written to a spare cell.
"""

import copy
from collections.abc import Callable, Mapping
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


def each_replication(function: Callable[..., State], *batches: Any) -> State:
    if on_cpu():
        return lax.map(lambda item: function(*item), batches)
    return jax.vmap(function, axis_name=_REPLICATIONS)(*batches)


def at(table: Any, *indices: Any) -> Array:
    """A cell or a row. An index that is out of range, as ``NONE`` is, reads the last."""
    if np.ndim(indices[-1]):
        return jax.vmap(lambda index: at(table, *indices[:-1], index))(indices[-1])
    rest = table.shape[len(indices) :]
    starts = [*map(_unsigned, indices), *[np.uint32(0)] * len(rest)]
    return lax.dynamic_slice(table, starts, (1,) * len(indices) + rest).reshape(rest)


def put(table: Array, index: ArrayLike, value: Any) -> Array:
    value = lax.convert_element_type(value, table.dtype)
    return lax.dynamic_update_index_in_dim(table, value, _unsigned(index), 0)


def only_if(wanted: Array, compute: Callable[[], Array], otherwise: Any) -> Array:
    """A value that is seldom wanted. It must read no table that the step has written to."""
    return lax.cond(wanted, compute, lambda: otherwise)


def repeat(goes_on: Callable[[State], Array], turn: Callable, state: State, most: int) -> State:
    """An inner loop, whose ``turn`` must change nothing where its second argument is false."""
    if on_cpu():
        return lax.while_loop(goes_on, lambda state: turn(state, True), state)
    return lax.fori_loop(0, most, lambda _, state: turn(state, goes_on(state)), state)


class Table:
    """An array that a step reads and writes freely. Its last cell is spare.

    XLA copies a whole array unless it can prove that every read comes before the next write. So a
    step only notes its writes, and they are made at the start of the next.
    """

    def __init__(self, cells: Array) -> None:
        self.cells = cells
        self.changes: list[Any] = []

    def __getitem__(self, index: Array) -> Array:
        value = at(self.cells, index)
        for place, written in self.changes:
            value = jnp.where(index == place, written, value)
        return value

    def set(self, index: Array, value: Any, wanted: Any) -> None:
        self.changes.append((jnp.where(wanted, index, SPARE), jnp.asarray(value, self.cells.dtype)))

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
    step: Callable[[State, dict[str, Any]], State],
    is_live: Callable[[State], Array],
    state: State,
    tables: Mapping[str, Table],
) -> tuple[State, dict[str, Array]]:
    """Take steps while the state is live, and return it with the tables' cells.

    The state is of scalars. A step that is taken once it is no longer live must change nothing.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    @jax.jit
    def planned(state: State, cells: dict[str, Array]) -> tuple[State, Any]:
        opened = {name: tables[name].holding(cells[name]) for name in cells}
        after = jax.tree.map(
            lambda old, new: jnp.asarray(new, old.dtype), state, step(state, opened)
        )
        return after, {name: table.changes for name, table in opened.items()}

    def written(cells: dict[str, Array], changes: Any) -> dict[str, Array]:
        return {name: tables[name].changed(cells[name], changes[name]) for name in cells}

    def turn(carry: Any) -> Any:
        state, changes, cells = carry
        cells = written(cells, changes)
        return *planned(state, cells), cells

    def run(carry: Any) -> Any:
        if on_cpu():
            return lax.while_loop(lambda carry: is_live(carry[0]), turn, carry)
        return lax.while_loop(
            lambda carry: lax.psum(is_live(carry[0]).astype(int), _REPLICATIONS) > 0,
            lambda carry: lax.fori_loop(0, _STEPS_A_CHECK, lambda _, carry: turn(carry), carry),
            carry,
        )

    cells = {name: table.cells for name, table in tables.items()}
    no_changes = jax.tree.map(
        lambda leaf: np.array(False if leaf.dtype == bool else SPARE, leaf.dtype),
        planned.eval_shape(state, cells)[1],
    )

    def finished(carry: Any) -> tuple[State, dict[str, Array]]:
        state, changes, cells = run(carry)
        kept = [name for name in cells if type(tables[name]) is Table]
        return state, written({name: cells[name] for name in kept}, changes)

    return _in_one_kernel(finished, (state, no_changes, cells))


def by_group(
    fields: Mapping[str, Array], groups: Array, count: Array, size: int, *, largest: bool = False
) -> dict[str, Array]:
    """Each field's sum, or its largest, over the first ``count`` members, by their groups.

    Fields are whole numbers or flags, whose sums are the same in any order. A member whose group is
    ``NONE`` is left out.
    """
    distinct = {id(field): field for field in fields.values()}
    columns = list(distinct.values())
    zeros = jnp.zeros(size + 1, int)
    if on_cpu():
        combine = lax.max if largest else lax.add

        def add(member: Array, totals: list[Array]) -> list[Array]:
            group = at(groups, member)
            return [
                put(total, group, combine(at(total, group), at(column, member).astype(int)))
                for total, column in zip(totals, columns, strict=True)
            ]

        totals = _in_one_kernel(
            lambda totals: lax.fori_loop(0, count, add, totals), [zeros] * len(columns)
        )
    else:
        cells = zeros.at[jnp.where(jnp.arange(len(groups)) < count, groups, size)]
        totals = [(cells.max if largest else cells.add)(column.astype(int)) for column in columns]
    by_identity = dict(zip(distinct, totals, strict=True))
    return {name: by_identity[id(field)][:size] for name, field in fields.items()}


def _in_one_kernel(loop: Callable[[Any], State], carry: Any) -> State:
    """Otherwise a CPU runs each operation as a task of its own, which is 40 times slower.

    The marks are XLA's own. They must stay off the calls within, and off sums of many floats, which
    XLA hands to a library that such a kernel cannot call.
    """
    if not on_cpu():
        return loop(carry)
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(carry)

    # XLA aborts if it has simplified away the last use of a kernel's argument. So all are handed on
    # to a second call, and a barrier keeps it from putting constants in their place.
    def inner(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    def outer(*arguments: Any) -> list[Any]:
        return set_xla_metadata(jax.jit(inner)(*arguments), inlineable="false")

    arguments = lax.optimization_barrier((traced.consts, jax.tree.leaves(carry)))
    marked = set_xla_metadata(
        jax.jit(outer)(*arguments), xla_cpu_small_call="true", inlineable="false"
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), marked)


def _unsigned(index: ArrayLike) -> Array:
    """JAX would test a signed index for being negative."""
    return lax.convert_element_type(index, np.uint32)
