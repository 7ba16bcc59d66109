"""Read and write tables of (rows, replications), where each replication has a row of its own."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxinput.numerics.interpolation import take

Each = Int[Array, " replications"]
Which = Bool[Array, " replications"]

# Beyond so many rows, one look-up costs less than a pass over them all.
_MOST_MASKED = 16


def at_row(table: Array, row: Each) -> Array:
    return take(table, (row, jnp.arange(len(row), dtype=row.dtype)))  # pyright: ignore[reportArgumentType]


def cells_at(table: Array, row: Each, wanted: Which) -> Any:
    """Each replication's row. Where it is not wanted, that is beyond the table, to be dropped."""
    return table.at[jnp.where(wanted, row, len(table)), jnp.arange(len(row), dtype=row.dtype)]


def is_row(table: Array, row: Each) -> Array:
    return np.arange(len(table), dtype=np.int32)[:, None] == row


def pick(table: Array, row: Each) -> Array:
    if len(table) > _MOST_MASKED:
        return at_row(table, jnp.clip(row, 0, len(table) - 1))
    return jnp.where(is_row(table, row), table.reshape(len(table), -1), 0).sum(
        axis=0, dtype=jnp.int32
    )


def once(values: Array) -> Array:
    """XLA would work these out again in each gather that follows, an element at a time.

    It drops a barrier on a CPU, but does not repeat a sum.
    """
    doubled = jnp.where(np.array([[True], [False]]), values.astype(jnp.int32), 0)
    return doubled.sum(axis=0, dtype=jnp.int32).astype(values.dtype)


def add_at(table: Array, row: Each, wanted: Which, amount: int = 1) -> Array:
    return jnp.where(is_row(table, row) & wanted, table + amount, table)


def look_up(entries: Any, row: Each) -> Each:
    """In a table that all replications share. One that is a line needs no look-up."""
    entries = np.array(entries, np.int32)
    if len(steps := np.unique(np.diff(entries))) <= 1:
        return entries[0] + int(steps.sum()) * row
    if len(entries) > _MOST_MASKED:
        return take(jnp.asarray(entries), jnp.clip(row, 0, len(entries) - 1))
    return pick(jnp.asarray(entries), row)


def first_set(flags: Array) -> Each:
    """Or their number, if none is set."""
    return jnp.where(flags, np.arange(len(flags), dtype=np.int32)[:, None], len(flags)).min(axis=0)
