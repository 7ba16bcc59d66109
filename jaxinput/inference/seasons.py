"""Which season each row is in."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxinput.data.files import is_frame
from jaxinput.data.reading import as_table, read_table
from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_count
from jaxinput.inference.checks.evidence import shortest_cycle
from jaxinput.marginals.seasonal import rows_by_season
from jaxinput.notes import Note, info, warning
from jaxinput.runtime.compiling import shared_size
from jaxinput.runtime.text import counted, listing

_MOST_SEASONS = 400
_LEAST_ROWS = 3
_FEW_ROWS = 30


@dataclass(frozen=True, eq=False)
class Seasons:
    of_row: np.ndarray
    names: tuple[str, ...]
    """As they read in a sentence."""
    varies: bool = False
    """Whether their sizes are by chance, so that padding lets tables share a compiled program."""

    @cached_property
    def rows(self) -> np.ndarray:
        """Each season's, padded with −1."""
        rows = rows_by_season(self.of_row, len(self.names))[0]
        extra = shared_size(rows.shape[1]) - rows.shape[1] if self.varies else 0
        return np.pad(rows, ((0, 0), (0, extra)), constant_values=-1)

    @cached_property
    def calendar(self) -> tuple[int, ...]:
        """The shortest run of seasons that the rows repeat, or else them all."""
        length = shortest_cycle(self.of_row, len(self.of_row) // 2) or len(self.of_row)
        return tuple(self.of_row[:length].tolist())

    def split(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """Each season's entries along the last axis, padded with NaN to one length."""
        return (np.where(rows >= 0, columns[..., rows], np.nan) for rows in self.rows)

    def notes(self) -> Iterator[Note]:
        counts = np.bincount(self.of_row)
        length = len(self.calendar)
        repeats = (
            f"repeat every {length:,} rows"
            if length < len(self.of_row)
            else f"follow the data's own order of seasons, which has no shorter cycle than all its "
            f"{length:,} rows. A shorter horizon sees only the first of them"
        )
        yield (
            info(
                "seasons",
                f"Each of {len(counts):,} seasons has its own marginals. Simulated runs start in "
                f"{self.names[0]}, as the data do, and {repeats}.",
                seasons=len(counts),
            )
        )
        if thin := [self.names[i] for i in np.flatnonzero(counts < _FEW_ROWS)]:
            yield (
                warning(
                    "thin-seasons",
                    f"There are under {_FEW_ROWS} rows in {listing(thin)}, down to {counts.min()}. "
                    "Such seasons' tails are poorly known, and intervals may be too narrow. Use "
                    "fewer seasons, or name a family.",
                )
            )


def read_seasons(data: Any, period: int | None, season: str | None) -> tuple[Table, Seasons | None]:
    """The table without any column that names the season, and the seasons."""
    if season is None:
        table = data if isinstance(data, Table) else as_table(data)
        if period is None:
            return table, None
        period = check_count("The period, in rows,", period, minimum=2)
        _check_count(period, table.rows // period)
        names = tuple(f"season {place + 1}" for place in range(period))
        return table, Seasons(np.arange(table.rows) % period, names)
    if period is not None:
        raise InputError("Give either `period=…` or `season=…`, not both.")
    if not isinstance(season, str):
        raise InputError(f"season takes a column's name, not {season!r}. For a cycle, give period.")
    table = read_table(data, categories={season: ()}) if is_frame(data) else as_table(data)
    return _without(table, season), _named_seasons(table, season)


def _named_seasons(table: Table, name: str) -> Seasons:
    column = _carried_on(table[name], np.isfinite(table.values).sum(axis=1) == 0)
    if len(gaps := np.flatnonzero(np.isnan(column))):
        raise InputError(
            f"Column {name!r} names the season, but is empty in data row {gaps[0] + 1}. Fill it in."
        )
    _, firsts, level = np.unique(column, return_index=True, return_inverse=True)
    if len(firsts) < 2:
        raise InputError(f"Column {name!r} names only one season. Leave `season=…` out.")
    _check_count(len(firsts), np.bincount(level).min())
    labels = table.labels.get(name)
    in_order = column[np.sort(firsts)]
    names = (repr(labels[int(value)] if labels else f"{value:.12g}") for value in in_order)
    return Seasons(firsts.argsort().argsort()[level], tuple(names))


def _carried_on(column: np.ndarray, is_absent: np.ndarray) -> np.ndarray:
    """A period without a row takes the season that the cycle gives it, or else the one before."""
    if not is_absent.any() or is_absent.all():
        return column
    rows = np.arange(len(column))
    seen = np.flatnonzero(~is_absent)
    for length in range(2, min(_MOST_SEASONS, len(column) // 2) + 1):
        cycle = np.full(length, np.nan)
        cycle[seen % length] = column[seen]
        if np.array_equal(cycle[seen % length], column[seen]) and not np.isnan(cycle).any():
            return cycle[rows % length]
    return column[np.maximum.accumulate(np.where(is_absent, seen[0], rows))]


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
