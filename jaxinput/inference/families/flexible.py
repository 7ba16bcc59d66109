"""Posteriors for the kernel estimate and Johnson's system, which suit any continuous column."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.families.likelihood import Cells
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.kernel import KernelEstimate
from jaxinput.marginals.parameters import Scalar
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.quadrature import weighted_moments

FLEXIBLE_FAMILIES = ("johnson", "kernel_estimate")


class KernelPosterior(MarginalPosterior):
    """The kernels take the row weights, and the bandwidth stays as it is."""

    cells: Cells
    bandwidth: Scalar

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> KernelEstimate:
        return KernelEstimate(self.cells.values, weights * self.cells.observed, self.bandwidth)

    def estimate(self) -> KernelEstimate:
        return KernelEstimate(self.cells.values, 1.0 * self.cells.observed, self.bandwidth)


class JohnsonPosterior(MarginalPosterior):
    """Gamma and delta are the weighted fit. The kind, the location and the scale stay fixed."""

    cells: Cells
    fitted: Johnson

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Johnson:
        fitted, weights = self.fitted, weights * self.cells.observed
        scores = jnp.sign(fitted.scale) * fitted.straightened(self.cells.values)[0]
        mean, variance, *_ = weighted_moments(scores, weights / weights.sum())
        gamma, delta = (fitted.gamma - mean) / variance**0.5, fitted.delta / variance**0.5
        return Johnson(fitted.kind, gamma, delta, fitted.location, fitted.scale)

    def estimate(self) -> Johnson:
        return self.fitted


def fit_flexible(name: str, column: np.ndarray, family: str) -> KernelPosterior | JohnsonPosterior:
    observed = column[~np.isnan(column)]
    if family == "kernel_estimate":
        # Undo the estimate's shrinking, to recover the bandwidth that it chose.
        width = float(KernelEstimate(observed).width)
        bandwidth = width / np.sqrt(1 - width**2 / observed.var())
        return KernelPosterior(Cells.of(column), to_device(bandwidth))
    try:
        return JohnsonPosterior(Cells.of(column), Johnson.from_data(observed))
    except InputError as error:
        raise InputError(f"Column {name!r} needs another marginal. {error}") from error
