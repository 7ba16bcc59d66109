"""The posterior of what comes after a history. Each draw has a future of its own."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.components import ComponentPosterior, Source
from jaxinput.models.continued import Continued, Course, Path, Scales, knots
from jaxinput.models.known import KnownColumns
from jaxinput.numerics.matrices import product
from jaxinput.numerics.stack import Stack, parts_of, replace_parts
from jaxinput.numerics.streams import standard_normals

# pyright: reportIncompatibleVariableOverride=false

# Real levels lie still and then jump, so a draw's errors are Student's, with this freedom.
_FREEDOM = 4
# The logarithm of a coming spread errs by this much more than its own history shows.
_SPREAD_DOUBT = 0.15

Samples = Float[Array, "samples inputs"]


class PathPosterior(eqx.Module):
    """Samples of the columns' states in the last row, as departures from today's estimate."""

    resting: Samples
    """Where the level would revert to."""
    departure: Samples
    doubt: Samples
    step: Samples
    decay: Samples
    """The rate, by the row, at which a departure is forgotten."""
    slope: Samples
    """The change over the whole history. The future gets as much again in all, ever more slowly."""
    effects: Float[Array, "samples inputs terms"]
    loadings: Float[Array, "factors inputs"]
    """Each column has unit length. Their products are the correlations of the levels' changes."""
    rows: Float[Array, ""]
    moves: bool = eqx.field(static=True)
    """Whether it wanders, and does not merely follow the year or the known columns."""

    def draw(self, key: PRNGKeyArray) -> Path:
        sample_key, scale_key, step_key = jax.random.split(key, 3)
        sample = jax.random.randint(sample_key, (), 0, len(self.resting))
        scale = (standard_normals(scale_key, (1, _FREEDOM)) ** 2).mean() ** -0.5
        factors = standard_normals(step_key, (len(knots()), len(self.loadings)))
        normals = scale * product(factors, self.loadings)
        gaps = np.diff(knots(), prepend=0)[:, None]
        decay = self.decay[sample]
        sizes = self.step[sample] * jnp.sqrt(jnp.expm1(-2 * decay * gaps) / jnp.expm1(-2 * decay))

        def advance(departure: Array, knot: tuple[Array, Array]) -> tuple[Array, Array]:
            kept, error = knot
            departure = kept * departure + error
            return departure, departure

        today = self.departure[sample] + self.doubt[sample] * normals[0]
        departures = jax.lax.scan(advance, today, (jnp.exp(-decay * gaps), sizes * normals))[1]
        trend = self.resting[sample] + self.slope[sample] * self._trend_reached
        return Path((trend + departures).T, self.effects[sample])

    def estimate(self) -> Path:
        departures = self.departure * jnp.exp(-self.decay * knots()[:, None, None])
        trend = self.resting.mean(axis=0) + self.slope.mean(axis=0) * self._trend_reached
        return Path((trend + departures.mean(axis=1)).T, self.effects.mean(axis=0))

    @property
    def _trend_reached(self) -> Float[Array, "knots 1"]:
        return -jnp.expm1(-knots()[:, None] / self.rows)


class CoursePosterior(eqx.Module):
    level: PathPosterior
    spread: PathPosterior
    spread_doubt: Float[Array, " inputs"]
    """1 for a column whose spread moves, and otherwise 0."""
    scales: Scales
    row_in_years: Float[Array, ""]
    known: KnownColumns
    harmonics: int = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray) -> Course:
        level_key, spread_key, doubt_key = jax.random.split(key, 3)
        spread = self.spread.draw(spread_key)
        # A spread is the square of its path.
        doubt = _SPREAD_DOUBT / 2 * self.spread_doubt * standard_normals(doubt_key, (1, 1))[0]
        spread = replace(spread, at_knots=spread.at_knots + doubt[:, None])
        return self._course(self.level.draw(level_key), spread)

    def estimate(self) -> Course:
        return self._course(self.level.estimate(), self.spread.estimate())

    def _course(self, level: Path, spread: Path) -> Course:
        return Course(level, spread, self.scales, self.row_in_years, self.known, self.harmonics)


class ContinuedPosterior(ComponentPosterior):
    """The ``steady`` posterior is that of the history, brought to today's level and spread."""

    steady: ComponentPosterior
    observations: Float[Array, "rows inputs"]
    skipped: int = eqx.field(static=True)
    last_state: Float[Array, "2 inputs"] | None
    course: CoursePosterior | None

    def __init__(
        self,
        steady: ComponentPosterior,
        observations: Array,
        skipped: int,
        last_state: Array | None,
        course: CoursePosterior | None,
    ) -> None:
        self.steady = steady
        self.observations = observations
        self.skipped = skipped
        self.last_state = last_state
        self.course = course

    @property
    def marginals(self) -> Stack[Any]:
        return self.steady.marginals

    @property
    def dependence(self) -> DependencePosterior:
        return self.steady.dependence

    @property
    def scheme(self) -> str:
        return self.steady.scheme

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.steady.sources

    def row_weights(self, key: PRNGKeyArray, index: Array) -> list[Array]:
        return self.steady.row_weights(key, index)

    def draw(self, key: PRNGKeyArray, index: Array) -> Continued:
        course = self.course and self.course.draw(jax.random.fold_in(key, ~jnp.uint32(0)))
        return Continued(self.steady.draw(key, index), self.skipped, self.last_state, course)

    def estimate(self) -> Continued:
        course = self.course and self.course.estimate()
        return Continued(self.steady.estimate(), self.skipped, self.last_state, course)

    def with_scheme(self, scheme: str) -> Self:
        return replace(self, steady=self.steady.with_scheme(scheme))

    def settled(self) -> Self:
        settled = self.steady.settled()
        return self if settled is self.steady else replace(self, steady=settled)


def has_course(source: Any) -> bool:
    """Whether a posterior's or a model's coming rows differ in level from its past ones."""
    return bool(parts_of(source, Scales))


def level_moves(source: Any) -> bool:
    return any(path.moves for path in parts_of(source, PathPosterior))


def at_todays_level(source: Any) -> Any:
    """A posterior or a model whose runs are like its history, once that is brought to one level."""
    source = replace_parts(source, ContinuedPosterior, lambda part: part.steady)
    return replace_parts(source, Continued, lambda part: part.steady)
