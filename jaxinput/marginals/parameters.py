"""Checks on families' parameters. A parameter that is being traced passes unchecked."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import float_type, host_floats, is_traced, parameter, to_device

Scalar = Float[Array, ""]


def real(what: str, value: Any) -> Scalar:
    return parameter(what, value, scalar=True)


def positive(what: str, value: Any) -> Scalar:
    return parameter(what, value, above=0, scalar=True)


def chance(what: str, value: Any, *, above: float = -np.inf) -> Scalar:
    checked = parameter(what, value, at_least=0, above=above, scalar=True)
    if not is_traced(value) and host_floats(what, value) > 1:
        raise InputError(f"{what} must be at most 1, not {value}.")
    return checked


def whole(what: str, value: Any, *, at_least: float = -np.inf) -> Scalar:
    checked = parameter(what, value, at_least=at_least, scalar=True)
    if not is_traced(value) and host_floats(what, value) % 1:
        raise InputError(f"{what} must be a whole number, not {value}.")
    return checked


def bound(what: str, value: Any) -> Scalar:
    """One number, which may be infinite."""
    is_infinite = not is_traced(value) and np.ndim(value) == 0 and value in (-np.inf, np.inf)
    return to_device(float(value)) if is_infinite else real(what, value)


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


def interval(family: str, low: Any, high: Any) -> tuple[Scalar, Scalar]:
    ends = real(f"{family} low", low), real(f"{family} high", high)
    if not is_traced((low, high)) and not np.less(*np.array([low, high], float_type())):
        raise InputError(f"{family} low must be below high, not {low} and {high}.")
    return ends


def three_points(family: str, low: Any, mode: Any, high: Any) -> tuple[Scalar, Scalar, Scalar]:
    (least, greatest) = interval(family, low, high)
    likeliest = real(f"{family} mode", mode)
    if not is_traced((low, mode, high)) and not float(low) <= float(mode) <= float(high):
        raise InputError(f"{family} mode must lie between {low} and {high}, not at {mode}.")
    return least, likeliest, greatest
