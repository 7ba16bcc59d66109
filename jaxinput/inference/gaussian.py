"""The posterior of a full Gaussian correlation matrix, from the rank likelihood."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.gaussian import Gaussian
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import Trace, stored_place
from jaxinput.numerics.matrices import correlation_factor, product
from jaxinput.numerics.streams import gamma

MOST_INPUTS = 300


class GaussianPosterior(DependencePosterior):
    matrices: Float[Array, "draws inputs inputs"]
    scores: Float[Array, "snapshots inputs rows"]
    guesses: Float[Array, "snapshots inputs free"] | None = None
    """A factor of the guessed covariance, in the units of each snapshot's scores."""
    guess_rows: Float[Array, ""] | None = None

    name: ClassVar[str] = "gaussian"
    is_full_gaussian: ClassVar[bool] = True

    @staticmethod
    def from_trace(trace: Trace) -> "GaussianPosterior":
        return GaussianPosterior(*(part.reshape(-1, *part.shape[2:]) for part in trace))

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Gaussian:
        if weights is None:
            matrix = self.matrices[stored_place(index, len(self.matrices))]
            return Gaussian(correlation_factor(matrix))
        place = stored_place(index, len(self.scores))
        scores = self.scores[place]
        centred = scores - (scores * weights).sum(axis=1, keepdims=True) / weights.sum()
        scatter = product(centred * weights, centred.T)
        if self.guesses is not None and self.guess_rows is not None:
            scatter += _guessed_scatter(key, self.guesses[place], self.guess_rows)
        return Gaussian(correlation_factor(scatter))

    def estimate(self) -> Gaussian:
        return Gaussian(correlation_factor(self.matrices.mean(axis=0)))

    @property
    def correlation(self) -> Array:
        return self.matrices


def _guessed_scatter(key: PRNGKeyArray, factor: Array, rows: Array) -> Array:
    """That of the rows that a guess stands for, drawn afresh by Bartlett's decomposition."""
    (normal_key, gamma_key) = jax.random.split(key)
    free = factor.shape[1]
    # Fewer rows than columns have a Wishart law only in whole numbers.
    freedom = jnp.maximum(jnp.ceil(rows) - jnp.arange(free), 0)
    bartlett = jnp.tril(jax.random.normal(normal_key, (free, free)), -1) * (freedom > 0)
    root = product(factor, bartlett + jnp.diag(jnp.sqrt(2 * gamma(gamma_key, freedom / 2))))
    return product(root, root.T) * rows / jnp.ceil(rows)
