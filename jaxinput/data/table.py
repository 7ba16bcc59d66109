"""Observations as named numeric columns."""

import copy
import enum
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxinput.data.limits import MOST_COUNTED, check_shape
from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, by_severity
from jaxinput.runtime.log_terms import DAY
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.text import counted, quoted

_FEW_ROWS = 2000


class Unit(enum.Enum):
    """What a data set observed many times over, each time independently of the others."""

    ROW = enum.auto()
    """A row of a plain table. Where the fit finds a series, it widens to a stretch of rows."""
    DAY = enum.auto()
    """A day of a log of events."""
    CASE = enum.auto()
    """A case or customer, in the parts of a log that have no times."""


@dataclass(frozen=True, eq=False)
class EventLog:
    """When every event of a log happened, with those that its table of gaps leaves out."""

    times: np.ndarray
    """In order, as seconds on the local clock since midnight before the first."""
    unit: str
    first_day: int | None
    """The first day, counted from 1970, if the log has dates."""
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    widths: np.ndarray | None = None
    """Where there are only counts, an event lies within so many seconds after its time."""
    watched: np.ndarray | None = None
    """Where there are only counts, the start and end of the record."""
    unseen: np.ndarray | None = None
    """The start and end of each stretch that was not watched: a lost count, or a skipped hour."""
    is_unit_known: bool = True
    """False for plain numbers that are only taken to be seconds."""

    def take(self, kept: np.ndarray) -> "EventLog":
        """The log with only some of its events."""
        days = 0 if self.watched is not None else int(self.times[kept][0] // DAY)
        # The first event has no row.
        rows = np.flatnonzero(kept)[1:] - 1
        return replace(
            self,
            times=self.times[kept] - days * DAY,
            first_day=None if self.first_day is None else self.first_day + days,
            columns={name: values[rows] for name, values in self.columns.items()},
            widths=None if self.widths is None else self.widths[kept],
            unseen=None if self.unseen is None else self.unseen - days * DAY,
        )


@dataclass(frozen=True, eq=False)
class Reading:
    """What ``read_table`` found that a table's values cannot hold."""

    log: EventLog | None = None
    parts: Mapping[str, "Table"] = field(default_factory=dict)
    """Where the columns do not share their rows, the tables that stand side by side."""
    is_bound: np.ndarray | None = None
    """For a single column of patience, the cells that only bound it from below."""
    unserved: tuple[str, ...] = ()
    """The columns that are empty for the customers who abandoned."""
    notes_on_the_clock: tuple[Note, ...] = ()
    """The notes that hold for a fit on the clock, which leaves no gap between events out."""
    are_records: bool = False
    """Whether the rows have dates that repeat or are irregular, so that they are not periods."""
    file_shape: tuple[int, int] | None = None
    """A file's rows and columns, below its header."""
    may_be_lists: bool = False
    """Whether it is a file in which nothing but their place ties the columns together."""


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Observations as numbers, with one row an observation and one column an input.

    ``read_table`` returns one, and ``fit`` takes it. ``table["name"]`` is a column.

    Args:
        values: An array of (rows, inputs), which is kept in float64. NaN marks a missing cell.
        names: The columns' names.
        notes: What was skipped, set aside or guessed in reading it.
        labels: For each column of categories, the text that its values 0, 1, … stand for.
        classes: The column, if any, whose categories have no order. The others are fitted given it.
        counts: In a large frequency table, the observations that each row stands for.
        origin: What the reader learnt that a simulator needs, such as a log's unit of time.

    Raises:
        InputError: If it is empty, a name is repeated, or a value is infinite.
    """

    values: np.ndarray
    names: tuple[str, ...]
    notes: tuple[Note, ...] = ()
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    classes: str | None = None
    counts: np.ndarray | None = None
    origin: Origin = field(default_factory=Origin)
    reading: Reading = field(default=Reading(), init=False)
    """For ``fit``. It describes these very values, so ``dataclasses.replace`` does not keep it."""

    def __post_init__(self) -> None:
        values = np.array(self.values, dtype=np.float64)
        values.flags.writeable = False
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "notes", by_severity(self.notes))
        if values.ndim != 2 or values.shape[1] != len(self.names):
            raise InputError(
                f"{counted(len(self.names), 'name')} cannot label values of shape {values.shape}."
            )
        if not values.size:
            raise InputError("The table is empty. It needs at least one column and some rows.")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"More than one column is named {quoted(repeated)}. Rename them.")
        if self.classes is not None:
            check_choice(
                "column of classes", self.classes, [n for n in self.names if n in self.labels]
            )
        if self.counts is not None:
            object.__setattr__(self, "counts", counts := np.array(self.counts, dtype=np.float64))
            if counts.shape != (len(values),) or not ((counts >= 1) & (counts % 1 == 0)).all():
                raise InputError("The counts must be whole numbers from 1, one for each row.")
            if counts.sum() > MOST_COUNTED:
                raise InputError(
                    f"The counts may sum to {MOST_COUNTED:,}, not {counts.sum():,.0f}."
                )
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise InputError(
                f"Column {self.names[column]!r} is infinite in data row {row + 1}. Correct the "
                "cell, or leave it empty to mark it as missing."
            )

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.values)

    @property
    def weights(self) -> np.ndarray:
        """The number of observations that each row stands for."""
        return np.ones(self.rows) if self.counts is None else self.counts

    def __getitem__(self, name: str) -> np.ndarray:
        check_choice("column", name, self._positions)
        return self.values[:, self._positions[name]]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def __repr__(self) -> str:
        total = "" if self.counts is None else f", for {self.counts.sum():,.0f} observations"
        return f"Table({counted(self.rows, 'row')} of {quoted(self.names)}{total})"


def with_reading(table: Table, **facts: Any) -> Table:
    """The table with these fields of its ``reading`` changed."""
    changed = copy.copy(table)
    object.__setattr__(changed, "reading", replace(table.reading, **facts))
    return changed


def side_by_side(parts: Mapping[str, Table]) -> Table:
    """One table of separate data sets. The shorter are padded with NaN."""
    tables = parts.values()
    names = tuple(name for table in tables for name in table.names)
    rows = max(t.rows for t in tables)
    check_shape(rows, len(names))
    padded = [
        np.pad(t.values, ((0, rows - t.rows), (0, 0)), constant_values=np.nan) for t in tables
    ]
    labels = {name: texts for table in tables for name, texts in table.labels.items()}
    return with_reading(Table(np.hstack(padded), names, labels=labels), parts=parts)


def with_counts(table: Table, counts: np.ndarray) -> Table:
    """A frequency table. A small one is written out, which costs little and suits every method."""
    table = replace(table, counts=counts)
    return written_out(table) if counts.sum() <= _most_written(table) else table


def written_out(table: Table, what: str = "this") -> Table:
    """Each row as often as it was seen. ``what`` names what needs this, for the error."""
    if table.counts is None:
        return table
    total = int(table.counts.sum())
    check_shape(total, len(table.names), f"Written out for {what}, the frequency table")
    return _shuffled(table, np.arange(table.rows).repeat(table.counts.astype(int)))


def typical_rows(table: Table) -> Table:
    """For checks and plots: a systematic sample of the observations, with the columns' extremes."""
    if table.counts is None:
        return table
    reached = np.cumsum(table.counts)
    size = _most_written(table)
    rows = np.searchsorted(reached, (np.arange(size) + 0.5) / size * reached[-1])
    extremes = np.union1d(np.nanargmin(table.values, axis=0), np.nanargmax(table.values, axis=0))
    return _shuffled(table, np.append(rows, np.setdiff1d(extremes, rows)))


def _most_written(table: Table) -> int:
    return max(_FEW_ROWS, 2 * table.rows)


def _shuffled(table: Table, rows: np.ndarray) -> Table:
    """A frequency table has no order, and none must seem to be there."""
    values = table.values[np.random.default_rng(0).permutation(rows)]
    return replace(table, values=values, counts=None)
