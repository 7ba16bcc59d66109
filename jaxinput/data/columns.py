"""Decide what each column holds, and turn it into an input or set it aside."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxinput.data import roles
from jaxinput.data.categories import read_answers, read_levels
from jaxinput.data.cells import Cells, each, each_distinct, folded, pick
from jaxinput.data.classes import read_classes
from jaxinput.data.codes import NO_CODES, without_codes
from jaxinput.data.kinds import NUMBER, TIME, kind_of
from jaxinput.data.notes import Notes
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import ReadOptions
from jaxinput.data.spelling import is_number
from jaxinput.data.table import EventLog, Table
from jaxinput.data.times import read_clock
from jaxinput.data.units import in_one_unit
from jaxinput.errors import InputError
from jaxinput.notes import Note, caution, info
from jaxinput.runtime.log_terms import SECONDS

_SAMPLE = 41
_ENDLESS = ("inf", "+inf", "infinity", "∞")
_FEW_LABELS = 20
_EMPTY = caution("columns-set-aside", "Set aside, having no values: {}.")
_DATES = caution(
    "columns-set-aside",
    "Set aside as dates or times: {}. For the times between events, give `read_table(arrivals=…)`.",
)
_CLOCKS = caution(
    "columns-set-aside",
    "Set aside as times of day: {}. For the times between events, give `read_table(arrivals=…)`; "
    "if they are durations, name them in `read_table(columns=…)`.",
)
_LABELS = caution(
    "identifiers-set-aside",
    "Set aside as identifiers or dates: {}. To use one as an input, name it in "
    "`read_table(columns=…)`.",
)
_TEXT = caution(
    "text-set-aside",
    "Set aside as text: {}. To use categories, give their order: "
    "`read_table(categories={NAME: [LOW, …, HIGH]})`.",
)
_FEW = caution(
    "maybe-classes",
    "A few values recur in {}. If they are classes of customer or job, without an order, give "
    "`read_table(classes=…)`.",
)
_MIXED = caution(
    "columns-set-aside",
    "Set aside as mostly text, though some cells are numbers: {}. If the words mark gaps, name "
    "them with `read_table(missing=…)`, or give `text_as_missing=True`.",
)


@dataclass(frozen=True)
class Input:
    name: str
    values: np.ndarray
    labels: tuple[str, ...] = ()
    is_class: bool = False


@dataclass(frozen=True)
class ColumnReader:
    numerals: Numerals
    options: ReadOptions
    notes: Notes
    keeps_empty: bool

    def read_all(self, columns: Sequence[Cells], wanted: Sequence[str]) -> list[Input]:
        """The wanted columns, or else all that can be inputs."""
        ordered = pick(columns, self.options.categories)
        stated = zip(ordered, self.options.categories.values(), strict=True)
        orders = {cells.name: order or self._as_first_met(cells) for cells, order in stated}
        classes = [cells.name for cells in pick(columns, filter(None, [self.options.classes]))]
        if orders.keys() & classes:
            raise InputError(f"{classes[0]!r} cannot be both `classes=…` and `categories=…`.")
        inputs = [
            self.read_classes(cells)
            if cells.name in classes
            else self._read(cells, orders.get(cells.name, cells.order), asked=bool(wanted))
            for cells in (pick(columns, wanted) if wanted else columns)
        ]
        if not wanted and sum(not column.labels for column in inputs if column) > 1:
            inputs = [
                self.set_label_aside(cells) if _is_counter(column, cells, columns[0]) else column
                for column, cells in zip(inputs, columns, strict=True)
            ]
        inputs = self.without_codes([column for column in inputs if column is not None])
        return [
            column
            if column.labels
            else Input(
                column.name, in_one_unit(column.name, column.values, self.options, self.notes)
            )
            for column in inputs
        ]

    def without_codes(self, inputs: Sequence[Input]) -> list[Input]:
        numbers = {column.name: column.values for column in inputs if not column.labels}
        numbers = without_codes(numbers, self.options, self.notes)
        return [
            replace(column, values=numbers.get(column.name, column.values)) for column in inputs
        ]

    def set_label_aside(self, cells: Cells) -> None:
        self._set_aside(_LABELS, cells)

    def read_classes(self, cells: Cells) -> Input:
        # A word such as "none" may well name a class, so only stated codes mean a gap.
        missing = np.isin(cells.strings(), ["", *{*self.options.missing} - {NO_CODES}])
        return Input(cells.name, *read_classes(cells, missing, self.notes), is_class=True)

    def _as_first_met(self, cells: Cells) -> tuple[str, ...]:
        present = cells.take(~self.numerals.is_missing(cells))
        return tuple(dict.fromkeys(present.strings().tolist()))

    def _read(self, cells: Cells, order: tuple[str, ...], *, asked: bool) -> Input | None:
        if folded(cells.name) in map(folded, self.options.open_ended):
            is_open = np.isin(each_distinct(folded, cells.strings(), object), _ENDLESS)
            cells = cells.blanked(is_open)
        missing = self.numerals.is_missing(cells)
        if order:
            values = read_levels(cells, order, missing)
            self.numerals.note_missing(cells, np.isnan(values))
            return Input(cells.name, values, order)
        present = np.flatnonzero(~missing)
        if not len(present):
            return self._numbers(cells, missing, asked=asked)
        sample = cells.take(present[:: 1 + len(present) // _SAMPLE]).strings()
        kinds = each(kind_of, sample, int)
        if (kinds == TIME).mean() > 0.5:
            return self._times(cells, missing, asked=asked)
        if (kinds == NUMBER).all() and not roles.has_identifier_name(cells.name):
            return self._numbers(cells, missing, asked=asked)
        words = cells.take(present).strings()
        numeric = each_distinct(is_number, words, bool)
        if not numeric.all() and not asked and roles.has_identifier_name(cells.name):
            return self._set_aside(_LABELS, cells)
        if numeric.mean() >= 0.5 or ((asked or self.options.text_as_missing) and numeric.any()):
            return self._numbers(cells, missing, asked=asked)
        if answers := read_answers(words):
            values = np.full(len(cells), np.nan)
            values[present], (no, yes) = answers
            self.numerals.note_missing(cells, missing)
            self.notes.group(
                info("yes-or-no", "Read as 0 for no and 1 for yes: {}."), repr(cells.name)
            )
            return Input(cells.name, values, (no, yes))
        first_word = present[numeric.argmin()]
        if asked:
            raise InputError(
                f"{cells.cite(first_word)}, which is not a number. To use categories, give their "
                f'order: `read_table(categories={{"{cells.name}": [LOW, …, HIGH]}})`. If they have '
                f'none, give `classes="{cells.name}"`.'
            )
        if numeric.any():
            return self._set_aside(_MIXED, cells, f" ({cells.shown(first_word)})")
        if 1 < len(set(words.tolist())) <= min(_FEW_LABELS, len(words) / 3):
            self._set_aside(_FEW, cells)
        return self._set_aside(_TEXT, cells)

    def _set_aside(self, reason: Note, cells: Cells, detail: str = "") -> None:
        self.notes.set_aside(reason, cells.name, detail)

    def _numbers(self, cells: Cells, missing: np.ndarray, *, asked: bool) -> Input | None:
        values = self.numerals.read(cells, missing)
        observed = values[np.isfinite(values)]
        rows = cells.rows[np.isfinite(values)]
        if asked or not len(observed):
            kept = asked or self.keeps_empty or np.isinf(values).any()
            return Input(cells.name, values) if kept else self._set_aside(_EMPTY, cells)
        is_date = roles.is_numeric_date(cells.name, observed)
        if is_date or roles.is_identifier(cells.name, observed, rows):
            return self._set_aside(_LABELS, cells)
        return Input(cells.name, values)

    def _times(self, cells: Cells, missing: np.ndarray, *, asked: bool) -> Input | None:
        present = cells.take(~missing)
        words = present.strings()
        if not any(map(read_clock, words[:_SAMPLE])):
            if asked:
                raise InputError(
                    f"{present.cite(0)}, and dates are not inputs. Leave it out of "
                    "`read_table(columns=…)`; for the times between events, give "
                    "`read_table(arrivals=…)`."
                )
            return self._set_aside(_DATES, cells)
        parsed = each_distinct(read_clock, words, object)
        clocks = [clock for clock in parsed if clock is not None]
        seconds = np.array([clock.seconds for clock in clocks])
        signs = ({clock.is_duration for clock in clocks} - {None}) or {
            roles.names_a_duration(cells.name)
        }
        # Few records are kept mostly in the hour after midnight.
        lasting = np.median(seconds) < 3600 if signs == {None} else signs == {True}
        if not (asked or lasting):
            return self._set_aside(_CLOCKS, cells)
        if len(clocks) < len(parsed):
            raise InputError(
                f"{present.cite(each(bool, parsed, bool).argmin())}, which is not a duration such "
                "as 0:03:25. Correct it, or name it with `read_table(missing=…)`."
            )
        if (two_parts := np.array([clock.two_parts for clock in clocks])).any():
            if self.options.clock is None:
                raise InputError(
                    f"{present.cite(two_parts.argmax())}, which could be hours and minutes or "
                    'minutes and seconds. Give `read_table(clock="h:mm")` or `clock="m:ss"`.'
                )
            seconds[two_parts] /= 60 if self.options.clock == "m:ss" else 1
        values = np.full(len(cells), np.nan)
        values[~missing] = seconds / SECONDS[self.options.time_unit]
        self.numerals.note_missing(cells, missing)
        self.notes.group(
            info(
                "durations",
                f"Read as durations, in {self.options.time_unit}: {{}}. Choose the unit with "
                "`read_table(time_unit=…)`.",
            ),
            repr(cells.name),
        )
        return Input(cells.name, values)


def _is_counter(column: Input | None, cells: Cells, first: Cells) -> bool:
    if column is None or column.labels or (column.values % 1).any():
        return False
    return roles.is_row_counter(column.values, cells.rows, is_first=cells is first)


def table_of(
    inputs: Sequence[Input], log: EventLog | None = None, notes: Notes | None = None
) -> Table:
    notes = notes or Notes()
    table = Table(
        np.column_stack([found.values for found in inputs]),
        tuple(found.name for found in inputs),
        notes.sentences(),
        {found.name: found.labels for found in inputs if found.labels},
        next((found.name for found in inputs if found.is_class), None),
        origin=notes.origin,
    )
    object.__setattr__(table, "_log", log)
    return table
