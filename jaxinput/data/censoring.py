"""Read which cells are censored, and turn that into each cell's least and greatest value."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxinput.data.cells import folded
from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, Setting, caution, info, read_setting
from jaxinput.runtime.text import counted, listing, quoted

_FORMS = ("left", "upto")

# By custom, a flag with such a name is 1 where the event was seen.
_EVENT = re.compile(
    r"event|status|fail|dead|death|died|observed|delta|outcome|(un|not.?)censored|complete|finished"
    r"|broke|churn|exact|^[de]$",
    re.IGNORECASE,
)


class Flag(NamedTuple):
    """A column that describes censoring, named as ``flag``, ``left:flag`` or ``status is S``."""

    column: str
    form: str | None = None
    value: str | None = None
    """The value that marks a censored cell, if one was stated."""

    @staticmethod
    def of(text: str) -> "Flag":
        form = next((form for form in _FORMS if text.startswith(f"{form}:")), None)
        rest = text.removeprefix(f"{form}:").strip() if form else text
        column, joint, value = rest.rpartition(" is ")
        return Flag(column.strip(), form, value.strip()) if joint else Flag(rest, form)


def named_flags(censored: Any) -> list[Flag]:
    """The flags that are named in what ``fit`` takes as ``censored``."""
    sources = censored.values() if isinstance(censored, Mapping) else [censored]
    return [Flag.of(source) for source in sources if isinstance(source, str)]


def read_censoring(
    table: Table, censored: Any, with_family: Collection[str]
) -> tuple[Table, dict[str, np.ndarray]]:
    """The table without its flags, and each flagged column's least and greatest values.

    Those have the shape (2, rows), with NaN in a gap. ``with_family`` names the columns that are
    given a family, and so could be meant by a lone flag.
    """
    if censored is None:
        return table, {}
    sources: dict[Any, Any] = dict(censored) if isinstance(censored, Mapping) else {None: censored}
    flags = [_flag(source, table) for source in sources.values() if isinstance(source, str)]
    for flag in flags:
        if flag.value and flag.column in table.origin.set_aside:
            raise InputError(
                f"{flag.column!r} was set aside. Give " + read_setting("censored") + " too."
            )
        check_choice("column", flag.column, table.names)
        _check_meaning(flag, table)
    inputs = [name for name in table.names if name not in {flag.column for flag in flags}]
    if not inputs:
        raise InputError("The table holds only censoring flags. Include the censored column.")
    if None in sources:
        sources = {_column_meant(sources.pop(None), inputs, with_family): censored}
    columns = {name: table[name] for name in inputs}
    bounds = {}
    for name, source in sources.items():
        check_choice("censored input", name, inputs)
        low, high = ends = _bounds(table, name, source)
        columns[name] = np.where(np.isneginf(low), high, low)
        if (low < high).any():
            _check_informative(name, *ends[:, ~np.isnan(low)])
        bounds[name] = ends
    kept = dataclasses.replace(
        table,
        values=np.column_stack(list(columns.values())),
        names=tuple(inputs),
        labels={name: labels for name, labels in table.labels.items() if name in inputs},
    )
    return kept, bounds


def _flag(source: str, table: Table) -> Flag:
    return Flag(source) if source in table.names else Flag.of(source)


def _check_meaning(flag: Flag, table: Table) -> None:
    """Refuse a bare flag whose name says the opposite of censored, or does not say which."""
    is_plain = re.search(r"(?<!un)(?<!not)(?<!not.)cens", flag.column, re.IGNORECASE)
    if flag != Flag(flag.column) or is_plain or not _EVENT.search(flag.column):
        return
    # Only our own convention has −1.
    if set(table[flag.column][~np.isnan(table[flag.column])]) <= {0, 1}:
        zero, one = (*table.labels.get(flag.column, ()), "0", "1")[:2]
        raise InputError(
            f"By its name, {one} in {flag.column!r} may mean that the event was seen. If so, give "
            + Setting("censored", f"{flag.column} is {zero}")
            + ". If it means censored, give "
            + Setting("censored", f"{flag.column} is {one}")
            + "."
        )


def _marked(table: Table, column: str, value: str) -> np.ndarray:
    """1 where a column holds the value, 0 where it holds another, and NaN where it is empty."""
    marks = table[column]
    seen = np.unique(marks[~np.isnan(marks)])
    labels = table.labels.get(column)
    texts = [folded(labels[int(code)] if labels else f"{code:g}") for code in seen]
    if len(texts) > 1:
        check_choice(f"value of {column!r}", folded(value), texts)
    is_marked = np.isin(marks, seen[np.equal(texts, folded(value))])
    return np.where(np.isnan(marks), np.nan, is_marked)


def _column_meant(source: Any, inputs: list[str], with_family: Collection[str]) -> str:
    possible = [name for name in inputs if name in with_family] or inputs
    flag = Flag.of(source).column if isinstance(source, str) else ""
    namesakes = [name for name in inputs if flag.startswith(f"{name}_")]
    for candidates in (namesakes, possible):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"It is not plain which of {quoted(possible)} is censored. Say so "
        "with " + Setting("censored", {"COLUMN": "FLAG"}) + "."
    )


def _bounds(table: Table, name: str, source: Any) -> np.ndarray:
    values = table[name]
    if isinstance(source, str):
        column, form, value = _flag(source, table)
        marks = table[column] if value is None else _marked(table, column, value)
        what = f"Column {column!r}"
    else:
        form = None
        marks = _flags(name, source, table.rows)
        what = f"The flag of {name!r}"
    if form == "upto":
        if len(wrong := np.flatnonzero(marks < values)):
            raise InputError(
                f"{what} is below {name!r} in data row {wrong[0] + 1}, but must hold the upper "
                "ends of its intervals. Correct the row, or swap the columns."
            )
        ends = np.stack([np.nan_to_num(values, nan=-np.inf), np.nan_to_num(marks, nan=np.inf)])
        return np.where(np.isinf(ends).all(axis=0), np.nan, ends)
    allowed = (0, 1) if form == "left" else (0, 1, -1)
    if len(wrong := np.flatnonzero(~np.isin(marks, allowed) & ~np.isnan(values))):
        shown = "empty" if np.isnan(marks[wrong[0]]) else f"{marks[wrong[0]]:g}"
        raise InputError(
            f"{what} is {shown} in data row {wrong[0] + 1}. A censoring flag is 0 for an exact "
            "value and 1 for a censored one; or −1, without left:, for an upper bound."
        )
    side = np.where(np.isnan(values), 0, -marks if form == "left" else marks)
    return np.stack([np.where(side < 0, -np.inf, values), np.where(side > 0, np.inf, values)])


def _flags(name: str, source: Any, rows: int) -> np.ndarray:
    try:
        return np.asarray(source, dtype=np.float64).reshape(rows)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"To censor {name!r}, give a column's name, or a flag for each of the {rows:,} rows."
        ) from error


def censoring_note(name: str, bounds: np.ndarray, weights: np.ndarray) -> Note:
    low, high = bounds
    kinds = {
        "known only to be at least the value given": np.isposinf(high),
        "known only to be at most the value given": np.isneginf(low),
        "known only to lie in an interval": np.isfinite(high - low) & (low < high),
    }
    counts = {meaning: int(weights @ cells) for meaning, cells in kinds.items()}
    parts = [f"{counted(count, 'cell')} {meaning}" for meaning, count in counts.items() if count]
    if not parts:
        return info(
            "censored-cells", f"No cell of {name!r} is marked as censored.", columns=(name,)
        )
    return caution(
        "censored-cells",
        f"Column {name!r} has {listing(parts)}. The marginal decides what lies there, and "
        "neither it nor the column's other assumptions are tested. The mean shown is that of the "
        "values given.",
        columns=(name,),
    )


def _check_informative(name: str, low: np.ndarray, high: np.ndarray) -> None:
    """Refuse bounds under which the likelihood rises for ever, as a fit narrows or widens."""
    floors = low[np.isposinf(high)]
    ceilings = high[np.isneginf(low)]
    one_sided = len(floors) + len(ceilings) == len(low)
    if low.max() <= high.min() or (one_sided and ceilings.mean() <= floors.mean()):
        raise InputError(
            f"The censored cells of {name!r} leave its distribution open. It needs more exact "
            "values. Check too that the flag is 1 for a censored cell, not for an exact one."
        )
