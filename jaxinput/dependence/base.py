"""The interface that every dependence shares, and independence."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.streams import standard_normals

Scores = Float[Array, "inputs rows"]


class Dependence(eqx.Module):
    """How inputs move together: the interface that every dependence shares.

    A dependence is a source of standard normal scores, one an input, which ``InputModel`` turns
    into values by the marginals. To write your own, supply ``dimension`` and ``scores``. The other
    methods treat rows as independent, and raise ``InputError`` where a dependence lacks them.

    A value that has a probability of its own stands for an interval of scores, so some methods take
    ``lower`` and ``upper``, which are equal for other values.
    """

    is_serial: ClassVar[bool] = False
    """Whether rows depend on each other, so that a run cannot be drawn in separate parts."""
    gives_rows: ClassVar[Any] = None
    """Whether its scores are those of observed rows. It may be traced, and is None if never."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of inputs."""

    @abc.abstractmethod
    def scores(
        self, key: PRNGKeyArray, horizon: int, replications: int
    ) -> Float[Array, "inputs horizon replications"]:
        """Draw independent runs of scores.

        Args:
            key: A JAX random key.
            horizon: The rows in a run.
            replications: The number of runs.

        Returns:
            An array of (inputs, horizon, replications). The short axis comes first because a CPU
            vectorises along the last.
        """

    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Float[Array, "inputs horizon replications"], Any]:
        """Draw the next rows of some runs.

        Args:
            key: A JAX random key.
            state: What the last call returned, or None to start new runs.
            horizon: The rows to draw.
            replications: The number of runs.

        Returns:
            The scores, laid out as ``scores`` gives them, and the state after them.
        """
        return self.scores(key, horizon, replications), None

    @property
    def matched_lags(self) -> int:
        """The lags whose correlations determine the scores' memory."""
        return 0

    def lagged_correlation(self, lag: int) -> np.ndarray:
        """The base correlations between rows. It does not work under ``jax.jit``.

        Args:
            lag: How many rows apart.

        Returns:
            A matrix whose entry (i, j) is of input i with input j, ``lag`` rows earlier.
        """
        return np.zeros((self.dimension,) * 2) if lag else np.asarray(self.correlation, float)

    @property
    def correlation(self) -> Float[Array, "inputs inputs"]:
        """The base correlation matrix, where the scores are jointly normal."""
        raise self._lacks("a base correlation matrix", "Measure the correlation of a sample.")

    def from_noise(self, noise: Scores) -> Scores:
        """Scores from independent standard normals, each input's from its own and earlier ones.

        Earlier is in the order of sampling, which for all but a vine is that of the inputs.

        Args:
            noise: Independent standard normal values, as (inputs, rows).

        Returns:
            The scores, in the same shape.
        """
        raise self._lacks("a Rosenblatt transform", 'Sample with the method "random".')

    def to_noise(self, scores: Scores) -> Scores:
        """The inverse of ``from_noise``.

        Args:
            scores: Normal scores, as (inputs, rows).

        Returns:
            Values that are independent and standard normal, if the scores come from this
            dependence.
        """
        raise self._lacks("a Rosenblatt transform", "Use a Gaussian dependence.")

    def log_density(self, scores: Scores) -> Float[Array, " rows"]:
        """The logarithm of the copula's density.

        Args:
            scores: Normal scores, as (inputs, rows).

        Returns:
            One number a row.
        """
        raise self._lacks("a density", "Use a Gaussian dependence.")

    def log_mean_density(self, lower: Scores, upper: Scores) -> Float[Array, " rows"]:
        """The logarithm of the copula's mean density over boxes.

        Args:
            lower: Each box's least scores, as (inputs, rows).
            upper: Its greatest scores.

        Returns:
            One number a row.
        """
        raise self._lacks("probabilities for discrete inputs", "Use a Gaussian dependence.")

    def scores_given(
        self,
        key: PRNGKeyArray,
        rows: int,
        positions: tuple[int, ...],
        lower: Float[Array, " given"],
        upper: Float[Array, " given"],
    ) -> Scores:
        """Draw all inputs' scores, given that some lie within bounds.

        Args:
            key: A JAX random key.
            rows: How many to draw.
            positions: The inputs that are given.
            lower: The least score of each.
            upper: The greatest score of each.

        Returns:
            The scores, as (inputs, rows).
        """
        raise self._lacks("conditional sampling", "Use jaxinput.models.sample_where.")

    def _lacks(self, operation: str, remedy: str) -> InputError:
        return InputError(f"{type(self).__name__} dependence does not offer {operation}. {remedy}")


class SerialDependence(Dependence):
    """The interface of a dependence whose rows are one stationary series.

    To write your own, supply ``dimension`` and ``run``.
    """

    is_serial: ClassVar[bool] = True

    @abc.abstractmethod
    def run(
        self, key: PRNGKeyArray, state: Any, horizon: int, replications: int
    ) -> tuple[Float[Array, "inputs horizon replications"], Any]:
        """Draw the next rows of some series.

        Args:
            key: A JAX random key.
            state: What the last call returned, or None to start from the stationary distribution.
            horizon: The rows to draw.
            replications: The number of series.

        Returns:
            The scores, as (inputs, horizon, replications), and the state after them.
        """

    def lagged_correlation(self, lag: int) -> np.ndarray:
        return self.autocorrelations(lag)[lag]

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        return self.run(key, None, horizon, replications)[0]

    def autocorrelations(self, lags: int) -> np.ndarray:
        """The base correlations at every lag up to some limit. It does not work under ``jax.jit``.

        Args:
            lags: The last lag.

        Returns:
            An array whose entry (k, i, j) is of input i with input j, k rows earlier.

        Raises:
            InputError: If the scores are not jointly normal.
        """
        raise InputError(
            f"{type(self).__name__} scores are not jointly normal, so they have no base "
            "correlations. Measure those of a sample."
        )

    def _lacks(self, operation: str, remedy: str) -> InputError:
        return InputError(
            f"{type(self).__name__} dependence does not offer {operation}, since its rows are a "
            "time series. Draw them with model.sample(key, rows)."
        )


class Independent(Dependence):
    """Inputs that have nothing to do with each other.

    Args:
        inputs: How many there are.
    """

    inputs: int = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return self.inputs

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        normals = standard_normals(key, (self.inputs, horizon * replications))
        return normals.reshape(self.inputs, horizon, replications)

    @property
    def correlation(self) -> Array:
        return to_device(np.eye(self.inputs))

    def from_noise(self, noise: Array) -> Array:
        return noise

    def to_noise(self, scores: Array) -> Array:
        return scores

    def log_density(self, scores: Array) -> Array:
        return jnp.zeros_like(scores[0])

    def log_mean_density(self, lower: Array, upper: Array) -> Array:
        return jnp.zeros_like(lower[0])

    def scores_given(
        self, key: PRNGKeyArray, rows: int, positions: tuple[int, ...], lower: Array, upper: Array
    ) -> Array:
        return self.scores(key, rows, 1)[:, :, 0].at[np.array(positions)].set(upper[:, None])
