"""Sampling with some inputs fixed."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.dependence.empirical import LEAST_MATCHING_ROWS, ObservedRows
from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.base import Marginal
from jaxinput.models.components.base import Component, check_unconditional
from jaxinput.models.transforms import score_bounds
from jaxinput.numerics.arrays import is_traced, parameter
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import fast_key
from jaxinput.numerics.trees import parts_of
from jaxinput.runtime.text import quoted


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
            'name a copula to use in spite of them, as with `dependence="gaussian"`.'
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
