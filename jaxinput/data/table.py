"""Observations as named numeric columns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxinput.data.limits import MOST_COUNTED, check_shape
from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, by_severity
from jaxinput.runtime.log_terms import DAY
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.text import counted, quoted


@dataclass(frozen=True, eq=False)
class EventLog:
    """When every event of a log happened, with those that its table of gaps leaves out."""

    times: np.ndarray
    """In order, as seconds on the local clock since midnight before the first."""
    unit: str
    first_day: int | None
    """Since 1970, if the log has dates."""
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    widths: np.ndarray | None = None
    """Where there are only counts, an event lies within so many seconds after its time."""
    watched: np.ndarray | None = None
    """And these are the start and end of the record."""
    unseen: np.ndarray | None = None
    """The start and end of each stretch that was not watched: a lost count, or a skipped hour."""
    is_unit_known: bool = True
    """It is not for plain numbers that are only taken to be seconds."""

    def take(self, kept: np.ndarray) -> "EventLog":
        """With only some of its events."""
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
    # A copy with other values does not keep these, which would overrule it.
    _log: EventLog | None = field(default=None, init=False)
    _is_bound: np.ndarray | None = field(default=None, init=False)
    """For a single column of patience, the cells that it only bounds from below."""
    _read_from: tuple[int, int] | None = field(default=None, init=False)
    """A file's rows and columns, below its header."""
    _may_be_lists: bool = field(default=False, init=False)
    """Whether it is a file's, in which nothing but their place ties the columns together."""
    _are_records: bool = field(default=False, init=False)
    """Whether its rows have dates that repeat or are irregular, so that they are not periods."""
    _data_sets: Mapping[str, "Table"] = field(default_factory=dict, init=False)
    """Where the columns do not share their rows, the tables that stand side by side here."""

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
    def _weights(self) -> np.ndarray:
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


def side_by_side(data_sets: Mapping[str, Table], notes: tuple[Note, ...], origin: Origin) -> Table:
    """One table of separate data sets. The shorter are padded with NaN."""
    tables = data_sets.values()
    names = tuple(name for table in tables for name in table.names)
    rows = max(t.rows for t in tables)
    check_shape(rows, len(names))
    padded = [
        np.pad(t.values, ((0, rows - t.rows), (0, 0)), constant_values=np.nan) for t in tables
    ]
    labels = {name: texts for table in tables for name, texts in table.labels.items()}
    whole = Table(np.hstack(padded), names, notes, labels, origin=origin)
    object.__setattr__(whole, "_data_sets", data_sets)
    return whole
