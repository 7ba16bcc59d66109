"""``plan``: stock targets and verdicts for a whole catalogue, with remarks on its items."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import gammaln, ndtri

from jaxinput.data.demand_files import demand_table
from jaxinput.errors import InputError, check_choice
from jaxinput.intermittent.catalogue import Decisions, PlanOptions, decide, service_levels
from jaxinput.intermittent.histories import LEAST_DEMANDS, Histories
from jaxinput.intermittent.result import IGNORE, MODEL, Item, Plan
from jaxinput.notes import Message, Note, Setting, by_severity, caution, info, read_setting, warning
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.method_names import OUTLOOKS
from jaxinput.runtime.text import counted, quoted
from jaxinput.simulation.settings import PerItem

# A sound item draws each remark on its demands' timing about this rarely.
_FALSE_ALARM = 0.001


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
    outlook: str = "next",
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
        outlook: With ``"next"``, where demand is dying out or picking up, recent periods count for
            more in an item's chance of a demand and in its empirical sizes. With ``"long-run"``,
            and always in the tests, all periods count alike.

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
    held = item_costs("holding", holding, table.names)
    short = item_costs("backlog", backlog, table.names)
    check_choice("outlook", outlook, OUTLOOKS)
    histories = Histories.of(table.values, outlook)
    ratio = held / (held + short)
    decisions = decide(key, histories, ratio, settings)
    remarks = history_remarks(table.values, histories)
    remarks += _decision_remarks(histories, ratio, decisions, settings)
    arrays = decisions._asdict() | vars(histories)
    arrays |= {
        "name": np.array(table.names, object),
        "target": decisions.target,
        "verdict": np.where(decisions.model_dependence, MODEL, IGNORE),
        "p": histories.chance,
        "holding": held,
        "backlog": short,
    }
    fields = [arrays[field.name].tolist() for field in dataclasses.fields(Item)[:-1]]
    notes = [
        by_severity(remarks[place].for_item for place in np.flatnonzero(holding_remarks))
        for holding_remarks in np.column_stack([remark.holds for remark in remarks])
    ]
    general = [_catalogue_note(r, table.names) for r in remarks if r.for_all and r.holds.any()]
    items = tuple(map(Item, *fields, notes))
    return Plan(items, **vars(settings), notes=by_severity([*table.notes, *general]))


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


class Remark(NamedTuple):
    """A condition that holds for some items, and how to word it for one and for the catalogue."""

    holds: np.ndarray
    for_item: Note
    for_all: str = ""
    """A sentence in which ``{}`` stands for the items, if the catalogue's notes should tell."""


def history_remarks(values: np.ndarray, histories: Histories) -> list[Remark]:
    """Remarks on what was done with the data, and on how well the model suits them."""
    missing = np.isnan(values)
    recorded = histories.periods > 0
    span = len(values) - missing.argmin(axis=0) - missing[::-1].argmin(axis=0)
    drift = _drift(histories) / -ndtri(_FALSE_ALARM / 2)
    is_steady = histories.discount == 1
    return [
        Remark(
            ~is_steady,
            info("demand-changing", "Demand is changing, so recent periods count for more."),
            "Demand is changing for {}, so recent periods count for more.",
        ),
        Remark(
            np.nan_to_num(values).min(axis=0) < 0,
            caution("negative-demand", "Values below 0 count as no demand."),
            "Values below 0 count as no demand, in {}. If they are codes, name them in "
            + read_setting("missing")
            + ".",
        ),
        Remark(
            recorded & (span > histories.periods),
            caution(
                "missing-periods",
                "Missing periods are passed over, which shortens the gaps round them.",
            ),
            "Missing periods are passed over, in {}. Write 0 where there was no demand.",
        ),
        Remark(
            recorded & missing[-1],
            caution(
                "record-stops-early",
                "The record stops early, and the target is for the period after it.",
            ),
            "The record stops early for {}. Their targets are for the period after it stops.",
        ),
        Remark(
            is_steady & ((drift < -1) | (_log_chance_of_lull(histories) < np.log(_FALSE_ALARM))),
            warning("demand-rarer", "Demands have grown rarer, so the target may be too high."),
            "Demands have grown rarer for {}. All their periods count alike, so those targets "
            "may be too high. Give only recent periods.",
        ),
        Remark(
            is_steady & (drift > 1),
            warning(
                "demand-more-frequent",
                "Demands have grown more frequent, so the target may be too low.",
            ),
            "Demands have grown more frequent for {}. All their periods count alike, so those "
            "targets may be too low. Leave the periods before an item's launch empty.",
        ),
    ]


def _drift(histories: Histories) -> np.ndarray:
    """How late the demands fall, in standard errors: Wilcoxon's rank-sum statistic."""
    periods = histories.periods
    demands = np.maximum(histories.demands, 1)
    variance = (periods + 1) * np.maximum(periods - demands, 1) / (12 * demands)
    lateness = (histories.mean_time - (periods + 1) / 2) / np.sqrt(variance)
    return np.where(histories.demands > 0, lateness, 0)


def _log_chance_of_lull(histories: Histories) -> np.ndarray:
    """The log chance that demands placed at random all miss the periods since the last one."""

    def log_placings(periods: np.ndarray) -> np.ndarray:
        return gammaln(periods + 1) - gammaln(periods - histories.demands + 1)

    return log_placings(histories.periods - histories.since) - log_placings(histories.periods)


def _decision_remarks(
    histories: Histories, ratio: np.ndarray, decisions: Decisions, settings: PlanOptions
) -> list[Remark]:
    demands = histories.demands
    service = service_levels(histories, ratio)
    enough = demands >= LEAST_DEMANDS
    modelled = decisions.model_dependence
    observed = ~histories.has_spread | (settings.sizes == "empirical")
    # Of 1 / (paths + 1), a two-sided p-value can only be an even multiple.
    at_floor = (decisions.correlation_p_value * (settings.paths + 1) < 3) & ~decisions.correlated
    at_floor |= (decisions.operational_p_value * (settings.paths + 1) < 1.5) & ~modelled
    return [
        Remark(
            demands == 0,
            info("no-demand", "No demand is recorded, so the target is 0."),
            "No demand is recorded for {}. Their targets are 0.",
        ),
        Remark(
            (demands > 0) & ~enough,
            caution(
                "too-few-demands",
                f"Fewer than {LEAST_DEMANDS} demands are too few to test, so the target comes from "
                "the sizes seen, without dependence.",
            ),
            f"There are fewer than {LEAST_DEMANDS} demands, too few to test, for {{}}. Their "
            "targets come from the sizes seen, without dependence.",
        ),
        Remark(
            enough & ~histories.has_spread,
            info(
                "constant-size",
                "Every demand has the same size, so there is no dependence to test.",
            ),
            "Every demand has the same size for {}, so there is no dependence to test.",
        ),
        Remark(
            histories.has_spread & ~histories.is_testable,
            caution("no-gaps", "Every period has a demand, so there are no gaps to test."),
            "Every period has a demand for {}, so there are no gaps to test. If such a column is "
            "no item, leave it out with " + read_setting("columns") + ".",
        ),
        Remark(
            (demands > 0) & (service == 0),
            info("not-worth-stocking", "Demand is too rare to be worth stocking at these costs."),
            "Demand is too rare to be worth stocking for {}: p is at most holding / (holding + "
            "backlog), so the target is 0.",
        ),
        Remark(
            observed & (demands > 0) & (service > demands / (demands + 1)),
            warning(
                "service-beyond-data",
                "The costs call for a service level beyond what so few sizes can show, so the "
                "target may be too low.",
            ),
            "The costs call for a service level beyond what the sizes seen can show, for {}. Those "
            "targets may be too low. With enough demands, "
            + Setting("sizes", "lognormal")
            + " reaches further.",
        ),
        Remark(
            ~modelled & (decisions.operational_p_value <= settings.fdr),
            info(
                "passes-alone",
                "Alone, this item would pass the operational test. Among so many, it may be "
                "chance.",
            ),
        ),
        Remark(
            at_floor,
            caution(
                "too-few-paths",
                "No path was as extreme as the data, so more paths might change a verdict.",
            ),
            "No path was as extreme as the data of {}, yet among so many items that is not enough. "
            "Raise " + Setting("paths") + ".",
        ),
    ]


def _catalogue_note(remark: Remark, names: Sequence[str]) -> Note:
    if len(names) == 1:
        return remark.for_item
    items = np.flatnonzero(remark.holds).tolist()
    shown = quoted(names[item] for item in items[:3])
    if len(items) > 3:
        shown = f"{counted(len(items), 'item')} (such as {shown})"
    return remark.for_item.reworded(Message(remark.for_all).filled(shown), items=len(items))
