"""A continuous distribution made from weighted observations."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxinput.marginals.base import Bounds, Marginal, Pair
from jaxinput.numerics.lookup import interpolate
from jaxinput.numerics.normal import normal_cdf
from jaxinput.numerics.quadrature import FourMoments, legendre_rule, weighted_moments
from jaxinput.numerics.special import safe_log


def natural_bounds(values: Float[Array, " levels"]) -> Bounds:
    """How far increasing values may spread: times keep their sign, proportions stay within 1."""
    least = values[0]
    greatest = values[-1]
    is_proportion = (least >= 0) & (greatest <= 1)
    ceiling = jnp.where(greatest <= 0, 0, jnp.where(is_proportion, 1, jnp.inf))
    return jnp.where(least >= 0, 0, -jnp.inf), ceiling


class Histogram(Marginal):
    """A distribution that is uniform between neighbouring edges. A repeated edge is an atom."""

    edges: Float[Array, " edges"]
    cumulative: Float[Array, " edges"]
    holds_values: bool = eqx.field(static=True, default=False)
    """Whether the edges come in threes, about an observed value."""

    @staticmethod
    def from_values(
        values: Float[Array, " levels"],
        weights: Float[Array, " levels"],
        exact: Bool[Array, " levels"],
    ) -> "Histogram":
        """Spread each increasing value's weight halfway to its neighbours, keeping its mean.

        More of the weight goes to the nearer side, so that the whole has exactly the weighted
        mean of the values. Those marked ``exact`` stay atoms. The last value may be repeated
        with no weight, as padding.
        """
        half_gaps = jnp.diff(values) / 2
        least = values[0]
        greatest = values[-1]
        is_top = values == greatest
        first_gap = half_gaps[:1].sum()
        last_gap = jnp.max(jnp.where(is_top[1:], half_gaps, 0), initial=0)

        # The ends reach as far out as in.
        floor, ceiling = natural_bounds(values)
        bottom = jnp.maximum(least - first_gap, floor)
        top = jnp.minimum(greatest + last_gap, ceiling)

        midpoints = values[:-1] + half_gaps
        starts = jnp.append(bottom, midpoints)
        ends = jnp.where(is_top, top, jnp.append(midpoints, top))
        starts = jnp.where(exact, values, starts)
        ends = jnp.where(exact, values, ends)
        is_padding = jnp.append(False, half_gaps == 0) & is_top
        cells = jnp.stack([starts, values, ends], axis=1)
        cells = jnp.where(is_padding[:, None], ends[jnp.argmax(is_top)], cells)

        share_below = (ends - values) / jnp.where(ends > starts, ends - starts, 1)
        after = jnp.cumsum(weights)
        before = jnp.append(0, after[:-1])
        reached = jnp.stack([before, before + share_below * (after - before), after], axis=1)
        return Histogram(cells.ravel(), reached.ravel() / after[-1], holds_values=True)

    def _unsmoothed(self, wanted: Array | bool) -> "Histogram":
        if not self.holds_values:
            return self
        edges = jnp.where(wanted, jnp.repeat(self.edges[1::3], 3), self.edges)
        return Histogram(edges, self.cumulative)

    @property
    def _has_atoms(self) -> bool:
        return True

    def _support(self) -> Bounds:
        least = jnp.max(jnp.where(self.cumulative <= 0, self.edges, self.edges[0]))
        return least, jnp.min(jnp.where(self.cumulative >= 1, self.edges, self.edges[-1]))

    def _from_score(self, score: Array) -> Array:
        return interpolate(normal_cdf(score), self.cumulative, self.edges)

    def _log_tails(self, value: Array) -> Pair:
        cell, density = self._cell(value)
        below = self.cumulative[cell] + density * (value - self.edges[cell])
        above = 1 - self.cumulative[cell + 1] + density * (self.edges[cell + 1] - value)
        return safe_log(below), safe_log(above)

    def _log_prob(self, value: Array) -> Array:
        """The mass at an atom, and elsewhere the density."""
        first = jnp.searchsorted(self.edges, value)
        last = jnp.searchsorted(self.edges, value, side="right") - 1
        mass = jnp.where(last > first, self.cumulative[last] - self.cumulative[first], 0)
        return safe_log(jnp.where(mass > 0, mass, self._cell(value)[1]))

    def _moments(self) -> FourMoments:
        # Exact for a fourth power. JAX would keep a shared array in the precision of its first use.
        places, weights = map(np.copy, legendre_rule(3))
        values = self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * places
        return weighted_moments(values, jnp.diff(self.cumulative)[:, None] * weights)

    def _typical(self) -> Array:
        return self.edges[0]

    def _cell(self, value: Array) -> Pair:
        """The cell that holds a value, and its density. The top edge is in the last wide cell."""
        top = jnp.searchsorted(self.edges, self.support()[1])
        cell = jnp.maximum(jnp.minimum(jnp.searchsorted(self.edges, value, "right"), top) - 1, 0)
        widths = jnp.diff(self.edges)
        return cell, (jnp.diff(self.cumulative) / jnp.where(widths > 0, widths, jnp.inf))[cell]
