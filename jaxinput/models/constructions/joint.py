"""A way of drawing whole rows, split into marginals and a dependence as Sklar's theorem allows."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtr, ndtri

from jaxinput.dependence.base import Dependence
from jaxinput.marginals.base import ArrayPair, Marginal
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.interpolation import find_cell, interpolate, take
from jaxinput.numerics.normal import (
    normal_cdf,
    normal_log_density,
    normal_log_tails,
    truncated_normal,
)
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.numerics.special import safe_log
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import open_uniform

PILOT_ROWS = 2**14
"""The size of the sample that stands in for marginals which have no formula."""

_QUANTILES = ndtr(np.linspace(-4, 4, 257))
# Beyond the score at which a simulator checks that an input is never negative.
_END_SCORE = 6.5


class Implied(Marginal):
    """The marginal that a joint distribution implies, where no family describes it.

    Its values are piecewise linear in their score, and a repeated value is an atom. The curve goes
    on rising beyond both ends, so every number has a score that leads back to it, however rough the
    table. ``kind`` is "continuous", "mixed" (with atoms) or "whole".
    """

    values: Float[Array, " knots"]
    scores: Float[Array, " knots"]
    known_moments: Float[Array, " 4"]
    kind: str = eqx.field(static=True)

    @staticmethod
    def from_table(values: np.ndarray, scores: np.ndarray, moments: np.ndarray) -> "Implied":
        kind = "continuous" if np.diff(values).all() else "mixed"
        # Rounding must not leave a step down.
        rising = np.maximum.accumulate(scores)
        return Implied(to_device(values), to_device(rising), to_device(moments), kind)

    @staticmethod
    def from_sample(sample: np.ndarray, moments: np.ndarray | None = None) -> "Implied":
        """The table of a large sample's quantiles. Its moments are the sample's by default."""
        ordered = np.sort(sample).astype(float)
        count = len(sample)
        chosen = ordered[(_QUANTILES * count).astype(int)]
        firsts = np.searchsorted(ordered, chosen)
        afters = np.searchsorted(ordered, chosen, "right")
        ranks = np.sort(np.append(firsts, afters - 1))
        values = ordered[ranks]
        scores = ndtri((ranks + 1) / (count + 1))
        # Rounding alone repeats a value now and then.
        is_mixed = (afters - firsts).max() > 4
        kind = "whole" if not (ordered % 1).any() else "mixed" if is_mixed else "continuous"
        return Implied(
            to_device([-_end_value(-ordered[::-1]), *values, _end_value(ordered)]),
            to_device([-_END_SCORE, *scores, _END_SCORE]),
            to_device(_sample_moments(ordered) if moments is None else moments),
            kind,
        )

    def rescaled(self, location: float, scale: float) -> "Implied":
        """The marginal of location + scale × this one, on the host."""
        moments = np.asarray(self.known_moments, float) * [scale, scale**2, 1, 1]
        moments[0] += location
        values = location + scale * np.asarray(self.values, float)
        return Implied(to_device(values), self.scores, to_device(moments), self.kind)

    def score_range(self, value: Array) -> ArrayPair:
        """The least and the greatest score at which the curve has this value."""
        within = jnp.clip(value, self.values[0], self.values[-1])
        excess = jnp.arcsinh((value - within) / self._span())
        upper = -interpolate(-within, -self.values[::-1], -self.scores[::-1])
        lower = (
            upper if self.kind == "continuous" else interpolate(within, self.values, self.scores)
        )
        least = jnp.where(excess > 0, upper, lower) + excess
        return least, jnp.where(excess < 0, lower, upper) + excess

    @property
    def _has_atoms(self) -> bool:
        return self.kind != "continuous"

    def _from_score(self, score: Array) -> Array:
        excess = score - jnp.clip(score, self.scores[0], self.scores[-1])
        value = interpolate(score, self.scores, self.values) + self._span() * jnp.sinh(excess)
        return jnp.round(value) if self.kind == "whole" else value

    def _log_tails(self, value: Array) -> ArrayPair:
        edge = jnp.floor(value) + 0.5 if self.kind == "whole" else value
        return normal_log_tails(self.score_range(edge)[1])

    def _log_prob(self, value: Array) -> Array:
        """The mass at an atom, and elsewhere the density."""
        if self.kind == "whole":
            lower, upper = self.score_range(jnp.stack([value - 0.5, value + 0.5]))[1]
            return safe_log(jnp.where(value % 1 == 0, _mass(lower, upper), 0))
        lower, upper = self.score_range(value)
        cell = find_cell(self.values[:-1], value)
        slope = take(jnp.diff(self.values), cell) / take(jnp.diff(self.scores), cell)
        excess = value - jnp.clip(value, self.values[0], self.values[-1])
        slope = jnp.where(excess == 0, slope, jnp.hypot(self._span(), excess))
        density = normal_log_density(upper) - safe_log(slope)
        return jnp.where(upper - lower > 1e-5, safe_log(_mass(lower, upper)), density)

    def _moments(self) -> FourMoments:
        return FourMoments(*self.known_moments)

    def _span(self) -> Array:
        width = self.values[-1] - self.values[0]
        return jnp.where(width > 0, width, 1)


class Joint(Dependence):
    """The scores that ``tables`` give to rows of values.

    A model with the same tables as its marginals gets the values back, to within rounding.
    """

    tables: Stack[Implied]

    @abc.abstractmethod
    def values(self, key: PRNGKeyArray, rows: int) -> Float[Array, "inputs rows"]: ...

    @property
    def dimension(self) -> int:
        return len(self.tables)

    def scores(self, key: PRNGKeyArray, horizon: int, replications: int) -> Array:
        value_key, atom_key = jax.random.split(key)
        values = self.values(value_key, horizon * replications)
        scores = self.tables.map(_scores_of, values, open_uniform(atom_key, values.shape))
        return scores.to_array().reshape(self.dimension, horizon, replications)


def _scores_of(table: Implied, values: Array, uniforms: Array) -> Array:
    lower, upper = table.score_range(values)
    if table.kind == "continuous":
        return upper
    # An atom's scores keep clear of its ends, where rounding could move the value.
    margin = (upper - lower) * 1e-5
    inside = truncated_normal(uniforms, lower + margin, upper - margin)
    return jnp.where(upper > lower, inside, upper)


def _mass(lower: Array, upper: Array) -> Array:
    side = jnp.where(lower > 0, -1, 1)
    return side * (normal_cdf(side * upper) - normal_cdf(side * lower))


def _end_value(ordered: np.ndarray) -> float:
    """A guess at the value with the end score. An atom ends the curve, and signs are kept."""
    greatest = ordered[-1]
    if greatest == ordered[-2]:
        return greatest
    guess = greatest + 3 * (greatest - ordered[-30])
    return min(guess, 0) if greatest <= 0 else guess


def _sample_moments(sample: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        standard = (sample - sample.mean()) / sample.std()
    return np.array([sample.mean(), sample.var(), (standard**3).mean(), (standard**4).mean() - 3])
