"""The stream of inputs that a plain-Python simulator gets, and its columns as distributions."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinput.runtime.log_terms import GAP_NAME
from jaxinput.simulation.stream.cursors import Conditions, Cursors, Request


@dataclass(frozen=True)
class Sampler:
    """One input, under the posterior draw that this run is made with."""

    _cursors: Cursors
    name: str
    _conditions: Conditions = ()

    def sample(self, size: Any = None, *, simulation_time: float | None = None) -> Any:
        """The next value or label, or an array of them. Arrivals keep their own time."""
        if size is None:
            return self._cursors.next_value(
                self.name, self._conditions, self.name.endswith(GAP_NAME)
            )
        if not isinstance(size, numbers.Integral | tuple):
            raise TypeError(f"sample takes a size, not {size!r}; pass a time as simulation_time")
        return np.array([self.sample() for _ in np.ndindex(size)]).reshape(size)  # pyright: ignore

    def given(self, **labels: str) -> "Sampler":
        """For one class, as in ``given(kind="urgent")``. Gaps are then between its own arrivals."""
        conditions = tuple(sorted((dict(self._conditions) | labels).items()))
        self._cursors.check(self.name, conditions)
        return Sampler(self._cursors, self.name, conditions)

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
        """That of the gamma factor, of mean 1, by which each day multiplies the ``rates``."""
        return self._read("day_variance")

    def to_scipy(self) -> Any:
        return self._read("scipy")

    def to_ciw(self) -> Any:
        from jaxinput.simulation.stream.ciw_adapters import Distribution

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

    def __getitem__(self, name: str) -> Sampler:
        self._cursors.check(name)
        return Sampler(self._cursors, name)

    def next(self, name: str) -> Any:
        self._cursors.check(name)
        return self._cursors.next_value(name)

    def to_ciw(self, nodes: Sequence[str]) -> dict[str, Any]:
        """A process log's arrivals, services and routing, as arguments of ``ciw.create_network``.

        ``nodes`` names the activities, in the order of Ciw's nodes.
        """
        from jaxinput.simulation.stream.ciw_adapters import network_arguments

        return network_arguments(self, [str(node) for node in nodes])
