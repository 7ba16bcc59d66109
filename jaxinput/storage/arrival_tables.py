"""Arrivals as other programs take them: as timestamps, or as a table of hourly rates."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.errors import InputError, check_count
from jaxinput.inference.posterior import Posterior, without_summaries
from jaxinput.models.components.conditional import arrivals_in
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.compiling import quick_jit
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.log_terms import DAY, SECONDS, WEEKDAYS, weekday
from jaxinput.simulation.runners.horizon import Gaps
from jaxinput.storage.sample_files import Block, Layout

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
    return pd.DataFrame(
        {
            name: np.array(layout.labels[name])[values] if name in layout.labels else values
            for name, values in zip(layout.names, block, strict=True)
        }
    )


def rate_block(
    key: PRNGKeyArray, source: Posterior | InputModel, draws: int | None
) -> tuple[Layout, Block]:
    check_key(key)
    if not isinstance(source, Posterior if draws else Posterior | InputModel):
        raise InputError("Rates come from a fitted posterior or, without `draws=…`, from a model.")
    position = Gaps.of(source, "A table of rates").position
    arrivals = arrivals_in((source.model if isinstance(source, Posterior) else source).stack).get(
        position
    )
    if arrivals is None:
        raise InputError('These arrivals do not follow the clock. Fit them with `cycle="day"`.')
    rates = np.asarray(arrivals.hourly_rates)[None]
    variances = np.asarray(arrivals.variances[:1])
    if isinstance(source, Posterior) and draws is not None:
        indices = np.arange(check_count("The number of draws", draws))
        rates, variances = map(
            np.asarray, drawn_rates(without_summaries(source), key, indices, position)
        )
    draw, day, hour = np.indices(rates.shape).reshape(3, -1)
    columns = {"draw": draw} if draws else {}
    columns |= {"day": day}
    if arrivals.is_dated and rates.shape[1] > 1:
        columns["weekday"] = weekday(int(arrivals.first_day) + day).astype(np.int32)
    columns |= {"hour": hour, "rate": rates.ravel(), "day_variance": variances[draw]}
    labels = {"weekday": WEEKDAYS} if "weekday" in columns else {}
    return Layout(tuple(columns), labels, rates.size, "rates"), list(columns.values())


def timed_blocks(
    source: Posterior | InputModel,
    model: InputModel,
    blocks: Iterable[Block],
    rows: int,
    length: float,
    timestamps: bool,
) -> Iterator[Block]:
    """Of each run of ``rows``, those that come within ``length``; with their times, if wanted."""
    gaps = Gaps.of(source, "A column of timestamps")
    done = 0
    reached = 0.0
    arrivals = arrivals_in(model.stack).get(gaps.position)
    for block in blocks:
        first = len(block) - len(source.names)
        # A block holds whole runs, or a part of one.
        own = block[first + gaps.position].reshape(-1, min(rows, len(block[0])))
        times = (reached * (done % rows > 0) + np.cumsum(own, axis=1, dtype=float)).ravel()
        if (
            times[(done + 1 + np.arange(len(times))) % rows == 0] <= length
        ).any() and length < np.inf:
            raise InputError("A run had more arrivals than were drawn for it. Try another seed.")
        done = done + len(times)
        reached = times[-1]
        kept = times <= length
        if arrivals is not None and arrivals.is_dated:
            seconds = int(arrivals.first_day) * DAY + times * SECONDS[gaps.unit]
            times = (seconds * 1000).astype(np.int64).astype("datetime64[ms]")
        if kept.any():
            yield [
                values[kept] for values in (*block[:first], *[times] * timestamps, *block[first:])
            ]


@quick_jit
def drawn_rates(
    posterior: Posterior, key: PRNGKeyArray, indices: np.ndarray, position: int
) -> tuple[Array, Array]:
    """Each draw's hourly rates, and its variance of a day's factor."""

    def one(index: Array) -> tuple[Array, Array]:
        arrivals = arrivals_in(posterior.draw(key, index).stack)[position]
        return arrivals.hourly_rates, arrivals.variances[0]

    return jax.lax.map(one, indices)
