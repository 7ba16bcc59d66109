"""The Gibbs sampler for a full vector autoregression of the latent scores.

The prior is the conjugate normal and inverse Wishart, cut down to stationary coefficients. The
process has its own mean and scale, which say how far the data's marginals may be from the truth.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.inference.chains import Sampler
from jaxinput.inference.methods.series_scores import ScoreIntervals, update_series
from jaxinput.numerics import autoregression
from jaxinput.numerics.matrices import product, solve_lower, solve_lower_transposed, stable_cholesky
from jaxinput.numerics.stack import choose
from jaxinput.numerics.streams import gamma, open_uniform

# The companion matrix must have shrunk after 2 to this power of rows.
_SQUARINGS = 14


class VarParameters(NamedTuple):
    weights: Float[Array, "inputs regressors"]
    """The coefficients of the past rows, laid end to end, and then the intercept."""
    root: Float[Array, "inputs inputs"]
    """A factor of the innovations' covariance."""
    whitener: Float[Array, "inputs inputs"]
    """The inverse of that factor."""


class State(NamedTuple):
    scores: Float[Array, "inputs rows"]
    process: VarParameters


class Noise(NamedTuple):
    key: PRNGKeyArray
    chi_squares: Float[Array, " inputs"]
    normals: Float[Array, "inputs regressors+inputs"]


class VarSampler(Sampler):
    """A draw is a row an input: its coefficients, its intercept and its row of the factor.

    They are in the units in which each column's observed scores have mean 0 and variance 1.
    """

    intervals: ScoreIntervals
    order: int = eqx.field(static=True)
    ridge: float = eqx.field(static=True, default=0.1)
    """The prior's precision for each coefficient, and its scale for the covariance."""

    def start(self, key: PRNGKeyArray) -> State:
        inputs = len(self.intervals.lower)
        blank = VarParameters(jnp.zeros((inputs, inputs * self.order + 1)), *[jnp.eye(inputs)] * 2)
        return State(self.intervals.starting_scores(key), blank)

    def noise(self, key: PRNGKeyArray, sweeps: int) -> Noise:
        inputs, rows = self.intervals.lower.shape
        keys = jax.random.split(key, sweeps + 2)
        freedom = inputs + 2.0 + rows - self.order - jnp.arange(inputs)
        chi_squares = 2 * gamma(keys[0], jnp.broadcast_to(freedom / 2, (sweeps, inputs)))
        normals = jax.random.normal(keys[1], (sweeps, inputs, inputs * (self.order + 1) + 1))
        return Noise(keys[2:], chi_squares, normals)

    def sweep(self, state: State, noise: Noise) -> tuple[State, Array]:
        scores = state.scores
        rows = state.scores.shape[1]
        past = [scores[:, self.order - lag : rows - lag] for lag in range(1, self.order + 1)]
        design = jnp.concatenate([*past, jnp.ones_like(past[0][:1]), scores[:, self.order :]])
        proposal = self._conjugate_draw(design, noise)
        # Keeping the last draw in place of one that is not stationary is a Metropolis step.
        process = choose(_is_stationary(proposal.weights[:, :-1]), proposal, state.process)
        draw = self._standardised(process, scores)
        if len(self.intervals.loose):
            scores = self._update_latent(scores, process, design, noise.key)
        return State(scores, process), draw

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        coefficients, _, innovation = unpacked(draws)
        pairs = autoregression.as_correlations(innovation[..., None, :, :])[..., 0, :, :]
        rows, columns = np.triu_indices(pairs.shape[-1], 1)
        flat = coefficients.reshape(*draws.shape[:2], -1)
        return np.concatenate([flat, pairs[..., rows, columns]], axis=-1)

    def _conjugate_draw(self, design: Array, noise: Noise) -> VarParameters:
        """One Cholesky factor holds the regressors' own, the fit and the residual scatter's."""
        inputs = len(noise.chi_squares)
        factor = stable_cholesky(product(design, design.T) + self.ridge * jnp.eye(len(design)))
        regressors = factor[:-inputs, :-inputs]
        fit = factor[-inputs:, :-inputs]
        scatter_root = factor[-inputs:, -inputs:]
        bartlett = jnp.tril(noise.normals[:, -inputs:], -1) + jnp.diag(jnp.sqrt(noise.chi_squares))
        root = solve_lower(bartlett, scatter_root.T).T
        moved = fit + product(root, noise.normals[:, :-inputs])
        weights = solve_lower_transposed(regressors, moved.T).T
        return VarParameters(weights, root, solve_lower_transposed(scatter_root, bartlett).T)

    def _standardised(self, process: VarParameters, scores: Array) -> Array:
        mean, spread = self.intervals.seen_moments(scores)
        slopes = process.weights[:, :-1]
        intercept = process.weights[:, -1]
        intercept = intercept - mean + product(slopes, jnp.tile(mean, self.order))
        parts = [slopes * jnp.tile(spread, self.order), intercept[:, None], process.root]
        return jnp.hstack(parts) / spread[:, None]

    def _update_latent(
        self, scores: Array, process: VarParameters, design: Array, key: PRNGKeyArray
    ) -> Array:
        lower, upper, _, loose = self.intervals
        inputs = len(scores)
        filters = product(process.whitener, jnp.hstack([-process.weights, jnp.eye(inputs)]))
        residuals = jnp.pad(product(filters, design), ((0, 0), (self.order, 0)))
        effects = jnp.hstack([filters[:, -inputs:], filters[:, : -inputs - 1]])
        effects = effects.reshape(inputs, -1, inputs).T

        def update(residuals: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
            uniform, current, least, greatest, effect = column
            drawn, residuals = update_series(uniform, current, (least, greatest), residuals, effect)
            return residuals, drawn

        uniforms = open_uniform(key, (len(loose), scores.shape[1]))
        columns = (uniforms, *(part[loose] for part in (scores, lower, upper, effects)))
        return scores.at[loose].set(jax.lax.scan(update, residuals, columns)[1])


def unpacked(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The draws' coefficients by lag, their intercepts and their innovations' covariances."""
    draws = draws.astype(float)
    inputs = draws.shape[-2]
    root = draws[..., -inputs:]
    coefficients = autoregression.by_lag(draws[..., : -inputs - 1])
    return coefficients, draws[..., -inputs - 1], root @ root.swapaxes(-1, -2)


def _is_stationary(slopes: Float[Array, "inputs past"]) -> Array:
    """No root is larger than a power's norm, so a norm below 1 is a proof."""
    inputs, size = slopes.shape
    step = jnp.vstack([slopes, jnp.eye(size - inputs, size)])

    def squared(_: Array, power: Array) -> Array:
        # Subnormal numbers are slow.
        return product(*[jnp.where(jnp.abs(power) < 1e-12, 0, power)] * 2)

    return (jax.lax.fori_loop(0, _SQUARINGS, squared, step) ** 2).sum() < 1
