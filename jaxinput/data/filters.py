"""Keep the rows that meet conditions such as ``outcome=AGENT`` or ``wait>0``."""

import csv
import difflib
import operator
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, each_distinct, folded, pick
from jaxinput.data.columns import ColumnReader
from jaxinput.data.times import is_date, read_clock, read_moments, time_of_day
from jaxinput.errors import InputError
from jaxinput.notes import Setting, caution
from jaxinput.runtime.log_terms import DAY
from jaxinput.runtime.text import quoted

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_RELATION = re.compile("==|!=|<=|>=|=|<|>")
_ALIKE = 0.8
_UNUSED = caution("condition-unused", Setting("where") + " names a value that no row has: {}.")


class Condition(NamedTuple):
    column: Cells
    met: np.ndarray


def filtered(columns: list[Cells], reader: ColumnReader) -> tuple[list[Cells], list[Condition]]:
    """The columns with only the rows that meet ``where``, and its conditions."""
    where = reader.options.where
    if not where:
        return columns, []
    conditions = [read_condition(text, "where", columns, reader) for text in where]
    kept = rows_meeting(conditions, len(columns[0]))
    text = f"Kept {kept.sum():,} of {len(kept):,} rows, where {quoted(where)}."
    reader.notes.info("rows-filtered", text, rows=int(kept.sum()))
    return [cells.take(kept) for cells in columns], conditions


def read_condition(
    text: str, argument: str, columns: Sequence[Cells], reader: ColumnReader
) -> Condition:
    """``argument`` is the name under which the user gave the condition."""
    cells, relation, value = _split(text, argument, columns)
    if relation in _ORDERINGS:
        met = _ORDERINGS[relation](*_comparable(cells, value, reader))
    else:
        met = _equals(cells, value, reader) != (relation == "!=")
    if not met.any():
        raise InputError(
            "No row meets "
            + Setting(argument, text)
            + f". Column {cells.name!r} holds {quoted(dict.fromkeys(cells.strings().tolist()))}."
        )
    return Condition(cells, met)


def rows_meeting(conditions: Sequence[Condition], rows: int) -> np.ndarray:
    met = np.logical_and.reduce([np.ones(rows, bool), *(c.met for c in conditions)])
    if not met.any():
        raise InputError(
            "No row meets every condition of " + Setting("where") + " at once. Leave one out."
        )
    return met


def _split(text: str, argument: str, columns: Sequence[Cells]) -> tuple[Cells, str, str]:
    """A name may itself hold = or <, so split where what comes before is a name."""
    relations = list(_RELATION.finditer(text))
    if not relations:
        raise InputError(
            Setting(argument) + f" takes a condition such as outcome=AGENT or wait>0, not {text!r}."
        )
    names = {folded(cells.name) for cells in columns}
    relation = next((r for r in relations if folded(text[: r.start()]) in names), relations[0])
    (cells,) = pick(columns, [text[: relation.start()].strip()])
    return cells, relation[0], text[relation.end() :].strip()


def _equals(cells: Cells, value: str, reader: ColumnReader) -> np.ndarray:
    """Whether each cell is one of a list of values. An empty value stands for a missing cell."""
    numerals = reader.numerals
    if not value:
        return numerals.is_missing(cells)
    words = each_distinct(folded, cells.strings(), object)
    met = np.zeros(len(cells), bool)
    choices = next(csv.reader([" ".join(value.split())], skipinitialspace=True))
    for choice in choices:
        equal = words == folded(choice)
        if not np.isnan(number := numerals.read_typed(choice.strip())):
            equal |= numerals.rough(cells) == number
        if not equal.any():
            _check_not_misspelt(choice, cells, set(words.tolist()) - set(map(folded, choices)))
            reader.notes.group(_UNUSED, f"{choice!r} in {cells.name!r}")
        met |= equal
    return met


def _check_not_misspelt(choice: str, cells: Cells, others: Collection[str]) -> None:
    """A value that differs from another only in its digits is no misspelling of it."""
    letters = re.sub(r"\d", "", folded(choice))
    others = [other for other in others if re.sub(r"\d", "", other) != letters]
    if nearest := difflib.get_close_matches(folded(choice), others, n=1, cutoff=_ALIKE):
        raise InputError(
            f"No row of {cells.name!r} holds {choice!r}. Did you mean {nearest[0]!r}? Correct the "
            "condition, or leave that value out of it."
        )


def _comparable(cells: Cells, value: str, reader: ColumnReader) -> tuple[np.ndarray, float]:
    """A column and a bound on one scale. A missing cell is NaN, and so meets no bound."""
    numerals = reader.numerals
    if not np.isnan(bound := numerals.read_typed(value)):
        return numerals.read(cells), bound
    present = ~numerals.is_missing(cells)
    scale = np.full(len(cells), np.nan)
    if read_clock(value) and not np.isnan(bound := time_of_day(value)):
        scale[present] = each_distinct(time_of_day, cells.strings()[present], float)
        cells.refuse_any(np.isnan(scale) & present, f"which cannot be compared with {value}.")
        return scale, bound
    if not is_date(value):
        raise InputError(
            Setting("where")
            + f" can order only numbers, dates and times, and {value!r} is none of them. For text, "
            "list the values to keep: NAME=A,B."
        )
    typed = Cells.of("where", np.array([value], dtype=object), np.ones(1, int))
    order = reader.options.date_order
    limit, moments = (read_moments(part, order) for part in (typed, cells.take(present)))
    # A bare date stands for its whole day.
    scale[present] = moments.days + (":" in value) * moments.seconds / DAY
    return scale, limit.days[0] + limit.seconds[0] / DAY
