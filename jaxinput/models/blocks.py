"""A long sample of independent rows, made in blocks that stay in a CPU's cache."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.marginals.base import Marginal
from jaxinput.marginals.solved import OfLogConcave, Solved
from jaxinput.models.components.base import Component
from jaxinput.models.components.joined import Joined
from jaxinput.numerics.arrays import float_type, is_traced
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import fast_key
from jaxinput.numerics.trees import parts_of
from jaxinput.runtime.compiling import tuned_jit
from jaxinput.runtime.cores import map_on_cores, on_cpu

_BLOCK_VALUES = 800_000
# Each block sets up its tables afresh, which fewer rows would not repay.
_LEAST_BLOCK_ROWS = 2**14
_ALIGNMENT = 64


def block_count(rows: int, inputs: int) -> int:
    return max(1, rows // max(_LEAST_BLOCK_ROWS, _BLOCK_VALUES // inputs)) if on_cpu() else 1


def sample_in_blocks(
    component: Component, key: PRNGKeyArray, rows: int
) -> Float[Array, "rows inputs"]:
    """XLA looks up a table on one core, so the blocks go to threads unless they are traced."""
    inputs = component.dependence.dimension
    count = block_count(rows, inputs)
    size = -(-rows // count)
    block = partial(_block, _with_quantiles_solved(component), key, size)
    numbers = np.arange(count, dtype=np.uint32)
    if is_traced(first := block(numbers[0])):
        return jax.lax.map(block, numbers).reshape(-1, inputs)[:rows]
    sample = _aligned_empty(rows, inputs)

    def fill(number: np.uint32) -> None:
        part = sample[int(number) * size :][:size]
        part[:] = np.asarray(block(number) if number else first)[: len(part)]

    list(map_on_cores(fill, numbers))
    return jax.device_put(sample, may_alias=True)


def _with_quantiles_solved(component: Component) -> Component:
    if type(component) is not Joined or not parts_of(component.stack, OfLogConcave):
        return component
    return Joined(_solved(component.stack), component.dependence)


@tuned_jit
def _solved(stack: Stack[Marginal]) -> Stack[Marginal]:
    return stack.map(Solved.of)


@tuned_jit
def _block(
    component: Component,
    key: PRNGKeyArray,
    rows: int,
    number: ArrayLike,
) -> Float[Array, "rows inputs"]:
    scores = component.dependence.scores(jax.random.fold_in(fast_key(key), number), rows, 1)
    return component.from_scores(scores)[:, :, 0].T


def _aligned_empty(rows: int, inputs: int) -> np.ndarray:
    """An array that JAX can take over without copying it."""
    size = rows * inputs * float_type().itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(float_type()).reshape(rows, inputs)
