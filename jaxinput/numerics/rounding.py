"""Guards against rounding error: the one rule for ties, and a sum that does not drift.

Two numbers are equal if rounding alone could have parted them. In binary, 0.1 + 0.2 exceeds 0.3,
though 1 + 2 is 3. Without this rule an answer would depend on the unit of the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

# Storing a decimal errs by up to half an epsilon of it, and so does each sum that it enters.
_EPSILONS = 2


def rounding(size: ArrayLike) -> Array:
    """The most that rounding moves a sum or difference whose terms' magnitudes add up to ``size``.

    A running total, such as a server's remaining work, has all the terms since it was last exact.
    """
    size = jax.lax.stop_gradient(jnp.abs(size))
    return _EPSILONS * jnp.finfo(size.dtype).eps * size


def is_tie(difference: ArrayLike, error: ArrayLike) -> Array:
    """Whether a difference is within the ``error`` that :func:`rounding` gave for its terms."""
    return (jnp.abs(difference) <= error) & jnp.isfinite(difference)


def settled(difference: Array, error: ArrayLike) -> Array:
    """The difference, or exactly 0 at a tie. Its gradient is that of the difference."""
    return difference - jax.lax.stop_gradient(jnp.where(is_tie(difference, error), difference, 0))


def exceeds(first: ArrayLike, second: ArrayLike, error: ArrayLike) -> Array:
    """Whether the first is the greater, by more than rounding."""
    return jnp.subtract(first, second) > error


class KahanSum(NamedTuple):
    """Kahan's compensated sum: a plain float32 one drifts over a long horizon."""

    total: Array
    error: Array

    def plus(self, term: Array) -> "KahanSum":
        corrected = term - self.error
        total = self.total + corrected
        return KahanSum(total, (total - self.total) - corrected)

    def since(self, earlier: "KahanSum") -> Array:
        """The difference, which is precise however large the two are."""
        return (self.total - earlier.total) - (self.error - earlier.error)
