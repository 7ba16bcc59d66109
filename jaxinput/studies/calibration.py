"""How often the default interval holds a known truth, beside simpler ones."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import stats

from jaxinput.analysis.intervals import direct_interval, without_noise
from jaxinput.analysis.methods.even import ArrayMethod
from jaxinput.dependence import Pair, StudentCopula, Vine
from jaxinput.marginals import DiscreteUniform, Exponential, Gamma, Lognormal, Normal, Poisson
from jaxinput.marginals.base import Marginal
from jaxinput.models.input_model import InputModel
from jaxinput.models.series import arta
from jaxinput.models.specification import norta
from jaxinput.numerics.arrays import AnyArray
from jaxinput.simulators import Formula, Inventory, Queue
from jaxinput.studies.cells import Cell, Grid
from jaxinput.studies.definition import Method, Problem, Study
from jaxinput.studies.interval_cell import IntervalCell
from jaxinput.studies.population_cell import LEVEL, PopulationCell
from jaxinput.studies.populations import Population, from_table, generated, regime_switching
from jaxinput.studies.systems import reorder_point_stock

_HORIZON = 100
# Each draw gets at least twice as many rows as the data have.
_REPLICATIONS = {30: 4, 100: 4, 500: 10}
_POPULATION_ROWS = (100, 500)
_SERIES_ROWS = 3000
_MACROREPS = {False: 20, True: 400}
_TAIL = 0.05
_FORMER_PROBLEMS = 11

_SCORES = np.linspace(-8, 8, 4001)
_WEIGHTS = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()


class PlainPercentiles(ArrayMethod):
    """The plain Bayesian bootstrap's, with the noise taken out and no allowance for few rows."""

    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        return direct_interval(without_noise(means, noises), level)


def grid(full: bool) -> Grid:
    series = PopulationCell(regime_switching(), _SERIES_ROWS)
    cells = *_model_cells(), *_population_cells(generated()), series
    macroreps = _MACROREPS[full]
    former = Grid("calibration", _model_cells(is_former=True), macroreps, LEVEL)
    return Grid("calibration", cells, macroreps, LEVEL, former)


def population_grid(tables: Mapping[str, Any], full: bool) -> Grid:
    populations = [from_table(str(name), table) for name, table in tables.items()]
    return Grid("calibration", _population_cells(populations), _MACROREPS[full], LEVEL)


def _population_cells(populations: Sequence[Population]) -> tuple[Cell, ...]:
    return tuple(PopulationCell(each, rows) for each in populations for rows in _POPULATION_ROWS)


def _model_cells(is_former: bool = False) -> tuple[Cell, ...]:
    return tuple(
        IntervalCell(
            Study(problem, rows, _methods(problem, replications, is_former)), problem, rows
        )
        for problem in problems()[: _FORMER_PROBLEMS if is_former else None]
        for rows, replications in _REPLICATIONS.items()
    )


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


def _methods(problem: Problem, replications: int, is_former: bool) -> list[Method]:
    """The others are there for contrast, and get fewer draws."""
    contrasts: dict[str, dict[str, Any]] = {
        "independent": {"scheme": "independent"},
        "fixed": {"scheme": "fixed"},
        "plug-in": {"interval": "plug-in"},
    }
    if isinstance(problem.model.dependence, StudentCopula | Vine):
        contrasts["gaussian"] = {"dependence": "gaussian"}
    if not is_former:
        plain = {"dependence": "empirical", "interval": PlainPercentiles(), "draws": 400}
        contrasts = {"bootstrap": plain, **contrasts}
    usual: dict[str, Any] = {"draws": 100, "replications": replications}
    return [
        Method("default", draws=400 if is_former else 1000, replications=replications),
        *(Method(name, **usual | own) for name, own in contrasts.items()),
    ]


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
