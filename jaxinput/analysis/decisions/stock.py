"""What is particular to an inventory's levels: their bounds, and products that stand alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxinput.analysis.decisions.service_levels import ServiceLevel
from jaxinput.analysis.decisions.space import Range, Space, as_pair, by_name, entry_for, whole_mask
from jaxinput.analysis.decisions.trials import CompiledTrials, Sample, Trials
from jaxinput.errors import InputError, check_choice
from jaxinput.marginals.conditional import SeasonIndex
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.stack import parts_of
from jaxinput.simulation.inventory import LEVELS, Inventory
from jaxinput.simulation.stock_levels import Cycle, demand_to_cover

_LONGEST_CYCLE = 31
# The bounds leave room for this multiple of the greatest demand, and of the economic order.
_ROOM = 1.5
_BATCH_ROOM = 3
_MOST_PERIODS_ORDERED = 100


class _Limits(NamedTuple):
    """By product."""

    lower: np.ndarray
    upper: np.ndarray
    step: np.ndarray


def stock_ranges(
    inventory: Inventory, model: InputModel, bounds: Any, start: Any, integer: Any
) -> dict[str, Range]:
    system: Any = inventory.with_columns(model)
    products = tuple(model.names[position] for position in system.demands)
    bounds = _levels_to_choose(system, by_name(bounds))
    policy = {name for name in LEVELS if name in bounds or getattr(system, name) is not None}
    if {"base_stock", "order_quantity"} <= policy:
        raise InputError("Order up to a base_stock, or order an order_quantity, not both.")
    is_base_stock = policy == {"base_stock"}
    limits = _limits(system, model, is_base_stock)
    period = max((index.period for index in parts_of(model, SeasonIndex)), default=1)
    cycle = (period,) if is_base_stock and 1 < period <= _LONGEST_CYCLE else ()

    ranges = {}
    for name, pair in bounds.items():
        lower, upper, step = limits[name]
        shape: Any = (len(products), *cycle)
        if pair is not None:
            lower, upper = map(np.asarray, as_pair(pair))
            shape = max(lower.shape, upper.shape, key=len) or shape
        if len(shape) > 2 or shape[0] != len(products):
            raise InputError(f"The bounds of {name!r} need a row for each of the products.")
        if (mask := entry_for(name, integer, list(bounds), "integer")) is not None:
            step = whole_mask(mask)
        lower, upper, step = (
            (each[:, None] if each.ndim == 1 < len(shape) else each) + np.zeros(shape)
            for each in (lower, upper, step)
        )
        labels = products, *(Cycle.of(model, length).labels for length in shape[1:])
        first = entry_for(name, start, list(bounds), "start")
        ranges[name] = Range(lower, upper, step, first, labels)
    return ranges


def _levels_to_choose(system: Inventory, bounds: Any) -> Mapping[str, Any]:
    """With a cost for each order the policy is (s, S), unless an order quantity is given."""
    if not isinstance(bounds, Mapping):
        names = LEVELS[:2] if _setting(system, "order_cost").any() else LEVELS[:1]
        names = names if system.order_quantity is None else ["reorder_point"]
        bounds = {name: bounds for name in names if getattr(system, name) is None}
    if not bounds:
        raise InputError("Leave out of the inventory's settings the levels that are to be chosen.")
    for name in bounds:
        check_choice("level", name, LEVELS)
    return bounds


def _limits(system: Any, model: InputModel, is_base_stock: bool) -> dict[str, _Limits]:
    """For each level, as the data suggest them."""
    leads = system.lead_time.values
    covered = demand_to_cover(model, system.demands, leads)
    most = np.ceil(_ROOM * covered.max(axis=1))
    means = demand_to_cover(model, system.demands).mean(axis=1)
    holding = np.maximum(_setting(system, "holding_cost"), 1e-9)
    economic = np.sqrt(2 * _setting(system, "order_cost") * means / holding)
    case = _setting(system, "case_size")
    batch = np.ceil(np.minimum(_BATCH_ROOM * economic, _MOST_PERIODS_ORDERED * means) + case)
    unit = (covered % 1 == 0).all(axis=1).astype(float)
    order_unit = np.where(case > 0, case, unit)
    least_order = np.where(order_unit > 0, order_unit, np.maximum(most + batch, 1) / 1000)
    # What is all thrown away each period is all ordered anew, so only whole cases differ.
    is_renewed = np.equal(system.shelf_life.values if system.shelf_life else 0, 1)
    is_renewed &= is_base_stock and system.lost_sales
    is_renewed = is_renewed & np.array([not lead.periods for lead in leads])
    owed = np.ceil(batch / _BATCH_ROOM) * (not system.lost_sales)
    return {
        "base_stock": _Limits(0 * most, most + batch, np.where(is_renewed, order_unit, unit)),
        "reorder_point": _Limits(-owed, most, unit),
        "order_quantity": _Limits(least_order, np.maximum(most + batch, least_order), order_unit),
    }


def _setting(system: Any, name: str) -> np.ndarray:
    value = getattr(system, name)
    return np.zeros(len(system.demands)) + (0 if value is None else np.asarray(value, float))


@dataclass(frozen=True)
class _ProductTrials(CompiledTrials):
    """No product's outputs depend on another's levels, so one run tries a change in each."""

    parts: CompiledTrials
    """They give each output as the products' parts of it."""

    def scored_means(self, decisions: np.ndarray, samples: Sequence[Sample]) -> np.ndarray:
        places = self.system.layout.arrays(np.arange(decisions.shape[1])).values()
        by_product = np.hstack([each.reshape(len(each), -1) for each in places])
        distinct = [np.unique(decisions[:, at], axis=0, return_inverse=True) for at in by_product]
        packed = np.zeros((max(len(levels) for levels, _ in distinct), decisions.shape[1]))
        for at, (levels, _) in zip(by_product, distinct, strict=True):
            packed[:, at] = np.resize(levels, (len(packed), len(at)))
        parts = self.parts.means(packed, samples)
        total = np.zeros((len(decisions), *parts.shape[2:]))
        for product, (_, tried) in enumerate(distinct):
            total += parts[tried, product]
        return total


def by_product(trials: Trials, levels: Sequence[ServiceLevel]) -> Trials:
    """Faster trials, if they are of an inventory whose service levels add up over its products."""
    if not isinstance(trials, CompiledTrials) or not isinstance(trials.system.simulator, Inventory):
        return trials
    inventory = trials.system.simulator
    if len(inventory.demands or ()) < 2 or any(e.output == "order_fill_rate" for e in levels):
        return trials
    system = trials.system.with_fields(simulator=inventory.with_fields(_is_by_product=True))
    parts = CompiledTrials(system, trials.draws, trials.cvar)
    return _ProductTrials(trials.system, trials.draws, trials.cvar, parts)


def tidied(space: Space, values: np.ndarray) -> np.ndarray:
    """A reorder point above its base stock orders in every period, as one just below it does."""
    places = space.layout.arrays(np.arange(len(values)))
    stocks, points = (places.get(name, np.zeros(0, int)) for name in LEVELS[:2])
    values = values.copy()
    if points.shape == stocks.shape:
        highest = np.maximum(values[stocks] - (space.step[stocks] == 1), space.lower[points])
        values[points] = np.minimum(values[points], highest)
    return values
