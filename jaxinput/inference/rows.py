"""What a dependence method is given: a table, what is known of its cells' order, and checks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxinput.data.table import Table, Unit, typical_rows
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.checks.evidence import Flaw, centred_ranks
from jaxinput.inference.checks.pairs import pair_flaws
from jaxinput.inference.checks.rows import RowPatterns, row_notes, row_patterns
from jaxinput.inference.ranks import FreeColumns, Ranks, free_columns, rank, rank_intervals
from jaxinput.inference.strata import Seasons
from jaxinput.notes import Note

# With fewer rows no check could tell a pattern from chance.
_LEAST_ROWS = 8


class Checks:
    """Where the data contradict a fit's assumptions. The patterns guide it, and notes follow it."""

    def __init__(self, table: Table, is_ranked: bool = False) -> None:
        """A table that ``is_ranked`` holds mid-ranks within seasons, between 0 and 1."""
        self.table = table
        self.ranks = np.nan_to_num(table.values - 0.5) if is_ranked else centred_ranks(table.values)
        self.is_long_enough = table.rows >= _LEAST_ROWS
        self.patterns = row_patterns(table, self.ranks) if self.is_long_enough else RowPatterns()

    def notes(self, dependence: DependencePosterior) -> Iterator[Note]:
        if self.is_long_enough:
            yield from row_notes(self.patterns, as_series=dependence.is_serial)

    def flaws(self, dependence: DependencePosterior) -> Iterator[Flaw]:
        if self.is_long_enough:
            yield from pair_flaws(self.table, self.ranks, dependence)


@dataclass(frozen=True, eq=False)
class Rows:
    """A data set's rows. Their ranks and checks are computed once, for the first method to ask."""

    table: Table
    bounds: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The least and greatest value of each cell, in the censored columns."""
    discrete: frozenset[str] = frozenset()
    seasons: Seasons | None = None
    is_group: bool = False
    """Whether these are some of a table's columns, in rows that are taken as independent."""
    strata: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For columns that are fitted given the class or the hour, each row's stratum."""
    unordered: frozenset[str] = frozenset()
    """Columns whose cells all count as ties."""
    unit: Unit = Unit.ROW

    @property
    def is_of_log(self) -> bool:
        return self.unit is not Unit.ROW

    @property
    def is_stratified(self) -> bool:
        return self.seasons is not None or bool(self.strata or self.unordered)

    def stratum(self, name: str) -> np.ndarray:
        """For each row, the season or stratum within which this column's cell is ranked."""
        if self.seasons is not None:
            return self.seasons.of_row
        return self.strata.get(name, np.zeros(self.table.rows, int))

    @cached_property
    def deseasonalised(self) -> "Rows":
        """The rows with each value replaced by its mid-rank within its season or stratum."""
        if not self.is_stratified:
            return self
        names = self.table.names
        start, end, _ = self.shares(list(range(len(names))))
        middles = np.where(np.isnan(self.table.values), np.nan, (start + end).T / 2)
        bounds = {
            n: np.stack([start[at], end[at]]) for at, n in enumerate(names) if n in self.bounds
        }
        return Rows(Table(middles, names), bounds, self.discrete.difference(bounds))

    @cached_property
    def ranks(self) -> list[Ranks]:
        return [rank(column) for column in self.deseasonalised.table.values.T]

    @cached_property
    def free(self) -> FreeColumns:
        return free_columns(self.table, self.ranks, self.bounds)

    @cached_property
    def checks(self) -> Checks:
        table = typical_rows(self.deseasonalised.table)
        # The checks would take bounds for values, and they pass over a column that is constant.
        values = np.where([name in self.bounds for name in table.names], 0.5, table.values)
        return Checks(replace(table, values=values), is_ranked=self.is_stratified)

    @property
    def centred_ranks(self) -> np.ndarray:
        return self.checks.ranks

    def flaws(self, dependence: DependencePosterior) -> Iterator[Flaw]:
        return self.checks.flaws(dependence)

    @property
    def patterns(self) -> RowPatterns:
        return RowPatterns() if self.is_group else self.checks.patterns

    def group(self, positions: Sequence[int]) -> "Rows":
        """Some of the columns alone."""
        whole = self.deseasonalised
        names = tuple(self.table.names[at] for at in positions)
        bounds = {name: whole.bounds[name] for name in names if name in whole.bounds}
        table = Table(whole.table.values[:, positions], names)
        return Rows(table, bounds, whole.discrete, is_group=True)

    def shares(self, positions: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shares of its stratum below and through each cell, and whether it is untied."""
        start, end, alone = np.zeros((3, len(positions), self.table.rows))
        end += 1
        for place, name in enumerate(self.table.names[position] for position in positions):
            for rows in () if name in self.unordered else members(self.stratum(name)):
                if np.isnan(self.table[name][rows]).all():
                    continue
                if name in self.bounds:
                    ranks = rank_intervals(self.bounds[name][:, rows], name in self.discrete)[0]
                else:
                    ranks = rank(self.table[name][rows])
                    observed = (ranks.level < len(rows)).sum()
                    alone[place, rows] = (ranks.end - ranks.start) * observed < min(1.5, observed)
                start[place, rows] = ranks.start
                end[place, rows] = ranks.end
        return start, end, alone > 0


def members(stratum: np.ndarray) -> list[np.ndarray]:
    """Each stratum's rows."""
    return np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])
