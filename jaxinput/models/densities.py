"""A component's density and Rosenblatt transforms, for rows as users give them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxinput.errors import InputError
from jaxinput.models.components import Component
from jaxinput.models.measures import column_labels
from jaxinput.models.transforms import Values, from_scores, score_bounds
from jaxinput.numerics.arrays import Numbers, as_floats, is_traced
from jaxinput.numerics.boxes import NARROW
from jaxinput.numerics.normal import normal_cdf
from jaxinput.runtime.text import quoted

Operation = Callable[[Component, Values], Array]


def log_prob(component: Component, values: Values) -> Array:
    return component.log_prob(values)


def rosenblatt(component: Component, values: Values) -> Array:
    bounds = component.stack.map(score_bounds, values).to_array()
    # Far out, rounding alone can make a wide interval of no probability.
    is_wide = bounds[:, 1] - bounds[:, 0] > NARROW
    is_atom = is_wide & (jnp.diff(normal_cdf(bounds), axis=1)[:, 0] > 1e-5)
    return normal_cdf(component.dependence.to_noise(jnp.where(is_atom, jnp.nan, bounds[:, 1]))).T


def inverse_rosenblatt(component: Component, uniforms: Values) -> Array:
    # Infinite noise would meet the zeros of the dependence and give NaN.
    margin = jnp.finfo(uniforms.dtype)
    noise = ndtri(jnp.clip(uniforms, margin.tiny, 1 - margin.epsneg))
    return from_scores(component.stack, component.dependence.from_noise(noise)).T


def by_row(operation: Operation, component: Component, rows: Numbers) -> Array:
    """Apply an operation to one row or to an array of them, and explain any NaN that it gives."""
    try:
        values = as_floats(rows)
    except (TypeError, ValueError) as error:
        raise InputError(f"The rows must be an array of numbers: {error}.") from error
    if values.shape[-1:] != (inputs := len(component.stack),):
        raise InputError(
            f"The last axis must hold the model's {inputs} inputs, but the shape is {values.shape}."
        )
    result = _by_row(operation, component, values)
    if not is_traced(result) and np.isnan(result).any():
        if np.isnan(values).any():
            raise InputError("Some values are NaN. Drop the rows that hold them first.")
        atoms = "a value has a probability of its own, or " if operation is rosenblatt else ""
        raise InputError(
            f"There is no joint density here: {atoms}some input is a function of the others, as "
            "with a correlation of ±1 or a repaired matrix. Leave that input out."
        )
    return result


@jax.jit(static_argnums=0)
def _by_row(operation: Operation, component: Component, values: Array) -> Array:
    result = operation(component, values.reshape(-1, values.shape[-1]).T)
    return result.reshape(values.shape[:-1] + result.shape[1:])


def in_order_of(names: Sequence[str], rows: Any) -> Any:
    """A frame's columns, or one row's, in the order of the names. Without any it is unchanged."""
    labels = column_labels(rows) or column_labels(dict(rows) if hasattr(rows, "iloc") else None)
    if not labels.keys() & names:
        return rows
    if lacking := [name for name in names if name not in labels]:
        raise InputError(f"The columns are matched by name, and these lack {quoted(lacking)}.")
    try:
        return jnp.stack([as_floats(rows[labels[name]]) for name in names], axis=-1)
    except (TypeError, ValueError) as error:
        raise InputError(f"The rows must be a table of numbers: {error}.") from error
