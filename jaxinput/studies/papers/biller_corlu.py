"""Tables 1 to 3 of Biller and Corlu (2011), "Accounting for parameter uncertainty in large-scale
stochastic simulations with correlated inputs", and the same for the order fill rate."""

import functools
from dataclasses import dataclass
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import stats

from jaxinput.analysis.intervals import t_interval
from jaxinput.analysis.moments import RunMoments
from jaxinput.dependence.vine_structure import VineStructure
from jaxinput.inference.fitting import fit
from jaxinput.inference.methods.vine_wishart import VineWishart
from jaxinput.inference.posterior import Posterior, without_summaries
from jaxinput.models.input_model import InputModel
from jaxinput.models.partials import from_partial_correlations
from jaxinput.numerics.streams import fast_key
from jaxinput.simulation.base import Outputs
from jaxinput.simulators import Inventory
from jaxinput.studies.cells import Row, StudyGrid
from jaxinput.studies.papers import Citation, PaperCell, PaperGrid, accuracy, normal_rows
from jaxinput.studies.trial import TrialRecord

_ROWS = 100
_PARTIAL = 0.3
_IN_STOCK = 0.9
_LEVEL = 0.95
_PRODUCTS = (1, 2, 3, 5, 10)
_RUNS = (1000, 5000, 10_000)
_APPROACHES = ("frequentist", "Bayesian independent", "Bayesian correlated")
_DRAWS_A_STEP = 250
# The paper does not give its number.
_MACROREPS = 1000

# A table an approach, with a row for each number of runs: MAPE, MSE × 10⁴, half-width × 10³ and
# percent covered, for each number of products. The third table starts at two products.
_TABLES = (
    (
        "1.64 3.44 41.2 79.9, 2.01 6.6 29.3 73.6, 2.88 12.1 24.4 70.9, 4.45 25.6 11.9 67.1, "
        "8.98 59.8 13.5 49.4",
        "1.53 3.4 13.4 59.5, 1.94 63 9.43 55.2, 2.6 11.2 7.78 52.3, 4.15 21.3 6.05 44.8, "
        "8.41 57.3 4.27 31.7",
        "1.52 3.31 4.26 57.1, 1.73 3.61 3.02 53.2, 2.37 8.91 2.47 48.7, 4.12 20.9 1.91 41.9, "
        "8.36 52.9 1.32 30.2",
    ),
    (
        "1.48 3.06 48.6 88.35, 1.77 5.7 30.5 83.12, 2.12 9.7 29.7 79.88, 3.24 18.5 18.2 76.1, "
        "5.63 34.7 20.1 68.24",
        "1.38 2.9 32.6 87.29, 1.72 5.3 24.1 82.18, 1.94 6 9.03 78.57, 3.08 15.2 6.82 73.36, "
        "5.34 29.9 5.94 66.87",
        "1.35 2.73 5.12 82.83, 1.68 3.46 4.02 79.52, 1.88 5.87 2.98 78.04, 3.01 15 1.62 72.96, "
        "5.14 28.2 2.62 64.24",
    ),
    (
        ", 1.32 3.27 52 88.76, 2.08 6.54 39.8 84.02, 2.67 11.7 30.1 81.45, 4.34 23.2 26.2 80",
        ", 1.26 3.01 36.5 87.93, 1.83 5.78 9.87 84, 2.19 6.67 8.05 80.43, 3.92 20.7 6.13 78.12",
        ", 1.23 2.92 7.02 84.72, 1.82 5.76 4.72 82.61, 2.12 6.54 3.61 79.28, 3.41 20.2 3.06 77.83",
    ),
)
_UNITS = {"mape": 1, "mse": 1e-4, "width": 2e-3, "coverage": 1e-2}


def grid(full: bool) -> StudyGrid:
    cells = tuple(map(FillRates, _PRODUCTS))
    return PaperGrid(cells, _MACROREPS if full else 20, _LEVEL)


@dataclass(frozen=True)
class FillRates(PaperCell):
    """A run is one period, under its own draw. The shorter experiments are its first runs."""

    products: int

    def published(self, method: str) -> Row:
        for table, place in product(range(len(_APPROACHES)), range(len(_RUNS))):
            if method == _method("line", _APPROACHES[table], _RUNS[place]):
                figures = _TABLES[table][place].split(",")[_PRODUCTS.index(self.products)].split()
                pairs = zip(_UNITS.items(), figures, strict=False)
                return {name: unit * float(figure) for (name, unit), figure in pairs}
        return {}

    def source(self, method: str, measure: str) -> Citation:
        table = next(n for n, approach in enumerate(_APPROACHES, 1) if approach in method)
        return Citation(f"Table {table}", _MACROREPS)

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        matrix, order_fill = _truth(self.products)
        means = 10 * np.arange(self.products, 0, -1) / self.products
        values = -means * stats.norm.logsf(normal_rows(generator, _ROWS, matrix))
        fit_key, run_key = jax.random.split(key)
        posterior = fit(
            fit_key, values, "conjugate_exponential", VineWishart(), scheme="independent"
        )
        system = Inventory(base_stock=stats.expon.ppf(_IN_STOCK, scale=means), warmup=0)
        outputs = jax.device_get(_periods(run_key, without_summaries(posterior), system))
        records = []
        for kind, truth in (("line", _IN_STOCK), ("order", order_fill)):
            rates = outputs[f"{kind}_fill_rate"].reshape(len(_APPROACHES), -1)
            for (approach, runs), count in product(zip(_APPROACHES, rates, strict=True), _RUNS):
                moments = RunMoments.of(runs[None, :count])
                scores = accuracy(float(moments.mean[0]), t_interval(moments, _LEVEL), truth)
                records.append({"method": _method(kind, approach, count), **scores})
        return records


def _method(kind: str, approach: str, runs: int) -> str:
    return f"{kind} fill, {approach}, {runs:,} runs"


@functools.cache
def _truth(products: int) -> tuple[np.ndarray, float]:
    """The base correlation matrix, and the chance that every product is in stock."""
    if products == 1:
        return np.ones((1, 1)), _IN_STOCK
    edges = VineStructure.c_vine(range(products)).edges
    matrix = from_partial_correlations(dict.fromkeys(edges, _PARTIAL))
    normal = stats.multivariate_normal(cov=matrix, seed=0)  # pyright: ignore[reportArgumentType]
    return matrix, float(normal.cdf(np.full(products, stats.norm.ppf(_IN_STOCK))))


@jax.jit
def _periods(key: PRNGKeyArray, posterior: Posterior, system: Inventory) -> Outputs:
    """Every approach's runs, one approach after another."""
    draw_key, run_key = jax.random.split(fast_key(key))
    estimate = InputModel(posterior.model.stack)

    def demands(index: Array) -> Array:
        drawn = posterior.draw(draw_key, index)
        sample_key = jax.random.fold_in(run_key, index)
        models = estimate, InputModel(drawn.stack), drawn
        return jnp.concatenate([model.sample(sample_key, 1) for model in models])

    rows = jax.lax.map(demands, jnp.arange(max(_RUNS)), batch_size=_DRAWS_A_STEP)
    runs = rows.T.reshape(len(posterior.names), 1, -1)
    return system.run(jax.random.split(run_key, runs.shape[-1]), runs)
