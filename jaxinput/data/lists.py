"""Tell lists that only stand side by side in a file from rows whose last cells are missing."""

import itertools

import numpy as np

from jaxinput.data.files import split_by_length
from jaxinput.data.table import Table

_MOST_LISTS = 12
# A column that lacks less than this is more likely to await its last few values.
_LEAST_SHARE_LACKING = 0.1
_LEAST_LACKING = 3
_FALSE_ALARM = 0.001


def unequal_lists(table: Table) -> list[dict[str, np.ndarray]]:
    """The columns by their length, or nothing if they share their rows.

    They are lists if their gaps are all at the end, and the rows that they have in common show no
    dependence. Paired columns that are taken for lists then lose little.
    """
    is_seen = ~np.isnan(table.values)
    lengths = is_seen.sum(axis=0)
    if not table._may_be_lists or table.labels or len(lengths) > _MOST_LISTS:
        return []
    if (is_seen[1:] > is_seen[:-1]).any() or lengths.min() < 2:
        return []
    if np.ptp(lengths) < min(lengths.min(), max(_LEAST_LACKING, _LEAST_SHARE_LACKING * table.rows)):
        return []
    lists = {name: table[name][:end] for name, end in zip(table.names, lengths, strict=True)}
    pairs = [(a, b) for a, b in itertools.combinations(lists.values(), 2) if len(a) != len(b)]
    if any(_chance_if_unrelated(*pair) < _FALSE_ALARM / len(pairs) for pair in pairs):
        return []
    return split_by_length(lists)


def _chance_if_unrelated(first: np.ndarray, second: np.ndarray) -> float:
    """Kendall's p-value. Lists that were each sorted agree without being related."""
    from scipy.stats import kendalltau

    shared = np.array([values[: min(len(first), len(second))] for values in (first, second)])
    steps = np.diff(shared)
    is_sorted = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    if is_sorted.all() or not steps.any(axis=1).all():
        return 1.0
    return float(np.asarray(kendalltau(*shared))[1])
