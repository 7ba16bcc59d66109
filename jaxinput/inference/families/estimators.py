"""What each family needs in order to be fitted: its domain, a start, and directions to move in.

Parameters come in the order of the family's constructor, and ``shares`` are weights that sum to 1.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinput.numerics.special import log_ratio, stirling_remainder

Parameters = Sequence[ArrayLike]

# These families tend to another as a parameter grows without end, so it is stopped here.
MOST_DEGREES = 200
MOST_LOMAX_SHAPE = 1000
LEAST_OVERDISPERSION = 0.01
_MOST_TRIALS_A_SUCCESS = 100

_LOGISTIC_SPREAD = math.pi / math.sqrt(3)
_GUMBEL_SPREAD = math.pi / math.sqrt(6)


class Domain(NamedTuple):
    """The values that a family can take."""

    wording: str
    holds: Callable[[np.ndarray], np.ndarray]
    kind: str = "continuous"


class Estimator(NamedTuple):
    domain: Domain
    free: int
    """How many parameters are estimated."""
    start: Callable[[Array, Array], Parameters]
    """A first guess from values and their shares."""
    move: Callable[[Array, Array], Parameters] | None
    """The parameters a step away; None where they are the data's least and greatest values."""
    exact: bool = False
    """Whether the start is already the maximum, when nothing is censored."""
    room: Callable[[Array, Array], tuple[ArrayLike, ArrayLike]] = lambda *_: (-jnp.inf, jnp.inf)
    """How far the first step may go, given the parameters and the values."""
    finish: Callable[[Array], Parameters] = tuple
    fixed_support: bool = True


_REAL = Domain("numbers", np.isfinite)
_POSITIVE = Domain("values above 0", lambda x: x > 0)
_NOT_NEGATIVE = Domain("values of 0 or more", lambda x: x >= 0)
_PROPORTION = Domain("values strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
_WHOLE = Domain("whole numbers", lambda x: x % 1 == 0, "discrete")
_COUNT = Domain("whole numbers of 0 or more", lambda x: (x % 1 == 0) & (x >= 0), "discrete")
_BINARY = Domain("0 and 1", lambda x: (x == 0) | (x == 1), "discrete")


def _mean(values: Array, shares: Array) -> Array:
    return (shares * values).sum()


def _normal(values: Array, shares: Array) -> tuple[Array, Array]:
    # Measuring from one of the values keeps the digits of data that lie far from 0.
    mean = values[0] + _mean(values - values[0], shares)
    return mean, jnp.sqrt(_mean((values - mean) ** 2, shares))


def _logistic(values: Array, shares: Array) -> tuple[Array, Array]:
    mean, deviation = _normal(values, shares)
    return mean, deviation / _LOGISTIC_SPREAD


def _gumbel(values: Array, shares: Array) -> tuple[Array, Array]:
    mean, deviation = _normal(values, shares)
    scale = deviation / _GUMBEL_SPREAD
    return mean - scale * jax.nn.logsumexp((mean - values) / scale, b=shares), scale


def _weibull(values: Array, shares: Array) -> Parameters:
    location, scale = _gumbel(-jnp.log(values), shares)
    return 1 / scale, jnp.exp(-location)


def _log_logistic(values: Array, shares: Array) -> Parameters:
    location, scale = _logistic(jnp.log(values), shares)
    return 1 / scale, jnp.exp(location)


def _gamma(values: Array, shares: Array) -> Parameters:
    """Solve log a − ψ(a) = log(mean) − mean(log), from Minka's approximation."""
    mean = _normal(values, shares)[0]
    gap = _mean((values - mean) / mean - log_ratio(values, mean), shares)

    def improve(_: Array, shape: Array) -> Array:
        return (0.5 - shape * jax.grad(stirling_remainder)(shape)) / gap

    guess = (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    shape = jax.lax.fori_loop(0, 8, improve, guess)
    return shape, mean / shape


def _beta(values: Array, shares: Array) -> Parameters:
    mean, deviation = _normal(values, shares)
    total = mean * (1 - mean) / deviation**2 - 1
    return mean * total, (1 - mean) * total, 0, 1


def _lomax(values: Array, shares: Array) -> Parameters:
    return 3, 2 * _mean(values, shares)


def _negative_binomial(values: Array, shares: Array) -> Parameters:
    mean, deviation = _normal(values, shares)
    return _failures(mean, jnp.minimum(mean / deviation**2, 0.9))


def _binomial(values: Array, shares: Array) -> Parameters:
    mean, deviation = _normal(values, shares)
    trials = jnp.maximum(mean / jnp.maximum(1 - deviation**2 / mean, 0.1), values.max() + 0.5)
    return trials, mean / trials


def _ends(values: Array, shares: Array) -> Parameters:
    return values.min(), values.max()


def _failures(mean: Array, probability: Array) -> Parameters:
    return mean * probability / (1 - probability), probability


def _move_location(at: Array, step: Array) -> Parameters:
    return at[0] + at[1] * step[0], at[1] * jnp.exp(step[1])


def _move_power(at: Array, step: Array) -> Parameters:
    return at[0] * jnp.exp(step[0]), at[1] * jnp.exp(step[1] / at[0])


def _move_gamma(at: Array, step: Array) -> Parameters:
    return at[0] * jnp.exp(step[0]), at[1] * jnp.exp(step[1] / jnp.sqrt(at[0]) - step[0])


def _move_beta(at: Array, step: Array) -> Parameters:
    tilt = step[1] / jnp.sqrt(1 + at[0] * at[1] / (at[0] + at[1])) / (at[0] + at[1])
    return at[0] * jnp.exp(step[0] + tilt * at[1]), at[1] * jnp.exp(step[0] - tilt * at[0]), 0, 1


def _move_student(at: Array, step: Array) -> Parameters:
    return 1 / (1 / at[0] + step[0]), *_move_location(at[1:], step[1:])


def _move_lomax(at: Array, step: Array) -> Parameters:
    shape = 1 / (1 / at[0] + step[0])
    return shape, shape * at[1] / at[0] * jnp.exp(step[1])


def _move_odds(at: Array, step: Array) -> Parameters:
    return (at[0] / (at[0] + (1 - at[0]) * jnp.exp(step[0])),)


def _move_poisson(at: Array, step: Array) -> Parameters:
    return (at[0] * jnp.exp(step[0] / jnp.sqrt(1 + at[0])),)


def _move_negative_binomial(at: Array, step: Array) -> Parameters:
    size = at[0] * (1 - at[1])
    return _failures(size / at[1] * jnp.exp(step[1] / jnp.sqrt(1 + size)), at[1] / jnp.exp(step[0]))


def _move_binomial(at: Array, step: Array) -> Parameters:
    """The trials vary smoothly during the search, and are rounded at its end."""
    mean = at[0] * at[1]
    trials = at[0] / (1 + step[0] * (1 - at[1]) / at[1])
    return trials, mean * jnp.exp(step[1] * jnp.sqrt((1 - at[1]) / (1 + mean))) / trials


def _binomial_room(at: Array, values: Array) -> tuple[Array, Array]:
    odds = at[1] / (1 - at[1])
    ratio = at[0] / values.max()
    # The margin keeps rounding from leaving fewer trials than the greatest count.
    return odds * (ratio / _MOST_TRIALS_A_SUCCESS - 1), odds * (ratio / (1 + 1e-5) - 1)


def _whole_trials(at: Array) -> Parameters:
    return jnp.round(at[0]), jnp.minimum(at[0] * at[1] / jnp.round(at[0]), 1)


ESTIMATORS: dict[str, Estimator] = {
    "normal": Estimator(_REAL, 2, _normal, _move_location, exact=True),
    "lognormal": Estimator(
        _POSITIVE, 2, lambda x, shares: _normal(jnp.log(x), shares), _move_location, exact=True
    ),
    "exponential": Estimator(
        _NOT_NEGATIVE,
        1,
        lambda x, shares: (_mean(x, shares),),
        lambda at, step: (at[0] * jnp.exp(step[0]),),
        exact=True,
    ),
    "gamma": Estimator(_POSITIVE, 2, _gamma, _move_gamma, exact=True),
    "weibull": Estimator(_POSITIVE, 2, _weibull, _move_power),
    "beta": Estimator(_PROPORTION, 2, _beta, _move_beta),
    "uniform": Estimator(_REAL, 2, _ends, None, exact=True, fixed_support=False),
    "student": Estimator(
        _REAL,
        3,
        lambda x, shares: (8, *_normal(x, shares)),
        _move_student,
        room=lambda at, _: (1 / MOST_DEGREES - 1 / at[0], 1 - 1 / at[0]),
    ),
    "logistic": Estimator(_REAL, 2, _logistic, _move_location),
    "log_logistic": Estimator(_POSITIVE, 2, _log_logistic, _move_power),
    "gumbel": Estimator(_REAL, 2, _gumbel, _move_location),
    "lomax": Estimator(
        _NOT_NEGATIVE,
        2,
        _lomax,
        _move_lomax,
        room=lambda at, _: (1 / MOST_LOMAX_SHAPE - 1 / at[0], jnp.inf),
    ),
    "bernoulli": Estimator(
        _BINARY, 1, lambda x, shares: (jnp.minimum(_mean(x, shares), 1),), _move_odds, exact=True
    ),
    "binomial": Estimator(
        _COUNT,
        2,
        _binomial,
        _move_binomial,
        room=_binomial_room,
        finish=_whole_trials,
        fixed_support=False,
    ),
    "poisson": Estimator(
        _COUNT, 1, lambda x, shares: (_mean(x, shares),), _move_poisson, exact=True
    ),
    "geometric": Estimator(
        _COUNT, 1, lambda x, shares: (1 / (1 + _mean(x, shares)),), _move_odds, exact=True
    ),
    "negative_binomial": Estimator(
        _COUNT,
        2,
        _negative_binomial,
        _move_negative_binomial,
        room=lambda at, _: (jnp.log(at[1] * (1 + LEAST_OVERDISPERSION)), jnp.inf),
    ),
    "discrete_uniform": Estimator(_WHOLE, 2, _ends, None, exact=True, fixed_support=False),
}
