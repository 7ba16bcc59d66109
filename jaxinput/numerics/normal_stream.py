"""Standard normal values in bulk, at a third of the CPU time of ``jax.random.normal``.

JAX spends a whole hash and an inverse error function on each value. Here every bit of a hash is
used, by Box and Muller's transform, in one pass that XLA vectorises.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import float_type
from jaxinput.numerics.polynomials import log_of_share
from jaxinput.runtime.cores import on_cpu

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_ROUNDS = 20
_MOST_PAIRS = 2**32 - 1
_HIGHEST_POWER = {32: 12, 64: 20}


@jax.jit(static_argnames="shape")
def standard_normals(keys: PRNGKeyArray, shape: tuple[int, ...], number: ArrayLike = 0) -> Array:
    """Values of this shape from one key, new for each number. A vector of keys adds a last axis."""
    size = math.prod(shape)
    across = (1,) * keys.ndim
    if size > 2 * _MOST_PAIRS:
        raise InputError(f"{size:,} random values are too many at once. Sample in parts.")

    first = 2 * jnp.asarray(number, jnp.uint32)

    def draw(words: Array) -> Array:
        counts = jnp.arange(-(-size // 2), dtype=jnp.uint32).reshape(-1, *across)
        if float_type() == np.float32:
            return box_muller(*threefry(words, counts, first))
        halves = (threefry(words, counts, first + part) for part in range(2))
        return box_muller(*((high.astype(jnp.uint64) << 32) | low for high, low in halves))

    pairs = stored(draw, jax.random.key_data(keys))
    is_real = np.array([True, False]).reshape(2, 1, *across)
    values = jax.lax.collapse(jnp.where(is_real, pairs.real, pairs.imag), 0, 2)
    return values[:size].reshape(*shape, *keys.shape)


def hashed_uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Values strictly between 0 and 1, of 23 bits, in a form that XLA fuses with their reader."""
    counts = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = threefry(jax.random.key_data(key), counts, 0)[0] >> 9
    return (bits.astype(jnp.int32).astype(float_type()) + 0.5) * 2.0**-23


def stored(compute: Callable[[Array], Array], operand: Array) -> Array:
    """Compute once. XLA repeats the work in each reader, unless it lies behind a branch."""
    if not on_cpu():
        # There the host would wait to learn which way the branch goes.
        return compute(operand)
    result = jax.eval_shape(compute, operand)
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, compute, lambda _: jnp.zeros_like(result), operand)


def threefry(words: Array, counts: Array, part: Array | int) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011). JAX's own is a loop on a CPU, and cannot be fused."""
    keys = words[..., 0], words[..., 1], words[..., 0] ^ words[..., 1] ^ _PARITY
    one = keys[0] + counts
    other = keys[1] + part
    for turn in range(_ROUNDS):
        one = one + other
        rotation = _ROTATIONS[turn % 8]
        other = one ^ ((other << rotation) | (other >> (32 - rotation)))
        if turn % 4 == 3:
            done = turn // 4 + 1
            one = one + keys[done % 3]
            other = other + (keys[(done + 1) % 3] + done)
    return one, other


def box_muller(one: Array, other: Array) -> Array:
    """Two normals, as a complex number. From 32-bit words they reach 6.66, and from 64, 9.42."""
    bits = jnp.iinfo(one.dtype).bits

    def signed_share(word: Array) -> Array:
        return (word.view(f"int{bits}").astype(f"float{bits}") + 0.5) * 2.0 ** (1 - bits)

    radius = jnp.sqrt(jnp.maximum(-2 * log_of_share(signed_share(one >> 1)), 0))
    angle = signed_share(other) * (math.pi / 2)
    # XLA's sine is not vectorised, and within a quarter turn a short series is as exact.
    cosine = sine = 1.0
    for power in range(_HIGHEST_POWER[bits], 0, -2):
        cosine = 1 - angle**2 * (1 / (power * (power - 1))) * cosine
        sine = 1 - angle**2 * (1 / (power * (power + 1))) * sine
    return jax.lax.complex(jnp.where(one & 1, radius, -radius) * cosine, radius * angle * sine)
