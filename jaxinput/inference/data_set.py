"""The data set: a table, with all that fitting needs to know of its rows and cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxinput.data.table import Reading, Table, Unit, typical_rows
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.checks.evidence import Flaw, centred_ranks
from jaxinput.inference.checks.pairs import pair_flaws
from jaxinput.inference.checks.rows import RowPatterns, row_patterns
from jaxinput.inference.clock.fitting import FittedClock
from jaxinput.inference.ranks import FreeColumns, Ranks, free_columns, members, rank, rank_intervals
from jaxinput.inference.strata import Seasons, Strata, unordered_columns
from jaxinput.runtime.log_terms import DAY


@dataclass(frozen=True, eq=False)
class DataSet:
    """Rows that were observed together. Their ranks and checks are computed once, when needed."""

    table: Table
    """The inputs alone, with any counts. On the clock, the gaps are in operational time."""
    flagged: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each column with a censoring flag, its cells' least and greatest values."""
    unit: Unit = Unit.ROW
    reading: Reading = field(default_factory=Reading)
    seasons: Seasons | None = None
    clock: FittedClock | None = None
    strata: Mapping[str, Strata] = field(default_factory=dict)
    """For each column that is fitted by season, class or hour, its groups of rows."""
    written_out_for: str = ""
    """What needed a large frequency table to be written out row by row, if anything did."""
    discrete: frozenset[str] = frozenset()
    """The discrete columns, once the marginals have settled their kinds."""
    as_recorded: Table | None = None
    """Where a history was brought to today's level, its values as they were."""
    is_group: bool = False
    """Whether these are some of a table's columns, in rows that are taken as independent."""

    @cached_property
    def bounds(self) -> dict[str, np.ndarray]:
        """The least and greatest values of the flagged columns that have a censored cell."""
        return {name: ends for name, ends in self.flagged.items() if (ends[0] < ends[1]).any()}

    @cached_property
    def days(self) -> int:
        """The days that a log was open, or 0 if they are not known."""
        if self.clock is not None:
            return int(self.clock.days.is_open.sum())
        log = self.reading.log
        # Plain numbers that are taken as seconds may be of any unit.
        if log is None or (log.first_day is None and log.unit == "s"):
            return 0
        return int(np.ptp(log.times) // DAY)

    @cached_property
    def unordered(self) -> frozenset[str]:
        """Columns whose cells all count as ties."""
        return unordered_columns(self.table)

    @property
    def is_of_log(self) -> bool:
        return self.unit is not Unit.ROW

    @property
    def is_stratified(self) -> bool:
        return bool(self.strata or self.unordered)

    def stratum(self, name: str) -> np.ndarray:
        """For each row, the season or stratum within which this column's cell is ranked."""
        return self.strata[name].of_row if name in self.strata else np.zeros(self.table.rows, int)

    @cached_property
    def deseasonalised(self) -> "DataSet":
        """The rows with each value replaced by its mid-rank within its season or stratum."""
        if not self.is_stratified:
            return self
        names = self.table.names
        start, end, _ = self.shares(list(range(len(names))))
        middles = np.where(np.isnan(self.table.values), np.nan, (start + end).T / 2)
        bounds = {
            n: np.stack([start[at], end[at]]) for at, n in enumerate(names) if n in self.bounds
        }
        return DataSet(Table(middles, names), bounds, discrete=self.discrete.difference(bounds))

    @cached_property
    def ranks(self) -> list[Ranks]:
        return [rank(column) for column in self.deseasonalised.table.values.T]

    @cached_property
    def free(self) -> FreeColumns:
        return free_columns(self.table, self.ranks, self.bounds)

    @cached_property
    def _checked(self) -> Table:
        table = typical_rows(self.deseasonalised.table)
        # The checks would take bounds for values, and they pass over a column that is constant.
        values = np.where([name in self.bounds for name in table.names], 0.5, table.values)
        return replace(table, values=values)

    @cached_property
    def centred_ranks(self) -> np.ndarray:
        """The ranks that the checks see. Deseasonalised values are mid-ranks already."""
        values = self._checked.values
        return np.nan_to_num(values - 0.5) if self.is_stratified else centred_ranks(values)

    @cached_property
    def patterns(self) -> RowPatterns:
        return RowPatterns() if self.is_group else row_patterns(self._checked, self.centred_ranks)

    def flaws(self, dependence: DependencePosterior) -> Iterator[Flaw]:
        return pair_flaws(self._checked, self.centred_ranks, dependence)

    def group(self, positions: Sequence[int]) -> "DataSet":
        """Some of the columns alone."""
        whole = self.deseasonalised
        names = tuple(self.table.names[at] for at in positions)
        bounds = {name: whole.bounds[name] for name in names if name in whole.bounds}
        table = Table(whole.table.values[:, positions], names)
        return DataSet(table, bounds, discrete=whole.discrete, is_group=True)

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
