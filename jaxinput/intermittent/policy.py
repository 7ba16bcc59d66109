"""The base-stock policy whose target depends on the periods since the last demand."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxinput.errors import InputError
from jaxinput.intermittent.model import NAMES, check_model, optimal_target, parts
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, caution
from jaxinput.numerics.arrays import Numbers, parameter, positive
from jaxinput.numerics.interpolation import find_cell, take
from jaxinput.runtime.text import listing
from jaxinput.simulation import settings
from jaxinput.simulation.base import Keys, Outputs, Row, Runs, ScanSimulator, Tallies

Stock = Float[Array, " replications"]

# The default targets run on until longer gaps are this rare.
_RARE_GAP = 1e-4
_MOST_TARGETS = 4096


class Policy(ScanSimulator):
    """A simulator of one item's stock, whose target goes by the periods since the last demand.

    A row is a gap and the size of the demand that ends it, so the horizon counts demands. Each
    period starts by raising the stock to its target. Orders arrive at once, unmet demand waits for
    the next, and stock above the target is kept. The outputs are the ``cost`` of a period, and
    ``fill_rate``, the share of the units that are met from stock.

    Args:
        targets: One number, or a list by the periods since a demand, whose last holds from then on.
            By default they are those that are optimal under the point estimate.
        holding: The cost of a unit left at the end of a period.
        backlog: The cost of a unit short.
        warmup: The first demands, which are run but not counted. By default a tenth.

    Raises:
        InputError: If a target is below 0, or a cost is not above 0.

    Example:
        >>> outputs = ji.intermittent.Policy(4, holding=1, backlog=9)(jax.random.key(0), [[3, 5]])
        >>> float(outputs["cost"]), round(float(outputs["fill_rate"]), 2)
        (5.25, 0.8)
    """

    targets: Array | None
    holding: Array
    backlog: Array
    warmup: int | None = eqx.field(static=True)

    def __init__(
        self,
        targets: Numbers | None = None,
        *,
        holding: ArrayLike,
        backlog: ArrayLike,
        warmup: int | None = None,
    ) -> None:
        self.targets = None if targets is None else parameter("targets", targets, at_least=0)
        if self.targets is not None and (self.targets.ndim > 1 or not self.targets.size):
            raise InputError("targets takes one number, or a list by periods since a demand.")
        self.holding = positive("The holding cost", holding)
        self.backlog = positive("The backlog cost", backlog)
        self.warmup = settings.warmup_steps(warmup)

    def bind(self, model: InputModel) -> tuple["Policy", list[Note]]:
        if model.names != NAMES:
            raise InputError(
                "The policy needs the inputs 'gap' and 'size'. Fit the history with "
                "jaxinput.intermittent.fit."
            )
        settings.check_never_negative(model, [0], "A gap")
        notes = []
        if settings.marginal_quantiles(model, 1e-3)[1] < 0:
            text = "The model's sizes can be below 0. Those count as a demand for nothing."
            notes.append(caution("negative-values", text))
        if self.targets is not None:
            return self, notes
        check_model(model)
        reach = math.log(_RARE_GAP) / math.log1p(-min(float(parts(model)[0]), 0.5))
        count = min(1 << math.ceil(math.log2(reach)), _MOST_TARGETS)
        targets = optimal_target(
            model, np.arange(count), holding=self.holding, backlog=self.backlog
        )
        shown = listing(f"{target:.4g}" for target in np.asarray(targets).tolist())
        text = (
            "The targets are optimal under the point estimate, and the same in every draw. After "
            f"0, 1, 2, … periods without demand they are {shown}. Set targets to change them."
        )
        notes.append(caution("default-stock", text))
        return dataclasses.replace(self, targets=targets), notes

    def select(self, inputs: Runs) -> Runs:
        return settings.pick_columns(inputs, range(2))

    def init(self, row: Row) -> Stock:
        return jnp.zeros(row.shape[1:])

    def step(self, keys: Keys, state: Stock, row: Row) -> tuple[Stock, Tallies]:
        if self.targets is None:
            raise InputError("Outside quantify, give targets as one number or a list.")
        gap = row[0]
        size = jnp.maximum(row[1], 0)
        # Without demand the stock never falls, so it follows the highest target so far.
        levels = jax.lax.cummax(self.targets.ravel())
        last = len(levels) - 1

        def level_sum(periods: Array) -> Array:
            listed = jnp.minimum(periods, last)
            sums = take(jnp.cumsum(levels) - levels, listed.astype(jnp.int32))
            return sums + (periods - listed) * levels[last]

        passed = find_cell(jnp.append(-jnp.inf, levels), state)
        unordered = jnp.where(passed > last, gap, jnp.minimum(passed, gap))
        waiting = state * unordered + level_sum(gap) - level_sum(unordered)
        stock = jnp.maximum(state, take(levels, jnp.minimum(gap, last).astype(jnp.int32)))
        met = jnp.minimum(stock, size)
        cost = self.holding * (waiting + stock - met) + self.backlog * (size - met)
        return stock - met, (cost, gap + 1, met, size)

    def summarise(self, means: Tallies) -> Outputs:
        cost, periods, met, demanded = means
        return {"cost": cost / periods, "fill_rate": met / demanded}
