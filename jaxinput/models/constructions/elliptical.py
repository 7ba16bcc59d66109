"""Elliptical distributions: a random radius in a uniform direction, stretched by a matrix."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import betainc, betaincinv, ndtr, ndtri

from jaxinput.dependence.elliptical import Gaussian
from jaxinput.errors import InputError
from jaxinput.marginals.base import Marginal
from jaxinput.marginals.wrappers import as_marginal
from jaxinput.models.constructions.joint import Implied, Joint
from jaxinput.models.input_model import InputModel
from jaxinput.models.staircases import tabulate
from jaxinput.numerics.arrays import Numbers, float_type, host_floats
from jaxinput.numerics.matrices import product
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.jax_modes import lenient

_KNOT_SCORES = np.linspace(-4, 7, 353)


class Elliptical(Joint):
    """The dependence of ``radius × factor @ direction``."""

    radius: Marginal
    factor: Float[Array, "inputs inputs"]

    def values(self, key: PRNGKeyArray, rows: int) -> Array:
        noise = jax.random.normal(key, (self.dimension + 1, rows))
        direction = noise[1:] / jnp.linalg.norm(noise[1:], axis=0)
        return self.radius.from_score(noise[0]) * product(self.factor, direction)


@lenient
def elliptical(
    radius: Any, location: Numbers, shape: Numbers, *, names: Sequence[str] | None = None
) -> InputModel:
    """The distribution of ``location + R A U``, where U is uniform on the sphere and A Aᵀ = shape.

    With d inputs the covariance is ``shape × E[R²] / d``. A radius of ``scipy.stats.chi(d)`` gives
    the normal distribution.

    Samples follow the formula to within rounding. ``model.marginals`` holds approximate tables,
    without bounds.

    Args:
        radius: The distribution of R, which is never negative.
        location: The centre.
        shape: A symmetric, positive semidefinite matrix.
        names: The inputs' names.

    Returns:
        The model.

    Raises:
        InputError: If the radius can be negative, or the shape is not such a matrix.

    Example:
        >>> circle = ji.models.elliptical(ji.marginals.Discrete([2]), [0, 0], [[1, 0], [0, 1]])
        >>> float(circle.marginals["x0"].variance())
        2.0
    """
    radius = as_marginal(radius)
    centre = host_floats("The location", location)
    matrix = host_floats("The shape", shape)
    if centre.ndim != 1 or len(centre) < 2 or matrix.shape != centre.shape * 2:
        raise InputError(
            "An elliptical distribution takes a location for two or more inputs and a square "
            f"matrix of that size, not shapes {centre.shape} and {matrix.shape}."
        )
    if (np.diag(matrix) <= 0).any():
        raise InputError("The shape must have a positive diagonal.")
    least, greatest = map(float, radius.support())
    if least < 0 or greatest == 0:
        raise InputError(
            f"A radius cannot be negative, or always 0, and this one runs from {least:g} to "
            f"{greatest:g}. Wrap it in Truncated, or use another family."
        )
    scales = np.sqrt(np.diag(matrix))
    try:
        factor = Gaussian.from_correlation(matrix / np.outer(scales, scales)).factor
    except InputError as error:
        raise InputError("The shape must be symmetric and positive semidefinite.") from error

    inputs = len(centre)
    table = Implied.from_table(
        *_coordinate_curve(radius, inputs), _coordinate_moments(radius, inputs)
    )
    dependence = Elliptical(Stack.of([table] * inputs), radius, factor)
    return InputModel(list(map(table.rescaled, centre, scales)), dependence, names=names)


def _coordinate_curve(radius: Marginal, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Values of R U₁ and their scores. The square of U₁ has a beta distribution."""
    (steps,), _ = tabulate(Stack.of([radius]), with_variance=False)
    positive = steps.values > 0
    rest = (inputs - 1) / 2
    radii = steps.values[positive]
    masses = steps.masses[positive]
    shares = np.sqrt(betaincinv(0.5, rest, ndtr(_KNOT_SCORES)))
    quantiles = np.maximum(steps.values[np.searchsorted(steps.cuts, _KNOT_SCORES)], radii[0])
    # Quantiles of the product lie between those of R and those of R and U₁ rising together.
    knots = np.concatenate([[0], quantiles * shares, quantiles[::4]])
    knots = np.unique(knots.astype(float_type()))
    angles = np.linspace(0, np.pi / 2, 8193)
    chances = betainc(rest, 0.5, np.cos(angles) ** 2) / 2
    above = np.array([np.interp(t / radii, np.sin(angles), chances) @ masses for t in knots])
    kept = (above > 1e-13) & np.isfinite(knots)
    knots = knots[kept].astype(float)
    scores = -ndtri(above[kept])
    # Only an atom at 0 gives the centre two scores.
    mirrored = slice(None, None if scores[0] > 1e-6 else 0, -1)
    return np.append(-knots[mirrored], knots), np.append(-scores[mirrored], scores)


def _coordinate_moments(radius: Marginal, inputs: int) -> np.ndarray:
    mean, variance, skewness, kurtosis = (
        float(moment())
        for moment in (radius.mean, radius.variance, radius.skewness, radius.kurtosis)
    )
    if not np.isfinite(variance):
        return np.array([0 if np.isfinite(mean) else np.nan, np.inf, np.nan, np.nan])
    second = variance + mean**2
    fourth = mean**4 + 6 * mean**2 * variance
    if variance:
        fourth += 4 * mean * skewness * variance**1.5 + (kurtosis + 3) * variance**2
    excess = 3 * inputs / (inputs + 2) * fourth / second**2 - 3
    third = 0 if np.isfinite(skewness) or not variance else np.nan
    return np.array([0, second / inputs, third, excess])
