"""Ways to sample besides one plain draw: in blocks, by a design, and with some inputs fixed."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores
from jaxinput.dependence.empirical import GAUSSIAN_SETTING, LEAST_MATCHING_ROWS, ObservedRows
from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal, OfLogConcave, WithQuantiles
from jaxinput.models.components import Component, Joined, check_unconditional
from jaxinput.models.transforms import score_bounds
from jaxinput.numerics.arrays import as_floats, float_type, is_traced, parameter
from jaxinput.numerics.normal import score_between
from jaxinput.numerics.stack import Stack, parts_of
from jaxinput.numerics.streams import fast_key, open_uniform
from jaxinput.runtime.compiling import tuned_jit
from jaxinput.runtime.cores import map_on_cores
from jaxinput.runtime.devices import on_cpu
from jaxinput.runtime.text import quoted

_BLOCK_VALUES = 800_000
# Each block sets up its tables afresh, which fewer rows would not repay.
_LEAST_BLOCK_ROWS = 2**14
_ALIGNMENT = 64

_SOBOL_DIMENSIONS = 21_201
_DIGITS = np.uint32(1) << np.arange(32, dtype=np.uint32)


def block_count(rows: int, inputs: int) -> int:
    return max(1, rows // max(_LEAST_BLOCK_ROWS, _BLOCK_VALUES // inputs)) if on_cpu() else 1


def sample_in_blocks(
    component: Component, key: PRNGKeyArray, rows: int
) -> Float[Array, "rows inputs"]:
    """A long sample of independent rows, made in blocks that stay in a CPU's cache.

    XLA looks up a table on one core, so the blocks go to threads unless they are traced.
    """
    inputs = component.dependence.dimension
    count = block_count(rows, inputs)
    size = math.ceil(rows / count)
    block = partial(_block, with_quantiles_solved(component), key, size)
    numbers = np.arange(count, dtype=np.uint32)
    if is_traced(first := block(numbers[0])):
        return jax.lax.map(block, numbers).reshape(-1, inputs)[:rows]
    sample = _aligned_empty(rows, inputs)

    def fill(number: np.uint32) -> None:
        part = sample[int(number) * size :][:size]
        part[:] = np.asarray(block(number) if number else first)[: len(part)]

    list(map_on_cores(fill, numbers))
    return jax.device_put(sample, may_alias=True)


def with_quantiles_solved(component: Component) -> Component:
    if type(component) is not Joined or not parts_of(component.stack, OfLogConcave):
        return component
    return Joined(_solved(component.stack), component.dependence)


@tuned_jit
def _solved(stack: Stack[Marginal]) -> Stack[Marginal]:
    return stack.map(WithQuantiles.of)


@tuned_jit
def _block(
    component: Component, key: PRNGKeyArray, rows: int, number: ArrayLike
) -> Float[Array, "rows inputs"]:
    scores = component.dependence.scores(jax.random.fold_in(fast_key(key), number), rows, 1)
    return component.from_scores(scores)[:, :, 0].T


def _aligned_empty(rows: int, inputs: int) -> np.ndarray:
    """An array that JAX can take over without copying it."""
    size = rows * inputs * float_type().itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(float_type()).reshape(rows, inputs)


def _sobol(dependence: Dependence, key: PRNGKeyArray, rows: int) -> Scores:
    """Sobol points, with Matoušek's linear scramble and a digital shift."""
    dimension = dependence.dimension
    if dimension > _SOBOL_DIMENSIONS:
        raise InputError(
            f"Sobol points have at most {_SOBOL_DIMENSIONS:,} dimensions. Use a Latin hypercube."
        )
    directions = _sobol_directions(dimension, max(1, (rows - 1).bit_length()))
    bits = jax.random.bits(key, (dimension, 33), jnp.uint32)
    # Each binary digit keeps its place and flips a random set of the digits after it.
    flips = _DIGITS | (bits[:, :32] & (_DIGITS - 1))
    scrambled = jnp.bitwise_xor.reduce(
        jnp.where(directions[:, :, None] & _DIGITS, flips[:, None], 0), axis=2
    )
    points = bits[:, 32:]
    index = jnp.arange(rows, dtype=jnp.uint32)
    for digit, direction in zip(_DIGITS, scrambled.T, strict=False):
        points ^= jnp.where(index & digit, direction[:, None], 0)
    return dependence.from_noise(score_between(as_floats(points) + 0.5, as_floats(~points) + 0.5))


@lru_cache(maxsize=16)
def _sobol_directions(dimension: int, digits: int) -> np.ndarray:
    """Points 1, 2, 4, …, of which every other point is an exclusive or."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False)
    points = []
    for digit in range(digits):
        engine.fast_forward(2**digit - engine.num_generated)
        points.append(engine.random(1)[0])
    return (np.array(points).T * 2.0**32).astype(np.uint32)


def _antithetic(dependence: Dependence, key: PRNGKeyArray, rows: int) -> Scores:
    noise = jax.random.normal(key, (dependence.dimension, (rows + 1) // 2))
    paired = jnp.stack([noise, -noise], axis=2).reshape(len(noise), -1)
    return dependence.from_noise(paired[:, :rows])


def _latin_hypercube(dependence: Dependence, key: PRNGKeyArray, rows: int) -> Scores:
    """Stein's method: a random sample's ranks say which of its equal strata each value takes."""
    order_key, place_key = jax.random.split(key)
    scores = dependence.from_noise(jax.random.normal(order_key, (dependence.dimension, rows)))
    ranks = jnp.argsort(jnp.argsort(scores, axis=1), axis=1)
    place = open_uniform(place_key, scores.shape)
    stratified = score_between(ranks + place, (rows - 1 - ranks) + (1 - place))
    # Ranks have no derivative, so borrow that of the sample, which the design approaches.
    return stratified + (scores - jax.lax.stop_gradient(scores))


DESIGNS: dict[str, Callable[[Dependence, PRNGKeyArray, int], Scores]] = {
    "sobol": _sobol,
    "latin-hypercube": _latin_hypercube,
    "antithetic": _antithetic,
}


def sample_given(
    component: Component,
    names: tuple[str, ...],
    key: PRNGKeyArray,
    rows: int,
    given: Mapping[str, ArrayLike],
) -> Float[Array, "rows inputs"]:
    if not isinstance(given, Mapping):
        raise InputError(f"given takes values by name, such as {{{names[0]!r}: 1.0}}.")
    for name in given:
        check_choice("input", name, names)
    positions = tuple(map(names.index, given))
    check_unconditional(component, names, "conditional sampling", positions)
    values = [parameter(f"The given {name!r}", given[name], scalar=True) for name in given]
    sample, possible = _sample_given(component, key, values, rows, positions)
    if is_traced(sample):
        return sample
    for name, value, allowed in zip(given, values, np.asarray(possible), strict=True):
        if not allowed:
            raise InputError(
                f"{name!r} cannot be {float(value):g}, or only at the very edge of its "
                "distribution. Give a value that it takes."
            )
    if np.isnan(sample).any() and parts_of(component.dependence, ObservedRows):
        raise InputError(
            f"This model's rows are the observed ones, and under {LEAST_MATCHING_ROWS} of them "
            f"hold the given {quoted(given)}. Give a range to jaxinput.models.sample_where, or "
            "name a copula to use in spite of them, as with " + GAUSSIAN_SETTING + "."
        )
    if np.isnan(sample).any():
        raise InputError(f"{quoted(given)} all but determine each other. Leave one of them out.")
    return sample


@jax.jit(static_argnames=("rows", "positions"))
def _sample_given(
    component: Component,
    key: PRNGKeyArray,
    values: list[Array],
    rows: int,
    positions: tuple[int, ...],
) -> tuple[Array, Array]:
    items = component.stack.items()
    fixed = jnp.stack(values)
    chosen = Stack.of([items[position] for position in positions])
    lower, upper = chosen.map(score_bounds, fixed).to_array().T
    possible = chosen.map(_is_possible, fixed, upper > lower).to_array()
    scores = component.dependence.scores_given(fast_key(key), rows, positions, lower, upper)
    sample = component.from_scores(scores[:, :, None])[:, :, 0]
    sample = sample.at[np.array(positions)].set(fixed[:, None])
    return jnp.where(possible.all() & ~jnp.isnan(scores).any(), sample.T, jnp.nan), possible


def _is_possible(marginal: Marginal, value: Array, is_atom: Array) -> Array:
    """Whether a value is in the support, and not at an end where its score is infinite."""
    low, high = marginal.support()
    return (is_atom | ((low < value) & (value < high))) & (marginal.log_prob(value) > -jnp.inf)
