"""Sampled inputs for other programs: with names and labels, and a block at a time."""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.writing import Block, Layout, write_blocks
from jaxinput.errors import InputError, check_count
from jaxinput.inference.posterior import Posterior, sample_blocks, without_summaries
from jaxinput.models.components import arrivals_in
from jaxinput.models.input_model import (
    InputModel,
    class_labels,
    continue_run,
    for_compiling,
    is_in_order,
)
from jaxinput.models.known import check_planned
from jaxinput.notes import Note, Setting
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.log_terms import DAY, SECONDS
from jaxinput.runtime.progress import with_progress
from jaxinput.runtime.timeline import Timeline
from jaxinput.simulation.runners.horizon import Gaps, dated_rows, read_horizon, rows_within

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_VALUES = 2**18


@lenient
def write_samples(
    key: PRNGKeyArray,
    source: Posterior | InputModel,
    rows: int | str,
    path: PathLike,
    *,
    draws: int | None = None,
    timestamps: bool = False,
) -> tuple[Note, ...]:
    """Write sampled rows to a file, for another simulator to read.

    The rows are those of ``sample_frame``, in every format. They are written a block at a time, so
    memory does not grow with their number. A file already there stays until the new one is whole.

    Args:
        key: A JAX random key.
        source: A posterior or a model.
        rows: How many or, for a log's arrivals, a time such as ``"5d"``.
        path: A ``.csv``, ``.tsv``, ``.xlsx`` or ``.parquet`` file. An unknown ending gives CSV.
        draws: Write that many rows for each of this many posterior draws.
        timestamps: For a log's arrivals, whether to add a column ``time``.

    Returns:
        Any notes on what had to be changed to suit the format.

    Raises:
        InputError: If one model is asked for draws, the rows do not fit in a sheet, or the ending
            is of a format that is not written, such as ``.xls`` or ``.json``.
    """
    return write_blocks(path, *sampled_blocks(key, source, rows, draws, timestamps))


@lenient
def sample_frame(
    key: PRNGKeyArray,
    source: Posterior | InputModel,
    rows: int | str,
    *,
    draws: int | None = None,
    timestamps: bool = False,
) -> "pd.DataFrame":
    """Draw rows as a pandas frame, in which categories and classes have their labels.

    After a dated history whose order matters, they are the coming rows, with a column ``date``.

    Args:
        key: A JAX random key.
        source: A model, or a posterior, whose point estimate is used unless ``draws`` is given.
        rows: How many or, for a log's arrivals, a time such as ``"5d"``.
        draws: Take that many rows from each of this many posterior draws. A first column ``draw``
            numbers them from 0; it is ``draw_`` if an input has that name.
        timestamps: For a log's arrivals, whether to add a column ``time``: a date and time if they
            follow a dated clock, and otherwise the time since the start.

    Returns:
        The frame, with a column for each input.

    Raises:
        InputError: If one model is asked for draws, or a time is asked of inputs that are no log's.

    Example:
        >>> posterior = ji.fit(jax.random.key(0), {"rush": ["yes", "no", "no", "no"]})
        >>> sorted(set(ji.sample_frame(jax.random.key(1), posterior, 100)["rush"]))
        ['no', 'yes']
    """
    import pandas as pd

    layout, blocks = sampled_blocks(key, source, rows, draws, timestamps)
    columns = {}
    for name, parts in zip(layout.names, zip(*blocks, strict=True), strict=True):
        columns[name] = np.concatenate(parts)
        if labels := layout.labels.get(name):
            columns[name] = pd.Categorical.from_codes(
                columns[name], pd.Index(labels), ordered=name not in layout.classes
            )
    return pd.DataFrame(columns)


def _column_names(inputs: tuple[str, ...], added: list[str]) -> tuple[str, ...]:
    while taken := set(added) & set(inputs):
        added = [f"{name}_" if name in taken else name for name in added]
    return (*added, *inputs)


def sampled_blocks(
    key: PRNGKeyArray,
    source: Posterior | InputModel,
    rows: int | str,
    draws: int | None,
    timestamps: bool,
) -> tuple[Layout, Iterator[Block]]:
    check_key(key)
    if not isinstance(source, Posterior | InputModel):
        raise InputError(
            f"Samples come from a posterior or a model, not a {type(source).__name__}."
        )
    rows = dated_rows(source, read_horizon(rows, "The number of rows"))
    length = math.inf
    if isinstance(rows, str):
        (_, length), _, rows = rows_within(source, rows)
    check_planned(source, rows)
    model = source.model if isinstance(source, Posterior) else source
    classes = class_labels(model)
    labels = classes | {c.name: c.labels for c in getattr(source, "columns", ()) if c.labels}
    if draws is None:
        size = _block_rows(model, rows)
        blocks = (list(b.T) for b in _model_blocks(key, model, rows))
        count = math.ceil(rows / size)
    elif isinstance(source, Posterior):
        draws = check_count("The number of draws", draws)
        blocks, count = _draw_blocks(key, source, rows, draws)
    else:
        raise InputError(
            "Only a fitted posterior has draws, and this is one model. Drop "
            + Setting("draws")
            + "."
        )
    timeline = source.origin.timeline
    is_dated = timeline is not None and (timestamps or is_in_order(model))
    if timeline is not None and is_dated:
        blocks = _dated_blocks(timeline, blocks, rows, len(source.names))
    elif timestamps or length < math.inf:
        blocks = _timed_blocks(source, model, blocks, rows, length, timestamps)
    added = {"draw": draws, "date": is_dated, "time": timestamps and not is_dated}
    names = _column_names(source.names, [name for name, is_wanted in added.items() if is_wanted])
    layout = Layout(names, labels, rows * (draws or 1), classes=tuple(classes))
    return layout, (_with_levels(layout, b) for b in with_progress(blocks, count, "Sampling"))


def _block_rows(source: Posterior | InputModel, rows: int) -> int:
    return min(rows, max(1, _BLOCK_VALUES // len(source.names)))


def _model_blocks(key: PRNGKeyArray, model: InputModel, rows: int) -> Iterator[np.ndarray]:
    size = _block_rows(model, rows)
    state = None
    for number, first in enumerate(range(0, rows, size)):
        block_key = jax.random.fold_in(key, number)
        if is_in_order(model):
            values, state = continue_run(for_compiling(model), block_key, state, size)
        else:
            values = model.sample(block_key, size)
        yield np.asarray(values)[: rows - first]


def _draw_blocks(
    key: PRNGKeyArray, posterior: Posterior, rows: int, draws: int
) -> tuple[Iterator[Block], int]:
    """The blocks and their number: several short draws to a block, or several blocks to a draw."""
    size = _block_rows(posterior, rows)
    # A draw also holds a weight for every observation.
    each = rows + len(posterior.observations)
    together = max(1, _block_rows(posterior, draws * each) // each)

    def short_draws() -> Iterator[Block]:
        bare = without_summaries(posterior)
        for first in range(0, draws, together):
            indices = np.arange(first, first + together)
            values = np.asarray(sample_blocks(bare, key, indices, rows))[: draws - first]
            yield [indices[: len(values)].repeat(rows), *values.reshape(-1, values.shape[-1]).T]

    def long_draws() -> Iterator[Block]:
        draw_key, sample_key = jax.random.split(key)
        for index in range(draws):
            model = posterior.draw(draw_key, index)
            for values in _model_blocks(jax.random.fold_in(sample_key, index), model, rows):
                yield [np.full(len(values), index), *values.T]

    if size == rows:
        return short_draws(), math.ceil(draws / together)
    return long_draws(), draws * math.ceil(rows / size)


def _dated_blocks(
    timeline: Timeline, blocks: Iterable[Block], rows: int, inputs: int
) -> Iterator[Block]:
    done = 0
    for block in blocks:
        ahead = (done + np.arange(len(block[0]))) % rows
        done += len(ahead)
        yield [*block[:-inputs], timeline.times(timeline.rows + ahead), *block[-inputs:]]


def _timed_blocks(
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
        runs = block[first + gaps.position].reshape(-1, min(rows, len(block[0])))
        start = reached if done % rows else 0.0
        times = (start + np.cumsum(runs, axis=1, dtype=float)).ravel()
        ends_a_run = (done + 1 + np.arange(len(times))) % rows == 0
        if length < math.inf and (times[ends_a_run] <= length).any():
            raise InputError("A run had more arrivals than were drawn for it. Try another seed.")
        done = done + len(times)
        reached = times[-1]
        kept = times <= length
        if arrivals is not None and arrivals.is_dated:
            seconds = int(arrivals.first_day) * DAY + times * SECONDS[gaps.unit]
            times = (seconds * 1000).astype(np.int64).astype("datetime64[ms]")
        columns = [*block[:first], times, *block[first:]] if timestamps else block
        if kept.any():
            yield [values[kept] for values in columns]


def _with_levels(layout: Layout, block: Block) -> Block:
    """Turn each labelled column into positions among its labels."""

    def levels(name: str, values: np.ndarray) -> np.ndarray:
        if not np.isin(values, np.arange(len(layout.labels[name]))).all():
            raise InputError(
                f"The model of {name!r} gives values that are none of its categories. Fit it "
                "with an empirical marginal, and keep any prior to the categories' levels."
            )
        return values.astype(np.int32)

    return [
        levels(name, values) if name in layout.labels else values
        for name, values in zip(layout.names, block, strict=True)
    ]
