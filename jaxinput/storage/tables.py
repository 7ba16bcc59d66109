"""Results as tables for other programs: hourly rates of arrivals, and a plan for spare parts."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.analysis.decisions.optimum import Optimum
from jaxinput.data.writing import Block, Layout, write_blocks
from jaxinput.errors import InputError, check_count
from jaxinput.inference.posterior import Posterior, without_summaries
from jaxinput.intermittent.result import Plan
from jaxinput.intermittent.result import columns as plan_columns
from jaxinput.models.components import arrivals_in
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, Setting
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.log_terms import WEEKDAYS, weekday
from jaxinput.simulation.runners.horizon import Gaps

if TYPE_CHECKING:
    import pandas as pd


@lenient
def rate_table(
    key: PRNGKeyArray, source: Posterior | InputModel, *, draws: int | None = None
) -> "pd.DataFrame":
    """Tabulate a fitted log's arrival rate by hour, for a simulator that takes a schedule.

    To let days differ as the log's do, multiply each simulated day's rates by a gamma value of mean
    1 and variance ``day_variance``.

    Args:
        key: A JAX random key.
        source: The posterior of a log that follows the clock, or a model from it.
        draws: How many posterior draws to tabulate. By default it is the point estimate alone.

    Returns:
        A pandas frame with any ``draw``, the ``day`` of the cycle from 0, any ``weekday``, the
        ``hour``, its mean arrivals as ``rate``, and ``day_variance``.

    Raises:
        InputError: If the arrivals do not follow the clock.
    """
    import pandas as pd

    layout, block = rate_block(key, source, draws)
    frame = pd.DataFrame(dict(zip(layout.names, block, strict=True)))
    if "weekday" in frame:
        frame["weekday"] = np.array(WEEKDAYS)[frame["weekday"]]
    return frame


def rate_block(
    key: PRNGKeyArray, source: Posterior | InputModel, draws: int | None
) -> tuple[Layout, Block]:
    check_key(key)
    if not isinstance(source, Posterior if draws else Posterior | InputModel):
        raise InputError(
            "Rates come from a fitted posterior or, without " + Setting("draws") + ", from a model."
        )
    position = Gaps.of(source, "A table of rates").position
    model = source.model if isinstance(source, Posterior) else source
    arrivals = arrivals_in(model.stack).get(position)
    if arrivals is None:
        raise InputError(
            "These arrivals do not follow the clock. Fit them with " + Setting("cycle", "day") + "."
        )
    rates = np.asarray(arrivals.hourly_rates)[None]
    variances = np.asarray(arrivals.variances[:1])
    if isinstance(source, Posterior) and draws is not None:
        indices = np.arange(check_count("The number of draws", draws))
        drawn = _drawn_rates(without_summaries(source), key, indices, position)
        rates, variances = map(np.asarray, drawn)
    draw, day, hour = np.indices(rates.shape).reshape(3, -1)
    columns = {"draw": draw} if draws else {}
    columns |= {"day": day}
    if arrivals.is_dated and rates.shape[1] > 1:
        columns["weekday"] = weekday(int(arrivals.first_day) + day).astype(np.int32)
    columns |= {"hour": hour, "rate": rates.ravel(), "day_variance": variances[draw]}
    labels = {"weekday": WEEKDAYS} if "weekday" in columns else {}
    return Layout(tuple(columns), labels, rates.size, "rates"), list(columns.values())


@quick_jit
def _drawn_rates(
    posterior: Posterior, key: PRNGKeyArray, indices: np.ndarray, position: int
) -> tuple[Array, Array]:
    """Each draw's hourly rates, and its variance of a day's factor."""

    def one(index: Array) -> tuple[Array, Array]:
        arrivals = arrivals_in(posterior.draw(key, index).stack)[position]
        return arrivals.hourly_rates, arrivals.variances[0]

    return jax.lax.map(one, indices)


@lenient
def write_plan(plan: Plan, path: PathLike) -> tuple[Note, ...]:
    """Write a plan for spare parts as a table, with one row an item.

    Args:
        plan: A ``Plan`` from ``jaxinput.intermittent``.
        path: A CSV, TSV, xlsx or Parquet file, by its ending.

    Returns:
        Any notes on what had to be changed to suit the format.

    Raises:
        InputError: If the file cannot be written.
    """
    table = plan_columns(plan)
    table["correlated"] = ["yes" if correlated else "no" for correlated in table["correlated"]]
    labels = {}
    block = []
    for name, cells in table.items():
        if isinstance(cells[0], str):
            places = {text: place for place, text in enumerate(dict.fromkeys(cells))}
            labels[name] = tuple(places)
            cells = [places[text] for text in cells]
        block.append(np.array(cells))
    return write_blocks(path, Layout(tuple(table), labels, len(plan.items), "plan"), [block])


def write_levels(optimum: Optimum, path: PathLike) -> tuple[Note, ...]:
    """An inventory's levels, with a row for each product and a column for each level or weekday."""
    parts = optimum._layout.parts
    products = parts[0].labels[0]
    columns = {"product": np.arange(len(products))}
    for part in parts:
        names = (
            [f"{part.name}[{day}]" for day in part.labels[1]] if part.labels[1:] else [part.name]
        )
        levels = optimum.decision[part.name].reshape(len(products), -1)
        columns |= zip(names, levels.T, strict=True)
    layout = Layout(tuple(columns), {"product": products}, len(products), "levels")
    return write_blocks(path, layout, [list(columns.values())])
