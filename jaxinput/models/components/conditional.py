"""Components whose marginals are conditional on a row's season, its class or the clock."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.seasonal import Seasonal
from jaxinput.marginals.strata import ByClassOrHour, labels_of
from jaxinput.models.components.base import Runs, Statistic
from jaxinput.models.components.joined import Joined
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.log_terms import HOURS

CLOCK = "arrivals on the clock"


class BySeason(Joined):
    """All seasons share the dependence. A run starts where its marginals' calendars do."""

    @property
    def conditions(self) -> dict[int, str]:
        return self.stack.by_position(lambda group: "seasons" * isinstance(group, Seasonal))

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        def values(marginal: Marginal, flat: Array) -> Array:
            if isinstance(marginal, Seasonal):
                return marginal.from_run(flat.reshape(scores.shape[1:]), start).ravel()
            return marginal.from_score(flat)

        flat = scores.reshape(len(scores), -1)
        return self._sampled_stack.map(values, flat).to_array().reshape(scores.shape)


class ByClassAndClock(Joined):
    """A row's time comes first, then its class, and then its other columns, given both."""

    @property
    def conditions(self) -> dict[int, str]:
        def condition(group: Marginal) -> str:
            if isinstance(group, ByClassOrHour):
                return CLOCK if group.period_count > 1 else "classes"
            return CLOCK * isinstance(group, Arrivals)

        return self.stack.by_position(condition)

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        if CLOCK in self.conditions.values():
            raise InputError(
                f"A model with {CLOCK} does not offer designs or conditional samples, since each "
                "row follows from the one before. Draw rows with model.sample(key, rows)."
            )
        return self._given(scores, None, None)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Runs, Any]:
        if not (clocks := arrivals_in(self._sampled_stack)):
            return super().run(key, state, horizon, replications)
        ((position, arrivals),) = clocks.items()
        (before, place) = state or (None, None)
        key, clock_key = jax.random.split(key)
        scores, after = self.dependence.run(key, before, horizon, replications)
        gaps, hours, place = arrivals.run(clock_key, place, scores[position])
        return self._given(scores, gaps.ravel(), hours.ravel()), (after, place)

    def expectations(self, statistic: Statistic, scores: Array, arguments: Array) -> Array:
        """On the clock, these are close to those over whole cycles."""
        chances = self.chances

        def expected(marginal: Marginal, argument: Array) -> Array:
            if not isinstance(marginal, ByClassOrHour):
                return statistic(marginal.from_score(scores), argument)
            each = marginal.components.map(
                lambda part: statistic(part.from_score(scores), argument)
            )
            return (stratum_chances(marginal, chances)[:, None] * each.to_array()).sum(axis=0)

        return self._sampled_stack.map(expected, arguments).to_array()

    @property
    def chances(self) -> Float[Array, "classes hours"]:
        """That a row is of each class, and in each hour."""
        hours = jnp.ones(HOURS)
        mix = jnp.ones((1, 1))
        for arrivals in arrivals_in(self.stack).values():
            hours = arrivals.hourly_rates.sum(axis=0)
        for classes in self.stack.items_where(labels_of).values():
            if isinstance(classes, ByClassOrHour):
                by_period = classes.components.map(lambda part: part.chances).to_array()  # pyright: ignore[reportAttributeAccessIssue]
                mix = by_period[np.array(classes.periods)].T
            else:
                mix = classes.chances[:, None]
        return mix * hours / hours.sum()

    def _given(self, scores: Runs, gaps: Array | None, hours: Array | None) -> Runs:
        flat = scores.reshape(len(scores), -1)
        stack = self._sampled_stack
        codes = None

        def values(marginal: Marginal, own: Array) -> Array:
            if isinstance(marginal, ByClassOrHour):
                return marginal.from_score_in(own, marginal.strata(codes, hours))
            return (
                gaps
                if gaps is not None and isinstance(marginal, Arrivals)
                else marginal.from_score(own)
            )

        for position, classes in stack.items_where(labels_of).items():
            codes = values(classes, flat[position]).astype(jnp.int32)
        return stack.map(values, flat).to_array().reshape(scores.shape)


def stratum_chances(marginal: ByClassOrHour, chances: Float[Array, "classes hours"]) -> Array:
    strata = marginal.strata(*jnp.indices(chances.shape, jnp.int32))
    return jax.ops.segment_sum(chances.ravel(), strata.ravel(), len(marginal.components))


def arrivals_in(stack: Stack[Marginal]) -> dict[int, Arrivals]:
    return stack.items_where(lambda group: isinstance(group, Arrivals))


def join(stack: Stack[Marginal], dependence: Dependence) -> Joined:
    """The component that these marginals call for."""
    for kind in (BySeason, ByClassAndClock):
        if (component := kind(stack, dependence)).conditions:
            return component
    return Joined(stack, dependence)
