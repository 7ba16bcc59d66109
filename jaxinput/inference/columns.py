"""Decide what kind each column is, and whether it can be fitted at all."""

from dataclasses import dataclass

import numpy as np

from jaxinput.data.roles import is_whole
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.inference.families.ranking import FamilyFit
from jaxinput.notes import read_setting
from jaxinput.numerics.arrays import float_type
from jaxinput.runtime.text import quoted

KINDS = ("discrete", "continuous")

_FEW_VALUES = 20
_WIDEST_COUNTS = 1000
_ENOUGH_REPEATS = 100
# Fewer values than this lie on some grid by chance.
_LEAST_ON_A_GRID = 5
# In steps. It allows for values that were held in float32.
_OFF_THE_GRID = 1e-3


@dataclass(frozen=True)
class Column:
    """What was observed in a column, and how it is modelled."""

    name: str
    kind: str
    missing: int
    mean: float
    marginal: str
    labels: tuple[str, ...] = ()
    """The text that the values 0, 1, … stand for, in a column of categories."""
    ranking: tuple[FamilyFit, ...] = ()
    """The families that were fitted by maximum likelihood, best first."""
    days: int = 0
    """The open days of the log that it comes from."""
    time_unit: str = ""
    """The unit of time, in the column of a log's gaps between arrivals."""
    on_clock: bool = False
    mix: tuple[float, ...] = ()
    """In a column of classes or routes, each label's share of the rows."""


def recognise_kind(observed: np.ndarray, in_any_unit: bool) -> str:
    """Discrete for counts, and for a few values that each come up often.

    An empirical marginal takes counts ``in_any_unit``, such as tenths. A family needs whole ones.
    """
    distinct = np.unique(observed)
    if len(distinct) == 1 or len(distinct) <= min(_FEW_VALUES, len(observed) / 5):
        return "discrete"
    if is_whole(distinct) and np.ptp(distinct) <= _WIDEST_COUNTS:
        return "discrete"
    return "discrete" if in_any_unit and is_on_a_grid(observed) else "continuous"


def is_on_a_grid(observed: np.ndarray) -> bool:
    """Whether the values differ by multiples of one step, and span a modest number of steps."""
    distinct = np.unique(observed)
    has_ties = len(distinct) < len(observed)
    if len(distinct) < (2 if has_ties else _LEAST_ON_A_GRID):
        return False
    step_counts = np.arange(len(distinct) - 1, _WIDEST_COUNTS + 1)
    for share in (distinct - distinct[0]) / np.ptp(distinct):
        places = share * step_counts
        step_counts = step_counts[abs(places - places.round()) < _OFF_THE_GRID]
        if not len(step_counts):
            return False
    return True


def too_fine_for_float32(table: Table) -> list[str]:
    """The columns that float32 would overflow, or round by a visible part of their spread."""

    def suffers(observed: np.ndarray) -> bool:
        if not observed.any():
            return False
        if not 1e-15 < np.abs(observed).max() < 1e15:  # squares must fit as well
            return True
        error = np.abs(observed.astype(np.float32) - observed).max()
        return bool(np.ptp(observed) > 0 and error > 1e-4 * observed.std())

    return [name for name in table.names if suffers(observed_values(table, name))]


def observed_values(table: Table, name: str) -> np.ndarray:
    """For judging a column, not for its moments: a frequency table's repeats are capped."""
    return capped_repeats(table, table[name])


def capped_repeats(table: Table, column: np.ndarray) -> np.ndarray:
    if table.counts is not None:
        column = column.repeat(np.minimum(table.counts, _ENOUGH_REPEATS).astype(int))
    return column[~np.isnan(column)]


def check_fittable(table: Table) -> None:
    if table._weights.sum() < 2:
        raise InputError("One row cannot show how inputs vary. Give at least two, ideally 100.")
    if empty := [name for name in table.names if not len(observed_values(table, name))]:
        raise InputError(
            f"Every cell is missing in {quoted(empty)}. Leave such columns out "
            "with " + read_setting("columns") + "."
        )
    if np.nanmax(np.abs(table.values)) > 1e150:
        raise InputError("Values beyond 1e150 overflow when squared. Use larger units.")
    check_precision(table)


def check_precision(table: Table) -> None:
    if float_type() == np.float32 and (coarse := too_fine_for_float32(table)):
        raise InputError(
            f"JAX is set to float32, which cannot hold the values of {quoted(coarse)} well "
            "enough. Shift or rescale them, or set JAX_ENABLE_X64=1."
        )
