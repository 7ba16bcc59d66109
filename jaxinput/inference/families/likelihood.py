"""Weighted maximum likelihood for one column, whose cells may be missing or censored.

A posterior draw picks a family by its chance, and refits it under the row weights.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.families.estimators import ESTIMATORS, Parameters
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.families import OneOf, from_parameters
from jaxinput.numerics.arrays import as_floats, to_device
from jaxinput.numerics.solvers import Chart, Point, maximise, with_derivatives
from jaxinput.numerics.special import log_complement
from jaxinput.numerics.streams import exponential
from jaxinput.runtime.devices import switch_in_turn
from jaxinput.runtime.jax_modes import lenient

# Every family's parameters are padded to this many, so that any can take another's place.
_PARAMETERS = 4
# The gain in log-likelihood at which a search stops, after one more step, and its most steps.
_ESTIMATE_SEARCH = (1e-9, 200)
_DRAW_SEARCH = (2e-2, 40)


class Cells(eqx.Module):
    """A column as a likelihood sees it."""

    values: Float[Array, " rows"]
    """Where a cell is missing or censored, a value that any suitable family can take."""
    observed: Bool[Array, " rows"]
    bounds: Float[Array, "2 rows"] | None = None
    """The least and greatest value of each cell, if any is censored."""
    counts: Float[Array, " rows"] | None = None
    """In a frequency table, how often each row was seen."""

    @staticmethod
    def of(
        column: np.ndarray, bounds: np.ndarray | None = None, counts: np.ndarray | None = None
    ) -> "Cells":
        observed = ~np.isnan(column)
        values = stand_ins(column, bounds)
        values = np.where(observed, values, values[observed][0])
        limits = None if bounds is None else to_device(np.where(observed, bounds, values))
        repeats = None if counts is None else to_device(counts)
        return Cells(to_device(values), to_device(observed), limits, repeats)

    @property
    def repeats(self) -> Float[Array, " rows"]:
        """How often each cell was observed."""
        return as_floats(self.observed) * (1 if self.counts is None else self.counts)

    def log_likelihoods(self, marginal: Marginal) -> Float[Array, " rows"]:
        exact = marginal.log_prob(self.values)
        if self.bounds is None:
            return exact
        # A count of at least c is one above c − 1. Exact cells get bounds that are harmless.
        censored = self.bounds[0] < self.bounds[1]
        ends = jnp.where(censored, self.bounds, as_floats([[-jnp.inf], [jnp.inf]]))
        below, above = marginal.log_tails(ends - as_floats([[marginal.is_discrete], [0]]))
        # The smaller tails are the more exact.
        larger, smaller = jnp.where(below[1] < above[0], below[::-1], above)
        open_ended = smaller == -jnp.inf
        rest = log_complement(jnp.where(open_ended, -1, smaller - larger))
        return jnp.where(censored, larger + jnp.where(open_ended, 0, rest), exact)


def stand_ins(column: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
    """A value for each cell: its upper end if it has one, since many an interval starts at 0."""
    return column if bounds is None else np.where(np.isfinite(bounds[1]), bounds[1], bounds[0])


def padded(parameters: Parameters) -> Point:
    return jnp.stack([as_floats(p) for p in (*parameters, 0, 0, 0)[:_PARAMETERS]])


def estimate_parameters(family: str, cells: Cells) -> tuple[Point, Bool[Array, ""]]:
    """The maximum-likelihood fit, and whether the search for it converged."""
    return _fit(family, cells, cells.repeats, None, *_ESTIMATE_SEARCH)


def redraw_parameters(family: str, cells: Cells, estimate: Point, weights: RowWeights) -> Point:
    """A posterior draw: the fit under these row weights."""
    weights = weights * cells.observed
    if ESTIMATORS[family].move is None:
        return _beyond_ends(cells, weights, ESTIMATORS[family].domain.kind == "discrete")
    return _fit(family, cells, weights, estimate, *_DRAW_SEARCH)[0]


def _fit(
    family: str, cells: Cells, weights: Array, start: Point | None, gain: float, most_steps: int
) -> tuple[Point, Array]:
    estimator = ESTIMATORS[family]
    shares = weights / weights.sum()
    move = estimator.move
    is_solved = estimator.exact and cells.bounds is None
    if start is None or is_solved:
        start = padded(estimator.start(cells.values, shares))
    if move is None or is_solved:
        return start, jnp.isfinite(start).all()

    def problem(cells: Cells, shares: Array) -> tuple[Callable[[Point], Array], Chart]:
        return (
            lambda at: (shares * cells.log_likelihoods(from_parameters(family, at))).sum(),
            Chart(
                estimator.free,
                lambda at, step: padded(move(at, step)),
                lambda at: estimator.room(at, cells.values),
            ),
        )

    # The search has no derivative, and the second derivatives that stand in are slow to trace.
    differentiable = jax.custom_jvp(lambda cells, shares, maximum: maximum)

    @differentiable.defjvp
    @lenient
    def _(primals: Any, tangents: Any) -> tuple[Point, Point]:
        def moved(*data: Any) -> Point:
            return with_derivatives(*problem(*data), primals[2])

        return primals[2], jax.jvp(moved, primals[:2], tangents[:2])[1]

    data, start, tolerance = jax.lax.stop_gradient(((cells, shares), start, gain / weights.sum()))
    maximum, converged = maximise(*problem(*data), start, tolerance, most_steps)
    return padded(estimator.finish(differentiable(cells, shares, maximum))), converged


def _beyond_ends(cells: Cells, weights: RowWeights, discrete: bool) -> Point:
    """A uniform's ends, which a weighted fit would leave at the data's own, with no doubt.

    Under a flat prior, the gaps beyond the data and their range are in Dirichlet(1, 1, rows − 2)
    proportions. So are the weights of the two extreme rows and of the rest.
    """
    least = cells.values.min()
    greatest = cells.values.max()
    extremes = cells.observed & (cells.values == jnp.stack([least, greatest])[:, None])
    rows = jnp.argmax(extremes, axis=1)
    end_weights = weights[rows]
    if cells.counts is not None:
        end_weights = _as_exponential(end_weights, cells.counts[rows])
    gaps = (greatest - least + discrete) * end_weights / (weights.sum() - end_weights.sum())
    gaps = jnp.floor(gaps) if discrete else gaps
    # Times and counts keep their sign.
    low = jnp.maximum(least - gaps[0], jnp.where(least >= 0, 0, -jnp.inf))
    return padded((low, greatest + gaps[1]))


def _as_exponential(weights: Array, counts: Array) -> Array:
    """One observation's weight from a row's, by Wilson and Hilferty's normal score of a gamma."""
    scores = 3 * jnp.sqrt(counts) * (jnp.cbrt(weights / counts) - 1 + 1 / (9 * counts))
    return jnp.where(counts > 1, -jax.scipy.special.log_ndtr(-scores), weights)


class ParametricPosterior(MarginalPosterior):
    """Families and their chances. Its pytree depends on which were tried, never on which won."""

    cells: Cells
    estimates: Float[Array, "families parameters"]
    chances: Float[Array, " families"]
    families: tuple[str, ...] = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Marginal:
        # A race of exponential times, which a family with no chance never wins.
        index = jnp.argmax(self.chances / exponential(key, self.chances.shape))
        return self._refitted(index, weights)

    def reweighted(self, weights: RowWeights) -> Marginal:
        return self._refitted(jnp.argmax(self.chances), weights)

    def _refitted(self, index: Array, weights: RowWeights) -> Marginal:
        refits = [partial(redraw_parameters, family) for family in self.families]
        if len(refits) == 1:
            parameters = refits[0](self.cells, self.estimates[0], weights)
            return from_parameters(self.families[0], parameters)
        parameters = switch_in_turn(index, refits, self.cells, self.estimates[index], weights)
        return OneOf(index, parameters, self.families)

    def estimate(self) -> Marginal:
        if len(self.families) == 1:
            return from_parameters(self.families[0], self.estimates[0])
        index = jnp.argmax(self.chances)
        return OneOf(index, self.estimates[index], self.families)
