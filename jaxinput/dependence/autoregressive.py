"""Gaussian autoregressions of unit variance: the base processes of ARTA and VARTA."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import SerialDependence
from jaxinput.numerics import autoregression
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.matrices import product
from jaxinput.numerics.streams import standard_normals

Past = Float[Array, "order inputs replications"]
"""The last rows of scores, the latest first."""

_WARM_UP = 48
_FREQUENCIES = 2**13


class Autoregressive(SerialDependence):
    """A series in which each row of scores is a linear function of the last rows, plus noise.

    A series starts from the stationary distribution. Build one with ``varta``; ``fit`` gives one
    where columns depend on each other's past.

    Args:
        coefficients: A matrix for each lag from 1, by which that earlier row is multiplied.
        factor: The matrix by which independent standard normal noise is multiplied.
        start: A factor of the stationary covariance of the last rows, end to end.
    """

    coefficients: Float[Array, "order inputs inputs"]
    factor: Float[Array, "inputs inputs"]
    start: Float[Array, "past past"]

    @property
    def dimension(self) -> int:
        return self.factor.shape[-1]

    @property
    def order(self) -> int:
        """The number of past rows that a row depends on."""
        return self.coefficients.shape[-3]

    @property
    def matched_lags(self) -> int:
        return self.order

    @property
    def correlation(self) -> Array:
        latest = self.start[..., : self.dimension, :]
        return product(latest, latest.mT)

    def autocorrelations(self, lags: int) -> np.ndarray:
        coefficients = np.asarray(self.coefficients, float)
        factor = np.asarray(self.factor, float)
        lagged = autoregression.autocovariances(coefficients, factor @ factor.T, lags)
        return autoregression.as_correlations(lagged)

    def run(
        self, key: PRNGKeyArray, state: Past | None, horizon: int, replications: int
    ) -> tuple[Array, Past]:
        fresh = self.order if state is None else 0
        noise = standard_normals(key, (self.dimension, (fresh + horizon) * replications))
        if state is None:
            first = noise[:, : fresh * replications].reshape(-1, replications)
            state = product(self.start, first).reshape(self.order, -1, replications)
        effects = jnp.swapaxes(self.coefficients, 1, 2)[..., None]

        def step(past: Past, shock: Array) -> tuple[Past, Array]:
            row = shock + (effects * past[:, :, None]).sum(axis=(0, 1))
            return _with_latest(past, row), row

        shocks = _shocks_by_step(self.factor, noise[:, fresh * replications :], replications)
        state, rows = jax.lax.scan(step, state, shocks)
        return jnp.swapaxes(rows, 0, 1), state


class OwnLags(SerialDependence):
    """A series in which each input follows its own past alone, and a row's noise is correlated.

    Each score is stationary from the first row. Correlations between inputs of unlike memory take
    some rows to settle, so 48 rows and the order are drawn first and discarded.

    Args:
        partials: The partial autocorrelations, by lag and input. Any between −1 and 1 give a
            stationary series.
        factor: A factor of the noise's correlation matrix.
    """

    partials: Float[Array, "order inputs"]
    factor: Float[Array, "inputs inputs"]

    @property
    def dimension(self) -> int:
        return self.factor.shape[-1]

    @property
    def order(self) -> int:
        """The number of past rows that a row depends on."""
        return self.partials.shape[-2]

    @property
    def matched_lags(self) -> int:
        return self.order

    @property
    def correlation(self) -> Array:
        return to_device(self.autocorrelations(0)[0])

    def autocorrelations(self, lags: int) -> np.ndarray:
        partials = np.asarray(self.partials, float)
        factor = np.asarray(self.factor, float)
        alike = autoregression.own_autocorrelations(partials, lags, max(_FREQUENCIES, 4 * lags))
        return alike * (factor @ factor.T)

    def run(
        self, key: PRNGKeyArray, state: Past | None, horizon: int, replications: int
    ) -> tuple[Array, Past]:
        unused = self.order + _WARM_UP if state is None else 0
        noise = standard_normals(key, (self.dimension, (unused + horizon) * replications))
        coefficients, spreads = predictors(self.partials)
        # Until there is a whole past, a row is predicted from as many rows as there are.
        earlier = 0 if state is None else self.order
        known = jnp.minimum(jnp.arange(unused + horizon) + earlier, self.order)

        def step(past: Past, entry: tuple[Int[Array, ""], Array]) -> tuple[Past, Array]:
            rows_known, shock = entry
            weights = jax.lax.dynamic_index_in_dim(coefficients, rows_known, keepdims=False)
            row = shock + (weights[..., None] * past).sum(axis=0)
            return _with_latest(past, row), row

        shocks = _shocks_by_step(self.factor, noise, replications) * spreads[known][..., None]
        if state is None:
            state = jnp.zeros((*self.partials.shape, replications))
        state, rows = jax.lax.scan(step, state, (known.astype(jnp.uint32), shocks))
        return jnp.swapaxes(rows[unused:], 0, 1), state


def with_autocorrelations(lagged: np.ndarray) -> Autoregressive:
    """The process with these valid correlations at lags 0 to its order, or a batch of them."""
    coefficients, innovation = autoregression.yule_walker(lagged)
    past = autoregression.block_toeplitz(lagged[..., :-1, :, :])
    roots = map(autoregression.symmetric_root, (innovation, past))
    return Autoregressive(to_device(coefficients), *map(to_device, roots))


def predictors(
    partials: Float[Array, "order inputs"],
) -> tuple[Float[Array, "known order inputs"], Float[Array, "known inputs"]]:
    """For 0, 1, … known rows: each input's coefficients on them, and the spread left over."""
    lags = jnp.arange(len(partials))

    def step_up(before: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        lag, partial = entry
        mirrored = jnp.roll(before[::-1], lag, axis=0)
        return jnp.where((lags == lag)[:, None], partial, before - partial * mirrored), before

    last, earlier = jax.lax.scan(step_up, jnp.zeros_like(partials), (lags, partials))
    left = jnp.concatenate([jnp.ones((1, partials.shape[1])), (1 - partials) * (1 + partials)])
    return jnp.concatenate([earlier, last[None]]), jnp.sqrt(jnp.cumprod(left, axis=0))


def _shocks_by_step(factor: Array, noise: Array, replications: int) -> Array:
    return jnp.swapaxes(product(factor, noise).reshape(len(factor), -1, replications), 0, 1)


def _with_latest(past: Past, row: Array) -> Past:
    return jnp.concatenate([row[None], past[:-1]])
