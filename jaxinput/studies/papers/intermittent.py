"""Tables 1 to 4 of Biller, Akcay, Corlu and Tayur (2014), "A simulation-based support tool for
data-driven decision making: operational testing for dependence modeling"."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import ndtri

from jaxinput.intermittent.bootstrap import NullPaths
from jaxinput.intermittent.catalogue import PlanOptions, decide, gap_cells, null_paths
from jaxinput.intermittent.histories import Histories
from jaxinput.intermittent.likelihood import likeliest_angle, likelihood_table, log_likelihoods
from jaxinput.numerics.streams import host_generator
from jaxinput.studies.cells import Row, StudyGrid
from jaxinput.studies.papers import Citation, PaperCell, PaperGrid
from jaxinput.studies.trial import TrialRecord

_PERIODS = (30, 50, 100, 250)
_SHARES = (0.2, 0.4, 0.6, 0.8)
_CORRELATIONS = (0.15, 0.3, 0.45, 0.6, 0.75, 0.9)
_LEVEL = 0.05
_PATHS = 10_000
_BOUND_PATHS = 500
_MACROREPS = 500
# What each statistic adds to the name of a method.
_SUFFIXES = {"likelihood": "", "scores": ", by scores"}
_CORRELATION_TEST = "correlation test"
_OPERATIONAL_TESTS = {"operational test at 0.1": 0.1, "operational test at 0.25": 0.25}

# Table 1: a row for each number of periods, and an entry for each share.
_BOUNDS = ((0.89, 0.62, 0.48, 0.41), (0.7, 0.46, 0.36, 0.31),
           (0.47, 0.32, 0.26, 0.22), (0.28, 0.2, 0.16, 0.14))  # fmt: skip
# Tables 2 to 4, by share and then by test: percentages for each number of periods and correlation.
_REJECTIONS = {
    0.2: (
        "3 3 5 12 17 38, 5 7 13 32 62 85, 9 20 46 77 95 100, 20 53 90 99 100 100",
        "0 0 0 0 0 2, 0 0 0 0 3 5, 0 1 3 9 21 27, 3 7 26 33 46 69",
    ),
    0.4: (
        "5 9 22 37 75 94, 7 20 41 71 94 100, 11 37 75 96 100 100, 31 80 99 100 100 100",
        "0 1 3 5 8 28, 0 3 8 13 35 45, 0 8 28 46 49 58, 0 15 51 63 73 84",
        "0 0 0 1 3 5, 0 0 2 5 11 14, 0 2 5 13 41 53, 1 10 35 69 72 81",
    ),
}


def grid(full: bool, statistics: tuple[str, ...] = tuple(_SUFFIXES)) -> StudyGrid:
    cells = (
        *(Bound(n, p, variants=statistics) for n, p in product(_PERIODS, _SHARES)),
        *(Power(n, p, variants=statistics) for p, n in product(_REJECTIONS, _PERIODS)),
    )
    return PaperGrid(cells, _MACROREPS if full else 40)


@dataclass(frozen=True)
class Bound(PaperCell):
    """The |r| that is significant, from a set of paths with no dependence."""

    table: str = field(default="Table 1", init=False)
    periods: int
    share: float

    def published(self, method: str) -> Row:
        return {"bound": _BOUNDS[_PERIODS.index(self.periods)][_SHARES.index(self.share)]}

    def source(self, method: str, measure: str) -> Citation:
        return Citation(f"Table 1, {method}", _PATHS / _BOUND_PATHS, 0.01)

    def repeat(self, key: PRNGKeyArray, generator: np.random.Generator) -> list[TrialRecord]:
        demands = round(self.periods * self.share)

        def record(name: str) -> TrialRecord:
            with jax.enable_x64(True):
                paths = null_paths(key, self.periods, demands, _BOUND_PATHS, name)
                sizes = np.abs(_estimates(paths, gap_cells(self.periods, demands)))
            bound = np.quantile(sizes, 1 - _LEVEL, method="normal_unbiased")
            return {"method": _CORRELATION_TEST + _SUFFIXES[name], "bound": float(bound)}

        return list(map(record, self.variants))


@dataclass(frozen=True)
class Power(PaperCell):
    """How often each test rejects. A macro-replication is one history for each correlation."""

    table: str = field(default="Tables 2 to 4", init=False)
    periods: int
    share: float

    def published(self, method: str) -> Row:
        tests = _CORRELATION_TEST, *_OPERATIONAL_TESTS
        for test, table in zip(tests, _REJECTIONS[self.share], strict=False):
            figures = table.split(",")[_PERIODS.index(self.periods)].split()
            for r, figure in zip(_CORRELATIONS, figures, strict=True):
                if method in (_method(test, name, r) for name in _SUFFIXES):
                    return {"rejected": int(figure) / 100}
        return {}

    def source(self, method: str, measure: str) -> Citation:
        tests = enumerate((_CORRELATION_TEST, *_OPERATIONAL_TESTS), 2)
        table = next(number for number, test in tests if method.startswith(test))
        return Citation(f"Table {table}, {method.rpartition(', ')[0]}", _MACROREPS, 0.01)

    def run(self, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[TrialRecord]]:
        """All histories have one number of demands, so they share the key's bootstrap paths."""
        generators = (host_generator(jax.random.fold_in(key, number)) for number in macroreps)
        values = [self.history(generator, r) for generator in generators for r in _CORRELATIONS]
        # An item whose share is at most its cost ratio is not stocked, so it has nothing to test.
        tests = {name: ratio for name, ratio in _OPERATIONAL_TESTS.items() if ratio < self.share}
        histories = Histories.of(np.tile(np.transpose(values), len(tests)))
        ratios = np.repeat(list(tests.values()), len(values))
        p_values = []
        for name in self.variants:
            decisions = decide(key, histories, ratios, PlanOptions("normal", _PATHS, _LEVEL, name))
            p_values += [
                decisions.correlation_p_value[: len(values)],
                decisions.operational_p_value,
            ]
        shape = -1, len(macroreps), len(_CORRELATIONS)
        rejected = (np.concatenate(p_values) <= _LEVEL).reshape(shape)
        kinds = product(self.variants, (_CORRELATION_TEST, *tests), _CORRELATIONS)
        methods = [_method(test, name, r) for name, test, r in kinds]
        return [
            [
                {"method": m, "rejected": float(r)}
                for m, r in zip(methods, verdicts.flat, strict=True)
            ]
            for verdicts in rejected.swapaxes(0, 1)
        ]

    def history(self, generator: np.random.Generator, r: float) -> np.ndarray:
        """Given their number, demands fall anywhere. So does a gap's score in its interval."""
        demands = round(self.periods * self.share)
        times = np.sort(generator.choice(self.periods, demands, replace=False))
        gaps = np.diff(times, prepend=-1) - 1
        above = (1 - self.share) ** gaps * (1 - self.share * generator.random(demands))
        scores = -r * ndtri(above) + np.sqrt(1 - r**2) * generator.standard_normal(demands)
        return np.bincount(times, np.abs(10 + 2 * scores), self.periods)


def _method(test: str, statistic: str, r: float) -> str:
    return f"{test}{_SUFFIXES[statistic]}, r = {r}"


@jax.jit(static_argnames="cells")
def _estimates(paths: NullPaths, cells: int) -> Array:
    if paths.angles is not None:
        return jnp.sin(paths.angles)
    level = jnp.minimum(jnp.arange(len(paths.gaps)), paths.demands - 1)
    table = likelihood_table(paths.demands / paths.periods, level, paths.demands, cells)
    return jnp.sin(likeliest_angle(log_likelihoods(table, level, paths.gaps, paths.demands)))
