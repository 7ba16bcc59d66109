"""A smooth function of the normal score, known on an even grid, for many scores at once.

A CPU does not vectorise the look-ups of a table. So where one polynomial on each side of 0 follows
the grid closely, and no score lies beyond its reach, that is used in the table's place.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinput.numerics.cubic import REACH, Nodes, evaluate_cubic, subdivide
from jaxinput.numerics.matrices import product
from jaxinput.numerics.polynomials import horner
from jaxinput.runtime.cores import on_cpu

_PARTS_A_CELL = 4
_POLYNOMIAL_REACH = 6
# By bits of precision: the degree, and the most by which it may miss any node.
_RULES = {32: (14, 2e-5), 64: (24, 5e-9)}
# Fewer scores would not repay compiling both ways.
_LEAST_SCORES = 2048


class ScoreCurve(NamedTuple):
    values: Nodes
    slopes: Nodes
    curvatures: Nodes

    def __call__(self, score: Array) -> Array:
        if score.size < _LEAST_SCORES or not on_cpu():
            return self._from_table(score)
        coefficients, is_close = self._polynomials()

        def from_polynomials(score: Array) -> Array:
            own = [jnp.where(score < 0, *pair) for pair in coefficients]
            return horner(own, jnp.where(score < 0, -score, score) * (2 / _POLYNOMIAL_REACH) - 1)

        is_within = jnp.abs(score).max() <= _POLYNOMIAL_REACH
        return jax.lax.cond(is_close & is_within, from_polynomials, self._from_table, score)

    def _from_table(self, score: Array) -> Array:
        return evaluate_cubic(*subdivide(*self, _PARTS_A_CELL), score)

    def _polynomials(self) -> tuple[Float[Array, "powers 2"], Bool[Array, ""]]:
        """Below 0 and above it, by least squares; and whether they are close enough."""
        degree, tolerance = _RULES[jnp.finfo(self.values.dtype).bits]
        middle = len(self.values) // 2
        steps = np.arange(middle * _POLYNOMIAL_REACH // REACH + 1)
        heights = self.values[middle + np.outer(steps, [-1, 1])]
        fit, to_powers, powers = map(self.values.dtype.type, _least_squares(len(steps), degree))
        # In one step, rounding would be magnified by the powers' near dependence.
        coefficients = product(to_powers, product(fit, heights))
        return coefficients, jnp.abs(product(powers, coefficients) - heights).max() <= tolerance


@cache
def _least_squares(nodes: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices from heights to Chebyshev's terms, from those to powers, and on to heights."""
    chebyshev = np.polynomial.chebyshev
    places = np.linspace(-1, 1, nodes)
    to_powers = np.zeros((degree + 1, degree + 1))
    for order in range(degree + 1):
        to_powers[: order + 1, order] = chebyshev.cheb2poly([0] * order + [1])
    fit = np.linalg.pinv(chebyshev.chebvander(places, degree))
    return fit, to_powers, np.vander(places, degree + 1, increasing=True)
