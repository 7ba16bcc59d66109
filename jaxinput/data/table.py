"""Observations as named numeric columns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, by_severity
from jaxinput.text import counted, quoted


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """One row an observation and one column an input, in float64. NaN marks a missing cell."""

    values: np.ndarray
    names: tuple[str, ...]
    notes: tuple[Note, ...] = ()
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each column of categories, the text that its values 0, 1, … stand for."""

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
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise InputError(
                f"Column {self.names[column]!r} is infinite in data row {row + 1}. Correct the "
                "cell, or leave it empty to mark it as missing."
            )

    @property
    def rows(self) -> int:
        return len(self.values)

    def __getitem__(self, name: str) -> np.ndarray:
        check_choice("column", name, self._positions)
        return self.values[:, self._positions[name]]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def __repr__(self) -> str:
        return f"Table({counted(self.rows, 'row')} of {quoted(self.names)})"
