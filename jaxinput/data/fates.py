"""What became of the customers of a log: how long each waited, who left, and who served whom."""

import contextlib
import copy
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, Notes, each_distinct, folded, pick
from jaxinput.data.columns import ColumnReader
from jaxinput.data.roles import name_words, with_one_unit
from jaxinput.data.rosters import NOBODY
from jaxinput.data.timestamps import holds_clocks, read_time_columns
from jaxinput.errors import InputError
from jaxinput.notes import Setting, read_setting
from jaxinput.runtime.log_terms import SECONDS

_UNIT = r"( (in )?(m?s|secs?|seconds|mins?|minutes|h|hrs?|hours))?"
_WAIT = re.compile(
    rf"(wait(ing|ed)?( ?time)?|(time )?(waited|in queue)|q(ueue|ueuing|ueueing)? ?time){_UNIT}"
    r"|(minutes|seconds|hours) waited"
)
_START = re.compile(r"(ser(vice)? )?(start(ed)?|begin|answered|seen)( at| time)?")
_NO_NAME = re.compile(r"no[ _-]?(server|agent|one|body)|unassigned|unknown")


class Fates(NamedTuple):
    """By row of the log. What it does not show is None."""

    waits: np.ndarray | None = None
    has_abandoned: np.ndarray | None = None
    person: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Fates":
        return Fates(*(None if part is None else part[rows] for part in self))


def read_people(columns: Sequence[Cells], reader: ColumnReader) -> np.ndarray:
    """A number for each name in the column of resources, or ``NOBODY``."""
    if reader.options.resource is None:
        return np.full(len(columns[0]), NOBODY)
    (cells,) = pick(columns, [reader.options.resource])
    names = each_distinct(folded, cells.strings(), object)
    is_nobody = reader.numerals.is_missing(cells) | each_distinct(_is_no_name, names, bool)
    if is_nobody.all():
        raise InputError(f"{cells.name!r} names nobody. Leave " + Setting("resource") + " out.")
    return np.where(is_nobody, NOBODY, np.unique(names.astype(str), return_inverse=True)[1])


def read_fates(columns: Sequence[Cells], reader: ColumnReader, known: Fates) -> Fates:
    """Add the waits, from a column that is named for them, to what ``patience`` made known."""
    waits = _named_waits(columns, reader) if known.waits is None else known.waits
    if reader.options.resource is None:
        return known._replace(waits=waits)
    if waits is None:
        raise InputError(
            "To learn who was on duty, a log must show when each service began. Call its column of "
            "waits 'wait', or that of the starts 'start', or give " + read_setting("patience") + "."
        )
    return known._replace(waits=waits, person=read_people(columns, reader))


def _named_waits(columns: Sequence[Cells], reader: ColumnReader) -> np.ndarray | None:
    """The column need not be among the inputs, so it is read without notes or refusals."""
    quiet = replace(reader, numerals=copy.copy(reader.numerals), notes=Notes())
    quiet.numerals.notes = quiet.notes
    options = replace(reader.options, columns=(), categories={}, classes=None, is_unit_stated=True)
    stamps = pick(columns, options.arrivals)
    waits = None
    with contextlib.suppress(InputError):
        if len(named := _named(_WAIT, columns, stamps)) == 1:
            quiet = replace(quiet, options=with_one_unit(named, options))
            waits = quiet.read_all(named, [named[0].name])[0].values
        elif len(named := _named(_START, columns, stamps)) == 1:
            start = [*stamps[:-1], *named] if holds_clocks(named[0]) else named
            times = read_time_columns([stamps, start], np.arange(len(named[0])), quiet).elapsed
            waits = np.diff(times)[:, 0].round(6) / SECONDS[options.time_unit]
    if waits is None or np.mean(waits >= 0) < 0.5:
        return None
    return np.where(waits >= 0, waits, np.nan)


def _named(pattern: re.Pattern[str], columns: Sequence[Cells], but: list[Cells]) -> list[Cells]:
    taken = {cells.name for cells in but}
    others = (cells for cells in columns if cells.name not in taken)
    return [cells for cells in others if pattern.fullmatch(" ".join(name_words(cells.name)))]


def _is_no_name(name: str) -> bool:
    return bool(_NO_NAME.fullmatch(name))
