"""What is fixed of a network once it is compiled: its stations, and the stages of a customer."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

NONE = -1
"""In place of a stage, the exit; and otherwise the lack of a stream, a pool or a column."""


class Stream(NamedTuple):
    """Values that the customers take: times, or the stations that they go to."""

    column: int
    """With none, the network's own ``chances`` give a route's codes, or hold a constant time."""
    stations: tuple[int, ...] = ()
    """What each code of a route stands for."""
    chances: int = NONE
    """Their place among those."""
    by_row: bool = False
    """Whether a customer takes the value in its own row. Otherwise they are taken in turn."""
    of_class: int = NONE
    """Taken in turn, only from rows of this class."""

    @property
    def is_constant(self) -> bool:
        return self.column == NONE and not self.stations


class Stage(NamedTuple):
    """A class at a station, or at one place on a fixed route."""

    station: int
    level: int
    """Of priority. The lowest is served first."""
    service: int
    patience: int
    route: int
    """These three are streams."""
    then: int
    """The next stage. With a route, that of the first station, from which the others follow."""


@dataclass(frozen=True)
class Layout:
    stations: tuple[str, ...]
    pools: tuple[str, ...]
    pool_of: tuple[int, ...]
    """For each station, its pool's place among the resources."""
    stages: tuple[Stage, ...]
    streams: tuple[Stream, ...]
    entries: tuple[tuple[Stream | None, int], ...]
    """For each class, the route into the network and its ``then``."""
    gaps: int
    """Their column."""
    classes: Stream | None
    class_title: str
    class_names: tuple[str, ...]
    is_limited: tuple[bool, ...]
    """For each station, whether it has a capacity."""
    blocks_within: bool
    turns_away: bool
    """Whether one of those can be reached from another station, and from outside."""

    @property
    def resources(self) -> tuple[str, ...]:
        """All that has servers or staff."""
        return self.stations + self.pools

    @property
    def levels(self) -> int:
        return 1 + max(stage.level for stage in self.stages)

    @property
    def stage_bits(self) -> int:
        return (len(self.stages) - 1).bit_length()

    @property
    def has_patience(self) -> bool:
        return any(stage.patience != NONE for stage in self.stages)

    @property
    def time_columns(self) -> list[int]:
        columns = (stream.column for stream in self.streams if not stream.stations)
        return sorted({self.gaps, *columns} - {NONE})

    @cached_property
    def members(self) -> np.ndarray:
        """Whether each resource works at each station."""
        numbers = np.arange(len(self.resources))[:, None]
        return (numbers == np.arange(len(self.stations))) | (numbers == np.array(self.pool_of))
