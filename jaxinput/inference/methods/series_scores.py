"""The latent scores of a time series: the interval that each lies in, and their Gibbs update.

A value that is alone at its rank has the normal score of that rank. A tie or a censored value
lies between the scores of the shares below and through it, and a gap anywhere.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtri

from jaxinput.inference.ranks import redraw_between
from jaxinput.numerics.arrays import AnyArray, as_floats, to_device
from jaxinput.numerics.normal import truncated_normal
from jaxinput.numerics.streams import open_uniform


class ScoreIntervals(NamedTuple):
    """The range of each latent score. The first three arrays are (inputs, rows)."""

    lower: AnyArray
    upper: AnyArray
    guess: AnyArray
    """A starting value: for a gap, on the line between the scores on its two sides."""
    loose: AnyArray
    """The positions of the columns in which some score is not fixed."""

    @staticmethod
    def from_shares(start: np.ndarray, end: np.ndarray, alone: np.ndarray) -> "ScoreIntervals":
        middle = ndtri((start + end) / 2)
        times = np.arange(start.shape[1])
        lower, upper = (np.where(alone, middle, ndtri(np.clip(s, 0, 1))) for s in (start, end))
        seen = np.isfinite(lower) | np.isfinite(upper)
        guess = [np.interp(times, times[at], z[at]) for at, z in zip(seen, middle, strict=True)]
        loose = np.flatnonzero(~alone.all(axis=1)).astype(np.int32)
        return ScoreIntervals(*map(to_device, (lower, upper, np.stack(guess), loose)))

    @property
    def seen(self) -> AnyArray:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def starting_scores(self, key: PRNGKeyArray) -> Float[Array, "inputs rows"]:
        """Scores move slowly in a long gap of a smooth series, so they start smooth there."""
        drawn = truncated_normal(open_uniform(key, self.lower.shape), self.lower, self.upper)
        return jnp.where(self.seen, drawn, self.guess)

    def seen_moments(self, scores: Array) -> tuple[Array, Array]:
        """Each column's mean and standard deviation, leaving its gaps out."""
        shares = self.seen / self.seen.sum(axis=1, keepdims=True)
        mean = (shares * scores).sum(axis=1)
        return mean, jnp.sqrt((shares * (scores - mean[:, None]) ** 2).sum(axis=1))


def update_series(
    uniform: Float[Array, " rows"],
    scores: Float[Array, " rows"],
    bounds: tuple[Array, Array],
    residuals: Float[Array, "parts rows"],
    effects: Float[Array, "span parts"],
) -> tuple[Array, Array]:
    """Redraw one column's scores, and return them with the residuals that they then leave.

    The residuals are independent standard normals, and a score adds ``effects[k]`` times itself
    to those k rows later. The first rows lack a whole past, so they have no residuals and are
    standard normal themselves. Rows a span apart share no residual, and move in one vector step.
    """
    span = len(effects)
    rows = len(scores)
    width = math.ceil(rows / span) + 1

    def by_phase(series: Array) -> Array:
        padding = [(0, 0)] * (series.ndim - 1) + [(0, width * span - rows)]
        return jnp.moveaxis(jnp.pad(series, padding).reshape(*series.shape[:-1], -1, span), -1, 0)

    def in_order(phases: Array) -> Array:
        return jax.lax.collapse(jnp.moveaxis(phases, 0, -1), -2)[..., :rows]

    def counted(phase: Array | int) -> Array:
        """Whether there is a residual at each lag after each row of a phase."""
        times = phase + np.arange(span)[:, None] + span * np.arange(width)
        return as_floats((times >= span - 1) & (times < rows))

    def moved(ahead: Array, drawn: Array, current: Array, phase: Array | int) -> Array:
        """The residuals after a phase's move, turned so that they follow the next phase's rows."""
        ahead = ahead + effects[..., None] * (counted(phase) * (drawn - current))[:, None]
        return jnp.concatenate([ahead[1:], jnp.roll(ahead[:1], -1, axis=-1)])

    # A move is applied in the next step, or XLA would draw each score again for every lag.
    def update_phase(last: tuple[Array, ...], cells: tuple[Array, ...]) -> tuple[tuple, None]:
        ahead, phases = last
        phase, uniform, current, before, lower, upper = cells
        ahead = moved(ahead, phases[phase - 1], before, phase - 1)
        has = counted(phase)
        precision = 1 - has[0] + (has * (effects**2).sum(axis=1)[:, None]).sum(axis=0)
        slope = (1 - has[0]) * current + (ahead * effects[..., None]).sum(axis=(0, 1))
        mean = current - slope / precision
        spread = jax.lax.rsqrt(precision)
        drawn = jnp.where(
            lower < upper, redraw_between(uniform, lower, upper, mean, spread), current
        )
        return (ahead, phases.at[phase].set(drawn)), None

    ahead = by_phase(residuals * (np.arange(rows) >= span - 1))
    ahead = jnp.concatenate([jnp.roll(ahead[-1:], 1, axis=-1), ahead[:-1]])
    current = by_phase(scores)
    cells = (
        jnp.arange(span),
        by_phase(uniform),
        current,
        jnp.roll(current, 1, 0),
        *map(by_phase, bounds),
    )
    ahead, drawn = jax.lax.scan(update_phase, (ahead, current), cells)[0]
    ahead = moved(ahead, drawn[-1], current[-1], span - 1)
    return in_order(drawn), in_order(jnp.roll(ahead, 1, axis=-1))
