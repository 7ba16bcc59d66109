"""Philox-4x32-10 (Salmon et al. 2011) as a kind of JAX key, with the values of JAX's own.

That of JAX 0.10 takes the upper half of a product by an operation that its partitioner rejects, so
no program that is sharded can use it. JAX 0.12 has mended that.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array

from jaxinput.errors import InputError
from jaxinput.runtime.settings import lenient

IS_NEEDED = jax.__version_info__ < (0, 12)

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_INCREMENTS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
_ROUNDS = 10
_ZERO = np.uint32(0)


def _halves(word: Array, multiplier: int) -> tuple[Array, Array]:
    """The upper and the lower word of a product."""
    with jax.enable_x64(True):
        upper = (word.astype(np.uint64) * np.uint64(multiplier)) >> np.uint64(32)
        return upper.astype(np.uint32), word * np.uint32(multiplier)


@jax.jit
@lenient
def _hashed(key: Array, *counter: Array) -> tuple[Array, ...]:
    (a, b, c, d) = jnp.broadcast_arrays(*counter)
    one = key[0]
    other = key[1]
    for _ in range(_ROUNDS):
        (upper_a, lower_a), (upper_c, lower_c) = map(_halves, (a, c), _MULTIPLIERS)
        a = upper_c ^ b ^ one
        b = lower_c
        c = upper_a ^ d ^ other
        d = lower_a
        one = one + _INCREMENTS[0]
        other = other + _INCREMENTS[1]
    return a, b, c, d


def _places(shape: tuple[int, ...]) -> Array:
    if (size := math.prod(shape)) >= 2**32:
        raise InputError(f"{size:,} random values are too many at once. Sample in parts.")
    return jnp.arange(size, dtype=np.uint32).reshape(shape)


def _fold_in(key: Array, numbers: Any) -> Array:
    return jnp.stack(_hashed(key, _ZERO, _ZERO, _ZERO, numbers.astype(np.uint32))[:2], axis=-1)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    a, b, c, d = _hashed(key, _ZERO, _places(shape), _ZERO, _ZERO)
    if width == 64:
        return (a.astype(np.uint64) << np.uint64(32)) | b.astype(np.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _fold_in(jnp.zeros(2, np.uint32), seed),
    split=lambda key, shape: _fold_in(key, _places(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="jaxinput_philox",
    tag="jxi",
)
