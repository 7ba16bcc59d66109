"""Read whole columns as numbers, settling the decimal mark and what counts as missing."""

import contextlib
import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxinput.data.cells import Cells, each, each_distinct
from jaxinput.data.codes import NO_CODES
from jaxinput.data.notes import Notes, excerpt
from jaxinput.data.options import ReadOptions
from jaxinput.data.spelling import CURRENCY, MISSING_WORDS, Spelt, is_number, read_number
from jaxinput.errors import InputError
from jaxinput.notes import caution, info

_OTHER = {".": ",", ",": "."}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE{mark}]") for mark in _OTHER}
_TWO_READINGS = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*")
_NOT_A_NUMBER = Spelt(np.nan, "")


class Numerals:
    """Reads the columns of one table, which share their habits of spelling."""

    def __init__(
        self, columns: Sequence[Cells], separator: str, options: ReadOptions, notes: Notes
    ) -> None:
        self._columns = columns
        self._separator = separator
        self._decimal = options.decimal
        self._notes = notes
        self._text_as_missing = options.text_as_missing
        self._stated = {code: self.read_typed(code) for code in options.missing if code}
        self._unseen = {code for code in self._stated if code.casefold() != NO_CODES}
        self._words = MISSING_WORDS | {code.casefold() for code in self._stated}

    def read_typed(self, text: str) -> float:
        """A number that the user gave in a flag, or NaN."""
        first = self._decimal or "."
        return (read_number(text, first) or read_number(text, _OTHER[first]) or _NOT_A_NUMBER).value

    def is_missing(self, cells: Cells) -> np.ndarray:
        """Where a cell is empty, spelt as missing, or exactly one of the user's codes."""
        lacking = np.isnan(cells.numbers)
        words = self._words
        lacking[lacking] = [cell.casefold() in words for cell in cells.text[lacking].tolist()]
        return lacking | np.isin(cells.numbers, list(self._stated.values()))

    def note_missing(self, cells: Cells, missing: np.ndarray) -> None:
        """Record the spellings of the cells that are being taken as missing."""
        spellings = set(cells.text[missing].tolist())
        folded = {word.casefold() for word in spellings}
        numbers = cells.numbers[missing]
        self._unseen -= {
            code
            for code, value in self._stated.items()
            if code.casefold() in folded or value in numbers
        }
        for word in sorted(spellings):
            if word.casefold() not in {"", "na", "nan", *map(str.casefold, self._stated)}:
                self._notes.group(
                    caution("words-as-missing", "Cells spelt {} are taken as missing, not as 0."),
                    excerpt(word),
                )

    def note_unseen_codes(self) -> None:
        for code in sorted(self._unseen):
            self._notes.group(
                caution(
                    "missing-code-unused",
                    "No input holds {}, which was given with `read_table(missing=…)`.",
                ),
                repr(code),
            )

    def rough(self, cells: Cells) -> np.ndarray:
        """The best reading, with NaN for whatever is not a number. It never refuses."""
        mark = self._decimal or _own_mark(cells) or self._shared_mark or "."
        return _parse(cells, np.isnan(cells.numbers) & (cells.text != ""), mark)[0]

    def read(self, cells: Cells, missing: np.ndarray | None = None) -> np.ndarray:
        """The column's numbers. A cell that is neither a number nor missing is refused."""
        missing = self.is_missing(cells) if missing is None else missing
        spelt = ~missing & np.isnan(cells.numbers)
        mark = self._decimal or _own_mark(cells) or self._settle_mark(cells, spelt)
        values, units = _parse(cells, spelt, mark)
        strays = np.isnan(values) & ~missing
        if self._text_as_missing and strays.any():
            words = strays & ~each_distinct(is_number, cells.text, bool)
            said = caution("text-as-missing", "Cells of text are taken as missing: {}.")
            self._notes.group(said, f"{words.sum():,} in {cells.name!r}", cells.name)
            strays &= ~words
        if strays.any():
            raise _stray_error(cells, strays, mark)
        self.note_missing(cells, missing)
        for code, value in self._stated.items():
            if (coded := values == value).any():
                self._unseen.discard(code)
                values[coded] = np.nan
        if units is not None:
            self._check_units(cells, units, spelt & (np.abs(values) > 0))
        return values

    @cached_property
    def _shared_mark(self) -> str | None:
        marks = {_own_mark(cells) for cells in self._columns} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _settle_mark(self, cells: Cells, spelt: np.ndarray) -> str:
        """The mark for a column in which every point or comma could be of either kind."""
        text = cells.text[spelt]
        joined = "".join(text.tolist())
        if "." not in joined and "," not in joined:
            return "."
        shared = self._shared_mark
        only_points = "," not in joined
        # Points are decimal unless semicolons, or whole numbers among them, hint at thousands.
        is_plain = only_points and joined.count(".") == len(text) and self._separator != ";"
        if only_points and (shared == "." or (is_plain and not shared and self._separator == ",")):
            return "."
        first = next((p for p in np.flatnonzero(spelt) if _has_two_readings(cells.text[p])), None)
        if first is None:
            return "."
        mark = shared or ("." if is_plain or (only_points and self._separator == ",") else None)
        values = {m: (read_number(cells.text[first], m) or _NOT_A_NUMBER).value for m in _OTHER}
        if mark is None:
            raise InputError(
                f'{cells.cite(first)}, which is {values["."]:g} with `decimal="."` but '
                f"{values[',']:g} "
                'with `decimal=","` and the file does not show which. Give one.'
            )
        self._notes.group(
            caution(
                "decimal-guessed",
                f"The decimal mark is taken to be {mark!r}, so {{}}. Overrule with "
                "`read_table(decimal=…)`.",
            ),
            f"{excerpt(cells.text[first])} in {cells.name!r} is {values[mark]:g}",
        )
        return mark

    def _check_units(self, cells: Cells, units: np.ndarray, counted: np.ndarray) -> None:
        """Only a currency sign may be left off some cells: 5 beside 7% could be 5% or 500%."""
        marked = np.flatnonzero(counted & (units != ""))
        if not len(marked):
            return
        unit = str(units[marked[0]])
        odd = counted & (units != unit)
        if CURRENCY.fullmatch(unit):
            odd &= units != ""
        if odd.any():
            raise InputError(
                f"{cells.cite(marked[0])} but {cells.shown(odd.argmax())}. Write them all in one "
                "unit."
            )
        if unit == "%":
            self._notes.group(
                info("percentages", "Percentages are read as fractions in {}."), repr(cells.name)
            )
        else:
            self._notes.group(
                info("unit-dropped", "Read without the unit: {}."), f"{cells.name!r} ({unit})"
            )


def _own_mark(cells: Cells) -> str | None:
    """The decimal mark, from the first cell that can be read in only one way."""
    for cell in cells.text.tolist():
        if ("." in cell or "," in cell) and not _TWO_READINGS.fullmatch(cell):
            marks = [mark for mark in _OTHER if read_number(cell, mark)]
            if len(marks) == 1:
                return marks[0]
    return None


def _has_two_readings(cell: str) -> bool:
    point = read_number(cell, ".")
    comma = read_number(cell, ",")
    return point is not None and comma is not None and point != comma


def _parse(cells: Cells, spelt: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Values for the ``spelt`` cells among the stored ones, and units unless all are plain."""
    values = cells.numbers.copy()
    text = cells.text[spelt]
    if not _NOT_PLAIN[mark].search("".join(text.tolist())):
        with contextlib.suppress(ValueError):
            convert = float if mark == "." else lambda cell: float(cell.replace(",", "."))
            values[spelt] = each(convert, text, float)
            return values, None
    parsed = each_distinct(lambda cell: read_number(cell, mark) or _NOT_A_NUMBER, text, object)
    units = np.full(len(cells), "", dtype=object)
    values[spelt] = each(lambda number: number.value, parsed, float)
    units[spelt] = each(lambda number: number.unit, parsed, object)
    return values, units


def _stray_error(cells: Cells, strays: np.ndarray, mark: str) -> InputError:
    first = strays.argmax()
    more = strays.sum() - 1
    if is_number(cells.text[first]):
        return InputError(
            f"{cells.cite(first)}, which is not a number when the decimal mark is {mark!r}. Write "
            "the whole column one way, and state the mark with `read_table(decimal=…)`."
        )
    others = f" (nor {'is' if more == 1 else 'are'} {more:,} more)" if more else ""
    hint = f" If the names are in that row, give `header={cells.rows[0]}`." if first == 0 else ""
    return InputError(
        f"{cells.cite(first)}, which is not a number{others}. Correct it, name it with "
        "`read_table(missing=…)` or all such with `text_as_missing=True`, or pick other columns "
        "with "
        f"`read_table(columns=…)`.{hint if cells.rows[0] > 1 else ''}"
    )
