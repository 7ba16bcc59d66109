"""Correlation matrices and their factors."""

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
from jaxinput.runtime.cores import on_cpu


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
    """The A of this many rows for which AᵀA is nearest to rowsᵀ rows."""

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


def correlation_factor(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A lower-triangular F such that F Fᵀ is the covariance's correlation matrix.

    A variable with no variance is made independent of the rest.
    """
    factor = stable_cholesky(covariance + jnp.diag(jnp.diag(covariance) <= 0))
    return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)
