"""The component that carries a history on from its last row, and the course that it takes."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.marginals.base import Marginal
from jaxinput.models import transforms
from jaxinput.models.components import Component, Mask, Runs, Statistic
from jaxinput.models.known import KnownColumns
from jaxinput.numerics.arrays import float_type
from jaxinput.numerics.matrices import product
from jaxinput.numerics.stack import Stack

# pyright: reportIncompatibleVariableOverride=false

NO_PERIOD = 2**24
"""The period of rows that never repeat."""

# Digits of a score this far down say nothing of its size, so they serve to round at random.
_DITHER = 2**10 + 2**-0.5


def knots() -> np.ndarray:
    """The rows after the last at which a path is drawn. It is straight between, and then level."""
    return ((1.12 ** np.arange(64) - 1) / 0.12).astype(float_type())


class Path(eqx.Module):
    """How far each column's level, or its spread, departs from today's."""

    at_knots: Float[Array, "inputs knots"]
    effects: Float[Array, "inputs terms"]

    def at(self, ahead: Array, terms: Float[Array, "rows terms"]) -> Float[Array, "inputs rows 1"]:
        wandering = jax.vmap(lambda values: jnp.interp(ahead, knots(), values))(self.at_knots)
        return (wandering + product(self.effects, terms[:, : self.effects.shape[1]].T))[..., None]


class Scales(eqx.Module):
    """How each column takes a departure, and which values it can have."""

    power: Int[Array, " inputs"]
    """A value is multiplied by 1 plus the departure, to this power. With 0, that is added."""
    step: Float[Array, " inputs"]
    """Values are multiples of this, unless it is 0."""
    bounds: Float[Array, "inputs 2"]
    is_held: Bool[Array, " inputs"]


class Course(eqx.Module):
    """One future of the columns' levels and spreads."""

    level: Path
    spread: Path
    scales: Scales
    row_in_years: Float[Array, ""]
    known: KnownColumns
    harmonics: int = eqx.field(static=True)

    def applied(self, values: Runs, medians: Array, rows: Int[Array, " horizon"]) -> Runs:
        """Values at today's level, brought to that of these rows. They are not yet rounded."""
        ahead = (rows + 1).astype(values.dtype)
        yearly = harmonics_at(self.row_in_years * ahead, self.harmonics)
        terms = jnp.hstack([yearly, self.known.terms_at(rows)])
        power = self.scales.power[:, None, None]
        low, high = self.scales.bounds.T[..., None, None]
        spread = jnp.maximum(1 + self.spread.at(ahead, terms), 0) ** 2
        # A day without sales stays one.
        widened = jnp.where((values == 0) & (power > 0), 0, medians + spread * (values - medians))
        departure = self.level.at(ahead, terms)
        factor = jnp.maximum(1 + departure, 0)
        scaled = widened * jnp.where(power == 2, factor**2, factor)
        moved = jnp.clip(jnp.where(power > 0, scaled, widened + departure), low, high)
        return jnp.where(self.scales.is_held[:, None, None], values, moved)

    def rounded(self, values: Runs, scores: Runs) -> Runs:
        """To either neighbouring step, with the chances that keep the mean."""
        step = self.scales.step[:, None, None]
        steps = values / jnp.where(step > 0, step, 1)
        below = jnp.floor(steps)
        return jnp.where(step > 0, step * (below + (scores * _DITHER % 1 < steps - below)), values)

    def swapped(self, other: Self, columns: Mask) -> Self:
        def pick(theirs: Array, mine: Array) -> Array:
            return jnp.where(columns[:, None], theirs, mine)

        level, spread = jax.tree.map(pick, (other.level, other.spread), (self.level, self.spread))
        return replace(self, level=level, spread=spread)


class Continued(Component):
    """The rows that come after a history. Its marginals are those at today's level."""

    steady: Component
    skipped: int = eqx.field(static=True)
    """The rows of a cycle that come before tomorrow's place in it."""
    last_state: Float[Array, "2 inputs"] | None
    """For a series, the last row's scores, and the share of each that is left a row later."""
    course: Course | None

    def __init__(
        self, steady: Component, skipped: int, last_state: Array | None, course: Course | None
    ) -> None:
        self.steady = steady
        self.skipped = skipped
        self.last_state = last_state
        self.course = course

    @property
    def stack(self) -> Stack[Marginal]:
        return self.steady.stack

    @property
    def dependence(self) -> Dependence:
        return self.steady.dependence

    @property
    def conditions(self) -> dict[int, str]:
        if self.course is None:
            return self.steady.conditions
        return dict.fromkeys(range(len(self.stack)), "a level that changes in time")

    @property
    def period(self) -> int:
        is_cyclic = self.course is None and self.last_state is None
        return self.steady.period if is_cyclic else NO_PERIOD

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Runs, Any]:
        before, start = state or (None, None)
        skipped = self.skipped if state is None else 0
        scores, after = self.dependence.run(key, before, skipped + horizon, replications)
        made = jnp.int32(horizon) if start is None else start + horizon
        return self.from_scores(scores[:, skipped:], start), (after, made)

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        values = self._unrounded(scores, start)
        return values if self.course is None else self.course.rounded(values, scores)

    def expectations(self, statistic: Statistic, scores: Array, arguments: Array) -> Array:
        values = self._unrounded(jnp.broadcast_to(scores, (len(arguments), *scores.shape)), None)
        return jax.vmap(statistic)(values, arguments)

    def log_prob(self, values: transforms.Values) -> Array:
        return self.steady.log_prob(values)

    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        steady = self.steady.swapped(other.steady, marginals, dependences)
        course = self.course and self.course.swapped(other.course, marginals)
        return replace(self, steady=steady, course=course)

    def _unrounded(self, scores: Runs, start: Array | None) -> Runs:
        rows = jnp.arange(scores.shape[1]) + (0 if start is None else start)
        if self.last_state is not None:
            last, memory = self.last_state[..., None, None]
            left = memory ** (rows[:, None] + 1)
            scores = left * last + jnp.sqrt(1 - left**2) * scores
        values = self._in_season(scores, start)
        if self.course is None:
            return values
        medians = self._in_season(jnp.zeros_like(scores[..., :1]), start)
        return self.course.applied(values, medians, rows)

    def _in_season(self, scores: Runs, start: Array | None) -> Runs:
        if start is not None:
            return self.steady.from_scores(scores, start + self.skipped)
        padded = jnp.pad(scores, ((0, 0), (self.skipped, 0), (0, 0)))
        return self.steady.from_scores(padded)[:, self.skipped :]


def harmonics_at(years: Any, count: int) -> Any:
    """The cosine and the sine of each harmonic in turn, as (rows, 2 × count)."""
    xp = years.__array_namespace__()
    angles = 2 * np.pi * years[:, None] * (1 + np.arange(2 * count) // 2)
    return xp.cos(angles - np.pi / 2 * (np.arange(2 * count) % 2))
