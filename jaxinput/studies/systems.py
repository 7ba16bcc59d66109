"""Queues and stocks whose true answers are published, or have a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import stats

from jaxinput.marginals import Bernoulli, Beta, Exponential, Mixture, Poisson
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import AnyArray
from jaxinput.studies.definition import Problem

_ROOM = 10
_COUNTED = 20
_PUBLISHED_TRUTH = 1.17043
_LONG_HORIZON = 1000
_WARM_UP = 200
_REORDER_POINT = 10
_ORDER_UP_TO = 40
_ORDER_COST = 32
_SHORTAGE_COST = 5


def song_lam_barton() -> Problem:
    """One server with room for 10. Of 30 arrivals, 20 are all but sure to be admitted."""
    service = Mixture([Beta(2.0, 6.0), Beta(6.0, 2.0)], [0.3, 0.7])
    model = InputModel({"gap": Exponential(6 / 7), "service": service})
    return Problem("song-lam-barton", model, first_times_in_system, 30, truth=_PUBLISHED_TRUTH)


def finite_markov_queue(load: float = 0.9) -> Problem:
    """M/M/1/10. Poisson arrivals find the long-run number in the system."""
    model = InputModel({"gap": Exponential(1.0), "service": Exponential(load)})
    counts = np.arange(_ROOM + 1)
    truth = np.average(counts, weights=load**counts)
    return Problem("m-m-1-10", model, number_found, _LONG_HORIZON, truth=truth)


def jackson_network(share: float = 0.4) -> Problem:
    """From the first station, a ``share`` go to the second, and the rest to a third."""
    means = np.array([0.6, 1.2, 0.9])
    visits = np.array([1, share, 1 - share])
    services = {f"service_{n}": Exponential(mean) for n, mean in enumerate(means, start=1)}
    model = InputModel({"gap": Exponential(1.0), "route": Bernoulli(share), **services})
    truth = (visits * means / (1 - visits * means)).sum()
    return Problem("jackson", model, time_in_network, _LONG_HORIZON, truth=truth)


def reorder_point_stock(horizon: int, mean: float = 8.0) -> Problem:
    """An (s, S) policy with Poisson demand. Its stock is a Markov chain, which gives the truth."""
    stocks = np.arange(_ORDER_UP_TO + 1)
    demands = np.arange(10 * int(mean))
    left = stocks[:, None] - demands
    chances = stats.poisson.pmf(demands, mean)
    following, costs = map(np.asarray, _period(left))
    moves = np.stack([np.bincount(row, chances, len(stocks)) for row in following])
    visits = sum(np.linalg.matrix_power(moves, period)[-1] for period in range(horizon))
    truth = float(visits @ costs @ chances) / horizon
    return Problem("s-S-stock", InputModel([Poisson(mean)]), stock_cost, horizon, truth=truth)


def first_times_in_system(key: PRNGKeyArray, inputs: Array) -> Array:
    found, times = _finite_queue(inputs)
    is_counted = (found < _ROOM) & (jnp.cumsum(found < _ROOM) <= _COUNTED)
    return (times * is_counted).sum() / is_counted.sum()


def number_found(key: PRNGKeyArray, inputs: Array) -> Array:
    return _finite_queue(inputs)[0][_WARM_UP:].mean()


def time_in_network(key: PRNGKeyArray, inputs: Array) -> Array:
    def arrive(departures: Array, row: Array) -> tuple[Array, Array]:
        first, second, third = departures - row[0]
        first = jnp.maximum(first, 0) + row[2]
        is_second = row[1] > 0
        last = jnp.where(
            is_second, jnp.maximum(second, first) + row[3], jnp.maximum(third, first) + row[4]
        )
        second = jnp.where(is_second, last, second)
        third = jnp.where(is_second, third, last)
        return jnp.stack([first, second, third]), last

    return jax.lax.scan(arrive, jnp.zeros(3), inputs)[1][_WARM_UP:].mean()


def stock_cost(key: PRNGKeyArray, inputs: Array) -> Array:
    def period(stock: Array, demand: Array) -> tuple[Array, Array]:
        return _period(stock - demand)

    return jax.lax.scan(period, jnp.asarray(_ORDER_UP_TO, inputs.dtype), inputs[:, 0])[1].mean()


def _finite_queue(inputs: Array) -> tuple[Array, Array]:
    """How many each arrival finds, and its time in the system if it is admitted."""

    def arrive(departures: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        departures = departures - row[0]
        found = (departures > 0).sum()
        time = jnp.maximum(departures[-1], 0) + row[1]
        return jnp.where(found < _ROOM, jnp.append(departures[1:], time), departures), (found, time)

    return jax.lax.scan(arrive, jnp.zeros(_ROOM), inputs)[1]


def _period(left: AnyArray) -> tuple[Array, Array]:
    """From the stock left after demand, the next period's opening stock and this one's cost."""
    orders = left < _REORDER_POINT
    cost = _ORDER_COST * orders + jnp.maximum(left, -_SHORTAGE_COST * left)
    return jnp.where(orders, _ORDER_UP_TO, left), cost
