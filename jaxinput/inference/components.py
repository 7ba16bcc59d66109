"""The interface of a component's posterior, and the posterior of one data set."""

import abc
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.dependence.choice import ChosenCandidate
from jaxinput.dependence.days import split_days
from jaxinput.errors import check_choice
from jaxinput.inference.base import DependencePosterior, MarginalPosterior
from jaxinput.inference.candidates import Candidates
from jaxinput.inference.chains import stored_place
from jaxinput.inference.resampling import counted_weights, dispersed
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.marginals.base import Marginal
from jaxinput.models.components import Component, join
from jaxinput.numerics.stack import Stack, replace_parts
from jaxinput.numerics.streams import exponential

SCHEMES = ("joint", "independent", "fixed")
UNKNOWN_ROWS = 10**15
"""The rows taken to be behind draws that the user gives: too many for any allowance for few."""


class Source(NamedTuple):
    """A data set behind some of a posterior's columns or, with no rows, a specified model."""

    name: str
    rows: int
    positions: tuple[int, ...]
    observed: tuple[int, ...] = ()
    """The cells that are not missing in each of those columns, where that is known."""
    days: int = 0
    """The open days of the log that it comes from."""
    held: int = 0
    """Its rows among the ``observations``, which for a large frequency table are fewer."""


class ComponentPosterior(eqx.Module):
    """However deep the nesting, its first three attributes cover all its columns in order."""

    marginals: eqx.AbstractVar[Stack[Any]]
    dependence: eqx.AbstractVar[DependencePosterior]
    observations: eqx.AbstractVar[Float[Array, "rows inputs"]]
    """Separate data sets have rows of their own, with NaN in the others' columns."""
    scheme: eqx.AbstractVar[str]

    @property
    @abc.abstractmethod
    def sources(self) -> tuple[Source, ...]: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, index: Array) -> Component:
        """The key is this draw's own, and the index picks among what chains have stored."""

    @abc.abstractmethod
    def estimate(self) -> Component:
        """The point estimate, with the same pytree structure as a draw."""

    def row_weights(self, key: PRNGKeyArray, index: Array) -> list[Array]:
        """Each data set's row weights, in the draw that has this key and index."""
        return []

    def with_scheme(self, scheme: str) -> Self:
        return self

    def settled(self) -> Self:
        """The same draws, with each copula's family held at the estimate. Itself, if all are."""
        return self


class JoinedPosterior(ComponentPosterior):
    """The posterior of one data set: its marginals and dependence, under shared row weights."""

    marginals: Stack[MarginalPosterior]
    dependence: DependencePosterior
    observations: Float[Array, "rows inputs"]
    scheme: str = eqx.field(static=True)
    candidates: Candidates | None = None
    dispersions: Float[Array, " draws"] | None = None
    """Variances of the row weights, for rows that are taken as independent and may not be."""
    counts: Float[Array, " counted"] | None = None
    """The counts in a large frequency table. The observations are then only typical of it."""
    total: int = eqx.field(static=True, default=0)
    """The sum of the counts."""
    donors: Int[Array, "completions corrected rows"] | None = None
    """In each completion of the table, the row that takes each cell's weight. See ``gaps.py``."""
    corrected: tuple[int, ...] = eqx.field(static=True, default=())
    """The positions of the columns that have donors."""

    @property
    def sources(self) -> tuple[Source, ...]:
        held, inputs = self.observations.shape
        return (Source("", self.total or held, tuple(range(inputs)), held=held),)

    def row_weights(self, key: PRNGKeyArray, index: Array) -> list[Array]:
        count, inputs = self.observations.shape
        is_joint = self.scheme == "joint"
        key = jax.random.split(key, inputs + 2)[0]
        shape = () if is_joint else (inputs,)
        if self.counts is not None:
            return [counted_weights(key, self.counts, shape)]
        drawn = exponential(key, (*shape, count))
        if is_joint and self.dispersions is not None:
            drawn = dispersed(drawn, self.dispersions[stored_place(index, len(self.dispersions))])
        return [drawn]

    def draw(self, key: PRNGKeyArray, index: Array) -> Component:
        check_choice("scheme", self.scheme, SCHEMES)
        keys = jax.random.split(key, len(self.marginals) + 2)
        is_joint = self.scheme == "joint"
        (drawn,) = self.row_weights(key, index)
        dependence_key = keys[1]
        marginal_keys = keys[2:]
        models, chosen = self._models_drawn

        weights_under = partial(self._weights_under, key=dependence_key, index=index, drawn=drawn)
        weights = weights_under(self.dependence)
        gives_rows = self.dependence.gives_rows
        if chosen is not None:
            each = jnp.broadcast_arrays(weights, *map(weights_under, models[1:]))
            weights = jax.lax.select_n(chosen, *each)
            gives_rows = jnp.array([model.gives_rows for model in models])[chosen]

        marginal = partial(self._marginal, gives_rows=gives_rows)
        if self.scheme == "fixed":
            marginals = self._estimated_marginals()
        elif weights.ndim == 1:
            marginals = self.marginals.map(lambda p, k: marginal(p, k, weights), marginal_keys)
        else:
            marginals = self.marginals.map(marginal, marginal_keys, weights)
        shared = drawn if is_joint else None
        parts = tuple(
            model.draw_given(dependence_key, index, shared, marginals) for model in models
        )
        dependence = parts[0] if chosen is None else ChosenCandidate(parts, chosen)
        return join(_as_busy_as_the_days(marginals, dependence), dependence)

    def estimate(self) -> Component:
        models, chosen = self._models_drawn
        parts = tuple(model.estimate() for model in models)
        dependence = parts[0] if chosen is None else ChosenCandidate(parts, chosen)
        return join(self._estimated_marginals(), dependence)

    def _weights_under(
        self, model: DependencePosterior, key: PRNGKeyArray, index: Array, drawn: Array
    ) -> Array:
        """The marginals' weights, in a draw of this candidate."""
        weights = model.marginal_weights(key, index, drawn)
        # A fitted process has already tilted the weights towards what the gaps hide.
        is_tilted = model.is_serial and not model.gives_rows
        return weights if is_tilted else self._with_gaps_donated(weights, index)

    def _marginal(
        self, part: MarginalPosterior, key: PRNGKeyArray, weights: Array, gives_rows: Array | bool
    ) -> Marginal:
        return part.draw_for_rows(key, weights, gives_rows)

    def _estimated_marginals(self) -> Stack[Marginal]:
        as_observed = self.marginals.map(lambda part: part.estimate())
        if self.donors is None:
            return as_observed
        weights = self._with_gaps_donated(jnp.ones(len(self.observations)), 0)
        reweighted = self.marginals.map(lambda part, w: part.reweighted(w), weights)
        is_corrected = np.isin(np.arange(len(self.marginals)), self.corrected)
        return reweighted.where(jnp.asarray(is_corrected), as_observed)

    def _with_gaps_donated(self, weights: Array, index: Array | int) -> Array:
        """The weights as they are or, if any column is corrected, by column."""
        if self.donors is None:
            return weights
        by_column = jnp.broadcast_to(weights, self.observations.shape[::-1])
        positions = np.array(self.corrected)
        donate = partial(jax.ops.segment_sum, num_segments=len(self.observations))
        donated = jax.vmap(donate)(by_column[positions], self.donors[index % len(self.donors)])
        return by_column.at[positions].set(donated)

    @property
    def has_candidates(self) -> bool:
        """Whether any stand beside the fitted model. The papers' schemes have none."""
        return self.scheme == "joint" and self.candidates is not None

    @property
    def _models_drawn(self) -> tuple[tuple[DependencePosterior, ...], Array | None]:
        """The candidates that a draw holds and, if there are several, the one that is chosen."""
        candidates = self.candidates
        if not self.has_candidates or candidates is None or candidates.chosen is None:
            return (self.dependence,), None
        return (self.dependence, candidates.observed, *candidates.others), candidates.chosen

    def with_scheme(self, scheme: str) -> Self:
        return replace(self, scheme=scheme)

    def settled(self) -> Self:
        settled = self.dependence.settled()
        return self if settled is self.dependence else replace(self, dependence=settled)


def _as_busy_as_the_days(marginals: Stack[Marginal], dependence: Dependence) -> Stack[Marginal]:
    """Where observed days run, the rates take their daily means, and so describe the same draw."""
    _, days, is_observed = split_days(dependence)
    if days is None:
        return marginals

    def levelled(arrivals: Arrivals) -> Arrivals:
        totals = arrivals.rates.sum(axis=-1, keepdims=True)
        factors = jnp.maximum(days.daily_means[:, None] / jnp.where(totals > 0, totals, 1), 1e-3)
        return replace(arrivals, rates=arrivals.rates * jnp.where(is_observed, factors, 1))

    return replace_parts(marginals, Arrivals, levelled)
