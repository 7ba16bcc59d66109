"""Sobol points, scrambled from a JAX key."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import as_floats
from jaxinput.numerics.normal import score_between

_MOST_DIMENSIONS = 21_201
_DIGITS = np.uint32(1) << np.arange(32, dtype=np.uint32)


def sobol_normals(key: PRNGKeyArray, dimension: int, count: int) -> Float[Array, "dimension count"]:
    """Standard normals from Sobol points, with Matoušek's linear scramble and a digital shift."""
    if dimension > _MOST_DIMENSIONS:
        raise InputError(
            f"Sobol points have at most {_MOST_DIMENSIONS:,} dimensions. Use a Latin hypercube."
        )
    directions = _directions(dimension, max(1, (count - 1).bit_length()))
    bits = jax.random.bits(key, (dimension, 33), jnp.uint32)
    # Each binary digit keeps its place and flips a random set of the digits after it.
    flips = _DIGITS | (bits[:, :32] & (_DIGITS - 1))
    scrambled = jnp.bitwise_xor.reduce(
        jnp.where(directions[:, :, None] & _DIGITS, flips[:, None], 0), axis=2
    )
    points = bits[:, 32:]
    index = jnp.arange(count, dtype=jnp.uint32)
    for digit, direction in zip(_DIGITS, scrambled.T, strict=False):
        points ^= jnp.where(index & digit, direction[:, None], 0)
    return score_between(as_floats(points) + 0.5, as_floats(~points) + 0.5)


def sobol_rule(dimension: int, count: int) -> np.ndarray:
    """Fixed nodes for an equally weighted quadrature over the open unit cube."""
    from scipy.stats import qmc

    nodes = qmc.Sobol(dimension, seed=0).random(count).T  # type: ignore
    # Each lies in the middle of its own 1/count of every axis.
    return (np.floor(nodes * count) + 0.5) / count


@lru_cache(maxsize=16)
def _directions(dimension: int, digits: int) -> np.ndarray:
    """Points 1, 2, 4, …, of which every other point is an exclusive or."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False)
    points = []
    for digit in range(digits):
        engine.fast_forward(2**digit - engine.num_generated)
        points.append(engine.random(1)[0])
    return (np.array(points).T * 2.0**32).astype(np.uint32)
