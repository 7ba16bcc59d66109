"""Draws of a process in which each latent score follows only its own past.

Such a process is at best near the truth, and its likelihood would give up each column's own
autocorrelations to explain their differences. So a draw is Burg's estimate for each column, under
Dirichlet weights that blocks of rows share. It is always stationary, and the blocks carry into the
draws whatever the process leaves out. Ties and gaps are filled in afresh under each draw.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.autoregressive import predictors
from jaxinput.inference.chains import Sampler
from jaxinput.inference.methods.series_scores import ScoreIntervals, update_series
from jaxinput.numerics.matrices import correlation_factor, product, solve_lower
from jaxinput.numerics.streams import exponential, open_uniform

_MOST_PARTIAL = 0.9999


class State(NamedTuple):
    scores: Float[Array, "inputs rows"]
    unshared: Float[Array, " inputs"]
    """The share of each innovation's variance that the others do not explain."""


class OwnLagSampler(Sampler):
    """A draw is a row an input: its partial autocorrelations, mean, scale and row of the factor.

    The mean and the scale are in the units of :class:`VarSampler`.
    """

    intervals: ScoreIntervals
    order: int = eqx.field(static=True)

    def start(self, key: PRNGKeyArray) -> State:
        return State(self.intervals.starting_scores(key), jnp.ones(len(self.intervals.lower)))

    def noise(self, key: PRNGKeyArray, sweeps: int) -> PRNGKeyArray:
        return jax.random.split(key, (sweeps, 2))

    def sweep(self, state: State, noise: PRNGKeyArray) -> tuple[State, Array]:
        scores = state.scores
        inputs, rows = state.scores.shape
        weights = _block_weights(noise[0], rows, block_rows(rows) if self.order else 1)
        centre = scores.mean(axis=1)
        partials, errors = burg(scores - centre[:, None], weights, self.order)
        weights = weights * (jnp.arange(rows) >= self.order)
        weights = weights * (rows - self.order) / weights.sum()
        drift = (errors * weights).sum(axis=1) / weights.sum()
        centred = errors - drift[:, None]
        scatter = product(centred * weights, centred.T)
        # The ridge of the rank likelihood's prior, which keeps a wide table's matrix regular.
        ridge = (inputs + 2) * state.unshared * jnp.diag(scatter) / weights.sum()
        factor = correlation_factor(scatter + jnp.diag(ridge))
        whitener = solve_lower(factor, jnp.eye(inputs))
        precision = product(whitener.T, whitener)

        seen_mean, seen_spread = self.intervals.seen_moments(scores)
        gain = (1 - partials).prod(axis=0)
        left = (1 - partials**2).prod(axis=0)
        mean = (centre + drift / gain - seen_mean) / seen_spread
        spread = jnp.sqrt(jnp.diag(scatter) / weights.sum() / left)
        if len(self.intervals.loose):
            has_own_mean, has_own_scale = self._free_moments()
            innovations = errors + jnp.where(has_own_mean, -drift, centre * gain)[:, None]
            scales = jnp.where(has_own_scale, spread, 1)
            scores = self._update_latent(scores, innovations, scales, partials, precision, noise[1])
        draw = jnp.column_stack([partials.T, mean, spread / seen_spread, factor])
        return State(scores, 1 / jnp.diag(precision)), draw

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        partials, *_, factor = unpacked(draws)
        rows, columns = np.triu_indices(factor.shape[-1], 1)
        pairs = (factor @ factor.swapaxes(-1, -2))[..., rows, columns]
        return np.concatenate([partials.reshape(*draws.shape[:2], -1), pairs], axis=-1)

    def _free_moments(self) -> tuple[Array, Array]:
        """Which columns' scores have a mean, and which a scale, other than the standard normal's.

        Observed cells have standard scores, but beside gaps they may be untypical of their column.
        Only scores that are bounded on both sides can fix a scale.
        """
        seen = self.intervals.seen
        has_gaps = seen.any(axis=1) & ~seen.all(axis=1)
        bounded = jnp.isfinite(self.intervals.lower) & jnp.isfinite(self.intervals.upper)
        return has_gaps, has_gaps & (2 * bounded.sum(axis=1) > seen.sum(axis=1))

    def _update_latent(
        self,
        scores: Array,
        innovations: Array,
        scales: Array,
        partials: Array,
        precision: Array,
        key: Array,
    ) -> Array:
        lower, upper, _, loose = self.intervals
        coefficients, spreads = (part[-1] for part in predictors(partials))
        spreads = spreads * scales
        filters = (jnp.vstack([jnp.ones_like(spreads), -coefficients]) / spreads).T

        def update(standard: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
            position, uniform, current, least, greatest, taps, links = column
            # What the other columns' innovations leave unexplained of this one's.
            sharpness = jnp.sqrt(links[position])
            before = product(links, standard)[None] / sharpness
            effects = sharpness * taps[:, None]
            drawn, after = update_series(uniform, current, (least, greatest), before, effects)
            moved = standard[position] + (after - before)[0] / sharpness
            return jax.lax.dynamic_update_index_in_dim(standard, moved, position, 0), drawn

        uniforms = open_uniform(key, (len(loose), scores.shape[1]))
        parts = (part[loose] for part in (scores, lower, upper, filters, precision))
        columns = (loose.astype(jnp.uint32), uniforms, *parts)
        drawn = jax.lax.scan(update, innovations / spreads[:, None], columns)[1]
        return scores.at[loose].set(drawn)


def unpacked(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The draws' partial autocorrelations by lag, their means, scales and factors."""
    order = draws.shape[-1] - draws.shape[-2] - 2
    partials = draws[..., :order].swapaxes(-1, -2)
    return partials, draws[..., order], draws[..., order + 1], draws[..., order + 2 :]


def block_rows(rows: int) -> int:
    return math.ceil(math.sqrt(rows) / 2)


def burg(
    series: Float[Array, "inputs rows"], weights: Float[Array, " rows"], order: int
) -> tuple[Float[Array, "order inputs"], Float[Array, "inputs rows"]]:
    """Partial autocorrelations, and the errors of prediction from row ``order`` on."""
    times = jnp.arange(len(weights))

    def stage(errors: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], Array]:
        forward = errors[0]
        backward = jnp.roll(errors[1], 1, axis=1)
        counted = weights * (times > lag)
        squares = product(forward**2 + backward**2, counted)
        partial = 2 * product(forward * backward, counted) / squares
        partial = jnp.clip(partial, -_MOST_PARTIAL, _MOST_PARTIAL)[:, None]
        return (forward - partial * backward, backward - partial * forward), partial[:, 0]

    (errors, _), partials = jax.lax.scan(stage, (series, series), jnp.arange(order))
    return partials, errors


def _block_weights(key: PRNGKeyArray, rows: int, length: int) -> Float[Array, " rows"]:
    """One exponential a block. The blocks start at a random row, so that no cut is special."""
    draws = exponential(key, (rows // length + 3,))
    offset = (jnp.exp(-draws[0]) * length).astype(jnp.int32)
    return jax.lax.dynamic_slice_in_dim(jnp.repeat(draws[1:], length), offset, rows)
