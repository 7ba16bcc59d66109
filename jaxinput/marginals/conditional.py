"""Marginals that are chosen row by row by an index: the season, the class or the hour."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinput.errors import InputError, check_count
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.empirical import Discrete
from jaxinput.marginals.mixtures import Mixture
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.interpolation import take
from jaxinput.numerics.solvers import invert
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.jax_modes import lenient

ColumnRuns = Float[Array, "horizon replications"]

CLOCK = "arrivals on the clock"
MOST_STRATA = 60

_BRACKET_SCORES = np.array([-np.inf, *range(-6, 7), np.inf])


class Covariates(NamedTuple):
    """What is known of each simulated row before its conditional columns are drawn."""

    horizon: int
    start: Array | None = None
    """The number of earlier rows, if these continue a run."""
    classes: Int[Array, "horizon replications"] | None = None
    hours: Int[Array, "horizon replications"] | None = None

    @property
    def rows(self) -> Int[Array, "horizon 1"]:
        """Each row's number in its run, from 0."""
        return jnp.arange(self.horizon)[:, None] + (0 if self.start is None else self.start)


class Index(eqx.Module):
    """The rule that puts each simulated row in a stratum, which has a marginal of its own.

    It goes either by the row's number, and then has a ``period``, or by its class and hour.
    """

    is_as_observed: ClassVar[bool] = False
    """Whether runs meet the strata as the data did, so that a replay of the data can check them."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """Words that complete "a model with …" in a message."""

    @abc.abstractmethod
    def strata(self, covariates: Covariates) -> Array:
        """Each row's stratum, in a shape that broadcasts to (horizon, replications)."""

    @property
    def period(self) -> int:
        """The number of rows after which the strata repeat."""
        return 1

    @property
    def class_count(self) -> int:
        """The number of classes that it tells apart. Each class's strata are consecutive."""
        return 1

    @property
    def is_on_clock(self) -> bool:
        return False

    def marginal(self, components: Stack[Marginal], weights: Array) -> "ConditionalMarginal":
        """Join the strata's marginals. ``weights`` are their shares of the observed rows."""
        return ConditionalMarginal(components, weights, self)

    def values(
        self, components: Stack[Marginal], scores: ColumnRuns, covariates: Covariates
    ) -> Array:
        """Turn each score into a value of its stratum, by trying all strata and picking one."""
        strata = jnp.broadcast_to(self.strata(covariates), scores.shape).ravel()
        candidates = components.map(lambda part: part.from_score(scores.ravel())).to_array()
        is_chosen = strata == jnp.arange(len(candidates))[:, None]
        return jnp.where(is_chosen, candidates, 0).sum(axis=0).reshape(scores.shape)


class ConditionalMarginal(Mixture):
    """In a model's rows, the component that the index picks. On its own, their mixture."""

    index: Index

    def __init__(self, components: Stack[Marginal], weights: Array, index: Index) -> None:
        self.components = components
        self.probabilities = weights / weights.sum()
        self.index = index

    @property
    def class_count(self) -> int:
        """The number of classes that have distributions of their own."""
        return self.index.class_count

    @lenient
    def of_class(self, code: int) -> Marginal:
        """The distribution within one class.

        Args:
            code: The class's number, from 0.

        Returns:
            Its marginal, which may still depend on the hour.
        """
        strata_a_class = len(self.components) // self.class_count
        if strata_a_class == 1:
            return self.components.item(code)
        is_of_class = np.arange(len(self.components)) // strata_a_class == code
        return ConditionalMarginal(self.components, self.probabilities * is_of_class, self.index)

    def _unsmoothed(self, wanted: Array | bool) -> Self:
        parts = self.components.map(lambda part: part._unsmoothed(wanted))
        return eqx.tree_at(lambda whole: whole.components, self, parts)

    def _from_score(self, score: Array) -> Array:
        if self.is_discrete:
            return super()._from_score(score)
        # A mixture brackets by points of every part, at a cost of the square of their number.
        points = jax.lax.stop_gradient(self)._each(lambda part: part.from_score(_BRACKET_SCORES))
        nodes = jnp.sort(jnp.append(points.min(axis=0), points.max(axis=0)))
        return invert(Mixture.to_score, self, score, nodes)


class SeasonIndex(Index):
    """Seasons that the rows take in the order of a calendar, which starts again when it ends."""

    calendar: tuple[int, ...] = eqx.field(static=True)
    is_as_observed: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "seasons"

    @property
    def period(self) -> int:
        return len(self.calendar)

    def strata(self, covariates: Covariates) -> Array:
        return jnp.asarray(self.calendar)[covariates.rows % self.period]

    def marginal(self, components: Stack[Marginal], weights: Array) -> "Seasonal":
        return Seasonal(components, self.calendar)

    def values(
        self, components: Stack[Marginal], scores: ColumnRuns, covariates: Covariates
    ) -> Array:
        """The calendar is known when compiling, so each season meets only its own scores."""
        horizon, replications = scores.shape
        if covariates.start is not None:
            offset = covariates.start % self.period
            moved = jnp.roll(jnp.pad(scores, ((0, self.period - 1), (0, 0))), offset, axis=0)
            from_the_start = self.values(components, moved, Covariates(len(moved)))
            return jax.lax.dynamic_slice_in_dim(from_the_start, offset, horizon)
        calendar = np.array(self.calendar[:horizon])
        rows, place = rows_by_stratum(calendar, len(components))
        padded = jnp.pad(scores, ((0, -horizon % len(calendar)), (0, 0)))
        cycles = jnp.swapaxes(padded.reshape(-1, len(calendar), replications), 0, 1)
        by_season = cycles[np.maximum(rows, 0)].reshape(len(rows), -1)
        values = components.map(lambda season, z: season.from_score(z), by_season).to_array()
        cycles = values.reshape(*rows.shape, -1, replications)[calendar, place]
        return jnp.swapaxes(cycles, 0, 1).reshape(-1, replications)[:horizon]


class ClassAndHourIndex(Index):
    """Strata by class, and within a class by period of the day."""

    classes: int = eqx.field(static=True)
    periods: tuple[int, ...] = eqx.field(static=True)
    """The period of the day that each hour is in."""
    is_as_observed: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return CLOCK if self.is_on_clock else "classes"

    @property
    def class_count(self) -> int:
        return self.classes

    @property
    def is_on_clock(self) -> bool:
        return any(self.periods)

    def strata(self, covariates: Covariates) -> Array:
        strata = jnp.int32(0)
        if self.is_on_clock and covariates.hours is not None:
            strata = take(jnp.asarray(self.periods, jnp.int32), covariates.hours)
        if self.classes > 1:
            if covariates.classes is None:
                raise InputError("A marginal that goes by class needs the column of classes too.")
            strata += covariates.classes * (max(self.periods) + 1)
        return strata


class Seasonal(ConditionalMarginal):
    """A distribution for each season, which a model's rows take in turn.

    On its own, or inside a wrapper or a mixture, it is the plain mixture of its seasons. A model
    that has one takes correlations only in the measure ``"base"``, since each season's values would
    have correlations of their own.

    Args:
        seasons: A list of marginals or frozen SciPy distributions.
        calendar: Each row's season, counting from 0, where they do not take turns. It starts again
            when it ends.

    Example:
        >>> quiet, busy = ji.marginals.Discrete([2]), ji.marginals.Discrete([8])
        >>> orders = ji.marginals.Seasonal([quiet, busy], [0, 0, 1])
        >>> ji.InputModel([orders]).sample(jax.random.key(0), 4)[:, 0].tolist()
        [2.0, 2.0, 8.0, 2.0]
    """

    def __init__(
        self, seasons: Sequence[Any] | Stack[Marginal], calendar: Sequence[int] | None = None
    ) -> None:
        if not isinstance(seasons, Stack):
            if not isinstance(seasons, Sequence) or not seasons:
                raise InputError("Seasonal takes a list of marginals, one a season.")
            seasons = Stack.of([as_marginal(season) for season in seasons])
        if any(isinstance(group, Seasonal) for group in seasons.groups):
            raise InputError("A season cannot have seasons. List them all, with a calendar.")
        entries = range(len(seasons)) if calendar is None else np.ravel(calendar).tolist()
        calendar = tuple(check_count("A calendar's entry", entry, 0) for entry in entries)
        if set(calendar) != set(range(len(seasons))):
            raise InputError(
                f"The calendar must hold each of the seasons 0 to {len(seasons) - 1}, and no other."
            )
        self.components = seasons
        self.probabilities = to_device(np.bincount(calendar) / len(calendar))
        self.index = SeasonIndex(calendar)

    @property
    def seasons(self) -> list[Marginal]:
        """Each season's own marginal."""
        return self.components.items()

    @property
    def calendar(self) -> tuple[int, ...]:
        """Each row's season, over one cycle."""
        assert isinstance(self.index, SeasonIndex)
        return self.index.calendar

    @lenient
    def from_run(self, scores: ColumnRuns, start: Array | None = None) -> Array:
        """Turn runs of normal scores into values, each by its row's season.

        Args:
            scores: One column a run.
            start: The row of the calendar at which they begin, which is its first by default.

        Returns:
            The values, in the shape of ``scores``.
        """
        return self.index.values(self.components, scores, Covariates(len(scores), start))


class Classes(Discrete):
    """Categories without an order. Its values are the codes 0, 1, … of the ``labels``."""

    labels: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, values: Array, weights: Array, labels: tuple[str, ...]) -> None:
        super().__init__(values, weights)
        self.labels = labels

    @property
    def chances(self) -> Float[Array, " labels"]:
        codes = self.values.astype(jnp.int32)
        return jax.ops.segment_sum(self.probabilities, codes, len(self.labels))


def labels_of(marginal: Marginal) -> tuple[str, ...]:
    """The labels of a column of classes. Any other column has none."""
    if isinstance(marginal, ConditionalMarginal):
        marginal = marginal.components.groups[0]
    return marginal.labels if isinstance(marginal, Classes) else ()


def rows_by_stratum(strata: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's rows, padded with −1 to one length; and each row's place in its stratum."""
    sizes = np.bincount(strata, minlength=count)
    order = np.argsort(strata, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows = np.full((count, sizes.max()), -1)
    rows[strata, place] = np.arange(len(strata))
    return rows, place
