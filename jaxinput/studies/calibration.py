"""The built-in studies of coverage, and their problems, whose true answers are known.

"calibration" shows how often the default interval holds the truth, beside simpler ones. "few-runs"
shows how coverage and width depend on the number of runs.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from scipy import stats

from jaxinput.analysis.intervals import direct_interval, without_noise
from jaxinput.analysis.replication import ArrayMethod
from jaxinput.dependence import Pair, StudentCopula, Vine
from jaxinput.marginals import (
    Bernoulli,
    Beta,
    DiscreteUniform,
    Exponential,
    Gamma,
    Lognormal,
    Mixture,
    Normal,
    Poisson,
)
from jaxinput.marginals.base import Marginal
from jaxinput.models.input_model import InputModel
from jaxinput.models.series import arta
from jaxinput.models.specification import norta
from jaxinput.notes import Note
from jaxinput.numerics.arrays import AnyArray
from jaxinput.simulators import Formula, Inventory, Queue
from jaxinput.studies.cells import Cell, IntervalCell, Row, StudyGrid
from jaxinput.studies.definition import Method, Problem, Study
from jaxinput.studies.populations import (
    FEW_RUNS,
    LEVEL,
    Population,
    PopulationCell,
    from_table,
    generated,
    regime_switching,
)

_HORIZON = 100
# Each draw gets at least twice as many rows as the data have.
_REPLICATIONS = {30: 4, 100: 4, 500: 10}
_POPULATION_ROWS = (100, 500)
_SERIES_ROWS = 3000
_MACROREPS = {False: 20, True: 400}
_TAIL = 0.05

# The runs that each interval is given, in the study of few runs.
_REGRESSIONS = {"regression": (50, 100, 200, 1000, 3000)}
_REPEATED = dict.fromkeys(("shrinkage", "adjusted", "direct"), (200, 1000, 3000))
_FEW_RUNS_MACROREPS = {False: 10, True: 400}

_ROOM = 10
_COUNTED = 20
_PUBLISHED_TRUTH = 1.17043
_LONG_HORIZON = 1000
_WARM_UP = 200
_REORDER_POINT = 10
_ORDER_UP_TO = 40
_ORDER_COST = 32
_SHORTAGE_COST = 5

_SCORES = np.linspace(-8, 8, 4001)
_WEIGHTS = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()


class PlainPercentiles(ArrayMethod):
    """The plain Bayesian bootstrap's, with the noise taken out and no allowance for few rows."""

    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        return direct_interval(without_noise(means, noises), level)


class BudgetCell(IntervalCell):
    """Its summary says which interval each method is, and how many runs it had."""

    def __init__(self, problem: Problem, rows: int, methods: list[Method]) -> None:
        super().__init__(Study(problem, rows, methods, content_draws=0), problem, rows)

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        rows, notes = super().summarise(records)
        for method in self.trial.methods:
            if method.name in rows and method.budget:
                effort = {"interval": method.interval, "runs": method.budget}
                rows[method.name] = effort | rows[method.name]
        return rows, notes


def calibration_grid(full: bool, draws: int = 1000, without: Collection[str] = ()) -> StudyGrid:
    """``without`` names problems and methods to leave out, or the "populations"."""
    cells: list[Cell] = []
    for problem in (problem for problem in problems() if problem.name not in without):
        for rows, replications in _REPLICATIONS.items():
            methods = [Method("default", draws=draws, replications=replications)]
            methods += [m for m in _contrasts(problem, replications) if m.name not in without]
            cells.append(IntervalCell(Study(problem, rows, methods), problem, rows))
    if "populations" not in without:
        cells += [*_population_cells(generated()), PopulationCell(regime_switching(), _SERIES_ROWS)]
    return StudyGrid(tuple(cells), _MACROREPS[full], LEVEL)


def population_grid(tables: Mapping[str, Any], full: bool) -> StudyGrid:
    populations = [from_table(str(name), table) for name, table in tables.items()]
    return StudyGrid(_population_cells(populations), _MACROREPS[full], LEVEL)


def few_runs_grid(full: bool, regressions: Mapping[str, Sequence[int]] = _REGRESSIONS) -> StudyGrid:
    budgets = {**regressions, **_REPEATED}
    every = [_budgeted(name, runs) for name in budgets for runs in budgets[name]]
    published = [(song_lam_barton(), rows) for rows in (100, 400, 4000)]
    published += [(finite_markov_queue(), 400), (jackson_network(), 400)]
    few = [Method("default"), _budgeted("regression", FEW_RUNS)]
    cells = [BudgetCell(problem, rows, every) for problem, rows in published]
    cells += [BudgetCell(problem, 100, few) for problem in problems()]
    return StudyGrid(tuple(cells), _FEW_RUNS_MACROREPS[full], LEVEL)


def _budgeted(name: str, runs: int) -> Method:
    """A method that repeats its draws gets as many of them as two runs each allow."""
    label = f"{name}, {runs} runs"
    if name in _REPEATED:
        return Method(label, interval=name, draws=runs // 2, replications=2, budget=runs)
    return Method(label, interval="regression", budget=runs)


def _contrasts(problem: Problem, replications: int) -> list[Method]:
    """The methods that stand beside the default. They get fewer draws."""
    method = partial(Method, draws=100, replications=replications)
    contrasts = [
        method("bootstrap", dependence="empirical", interval=PlainPercentiles(), draws=400),
        method("independent", scheme="independent"),
        method("fixed", scheme="fixed"),
        method("plug-in", interval="plug-in"),
    ]
    if isinstance(problem.model.dependence, StudentCopula | Vine):
        contrasts.append(method("gaussian", dependence="gaussian"))
    return contrasts


def _population_cells(populations: Sequence[Population]) -> tuple[Cell, ...]:
    return tuple(PopulationCell(each, rows) for each in populations for rows in _POPULATION_ROWS)


def problems() -> list[Problem]:
    lognormals = _equicorrelated([Lognormal()] * 2, 0.5)
    gammas = [Gamma(2.0)] * 3
    incomplete = _equicorrelated(gammas, 0.6)
    series = arta(Exponential(), [0.7], "base")
    queue = _equicorrelated([Exponential(), Exponential(0.6)], -0.3)
    roles: dict[str, Any] = {"interarrival": 0, "service": 1}
    return [
        _cost("many-inputs", 10, 0.6, is_mixed=False),
        _cost("mixed", 2, 0.8, is_mixed=True),
        Problem("heavy-tailed", lognormals, Formula("x0 + x1"), _HORIZON, truth=2 * math.exp(0.5)),
        Problem("incomplete", incomplete, Formula("x0 + x1 + x2"), _HORIZON, truth=6, missing=0.2),
        Problem("autocorrelated", series, Formula("x0"), _HORIZON, truth=1),
        _order_fill(3, 0.5),
        _overflow(5, 0.3),
        _gaussian_tail(0.7),
        _student_tail(0.5, 3),
        _clayton_tail(2.0),
        Problem("queue", queue, Queue(**roles), _HORIZON, output="mean_wait"),
        Problem("late", queue, Queue(threshold=2, **roles), _HORIZON, output="share_waiting"),
        reorder_point_stock(_HORIZON),
    ]


def utility_cost(key: PRNGKeyArray, inputs: Array) -> Array:
    """Xie, Sun and Li's cost: the sum over sites of a price times a quantity."""
    sites = inputs.shape[1] // 2
    return (inputs[:, :sites] * inputs[:, sites:]).sum(axis=1).mean()


def _equicorrelated(marginals: Sequence[Marginal], base: float) -> InputModel:
    return norta(marginals, base + (1 - base) * np.eye(len(marginals)), "base")


def _below_given_factor(score: float, base: float) -> np.ndarray:
    """The chance that an equicorrelated score is below this one, at each of the common factor's."""
    return stats.norm.cdf((score - math.sqrt(base) * _SCORES) / math.sqrt(1 - base))


def _cost(name: str, sites: int, base: float, is_mixed: bool) -> Problem:
    """Exponential prices of mean 2. Quantities are like them, or uniform on 1 to 5."""
    scores = math.sqrt(base) * _SCORES[:, None] + math.sqrt(1 - base) * _SCORES[::20]
    price = np.average(-2 * stats.norm.logsf(scores), axis=1, weights=_WEIGHTS[::20])
    steps = stats.norm.ppf([0.2, 0.4, 0.6, 0.8])
    quantity = 5 - sum(_below_given_factor(step, base) for step in steps) if is_mixed else price
    second = DiscreteUniform(1, 5) if is_mixed else Exponential(2.0)
    model = _equicorrelated([Exponential(2.0)] * sites + [second] * sites, base)
    return Problem(name, model, utility_cost, _HORIZON, truth=sites * _WEIGHTS @ (price * quantity))


def _order_fill(products: int, base: float) -> Problem:
    """The chance that a stock of 6 meets each of several Poisson demands of mean 4."""
    in_stock = _below_given_factor(float(stats.norm.ppf(stats.poisson.cdf(6, 4))), base)
    model = _equicorrelated([Poisson(4.0)] * products, base)
    system = Inventory(base_stock=6, warmup=0)
    truth = _WEIGHTS @ in_stock**products
    return Problem("counts", model, system, _HORIZON, output="order_fill_rate", truth=truth)


def _overflow(inputs: int, base: float) -> Problem:
    """The chance that a total of normal inputs passes its 90% quantile."""
    limit = float(stats.norm.ppf(0.9)) * math.sqrt(inputs * (1 + (inputs - 1) * base))
    model = _equicorrelated([Normal()] * inputs, base)
    system = Formula(" + ".join(model.names) + " > limit", {"limit": limit})
    return Problem("overflow", model, system, _HORIZON, truth=0.1)


def _gaussian_tail(base: float) -> Problem:
    both = _WEIGHTS @ _below_given_factor(float(stats.norm.ppf(_TAIL)), base) ** 2
    return _joint_tail("gaussian-tail", _equicorrelated([Exponential()] * 2, base), both)


def _student_tail(base: float, degrees: float) -> Problem:
    """Given the first of two t values, the second is a t with one more degree."""
    limit = stats.t.ppf(_TAIL, degrees)
    first = stats.t.ppf(_TAIL * (np.arange(10_000) + 0.5) / 10_000, degrees)
    scale = np.sqrt((degrees + first**2) * (1 - base**2) / (degrees + 1))
    both = _TAIL * stats.t.cdf((limit - base * first) / scale, degrees + 1).mean()
    copula = StudentCopula.from_correlation([[1, base], [base, 1]], degrees)
    return _joint_tail("student-tail", InputModel([Exponential()] * 2, copula), both)


def _clayton_tail(theta: float) -> Problem:
    model = InputModel([Exponential()] * 2, Vine.from_pairs({(0, 1): Pair.clayton(theta)}))
    both = (2 * _TAIL**-theta - 1) ** (-1 / theta)
    return _joint_tail("clayton-tail", model, both, is_lower=True)


def _joint_tail(name: str, model: InputModel, truth: float, is_lower: bool = False) -> Problem:
    """The chance that two like inputs are both in the same 5% tail."""
    text = "max(x0, x1) < limit" if is_lower else "min(x0, x1) > limit"
    limit = float(model.marginals["x0"].quantile(_TAIL if is_lower else 1 - _TAIL))
    return Problem(name, model, Formula(text, {"limit": limit}), _HORIZON, truth=truth)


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
    present, times = _finite_queue(inputs)
    is_counted = (present < _ROOM) & (jnp.cumsum(present < _ROOM) <= _COUNTED)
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
        present = (departures > 0).sum()
        time = jnp.maximum(departures[-1], 0) + row[1]
        return jnp.where(present < _ROOM, jnp.append(departures[1:], time), departures), (
            present,
            time,
        )

    return jax.lax.scan(arrive, jnp.zeros(_ROOM), inputs)[1]


def _period(left: AnyArray) -> tuple[Array, Array]:
    """From the stock left after demand, the next period's opening stock and this one's cost."""
    orders = left < _REORDER_POINT
    cost = _ORDER_COST * orders + jnp.maximum(left, -_SHORTAGE_COST * left)
    return jnp.where(orders, _ORDER_UP_TO, left), cost
