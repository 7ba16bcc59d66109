"""The posterior of a time series, from the chains' draws, and how it widens the marginals'.

A stretch of a slow series can sit wholly high or low, and vary less than the series does in the
long run. Each draw therefore has a mean and a scale for each column's scores, and the row weights
are tilted until the scores have them. Every kind of marginal is then fitted under those weights.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import fdtri

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags, with_autocorrelations
from jaxinput.errors import InputError
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import stored_place
from jaxinput.inference.checks.evidence import FALSE_ALARM_RATE, ratio
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.gaps import skewed_columns
from jaxinput.inference.methods.series_samplers import block_rows, own_lag_parts, var_parts
from jaxinput.numerics import autoregression
from jaxinput.numerics.arrays import float_type, to_device

Process = Autoregressive | OwnLags
ByColumn = Float[Array, "inputs rows"]

# Weights cannot move a distribution beyond its data, and further than this they rest on a few rows.
_MOST_SHIFT = 2.0
_LEAST_SCALE = 0.5
_MOST_SCALE = 1.6
_TILTS = 2
_MOST_LOG_FACTOR = 5.0
_MOST_WEIGHT = 60.0

_FREQUENCIES = 512

_STRETCHES = 12
_LEAST_EXCESS = 2.0


class SerialPosterior(DependencePosterior):
    processes: Process
    """The chains' draws, along a leading axis. Each is stationary."""
    best: Process
    matrices: Float[Array, "draws inputs inputs"]
    shifts: Float[Array, "draws inputs"]
    scales: Float[Array, "draws inputs"]
    scores: ByColumn
    """Latent scores, with mean 0 in each season and variance 1 over the ``seen`` cells."""
    seen: Bool[Array, "inputs rows"]
    season: Int[Array, " rows"]
    seasons: int = eqx.field(static=True)

    name: ClassVar[str] = "varta"
    is_serial: ClassVar[bool] = True
    is_full_gaussian: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Process:
        return jax.tree.map(lambda leaf: leaf[self._entry(index)], self.processes)

    def estimate(self) -> Process:
        return self.best

    @property
    def correlation(self) -> Array:
        return self.matrices

    def marginal_weights(self, key: PRNGKeyArray, index: Array, weights: Array) -> ByColumn:
        inputs, rows = self.scores.shape
        # Columns that have weights of their own also take their means from different draws.
        entries = self._entry(index + jnp.arange(inputs) * (weights.ndim > 1)), jnp.arange(inputs)
        shift = self.shifts[entries][:, None]
        scale = self.scales[entries][:, None]
        if self.seasons > 1:
            # The seasons' means err as they would in another series of this length.
            series = self.draw(key, index, None).scores(key, rows, 1)[:, :, 0]
            total = (series * self.seen).sum(axis=1, keepdims=True)
            overall = total / jnp.maximum(self.seen.sum(axis=1, keepdims=True), 1)
            shift = shift + self._season_mean(series - overall, 1.0 * self.seen)
        shift = jnp.clip(shift, -_MOST_SHIFT, _MOST_SHIFT)
        scale = jnp.clip(scale, _LEAST_SCALE, _MOST_SCALE)
        wanted = ((self.scores - shift) / scale) ** 2

        def tilt(_: Array, tilted: ByColumn) -> ByColumn:
            """Multiply by the normal density wanted, over the one that the scores have."""
            counted = tilted * self.seen
            squares = (self.scores - self._season_mean(self.scores, counted)) ** 2
            total = counted.sum(axis=1, keepdims=True)
            variance = _ratio((counted * squares).sum(axis=1, keepdims=True), total)
            exponent = self.seen * (_ratio(squares, variance) - wanted) / 2
            tilted = tilted * jnp.exp(jnp.clip(exponent, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR))
            return tilted / jnp.where(self.seen, self._season_mean(tilted, 1.0 * self.seen), 1)

        tilted = jax.lax.fori_loop(0, _TILTS, tilt, jnp.broadcast_to(weights, (inputs, rows)))
        # A marginal's prior competes with the total, which must stay as it was drawn.
        level = jnp.where(self.seen, self._season_mean(weights, 1.0 * self.seen), 1)
        return jnp.minimum(tilted * level, _MOST_WEIGHT)

    def _entry(self, index: Array) -> Array:
        return stored_place(index, len(self.shifts))

    def _season_mean(self, values: Array, weights: ByColumn) -> Array:
        """For each cell, the weighted mean of its column in its season."""
        both = jnp.stack([values * weights, weights])
        if self.seasons == 1:
            return _ratio(*both.sum(axis=2, keepdims=True))
        return _ratio(*jax.ops.segment_sum(both.T, self.season, self.seasons).T)[:, self.season]


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, jnp.inf)


class _Draws(NamedTuple):
    """The chains' draws. Shifts and scales are of the free columns, and the rest of all columns."""

    processes: Process
    best: Process
    matrices: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray


def _cross_lag_draws(recorded: np.ndarray, embedding: np.ndarray) -> _Draws:
    """Processes with cross-lags, from the chains' record.

    The estimate has the draws' mean correlations, since mean coefficients need not be stationary.
    """
    coefficients, intercepts, innovation = var_parts(recorded)
    if not coefficients.any(axis=(1, 2, 3)).all():
        raise InputError(
            "No stationary process fits these rows, which drift like a trend or a random walk. Fit "
            "their differences, or use TimeSeries(cross_lags=False)."
        )
    covariances = autoregression.autocovariances(coefficients, innovation, coefficients.shape[1])
    pull = np.eye(innovation.shape[-1]) - coefficients.sum(axis=1)
    means = np.linalg.solve(pull, intercepts[..., None])[..., 0]
    lagged = embedding @ autoregression.as_correlations(covariances) @ embedding.T
    lagged[:, 0] += _constants(embedding)
    scales = np.sqrt(covariances[:, 0].diagonal(axis1=1, axis2=2))
    processes = with_autocorrelations(lagged)
    best = with_autocorrelations(lagged.mean(axis=0))
    return _Draws(processes, best, lagged[:, 0], means, scales)


def _own_lag_draws(recorded: np.ndarray, embedding: np.ndarray, snapshots: np.ndarray) -> _Draws:
    """Processes with own lags, from the chains' record and their states of the latent scores.

    Columns also move together through what they share of the past, which this process lacks, so
    the innovations' own correlations would leave a row's too weak. The draws are centred on the
    scores' correlations instead, and vary as the innovations' do, but as widely as a series' must.
    """
    partials, means, scales, factors = own_lag_parts(recorded)
    frequencies = max(_FREQUENCIES, 8 * partials.shape[1])
    mean_partials = partials.mean(axis=0)
    observed = np.mean([np.atleast_2d(np.corrcoef(scores)) for scores in snapshots], axis=0)
    widening = np.sqrt(autoregression.correlation_inflation(mean_partials, frequencies))
    mean_matrix = sum(factor.astype(float) @ factor.T for factor in factors) / len(factors)
    originals = np.eye(len(embedding), dtype=embedding.dtype)[np.abs(embedding).argmax(axis=0)]

    def matched(lag_partials: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factor that comes nearest to these correlations, and those that it gives."""
        alike = autoregression.own_autocorrelations(lag_partials, 0, frequencies)[0]
        needed = np.clip(wanted / np.where(np.abs(alike) > 1e-6, alike, np.inf), -1, 1)
        factor = autoregression.symmetric_root(needed)
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        given = embedding @ (alike * (factor @ factor.T)) @ embedding.T
        return embedding @ factor @ originals + _constants(embedding), given + _constants(embedding)

    # One draw at a time, since all their spectra together would not fit in memory.
    roots, matrices = np.empty((2, len(factors), len(embedding), len(embedding)), float_type())
    for at, factor in enumerate(factors):
        wanted = observed + widening * (factor.astype(float) @ factor.T - mean_matrix)
        np.fill_diagonal(wanted, 1)
        roots[at], matrices[at] = matched(partials[at], wanted)
    copies = np.abs(embedding).T
    best_root = matched(mean_partials, observed)[0]
    best = OwnLags(to_device(mean_partials @ copies), to_device(best_root))
    processes = OwnLags(to_device(partials @ copies), to_device(roots))
    return _Draws(processes, best, matrices, means, scales)


def series_posterior(
    rows: DataSet, recorded: np.ndarray, snapshots: np.ndarray, seen: np.ndarray, cross_lags: bool
) -> SerialPosterior:
    """Join the chains' record with their last state of the free columns' latent scores."""
    embedding = rows.free.embedding
    if cross_lags:
        draws = _cross_lag_draws(recorded, embedding)
    else:
        draws = _own_lag_draws(recorded, embedding, snapshots)
    scores = snapshots[-1]
    season = np.zeros(rows.table.rows, int) if rows.seasons is None else rows.seasons.of_row
    sums = np.stack([np.bincount(season, column) for column in scores * seen])
    counts = np.stack([np.bincount(season, column) for column in seen])
    centred = (scores - ratio(sums, counts)[:, season]) * seen
    standard = ratio(centred, np.sqrt((centred**2).sum(axis=1) / seen.sum(axis=1))[:, None])
    # Where gaps hide a high or a low spell, the draws agree that the observed cells are off centre.
    # That moves the marginals that are corrected, and in the others counts as doubt, both ways.
    signs = np.resize([1, -1], len(draws.shifts))[:, None].repeat(len(embedding), axis=1)
    signs[:, skewed_columns(rows, snapshots)] = 1
    shifts = (signs * (draws.shifts @ embedding.T)).astype(float_type())
    # A level that drifts more slowly than the process can follow is in more doubt.
    excess = _excess_variance(draws.best, embedding @ scores)
    copies = np.abs(embedding)
    return SerialPosterior(
        processes=draws.processes,
        best=draws.best,
        matrices=to_device(draws.matrices),
        shifts=to_device(shifts + (np.sqrt(excess) - 1) * (shifts - shifts.mean(axis=0))),
        scales=to_device(draws.scales @ copies.T + ~copies.any(axis=1)),
        scores=to_device(embedding @ standard),
        seen=to_device(copies @ seen > 0),
        season=to_device(season.astype(np.int32)),
        seasons=int(season.max()) + 1,
    )


def _constants(embedding: np.ndarray) -> np.ndarray:
    return np.diag(~embedding.any(axis=1))


def _excess_variance(process: Process, scores: np.ndarray) -> np.ndarray:
    """How many times more the errors' means vary over long stretches than the draws suppose."""
    order = process.order
    rows = scores.shape[1]
    past = (scores[:, order - lag : rows - lag] for lag in range(1, order + 1))
    if isinstance(process, OwnLags):
        terms = zip(
            autoregression.own_coefficients(np.asarray(process.partials)), past, strict=True
        )
        errors = scores[:, order:] - sum(a[:, None] * z for a, z in terms)
        block = block_rows(rows)
    else:
        terms = zip(np.asarray(process.coefficients), past, strict=True)
        errors = scores[:, order:] - sum(a @ z for a, z in terms)
        block = 1
    each = (rows - order) // (block * _STRETCHES)
    if each < 2:
        return np.ones(len(scores))
    means = errors[:, : _STRETCHES * each * block].reshape(-1, _STRETCHES, each, block).mean(axis=3)
    between = each * means.mean(axis=2).var(axis=1, ddof=1)
    bar = fdtri(_STRETCHES - 1, _STRETCHES * (each - 1), 1 - FALSE_ALARM_RATE / len(scores))
    clear = ratio(between, means.var(axis=2, ddof=1).mean(axis=1)) > bar
    excess = clear * ratio(between, means.var(axis=(1, 2), ddof=1))
    return np.where(excess > _LEAST_EXCESS, excess, 1)
