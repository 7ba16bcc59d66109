"""``backtest``: what the targets would have cost over the last periods, beside the usual ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.demand_files import demand_table
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.intermittent.catalogue import PlanOptions, decide, service_levels
from jaxinput.intermittent.histories import Histories, size_quantiles
from jaxinput.intermittent.planning import item_costs
from jaxinput.notes import Note, caution
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.method_names import OUTLOOKS
from jaxinput.runtime.text import Block, Summarised, counted, listing
from jaxinput.simulation.settings import PerItem

_POLICIES = {
    "plan": "the plan's targets",
    "dependent": "dependence for every item",
    "independent": "the independent plug-in",
    "sba": "the SBA forecast",
}

_SMOOTHING = 0.1
# The negative binomial needs a variance above its mean.
_LEAST_DISPERSION = 1.05


@dataclass(frozen=True)
class PolicyOutcome:
    cost: float
    """The mean cost of an item in a period."""
    fill_rate: float
    """The share of the units demanded that were met from stock."""
    difference_error: float
    """The standard error, over items, of this cost less the plan's."""


@dataclass(frozen=True, repr=False)
class Backtest(Summarised):
    """What four ways of setting targets would have cost over the last periods.

    | Policy | Targets |
    |---|---|
    | ``"plan"`` | As the verdicts say |
    | ``"dependent"`` | The dependent target for every item |
    | ``"independent"`` | The plug-in target with r = 0, from all periods alike |
    | ``"sba"`` | From Croston's forecast, with Syntetos and Boylan's correction and smoothing 0.1 |

    The last is the backlog / (holding + backlog) quantile of a negative binomial with that mean and
    the smoothed squared error or, for fractional demand, of a gamma.

    Attributes:
        policies: For each, the mean ``cost`` of an item in a period, the ``fill_rate`` in units,
            and ``difference_error``: the standard error, over items, of its cost less the plan's.
        periods: How many were replayed.
        items: How many had a record in those periods.
        notes: What to know about the backtest.
    """

    policies: Mapping[str, PolicyOutcome]
    periods: int
    items: int
    notes: tuple[Note, ...]

    def _summary(self) -> list[Block]:
        return summary(self)


@lenient
def backtest(
    key: PRNGKeyArray,
    data: Any,
    periods: int,
    *,
    holding: PerItem,
    backlog: PerItem,
    sizes: str = "empirical",
    paths: int = 10_000,
    fdr: float = 0.05,
    statistic: str = "likelihood",
    outlook: str = "next",
) -> Backtest:
    """Replay the last periods, planning each from those before it alone.

    Stock starts at 0, orders arrive at once, and stock above a target is kept.

    Args:
        key: A JAX random key.
        data: Demand with one column an item and one row a period, as for ``plan``.
        periods: How many of the last periods to replay.
        holding: The cost of a unit left at the end of a period: a number, a list or a dict by item.
        backlog: The cost of a unit short, likewise.
        sizes: The distribution of the sizes, as for ``plan``.
        paths: The paths of each test.
        fdr: The false-discovery rate across items.
        statistic: The tests' estimate of r, as for ``plan``.
        outlook: Whether recent periods may count for more, as for ``plan``.

    Returns:
        A ``Backtest``, with the cost and the fill rate of four policies.

    Raises:
        InputError: If no period is left to learn from, or those to replay hold no values.
    """
    check_key(key)
    settings = PlanOptions(sizes, paths, fdr, statistic)
    check_choice("outlook", outlook, OUTLOOKS)
    table = demand_table(data)
    held = item_costs("holding", holding, table.names)
    short = item_costs("backlog", backlog, table.names)
    if (periods := check_count("The number of periods to backtest", periods)) >= table.rows:
        raise InputError(
            f"A backtest of {counted(periods, 'period')} leaves nothing to learn from, since the "
            f"data have {table.rows:,}. Backtest fewer."
        )
    values = np.maximum(table.values, 0)
    first = table.rows - periods
    recorded = ~np.isnan(values[first:])
    if not recorded.any():
        raise InputError(f"The last {counted(periods, 'period')} hold no values. Backtest more.")

    stock, cost, met = np.zeros((3, len(_POLICIES), len(table.names)))
    for period in range(first, table.rows):
        targets = _targets(key, values[:period], held / (held + short), settings, outlook)
        known = recorded[period - first]
        demand = np.nan_to_num(values[period])
        stock = np.where(known, np.maximum(stock, targets), stock)
        sold = np.minimum(stock, demand)
        stock = stock - sold
        met = met + sold
        cost += known * (held * stock + short * (demand - sold))

    counts = recorded.sum(axis=0)
    demanded = np.nansum(values[first:])
    outcomes = {
        name: PolicyOutcome(
            float(costs.sum() / counts.sum()),
            float(units.sum() / demanded) if demanded else math.nan,
            _ratio_error((costs - cost[0])[counts > 0], counts[counts > 0]),
        )
        for name, costs, units in zip(_POLICIES, cost, met, strict=True)
    }
    absent = int((counts == 0).sum())
    notes = ()
    if absent:
        text = f"The backtest leaves out {counted(absent, 'item')} with no record in its periods."
        notes = (caution("items-left-out", text, items=absent),)
    return Backtest(outcomes, periods, len(counts) - absent, notes)


def _targets(
    key: PRNGKeyArray, past: np.ndarray, ratio: np.ndarray, settings: PlanOptions, outlook: str
) -> np.ndarray:
    decisions = decide(key, Histories.of(past, outlook), ratio, settings)
    histories = Histories.of(past)
    plug_in = size_quantiles(histories, settings.sizes, service_levels(histories, ratio)[:, None])
    return np.stack(
        [decisions.target, decisions.dependent_target, plug_in[:, 0], sba_targets(past, ratio)]
    )


def _ratio_error(totals: np.ndarray, counts: np.ndarray) -> float:
    """The standard error of Σ totals / Σ counts, for independent items."""
    if len(totals) < 2:
        return math.nan
    residuals = totals - counts * totals.sum() / counts.sum()
    return float(residuals.std(ddof=1) * math.sqrt(len(totals)) / counts.sum())


def summary(test: Backtest) -> list[Block]:
    least = min(o.cost for o in test.policies.values())
    plan_cost = test.policies["plan"].cost
    best = [_POLICIES[name] for name, outcome in test.policies.items() if outcome.cost == least]

    def row(name: str, outcome: PolicyOutcome) -> list[str]:
        error = "" if math.isnan(outcome.difference_error) else f" ± {outcome.difference_error:.2g}"
        return [
            _POLICIES[name].removeprefix("the "),
            f"{outcome.cost:.5g}",
            "" if name == "plan" else f"{outcome.cost - plan_cost:+.3g}{error}",
            "-" if math.isnan(outcome.fill_rate) else f"{outcome.fill_rate:.1%}",
        ]

    return [
        f"Over the last {counted(test.periods, 'period')} of {counted(test.items, 'item')}, the "
        f"least cost came from {listing(best)}:",
        [
            ["Policy", "Cost an item and period", "Against the plan ± standard error", "Fill rate"],
            *(row(name, outcome) for name, outcome in test.policies.items()),
        ],
    ]


def sba_targets(values: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The usual targets, from Croston's forecast with Syntetos and Boylan's correction.

    ``values`` is demand of shape (periods, items), and ``ratio`` is h / (h + b).
    A target is the 1 − ``ratio`` quantile of a negative binomial, or for fractional demand a
    gamma, whose mean is the forecast and whose variance is the forecasts' smoothed squared error.
    """
    from scipy.stats import gamma, nbinom

    mean, variance = _smoothed(np.maximum(values, 0))
    live = mean > 0
    mean = np.where(live, mean, 1)
    variance = np.where(live, variance, 1)
    chance = 1 / np.maximum(variance / mean, _LEAST_DISPERSION)
    scale = np.maximum(variance / mean, 1e-9 * mean)
    whole = nbinom.isf(ratio, mean * chance / (1 - chance), chance)
    measured = gamma.isf(ratio, mean / scale, scale=scale)
    return np.where(live, np.where((values % 1 > 0).any(axis=0), measured, whole), 0)


def _smoothed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forecast and its squared error after the last period. Smoothing starts from the means."""
    periods = (~np.isnan(values)).sum(axis=0)
    demands = np.maximum((values > 0).sum(axis=0), 1)
    total = np.nansum(values, axis=0)
    divisor = np.maximum(periods, 1)
    size = total / demands
    interval = divisor / demands
    elapsed = np.zeros(len(total))
    error = np.nansum((values - total / divisor) ** 2, axis=0) / divisor

    def forecast() -> np.ndarray:
        return (1 - _SMOOTHING / 2) * size / interval

    for demand in values:
        error += _SMOOTHING * np.nan_to_num((demand - forecast()) ** 2 - error)
        elapsed += ~np.isnan(demand)
        size += np.where(demand > 0, _SMOOTHING * (demand - size), 0)
        interval += np.where(demand > 0, _SMOOTHING * (elapsed - interval), 0)
        elapsed[demand > 0] = 0
    return forecast(), error
