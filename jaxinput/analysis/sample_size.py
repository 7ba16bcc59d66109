"""The number of rows that an interval's allowance for a small sample goes by.

With several data sets, each counts by its part of the output's input variance, as in Cochran and
Cox's approximation. Those parts come from regressing the runs' outputs on the means of their
inputs. What that leaves unexplained is laid to the smallest data set, which errs on the wide side.
"""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from jaxinput.analysis.intervals import input_variance
from jaxinput.analysis.moments import RunMoments
from jaxinput.inference.components import Source

_RUNS_A_COLUMN = 5


def effective_rows(
    sources: Sequence[Source], inputs: np.ndarray, outputs: np.ndarray, moments: RunMoments
) -> float:
    """``inputs`` and ``outputs`` are those of one record, and ``moments`` of all the runs."""
    fewest = min(source.rows for source in sources if source.rows)
    by_count = _columns_by_count(sources)
    means = moments.usable_means
    if set(by_count) == {fewest} or len(means) < 2:
        return fewest
    usable = np.isfinite(outputs) & np.isfinite(inputs).all(axis=2)
    left = total = float(input_variance(means, moments.noise))
    if not total > 0 or usable.sum() < _RUNS_A_COLUMN * inputs.shape[2] or usable.any(1).sum() < 2:
        return fewest
    centred = inputs - inputs[usable].mean(axis=0, dtype=float)
    scaled = centred / np.where((spreads := centred[usable].std(axis=0)) > 0, spreads, np.inf)
    slopes = np.linalg.lstsq(scaled[usable], outputs[usable] - outputs[usable].mean())[0]
    parts = []
    for own in by_count.values():
        explained = RunMoments.of(np.where(usable, scaled[..., own] @ slopes[own], np.nan))
        parts.append(np.clip(explained.usable_means.var(ddof=1) - explained.noise, 0, left))
        left -= parts[-1]
    return pooled_rows(np.array([*by_count, fewest]), np.array([*parts, left]) / total)


def rows_by_parts(sources: Sequence[Source], parts: np.ndarray) -> float:
    """Given each column's part of the input variance."""
    by_count = _columns_by_count(sources)
    totals = np.maximum([parts[own].sum() for own in by_count.values()], 0)
    if not totals.any():
        return min(by_count)
    return pooled_rows(np.array([*by_count]), totals / totals.sum())


def _columns_by_count(sources: Sequence[Source]) -> dict[int, list[int]]:
    """From the least count up. A column that is mostly gaps counts for its own cells."""
    found: dict[int, list[int]] = {}
    for source in (source for source in sources if source.rows):
        for position, cells in zip_longest(source.positions, source.observed, fillvalue=0):
            count = cells if 2 <= cells < source.rows / 2 else source.rows
            found.setdefault(count, []).append(position)
    return dict(sorted(found.items()))


def pooled_rows(rows: np.ndarray, parts: np.ndarray) -> float:
    """For data sets of these sizes, whose parts of the variance sum to 1."""
    return float(1 + 1 / (parts @ (1 / (rows - 1))))
