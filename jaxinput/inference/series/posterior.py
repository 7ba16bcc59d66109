"""The posterior of a time series, and how it widens that of the marginals.

A stretch of a slow series can sit wholly high or low, and vary less than the series does in the
long run. Each draw therefore has a mean and a scale for each column's scores, and the row weights
are tilted until the scores have them. Every kind of marginal is then fitted under those weights.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import stored_place

ByColumn = Float[Array, "inputs rows"]

# Weights cannot move a distribution beyond its data, and further than this they rest on a few rows.
_MOST_SHIFT = 2.0
_LEAST_SCALE = 0.5
_MOST_SCALE = 1.6
_TILTS = 2
_MOST_LOG_FACTOR = 5.0
_MOST_WEIGHT = 60.0


class SerialPosterior(DependencePosterior):
    processes: Autoregressive | OwnLags
    """The chains' draws, along a leading axis. Each is stationary."""
    best: Autoregressive | OwnLags
    matrices: Float[Array, "draws inputs inputs"]
    shifts: Float[Array, "draws inputs"]
    scales: Float[Array, "draws inputs"]
    scores: ByColumn
    """Of mean 0 in each season and variance 1, over the cells that are ``seen``."""
    seen: Bool[Array, "inputs rows"]
    season: Int[Array, " rows"]
    seasons: int = eqx.field(static=True)

    name: ClassVar[str] = "varta"
    is_serial: ClassVar[bool] = True
    is_full_gaussian: ClassVar[bool] = True

    def draw(
        self, key: PRNGKeyArray, index: Array, weights: RowWeights | None
    ) -> Autoregressive | OwnLags:
        return jax.tree.map(lambda leaf: leaf[self._entry(index)], self.processes)

    def estimate(self) -> Autoregressive | OwnLags:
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
            overall = (series * self.seen).sum(axis=1, keepdims=True) / self._count()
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

    def _count(self) -> Array:
        return jnp.maximum(self.seen.sum(axis=1, keepdims=True), 1)

    def _season_mean(self, values: Array, weights: ByColumn) -> Array:
        """For each cell, the weighted mean of its column in its season."""
        both = jnp.stack([values * weights, weights])
        if self.seasons == 1:
            return _ratio(*both.sum(axis=2, keepdims=True))
        return _ratio(*jax.ops.segment_sum(both.T, self.season, self.seasons).T)[:, self.season]


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, jnp.inf)
