"""Standard normal values in bulk, at a third of the CPU time of ``jax.random.normal``.

JAX spends a whole hash and an inverse error function on each value. Here a hash gives two, by
Box and Muller's transform, in one pass that XLA vectorises.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.numerics.arrays import float_type

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY, _ROUNDS = np.uint32(0x1BD11BDA), 20
_MOST_COUNTED = 2**32


def standard_normals(keys: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Values of this shape from one fast key. A vector of keys adds a last axis."""
    size = math.prod(shape)
    if float_type() == np.float32 and size < _MOST_COUNTED:
        return _by_pairs(jax.random.key_data(keys), size).reshape(*shape, *keys.shape)
    draw = partial(jax.random.normal, shape=(size,))
    values = _stored(jax.vmap(draw, out_axes=1) if keys.ndim else draw, keys)
    return values.reshape(*shape, *keys.shape)


@jax.jit(static_argnames="size")
def _by_pairs(words: Array, size: int) -> Array:
    across = (1,) * (words.ndim - 1)

    def draw(words: Array) -> Array:
        counts = jnp.arange(-(-size // 2), dtype=jnp.uint32).reshape(-1, *across)
        return box_muller(*threefry(words[..., 0], words[..., 1], counts))

    pairs = _stored(draw, words)
    is_real = np.array([True, False]).reshape(2, 1, *across)
    return jax.lax.collapse(jnp.where(is_real, pairs.real, pairs.imag), 0, 2)[:size]


def _stored(compute: Callable[[Array], Array], operand: Array) -> Array:
    """Compute once. XLA repeats the work in each reader, unless it lies behind a branch."""
    result = jax.eval_shape(compute, operand)
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, compute, lambda _: jnp.zeros_like(result), operand)


def threefry(first_key: Array, second_key: Array, counts: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011). JAX's own is a loop on a CPU, and cannot be fused."""
    keys = first_key, second_key, first_key ^ second_key ^ _PARITY
    one, other = counts + first_key, second_key
    for turn in range(_ROUNDS):
        one, rotation = one + other, _ROTATIONS[turn % 8]
        other = one ^ ((other << rotation) | (other >> (32 - rotation)))
        if turn % 4 == 3:
            done = turn // 4 + 1
            one, other = one + keys[done % 3], other + (keys[(done + 1) % 3] + done)
    return one, other


def box_muller(one: Array, other: Array) -> Array:
    """Two normals, as a complex number, from two random words. They reach 6.66 at most."""
    uniform = ((one >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(uniform))
    angle = (other.view(jnp.int32).astype(jnp.float32) + 0.5) * (math.pi * 2.0**-32)
    # XLA's sine is not vectorised, and within a quarter turn a short series is as exact.
    cosine = sine = 1.0
    for power in range(12, 0, -2):
        cosine = 1 - angle**2 * (1 / (power * (power - 1))) * cosine
        sine = 1 - angle**2 * (1 / (power * (power + 1))) * sine
    return jax.lax.complex(jnp.where(one & 1, radius, -radius) * cosine, radius * angle * sine)
