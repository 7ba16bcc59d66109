"""Figure 1 and Tables 3 to 6 of Akcay and Biller (2018), "Input uncertainty in stochastic
simulations in the presence of dependent discrete input variables"."""

import functools
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import stats

from jaxinput.analysis.intervals import as_interval, direct_interval, kept_fraction
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.published_methods import Adjusted, Direct
from jaxinput.analysis.shrinkage import Shrinkage
from jaxinput.dependence.elliptical import Gaussian
from jaxinput.inference.empirical import Empirical
from jaxinput.inference.fitting import fit
from jaxinput.inference.posterior import without_summaries
from jaxinput.marginals import DiscreteUniform, Exponential, Uniform
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import float_type
from jaxinput.simulation.runners.compiled import simulate
from jaxinput.simulation.runners.draws import draw_models, repeated
from jaxinput.simulators import AssembleToOrder
from jaxinput.studies.cells import Row, StudyGrid
from jaxinput.studies.papers import (
    Citation,
    PaperCell,
    PaperGrid,
    accuracy,
    equicorrelation,
    normal_rows,
)
from jaxinput.studies.trial import TrialRecord

_LEVEL = 0.95
_PRECISION = 0.05
_CUSTOMERS = 50
_MACROREPS = 500
# Every simulation is of 200 models with 2 runs each, so all share a few programs.
_MODELS = 200
_BATCH = 2
_REFERENCE_RUNS = 40
_TRUTH_RUNS = 400
_LEAST_RUNS = 10

# Table 3, by base correlation and rows: coverage, width, MAPE and MSE.
_PLUG_IN = {
    0.9: {50: (0.458, 4.12, 5.37, 7.31), 100: (0.35, 4.09, 5.86, 8.11),
          250: (0.232, 4.06, 6.73, 10.06), 500: (0.132, 4.02, 7.54, 12.05)},
    0.6: {50: (0.444, 3.15, 6.91, 8.15), 100: (0.458, 3.15, 5.79, 5.41),
          250: (0.468, 3.13, 5.57, 4.71), 500: (0.42, 3.12, 5.48, 4.22)},
    0.3: {50: (0.29, 2.28, 9.92, 8.48), 100: (0.4, 2.28, 7.4, 4.73),
          250: (0.51, 2.28, 5.26, 2.34), 500: (0.582, 2.27, 4.52, 1.72)},
}  # fmt: skip
# Tables 4 to 6, by rows and base correlation: each method's mean ends, and probability content.
_PUBLISHED_METHODS: tuple[str, ...] = ("perfect fidelity", "direct", "adjusted")
_CREDIBLE_TABLES = {50: 4, 100: 5, 250: 6}
_CREDIBLE = {
    (50, 0.9): ((24.95, 63.49), (17.98, 75.04, 0.995), (25.73, 64.15, 0.943)),
    (50, 0.6): ((14.57, 53.94), (2.53, 69.87, 0.998), (14.93, 54.12, 0.952)),
    (50, 0.3): ((5.34, 44.29), (-9.52, 66.28, 0.999), (6.35, 43.53, 0.941)),
    (100, 0.9): ((29.94, 57.89), (21.18, 72.01, 0.999), (30.04, 58.61, 0.945)),
    (100, 0.6): ((20.96, 49.55), (7.03, 66.91, 0.999), (21.3, 48.39, 0.941)),
    (100, 0.3): ((16.56, 43.22), (-2.13, 63.28, 0.999), (16.29, 43.63, 0.939)),
    (250, 0.9): ((37.13, 54.12), (26.22, 70.17, 1.0), (36.92, 55.81, 0.94)),
    (250, 0.6): ((26.64, 45.13), (11.09, 65.51, 1.0), (25.56, 45.91, 0.956)),
    (250, 0.3): ((19.21, 37.92), (-0.91, 62.41, 1.0), (18.64, 38.51, 0.946)),
}
# The standard deviations of the adjusted interval's content, which are two or three times ours.
_CONTENT_SPREADS = {
    50: {0.9: 0.084, 0.6: 0.083, 0.3: 0.109},
    100: {0.9: 0.091, 0.6: 0.098, 0.3: 0.095},
    250: {0.9: 0.071, 0.6: 0.091, 0.3: 0.101},
}


def grid(full: bool) -> StudyGrid:
    cells = (
        *(BinaryPair(rows) for rows in (100, 1000)),
        *(PlugInCell(rows, base) for base, by_rows in _PLUG_IN.items() for rows in by_rows),
        *(Credible(rows, base) for rows, base in _CREDIBLE),
    )
    return PaperGrid(cells, _MACROREPS if full else 8, _LEVEL)


@dataclass(frozen=True)
class BinaryPair(PaperCell):
    """Estimates of a base correlation of 0.6 between a uniform and a Bernoulli input."""

    table: str = field(default="Figure 1", init=False)
    rows: int

    def published(self, method: str) -> Row:
        return {"estimate": 0.47} if (method, self.rows) == ("normal scores", 1000) else {}

    def source(self, method: str, measure: str) -> Citation:
        return Citation(self.table, 1000, 0.01)

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        first, second = normal_rows(generator, self.rows, equicorrelation(2, 0.6)).T
        values = np.column_stack([stats.norm.cdf(first), second > 0])
        scores = _normal_scores(values)
        (one, cross), (_, other) = scores.T @ scores / self.rows
        bases = np.linspace(-0.999, 0.999, 1999)
        costs = np.log1p(-(bases**2)) + (one + other - 2 * bases * cross) / (1 - bases**2)
        draws = np.asarray(fit(key, values, dependence="gaussian").correlation)
        estimates = {
            "normal scores": np.corrcoef(scores.T)[0, 1],
            "literal likelihood": bases[costs.argmin()],
            "rank likelihood": draws[:, 0, 1].mean(),
        }
        return [{"method": name, "estimate": float(value)} for name, value in estimates.items()]


@dataclass(frozen=True)
class PlugInCell(PaperCell):
    """Known marginals, the normal scores' correlations, and runs until the precision is 5%."""

    table: str = field(default="Table 3", init=False)
    rows: int
    base: float

    def published(self, method: str) -> Row:
        names = "coverage", "width", "mape", "mse"
        return dict(zip(names, _PLUG_IN[self.base][self.rows], strict=True))

    def source(self, method: str, measure: str) -> Citation:
        return Citation(self.table, _MACROREPS, 0.001 if measure == "coverage" else 0.01)

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        models = _copies(np.corrcoef(_normal_scores(_history(generator, self.rows, self.base)).T))
        runs = np.zeros(0)
        while True:
            runs = np.append(runs, _profits(key, models, len(runs), _BATCH))
            counts = np.arange(1, len(runs) + 1)
            means = runs.cumsum() / counts
            variances = ((runs**2).cumsum() / counts - means**2) / np.maximum(counts - 1, 1)
            halves = stats.t.ppf((1 + _LEVEL) / 2, counts - 1) * np.sqrt(np.abs(variances))
            precise = (counts >= _LEAST_RUNS) & (halves <= _PRECISION * np.abs(means))
            # A profit near 0 would never be known to within 5%.
            if precise.any() or len(runs) >= _MODELS * _TRUTH_RUNS:
                break
        stop = precise.argmax() if precise.any() else -1
        interval = as_interval(means[stop] + halves[stop] * np.array([-1, 1]))
        truth = _true_profit(self.base, float_type())
        return [
            {"method": "plug-in", "truth": truth, **accuracy(float(means[stop]), interval, truth)}
        ]


@dataclass(frozen=True)
class Credible(PaperCell):
    """Intervals from 2,000 runs (direct) or 1,000, beside one with its noise taken out."""

    table: str = field(default="Tables 4 to 6", init=False)
    rows: int
    base: float

    def published(self, method: str) -> Row:
        figures = dict(zip(_PUBLISHED_METHODS, _CREDIBLE[self.rows, self.base], strict=True))
        return dict(zip(("low", "high", "content"), figures.get(method, ()), strict=False))

    def source(self, method: str, measure: str) -> Citation:
        table = f"Table {_CREDIBLE_TABLES[self.rows]}"
        if (method, measure) == ("adjusted", "content"):
            return Citation(table, _MACROREPS, 0.001, _CONTENT_SPREADS[self.rows][self.base])
        return Citation(table, _MACROREPS, 0.001 if measure == "content" else 0.01)

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        fit_key, draw_key, run_key = jax.random.split(key, 3)
        demands = dict.fromkeys(("x1", "x2", "x3"), Empirical(support=range(1, 6), weight=5))
        priors = {"x0": Empirical(prior=Uniform(0, 2)), **demands}
        values = _history(generator, self.rows, self.base)
        posterior = without_summaries(
            fit(fit_key, values, priors, "gaussian", scheme="independent")
        )

        def runs(chunk: int, each: int) -> np.ndarray:
            models = draw_models(posterior, draw_key, chunk * _MODELS + np.arange(_MODELS))
            return _profits(run_key, models, chunk * _REFERENCE_RUNS, each)

        reference = RunMoments.of(runs(0, _REFERENCE_RUNS))
        centre = reference.mean.mean()
        exact = centre + kept_fraction(reference.mean, reference.noise) * (reference.mean - centre)
        short = RunMoments.of(np.concatenate([runs(chunk, _BATCH) for chunk in range(1, 6)]))
        records = []
        for method, draws in ((Direct(), 1000), (Adjusted(), 500), (Shrinkage(), 500)):
            moments = short.at(slice(draws))
            low, high = method.from_moments(moments, _LEVEL, self.rows, generator).interval
            content = float(((low <= exact) & (exact <= high)).mean())
            records.append({"method": method.name, "low": low, "high": high, "content": content})
        low, high = as_interval(direct_interval(exact, _LEVEL))
        return [{"method": "perfect fidelity", "low": low, "high": high}, *records]


def _history(generator: np.random.Generator, rows: int, base: float) -> np.ndarray:
    """Each customer's time since the one before, and demands for three products."""
    shares = stats.norm.cdf(normal_rows(generator, rows, equicorrelation(4, base)))
    return np.column_stack([stats.expon.ppf(shares[:, 0]), stats.randint.ppf(shares[:, 1:], 1, 6)])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return stats.norm.ppf(stats.rankdata(values, "max", axis=0) / (len(values) + 1))


def _copies(matrix: np.ndarray) -> InputModel:
    marginals = [Exponential(), *[DiscreteUniform(1, 5)] * 3]
    return repeated(InputModel(marginals, Gaussian.from_correlation(matrix)), _MODELS)


def _profits(key: PRNGKeyArray, models: InputModel, first: int, each: int) -> np.ndarray:
    """``each`` runs of every model, numbered from ``first``."""
    system = AssembleToOrder()
    streams = np.arange(_MODELS)
    batches = [
        simulate(system, key, models, streams, np.array(start), _CUSTOMERS, _BATCH)["profit"]
        for start in range(first, first + each, _BATCH)
    ]
    return np.concatenate(batches, axis=1, dtype=float)


@functools.cache
def _true_profit(base: float, precision: np.dtype) -> float:
    models = _copies(equicorrelation(4, base))
    return float(_profits(jax.random.key(0), models, 0, _TRUTH_RUNS).mean())
