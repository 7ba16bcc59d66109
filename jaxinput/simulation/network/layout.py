"""A network as the loop takes it: the layout, which is fixed once compiled, and tables of data.

A stage is a class at a station, or at one place on a fixed route. A stream is a column or a
constant, from which customers take their times or their routes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

AnyArray = Any
"""A table is made with NumPy, and then put on the device."""


@dataclass(frozen=True)
class NetworkLayout:
    stations: tuple[str, ...]
    pools: tuple[str, ...]
    pool_of: tuple[int, ...]
    """For each station, its pool's place among the resources."""
    gaps: int
    """The column of the times between arrivals."""
    time_columns: tuple[int, ...]
    doubt_column: int
    class_title: str
    class_names: tuple[str, ...]
    levels: int
    """The number of priorities."""
    is_impatient: tuple[bool, ...]
    is_limited: tuple[bool, ...]
    """For each station, whether anyone abandons there, and whether it has a capacity."""
    blocks_within: bool
    turns_away: bool
    """Whether a station with a capacity can be reached from another, and from outside."""
    has_delays: bool
    reads_routes: bool
    reads_by_class: bool
    """Whether any route is a column's, and whether any stream is of one class's rows."""

    @property
    def resources(self) -> tuple[str, ...]:
        """All that has servers or staff."""
        return self.stations + self.pools

    @property
    def has_patience(self) -> bool:
        return any(self.is_impatient)

    @property
    def times(self) -> tuple[str, ...]:
        """The times that a visit has, in the order in which it takes them."""
        return ("delay",) * self.has_delays + ("service",) + ("patience",) * self.has_patience

    @cached_property
    def members(self) -> np.ndarray:
        """Whether each resource works at each station."""
        numbers = np.arange(len(self.resources))[:, None]
        return (numbers == np.arange(len(self.stations))) | (numbers == np.array(self.pool_of))


class Streams(NamedTuple):
    column: Int[AnyArray, " streams"]
    constant: Float[AnyArray, " streams"]
    """The time, where there is no column. The last stream is a constant 0, and stands for none."""
    is_in_turn: Bool[AnyArray, " streams"]
    """Otherwise a customer takes the value in their own row."""
    of_class: Int[AnyArray, " streams"]
    """If taken in turn, it is only from rows of this class."""


class Stages(NamedTuple):
    station: Int[AnyArray, " stages"]
    level: Int[AnyArray, " stages"]
    """The priority. The lowest is served first."""
    streams: dict[str, Int[AnyArray, " stages"]]
    """For each of a visit's times."""


class Choices(NamedTuple):
    """Random choices, a row each. The number of edges that a value passes picks the outcome."""

    source: Int[AnyArray, " rows"]
    """The column or the stream that gives the value. With none, it is a uniform number."""
    edges: Float[AnyArray, "rows most-1"]
    outcomes: Int[AnyArray, "rows most"]


class CaseSteps(NamedTuple):
    column: Int[AnyArray, " classes"]
    base: Int[AnyArray, " classes"]
    """For each class, the column that says which case is followed, and its first stage."""
    firsts: Int[AnyArray, " cases"]
    station: Int[AnyArray, " steps"]
    is_last: Bool[AnyArray, " steps"]
    times: dict[str, Float[AnyArray, " steps"]]
    is_overruled: dict[str, Bool[AnyArray, " stages"]]
    """For each of those times, where a setting takes its place."""


class Wiring(NamedTuple):
    stages: Stages
    streams: Streams
    classes: Choices
    entries: Choices
    """By class, the first stage. Like the class, it is chosen by a column of the customer's row."""
    routes: Choices
    """By stage, the next one, which a stream chooses."""
    cases: CaseSteps | None
