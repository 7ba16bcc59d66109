"""Several products, each under a periodic base-stock policy."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinput.errors import InputError, check_count
from jaxinput.models.input_model import InputModel, class_labels
from jaxinput.notes import Note, caution
from jaxinput.numerics.rounding import exceeds, rounding
from jaxinput.runtime.text import listing
from jaxinput.simulation import settings
from jaxinput.simulation.base import Keys, Outputs, Row, Runs, ScanSimulator, Tallies
from jaxinput.simulation.settings import ColumnKey, PerItem

Pipeline = Float[Array, "lead_time products replications"]

_OUTPUTS = "line_fill_rate", "order_fill_rate", "cost"
_STOCK_QUANTILE = 0.9
_HOLDING_COST = 1.0
_SHORTAGE_COST = 9.0


class Inventory(ScanSimulator):
    """Stock of several products, where a row is one period's demand for each.

    After each period, an order restores each product's inventory position to its base stock. A
    setting by product is one number, a list, or a dict by column.

    | Output | Meaning |
    |---|---|
    | ``line_fill_rate`` | The share of product-periods whose demand, even 0, is met from stock |
    | ``order_fill_rate`` | The share of periods in which every product's demand is met in full |
    | ``cost`` | The cost of a period, which ``ji.compare`` minimises by default |

    Args:
        base_stock: By product. The default is the data's 90% quantile, which is the same in every
            posterior draw and does not grow with the lead time.
        holding_cost: By product, for a unit left over at the end of a period.
        shortage_cost: By product, for a unit backlogged or lost at the end of a period.
        lead_time: The whole periods that pass before an order can be sold.
        lost_sales: Whether unmet demand is lost, rather than backlogged.
        demands: The columns of demand, by name or by position from 0. By default they are all the
            columns but one of classes.
        warmup: The first periods, which are run but not counted. By default a tenth.

    Raises:
        InputError: If a setting is out of range.

    Example:
        >>> stock = ji.simulators.Inventory(base_stock=[5, 5])
        >>> outputs = stock(jax.random.key(0), [[4, 6], [5, 0]])
        >>> float(outputs["line_fill_rate"]), float(outputs["order_fill_rate"])
        (0.75, 0.5)
    """

    base_stock: Array | dict[str, Array] | None
    holding_cost: Array | dict[str, Array]
    shortage_cost: Array | dict[str, Array]
    lead_time: int = eqx.field(static=True)
    lost_sales: bool = eqx.field(static=True)
    demands: tuple[ColumnKey, ...] | None = eqx.field(static=True)
    warmup: int | None = eqx.field(static=True)

    goal: ClassVar[tuple[str, str] | None] = ("minimise", "cost")
    possible_outputs: ClassVar[tuple[str, ...] | None] = _OUTPUTS

    def __init__(
        self,
        *,
        base_stock: PerItem | None = None,
        holding_cost: PerItem = _HOLDING_COST,
        shortage_cost: PerItem = _SHORTAGE_COST,
        lead_time: int = 0,
        lost_sales: bool = False,
        demands: ColumnKey | Sequence[ColumnKey] | None = None,
        warmup: int | None = None,
    ) -> None:
        if lost_sales not in (True, False):
            raise InputError(f"lost_sales must be true or false, not {lost_sales!r}.")
        self.base_stock = (
            None if base_stock is None else settings.per_item("base_stock", base_stock)
        )
        self.holding_cost = settings.per_item("holding_cost", holding_cost)
        self.shortage_cost = settings.per_item("shortage_cost", shortage_cost)
        self.lead_time = check_count("lead_time", lead_time, minimum=0)
        self.lost_sales = bool(lost_sales)
        self.demands = settings.column_keys(demands)
        self.warmup = settings.warmup_steps(warmup)

    def bind(self, model: InputModel) -> tuple["Inventory", list[Note]]:
        amounts = [name for name in model.names if name not in class_labels(model)]
        demands = [settings.position_of(key, model.names) for key in self.demands or amounts]
        names = [model.names[position] for position in demands]
        settings.check_never_negative(model, demands, "Demand")
        quantiles = settings.marginal_quantiles(model, _STOCK_QUANTILE)[demands]
        stated = {} if self.base_stock is None else self.base_stock
        bound = dataclasses.replace(
            self,
            demands=demands,
            base_stock=settings.by_position("base_stock", stated, names, quantiles),
            holding_cost=settings.by_position(
                "holding_cost", self.holding_cost, names, _HOLDING_COST
            ),
            shortage_cost=settings.by_position(
                "shortage_cost", self.shortage_cost, names, _SHORTAGE_COST
            ),
        )
        defaulted = [
            f"{name} {quantile:.5g}"
            for name, quantile in zip(names, quantiles, strict=True)
            if isinstance(stated, dict) and name not in stated
        ]
        if not defaulted:
            return bound, []
        text = (
            f"Base stocks are the data's {_STOCK_QUANTILE:.0%} quantiles, the same in every draw: "
            f"{listing(defaulted)}."
        )
        if self.lead_time:
            text += " They cover one period's demand, not the lead time's too."
        return bound, [caution("default-stock", f"{text} Set base_stock to change them.")]

    def select(self, inputs: Runs) -> Runs:
        return settings.pick_columns(inputs, self.demands or range(len(inputs)))

    def init(self, row: Row) -> Pipeline:
        return jnp.zeros((self.lead_time, *row.shape))

    def step(self, keys: Keys, state: Pipeline, row: Row) -> tuple[Pipeline, Tallies]:
        base_stock, holding_cost, shortage_cost = (
            settings.item_column(name, getattr(self, name), len(row))
            for name in ("base_stock", "holding_cost", "shortage_cost")
        )
        net_stock = base_stock - state.sum(axis=0)
        on_hand = jnp.maximum(net_stock, 0)
        # A lost sale passes the stock's rounding on to an order, so each order may carry some.
        error = rounding((self.lead_time + 1) * base_stock + state.sum(axis=0) + row)
        filled = (~exceeds(row, on_hand, error)).astype(row.dtype)
        left = net_stock - row
        cost = holding_cost * jnp.maximum(left, 0) + shortage_cost * jnp.maximum(-left, 0)
        order = jnp.minimum(row, on_hand) if self.lost_sales else row
        pipeline = jnp.concatenate([state, order[None]])[1:]
        return pipeline, (filled.mean(axis=0), filled.min(axis=0), cost.sum(axis=0))

    def summarise(self, means: Tallies) -> Outputs:
        return dict(zip(_OUTPUTS, means, strict=True))
