"""Random streams that are fast on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import float_type
from jaxinput.numerics.philox import IS_NEEDED, PHILOX


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == jnp.uint32 and shape == (2,)):
        raise InputError(
            "The first argument must be one random key, such as jax.random.key(0), "
            f"not {type(key).__name__}."
        )


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Derive a Philox key, whose normals cost a quarter of those from JAX's default."""
    # Both kinds give the same values, and JAX's own is twice as fast.
    kind = PHILOX if IS_NEEDED and jax.device_count() > 1 else "philox4x32"
    return key if jax.random.key_impl(key) == kind else _derived(key, kind)


def default_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Derive a Threefry key for users' code: ``jax.random.poisson`` accepts no other kind."""
    return _derived(key, "threefry2x32")


def _derived(key: PRNGKeyArray, kind: Any) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=kind)


def fold_each(keys: PRNGKeyArray, number: ArrayLike) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, in_axes=(0, None))(keys, number)


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Uniform values that are never 0 or 1."""
    return jax.random.uniform(key, shape) + jnp.finfo(float_type()).eps / 2


def exponential(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Standard exponential values that are never 0."""
    return -jnp.log(open_uniform(key, shape))


def gamma(key: PRNGKeyArray, concentration: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Gamma values by Marsaglia and Tsang's rejection method; a concentration of 0 gives 0.

    ``jax.random.gamma`` loops element by element on a CPU. Here the whole array retries at once.
    """
    shape = concentration.shape
    small = concentration < 1
    centre = concentration + small - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, values = state
        uniform = open_uniform(jax.random.fold_in(key, count), (3, *shape))
        normal = jax.scipy.special.ndtri(uniform[0])
        step = normal * jax.lax.rsqrt(9 * centre)
        growth = step * (3 + step * (3 + step))
        log_ratio = normal**2 / 2 + centre * (3 * jnp.log1p(step) - growth)
        accepted = (step > -1) & (jnp.log(uniform[1]) < log_ratio)
        # Gamma(a) is Gamma(a + 1) times U^(1/a).
        shrink = jnp.where(small, jnp.exp(jnp.log(uniform[2]) / concentration), 1)
        proposal = centre * (1 + step) ** 3 * shrink
        return count + 1, jnp.where((values < 0) & accepted, proposal, values)

    waiting = jnp.where(jnp.isfinite(concentration) & (concentration >= 0), -1.0, jnp.nan)
    start = (jnp.uint32(0), waiting.astype(centre.dtype))
    return jax.lax.while_loop(lambda state: (state[1] < 0).any(), attempt, start)[1]


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
