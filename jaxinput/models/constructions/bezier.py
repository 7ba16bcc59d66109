"""Wagner and Wilson's bivariate distribution, whose graph is a Bézier surface."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.dependence.base import Dependence
from jaxinput.errors import InputError
from jaxinput.marginals.bezier import Bezier
from jaxinput.models.constructions.targets import pick
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import Numbers, as_floats, host_floats, to_device
from jaxinput.numerics.normal import score_between
from jaxinput.numerics.streams import gamma
from jaxinput.runtime.settings import lenient

_ROUNDING = 1e-9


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
        scores = jnp.stack(list(map(_scores, keys, patches, margins)))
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
    if max(*np.abs(heights[0]), *np.abs(heights[:, 0]), abs(heights[-1, -1] - 1)) > _ROUNDING:
        raise InputError("The probabilities must be 0 in the first row and column, and end in 1.")
    masses = np.diff(np.diff(heights, axis=0), axis=1)
    if masses.min() < -_ROUNDING:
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


def _scores(key: PRNGKeyArray, patches: Array, masses: Float[Array, " patches"]) -> Array:
    """Draw each patch's parameter, and read its score off the marginal's Bézier curve."""
    degree = len(masses)
    draws = gamma(key, as_floats(jnp.stack([patches + 1, degree - patches])))
    along, remaining = draws / draws.sum(axis=0)
    bernstein = jnp.stack(
        [
            float(math.comb(degree, point)) * along**point * remaining ** (degree - point)
            for point in range(degree + 1)
        ]
    )
    gained = jnp.cumsum(masses)
    left = jax.lax.cumsum(masses, reverse=True)
    below = gained[:, None] * bernstein[1:]
    above = left[:, None] * bernstein[:-1]
    return score_between(below.sum(axis=0), above.sum(axis=0))
