"""What the data leave possible: a rule that turns a key and an index into an InputModel."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.errors import InputError, check_count
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.chains import Convergence
from jaxinput.inference.columns import Column
from jaxinput.inference.components import ComponentPosterior, Source
from jaxinput.inference.families.ranking import ranking_blocks
from jaxinput.inference.history.given import with_given
from jaxinput.inference.summary import as_arviz
from jaxinput.models.components import Component
from jaxinput.models.input_model import InputModel, for_compiling
from jaxinput.notes import Note, by_severity
from jaxinput.numerics.arrays import is_traced
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import check_key, fast_key
from jaxinput.runtime.compiling import quick_jit, tuned_jit
from jaxinput.runtime.jax_modes import auto_sharded, lenient
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.text import Block, as_html, as_text, counted, listing

_MOST_LISTED = 40


class Posterior(eqx.Module):
    """All the input models that the data leave possible, as ``fit`` and ``combine`` return them.

    Give it to ``quantify``, or print it for a summary. Each draw is one ``InputModel``. By default
    a draw takes one set of Dirichlet(1, …, 1) weights on the rows (the Bayesian bootstrap), and
    builds every marginal and the dependence from it. You need not build one yourself.

    Args:
        component: The posterior of the marginals and their dependence.
        names: The inputs' names, in the order of a sample's columns.
        columns: A record for each input, with its ``kind``, ``missing`` cells, ``mean``,
            ``marginal`` and ``labels``. Its ``ranking`` lists the families tried, best first, each
            with ``family``, ``parameters``, ``aic``, ``chance`` and ``p_value``.
        convergence: How well the chains agreed, or None if there were none.
        notes: What was decided or noticed, gravest first.
        origin: Facts about the data, such as a log's unit of time.

    Example:
        >>> key = jax.random.key(0)
        >>> posterior = ji.fit(key, {"demand": [3, 0, 4, 1, 1, 2]})
        >>> posterior.sample(key, 50, draws=20).shape
        (20, 50, 1)
    """

    component: ComponentPosterior
    names: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[Column, ...] = eqx.field(static=True, default=())
    convergence: Convergence | None = eqx.field(static=True, default=None)
    notes: tuple[Note, ...] = eqx.field(static=True, default=(), converter=by_severity)
    origin: Origin = eqx.field(static=True, default=Origin())

    @property
    def marginals(self) -> Stack[Any]:
        """The columns' own posteriors. For their distributions, use ``model.marginals``."""
        return self.component.marginals

    @property
    def dependence(self) -> DependencePosterior:
        """The posterior of the dependence, whose ``name`` says which kind was fitted."""
        return self.component.dependence

    @property
    def observations(self) -> Float[Array, "rows inputs"]:
        """The rows that were fitted, with NaN for a missing cell."""
        return self.component.observations

    @property
    def scheme(self) -> str:
        """How draws are made: ``"joint"``, ``"independent"`` or ``"fixed"``."""
        return self.component.scheme

    @property
    def rows(self) -> int:
        """The number of rows that were fitted, over all data sets."""
        return sum(source.rows for source in self.component.sources if source.held)

    @property
    @lenient
    def correlation(self) -> Float[Array, "draws inputs inputs"]:
        """The sampler's own draws of the base correlation matrix, chain after chain.

        For a Student copula or a vine, they are those of the Gaussian copula that was fitted first.
        For a factor model they are built on request, for at most 500 columns.
        """
        return self.dependence.correlation

    @property
    @lenient
    def model(self) -> InputModel:
        """The point estimate: one model, which leaves out the input uncertainty."""
        estimate = _estimate(self.component)
        return InputModel(estimate, names=self.names, notes=self.notes, origin=self.origin)

    @lenient
    @auto_sharded
    def draw(self, key: PRNGKeyArray, index: ArrayLike = 0) -> InputModel:
        """Draw one input model. For a batch, ``jax.vmap`` over the index.

        Args:
            key: A JAX random key, which names a stream of draws.
            index: Which of that stream's draws to take.

        Returns:
            The ``InputModel``.
        """
        check_key(key)
        return _draw(without_summaries(self), key, jnp.asarray(index))

    @lenient
    @auto_sharded
    def sample(
        self, key: PRNGKeyArray, rows: int, *, draws: int, given: Any = None
    ) -> Float[Array, "draws rows inputs"]:
        """Draw a block of rows from each of several input models.

        Of a history in time, they are the rows that come next.

        Args:
            key: A JAX random key.
            rows: The rows in a block.
            draws: The number of posterior draws.
            given: The coming values of the columns that are known in advance, as for ``quantify``.

        Returns:
            An array of (draws, rows, inputs), in which categories and classes are 0, 1, …
        """
        check_key(key)
        indices = np.arange(check_count("The number of draws", draws))
        return sample_blocks(without_summaries(with_given(self, given)), key, indices, rows)

    def to_arviz(self) -> Any:
        """Hand the chains to ArviZ, for its plots and diagnostics.

        Returns:
            ArviZ's data, with a variable ``correlation`` whose axes are (chain, draw, pair).

        Raises:
            InputError: If the fit ran no chains.
        """
        return as_arviz(*pair_chains(self))

    # Equinox hashes the arrays and fails, which would rule out jax.jit(posterior.draw).
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return super().__repr__() if is_traced(self) else as_text(summary(self), self.notes)

    def _repr_html_(self) -> str:
        return as_html(summary(self), self.notes)


def sources_of(posterior: Posterior) -> tuple[Source, ...]:
    """The data sets, with the counts of cells and days that the columns' records hold."""

    def completed(source: Source) -> Source:
        columns = [posterior.columns[at] for at in source.positions if posterior.columns]
        observed = tuple(source.rows - column.missing for column in columns)
        days = max((column.days for column in columns), default=0)
        return source._replace(name=source.name or "data", observed=observed, days=days)

    return tuple(map(completed, posterior.component.sources))


def observed_counts(posterior: Posterior) -> np.ndarray:
    """The number of cells that are not missing, in each column."""
    counts = np.zeros(len(posterior.names), int)
    for source in sources_of(posterior):
        if source.held and source.observed:
            counts[list(source.positions)] = source.observed
    return counts


def summary(posterior: Posterior) -> list[Block]:
    inputs = len(posterior.names)
    observed = observed_counts(posterior)
    blocks: list[Block] = [
        f"Fitted {counted(inputs, 'input')} from {counted(posterior.rows, 'row')}, "
        f"with {posterior.dependence.name} dependence and {posterior.scheme} draws.",
        [
            ("column", "kind", "values", "missing", "range", "mean", "marginal"),
            *map(
                _column_row,
                posterior.columns[:_MOST_LISTED],
                np.asarray(posterior.observations).T,
                observed,
            ),
        ],
    ]
    if inputs > _MOST_LISTED:
        blocks.append(f"… and {counted(inputs - _MOST_LISTED, 'more column')}.")
    blocks += ranking_blocks({c.name: c.ranking for c in posterior.columns[:_MOST_LISTED]})
    blocks += posterior.dependence.blocks(posterior.names)
    if posterior.convergence is not None:
        blocks.append(str(posterior.convergence))
    return blocks


def _column_row(column: Column, cells: np.ndarray, count: int) -> tuple[str, ...]:
    seen = cells[~np.isnan(cells)]
    span = f"{seen.min():.5g} to {seen.max():.5g}" if len(seen) and not column.labels else ""
    mean = f"{column.mean:.5g}"
    marginal = f"{column.marginal}, on the clock" if column.on_clock else column.marginal
    if column.mix:
        shares = (
            f"{label} {share:.1%}" for label, share in zip(column.labels, column.mix, strict=True)
        )
        mean = ""
        marginal = listing(shares, 6)
    return column.name, column.kind, f"{count:,}", str(column.missing), span, mean, marginal


def pair_chains(posterior: Posterior) -> tuple[list[tuple[str, str]], np.ndarray]:
    """The pairs of names, and their base correlations as (chains, draws, pairs)."""
    if posterior.convergence is None or len(posterior.names) < 2:
        raise InputError(
            "This fit has no chains to show, since it had no correlation to estimate. Fit two or "
            "more columns that vary, with Gaussian dependence."
        )
    names = posterior.names
    firsts, seconds = np.triu_indices(len(names), 1)
    draws = np.asarray(posterior.correlation)[:, firsts, seconds]
    pairs = [(names[i], names[j]) for i, j in zip(firsts, seconds, strict=True)]
    return pairs, draws.reshape(posterior.convergence.chains, -1, len(pairs))


def without_summaries(posterior: Posterior) -> Posterior:
    """A copy that compiles the same program as any other posterior of its shape."""
    return for_compiling(posterior, columns=(), convergence=None)


@tuned_jit
def sample_blocks(posterior: Posterior, key: PRNGKeyArray, indices: ArrayLike, rows: int) -> Array:
    model_key, sample_key = jax.random.split(fast_key(key))
    return jax.vmap(
        lambda i: posterior.draw(model_key, i).sample(jax.random.fold_in(sample_key, i), rows)
    )(indices)


def draw_key(key: PRNGKeyArray, index: Array) -> PRNGKeyArray:
    return jax.random.fold_in(fast_key(key), index)


@jax.jit
def _draw(posterior: Posterior, key: PRNGKeyArray, index: Array) -> InputModel:
    drawn = posterior.component.draw(draw_key(key, index), index)
    return InputModel(drawn, names=posterior.names)


@quick_jit
def _estimate(component: ComponentPosterior) -> Component:
    return component.estimate()


def check_posterior(who: str, posterior: Any) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"{who} takes the posterior that fit returns, not a {type(posterior).__name__}."
        )
    return posterior
