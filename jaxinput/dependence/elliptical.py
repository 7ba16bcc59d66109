"""The Gaussian copula, in full and by a few factors, and the Student copula."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxinput.dependence.base import Dependence, Scores
from jaxinput.dependence.pairs import checked_degrees
from jaxinput.errors import InputError
from jaxinput.numerics.arrays import (
    Numbers,
    as_floats,
    host_floats,
    is_traced,
    parameter,
    to_device,
)
from jaxinput.numerics.boxes import log_mean_density, normals_within
from jaxinput.numerics.matrices import correlation_factor, product, solve_lower
from jaxinput.numerics.streams import standard_normals
from jaxinput.numerics.student import student_from_score, student_log_density, student_to_score
from jaxinput.runtime.jax_modes import lenient

# Matrices that were typed, or rounded to float32, are this far from exact.
_TOLERANCE = 1e-6


class Gaussian(Dependence):
    """The Gaussian copula, in which the inputs' normal scores are jointly normal.

    Build one with ``from_correlation``. To state the correlations of the values themselves, use
    ``norta``.

    Args:
        factor: A matrix F such that F Fᵀ is the base correlation matrix.
    """

    factor: Float[Array, "inputs inputs"]

    @staticmethod
    def from_correlation(correlation: Numbers) -> "Gaussian":
        """Build the copula from the correlations of the normal scores.

        Args:
            correlation: The base correlation matrix, which may hold entries of 1 or −1.

        Returns:
            The dependence.

        Raises:
            InputError: If it is not a valid correlation matrix. Nothing is repaired.
        """
        if is_traced(correlation):
            return Gaussian(correlation_factor(as_floats(correlation)))
        matrix = checked_correlation(correlation)
        if np.linalg.eigvalsh(matrix)[0] > 1e-12:
            return Gaussian(to_device(np.linalg.cholesky(matrix)))
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        if not is_semidefinite(matrix):
            raise InputError(
                "No normal scores have these correlations together: the matrix has the negative "
                f"eigenvalue {eigenvalues[0]:.3g}. Move its largest entries towards 0."
            )
        factor = eigenvectors * np.sqrt(np.where(eigenvalues > 1e-12, eigenvalues, 0))
        return Gaussian(to_device(factor / np.linalg.norm(factor, axis=1, keepdims=True)))

    @property
    def dimension(self) -> int:
        return self.factor.shape[-1]

    @property
    def correlation(self) -> Float[Array, "inputs inputs"]:
        """The base correlation matrix: that of the normal scores."""
        return product(self.factor, self.factor.mT)

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        noise = standard_normals(key, (self.dimension, horizon * replications))
        return product(self.factor, noise).reshape(self.dimension, horizon, replications)

    def from_noise(self, noise: Array) -> Array:
        return product(self._triangular(), noise)

    def to_noise(self, scores: Array) -> Array:
        return solve_lower(self._invertible(), scores)

    def log_density(self, scores: Array) -> Array:
        factor = self._invertible()
        noise = solve_lower(factor, scores)
        return (scores**2 - noise**2).sum(axis=0) / 2 - jnp.log(jnp.diag(factor)).sum()

    def log_mean_density(self, lower: Array, upper: Array) -> Array:
        factor = self._invertible()
        return log_mean_density(product(factor, factor.T), lower, upper)

    def scores_given(
        self, key: PRNGKeyArray, rows: int, positions: tuple[int, ...], lower: Array, upper: Array
    ) -> Array:
        free_key, given_key = jax.random.split(key)
        places = np.array(positions)
        cross = product(self.factor, self.factor[places].T)
        precision = jnp.linalg.inv(cross[places])
        given = normals_within(given_key, rows, precision, lower, upper)
        # What a regression on the given scores leaves over is independent of them.
        free = self.scores(free_key, rows, 1)[:, :, 0]
        return free + product(product(cross, precision), given - free[places])

    def _triangular(self) -> Float[Array, "inputs inputs"]:
        """The Cholesky factor, found so that it exists with correlations of ±1 too."""
        lower = jnp.linalg.qr(self.factor.T)[1].T
        return lower * jnp.where(jnp.diag(lower) < 0, -1, 1)

    def _invertible(self) -> Float[Array, "inputs inputs"]:
        """The Cholesky factor, or NaN if some score is a function of the others."""
        lower = self._triangular()
        return lower * jnp.where(jnp.diag(lower).min() > 1e-5, 1, jnp.nan)


class Factor(Dependence):
    """A Gaussian copula whose correlations come from a few common factors.

    Its scores are ``loadings @ factors + residuals``, which cost inputs × factors to store and
    sample. Other operations build the full matrix. Build one with ``from_loadings``.

    Args:
        loadings: Each input's correlation with each factor.
        spreads: The residuals' standard deviations, negative where one mirrors its source.
        sources: Whose residual each input takes, if some inputs move exactly together.
    """

    loadings: Float[Array, "inputs factors"]
    spreads: Float[Array, " inputs"]
    sources: Int[Array, " inputs"] | None = None

    @staticmethod
    def from_loadings(loadings: Numbers) -> "Factor":
        """Build the copula from the inputs' correlations with independent factors.

        Args:
            loadings: A row for each input and a column for each factor.

        Returns:
            The dependence.

        Raises:
            InputError: If the squares of a row add up to more than 1.

        Example:
            >>> float(ji.dependence.Factor.from_loadings([[0.5], [0.5]]).correlation[0, 1])
            0.25
        """
        matrix = parameter("The loadings", loadings)
        if matrix.ndim != 2 or not matrix.size:
            raise InputError(f"The loadings need shape (inputs, factors), not {matrix.shape}.")
        shared = (matrix**2).sum(axis=1)
        if not is_traced(shared) and shared.max() > 1 + 1e-6:
            raise InputError(
                f"The squares of an input's loadings cannot add up to more than 1, but those of "
                f"row {int(shared.argmax()) + 1} come to {shared.max():.4g}."
            )
        return Factor(matrix, jnp.sqrt(jnp.maximum(1 - shared, 0)))

    @property
    def dimension(self) -> int:
        return self.loadings.shape[-2]

    @property
    @lenient
    def correlation(self) -> Float[Array, "inputs inputs"]:
        sources = np.arange(self.dimension) if self.sources is None else self.sources
        shared = sources[..., :, None] == sources[..., None, :]
        residual = shared * self.spreads[..., :, None] * self.spreads[..., None, :]
        matrix = jnp.clip(product(self.loadings, self.loadings.mT) + residual, -1, 1)
        return jnp.where(np.eye(self.dimension, dtype=bool), 1, matrix)

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        inputs, factors = self.loadings.shape
        noise = standard_normals(key, (inputs + factors, horizon * replications))
        residuals = noise[:inputs] if self.sources is None else noise[self.sources]
        scores = product(self.loadings, noise[inputs:]) + self.spreads[:, None] * residuals
        return scores.reshape(inputs, horizon, replications)

    def from_noise(self, noise: Array) -> Array:
        return self._full().from_noise(noise)

    def to_noise(self, scores: Array) -> Array:
        return self._full().to_noise(scores)

    def log_density(self, scores: Array) -> Array:
        return self._full().log_density(scores)

    def log_mean_density(self, lower: Array, upper: Array) -> Array:
        return self._full().log_mean_density(lower, upper)

    def scores_given(
        self, key: PRNGKeyArray, rows: int, positions: tuple[int, ...], lower: Array, upper: Array
    ) -> Array:
        return self._full().scores_given(key, rows, positions, lower, upper)

    def _full(self) -> Gaussian:
        return Gaussian.from_correlation(self.correlation)


class StudentCopula(Dependence):
    """The copula of a multivariate t, under which all inputs tend to be extreme at once.

    Build one with ``from_correlation``. A model that has it offers ``log_prob`` for continuous
    inputs only, and neither ``given`` nor ``correlation``.

    Args:
        gaussian: The Gaussian copula that it approaches with many degrees of freedom.
        degrees: The degrees of freedom.
    """

    gaussian: Gaussian
    degrees: Float[Array, ""]

    @staticmethod
    def from_correlation(correlation: Numbers, degrees: ArrayLike) -> "StudentCopula":
        """Build the copula from its correlations and its degrees of freedom.

        Args:
            correlation: The t's own correlation matrix: sin(πτ/2) for Kendall's τ.
            degrees: 2 or more. The fewer, the more joint extremes.

        Returns:
            The dependence.

        Raises:
            InputError: If the matrix is not valid, or the degrees are too few.

        Example:
            >>> ji.dependence.StudentCopula.from_correlation([[1, 0.5], [0.5, 1]], 4).dimension
            2
        """
        return StudentCopula(Gaussian.from_correlation(correlation), checked_degrees(degrees))

    @property
    def dimension(self) -> int:
        return self.gaussian.dimension

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        noise = standard_normals(key, (self.dimension, horizon * replications))
        values = product(self.gaussian.factor, self._spherical(noise))
        return student_to_score(values, self.degrees).reshape(-1, horizon, replications)

    def from_noise(self, noise: Scores) -> Scores:
        return student_to_score(self.gaussian.from_noise(self._spherical(noise)), self.degrees)

    def to_noise(self, scores: Scores) -> Scores:
        spherical = self.gaussian.to_noise(student_from_score(scores, self.degrees))
        before = jnp.cumsum(jnp.pad(spherical[:-1] ** 2, ((1, 0), (0, 0))), axis=0)
        degrees = self.degrees + jnp.arange(self.dimension)[:, None]
        return student_to_score(spherical * jnp.sqrt(degrees / (self.degrees + before)), degrees)

    def log_density(self, scores: Scores) -> Array:
        values = student_from_score(scores, self.degrees)
        square = (self.gaussian.to_noise(values) ** 2).sum(axis=0)
        alone = student_log_density(values**2, self.degrees).sum(axis=0)
        at_centre = self.gaussian.log_density(jnp.zeros_like(scores[:, :1]))
        return at_centre + student_log_density(square, self.degrees, self.dimension) - alone

    def _spherical(self, noise: Scores) -> Scores:
        """Given k coordinates, the next is a t with k more degrees, scaled by their length.

        Unlike a chi-square by rejection, this is smooth in the degrees and in the noise.
        """
        degrees = self.degrees + jnp.arange(self.dimension)[:, None]
        ratios = student_from_score(noise, degrees) * jax.lax.rsqrt(degrees)

        def extend(length: Array, ratio: Array) -> tuple[Array, Array]:
            return jnp.minimum(length * jnp.sqrt(1 + ratio**2), 1e18), length * ratio

        return jax.lax.scan(extend, jnp.full_like(noise[0], jnp.sqrt(self.degrees)), ratios)[1]


def is_semidefinite(correlation: np.ndarray) -> bool:
    return np.linalg.eigvalsh(correlation)[0] >= -_TOLERANCE * len(correlation)


def checked_correlation(correlation: Numbers) -> np.ndarray:
    """A square, symmetric matrix with a unit diagonal and entries between −1 and 1."""
    matrix = host_floats("The correlation matrix", correlation)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"The correlation matrix must be square, not of shape {matrix.shape}.")
    faults = {
        "be symmetric": np.abs(matrix - matrix.T),
        "have 1 on its diagonal": np.diag(np.abs(np.diag(matrix) - 1)),
        "lie between −1 and 1": np.abs(matrix) - 1,
    }
    for rule, excess in faults.items():
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        if excess[row, column] > _TOLERANCE:
            raise InputError(
                f"The correlation matrix must {rule}, but row {row + 1}, column {column + 1} "
                f"is {matrix[row, column]:g}."
            )
    return np.clip((matrix + matrix.T) / 2, -1, 1)
