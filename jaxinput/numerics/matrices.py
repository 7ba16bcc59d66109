"""Matrix products and factors, and the nearest correlation matrix."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxinput.numerics.arrays import AnyArray
from jaxinput.runtime.devices import on_cpu
from jaxinput.runtime.jax_modes import lenient

_MOST_STEPS = 5000
_TOLERANCE = 1e-9


def unbatched(routine: Callable[..., Array]) -> Callable[..., Array]:
    """A LAPACK routine that, under ``vmap`` on a CPU, takes its matrices one at a time.

    Given a batch, jaxlib blocks a thread of XLA's pool while it waits for others of that pool. With
    such a call on every core none is left, and the process hangs.
    """

    def run(*matrices: Array) -> Array:
        if not on_cpu():
            return routine(*matrices)
        # A custom batching rule has no reverse derivative, so derivatives take the plain route.
        in_turn = jax.custom_jvp(lambda *arguments: sequential_vmap(routine)(*arguments))
        in_turn.defjvp(lambda primals, tangents: jax.jvp(routine, primals, tangents))
        return in_turn(*matrices)

    return run


cholesky = unbatched(jnp.linalg.cholesky)
solve_lower = unbatched(partial(solve_triangular, lower=True))
solve_lower_transposed = unbatched(partial(solve_triangular, lower=True, trans="T"))


def product(left: AnyArray, right: AnyArray) -> Array:
    """A matrix product at full precision; GPUs otherwise round its inputs to 10 bits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return cast(Array, left @ right)
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def principal_axes(rows: Float[Array, "rows d"], count: int) -> Float[Array, "count d"]:
    """The matrix A, of ``count`` rows, for which AᵀA is nearest to rowsᵀ rows."""

    def axes(rows: Array) -> Array:
        _, sizes, directions = jnp.linalg.svd(rows, full_matrices=False)
        return sizes[:count, None] * directions[:count]

    return unbatched(axes)(rows)


def stable_cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor after raising the diagonal by a rounding error's worth.

    Without that, a semidefinite or nearly singular matrix gives NaN.
    """
    margin = 4 * (matrix.shape[0] + 4) * jnp.finfo(matrix.dtype).eps
    return cholesky(matrix + margin * jnp.diag(jnp.diag(matrix)))


@lenient
def correlation_factor(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A lower-triangular F such that F Fᵀ is the covariance's correlation matrix.

    A variable with no variance is made independent of the rest.
    """
    factor = stable_cholesky(covariance + jnp.diag(jnp.diag(covariance) <= 0))
    return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)


def small_cholesky(matrices: Float[Array, "k k *batch"]) -> Float[Array, "k k *batch"]:
    """The lower factors of thousands of small matrices, with the batch on the last axes.

    LAPACK would take them one at a time, at a cost a call that outweighs the arithmetic. A pivot
    that rounding has all but cancelled is held above 0.
    """
    places = jnp.arange(len(matrices), dtype=jnp.uint32)
    down = places.reshape(-1, *[1] * (matrices.ndim - 2))

    def eliminate(rest: Array, place: Array) -> tuple[Array, Array]:
        row = _at(rest, place)
        least = jnp.finfo(row.dtype).eps * _at(_at(matrices, place), place)
        pivot = jnp.sqrt(jnp.maximum(_at(row, place), least))
        column = jnp.where(down > place, row / pivot, (down == place) * pivot)
        return rest - column[:, None] * column, column

    return jax.lax.scan(eliminate, matrices, places)[1].swapaxes(0, 1)


def back_substituted(
    lower: Float[Array, "k k *#batch"], right: Float[Array, "k *batch"]
) -> Float[Array, "k *batch"]:
    """The x for which lowerᵀ x = right."""

    def solve(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        place, row = step
        value = _at(rest, place) / _at(row, place)
        return rest - row * value, value

    places = jnp.arange(len(lower), dtype=jnp.uint32)
    return jax.lax.scan(solve, right, (places, lower), reverse=True)[1]


def _at(array: Array, place: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, place, keepdims=False)


def nearest_correlation(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The positive semidefinite X with a unit diagonal that minimises Σ weights (X − matrix)².

    The alternating direction method splits this into a weighted average, entry by entry, and the
    removal of negative eigenvalues. The answer is a correlation matrix wherever the steps stop.
    """
    stated = weights[(weights > 0) & ~np.eye(len(matrix), dtype=bool)]
    penalty = np.median(stated) if stated.size else 1.0
    valid = matrix
    dual = np.zeros_like(matrix)
    for step in range(1, _MOST_STEPS + 1):
        close = (weights * matrix + penalty * (valid - dual)) / (weights + penalty)
        np.fill_diagonal(close, 1)
        eigenvalues, eigenvectors = np.linalg.eigh(close + dual)
        before = valid
        valid = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        dual = dual + close - valid
        gap = np.abs(close - valid).max()
        movement = np.abs(valid - before).max()
        if max(gap, movement) < _TOLERANCE:
            break
        # The two shrink fastest when the penalty keeps them of a size.
        if step % 10 == 0 and max(gap, movement) > 5 * min(gap, movement):
            change = 2.0 if gap > movement else 0.5
            penalty = penalty * change
            dual = dual / change
    scales = np.sqrt(np.diag(valid))
    return np.clip(valid / np.outer(scales, scales), -1, 1)
