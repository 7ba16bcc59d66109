"""Read whole columns as numbers, settling the decimal mark and what counts as missing.

A number that stands for a gap, such as -99, is left out where that is certain, and refused where
it is not.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from jaxinput.data.cells import Cells, Notes, as_text, each, each_distinct, excerpt
from jaxinput.data.options import NO_CODES, ReadOptions
from jaxinput.data.roles import is_whole
from jaxinput.data.spelling import CURRENCY, MISSING_WORDS, Spelt, is_number, read_number
from jaxinput.errors import InputError
from jaxinput.notes import Setting, caution, info, read_setting
from jaxinput.runtime.text import counted, quoted

_OTHER = {".": ",", ",": "."}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE{mark}]") for mark in _OTHER}
_TWO_READINGS = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*")
_NOT_A_NUMBER = Spelt(np.nan, "")
_WORDS_AS_MISSING = caution("words-as-missing", "Cells spelt {} are taken as missing, not as 0.")
_TEXT_AS_MISSING = caution("text-as-missing", "Cells of text are taken as missing: {}.")
_CODE_UNUSED = caution(
    "missing-code-unused",
    "No input holds {}, which was given with " + read_setting("missing") + ".",
)
_PERCENTAGES = info("percentages", "Percentages are read as fractions in {}.")
_UNIT_DROPPED = info("unit-dropped", "Read without the unit: {}.")

_TYPICAL_CODE = re.compile(r"-99+(\.9+|\.25)?|999+(\.9+)?|-32768|32767|65535")
# These are often real values too, so they need more evidence.
_POSSIBLE_CODE = re.compile(
    r"-(1|9(\.9+)?|9+[78]|77+|88+|[1-9]00+)|99(\.9+)?|99+[78]|888+|777+", re.ASCII
)
_MOST_CODES = 3
_ENOUGH_VALUES = 8
_MANY_VALUES = 30
_MANY_COLUMNS = 20


class Numerals:
    """Reads the columns of one table, which share their habits of spelling."""

    def __init__(
        self, columns: Sequence[Cells], separator: str, options: ReadOptions, notes: Notes
    ) -> None:
        self.stored = columns
        self._separator = separator
        self.options = options
        self.notes = notes
        self._stated = {code: self.read_typed(code) for code in options.missing if code}
        self._unseen = {code for code in self._stated if code.casefold() != NO_CODES}
        self._words = MISSING_WORDS | {code.casefold() for code in self._stated}

    def read_typed(self, text: str) -> float:
        """A number that the user gave in a flag, or NaN."""
        first = self.options.decimal or "."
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
                self.notes.group(_WORDS_AS_MISSING, excerpt(word))

    def note_unseen_codes(self) -> None:
        for code in sorted(self._unseen):
            self.notes.group(_CODE_UNUSED, repr(code))

    def rough(self, cells: Cells) -> np.ndarray:
        """The best reading, with NaN for whatever is not a number. It never refuses."""
        mark = self.options.decimal or _decimal_mark(cells) or self._shared_mark or "."
        return _parse(cells, np.isnan(cells.numbers) & (cells.text != ""), mark)[0]

    def read(self, cells: Cells, missing: np.ndarray | None = None) -> np.ndarray:
        """The column's numbers. A cell that is neither a number nor missing is refused."""
        missing = self.is_missing(cells) if missing is None else missing
        spelt = ~missing & np.isnan(cells.numbers)
        mark = self.options.decimal or _decimal_mark(cells) or self._settle_mark(cells, spelt)
        values, units = _parse(cells, spelt, mark)
        strays = np.isnan(values) & ~missing
        if self.options.text_as_missing and strays.any():
            words = strays & ~each_distinct(is_number, cells.text, bool)
            self.notes.group(_TEXT_AS_MISSING, f"{words.sum():,} in {cells.name!r}", cells.name)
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
        marks = {_decimal_mark(cells) for cells in self.stored} - {None}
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
                f"{cells.cite(first)}, which is {values['.']:g} with "
                + Setting("decimal", ".")
                + f" but {values[',']:g} with "
                + Setting("decimal", ",")
                + " and the file does not show which. Give one."
            )
        guess = f"The decimal mark is taken to be {mark!r}, so {{}}. Overrule with "
        self.notes.group(
            caution("decimal-guessed", guess + read_setting("decimal") + "."),
            f"{excerpt(cells.text[first])} in {cells.name!r} is {values[mark]:g}",
        )
        return mark

    def _check_units(self, cells: Cells, units: np.ndarray, is_nonzero: np.ndarray) -> None:
        """Only a currency sign may be left off some cells: 5 beside 7% could be 5% or 500%."""
        marked = np.flatnonzero(is_nonzero & (units != ""))
        if not len(marked):
            return
        unit = str(units[marked[0]])
        odd = is_nonzero & (units != unit)
        if CURRENCY.fullmatch(unit):
            odd &= units != ""
        if odd.any():
            raise InputError(
                f"{cells.cite(marked[0])} but {cells.shown(odd.argmax())}. Write them all in one "
                "unit."
            )
        if unit == "%":
            self.notes.group(_PERCENTAGES, repr(cells.name))
        else:
            self.notes.group(_UNIT_DROPPED, f"{cells.name!r} ({unit})")


def _decimal_mark(cells: Cells) -> str | None:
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
            "the whole column one way, and state the mark with " + read_setting("decimal") + "."
        )
    others = f" (nor {'is' if more == 1 else 'are'} {more:,} more)" if more else ""
    hint = ""
    if first == 0 and cells.rows[0] > 1:
        hint = " If the names are in that row, give " + Setting("header", cells.rows[0]) + "."
    return InputError(
        f"{cells.cite(first)}, which is not a number{others}. Correct it, name it with "
        + read_setting("missing")
        + " or all such with "
        + Setting("text_as_missing", True)
        + ", or pick other columns with "
        + read_setting("columns")
        + "."
        + hint
    )


def without_codes(columns: Mapping[str, np.ndarray], numerals: Numerals) -> dict[str, np.ndarray]:
    """The columns with NaN for their codes. A code that is certain in one is so in the others."""
    cleaned = dict(columns)
    if NO_CODES in map(str.casefold, numerals.options.missing):
        return cleaned
    holders: dict[float, list[str]] = {}
    certain = set()
    for name, values in columns.items():
        for code, is_certain in _suspects(values):
            holders.setdefault(code, []).append(name)
            if is_certain:
                certain.add(code)
    doubtful = [code for code in holders if code not in certain]
    if doubtful and len(columns) > _MANY_COLUMNS:
        # Among so many columns, one will have such a value by chance.
        overall = dict(_suspects(np.concatenate([*columns.values()])))
        doubtful = [code for code in doubtful if code in overall]
    if doubtful:
        code = doubtful[0]
        raise InputError(
            f"{as_text(code)} stands apart from the other values of {quoted(holders[code])}, and "
            "could be a code for a gap. If it is, give "
            + read_setting("missing", code if code % 1 else int(code))
            + ". If it is a value, give "
            + read_setting("missing", NO_CODES)
            + "."
        )
    for code in sorted(certain):
        cells = sum(int((columns[name] == code).sum()) for name in holders[code])
        for name in holders[code]:
            cleaned[name] = np.where(cleaned[name] == code, np.nan, cleaned[name])
        text = (
            f"{as_text(code)} is taken as a code for a gap, in {counted(cells, 'cell')} of "
            f"{quoted(holders[code])}. If it is a value, "
            "give " + read_setting("missing", NO_CODES) + "."
        )
        numerals.notes.caution("code-as-missing", text, value=code, columns=holders[code])
    return cleaned


def _suspects(values: np.ndarray) -> Iterator[tuple[float, bool]]:
    """The extreme values that are spelt like codes and lie apart, and whether each is certain."""
    rest = observed = values[np.isfinite(values)]
    codes = []
    for extreme, sign in ((np.min, -1), (np.max, 1)):
        for _ in range(_MOST_CODES):
            end = float(extreme(rest)) if len(rest) else 0.0
            if end * sign <= 0 or not is_spelt_as_code(end):
                break
            codes.append(end)
            rest = rest[rest != end]
    for code in codes if len(rest) > 1 else ():
        is_suspect, is_certain = _judge(code, int((observed == code).sum()), rest)
        if is_suspect and not _is_like_the_rest(code, rest):
            yield code, is_certain


def is_spelt_as_code(value: float) -> bool:
    return any(form.fullmatch(as_text(value)) for form in (_TYPICAL_CODE, _POSSIBLE_CODE))


def _judge(code: float, count: int, rest: np.ndarray) -> tuple[bool, bool]:
    """Whether it may be a code, and whether it surely is."""
    has_wrong_sign = code < 0 <= rest.min()
    gap = rest.min() - code if code < 0 else code - rest.max()
    is_apart = gap >= max(np.ptp(rest) / 2, abs(code) / 4)
    is_far = is_apart and gap > 3 * np.ptp(rest)
    if _TYPICAL_CODE.fullmatch(as_text(code)):
        if has_wrong_sign:
            return True, is_apart or not is_whole(rest) or count > 1 or len(rest) >= _MANY_VALUES
        return is_apart, is_far or (code < 0 and count > 2)
    if code == -1 and is_whole(rest) and (rest.min() == 0 or len(np.unique(rest)) < 3):
        return False, False
    if count > (2 if -10 < code < 0 else 1):
        return has_wrong_sign or is_apart, is_far and count > 2
    # Among values with several decimals, a round one is seldom chance.
    is_fine = (rest.round(1) != rest).mean() > 0.5
    is_odd = is_far or (has_wrong_sign and (is_apart or is_fine))
    least_values = _MANY_VALUES if code == -1 and not is_fine else _ENOUGH_VALUES
    return is_odd and len(rest) >= least_values, False


def _is_like_the_rest(code: float, rest: np.ndarray) -> bool:
    """As 999 is among prices that end in 9, −100 among round sums, or a lone size among zeros."""
    if code < 0 and _TYPICAL_CODE.fullmatch(as_text(code)):
        return False
    others = np.unique(np.abs(rest[rest != 0]))
    ends_alike = others % 10 == abs(code) % 10
    return not len(others) or (abs(code) > 10 and ends_alike.mean() > 0.5)
