"""Which rows of a process log are of one case."""

from collections.abc import Sequence
from unicodedata import normalize

import numpy as np

from jaxinput.data.cells import Cells, each_distinct, folded
from jaxinput.data.columns import ColumnReader
from jaxinput.data.times import is_date
from jaxinput.data.timestamps import read_times
from jaxinput.runtime.log_terms import DAY

_LEAST_RETURNS = 10
_LONG_PAUSE = 5


def number_cases(keys: Sequence[Cells], reader: ColumnReader) -> np.ndarray:
    """Each row gets the first row of its case. Beside other keys, a stamp stands for its day."""
    codes = [
        np.nan_to_num(read_times([cells], reader).local // DAY)
        if len(keys) > 1 and _holds_stamps(cells, reader)
        else _codes(cells)
        for cells in keys
    ]
    cases = np.zeros(len(keys[0]), int)
    for code in codes:
        joint = cases * len(cases) + np.unique(code, return_inverse=True)[1]
        _, firsts, places = np.unique(joint, return_index=True, return_inverse=True)
        cases = firsts[places]
    return cases


def _codes(cells: Cells) -> np.ndarray:
    numbers: dict[str, int] = {}
    return each_distinct(
        lambda text: numbers.setdefault(normalize("NFKC", text), len(numbers)), cells.strings(), int
    )


def _holds_stamps(cells: Cells, reader: ColumnReader) -> bool:
    is_named_as_time = folded(cells.name) in map(folded, reader.options.log[2:])
    return is_named_as_time or any(is_date(cell) and ":" in cell for cell in cells.text[:20])


def are_reused(
    cases: np.ndarray, activities: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> bool:
    """Whether the cases' names come round again. The records are by case, and then by time.

    Such cases last much of the log, and after long pauses they begin afresh, in their first order.
    """
    is_first = np.diff(cases, prepend=-1) != 0
    pauses = starts - np.roll(ends, 1)
    returns = ~is_first & (pauses > _LONG_PAUSE * np.mean(ends - starts))
    returns &= np.isin(activities, activities[is_first])
    if returns.sum() < max(_LEAST_RETURNS, is_first.sum() / 4):
        return False
    spans = np.maximum.reduceat(ends, np.flatnonzero(is_first)) - starts[is_first]
    returning = (np.cumsum(is_first) - 1)[returns][np.argsort(starts[returns], kind="stable")]
    in_order = np.diff(starts[is_first][returning]) > 0
    return bool(np.median(spans[returning]) > np.ptp(starts) / 3 and in_order.mean() > 2 / 3)
