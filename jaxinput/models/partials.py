"""From a correlation matrix to the partial correlations on a vine's edges, and back."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.dependence.elliptical import checked_correlation
from jaxinput.dependence.vine_structure import VineWiring, edge_correlations, named_structure
from jaxinput.errors import InputError
from jaxinput.numerics.arrays import Numbers
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.text import default_names


@lenient
def partial_correlations(matrix: Numbers, vine: str | Iterable[Any] = "c") -> dict[Any, float]:
    """Find the partial correlation on each edge of a regular vine.

    Args:
        matrix: A correlation matrix.
        vine: ``"c"`` or ``"d"``, in the matrix's order, or a list of edges by position.

    Returns:
        The correlations, keyed by ``(first, second, given)``.

    Raises:
        InputError: If the matrix is not positive definite.

    Example:
        >>> matrix = [[1, 0.6, 0.6], [0.6, 1, 0.6], [0.6, 0.6, 1]]
        >>> round(ji.models.partial_correlations(matrix)[1, 2, (0,)], 3)
        0.375
    """
    correlation = checked_correlation(matrix)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError(
            "Only a positive definite matrix has partial correlations. Leave out any input that "
            "the others determine, or move the largest entries towards 0."
        )
    partials = {}
    for first, second, given in named_structure(vine, default_names(len(correlation))).edges:
        among = [first, second, *given]
        inverse = np.linalg.inv(correlation[np.ix_(among, among)])
        partial = -inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1])
        partials[min(first, second), max(first, second), given] = float(partial)
    return partials


@lenient
def from_partial_correlations(partials: Mapping[Any, float]) -> np.ndarray:
    """Build a correlation matrix from partial correlations, which can be any between −1 and 1.

    Args:
        partials: The correlations, keyed by a regular vine's edges, by position. Trees that are
            left off the end count as 0.

    Returns:
        The matrix.

    Raises:
        InputError: If the keys are not the edges of a regular vine.

    Example:
        >>> float(ji.models.from_partial_correlations({(0, 1): 0.5, (1, 2): 0.4})[0, 2].round(3))
        0.2
    """
    wiring, values = edge_correlations(partials, None)
    with jax.enable_x64(True):
        factor = np.asarray(partial_factor(wiring, values / np.sqrt(1 - values**2)))
    return checked_correlation(factor @ factor.T)


@jax.jit
def partial_factor(wiring: VineWiring, tangents: Any) -> Float[Array, "inputs inputs"]:
    """F such that F Fᵀ is the matrix. An edge gives ρ / √(1 − ρ²), which keeps digits near ±1."""

    def step(tangent: Array, residual: Array, second: Array) -> tuple[Array, Array]:
        cosine = jax.lax.rsqrt(1 + tangent**2)
        return cosine * (residual + tangent * second), cosine * (second - tangent * residual)

    return wiring.backwards(step, jnp.eye(len(wiring.deepest)), tangents)
