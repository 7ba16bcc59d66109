"""Tell rows that were merely sorted or copied from a time series, which they resemble."""

import numpy as np
from scipy.special import gammaln

from jaxinput.data.table import Table
from jaxinput.inference.checks.evidence import FALSE_ALARM_RATE
from jaxinput.inference.columns import observed_values

_LEAST_RUN = 15
_NEARLY_ALL = 0.9
# More than the hours of a day or the days of a month, which repeat exactly too.
_LEAST_COPIED = 32


def sorted_by(table: Table) -> list[str]:
    """What the rows are sorted by, if anything, as it reads in a sentence."""
    labels = [repr(name) for name in table.names]
    tests = 2 * len(table.names)
    columns = (observed_values(table, name) for name in table.names)
    orders = [_order(column, tests) for column in columns]
    if found := [label for label, order in zip(labels, orders, strict=True) if order == "sorted"]:
        return found
    # Adding up in another order, or in a spreadsheet, rounds differently.
    totals = np.frexp(np.nansum(table.values, axis=1))
    if _order(np.ldexp(totals[0].round(9), totals[1]), 10 * tests) == "sorted":
        return ["their total"]
    return [f"{label} within groups" for label, order in zip(labels, orders, strict=True) if order]


def copied_rows(table: Table) -> int:
    """The number of rows, if the table is two or more copies of many different ones; or 0."""
    cells = np.nan_to_num(table.values, nan=np.inf).tobytes()
    row_size = len(cells) // table.rows
    length, left = divmod(cells.find(cells[: table.rows // 2 * row_size], row_size), row_size)
    if left or length < _LEAST_COPIED or cells[length * row_size :] != cells[: -length * row_size]:
        return 0
    different = {cells[row * row_size : (row + 1) * row_size] for row in range(length)}
    return length if len(different) >= _LEAST_COPIED and 2 * length <= table.rows else 0


def barely_vary(table: Table) -> np.ndarray:
    """Which columns would leave the other rows in their order, even if the table were so sorted."""
    columns = (observed_values(table, name) for name in table.names)
    counts = (np.unique(column, return_counts=True)[1] for column in columns)
    return np.array([own.max(initial=0) > _NEARLY_ALL * own.sum() for own in counts])


def _order(observed: np.ndarray, tests: int) -> str | None:
    steps = np.diff(observed)
    against, along = sorted([(steps > 0).sum(), (steps < 0).sum()])
    # A smooth series also turns rarely, but it goes both ways about as often.
    in_runs = along >= _LEAST_RUN * max(against, 2)
    if not along or (against and not in_runs and _LEAST_RUN * (against + along) > len(steps)):
        return None
    ties = np.unique(observed, return_counts=True)[1]
    if not against or (against + along == len(ties) - 1 and not in_runs):
        # Each value's rows are together: in the values' order, or in any, as by a label.
        log_ways = gammaln(ties + 1).sum() + (gammaln(len(ties) + 1) if against else 0)
        is_clear = log_ways - gammaln(len(observed) + 1) < np.log(FALSE_ALARM_RATE / tests)
        return "sorted" if is_clear else None
    # The hour of the day is in sorted runs too, but in many more of them than it has values.
    return "grouped" if in_runs and 2 * against <= len(ties) else None
