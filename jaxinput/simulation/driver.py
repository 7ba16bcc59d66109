"""The one scan that every built-in simulator runs on."""

import abc
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinput.numerics.rounding import Sum
from jaxinput.numerics.streams import fast_key, fold_each
from jaxinput.simulation.base import Keys, Outputs, Runs, Simulator
from jaxinput.simulation.settings import warmup_within

Row = Float[Array, "inputs replications"]
Tallies = tuple[Float[Array, " replications"], ...]

_BLOCK_LENGTHS = range(64, 19, -1)


class ScanSimulator(Simulator):
    """The base of a simulator of your own that takes one row of inputs at each step.

    A subclass gets the built-in systems' loop, with its warm-up and its accurate sums. It declares
    its settings as fields and defines the four methods below. One field must be ``warmup``: the
    first steps, which move the state but are not counted, or None for a tenth of the horizon.
    Every array in a step has the replications on its last axis, where a CPU vectorises.

    Example:
        >>> class Backlog(ji.simulators.ScanSimulator):
        ...     capacity: float
        ...     warmup: int | None = None
        ...
        ...     def select(self, inputs):
        ...         return inputs[:1]
        ...
        ...     def init(self, row):
        ...         return jnp.zeros_like(row[0])
        ...
        ...     def step(self, keys, backlog, row):
        ...         backlog = jnp.maximum(backlog + row[0] - self.capacity, 0)
        ...         return backlog, (backlog,)
        ...
        ...     def summarise(self, means):
        ...         return {"backlog": means[0]}
        >>> float(Backlog(5.0)(jax.random.key(0), [[7.0], [4.0]])["backlog"])
        1.5
    """

    warmup: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def select(self, inputs: Runs) -> Runs:
        """Pick the columns that the steps read.

        Args:
            inputs: All the inputs, as (inputs, horizon, replications).

        Returns:
            Some of them along the first axis, in the order in which a row is to have them.
        """

    @abc.abstractmethod
    def init(self, row: Row) -> Any:
        """Make the state in which a run starts.

        Args:
            row: The first row, as (inputs, replications), for its shape.

        Returns:
            An array, or any pytree of them.
        """

    @abc.abstractmethod
    def step(self, keys: Keys, state: Any, row: Row) -> tuple[Any, Tallies]:
        """Advance every replication by one row.

        Args:
            keys: A random key for each replication, which is new at each step.
            state: What ``init``, or the step before, returned.
            row: This step's inputs, as (inputs, replications).

        Returns:
            The next state, and a tuple of the values to be averaged over the steps.
        """

    @abc.abstractmethod
    def summarise(self, means: Tallies) -> Outputs:
        """Turn the averages into outputs.

        Args:
            means: The mean of each of a step's values, over the steps after the warm-up.

        Returns:
            A dict of outputs by name, each with a value for every replication.
        """

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        return OrderedDict(
            self.summarise(self._means(keys, inputs, self._warmup(inputs), inputs.shape[1]))
        )

    def _warmup(self, inputs: Runs) -> int:
        return warmup_within(self.warmup, inputs.shape[1])

    def _means(self, keys: Keys, inputs: Runs, warmup: Array | int, end: Array | int) -> Tallies:
        """Of each tally, over the steps from ``warmup`` until ``end``."""
        rows = jnp.swapaxes(self.select(inputs), 0, 1)
        keys = jax.vmap(fast_key)(keys)
        end = jnp.minimum(end, len(rows))
        block = _block_length(len(rows))
        rows = jnp.pad(rows, ((0, -len(rows) % block), (0, 0), (0, 0)), mode="edge")
        state = self.init(rows[0])
        tallies = jax.eval_shape(lambda: self.step(keys, state, rows[0])[1])
        zeros = [jnp.zeros(rows.shape[-1]) for _ in tallies]

        def advance(carry: tuple[Any, list[Array]], step: tuple[Array, Row]) -> tuple[Any, None]:
            (state, sums) = carry
            (time, row) = step
            state, tallies = self.step(fold_each(keys, time), state, row)
            # Stacked tallies would be simpler, but XLA does not vectorise a concatenation.
            counted = (jnp.where((time >= warmup) & (time < end), tally, 0) for tally in tallies)
            return (state, list(map(jnp.add, sums, counted))), None

        def advance_block(carry: tuple[Any, list[Sum]], steps: Any) -> tuple[Any, None]:
            (state, sums), _ = jax.lax.scan(advance, (carry[0], zeros), steps)
            return (state, list(map(Sum.plus, carry[1], sums))), None

        blocks = jnp.arange(len(rows)).reshape(-1, block), rows.reshape(-1, block, *rows.shape[1:])
        (_, sums), _ = jax.lax.scan(advance_block, (state, list(map(Sum, zeros, zeros))), blocks)
        return tuple(own.total / jnp.maximum(end - warmup, 0) for own in sums)


def _block_length(steps: int) -> int:
    """Within a block, sums need no compensation, which would double a small step's time."""
    return min(steps, min(_BLOCK_LENGTHS, key=lambda length: -steps % length))
