"""What a log shows beyond its inputs: what became of its customers, its whole cases, its staff.

These ride in a model's ``Origin``, which is static, so they are compared by their contents.
"""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class _Record:
    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for value in (getattr(self, field.name) for field in fields(self)):
            digest.update(
                value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
            )
        return digest.hexdigest()

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other._digest == self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._digest[:16]})"


@dataclass(frozen=True, eq=False, repr=False)
class Customers(_Record):
    """A log's arrivals in order. What it does not show is None, or NaN for one customer."""

    times: np.ndarray
    """Seconds on the local clock since midnight before the log's first arrival."""
    first_day: int | None
    """That day, counted from 1970."""
    names: tuple[str, ...]
    values: np.ndarray
    """As (customers, names), the inputs that each brought."""
    waits: np.ndarray | None = None
    """These and the stays are in the log's unit."""
    has_abandoned: np.ndarray | None = None
    stays: np.ndarray | None = None
    """Each case's time in the system, in a process log."""
    person: np.ndarray | None = None
    """Who served each, by a number, or −1 for nobody known. Names are not kept."""
    classes: str | None = None
    """The column of classes."""
    labels: tuple[str, ...] = ()

    def column(self, name: str) -> np.ndarray | None:
        return self.values[:, self.names.index(name)] if name in self.names else None


@dataclass(frozen=True, eq=False, repr=False)
class Cases(_Record):
    """The whole cases of a process log, step by step. Times are in the log's unit."""

    firsts: np.ndarray
    """Where each case's steps begin, and last the number of steps."""
    label: np.ndarray
    """Each case's class, by its code."""
    activity: np.ndarray
    """These three are by step. An activity is its place among the origin's."""
    service: np.ndarray
    delay: np.ndarray
    """From the end of the step before until this one joins its queue; below 0 if they overlap."""


@dataclass(frozen=True, eq=False, repr=False)
class Team(_Record):
    """The people, or the nameless servers, who do some activities."""

    name: str
    activities: tuple[int, ...]
    on_duty: np.ndarray
    """Their mean number in each half hour of the week, from Monday's midnight."""
    doubt: float = 0.0
    """The standard error of the logarithm of those numbers' level."""
    people: int = 0
    """How many the log names, if it names any."""
    changeover: float = 0.0
    """The seconds after a service in which its server can take no other."""


@dataclass(frozen=True)
class Staff:
    """How a process log's work gets done. An activity that takes no time has no team."""

    teams: tuple[Team, ...]
    work: tuple[float, ...]
    """Each activity's share of all the work."""
    pause_service: tuple[int, ...]
    pause_delay: tuple[int, ...]
    """The activities whose service, or whose delay, passes only while their team is on duty."""
