"""The stream of inputs that a plain-Python simulator gets, and its columns as distributions.

The simulator's own process loads this, so it must not import JAX.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxinput.runtime.log_terms import GAP_NAME

READ = -1
"""In place of the count of a column's values: the run read its distribution."""
Conditions = tuple[tuple[str, str], ...]
"""Columns of classes, each with the label that a row must have."""


class Request(NamedTuple):
    """A question about an input's distribution, under the draw that a run is made with."""

    name: str
    what: str
    conditions: Conditions


class Cursors:
    """One run's rows, fetched a block at a time, and how far each column has been read."""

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
            value = float(row[self._columns[name]])
            total = total + value if adds_up else value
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


@dataclass(frozen=True)
class InputSampler:
    """One input, under the posterior draw that this run is made with."""

    _cursors: Cursors
    name: str
    _conditions: Conditions = ()

    def sample(self, size: Any = None, *, simulation_time: float | None = None) -> Any:
        """The next value or label, or an array of them. Arrivals keep their own time."""
        if size is None:
            is_gap = self.name.endswith(GAP_NAME)
            return self._cursors.next_value(self.name, self._conditions, adds_up=is_gap)
        if not isinstance(size, numbers.Integral | tuple):
            raise TypeError(f"sample takes a size, not {size!r}; pass a time as simulation_time")
        return np.array([self.sample() for _ in np.ndindex(size)]).reshape(size)  # pyright: ignore

    def given(self, **labels: str) -> "InputSampler":
        """For one class, as in ``given(kind="urgent")``. Gaps are then between its own arrivals."""
        conditions = tuple(sorted((dict(self._conditions) | labels).items()))
        self._cursors.check(self.name, conditions)
        return InputSampler(self._cursors, self.name, conditions)

    @property
    def mean(self) -> float:
        return self._read("mean")

    @property
    def variance(self) -> float:
        return self._read("variance")

    @property
    def chances(self) -> dict[Any, float]:
        """By label or by value, of classes, of routing or of a discrete input."""
        return dict(self._read("chances"))

    @property
    def rates(self) -> np.ndarray:
        """The mean arrivals in each hour of the cycle from time 0: 24 values, or 168."""
        return self._read("rates").copy()

    @property
    def day_variance(self) -> float:
        """The variance of the gamma factor, of mean 1, on each day's ``rates``."""
        return self._read("day_variance")

    def to_scipy(self) -> Any:
        return self._read("scipy")

    def to_ciw(self) -> Any:
        from jaxinput.simulation.external.ciw_adapters import Distribution

        return Distribution(self.sample)

    def _read(self, what: str) -> Any:
        return self._cursors.read(Request(self.name, what, self._conditions))


class Stream:
    """Rows of inputs without end. ``next(stream)`` is a row, and ``stream[name]`` a sampler.

    Each column has its own place, so the n-th values of all columns come from one row.
    """

    def __init__(self, cursors: Cursors, duration: float | None) -> None:
        self._cursors = cursors
        self._duration = duration
        self.names = cursors.names
        self.labels = cursors.labels

    @property
    def duration(self) -> float:
        """The horizon, in the unit of the gaps."""
        if self._duration is None:
            raise LookupError('the run has no duration; give the horizon as a time, such as "5d"')
        return self._duration

    def __iter__(self) -> "Stream":
        return self

    def __next__(self) -> np.ndarray:
        return self._cursors.next_row()

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> InputSampler:
        self._cursors.check(name)
        return InputSampler(self._cursors, name)

    def next(self, name: str) -> Any:
        self._cursors.check(name)
        return self._cursors.next_value(name)

    def to_ciw(self, nodes: Sequence[str]) -> dict[str, Any]:
        """A process log's arrivals, services and routing, as arguments of ``ciw.create_network``.

        ``nodes`` names the activities, in the order of Ciw's nodes.
        """
        from jaxinput.simulation.external.ciw_adapters import network_arguments

        return network_arguments(self, [str(node) for node in nodes])
