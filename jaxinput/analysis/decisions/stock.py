"""Which of an inventory's levels to choose, and between what bounds, unless the user says."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinput.analysis.decisions.space import Range, entry_for, whole_mask
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.posterior import Posterior
from jaxinput.marginals.conditional import SeasonIndex
from jaxinput.numerics.stack import parts_of
from jaxinput.simulation.inventory import LEVELS, Inventory
from jaxinput.simulation.stock_levels import Cycle, demand_to_cover

_LONGEST_CYCLE = 31
# The bounds leave room for this multiple of the greatest demand, and of the economic order.
_ROOM = 1.5
_BATCH_ROOM = 3
_MOST_PERIODS_ORDERED = 100


def stock_ranges(
    inventory: Inventory, posterior: Posterior, bounds: Any, start: Any, integer: Any
) -> dict[str, Range]:
    """With a cost for each order the policy is (s, S), unless an order quantity is in play."""
    model = posterior.model
    system: Any = inventory.with_columns(model)
    products = tuple(model.names[position] for position in system.demands)

    def setting(name: str) -> np.ndarray:
        value = getattr(system, name)
        return np.broadcast_to(0 if value is None else np.asarray(value, float), len(products))

    if bounds is None:
        names = ["base_stock", "reorder_point"] if setting("order_cost").any() else ["base_stock"]
        names = names if inventory.order_quantity is None else ["reorder_point"]
        bounds = dict.fromkeys(name for name in names if getattr(inventory, name) is None)
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError(
            "Leave out of the Inventory the levels that are to be chosen, or name them in bounds, "
            'as in {"base_stock": (0, 50)}. None in place of a pair takes bounds from the data.'
        )
    for name in bounds:
        check_choice("level", name, LEVELS)
    policy = {name for name in LEVELS if name in bounds or getattr(inventory, name) is not None}
    if {"base_stock", "order_quantity"} <= policy:
        raise InputError("Order up to a base_stock, or order an order_quantity, not both.")

    covered = demand_to_cover(model, system.demands, system.lead_time.values)
    most = _ROOM * covered.max(axis=1)
    means = demand_to_cover(model, system.demands).mean(axis=1)
    economic = np.sqrt(
        2 * setting("order_cost") * means / np.maximum(setting("holding_cost"), 1e-9)
    )
    batch = np.minimum(_BATCH_ROOM * economic, _MOST_PERIODS_ORDERED * means) + setting("case_size")
    is_whole = (covered % 1 == 0).all(axis=1)
    # What is all thrown away each period is all ordered anew, so only whole cases differ.
    is_by_case = setting("case_size") > 0
    lives = system.shelf_life.values if system.shelf_life else 0
    is_renewed = np.equal(lives, 1) & system.lost_sales & (policy == {"base_stock"})
    is_renewed &= np.array([not lead.periods for lead in system.lead_time.values])
    periods = [index.period for index in parts_of(model, SeasonIndex)]
    period = max(periods, default=1) if policy == {"base_stock"} else 1

    ranges = {}
    for name, pair in bounds.items():
        mask = entry_for(name, integer, list(bounds), "integer")
        step = is_whole.astype(float)
        if name == "order_quantity" or is_renewed.any():
            step = np.where(
                is_by_case & (is_renewed | (name == "order_quantity")), setting("case_size"), step
            )
        lower = np.zeros(len(products))
        upper = np.ceil(most + batch)
        if name == "order_quantity":
            lower = np.where(step > 0, step, np.maximum(upper, 1) / 1000)
            upper = np.maximum(upper, lower)
        if name == "reorder_point":
            lower -= 0 if system.lost_sales else np.ceil(batch / _BATCH_ROOM)
            upper = np.ceil(most)
        shape = (len(products), period) if 1 < period <= _LONGEST_CYCLE else (len(products),)
        if pair is not None:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"The bounds of {name!r} are a pair, such as (0, 50), or None.")
            lower, upper = map(np.asarray, pair)
            shape = max(lower.shape, upper.shape, key=len) or shape
        if len(shape) > 2 or shape[0] != len(products):
            raise InputError(
                f"The bounds of {name!r} need a row for each of {len(products)} products."
            )
        step = step if mask is None else whole_mask(mask)
        arrays = (
            each[:, None] if each.ndim == 1 < len(shape) else each for each in (lower, upper, step)
        )
        labels = (products, *(Cycle.of(model, length).labels for length in shape[1:]))
        first = entry_for(name, start, list(bounds), "start")
        ranges[name] = Range(*(each + np.zeros(shape) for each in arrays), first, labels)
    return ranges
