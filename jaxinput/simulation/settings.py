"""The settings that built-in simulators share: columns by name, and values for each item."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.marginals.base import Marginal
from jaxinput.models.components import arrivals_in
from jaxinput.models.input_model import InputModel, class_labels
from jaxinput.notes import read_setting
from jaxinput.numerics.arrays import Numbers, parameter, to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.log_terms import CAPACITY, PATIENCE
from jaxinput.runtime.text import counted, quoted
from jaxinput.simulation.base import Runs

_QUANTILE_BATCH = 8
# A column is named for its role by the role alone, with a unit. These words only hint at it.
_ROLE_NAMES = {"interarrival": "inter ?arrivals?|iat", "service": "services?"}
_UNIT_WORDS = "times?|durations?|in|s|secs?|seconds|mins?|minutes|h|hrs?|hours|days"
_ROLE_HINTS = {
    "interarrival": "(inter)?arriv.*|arr|iat|gaps?|between|headways?",
    "service": "serv(ice.*|ing)?|ser|svc|durations?|process(ing)?|handl(e|ing)|talk|treatment",
}

ColumnKey = str | int
"""A column's name, or its position from 0."""

Time = ColumnKey | float
"""A column of times, or one time for everyone."""

PerItem = Numbers | Mapping[str, Any]
"""One value for all items, a list with one each, or a dict by column name."""


def warmup_steps(warmup: int | None) -> int | None:
    return None if warmup is None else check_count("warmup", warmup, minimum=0)


def column_keys(columns: ColumnKey | Sequence[ColumnKey] | None) -> tuple[ColumnKey, ...] | None:
    if columns is None:
        return None
    keys = tuple(columns) if isinstance(columns, list | tuple | range) else (columns,)
    if not keys:
        raise InputError("A simulator needs at least one column.")
    return tuple(
        k if isinstance(k, str) else check_count("A column's position", k, 0) for k in keys
    )


def position_of(column: ColumnKey, names: Sequence[str]) -> int:
    # A header such as 2024 reaches here as a number when it is typed on the command line.
    if isinstance(column, int) and str(column) not in names and column < len(names):
        return column
    check_choice("column", str(column), names)
    return names.index(str(column))


def with_constant_times(stated: Mapping[str, Any]) -> dict[str, Any]:
    """A queue's settings from a file or a command, where a whole number is a time like any other.

    Settings that give the gaps by position are taken to give the other columns so too.
    """

    def as_time(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: as_time(entry) for name, entry in value.items()}
        return float(value) if is_whole_number(value) else value

    times = () if is_whole_number(stated.get("interarrival")) else ("service", "patience", "delay")
    return {name: as_time(value) if name in times else value for name, value in stated.items()}


def is_whole_number(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def named_for(role: str, model: InputModel, spare: Sequence[int], hints: bool) -> int | None:
    """The one spare column whose name, or whose being a log's arrivals, gives it this role."""
    if role == "interarrival" and len(logged := arrivals_in(model.stack).keys() & {*spare}) == 1:
        return logged.pop()
    words = {at: _words(model.names[at]) for at in spare}
    plain = rf"({_ROLE_NAMES[role]})( ?({_UNIT_WORDS}))*"
    matches = [at for at in spare if re.fullmatch(plain, " ".join(words[at]))]
    if hints and not matches:
        matches = [at for at in spare if _hinted_roles(words[at]) == [role]]
    return matches[0] if len(matches) == 1 else None


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _hinted_roles(words: Sequence[str]) -> list[str]:
    return [role for role, hint in _ROLE_HINTS.items() if any(re.fullmatch(hint, w) for w in words)]


def without_roles(model: InputModel) -> list[str]:
    """The columns that are never times: those of classes, and of the doubt about a roster."""
    return [name for name in model.names if name in class_labels(model) or name == CAPACITY]


def with_named_roles(model: InputModel, stated: Mapping[str, Any]) -> dict[str, Any]:
    """By role, the stated column or the one that is named for it; or else None."""
    classes = without_roles(model)
    roles = dict(stated)
    taken = {position_of(column, model.names) for column in roles.values() if column is not None}
    spare = [at for at, name in enumerate(model.names) if at not in taken and name not in classes]
    unstated = [role for role, column in roles.items() if column is None]
    # Among columns to spare a hint is not enough, and one of patience must not be passed over.
    has_extras = len(spare) > len(unstated)
    if not (has_extras and any(model.names[at].lower() == PATIENCE for at in spare)):
        for role in unstated:
            if (position := named_for(role, model, spare, hints=not has_extras)) is not None:
                roles[role] = model.names[position]
                spare.remove(position)
    return roles


def assign_roles(model: InputModel, stated: Sequence[ColumnKey | None], roles: str) -> list[int]:
    """A column for each role: the stated one, or else the next left over, if none then remains."""
    names = model.names
    classes = without_roles(model)
    taken = [None if column is None else position_of(column, names) for column in stated]
    spare = [at for at, name in enumerate(names) if at not in taken and name not in classes]
    if None in taken and len(spare) != taken.count(None):
        raise InputError(
            f"This simulator reads {counted(len(stated), 'column')}, and the data have "
            f"{len(names)}: {quoted(names)}. Say which is which by setting {roles}."
        )
    return [spare.pop(0) if position is None else position for position in taken]


def pick_columns(inputs: Runs, columns: Sequence[ColumnKey]) -> Runs:
    for column in columns:
        if isinstance(column, str):
            raise InputError(
                f"A bare array has no column named {column!r}. Give positions, or use quantify."
            )
        if column >= len(inputs):
            raise InputError(
                f"The simulator reads column {column}, counting from 0, but the inputs have "
                f"{counted(len(inputs), 'column')}."
            )
    return inputs if tuple(columns) == tuple(range(len(inputs))) else inputs[np.array(columns)]


def marginal_quantiles(model: InputModel, probabilities: Numbers) -> np.ndarray:
    """Each input's quantiles, as (inputs, …). They go in fixed batches, to share one program."""
    count = np.size(probabilities)
    batches = math.ceil(count / _QUANTILE_BATCH)
    padded = np.resize(np.asarray(probabilities), (batches, _QUANTILE_BATCH))
    quantiles = np.hstack([_quantiles(model.stack, to_device(few)) for few in padded])
    return quantiles[:, :count].reshape(len(quantiles), *np.shape(probabilities))


def check_never_negative(model: InputModel, positions: Sequence[int], what: str) -> None:
    least = marginal_quantiles(model, 1e-9)
    if negative := [model.names[position] for position in positions if least[position] < 0]:
        raise InputError(
            f"{what} cannot be negative, but {quoted(negative)} can. Correct the data, or name a "
            "missing-value code with " + read_setting("missing") + "."
        )


def per_item(what: str, value: PerItem, **limits: float) -> Array | dict[str, Array]:
    """Checked against the limits that ``parameter`` takes, or by default to be at least 0."""
    bounds: Any = limits or {"at_least": 0}
    if isinstance(value, Mapping):
        return {
            str(name): parameter(f"{what} of {name!r}", value[name], **bounds) for name in value
        }
    return parameter(what, value, **bounds)


def by_position(what: str, value: Any, names: Sequence[str], default: Any) -> Any:
    """Turn a dict by name into a list with one value an item; the others get ``default``."""
    if not isinstance(value, Mapping):
        return value
    for name in value:
        check_choice(f"column in {what}", name, names)
    defaults = np.broadcast_to(default, len(names))
    return [value.get(name, fallback) for name, fallback in zip(names, defaults, strict=True)]


def item_column(what: str, value: Any, items: int) -> Float[Array, "items 1"]:
    """A setting shaped to broadcast against (items, replications)."""
    if value is None or isinstance(value, Mapping):
        raise InputError(f"Outside quantify, give {what} as one number or a list.")
    if np.shape(value) not in ((), (items,)):
        raise InputError(f"{what} needs one value or {items}, not shape {np.shape(value)}.")
    return jnp.broadcast_to(jnp.asarray(value), (items,))[:, None]


@quick_jit
def _quantiles(marginals: Stack[Marginal], probabilities: Array) -> Array:
    return marginals.map(lambda marginal: marginal.quantile(probabilities)).to_array()
