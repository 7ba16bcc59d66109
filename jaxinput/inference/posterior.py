"""What the data leave possible: a rule that turns a key and an index into an InputModel."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.errors import check_count
from jaxinput.execution.compiling import quick_jit
from jaxinput.inference.chains import Convergence
from jaxinput.inference.families.candidates import Candidate
from jaxinput.inference.summary import as_arviz, summary
from jaxinput.marginals.base import Marginal
from jaxinput.models.input_model import InputModel, for_compiling
from jaxinput.numerics.arrays import is_traced
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import check_key, exponential, fast_key
from jaxinput.text import Block, as_html, as_text

SCHEMES = ("joint", "independent", "fixed")

RowWeights = Float[Array, " rows"]
"""Standard exponentials, one a row: Dirichlet(1, …, 1) weights before they are normalised."""


class MarginalPosterior(eqx.Module):
    """The posterior of one column's distribution."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Marginal: ...

    @abc.abstractmethod
    def estimate(self) -> Marginal:
        """The point estimate, with the same pytree structure as a draw."""


class DependencePosterior(eqx.Module):
    """The posterior of the dependence between columns."""

    name: ClassVar[str]

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Dependence:
        """A draw that shares the marginals' row weights or, given none, the sampler's own."""

    @abc.abstractmethod
    def estimate(self) -> Dependence:
        """The point estimate, with the same pytree structure as a draw."""

    @property
    @abc.abstractmethod
    def correlation(self) -> Float[Array, "draws inputs inputs"]: ...

    def draw_given(
        self,
        key: PRNGKeyArray,
        index: Array,
        weights: RowWeights | None,
        marginals: Stack[Marginal],
    ) -> Dependence:
        """As :meth:`draw`, for a posterior that depends on the marginals just drawn."""
        return self.draw(key, index, weights)

    def marginal_weights(self, key: PRNGKeyArray, index: Array, weights: Array) -> Array:
        """The row weights, shared or by column, for the marginals that go with this draw."""
        return weights

    def settled(self) -> "DependencePosterior":
        """The same draws, with the copula's family held at the estimate. Itself, if it is held."""
        return self

    def blocks(self, names: Sequence[str]) -> list[Block]:
        """What a summary should say beside the base correlations."""
        return []


Fitted = tuple[DependencePosterior, Convergence | None, list[str]]
"""A dependence's posterior, how its chains fared, and notes."""


@dataclass(frozen=True)
class Column:
    """What was observed in a column, and how it is modelled."""

    name: str
    kind: str
    missing: int
    mean: float
    marginal: str
    labels: tuple[str, ...] = ()
    """The text that the values 0, 1, … stand for, in a column of categories."""
    ranking: tuple[Candidate, ...] = ()
    """The families that were fitted by maximum likelihood, best first."""


class Posterior(eqx.Module):
    """A posterior over input models, as :func:`jaxinput.fit` returns it."""

    marginals: Stack[MarginalPosterior]
    dependence: DependencePosterior
    observations: Float[Array, "rows inputs"]
    names: tuple[str, ...] = eqx.field(static=True)
    scheme: str = eqx.field(static=True, default="joint")
    columns: tuple[Column, ...] = eqx.field(static=True, default=())
    convergence: Convergence | None = eqx.field(static=True, default=None)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def rows(self) -> int:
        return self.observations.shape[0]

    @property
    def correlation(self) -> Float[Array, "draws inputs inputs"]:
        """The sampler's own draws of the base correlation matrix, chain after chain."""
        return self.dependence.correlation

    @property
    def model(self) -> InputModel:
        """The point estimate."""
        marginals, dependence = _estimates(self.marginals, self.dependence)
        return InputModel(marginals, dependence, names=self.names, notes=self.notes)

    def draw(self, key: PRNGKeyArray, index: ArrayLike = 0) -> InputModel:
        """Draw number ``index`` of the stream ``key``. ``vmap`` over indices for a batch."""
        check_key(key)
        return _draw(without_summaries(self), key, jnp.asarray(index))

    def sample(
        self, key: PRNGKeyArray, rows: int, *, draws: int
    ) -> Float[Array, "draws rows inputs"]:
        """A block of rows from each of ``draws`` posterior draws."""
        check_key(key)
        indices = np.arange(check_count("The number of draws", draws))
        return sample_blocks(without_summaries(self), key, indices, rows)

    def to_arviz(self) -> Any:
        """The chains for ArviZ: a variable ``correlation`` with axes (chain, draw, pair)."""
        return as_arviz(self)

    # Equinox hashes the arrays and fails, which would rule out jax.jit(posterior.draw).
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return super().__repr__() if is_traced(self) else as_text(summary(self), self.notes)

    def _repr_html_(self) -> str:
        return as_html(summary(self), self.notes)


def without_summaries(posterior: Posterior) -> Posterior:
    """A copy that compiles the same program as any other posterior of its shape."""
    return for_compiling(posterior, columns=(), convergence=None)


@eqx.filter_jit
def sample_blocks(posterior: Posterior, key: PRNGKeyArray, indices: ArrayLike, rows: int) -> Array:
    draw_key, sample_key = jax.random.split(fast_key(key))
    return jax.vmap(
        lambda i: posterior.draw(draw_key, i).sample(jax.random.fold_in(sample_key, i), rows)
    )(indices)


@jax.jit
def _draw(posterior: Posterior, key: PRNGKeyArray, index: Array) -> InputModel:
    inputs, rows = len(posterior.names), posterior.rows
    keys = jax.random.split(jax.random.fold_in(fast_key(key), index), inputs + 2)
    weight_key, dependence_key, marginal_keys = keys[0], keys[1], keys[2:]
    drawn = exponential(weight_key, (rows,) if posterior.scheme == "joint" else (inputs, rows))
    weights = posterior.dependence.marginal_weights(dependence_key, index, drawn)
    if posterior.scheme == "fixed":
        marginals = posterior.marginals.map(lambda part: part.estimate())
    elif weights.ndim == 1:
        marginals = posterior.marginals.map(lambda part, k: part.draw(k, weights), marginal_keys)
    else:
        marginals = posterior.marginals.map(lambda p, k, w: p.draw(k, w), marginal_keys, weights)
    shared = drawn if posterior.scheme == "joint" else None
    dependence = posterior.dependence.draw_given(dependence_key, index, shared, marginals)
    return InputModel(marginals, dependence, names=posterior.names)


@quick_jit
def _estimates(
    marginals: Stack[MarginalPosterior], dependence: DependencePosterior
) -> tuple[Stack[Marginal], Dependence]:
    return marginals.map(lambda part: part.estimate()), dependence.estimate()
