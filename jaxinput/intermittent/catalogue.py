"""Targets and tests for many items as arrays: the host's grouping, around the compiled core."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtr, ndtri_exp

from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.intermittent.bootstrap import (
    COST_SCORES,
    ItemBatch,
    ItemResults,
    NullPaths,
    draw_gaps,
    examine,
)
from jaxinput.intermittent.histories import SIZES, Histories, size_quantiles, size_scores
from jaxinput.intermittent.likelihood import STRONGEST
from jaxinput.notes import Setting
from jaxinput.numerics.arrays import host_floats
from jaxinput.numerics.streams import host_generator
from jaxinput.runtime.cores import map_on_cores
from jaxinput.runtime.progress import with_progress

STATISTICS = ("likelihood", "scores")
"""The estimates of r on which the tests can rest."""

# The correlation of two points is always ±1.
_LEAST_PATH_DEMANDS = 3

_BATCH_ITEMS = 64
# Shapes grow fourfold from these, so that most catalogues compile one program.
_LEAST_SLOTS = 64
_LEAST_GAP_CELLS = 96
# Gaps with a probability below e⁻⁸ in all may share the table's last cell.
_GAP_REACH = 8
_MOST_PATH_VALUES = 2**28


@dataclass(frozen=True)
class PlanOptions:
    sizes: str
    paths: int
    fdr: float
    statistic: str

    def __post_init__(self) -> None:
        check_choice("size distribution", self.sizes, SIZES)
        check_choice("statistic", self.statistic, STATISTICS)
        object.__setattr__(self, "paths", check_count("The number of paths", self.paths, 100))
        rate = host_floats("The false-discovery rate", self.fdr)
        if rate.ndim or not 0 < rate < 1:
            raise InputError(
                f"The false-discovery rate must lie between 0 and 1, such as 0.05, not {self.fdr}."
            )
        object.__setattr__(self, "fdr", float(rate))


class Decisions(NamedTuple):
    """An entry an item. Those that cannot be tested have NaN for ``r`` and the p-values."""

    r: np.ndarray
    correlation_p_value: np.ndarray
    operational_p_value: np.ndarray
    correlated: np.ndarray
    model_dependence: np.ndarray
    independent_target: np.ndarray
    dependent_target: np.ndarray

    @property
    def target(self) -> np.ndarray:
        return np.where(self.model_dependence, self.dependent_target, self.independent_target)


def service_levels(histories: Histories, ratio: np.ndarray) -> np.ndarray:
    """The share of demands to meet in full, for ``ratio`` = h / (h + b). It is 0 if p ≤ ratio."""
    levels = 1 - ratio / np.maximum(histories.chance, ratio)
    return np.where(levels > 1e-12, levels, 0)


def decide(
    key: PRNGKeyArray, histories: Histories, ratio: np.ndarray, settings: PlanOptions
) -> Decisions:
    service = service_levels(histories, ratio)
    results = _examine_catalogue(key, histories, service, settings)
    tested = histories.is_testable
    stocked = service > 0
    # The target of an item that is not worth stocking is 0 whatever its correlation.
    operational = np.where(tested & ~stocked, 1, results.operational_p_value)
    levels = np.column_stack(
        [service, np.where(tested & stocked, ndtr(results.target_score), service)]
    )
    return Decisions(
        results.r,
        results.correlation_p_value,
        operational,
        _discoveries(results.correlation_p_value, tested, settings.fdr),
        _discoveries(operational, tested & stocked, settings.fdr),
        *size_quantiles(histories, settings.sizes, levels, predictive=True).T,
    )


def _discoveries(p_values: np.ndarray, among: np.ndarray, fdr: float) -> np.ndarray:
    """Benjamini and Hochberg's rejections, of which a share ``fdr`` at most is false on average."""
    from scipy.stats import false_discovery_control

    rejected = np.zeros(len(p_values), bool)
    if among.any():
        rejected[among] = false_discovery_control(p_values[among]) <= fdr
    return rejected


def _examine_catalogue(
    key: PRNGKeyArray, histories: Histories, service: np.ndarray, settings: PlanOptions
) -> ItemResults:
    """Test the items in groups, each with the same numbers of periods and of demands."""
    testable = np.flatnonzero(histories.is_testable)
    counts = np.column_stack([histories.periods, histories.demands])[testable]
    kinds, kind = np.unique(counts, axis=0, return_inverse=True)
    groups = [testable[kind == each] for each in range(len(kinds))]

    def examine_group(items: np.ndarray) -> np.ndarray:
        return _examine_group(key, histories[items], service[items], settings)

    results = np.full((len(ItemResults._fields), len(service)), np.nan)
    with jax.enable_x64(True):
        parts = with_progress(map_on_cores(examine_group, groups), len(groups), "Testing")
        for items, part in zip(groups, parts, strict=True):
            results[:, items] = part
    return ItemResults(*results)


def _examine_group(
    key: PRNGKeyArray, group: Histories, service: np.ndarray, settings: PlanOptions
) -> np.ndarray:
    periods = int(group.periods[0])
    demands = int(group.demands[0])
    paths = null_paths(key, periods, demands, settings.paths, settings.statistic)
    slots = len(paths.gaps)
    rises = np.diff(group.sizes[:, :demands], prepend=group.sizes[:, :1]) > 0
    levels, pattern = np.unique(np.cumsum(rises, axis=1), axis=0, return_inverse=True)
    order = np.argsort(pattern, kind="stable")
    results = np.empty((len(ItemResults._fields), len(order)))
    for first in range(0, len(order), _BATCH_ITEMS):
        items = order[first : first + _BATCH_ITEMS]
        part = group[items]
        patterns, firsts = np.unique(pattern[items], return_index=True)
        angles = score_angles(part, settings.sizes) if settings.statistic == "scores" else None
        sizes = size_quantiles(part, settings.sizes, ndtr(COST_SCORES))
        batch = ItemBatch(
            np.int32(len(patterns)),
            _padded(levels[patterns], _BATCH_ITEMS, slots),
            _padded(np.append(firsts, len(items)), _BATCH_ITEMS + 1),
            _padded(part.gaps[:, :demands], _BATCH_ITEMS, slots),
            _padded(part.since, _BATCH_ITEMS),
            _padded(service[items], _BATCH_ITEMS),
            _padded(sizes, _BATCH_ITEMS, len(COST_SCORES)),
            None if angles is None else _padded(angles, _BATCH_ITEMS),
        )
        examined = examine(paths, batch, gap_cells(periods, demands))
        results[:, items] = np.array(examined)[:, : len(items)]
    return results


def null_paths(
    key: PRNGKeyArray, periods: int, demands: int, count: int, statistic: str
) -> NullPaths:
    """Paths without dependence. They follow from the key and the counts, not from other items."""
    slots = _grown(_LEAST_SLOTS, demands + 1)
    if slots * count > _MOST_PATH_VALUES:
        raise InputError(
            f"{count:,} paths of {demands:,} demands are too many to hold. Set "
            + Setting("paths")
            + f" to {_MOST_PATH_VALUES // slots:,} at most."
        )
    generator = host_generator(key)
    counts = np.int32(periods), np.int32(demands)
    placed = NullPaths(
        *counts,
        draw_gaps(key, *counts, slots, count),
        generator.standard_normal(count) / np.sqrt(demands),
        np.sqrt(generator.chisquare(demands - 1, count) / (demands - 1)),
    )
    return _papers_paths(generator, placed) if statistic == "scores" else placed


def score_angles(histories: Histories, family: str) -> np.ndarray:
    """Each item's arcsin r, by the correlation of its sizes' normal scores with its gaps'.

    A gap is at the top of its interval. This is Biller, Akcay, Corlu and Tayur's equation (2), once
    both scores are standardised.
    """
    sizes = size_scores(histories, family)
    beyond = (histories.gaps + 1) * np.log1p(-histories.p[:, None])
    # Less the first, so that equal gaps have exactly no spread, and give 0.
    gaps = np.where(np.isnan(sizes), np.nan, ndtri_exp(beyond[:, :1]) - ndtri_exp(beyond))
    sizes, gaps = (part - np.nanmean(part, axis=1, keepdims=True) for part in (sizes, gaps))
    norms = np.sqrt(np.nansum(sizes**2, axis=1) * np.nansum(gaps**2, axis=1))
    return _angle(np.nansum(sizes * gaps, axis=1) / np.where(norms > 0, norms, 1))


def _papers_paths(generator: np.random.Generator, paths: NullPaths) -> NullPaths:
    """As in the paper, a path has its own number of demands, and normal scores for sizes.

    Whatever its gaps, those scores' mean, their part along the gaps' and the rest are then
    independent, so no gaps need be drawn.
    """
    count = len(paths.location)
    p = paths.demands / paths.periods
    demands = generator.binomial(paths.periods, p, count)
    while (few := demands < _LEAST_PATH_DEMANDS).any():
        demands[few] = generator.binomial(paths.periods, p, few.sum())
    mean, along = generator.standard_normal((2, count))
    squares = along**2 + generator.chisquare(demands - 2)
    return paths._replace(
        location=mean / np.sqrt(demands),
        scale=np.sqrt(squares / (demands - 1)),
        angles=_angle(along / np.sqrt(squares)),
    )


def _angle(r: np.ndarray) -> np.ndarray:
    return np.arcsin(np.clip(r, -STRONGEST, STRONGEST))


def gap_cells(periods: int, demands: int) -> int:
    reach = _GAP_REACH / -np.log1p(-demands / periods)
    return _grown(_LEAST_GAP_CELLS, min(reach, periods - demands + 2))


def _grown(size: int, needed: float) -> int:
    while size < needed:
        size *= 4
    return size


def _padded(values: np.ndarray, *shape: int) -> np.ndarray:
    padded = np.zeros(shape, np.int32 if values.dtype.kind == "i" else float)
    padded[tuple(map(slice, values.shape))] = values
    return padded
