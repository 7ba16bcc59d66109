"""The parts that input models are made of: joined marginals, conditionals and their products."""

import abc
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.dependence.days import Events, ObservedDays, split_days
from jaxinput.dependence.product import Product
from jaxinput.errors import InputError
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.conditional import CLOCK, ConditionalMarginal, Covariates, Index, labels_of
from jaxinput.models import transforms
from jaxinput.numerics.stack import Groups, Stack, choose, merged, parts_of, replace_parts, rows_at
from jaxinput.runtime.log_terms import HOURS, SECONDS
from jaxinput.runtime.text import listing, quoted

Runs = Float[Array, "inputs horizon replications"]
Statistic = Callable[[Array, Array], Array]
Mask = Bool[Array, " inputs"]


class Component(eqx.Module):
    """Makes some of a model's columns, from the normal scores that its ``dependence`` gives.

    However deep the nesting, ``stack`` and ``dependence`` cover all its columns in order, so what
    needs only the scores (a design, conditioning, a correlation) is written once, for all.
    """

    stack: eqx.AbstractVar[Stack[Marginal]]
    """Each column's distribution on its own."""
    dependence: eqx.AbstractVar[Dependence]

    @abc.abstractmethod
    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        """The values of runs of scores, which follow ``start`` earlier rows."""

    @abc.abstractmethod
    def log_prob(self, values: transforms.Values) -> Float[Array, " rows"]:
        """The logarithm of each row's density, where there are no ``conditions``."""

    @abc.abstractmethod
    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        """With these columns' marginals, and those columns' dependences, from another draw."""

    def expectations(self, statistic: Statistic, scores: Array, arguments: Array) -> Array:
        """By column, a quadrature's ``statistic(values, argument)`` at (places, nodes) ``scores``.

        The statistic must be linear in the distribution, so that strata can be taken apart.
        """
        values = self.from_scores(jnp.broadcast_to(scores, (len(arguments), *scores.shape)))
        return jax.vmap(statistic)(values, arguments)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Runs, Any]:
        """The rows that follow ``state``, or new runs given None; and the state after them."""
        before, start = state or (None, None)
        scores, after = self.dependence.run(key, before, horizon, replications)
        return self.from_scores(scores, start), (after, _rows_made(start, horizon))

    @property
    def conditions(self) -> dict[int, str]:
        """For messages: by position, what makes a column differ from row to row, as "seasons"."""
        names = {position: index.name for position, index in self._indices.items()}
        return dict(sorted((names | dict.fromkeys(self.on_clock, CLOCK)).items()))

    @property
    def period(self) -> int:
        """The number of rows after which every column's strata repeat."""
        return math.lcm(*(index.period for index in self._indices.values()))

    @property
    def on_clock(self) -> list[int]:
        """The positions of the gaps between arrivals, and of the columns that go by the hour."""
        gaps = self.stack.by_position(lambda group: isinstance(group, Arrivals))
        return sorted([*gaps, *(at for at, index in self._indices.items() if index.is_on_clock)])

    @property
    def varies_in_time(self) -> bool:
        """Whether a row's distribution depends on where in its run it comes."""
        return self.period > 1 or bool(self.on_clock)

    @property
    def links_columns(self) -> bool:
        """Whether a row's class or time bears on its other columns, whatever the dependence."""
        return bool(self.on_clock) or any(index.class_count > 1 for index in self._indices.values())

    @property
    def _indices(self) -> dict[int, Index]:
        """Only their static parts are of use, since like columns' arrays are stacked."""
        return self.stack.by_position(_index_of)


class Joined(Component):
    """Marginals joined by a dependence: NORTA or, in time, VARTA."""

    stack: Stack[Marginal]
    dependence: Dependence

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        flat = scores.reshape(len(scores), -1)
        return transforms.from_scores(self._sampled_stack, flat).reshape(scores.shape)

    @property
    def _sampled_stack(self) -> Stack[Marginal]:
        """Observed rows come back exactly, so that a part never exceeds its whole."""
        if (gives_rows := self.dependence.gives_rows) is None:
            return self.stack
        return self.stack.map(lambda marginal: marginal._unsmoothed(gives_rows))

    def log_prob(self, values: transforms.Values) -> Array:
        return transforms.log_prob(self.stack, self.dependence, values)

    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        dependence = choose(dependences[0], other.dependence, self.dependence)
        return type(self)(other.stack.where(marginals, self.stack), dependence)


class Conditional(Joined):
    """Marginals that an ``Index`` chooses row by row. All strata share the dependence.

    A row's time is drawn first, then its class, and then its other columns, given both.
    """

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        if self.on_clock:
            raise InputError(
                f"A model with {CLOCK} does not offer designs or conditional samples, since each "
                "row follows from the one before. Draw rows with model.sample(key, rows)."
            )
        return self._values(scores, Covariates(scores.shape[1], start), None)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Runs, Any]:
        if not (clocks := arrivals_in(self._sampled_stack)):
            return super().run(key, state, horizon, replications)
        ((position, arrivals),) = clocks.items()
        start, of_clock, of_days = state or (None, None, None)
        key, clock_key = jax.random.split(key)
        models, days, is_observed = split_days(self.dependence)

        def by_the_clock() -> tuple[Events, Any]:
            assert models is not None
            before, last_arrival = of_clock or (None, None)
            scores, after = models.run(key, before, horizon, replications)
            gaps, hours, last_arrival = arrivals.run(clock_key, last_arrival, scores[position])
            return Events(scores, gaps, hours), (after, last_arrival)

        def as_observed() -> tuple[Events, Any]:
            assert days is not None
            events, after = days.run_in_time(key, of_days, horizon, replications)
            return events._replace(gaps=events.gaps / SECONDS[arrivals.unit]), after

        if days is None:
            events, of_clock = by_the_clock()
        elif models is None:
            events, of_days = as_observed()
        else:
            modelled, of_clock = _only_if(~is_observed, by_the_clock)
            observed, of_days = _only_if(is_observed, as_observed)
            events = choose(is_observed, observed, modelled)
        covariates = Covariates(horizon, start, hours=events.hours)
        values = self._values(events.scores, covariates, events.gaps)
        return values, (_rows_made(start, horizon), of_clock, of_days)

    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        """The weights of observed days decide the arrivals, so they go with the gaps."""
        swapped = super().swapped(other, marginals, dependences)
        if not (mine := parts_of(self.dependence, ObservedDays)):
            return swapped
        (position,) = arrivals_in(self.stack)
        (days,) = choose(marginals[position], parts_of(other.dependence, ObservedDays), mine)
        return replace_parts(swapped, ObservedDays, lambda _: days)

    def expectations(self, statistic: Statistic, scores: Array, arguments: Array) -> Array:
        """On the clock, these are close to those over whole cycles."""
        chances = self._class_and_hour_chances()
        classes, hours = jnp.indices(chances.shape, jnp.int32)

        def expected(marginal: Marginal, argument: Array) -> Array:
            if not isinstance(marginal, ConditionalMarginal):
                return statistic(marginal.from_score(scores), argument)
            index = marginal.index
            parts = marginal.components
            if index.period > 1:
                return statistic(index.values(parts, scores, Covariates(len(scores))), argument)
            strata = jnp.broadcast_to(
                index.strata(Covariates(1, None, classes, hours)), hours.shape
            )
            weights = jax.ops.segment_sum(chances.ravel(), strata.ravel(), len(parts))
            by_stratum = parts.map(lambda part: statistic(part.from_score(scores), argument))
            return (weights[:, None] * by_stratum.to_array()).sum(axis=0)

        return self._sampled_stack.map(expected, arguments).to_array()

    def _class_and_hour_chances(self) -> Float[Array, "classes hours"]:
        rates = jnp.ones(HOURS)
        mix = jnp.ones((1, 1))
        for arrivals in arrivals_in(self.stack).values():
            rates = arrivals.hourly_rates.sum(axis=0)
        for classes in self.stack.items_where(labels_of).values():
            if not isinstance(classes, ConditionalMarginal):
                mix = classes.chances[:, None]
                continue
            by_stratum = classes.components.map(lambda part: part.chances).to_array()  # pyright: ignore[reportAttributeAccessIssue]
            if classes.index.is_on_clock:
                mix = by_stratum[classes.index.strata(Covariates(1, hours=jnp.arange(HOURS)))].T
            else:
                mix = (classes.probabilities @ by_stratum)[:, None]
        return mix * rates / rates.sum()

    def _values(self, scores: Runs, covariates: Covariates, gaps: Array | None) -> Runs:
        stack = self._sampled_stack
        flat = scores.reshape(len(scores), -1)

        def column(marginal: Marginal, flat_scores: Array) -> Array:
            if isinstance(marginal, ConditionalMarginal):
                runs = flat_scores.reshape(scores.shape[1:])
                return marginal.index.values(marginal.components, runs, covariates).ravel()
            if isinstance(marginal, Arrivals) and gaps is not None:
                return gaps.ravel()
            return marginal.from_score(flat_scores)

        for position, classes in stack.items_where(labels_of).items():
            codes = column(classes, flat[position]).astype(jnp.int32)
            covariates = covariates._replace(classes=codes.reshape(scores.shape[1:]))
        return stack.map(column, flat).to_array().reshape(scores.shape)


class ProductComponent(Component):
    """Components that are independent of one another. Each makes one of the groups of columns."""

    parts: tuple[Component, ...]
    groups: Groups = eqx.field(static=True)

    def __init__(self, parts: tuple[Component, ...], groups: Groups) -> None:
        self.parts = parts
        self.groups = groups

    @property
    def stack(self) -> Stack[Marginal]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Stack.of_stacks([part.stack for part in self.parts], self.groups)

    @property
    def dependence(self) -> Product:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Product(tuple(part.dependence for part in self.parts), self.groups)

    def from_scores(self, scores: Runs, start: Array | None = None) -> Runs:
        pieces = (part.from_scores(rows_at(scores, at), start) for part, at in self._each())
        return merged(pieces, self.groups)

    def expectations(self, statistic: Statistic, scores: Array, arguments: Array) -> Array:
        pieces = (
            p.expectations(statistic, scores, rows_at(arguments, at)) for p, at in self._each()
        )
        return merged(pieces, self.groups)

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Runs, Any]:
        keys = jax.random.split(key, len(self.parts))
        states = state or (None,) * len(self.parts)
        each = zip(self.parts, keys, states, strict=True)
        runs, states = zip(*(p.run(k, s, horizon, replications) for p, k, s in each), strict=True)
        return merged(runs, self.groups), states

    def log_prob(self, values: transforms.Values) -> Array:
        terms = [part.log_prob(rows_at(values, at)) for part, at in self._each()]
        return jnp.stack(terms).sum(axis=0)

    def swapped(self, other: Any, marginals: Mask, dependences: Mask) -> Self:
        parts = (
            part.swapped(theirs, rows_at(marginals, at), rows_at(dependences, at))
            for (part, at), theirs in zip(self._each(), other.parts, strict=True)
        )
        return type(self)(tuple(parts), self.groups)

    def _each(self) -> Iterator[tuple[Component, tuple[int, ...]]]:
        return zip(self.parts, self.groups, strict=True)


def join(stack: Stack[Marginal], dependence: Dependence) -> Joined:
    """The component that these marginals call for."""
    joined = Joined(stack, dependence)
    return Conditional(stack, dependence) if joined.conditions else joined


def arrivals_in(stack: Stack[Marginal]) -> dict[int, Arrivals]:
    return stack.items_where(lambda group: isinstance(group, Arrivals))


def check_unconditional(
    component: Component,
    names: Sequence[str],
    operation: str,
    positions: Collection[int] | None = None,
) -> None:
    """Refuse an operation that needs all the columns, or those named, to be alike in every row."""
    varying = {
        at: by for at, by in component.conditions.items() if not positions or at in positions
    }
    if varying:
        raise InputError(
            f"A model with {listing(dict.fromkeys(varying.values()))} does not offer {operation}, "
            f"since each row has its own distribution of {quoted(names[at] for at in varying)}. "
            "Draw rows with model.sample(key, rows), or model each case apart."
        )


def _only_if(is_wanted: Array, compute: Callable[[], Any]) -> Any:
    """``compute()``, or zeros of its shape without the work."""
    # Under jit it is traced once for both uses.
    traced = jax.jit(compute)
    shapes = jax.eval_shape(traced)
    return jax.lax.cond(is_wanted, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))


def _index_of(marginal: Marginal) -> Any:
    return marginal.index if isinstance(marginal, ConditionalMarginal) else None


def _rows_made(start: Array | None, horizon: int) -> Array:
    return jnp.int32(horizon) if start is None else start + horizon
