"""The posterior of a full Gaussian correlation matrix, from the rank likelihood."""

from typing import ClassVar

from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.gaussian import Gaussian
from jaxinput.inference.base import DependencePosterior, RowWeights
from jaxinput.inference.chains import Trace, stored_place
from jaxinput.numerics.matrices import correlation_factor, product

MOST_INPUTS = 300


class GaussianPosterior(DependencePosterior):
    matrices: Float[Array, "draws inputs inputs"]
    scores: Float[Array, "snapshots inputs rows"]

    name: ClassVar[str] = "gaussian"
    is_full_gaussian: ClassVar[bool] = True

    @staticmethod
    def from_trace(trace: Trace) -> "GaussianPosterior":
        return GaussianPosterior(*(part.reshape(-1, *part.shape[2:]) for part in trace))

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Gaussian:
        if weights is None:
            matrix = self.matrices[stored_place(index, len(self.matrices))]
            return Gaussian(correlation_factor(matrix))
        scores = self.scores[stored_place(index, len(self.scores))]
        centred = scores - (scores * weights).sum(axis=1, keepdims=True) / weights.sum()
        return Gaussian(correlation_factor(product(centred * weights, centred.T)))

    def estimate(self) -> Gaussian:
        return Gaussian(correlation_factor(self.matrices.mean(axis=0)))

    @property
    def correlation(self) -> Array:
        return self.matrices
