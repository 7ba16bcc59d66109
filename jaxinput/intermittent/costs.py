"""The costs of a unit left over and of a unit short, at the end of a period."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxinput.errors import InputError
from jaxinput.runtime.text import counted, quoted
from jaxinput.simulation.settings import PerItem


def item_costs(what: str, cost: PerItem, names: Sequence[str]) -> np.ndarray:
    """One positive cost an item, from a number, a list, or a dict or series by name."""
    given: Any = cost
    if isinstance(cost, Mapping) or _is_labelled(cost, names):
        by_name = {str(name): value for name, value in given.items()}
        if lacking := [name for name in names if name not in by_name]:
            raise InputError(f"There is no {what} cost for {quoted(lacking)}. Give every item one.")
        given = [by_name[name] for name in names]
    try:
        costs = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} cost must be numeric: {error}.") from error
    if costs.shape not in ((), (len(names),)):
        raise InputError(
            f"There are {what} costs of shape {costs.shape} for {counted(len(names), 'item')}. "
            "Give one cost, or one an item."
        )
    if len(wrong := np.flatnonzero(~(np.isfinite(costs) & (costs > 0)))):
        whose = f" of {names[wrong[0]]!r}" if costs.ndim else ""
        raise InputError(
            f"The {what} cost{whose} must be a number above 0, not {costs.flat[wrong[0]]:g}."
        )
    return np.broadcast_to(costs, len(names))


def _is_labelled(cost: Any, names: Sequence[str]) -> bool:
    """Whether it is a series that must be matched by name. One numbered 0, 1, … is a list."""
    if not hasattr(cost, "items") or not hasattr(cost, "index"):
        return False
    return list(cost.index) != list(range(len(cost))) or set(names) <= set(map(str, cost.index))
