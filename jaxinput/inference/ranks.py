"""Columns' order, and the latent normal scores that keep it: their start and their Gibbs update.

This is all that the rank likelihood knows of a column. A censored cell is an interval, which is
below another only if all of it is.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.notes import Note, caution
from jaxinput.numerics.arrays import AnyArray, Scalar
from jaxinput.numerics.interpolation import take
from jaxinput.numerics.normal import truncated_normal
from jaxinput.numerics.streams import open_uniform
from jaxinput.runtime.text import listing

ByRow = Float[Array, " rows"]

_TURNBULL_STEPS = 500

# Fewer shared levels than this can fall in the same order by chance.
_TWIN_LEVELS = 10


class Ranks(NamedTuple):
    """A column's order. Each array has an entry a row."""

    level: AnyArray
    """The cell's place among the distinct values, from 0; the number of rows where missing."""
    start: AnyArray
    """The share of observed cells below this one's value; 0 where missing."""
    end: AnyArray
    """The share at or below it; 1 where missing."""
    distinct: AnyArray
    """The distinct values in order, padded with the greatest."""


class FreeColumns(NamedTuple):
    """The columns that chains must sample: all but constants and twins.

    A twin is in the same or the opposite order as an earlier column. Each column's score is its
    sign times that of the free column at its place.
    """

    positions: list[int]
    places: np.ndarray
    signs: np.ndarray
    """0 for a constant, which has no score."""
    twins: list[str]
    """For each twin, a phrase that says which column it follows."""

    @property
    def twin_statement(self) -> str:
        return f"Column {listing(self.twins)}, so their correlation is set to ±1."

    @property
    def notes(self) -> list[Note]:
        return [caution("comonotonic-columns", self.twin_statement)] if self.twins else []

    @property
    def embedding(self) -> np.ndarray:
        """The matrix that maps the free columns' scores to all columns' scores."""
        return self.signs[:, None] * (self.places[:, None] == np.arange(len(self.positions)))


class Spans(NamedTuple):
    """A column's partial order. Each array has an entry a row."""

    first: AnyArray
    """The place of the cell's least value among all the cells' ends, from 1."""
    last: AnyArray
    turn: AnyArray
    """Cells that share a turn do not bound each other directly, so they can move together."""


def rank(column: AnyArray) -> Ranks:
    """Rank a column once, before any chain runs. Works in NumPy and under ``jit`` alike."""
    xp = column.__array_namespace__()
    rows = column.shape[0]
    missing = xp.isnan(column)
    observed = rows - missing.sum()
    ordered = xp.sort(xp.where(missing, xp.inf, column))
    ordered_level = xp.cumsum(xp.concatenate([xp.zeros(1, bool), ordered[1:] != ordered[:-1]]))
    below = xp.where(missing, 0, xp.searchsorted(ordered, column, side="left"))
    through = xp.where(missing, observed, xp.searchsorted(ordered, column, side="right"))
    first_of_level = xp.minimum(xp.searchsorted(ordered_level, xp.arange(rows)), observed - 1)
    return Ranks(
        level=xp.where(missing, rows, ordered_level[below]).astype(xp.int32),
        start=below / observed,
        end=through / observed,
        distinct=ordered[first_of_level],
    )


def free_columns(table: Table, ranks: Sequence[Ranks], kept: Collection[str]) -> FreeColumns:
    """Find the free columns, which include any that are named in ``kept``.

    A twin copies its column's score, since chains would only creep towards a correlation of ±1.
    """
    free: list[int] = []
    places = np.zeros(len(ranks), int)
    signs = np.zeros(len(ranks), np.float32)
    seen: dict[bytes, tuple[int, int]] = {}
    twins = []
    for position, (name, column) in enumerate(zip(table.names, ranks, strict=True)):
        observed = column.level < table.rows
        top = column.level[observed].max()
        if top == 0 and name not in kept:
            continue
        can_pair = top + 1 >= _TWIN_LEVELS and name not in kept
        as_new = (len(free), 1)
        place, sign = seen.get(column.level.tobytes(), as_new) if can_pair else as_new
        places[position] = place
        signs[position] = sign
        if place < len(free):
            moves = "rises" if sign > 0 else "falls"
            twins.append(f"{name!r} {moves} whenever {table.names[free[place]]!r} rises")
            continue
        free.append(position)
        if can_pair:
            seen[column.level.tobytes()] = (place, 1)
            seen[np.where(observed, top - column.level, column.level).tobytes()] = (place, -1)
    return FreeColumns(free, places, signs, twins)


def rank_intervals(bounds: np.ndarray, discrete: bool) -> tuple[Ranks, Spans]:
    low, high = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    if not discrete:
        # A continuous value that is censored at 9 lies beyond one that is exactly 9.
        low, high = np.nextafter(low, high), np.nextafter(high, low)
    first, last = np.unique([low, high], return_inverse=True)[1].reshape(2, -1).astype(np.int32) + 1
    reached = _turnbull(first, last)
    ranks = Ranks(first, reached[first - 1], reached[last], np.zeros(len(first)))
    return ranks, Spans(first, last, _turns(first, last))


def _turnbull(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The share at or below each place, by Turnbull's self-consistent estimate.

    Scores move slowly past each other, so they must start near where they belong.
    """
    places = last.max() + 2
    masses = np.ones(places)
    for _ in range(_TURNBULL_STEPS):
        reached = np.cumsum(masses)
        claims = 1 / (reached[last] - reached[first - 1])
        masses *= np.cumsum(
            np.bincount(first, claims, places) - np.bincount(last + 1, claims, places)
        ).clip(0)
    return np.cumsum(masses) / masses.sum()


def _turns(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Give each cell the first turn that none of the cells directly below it has."""
    spans, span = np.unique([first, last], axis=1, return_inverse=True)
    # A cell that ends before this place has another between it and any that starts further on.
    screen = np.zeros(last.max() + 1, int)
    np.maximum.at(screen, last, first)
    screen = np.maximum.accumulate(screen)
    taken_by_end = np.zeros(len(screen), np.uint64)
    turns = []
    for start, end in spans.T:
        taken = int(np.bitwise_or.reduce(taken_by_end[screen[start - 1] : start]))
        free = ~taken & (taken + 1)
        taken_by_end[end] |= np.uint64(free)
        turns.append(free.bit_length() - 1)
    return np.array(turns, np.int32)[span.ravel()]


def update_censored_column(
    uniforms: Float[Array, "2 rows"], scores: ByRow, spans: Spans, mean: ByRow, spread: Scalar
) -> ByRow:
    """Redraw each score above those of the cells wholly below it, and below those above."""
    places = 2 * len(scores) + 2

    def update_turn(turn: Array, scores: Array) -> Array:
        ended = jax.lax.cummax(jax.ops.segment_max(scores, spans.last, places))
        to_come = jax.lax.cummin(jax.ops.segment_min(scores, spans.first, places), reverse=True)
        lower = take(ended, spans.first - 1)
        upper = take(to_come, spans.last + 1)
        drawn = redraw_between(uniforms[0], lower, upper, mean, spread)
        return jnp.where(spans.turn == turn, drawn, scores)

    return jax.lax.fori_loop(0, spans.turn.max() + 1, update_turn, scores)


def starting_scores(key: PRNGKeyArray, ranks: Ranks) -> Float[Array, "inputs rows"]:
    """Normal scores in the data's order, with ties broken at random."""
    rows = ranks.level.shape[-1]
    share = ranks.start + open_uniform(key, ranks.level.shape) * (ranks.end - ranks.start)
    return ndtri((share * rows + 0.25) / (rows + 0.5))


def update_column(
    uniform: ByRow, scores: ByRow, level: Int[Array, " rows"], mean: ByRow, spread: Scalar
) -> ByRow:
    """Redraw each score from its normal conditional, keeping the column in the data's order."""
    redraw = partial(redraw_between, uniform, mean=mean, spread=spread)
    return _redraw_in_order(scores, level, redraw)


def slice_column(
    uniforms: Float[Array, "2 rows"], scores: ByRow, level: Array, mean: ByRow, spread: Scalar
) -> ByRow:
    """As :func:`update_column`, by a step of slice sampling, which needs no Φ and no inverse.

    The slice is where the normal density exceeds a uniform share of its value at the present score.
    It is an interval, however far out, and the new score is uniform on its part within the bounds.
    """
    reach = jnp.sqrt((scores - mean) ** 2 - 2 * spread**2 * jnp.log(uniforms[0]))

    def redraw(lower: Array, upper: Array) -> Array:
        least = jnp.maximum(lower, mean - reach)
        greatest = jnp.minimum(upper, mean + reach)
        return jnp.clip(least + uniforms[1] * (greatest - least), lower, upper)

    return _redraw_in_order(scores, level, redraw)


def _redraw_in_order(scores: Array, level: Array, redraw: Callable[[Array, Array], Array]) -> Array:
    """A level is bounded only by those next to it, so all even ones move at once, then all odd."""
    # Slot 0 stays empty below the first level, as do the slots on both sides of the missing cells.
    slot = level + 1
    slots = len(scores) + 3

    def update_half(parity: Array, scores: Array) -> Array:
        lower = take(jax.ops.segment_max(scores, slot, slots, mode="promise_in_bounds"), slot - 1)
        upper = take(jax.ops.segment_min(scores, slot, slots, mode="promise_in_bounds"), slot + 1)
        return jnp.where(slot & 1 == parity, redraw(lower, upper), scores)

    return jax.lax.fori_loop(0, 2, update_half, scores)


def redraw_between(uniform: Array, lower: Array, upper: Array, mean: Array, spread: Array) -> Array:
    standard = truncated_normal(uniform, (lower - mean) / spread, (upper - mean) / spread)
    return jnp.clip(mean + spread * standard, lower, upper)


def members(stratum: np.ndarray) -> list[np.ndarray]:
    """Each stratum's rows."""
    return np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])
