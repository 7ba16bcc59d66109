"""Biller and Corlu's posteriors for an exponential and a gamma column.

Each parameter is drawn through a normal score. That score is a projection of the row weights' own
scores, so it is exactly standard normal, and yet columns that are observed together err together.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import gammaln, ndtr

from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.marginals.positive import Exponential, Gamma
from jaxinput.numerics.arrays import Scalar, host_floats, to_device
from jaxinput.numerics.normal import score_between

CONJUGATE_FAMILIES = {"conjugate_exponential": "exponential", "bayesian_gamma": "gamma"}

# The grid for the logarithm of a gamma's shape: its points, and its reach in standard errors.
_GRID_POINTS = 4001
_GRID_REACH = 12
_SCORES = np.linspace(-6, 6, 241)


@dataclass(frozen=True)
class ConjugateExponential:
    """Options for an exponential marginal whose mean has an inverse gamma prior.

    Give it to ``fit`` as ``marginals``. The posterior is Biller and Corlu's (2011).

    Args:
        shape: The number of earlier values that the prior is worth.
        scale: What those values add up to.

    Raises:
        InputError: If either is negative.

    Example:
        >>> about_twelve = ji.ConjugateExponential(shape=5, scale=60)
    """

    shape: float = 0.0
    scale: float = 0.0

    def __post_init__(self) -> None:
        prior = host_floats("A conjugate prior's shape and scale", (self.shape, self.scale))
        if prior.shape != (2,) or (prior < 0).any():
            raise InputError("A conjugate prior's shape and scale must be numbers of 0 or more.")


class ExponentialPosterior(MarginalPosterior):
    """The rate is gamma with shape ``count`` and rate ``total``."""

    count: Scalar
    total: Scalar
    directions: Float[Array, "1 rows"]

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Exponential:
        score = _scores(self.directions, weights)[0]
        return Exponential(self.total / Gamma(self.count).from_score(-score))

    def estimate(self) -> Exponential:
        return Exponential(self.total / self.count)


class GammaPosterior(MarginalPosterior):
    """The posterior under the prior 1 / scale. Given the shape, the rate is exactly gamma."""

    shapes: Float[Array, " scores"]
    """The shape's posterior quantiles, at evenly spaced normal scores."""
    count: Scalar
    total: Scalar
    directions: Float[Array, "2 rows"]

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Gamma:
        scores = _scores(self.directions, weights)
        shape = jnp.interp(scores[1], _SCORES, self.shapes)
        return Gamma(shape, self.total / Gamma(self.count * shape).from_score(-scores[0]))

    def estimate(self) -> Gamma:
        shape = self.shapes[len(_SCORES) // 2]
        return Gamma(shape, self.total / (self.count * shape))


def fit_exponential(column: np.ndarray, prior: ConjugateExponential) -> ExponentialPosterior:
    count = np.isfinite(column).sum() + float(prior.shape)
    total = np.nansum(column) + prior.scale
    return ExponentialPosterior(to_device(count), to_device(total), _directions(column))


def fit_gamma(column: np.ndarray, likeliest_shape: float) -> GammaPosterior:
    observed = column[~np.isnan(column)]
    count = float(len(observed))
    total = observed.sum()
    reach = _GRID_REACH * np.sqrt(2 / count)
    logs = np.log(likeliest_shape) + np.linspace(-reach, reach, _GRID_POINTS)
    shapes = np.exp(logs)
    heights = gammaln(count * shapes) - count * gammaln(shapes)
    heights += shapes * np.log(observed / total).sum() + logs
    masses = np.exp(heights - heights.max())
    quantiles = np.interp(ndtr(_SCORES), (np.cumsum(masses) - masses / 2) / masses.sum(), shapes)
    directions = _directions(column, np.log(column))
    return GammaPosterior(to_device(quantiles), to_device(count), to_device(total), directions)


def _directions(*statistics: np.ndarray) -> Array:
    """Orthonormal directions in the rows: along each statistic, less what came before it."""
    observed = ~np.isnan(statistics[0])
    columns = np.column_stack([np.ones(len(observed)), *statistics])
    basis, triangle = np.linalg.qr(columns[observed])
    columns[~observed] = 0
    columns[observed] = basis * np.where(np.diag(triangle) < 0, -1, 1)
    return to_device(columns.T[1:])


def _scores(directions: Array, weights: RowWeights) -> Array:
    return (directions * score_between(-jnp.expm1(-weights), jnp.exp(-weights))).sum(axis=1)
