"""The two samplers of a time series, with cross-lags or own lags, and the scores that they update.

A value that is alone at its rank has the normal score of that rank. A tie or a censored value
lies between the scores of the shares below and through it, and a gap anywhere.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtri

from jaxinput.dependence.autoregressive import predictors
from jaxinput.inference.chains import Sampler
from jaxinput.inference.ranks import redraw_between
from jaxinput.numerics import autoregression
from jaxinput.numerics.arrays import AnyArray, as_floats, to_device
from jaxinput.numerics.matrices import (
    correlation_factor,
    product,
    solve_lower,
    solve_lower_transposed,
    stable_cholesky,
)
from jaxinput.numerics.normal import truncated_normal
from jaxinput.numerics.stack import choose
from jaxinput.numerics.streams import exponential, gamma, open_uniform

# The companion matrix must have shrunk after 2 to this power of rows.
_SQUARINGS = 14

_MOST_PARTIAL = 0.9999


class ScoreIntervals(NamedTuple):
    """The range of each latent score. The first three arrays are (inputs, rows)."""

    lower: AnyArray
    upper: AnyArray
    guess: AnyArray
    """A starting value: for a gap, on the line between the scores on its two sides."""
    loose: AnyArray
    """The positions of the columns in which some score is not fixed."""

    @staticmethod
    def from_shares(start: np.ndarray, end: np.ndarray, alone: np.ndarray) -> "ScoreIntervals":
        middle = ndtri((start + end) / 2)
        times = np.arange(start.shape[1])
        lower, upper = (np.where(alone, middle, ndtri(np.clip(s, 0, 1))) for s in (start, end))
        seen = np.isfinite(lower) | np.isfinite(upper)
        guess = [np.interp(times, times[at], z[at]) for at, z in zip(seen, middle, strict=True)]
        loose = np.flatnonzero(~alone.all(axis=1)).astype(np.int32)
        return ScoreIntervals(*map(to_device, (lower, upper, np.stack(guess), loose)))

    @property
    def seen(self) -> AnyArray:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def starting_scores(self, key: PRNGKeyArray) -> Float[Array, "inputs rows"]:
        """Scores move slowly in a long gap of a smooth series, so they start smooth there."""
        drawn = truncated_normal(open_uniform(key, self.lower.shape), self.lower, self.upper)
        return jnp.where(self.seen, drawn, self.guess)

    def seen_moments(self, scores: Array) -> tuple[Array, Array]:
        """Each column's mean and standard deviation, leaving its gaps out."""
        shares = self.seen / self.seen.sum(axis=1, keepdims=True)
        mean = (shares * scores).sum(axis=1)
        return mean, jnp.sqrt((shares * (scores - mean[:, None]) ** 2).sum(axis=1))


def _update_series(
    uniform: Float[Array, " rows"],
    scores: Float[Array, " rows"],
    bounds: tuple[Array, Array],
    residuals: Float[Array, "parts rows"],
    effects: Float[Array, "span parts"],
) -> tuple[Array, Array]:
    """Redraw one column's scores, and return them with the residuals that they then leave.

    The residuals are independent standard normals, and a score adds ``effects[k]`` times itself
    to those k rows later. The first rows lack a whole past, so they have no residuals and are
    standard normal themselves. Rows a span apart share no residual, and move in one vector step.
    """
    span = len(effects)
    rows = len(scores)
    width = math.ceil(rows / span) + 1

    def by_phase(series: Array) -> Array:
        padding = [(0, 0)] * (series.ndim - 1) + [(0, width * span - rows)]
        return jnp.moveaxis(jnp.pad(series, padding).reshape(*series.shape[:-1], -1, span), -1, 0)

    def in_order(phases: Array) -> Array:
        return jax.lax.collapse(jnp.moveaxis(phases, 0, -1), -2)[..., :rows]

    def counted(phase: Array | int) -> Array:
        """Whether there is a residual at each lag after each row of a phase."""
        times = phase + np.arange(span)[:, None] + span * np.arange(width)
        return as_floats((times >= span - 1) & (times < rows))

    def moved(ahead: Array, drawn: Array, current: Array, phase: Array | int) -> Array:
        """The residuals after a phase's move, turned so that they follow the next phase's rows."""
        ahead = ahead + effects[..., None] * (counted(phase) * (drawn - current))[:, None]
        return jnp.concatenate([ahead[1:], jnp.roll(ahead[:1], -1, axis=-1)])

    # A move is applied in the next step, or XLA would draw each score again for every lag.
    def update_phase(last: tuple[Array, ...], cells: tuple[Array, ...]) -> tuple[tuple, None]:
        ahead, phases = last
        phase, uniform, current, before, lower, upper = cells
        ahead = moved(ahead, phases[phase - 1], before, phase - 1)
        has = counted(phase)
        precision = 1 - has[0] + (has * (effects**2).sum(axis=1)[:, None]).sum(axis=0)
        slope = (1 - has[0]) * current + (ahead * effects[..., None]).sum(axis=(0, 1))
        mean = current - slope / precision
        spread = jax.lax.rsqrt(precision)
        drawn = jnp.where(
            lower < upper, redraw_between(uniform, lower, upper, mean, spread), current
        )
        return (ahead, phases.at[phase].set(drawn)), None

    ahead = by_phase(residuals * (np.arange(rows) >= span - 1))
    ahead = jnp.concatenate([jnp.roll(ahead[-1:], 1, axis=-1), ahead[:-1]])
    current = by_phase(scores)
    cells = (
        jnp.arange(span),
        by_phase(uniform),
        current,
        jnp.roll(current, 1, 0),
        *map(by_phase, bounds),
    )
    ahead, drawn = jax.lax.scan(update_phase, (ahead, current), cells)[0]
    ahead = moved(ahead, drawn[-1], current[-1], span - 1)
    return in_order(drawn), in_order(jnp.roll(ahead, 1, axis=-1))


class VarParameters(NamedTuple):
    weights: Float[Array, "inputs regressors"]
    """The coefficients of the past rows, laid end to end, and then the intercept."""
    root: Float[Array, "inputs inputs"]
    """A factor of the innovations' covariance."""
    whitener: Float[Array, "inputs inputs"]
    """The inverse of that factor."""


class VarState(NamedTuple):
    scores: Float[Array, "inputs rows"]
    process: VarParameters


class VarNoise(NamedTuple):
    key: PRNGKeyArray
    chi_squares: Float[Array, " inputs"]
    normals: Float[Array, "inputs regressors+inputs"]


class VarSampler(Sampler):
    """Gibbs sampling of a full vector autoregression, cut down to stationary coefficients.

    The prior is the conjugate normal and inverse Wishart. The process has its own mean and scale,
    which say how far the data's marginals may be from the truth.

    A draw has a row for each input: its coefficients, its intercept and its row of the factor. They
    are in the units in which each column's observed scores have mean 0 and variance 1.
    """

    intervals: ScoreIntervals
    order: int = eqx.field(static=True)
    ridge: float = eqx.field(static=True, default=0.1)
    """The prior's precision for each coefficient, and its scale for the covariance."""

    def start(self, key: PRNGKeyArray) -> VarState:
        inputs = len(self.intervals.lower)
        blank = VarParameters(jnp.zeros((inputs, inputs * self.order + 1)), *[jnp.eye(inputs)] * 2)
        return VarState(self.intervals.starting_scores(key), blank)

    def noise(self, key: PRNGKeyArray, sweeps: int) -> VarNoise:
        inputs, rows = self.intervals.lower.shape
        keys = jax.random.split(key, sweeps + 2)
        freedom = inputs + 2.0 + rows - self.order - jnp.arange(inputs)
        chi_squares = 2 * gamma(keys[0], jnp.broadcast_to(freedom / 2, (sweeps, inputs)))
        normals = jax.random.normal(keys[1], (sweeps, inputs, inputs * (self.order + 1) + 1))
        return VarNoise(keys[2:], chi_squares, normals)

    def sweep(self, state: VarState, noise: VarNoise) -> tuple[VarState, Array]:
        scores = state.scores
        past = [scores[:, self.order - lag : -lag] for lag in range(1, self.order + 1)]
        design = jnp.concatenate([*past, jnp.ones_like(past[0][:1]), scores[:, self.order :]])
        proposal = self._conjugate_draw(design, noise)
        # Keeping the last draw in place of one that is not stationary is a Metropolis step.
        process = choose(_is_stationary(proposal.weights[:, :-1]), proposal, state.process)
        draw = self._standardised(process, scores)
        if len(self.intervals.loose):
            scores = self._update_latent(scores, process, design, noise.key)
        return VarState(scores, process), draw

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        coefficients, _, innovation = var_parts(draws)
        pairs = autoregression.as_correlations(innovation[..., None, :, :])
        pairs = pairs[..., 0, *np.triu_indices(pairs.shape[-1], 1)]
        return np.concatenate([coefficients.reshape(*draws.shape[:2], -1), pairs], axis=-1)

    def _conjugate_draw(self, design: Array, noise: VarNoise) -> VarParameters:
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
        intercept = process.weights[:, -1] - mean + product(slopes, jnp.tile(mean, self.order))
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
            drawn, residuals = _update_series(
                uniform, current, (least, greatest), residuals, effect
            )
            return residuals, drawn

        uniforms = open_uniform(key, (len(loose), scores.shape[1]))
        columns = (uniforms, *(part[loose] for part in (scores, lower, upper, effects)))
        return scores.at[loose].set(jax.lax.scan(update, residuals, columns)[1])


def var_parts(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The draws' coefficients by lag, their intercepts and their innovations' covariances."""
    draws = draws.astype(float)
    inputs = draws.shape[-2]
    root = draws[..., -inputs:]
    coefficients = autoregression.by_lag(draws[..., : -inputs - 1])
    return coefficients, draws[..., -inputs - 1], root @ root.mT


def _is_stationary(slopes: Float[Array, "inputs past"]) -> Array:
    """No root is larger than a power's norm, so a norm below 1 is a proof."""
    inputs, size = slopes.shape
    step = jnp.vstack([slopes, jnp.eye(size - inputs, size)])

    def squared(_: Array, power: Array) -> Array:
        # Subnormal numbers are slow.
        return product(*[jnp.where(jnp.abs(power) < 1e-12, 0, power)] * 2)

    return (jax.lax.fori_loop(0, _SQUARINGS, squared, step) ** 2).sum() < 1


class OwnLagState(NamedTuple):
    scores: Float[Array, "inputs rows"]
    unshared: Float[Array, " inputs"]
    """The share of each innovation's variance that the others do not explain."""


class OwnLagSampler(Sampler):
    """Draws of a process in which each latent score follows only its own past.

    Such a process is at best near the truth, and its likelihood would give up each column's own
    autocorrelations to explain their differences. So a draw is Burg's estimate for each column,
    under Dirichlet weights that blocks of rows share. It is always stationary, and the blocks carry
    into the draws whatever the process leaves out. Ties and gaps are filled afresh under each draw.

    A draw has a row for each input: its partial autocorrelations, mean, scale and row of the
    factor. The mean and the scale are in the units of :class:`VarSampler`.
    """

    intervals: ScoreIntervals
    order: int = eqx.field(static=True)

    def start(self, key: PRNGKeyArray) -> OwnLagState:
        return OwnLagState(self.intervals.starting_scores(key), jnp.ones(len(self.intervals.lower)))

    def noise(self, key: PRNGKeyArray, sweeps: int) -> PRNGKeyArray:
        return jax.random.split(key, (sweeps, 2))

    def sweep(self, state: OwnLagState, noise: PRNGKeyArray) -> tuple[OwnLagState, Array]:
        scores = state.scores
        inputs, rows = state.scores.shape
        weights = _block_weights(noise[0], rows, block_rows(rows) if self.order else 1)
        centre = scores.mean(axis=1)
        partials, errors = _burg(scores - centre[:, None], weights, self.order)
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
            # Observed cells have standard scores, but beside gaps they may be untypical of their
            # column. Only scores that are bounded on both sides can fix a scale.
            seen = self.intervals.seen
            has_gaps = seen.any(axis=1) & ~seen.all(axis=1)
            bounded = jnp.isfinite(self.intervals.lower) & jnp.isfinite(self.intervals.upper)
            has_own_scale = has_gaps & (2 * bounded.sum(axis=1) > seen.sum(axis=1))
            innovations = errors + jnp.where(has_gaps, -drift, centre * gain)[:, None]
            scales = jnp.where(has_own_scale, spread, 1)
            scores = self._update_latent(scores, innovations, scales, partials, precision, noise[1])
        draw = jnp.column_stack([partials.T, mean, spread / seen_spread, factor])
        return OwnLagState(scores, 1 / jnp.diag(precision)), draw

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        partials, *_, factor = own_lag_parts(draws)
        pairs = (factor @ factor.mT)[..., *np.triu_indices(factor.shape[-1], 1)]
        return np.concatenate([partials.reshape(*draws.shape[:2], -1), pairs], axis=-1)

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
            drawn, after = _update_series(uniform, current, (least, greatest), before, effects)
            moved = standard[position] + (after - before)[0] / sharpness
            return jax.lax.dynamic_update_index_in_dim(standard, moved, position, 0), drawn

        uniforms = open_uniform(key, (len(loose), scores.shape[1]))
        parts = (part[loose] for part in (scores, lower, upper, filters, precision))
        columns = (loose.astype(jnp.uint32), uniforms, *parts)
        drawn = jax.lax.scan(update, innovations / spreads[:, None], columns)[1]
        return scores.at[loose].set(drawn)


def own_lag_parts(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The draws' partial autocorrelations by lag, their means, scales and factors."""
    order = draws.shape[-1] - draws.shape[-2] - 2
    return draws[..., :order].mT, draws[..., order], draws[..., order + 1], draws[..., order + 2 :]


def block_rows(rows: int) -> int:
    return math.ceil(math.sqrt(rows) / 2)


def _burg(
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
