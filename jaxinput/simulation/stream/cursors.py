"""One run's rows, fetched a block at a time, and how far each column has been read."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

READ = -1
"""In place of the count of a column's values: the run read its distribution."""

Conditions = tuple[tuple[str, str], ...]
"""Columns of classes, each with the label that a row must have."""


class Request(NamedTuple):
    """For something of the draw that a run is made under."""

    name: str
    what: str
    conditions: Conditions


class Cursors:
    def __init__(
        self,
        names: tuple[str, ...],
        labels: Mapping[str, tuple[str, ...]],
        first: np.ndarray,
        ask: Callable[[Request | None], Any],
    ) -> None:
        """``ask(None)`` gives the next block."""
        self.names = names
        self.labels = labels
        self._blocks = [first]
        self._ask = ask
        self._columns = {name: column for column, name in enumerate(names)}
        self._places: dict[tuple[str, Conditions], int] = {(name, ()): 0 for name in names}
        self._answers: dict[Request, Any] = {}

    def __deepcopy__(self, memo: Any) -> "Cursors":
        """Ciw copies its distributions, and copies would all give the same values."""
        return self

    def check(self, name: str, conditions: Conditions = ()) -> None:
        if name not in self._columns:
            raise LookupError(f"there is no input {name!r}, only {', '.join(self.names)}")
        for column, label in conditions:
            if column not in self.labels:
                raise LookupError(f"{column!r} is not a column of classes")
            if label not in self.labels[column]:
                known = ", ".join(self.labels[column])
                raise LookupError(f"{column!r} has no class {label!r}, only {known}")

    def next_row(self) -> np.ndarray:
        place = max(self._places[name, ()] for name in self.names)
        self._places.update({(name, ()): place + 1 for name in self.names})
        return self._row(place)

    def next_value(self, name: str, conditions: Conditions = (), adds_up: bool = False) -> Any:
        """From the next row that meets the conditions. Gaps ``add up`` over the rows passed."""
        total = 0.0
        key = (name, conditions)
        while True:
            place = self._places.get(key, 0)
            self._places[key] = place + 1
            row = self._row(place)
            total = total * adds_up + float(row[self._columns[name]])
            if all(self.labels[c][int(row[self._columns[c]])] == label for c, label in conditions):
                return self.labels[name][int(total)] if name in self.labels else total

    def read(self, request: Request) -> Any:
        if request not in self._answers:
            if isinstance(answer := self._ask(request), str):
                raise LookupError(answer)
            self._answers[request] = answer
        return self._answers[request]

    @property
    def taken(self) -> list[int]:
        """For each column, the rows that it reached, or ``READ``."""
        counts = dict.fromkeys(self.names, 0)
        for (name, conditions), place in self._places.items():
            for column in (name, *dict(conditions)):
                counts[column] = max(counts[column], place)
        return list((counts | {request.name: READ for request in self._answers}).values())

    def _row(self, place: int) -> np.ndarray:
        block, row = divmod(place, len(self._blocks[0]))
        if block == len(self._blocks):
            self._blocks.append(self._ask(None))
        return self._blocks[block][row]
