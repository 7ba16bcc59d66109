"""A distribution function drawn as a Bézier curve."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinput.errors import InputError
from jaxinput.marginals.base import ArrayPair, Bounds, Marginal
from jaxinput.numerics.arrays import Numbers, as_floats, is_traced, parameter
from jaxinput.numerics.normal import normal_log_tails
from jaxinput.numerics.solvers import invert
from jaxinput.numerics.special import logistic_log_tails, safe_log

Controls = Float[Array, " points"]

# The curve is followed in the logit of its parameter, so that both ends keep their digits.
_LOGITS = np.sinh(np.linspace(-5, 5, 513))
_MOST_POINTS = 64


class Bezier(Marginal):
    """Wagner and Wilson's distribution, whose graph is the Bézier curve of some control points.

    The distribution function passes through the first and last points, and is drawn towards the
    others.

    Args:
        values: The points' values, 2 to 64 of them, which never fall.
        probabilities: Their heights, which run from 0 to 1 and never fall.

    Example:
        >>> round(float(ji.marginals.Bezier([0, 1, 4], [0, 0.5, 1]).quantile(0.5)), 3)
        1.5
    """

    values: Controls
    probabilities: Controls

    def __init__(self, values: Numbers, probabilities: Numbers) -> None:
        self.values = parameter("Bezier values", values)
        self.probabilities = parameter("Bezier probabilities", probabilities)
        shape = self.values.shape
        has_valid_length = len(shape) == 1 and 2 <= shape[0] <= _MOST_POINTS
        if not has_valid_length or self.probabilities.shape != shape:
            raise InputError(
                f"Bezier takes 2 to {_MOST_POINTS} values and as many probabilities, not shapes "
                f"{shape} and {self.probabilities.shape}."
            )
        if not is_traced(values):
            gaps = np.diff(np.asarray(values, dtype=float))
            if (gaps < 0).any() or not gaps.any():
                raise InputError("Bezier values must rise from first to last and never fall.")
        if not is_traced(probabilities):
            heights = np.asarray(probabilities, dtype=float)
            if (np.diff(heights) < 0).any() or heights[0] != 0 or heights[-1] != 1:
                raise InputError("Bezier probabilities must run from 0 to 1 and never fall.")

    def _support(self) -> Bounds:
        return self.values[0], self.values[-1]

    def _from_score(self, score: Array) -> Array:
        logit = _locate(self.probabilities, jnp.subtract(*normal_log_tails(score)))
        gained, left = _gained_and_left(self.values, logit)
        return jnp.where(gained < left, self.values[0] + gained, self.values[-1] - left)

    def _log_tails(self, value: Array) -> ArrayPair:
        return logistic_log_tails(_log_odds(self.probabilities, self._logit_at(value)))

    def _log_prob(self, value: Array) -> Array:
        logit = self._logit_at(value)
        rise, run = (_curve(jnp.diff(axis), logit) for axis in (self.probabilities, self.values))
        return safe_log(rise) - safe_log(run)

    def _logit_at(self, value: Array) -> Array:
        odds = safe_log(value - self.values[0]) - safe_log(self.values[-1] - value)
        return _locate(self.values, jnp.clip(odds, -1e3, 1e3))

    def _typical(self) -> Array:
        return (self.values[0] + self.values[-1]) / 2


def bernstein(degree: int, along: Array, remaining: Array) -> list[Array]:
    """Bernstein's basis at a place from 0 to 1. ``remaining`` is 1 − ``along``, given exactly."""
    return [
        float(math.comb(degree, point)) * along**point * remaining ** (degree - point)
        for point in range(degree + 1)
    ]


def _curve(controls: Controls, logit: Array) -> Array:
    weights = bernstein(len(controls) - 1, jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit))
    return as_floats(sum(controls[point] * weight for point, weight in enumerate(weights)))


def _gained_and_left(controls: Controls, logit: Array) -> ArrayPair:
    return _curve(controls - controls[0], logit), _curve(controls[-1] - controls, logit)


def _log_odds(controls: Controls, logit: Array) -> Array:
    gained, left = _gained_and_left(controls, logit)
    return safe_log(gained) - safe_log(left)


def _locate(controls: Controls, log_odds: Array) -> Array:
    return invert(_log_odds, controls, log_odds, as_floats(_LOGITS), False)
