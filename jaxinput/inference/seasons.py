"""Which season each row is in, and each value's rank among those of its season."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxinput.data.frames import is_frame
from jaxinput.data.reading import read_table
from jaxinput.data.table import Table, as_table
from jaxinput.errors import InputError, check_count
from jaxinput.inference.censored_ranks import rank_intervals
from jaxinput.inference.checks.evidence import shortest_cycle
from jaxinput.inference.gaussian import CensoredRanks
from jaxinput.inference.ranks import rank
from jaxinput.marginals.seasonal import rows_by_season
from jaxinput.text import counted, listing

_MOST_SEASONS = 400
_LEAST_ROWS, _FEW_ROWS = 3, 30


@dataclass(frozen=True, eq=False)
class Seasons:
    of_row: np.ndarray
    names: tuple[str, ...]
    """As they read in a sentence."""

    @cached_property
    def rows(self) -> np.ndarray:
        """Each season's, padded with −1."""
        return rows_by_season(self.of_row, len(self.names))[0]

    @cached_property
    def calendar(self) -> tuple[int, ...]:
        """The shortest run of seasons that the rows repeat, or else them all."""
        length = shortest_cycle(self.of_row, len(self.of_row) // 2) or len(self.of_row)
        return tuple(self.of_row[:length].tolist())

    def split(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """Each season's entries along the last axis, padded with NaN to one length."""
        return (np.where(rows >= 0, columns[..., rows], np.nan) for rows in self.rows)

    def notes(self) -> Iterator[str]:
        counts, length = np.bincount(self.of_row), len(self.calendar)
        repeats = (
            f"repeat every {length:,} rows"
            if length < len(self.of_row)
            else f"follow the data's own order of seasons, which has no shorter cycle than all its "
            f"{length:,} rows. A shorter horizon sees only the first of them"
        )
        yield (
            f"Each of {len(counts):,} seasons has its own marginals. Simulated runs start in "
            f"{self.names[0]}, as the data do, and {repeats}."
        )
        if thin := [self.names[i] for i in np.flatnonzero(counts < _FEW_ROWS)]:
            yield (
                f"There are under {_FEW_ROWS} rows in {listing(thin)}, down to {counts.min()}. "
                "Such seasons' tails are poorly known, and intervals may be too narrow. Use fewer "
                "seasons, or name a family."
            )


@dataclass(frozen=True, eq=False)
class Rows:
    """A table, with what is known of its cells' order."""

    table: Table
    bounds: Mapping[str, np.ndarray]
    """Those of the censored columns."""
    discrete: frozenset[str]
    seasons: Seasons | None

    @cached_property
    def levelled(self) -> Table:
        """The table or, with seasons, each value's mid-rank within its own."""
        if self.seasons is None:
            return self.table
        start, end, _ = self.shares(list(range(len(self.table.names))))
        middles = np.where(np.isnan(self.table.values), np.nan, (start + end).T / 2)
        return Table(middles, self.table.names)

    def shares(self, positions: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shares of its season below and through each cell, and whether it alone is between."""
        start, end, alone = np.zeros((3, len(positions), self.table.rows))
        groups = [np.arange(self.table.rows)] if self.seasons is None else self.seasons.rows
        for place, name in enumerate(self.table.names[position] for position in positions):
            for rows in (group[group >= 0] for group in groups):
                if name in self.bounds:
                    ranks = rank_intervals(self.bounds[name][:, rows], name in self.discrete)[0]
                else:
                    ranks = rank(self.table[name][rows])
                    observed = (ranks.level < len(rows)).sum()
                    alone[place, rows] = (ranks.end - ranks.start) * observed < min(1.5, observed)
                start[place, rows], end[place, rows] = ranks.start, ranks.end
        return start, end, alone > 0

    def censored_ranks(self) -> CensoredRanks:
        if self.seasons is None:
            return {n: rank_intervals(ends, n in self.discrete) for n, ends in self.bounds.items()}
        shares = {name: self.shares([self.table.names.index(name)])[:2] for name in self.bounds}
        return {name: rank_intervals(np.vstack(ends), False) for name, ends in shares.items()}


def read_seasons(data: Any, period: int | None, season: str | None) -> tuple[Table, Seasons | None]:
    """The table without any column that names the season, and the seasons."""
    if season is None:
        table = as_table(data)
        if period is None:
            return table, None
        period = check_count("The period, in rows,", period, minimum=2)
        _check_count(period, table.rows // period)
        names = tuple(f"season {place + 1}" for place in range(period))
        return table, Seasons(np.arange(table.rows) % period, names)
    if period is not None:
        raise InputError("Give either --period or --season, not both.")
    if not isinstance(season, str):
        raise InputError(f"season takes a column's name, not {season!r}. For a cycle, give period.")
    table = read_table(data, categories={season: ()}) if is_frame(data) else as_table(data)
    return _without(table, season), _named_seasons(table, season)


def _named_seasons(table: Table, name: str) -> Seasons:
    column = table[name]
    if len(gaps := np.flatnonzero(np.isnan(column))):
        raise InputError(
            f"Column {name!r} names the season, but is empty in data row {gaps[0] + 1}. Fill it in."
        )
    _, firsts, level = np.unique(column, return_index=True, return_inverse=True)
    if len(firsts) < 2:
        raise InputError(f"Column {name!r} names only one season. Leave --season out.")
    _check_count(len(firsts), np.bincount(level).min())
    labels, in_order = table.labels.get(name), column[np.sort(firsts)]
    names = (repr(labels[int(value)] if labels else f"{value:.12g}") for value in in_order)
    return Seasons(firsts.argsort().argsort()[level], tuple(names))


def _check_count(seasons: int, fewest_rows: int) -> None:
    if seasons > _MOST_SEASONS or fewest_rows < _LEAST_ROWS:
        raise InputError(
            f"There are {seasons:,} seasons, and the shortest has {counted(fewest_rows, 'row')}. "
            f"Each needs at least {_LEAST_ROWS}, and there may be {_MOST_SEASONS}. Use fewer."
        )


def _without(table: Table, name: str) -> Table:
    kept = [other for other in table.names if other != name]
    if not kept:
        raise InputError(f"The table holds only the seasons, {name!r}. Include an input.")
    labels = {other: table.labels[other] for other in kept if other in table.labels}
    values = np.column_stack([table[other] for other in kept])
    return dataclasses.replace(table, values=values, names=tuple(kept), labels=labels)
