"""Moving numbers between the host and JAX, and checking them unless they are being traced."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxinput.errors import InputError

# For code written against the array API, which runs in NumPy on the host and in JAX under jit.
AnyArray = Any
Numbers = ArrayLike | Sequence[Any]

Scalar = Float[Array, ""]


def float_type() -> np.dtype:
    """The precision that JAX is set to."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def to_device(values: Any) -> Array:
    """A conversion like ``jnp.asarray`` that never compiles a program."""
    values = np.asarray(values)
    return jax.device_put(values.astype(jax.dtypes.canonicalize_dtype(values.dtype)))


def as_floats(values: Any) -> Array:
    return jnp.asarray(values, dtype=float_type())


def host_floats(what: str, value: Any) -> np.ndarray:
    """Finite numbers as a float64 array, or an error that names ``what``."""
    try:
        numbers = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numeric, not {value!r}.") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite, not {value!r}.")
    return numbers


def parameter(
    what: str,
    value: Any,
    *,
    at_least: float = -np.inf,
    above: float = -np.inf,
    scalar: bool = False,
) -> Array:
    """A parameter as a float array. Its bounds are checked unless it is being traced."""
    if is_traced(value):
        return as_floats(value)
    numbers = host_floats(what, value)
    if scalar and numbers.ndim:
        raise InputError(f"{what} must be one number, not {value!r}.")
    if (numbers < at_least).any():
        raise InputError(f"{what} must be at least {at_least:g}, not {numbers.min():g}.")
    if (numbers <= above).any():
        raise InputError(f"{what} must be above {above:g}, not {numbers.min():g}.")
    return to_device(numbers)


def check_positive(what: str, value: float) -> float:
    number = host_floats(what, value)
    if number.ndim or number <= 0:
        raise InputError(f"{what} must be one positive number, not {value!r}.")
    return float(number)


def real(what: str, value: Any) -> Scalar:
    return parameter(what, value, scalar=True)


def positive(what: str, value: Any) -> Scalar:
    return parameter(what, value, above=0, scalar=True)


def chance(what: str, value: Any, *, above: float = -np.inf) -> Scalar:
    """One number from 0 to 1."""
    checked = parameter(what, value, at_least=0, above=above, scalar=True)
    if not is_traced(value) and host_floats(what, value) > 1:
        raise InputError(f"{what} must be at most 1, not {value}.")
    return checked


def whole(what: str, value: Any, *, at_least: float = -np.inf) -> Scalar:
    checked = parameter(what, value, at_least=at_least, scalar=True)
    if not is_traced(value) and host_floats(what, value) % 1:
        raise InputError(f"{what} must be a whole number, not {value}.")
    return checked


def proportions(family: str, items: str, shape: tuple[int, ...], weights: Any) -> Array:
    """A weight for each of a list of items, equal by default, scaled to sum to 1."""
    weights = np.ones(shape) if weights is None else weights
    checked = parameter(f"{family} weights", weights, at_least=0)
    if len(shape) != 1 or checked.shape != shape:
        raise InputError(
            f"{family} takes a list of {items} and as many weights, not shapes {shape} and "
            f"{checked.shape}."
        )
    if is_traced(weights):
        return checked / checked.sum()
    known = np.asarray(weights, dtype=np.float64)
    if not known.any():
        raise InputError(f"{family} needs at least one of its {items} to have a positive weight.")
    return to_device(known / known.sum())
