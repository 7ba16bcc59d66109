"""Measures of dependence in rows of inputs, whether sampled or observed."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.numerics.arrays import Numbers
from jaxinput.runtime.jax_modes import lenient


@lenient
def sample_correlation(rows: Any, measure: str = "pearson") -> np.ndarray:
    """Measure the correlations of some rows.

    Args:
        rows: An array, a data frame or a ``Table``.
        measure: ``"pearson"``, ``"spearman"`` (on mid-ranks) or ``"kendall"`` (tau-b).

    Returns:
        The matrix, with NaN for a constant column.

    Raises:
        InputError: If a value is missing.

    Example:
        >>> float(ji.models.sample_correlation([[1, 1], [2, 3], [3, 2]], "spearman")[0, 1].round(6))
        0.5
    """
    from scipy import stats

    check_choice("measure", measure, ("pearson", "spearman", "kendall"))
    values = _complete(rows)
    if measure == "kendall":
        matrix = np.eye(values.shape[1])
        for i, j in itertools.combinations(range(len(matrix)), 2):
            test: Any = stats.kendalltau(values[:, i], values[:, j])
            matrix[i, j] = matrix[j, i] = test.statistic
        return matrix
    values = stats.rankdata(values, axis=0) if measure == "spearman" else values - values[0]
    with np.errstate(invalid="ignore"):
        return np.atleast_2d(np.corrcoef(values.T))


@lenient
def orthant_probability(rows: Any, corner: Numbers, side: str = "lower") -> float:
    """Measure how often all inputs are low together, or high together.

    Args:
        rows: An array, a data frame or a ``Table``.
        corner: A value for each input.
        side: ``"lower"`` for at or below the corner, or ``"upper"`` for above it.

    Returns:
        The share of rows on that side in every input.

    Raises:
        InputError: If a value is missing, or the corner has the wrong length.
    """
    check_choice("side", side, ("lower", "upper"))
    values = _complete(rows)
    limits = _complete([corner])[0]
    if limits.shape != values.shape[1:]:
        raise InputError(f"The corner needs {values.shape[1]} values, not {len(limits)}.")
    return float((values <= limits if side == "lower" else values > limits).all(axis=1).mean())


@lenient
def tail_dependence(rows: Any, share: float = 0.05, side: str = "upper") -> np.ndarray:
    """Measure how often two inputs are extreme together.

    Values tied at the edge of a tail count in part, as if their order were random.

    Args:
        rows: An array, a data frame or a ``Table``.
        share: The share of each input's values that count as extreme.
        side: ``"upper"`` or ``"lower"``.

    Returns:
        A matrix with, for each pair, the chance that one is extreme given that the other is.

    Raises:
        InputError: If a value is missing, or the share takes in less than one row.
    """
    from scipy.stats import rankdata

    check_choice("side", side, ("lower", "upper"))
    values = _complete(rows) * (1 if side == "lower" else -1)
    if not isinstance(share, numbers.Real) or not 1 <= share * len(values) < len(values):
        raise InputError(
            f"The share must be below 1 and take in at least one of the {len(values):,} rows, not "
            f"be {share!r}."
        )
    before = rankdata(values, "min", axis=0) - 1
    through = rankdata(values, "max", axis=0)
    inside = np.clip((share * len(values) - before) / (through - before), 0, 1)
    matrix = inside.T @ inside / (share * len(values))
    np.fill_diagonal(matrix, 1)
    return matrix


def pairwise_pearson(values: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Each pair's correlation where both are observed, and the pairs that have none and get 0."""
    seen = ~np.isnan(values)
    first_seen = values[seen.argmax(axis=0), np.arange(values.shape[1])]
    shifted = np.where(seen, values - first_seen, 0)
    seen = seen.astype(float)
    counts = seen.T @ seen
    sums = shifted.T @ seen
    squares = (shifted**2).T @ seen
    spreads = counts * squares - sums**2
    varies = spreads > 1e-12 * counts * squares
    known = varies & varies.T
    scales = np.sqrt(np.where(known, spreads * spreads.T, np.inf))
    matrix = np.clip((counts * (shifted.T @ shifted) - sums * sums.T) / scales, -1, 1)
    np.fill_diagonal(matrix, 1)
    unknown = np.triu(~known & np.outer(varies.diagonal(), varies.diagonal()), 1)
    return matrix, [(int(i), int(j)) for i, j in np.argwhere(unknown)]


def as_rows(table: Any, names: Sequence[str] | None = None) -> np.ndarray:
    """A (rows, inputs) array from an array or a table, whose columns ``names`` may pick."""
    labels = column_labels(table)
    for name in names if names and labels else ():
        check_choice("column", name, labels)
    try:
        picked = [table[labels[name]] for name in names or labels] if labels else table
        values = np.asarray(picked, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The rows must be a table of numbers: {error}.") from error
    values = values.T if labels else values
    if values.ndim != 2 or not values.size or (names and values.shape[1] != len(names)):
        width = len(names) if names else "inputs"
        raise InputError(f"The rows must have shape (rows, {width}), not {values.shape}.")
    return values


def column_labels(table: Any) -> dict[str, Any]:
    """A table's own labels by their names; none for an array."""
    columns = table if isinstance(table, dict) else getattr(table, "names", ())
    return {str(label): label for label in getattr(table, "columns", columns)}


def _complete(rows: Any) -> np.ndarray:
    values = as_rows(rows)
    if np.isnan(values).any():
        raise InputError("Some values are NaN. Drop the rows that hold them first.")
    return values
