"""Biller and Corlu's posterior of a Gaussian copula: partial correlations, drawn edge by edge."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.special import ndtri

from jaxinput.dependence.elliptical import Gaussian
from jaxinput.dependence.vine_structure import VineWiring, named_structure
from jaxinput.errors import InputError
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import BLOCK, CHAINS
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.guess import Guessing
from jaxinput.inference.methods.base import DependenceMethod, Fitted, IndependentPosterior
from jaxinput.inference.ranks import rank
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.empirical import Histogram
from jaxinput.models.partials import partial_factor
from jaxinput.notes import Setting, caution
from jaxinput.numerics.arrays import as_floats, to_device
from jaxinput.numerics.matrices import correlation_factor, product, stable_cholesky
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import fast_key, gamma
from jaxinput.runtime.text import counted, quoted

Scores = Float[Array, "inputs rows"]
Guessed = tuple[Float[Array, "inputs inputs"], Float[Array, ""]] | None
"""A guess at the correlations, and the rows that it is worth."""

_MOST_INPUTS = 50
_GAUSSIAN = Setting("dependence", "gaussian")


@dataclass(frozen=True)
class VineWishart(Guessing, DependenceMethod):
    """Options for Biller and Corlu's posterior of a Gaussian copula, which needs no chains.

    Each draw scores the rows by the marginals just drawn. Then, tree by tree, it draws each edge's
    partial correlation from a 2 × 2 inverse Wishart on standardised residuals. The first tree is
    exact, and later trees are only close to a posterior. The paper's ``scheme`` is
    ``"independent"``.

    It takes up to 50 continuous columns, without censoring, seasons, classes or a clock. Rows with
    gaps count only towards the marginals. Empirical marginals and tied values are scored by their
    ranks, as are ``posterior.correlation`` and the point estimate. A family that fits badly
    distorts the scores, and so the correlations. ``RankGibbs`` has none of these limits.

    Args:
        vine: ``"c"`` or ``"d"``, in the columns' order, or the edges of any regular vine:
            ``(first, second)`` or ``(first, second, given)``, with names or positions.
        guess: An expert's guess at the base correlations, as for ``RankGibbs``.
        guess_rows: How many rows of data the guess is worth. They join the data's at every edge.

    Raises:
        InputError: If only one of ``guess`` and ``guess_rows`` is given.
    """

    vine: str | Sequence[Any] = "c"
    fits_a_group: ClassVar[bool] = False

    def fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        table = rows.table
        prior, notes = self.prior_for(table.names)
        if len(table.names) == 1:
            return Fitted(IndependentPosterior(1))
        varies = np.nanmax(table.values, axis=0) > np.nanmin(table.values, axis=0)
        values = table.values[~np.isnan(table.values[:, varies]).any(axis=1)].T
        _check_fittable(rows, varies, values.shape[1])
        structure = named_structure(self.vine, table.names)
        ranks = [rank(column) for column in np.nan_to_num(values)]
        starts = np.array([column.start for column in ranks])
        ends = np.array([column.end for column in ranks])
        scores = np.where(varies[:, None], ndtri((starts + ends) / 2), 0)
        untied = np.where((ends - starts < 1.5 / values.shape[1]) & varies[:, None], values, np.nan)
        wiring = VineWiring.of(structure)
        linked = to_device([varies[edge.first] & varies[edge.second] for edge in structure.edges])
        guessed = None
        if prior is not None:
            prior.check_constants(~varies)
            guessed = (to_device(prior.matrix), to_device(prior.rows))
            notes = [*prior.notes(scores)]
        matrices = _matrices(key, wiring, linked, to_device(scores), guessed)
        posterior = EdgePosterior(
            wiring, linked, to_device(untied), to_device(scores), matrices, guessed
        )
        if gaps := table.rows - values.shape[1]:
            text = (
                f"The vine posterior needs complete rows, so it leaves out {counted(gaps, 'row')} "
                "that the marginals use. " + _GAUSSIAN + " uses them all."
            )
            notes.append(caution("incomplete-rows", text, rows=gaps))
        return Fitted(posterior, None, notes)


class EdgePosterior(DependencePosterior):
    wiring: VineWiring
    varies: Bool[Array, " edges"]
    """False for an edge of a constant, whose partial correlation is 0."""
    values: Scores
    """The complete rows, with NaN for a tied value."""
    scores: Scores
    """The ranks' normal scores, which stand in wherever a drawn marginal gives none."""
    matrices: Float[Array, "draws inputs inputs"]
    guessed: Guessed = None

    name: ClassVar[str] = "gaussian"
    is_full_gaussian: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Gaussian:
        return Gaussian(draw_factor(key, self.wiring, self.varies, self.scores, self.guessed))

    def draw_given(
        self,
        key: PRNGKeyArray,
        index: Array,
        weights: RowWeights | None,
        marginals: Stack[Marginal],
    ) -> Gaussian:
        scores = marginals.map(_scored, self.values, self.scores).to_array()
        return Gaussian(draw_factor(key, self.wiring, self.varies, scores, self.guessed))

    def estimate(self) -> Gaussian:
        return Gaussian(correlation_factor(self.matrices.mean(axis=0)))

    @property
    def correlation(self) -> Array:
        return self.matrices


def draw_factor(
    key: PRNGKeyArray, wiring: VineWiring, varies: Array, scores: Scores, guessed: Guessed = None
) -> Array:
    """A factor of one drawn matrix. A tree's residuals follow from the draws before it.

    A guess adds its rows to the data's, which gives each edge a conjugate inverse Wishart prior.
    """
    rows = scores.shape[1]
    normal_key, gamma_key = jax.random.split(key)
    scatter = product(scores, scores.T)
    if guessed is not None:
        scatter = scatter + guessed[0] * guessed[1]
        rows = rows + guessed[1]
    freedom = rows - np.tile([0, 1], (len(varies), 1))
    chis = jnp.sqrt(gamma(gamma_key, as_floats(freedom / 2)) * 2)

    def step(noise: tuple[Array, ...], first: Array, second: Array) -> tuple[Array, ...]:
        normal, chi, kept = noise
        direction = second / jnp.linalg.norm(second)
        along = (first * direction).sum()
        observed = along / jnp.linalg.norm(first - along * direction)
        # By Bartlett's decomposition, the correlation of a 2 × 2 inverse Wishart, as a tangent.
        tangent = jnp.where(kept, (normal + chi[0] * observed) / chi[1], 0)
        secant = jnp.hypot(1, tangent)
        return secant * first - tangent * second, secant * second - tangent * first, tangent

    # Residuals matter only through their products, which the rows of a factor share with them.
    short = stable_cholesky(scatter / rows + jnp.diag(jnp.diag(scatter) == 0))
    noise = jax.random.normal(normal_key, varies.shape), chis, varies
    return partial_factor(wiring, wiring.forwards(step, short, noise))


def _scored(marginal: Marginal, values: Array, ranked: Array) -> Array:
    # A drawn empirical marginal would only blur the ranks, and weaken every correlation.
    if isinstance(marginal, Histogram):
        return ranked
    scores = marginal.to_score(values)
    return jnp.where(jnp.isfinite(scores), scores, ranked)


@jax.jit
def _matrices(
    key: PRNGKeyArray, wiring: VineWiring, varies: Array, scores: Scores, guessed: Guessed
) -> Array:
    keys = jax.random.split(fast_key(key), CHAINS * BLOCK)
    factors = jax.lax.map(
        lambda draw_key: draw_factor(draw_key, wiring, varies, scores, guessed), keys, batch_size=64
    )
    return product(factors, factors.mT)


def _check_fittable(rows: DataSet, varies: np.ndarray, complete: int) -> None:
    names = rows.table.names
    discrete = [name for name in compress(names, varies) if name in rows.discrete]
    is_short = complete <= len(names)
    faults = {
        f"needs continuous columns, unlike {quoted(discrete)}": discrete,
        f"cannot allow for the censoring of {quoted(rows.bounds)}": rows.bounds,
        "cannot allow for seasons": rows.seasons,
        "cannot allow for classes or the clock": rows.is_stratified,
        f"is limited to {_MOST_INPUTS} columns": len(names) > _MOST_INPUTS,
        f"needs more complete rows than columns, and there are {complete:,}": is_short,
    }
    for fault, holds in faults.items():
        if holds:
            raise InputError(f"The vine posterior {fault}. Use " + _GAUSSIAN + ".")
