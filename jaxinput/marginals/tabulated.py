"""A continuous distribution given by a table on an even grid of normal scores."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.marginals.base import Bounds
from jaxinput.marginals.johnson import Johnson
from jaxinput.marginals.quantile_defined import WIDE_NODES, QuantileDefined
from jaxinput.numerics.arrays import as_floats
from jaxinput.numerics.cubic import Nodes, evaluate_cubic
from jaxinput.numerics.normal import normal_log_density
from jaxinput.numerics.quadrature import FourMoments, score_moments
from jaxinput.numerics.roots import invert
from jaxinput.numerics.special import safe_log


class Tabulated(QuantileDefined):
    """A piecewise cubic in the score, put through a ``link`` that gives it its support.

    The link takes logarithms near a bound and in a long tail, so errors there stay relative.
    """

    link: Johnson
    values: Nodes
    slopes: Nodes
    known_moments: Float[Array, " 4"] | None = None
    """The source's own moments: no table can tell whether one is infinite."""

    def _curve(self, score: Array) -> Array:
        return evaluate_cubic(self.values, self.slopes, score)

    def _support(self) -> Bounds:
        return self.link.support()

    def _from_score(self, score: Array) -> Array:
        return self.link._from_score(self._curve(score))

    def _score(self, value: Array) -> Array:
        height = self.link.straightened(value)[0]
        return invert(Tabulated._curve, self, height, as_floats(WIDE_NODES), False)

    def _log_density_at(self, score: Array) -> Array:
        height, slope = jax.jvp(self._curve, (score,), (jnp.ones_like(score),))
        link_slope = self.link.straightened(self.link._from_score(height))[1]
        return normal_log_density(score) - safe_log(slope) + link_slope

    def _log_prob(self, value: Array) -> Array:
        inside = self._is_interior(value)
        return jnp.where(inside, super()._log_prob(self._kept(value, inside)), -jnp.inf)

    def _moments(self) -> FourMoments:
        if self.known_moments is None:
            return score_moments(self._from_score)
        return FourMoments(*self.known_moments)


def linked(
    values: np.ndarray, low: float, high: float, centre: float = 0, spread: float = 0
) -> tuple[Johnson, np.ndarray]:
    """The link for a support, and the heights that it maps to these values.

    With no bound it is straight, or, given a ``spread``, logarithmic beyond that of the ``centre``.
    """
    with np.errstate(all="ignore"):
        if np.isfinite(low) and np.isfinite(high):
            return Johnson("SB", 0, 1, low, high - low), np.log((values - low) / (high - values))
        if np.isfinite(low):
            return Johnson("SL", 0, 1, low, spread or 1), np.log((values - low) / (spread or 1))
        if np.isfinite(high):
            return Johnson("SL", 0, 1, high, -(spread or 1)), -np.log(
                (high - values) / (spread or 1)
            )
    if spread:
        return Johnson("SU", 0, 1, centre, spread), np.arcsinh((values - centre) / spread)
    return Johnson("SN", 0, 1), values
