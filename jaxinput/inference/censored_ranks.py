"""The rank likelihood when cells are intervals: one is below another only if all of it is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.inference.latent import redraw_between
from jaxinput.inference.rank_gibbs import Noise, RankSampler, State, update_scores
from jaxinput.inference.ranks import Ranks
from jaxinput.numerics.arrays import AnyArray
from jaxinput.numerics.lookup import take

_TURNBULL_STEPS = 500


class Spans(NamedTuple):
    """A column's partial order. Each array has an entry a row."""

    first: AnyArray
    """The place of the cell's least value among all the cells' ends, from 1."""
    last: AnyArray
    turn: AnyArray
    """Cells that share a turn do not bound each other directly, so they can move together."""


class CensoredSampler(RankSampler):
    """Of ``ranks`` it uses only the shares, from which the scores start."""

    spans: Spans

    def update_latent(self, state: State, noise: Noise) -> State:
        return update_scores(state, self.spans, noise.key, update_censored_column)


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
    uniforms: Float[Array, "2 rows"],
    scores: Float[Array, " rows"],
    spans: Spans,
    mean: Float[Array, " rows"],
    spread: Float[Array, ""],
) -> Float[Array, " rows"]:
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
