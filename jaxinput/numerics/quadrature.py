"""Fixed quadrature rules, and the moments that they give."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.numerics.arrays import as_floats


class FourMoments(NamedTuple):
    """A distribution's first four moments. The kurtosis is the excess over a normal's."""

    mean: Array
    variance: Array
    skewness: Array
    kurtosis: Array

    @staticmethod
    def of(*moments: Array | float) -> "FourMoments":
        return FourMoments(*map(as_floats, moments))

    @staticmethod
    def from_central(mean: Array, second: Array, third: Array, fourth: Array) -> "FourMoments":
        return FourMoments(mean, second, third / second**1.5, fourth / second**2 - 3)

    @staticmethod
    def from_raw(first: Array, second: Array, third: Array, fourth: Array) -> "FourMoments":
        return FourMoments.from_central(
            first,
            second - first**2,
            third - 3 * first * second + 2 * first**3,
            fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4,
        )

    def rescaled(self, location: Array | float, scale: Array | float) -> "FourMoments":
        """The moments of location + scale × the variable, but for the skewness's sign."""
        return self._replace(mean=location + scale * self.mean, variance=scale**2 * self.variance)

    def limited(self, lower_index: Array | float, upper_index: Array | float) -> "FourMoments":
        """Mark the moments that tails falling like |x| ** −index do not allow."""
        index = jnp.minimum(lower_index, upper_index)

        def odd(order: int, value: Array) -> Array:
            falls = jnp.where(lower_index > order, 0, jnp.inf)
            rises = jnp.where(upper_index > order, 0, jnp.inf)
            return jnp.where(index > order, value, rises - falls)

        return FourMoments(
            odd(1, self.mean),
            jnp.where(index > 2, self.variance, jnp.inf),
            jnp.where(index > 2, odd(3, self.skewness), jnp.nan),
            jnp.where(index > 4, self.kurtosis, jnp.where(index > 2, jnp.inf, jnp.nan)),
        )


@functools.cache
def legendre_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's places and weights on (0, 1)."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return (places + 1) / 2, weights / 2


def weighted_moments(
    values: Float[Array, "*shape"], weights: Float[Array, "*shape"]
) -> FourMoments:
    """The moments of values whose weights sum to 1."""
    mean = (weights * values).sum()
    deviations = values - mean
    # Standardising first keeps a fourth power within float32.
    variance = (weights * deviations * deviations).sum()
    standard = deviations / jnp.sqrt(variance)
    third = weights * standard**2 * standard
    return FourMoments(mean, variance, third.sum(), (third * standard).sum() - 3)


def score_moments(from_score: Callable[[Array], Array], nodes_a_unit: int = 32) -> FourMoments:
    """The moments of a smooth function of a normal score, by the trapezium rule."""
    scores = np.linspace(-12, 12, 24 * nodes_a_unit + 1)
    weights = np.exp(-(scores**2) / 2)
    return weighted_moments(from_score(as_floats(scores)), as_floats(weights / weights.sum()))
