"""Distributions of two inputs: a Bézier surface, and a bivariate gamma."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import gammainccinv, gammaincinv, ndtr

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.marginals.bezier import Bezier, bernstein
from jaxinput.marginals.positive import Gamma
from jaxinput.models.constructions.mixing import pick
from jaxinput.models.input_model import InputModel
from jaxinput.models.specification import Marginals
from jaxinput.numerics.arrays import (
    Numbers,
    Scalar,
    as_floats,
    host_floats,
    is_traced,
    real,
    to_device,
)
from jaxinput.numerics.log_concave import LogGamma
from jaxinput.numerics.normal import score_between, score_from_logs
from jaxinput.numerics.streams import gamma
from jaxinput.runtime.jax_modes import lenient

_MASS_ROUNDING = 1e-9

_SCORES = np.linspace(-9, 9, 1801)
_ROUNDING = 1e-4
# The table of a smaller part loses its accuracy, so it is left out of a far larger sum.
_LEAST_PART = 1e-4
_LEAST_SHAPE = 0.01


class BezierSurface(Dependence):
    """In the surface's two parameters, each patch of the net is a pair of beta distributions."""

    masses: Float[Array, "first second"]

    @property
    def dimension(self) -> int:
        return 2

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        patch_key, *keys = jax.random.split(key, 3)
        chosen = pick(patch_key, self.masses.ravel(), horizon * replications)
        patches = jnp.divmod(chosen, self.masses.shape[1])
        margins = self.masses.sum(axis=1), self.masses.sum(axis=0)
        scores = jnp.stack(list(map(_patch_scores, keys, patches, margins)))
        return scores.reshape(2, horizon, replications)


@lenient
def bezier_surface(
    first: Numbers, second: Numbers, probabilities: Numbers, *, names: Sequence[str] | None = None
) -> InputModel:
    """Two inputs whose joint distribution function is the Bézier surface of a net of points.

    Args:
        first: The first input's control values, which never fall.
        second: The second input's.
        probabilities: The height of the point at each pair of them, as in a table of a joint
            distribution function: 0 along the first row and column, and 1 at the far corner.
        names: The two inputs' names.

    Returns:
        The model, whose marginals are ``Bezier`` distributions.

    Raises:
        InputError: If the heights are not the cumulative sums of a table with no negative entry.

    Example:
        >>> model = ji.models.bezier_surface([0, 1, 4], [0, 1], [[0, 0], [0, 0.5], [0, 1]])
        >>> round(float(model.marginals["x0"].quantile(0.5)), 3)
        1.5
    """
    sides = host_floats("The first values", first), host_floats("The second values", second)
    heights = host_floats("The probabilities", probabilities)
    if heights.ndim != 2 or heights.shape != sides[0].shape + sides[1].shape or heights.size < 4:
        raise InputError(
            "A Bézier surface takes two lists of at least 2 values, and probabilities with a row "
            f"for each of the first and a column for each of the second, not shapes "
            f"{sides[0].shape}, {sides[1].shape} and {heights.shape}."
        )
    if max(*np.abs(heights[0]), *np.abs(heights[:, 0]), abs(heights[-1, -1] - 1)) > _MASS_ROUNDING:
        raise InputError("The probabilities must be 0 in the first row and column, and end in 1.")
    masses = np.diff(np.diff(heights, axis=0), axis=1)
    if masses.min() < -_MASS_ROUNDING:
        row, column = np.unravel_index(masses.argmin(), masses.shape)
        raise InputError(
            f"The patch between rows {row + 1} and {row + 2} and columns {column + 1} and "
            f"{column + 2} has the probability {masses.min():.3g}. Give the cumulative sums of a "
            "table with no negative entry."
        )
    masses = np.maximum(masses, 0)
    edges = (np.append(0, masses.sum(axis=axis).cumsum()) for axis in (1, 0))
    marginals = [Bezier(side, edge / edge[-1]) for side, edge in zip(sides, edges, strict=True)]
    return InputModel(marginals, BezierSurface(to_device(masses / masses.sum())), names=names)


def _patch_scores(key: PRNGKeyArray, patches: Array, masses: Float[Array, " patches"]) -> Array:
    """Draw each patch's parameter, and read its score off the marginal's Bézier curve."""
    degree = len(masses)
    draws = gamma(key, as_floats(jnp.stack([patches + 1, degree - patches])))
    along, remaining = draws / draws.sum(axis=0)
    basis = jnp.stack(bernstein(degree, along, remaining))
    gained = jnp.cumsum(masses)
    left = jax.lax.cumsum(masses, reverse=True)
    below = gained[:, None] * basis[1:]
    above = left[:, None] * basis[:-1]
    return score_between(below.sum(axis=0), above.sum(axis=0))


class GammaPair(Dependence):
    """The scores of two sums of gamma variables. The linked parts share a score, up to its sign."""

    linked: Float[Array, " 2"]
    own: Float[Array, " 2"]
    """The shapes of the linked parts, and of the independent ones. Either may be 0."""
    sign: Scalar

    @property
    def dimension(self) -> int:
        return 2

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        noise = jax.random.normal(key, (3, horizon * replications))
        shared = jnp.stack([noise[0], self.sign * noise[0]])
        scores = jax.vmap(_score_of_sum)(self.linked, self.own, shared, noise[1:])
        return scores.reshape(2, horizon, replications)


@lenient
def bivariate_gamma(marginals: Marginals, correlation: float) -> InputModel:
    """Two gamma inputs with any Pearson correlation that their shapes allow (Schmeiser and Lal).

    Each input is a sum of gamma terms, so the marginals are exact. For a correlation from 0 to
    √(smaller shape / larger shape) the two share one term, and each one's regression on the other
    is straight. Otherwise their linked terms are quantiles of one uniform value, or of it and its
    complement. The regression curves follow from the correlation, and cannot be chosen.

    Args:
        marginals: A list, or a dict by name, of two gamma marginals or frozen SciPy gammas.
        correlation: Pearson's.

    Returns:
        The model.

    Raises:
        InputError: If a shape is below 0.01, or the correlation is out of reach.

    Example:
        >>> model = ji.models.bivariate_gamma([ji.marginals.Gamma(4), ji.marginals.Gamma(9)], 0.5)
        >>> [round(float(shape), 3) for shape in model.dependence.linked]
        [3.0, 3.0]
    """
    from scipy.optimize import brentq

    independent = InputModel(marginals)
    if is_traced((independent, correlation)):
        raise InputError("A bivariate gamma is matched on the host, not under jit, vmap or grad.")
    gammas = [each for each in independent.stack.items() if isinstance(each, Gamma)]
    if not len(gammas) == len(independent.names) == 2:
        raise InputError(
            "A bivariate gamma takes two Gamma marginals, with no shift. An exponential is a gamma "
            "of shape 1. For others, use norta."
        )
    shapes = np.array([float(each.shape) for each in gammas])
    if shapes.min() < _LEAST_SHAPE * (1 - _ROUNDING):
        raise InputError(f"A bivariate gamma takes shapes of {_LEAST_SHAPE} or more. Use norta.")
    target = float(real("The correlation", correlation))
    least, greatest = (_correlation(shapes, sign, shapes.max()) for sign in (-1, 1))
    if not least - _ROUNDING <= target <= greatest + _ROUNDING:
        raise InputError(
            f"Gammas of shapes {shapes[0]:g} and {shapes[1]:g} cannot have a correlation of "
            f"{target:g}: the attainable range is {least:.4g} to {greatest:.4g}."
        )
    wanted = np.clip(target, least, greatest)
    sign = -1 if wanted < 0 else 1
    root: Any = brentq(lambda shape: _correlation(shapes, sign, shape) - wanted, 0, shapes.max())
    linked = np.minimum(shapes, root)
    dependence = GammaPair(*map(to_device, (linked, shapes - linked, np.copysign(1, target))))
    return InputModel(independent.stack, dependence, names=independent.names)


def _correlation(shapes: np.ndarray, sign: int, linked_shape: float) -> float:
    """The correlation that linked parts of this shape give. None exceeds its input's shape."""
    if linked_shape == 0:
        return 0
    linked = np.minimum(shapes, linked_shape)[:, None]
    tails = ndtr(-np.abs(_SCORES))
    values = np.where(_SCORES < 0, gammaincinv(linked, tails), gammainccinv(linked, tails))
    first, second = values - linked
    covariance = np.average(first * second[::sign], weights=np.exp(-(_SCORES**2) / 2))
    return covariance / np.sqrt(shapes.prod())


def _score_of_sum(linked: Array, separate: Array, shared: Array, noise: Array) -> Array:
    """Logarithms throughout, since a gamma value of a small shape often underflows."""

    def log_part(shape: Array, score: Array) -> Array:
        kept = jnp.maximum(shape, _LEAST_PART)
        value = jnp.log(kept / (linked + separate)) + LogGamma(kept).from_score(score)
        return jnp.where(shape < _LEAST_PART, -jnp.inf, value)

    total = jnp.logaddexp(log_part(linked, shared), log_part(separate, noise))
    return score_from_logs(*LogGamma(linked + separate).log_tails(total))
