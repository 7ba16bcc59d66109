"""What ``plan`` finds, and how it reads."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from jaxinput.errors import check_choice
from jaxinput.notes import Note
from jaxinput.runtime.text import Block, Rows, Summarised, counted

if TYPE_CHECKING:
    import pandas as pd

MODEL = "model the dependence"
IGNORE = "ignore the dependence"

SHOWN_ITEMS = 20


@dataclass(frozen=True)
class Item:
    """One item's target and verdicts. These are also the columns of a plan's file.

    Attributes:
        name: The name of its column.
        target: The stock for the next period: one of the two targets below, as the verdict says.
        verdict: ``"model the dependence"`` or ``"ignore the dependence"``, by the operational test,
            with false discoveries controlled across the items.
        correlated: The correlation test's verdict, controlled likewise.
        p: The share of the periods that have a demand.
        r: The estimated correlation of gap and size, kept within ±0.99. It and the p-values are NaN
            if the item cannot be tested.
        correlation_p_value: The correlation test's p-value, for this item alone.
        operational_p_value: The operational test's p-value, for this item alone.
        independent_target: The target with r = 0, under the sizes' posterior predictive
            distribution.
        dependent_target: The same, but with the least expected cost over the exact likelihood's
            posterior of r.
        periods: The periods with a record.
        demands: The periods with a demand.
        since: The periods since the last demand.
        holding: Its cost of a unit left over.
        backlog: Its cost of a unit short.
        notes: What to know about this item.
    """

    name: str
    target: float
    verdict: str
    correlated: bool
    p: float
    r: float
    correlation_p_value: float
    operational_p_value: float
    independent_target: float
    dependent_target: float
    periods: int
    demands: int
    since: int
    holding: float
    backlog: float
    notes: tuple[Note, ...]


@dataclass(frozen=True, repr=False)
class Plan(Summarised):
    """Every item's target and verdicts. ``plan["valve"]`` is one item's.

    Attributes:
        items: An ``Item`` for each column of the data, in their order.
        sizes: The distribution that the sizes were given.
        paths: The paths of each test.
        fdr: The false-discovery rate across the items.
        notes: What to know about the catalogue as a whole.
        statistic: The tests' estimate of r.
    """

    items: tuple[Item, ...]
    sizes: str
    paths: int
    fdr: float
    notes: tuple[Note, ...]
    statistic: str = "likelihood"

    def __getitem__(self, name: str) -> Item:
        check_choice("item", name, self._by_name)
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, Item]:
        return {item.name: item for item in self.items}

    def to_frame(self) -> "pd.DataFrame":
        """Put the items in a data frame.

        Returns:
            A row for each item, by name, with an ``Item``'s fields and its notes as one text.
        """
        import pandas as pd

        return pd.DataFrame(columns(self)).set_index("name")

    def _summary(self) -> list[Block]:
        return summary(self)


def columns(plan: Plan) -> dict[str, list]:
    names = [field.name for field in dataclasses.fields(Item)]
    table = {name: [getattr(item, name) for item in plan.items] for name in names}
    return table | {"notes": [" ".join(notes) for notes in table["notes"]]}


def summary(plan: Plan) -> list[Block]:
    shown = leading_items(plan, SHOWN_ITEMS)
    blocks: list[Block] = [f"{finding(plan)} {evidence(plan)}", item_rows(shown)]
    if len(shown) < len(plan.items):
        blocks.append(
            f"These are the {len(shown)} of {len(plan.items):,} items with the most evidence of "
            "dependence."
        )
    return blocks


def finding(plan: Plan) -> str:
    count = len(plan.items)
    modelled = sum(item.verdict == MODEL for item in plan.items)
    if count == 1:
        item = plan.items[0]
        return f"Stock {_amount(item.target)} for the next period, and {item.verdict}."
    if not modelled:
        return f"Ignore the dependence between size and gap for all {count:,} items."
    return f"Model the dependence between size and gap for {modelled:,} of {count:,} items."


def evidence(plan: Plan) -> str:
    tested = sum(not math.isnan(item.r) for item in plan.items)
    correlated = sum(item.correlated for item in plan.items)
    rate = f"{plan.fdr * 100:g}%"
    if not tested:
        return "No test was possible."
    if len(plan.items) == 1:
        return f"At the {rate} level, the correlation is {'' if correlated else 'not '}significant."
    return (
        f"The correlation test finds dependence in {correlated:,} of the "
        f"{counted(tested, 'item')} that could be tested. Both tests hold the false-discovery "
        f"rate to {rate}."
    )


def leading_items(plan: Plan, most: int) -> Sequence[Item]:
    """All the items in their order, or if there are too many, those with the least p-values."""
    if len(plan.items) <= most:
        return plan.items

    def rank(item: Item) -> tuple[float, float]:
        untested = math.isnan(item.r)
        return (2, 2) if untested else (item.operational_p_value, item.correlation_p_value)

    return sorted(plan.items, key=rank)[:most]


def item_rows(items: Sequence[Item]) -> Rows:
    def shown(value: float, form: str) -> str:
        return "-" if math.isnan(value) else format(value, form)

    header = ["Item", "Target", "Dependence", "Demands", "Since", "p", "r"]
    return [[*header, "Correlation p-value", "Operational p-value"]] + [
        [
            item.name,
            _amount(item.target),
            item.verdict.split()[0],
            f"{item.demands:,}",
            f"{item.since:,}",
            shown(item.p, ".3f"),
            shown(item.r, "z.2f"),
            shown(item.correlation_p_value, ".2g"),
            shown(item.operational_p_value, ".2g"),
        ]
        for item in items
    ]


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e4 else f"{value:.5g}"
