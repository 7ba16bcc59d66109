"""``plan``: stock targets and verdicts for a whole catalogue."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.demand_files import demand_table
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.intermittent.catalogue import PlanOptions, decide
from jaxinput.intermittent.histories import Histories
from jaxinput.intermittent.remarks import catalogue_notes, decision_remarks, history_remarks
from jaxinput.intermittent.result import IGNORE, MODEL, Item, Plan
from jaxinput.notes import by_severity
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import counted, quoted
from jaxinput.simulation.settings import PerItem


@lenient
def plan(
    key: PRNGKeyArray,
    data: Any,
    *,
    holding: PerItem,
    backlog: PerItem,
    sizes: str = "empirical",
    paths: int = 10_000,
    fdr: float = 0.05,
    statistic: str = "likelihood",
) -> Plan:
    """Set each item's stock for the next period, and test whether its sizes depend on its gaps.

    The model is that of ``demand_model``. Both tests compare the data with paths in which the same
    demands fall in periods chosen at random.

    - **The correlation test** asks whether r differs from 0, on either side. It is exact for any
      distribution of sizes, whole numbers included.
    - **The operational test** decides the target. It asks whether acting on r would move the target
      by more than estimation error does, and its statistic is the extra cost of that target if
      there is in truth no dependence. It is conservative, and turns on the periods since the last
      demand: when those are typical, even a strong r changes little.

    An item with fewer than 5 demands, with only one size, or with no gaps cannot be tested. It gets
    the independent target and a note.

    Args:
        key: A JAX random key.
        data: Demand with one column an item and one row a period, dated or else oldest first: a
            ``Table``, a data frame, a dict of columns or an array. NaN is a period without a
            record, and is passed over. But where over a tenth are NaN, and no 0 is written or no
            row is all 0 though many should be, they had no demand. So had a value below 0. The
            first gap counts from the first record.
        holding: The cost of a unit left at the end of a period: a number, a list or a dict by item.
        backlog: The cost of a unit short, likewise.
        sizes: ``"empirical"`` for the sizes seen, or ``"normal"`` or ``"lognormal"``, which can
            reach beyond them. Whole sizes get whole targets.
        paths: The paths of each test. No p-value can be below 1 / paths, so a lone item among
            thousands may need more, and a note says when.
        fdr: The false-discovery rate across items, by Benjamini and Hochberg's rule. For one item
            it is the tests' level.
        statistic: The tests' estimate of r. ``"likelihood"`` takes a gap, and a size by its rank,
            as an interval of its normal score. ``"scores"`` is the paper's: the correlation of the
            scores, with a gap at the top of its interval, which biases r towards 0. The paths are
            then the paper's too, and the correlation test is no longer exact.

    Returns:
        A ``Plan``, with an ``Item`` for each column.

    Raises:
        InputError: If the data hold no quantities, their dates repeat or are irregular, or
            an item has no cost above 0.

    Example:
        >>> demand = {"valve": [0, 3, 0, 0, 2, 0], "seal": [0, 0, 0, 0, 0, 0]}
        >>> plan = ji.intermittent.plan(jax.random.key(0), demand, holding=1, backlog=9)
        >>> [item.target for item in plan.items]
        [3.0, 0.0]
    """
    check_key(key)
    settings = PlanOptions(sizes, paths, fdr, statistic)
    table = demand_table(data)
    held, short = costs_of(table, holding, backlog)
    histories = Histories.of(table.values)
    ratio = held / (held + short)
    decisions = decide(key, histories, ratio, settings)
    remarks = history_remarks(table.values, histories)
    remarks += decision_remarks(histories, ratio, decisions, settings)
    arrays = decisions._asdict() | vars(histories)
    arrays |= {
        "name": np.array(table.names, object),
        "target": decisions.target,
        "verdict": np.where(decisions.model_dependence, MODEL, IGNORE),
        "p": histories.p,
        "holding": held,
        "backlog": short,
    }
    fields = [arrays[field.name].tolist() for field in dataclasses.fields(Item)[:-1]]
    notes = [
        by_severity(remarks[place].for_item for place in np.flatnonzero(holding_remarks))
        for holding_remarks in np.column_stack([remark.holds for remark in remarks])
    ]
    return Plan(
        tuple(map(Item, *fields, notes)),
        **vars(settings),
        notes=by_severity([*table.notes, *catalogue_notes(remarks, table.names)]),
    )


def costs_of(table: Table, holding: PerItem, backlog: PerItem) -> tuple[np.ndarray, np.ndarray]:
    return _item_costs("holding", holding, table.names), _item_costs(
        "backlog", backlog, table.names
    )


def _item_costs(what: str, cost: PerItem, names: Sequence[str]) -> np.ndarray:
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
