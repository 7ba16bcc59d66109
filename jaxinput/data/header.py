"""Find a sheet's row of names, below any titles, or the several rows that its names take."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxinput.data.cells import Cell, Grid, Notes, as_text, each_distinct, excerpt
from jaxinput.data.layouts import period_style
from jaxinput.data.options import ReadOptions
from jaxinput.data.spelling import UNIT, is_number, read_either_way
from jaxinput.data.times import BLANK, NUMBER, TIME, WORD, kind_of
from jaxinput.notes import read_setting
from jaxinput.runtime.text import listing

_TOP_ROWS = 100
_BRACKETED = re.compile(r"\(.*\)|\[.*\]|-")

_MOST_ROWS = 6
_LEAST_PERIODS = 4


def find_header(
    grid: Grid, used: np.ndarray, options: ReadOptions, notes: Notes
) -> tuple[int | None, int]:
    """The row with the names, if any, and the row where the data start, among those ``used``."""
    top = _TopRows(grid, used[:_TOP_ROWS], options, notes)
    header = top.header()
    first = top.headless_start() if header is None else header
    if titles := [top.quote(row) for row in range(first)]:
        notes.caution(
            "title-skipped",
            f"Skipped above the table: {listing(titles, 3)}. If the names are in another row, "
            "give its number with " + read_setting("header") + ".",
        )
    if header is None:
        notes.caution(
            "default-names",
            f"Row {used[first] + 1} looks like data, so the columns are called x0, x1, … If it "
            "holds their names, give " + read_setting("header", used[first] + 1) + ".",
        )
        return None, used[first]
    if top.is_units(header + 1):
        notes.info("units-skipped", f"Skipped as a row of units: {top.quote(header + 1)}.")
        return used[header], used[header + 1] + 1
    return used[header], used[header] + 1


class _TopRows:
    """The first rows that are not empty. Their later half shows what each column holds.

    A cell *fits* if it is the number or time that its column holds, and *clashes* if it is
    anything else there. Names clash, data fit, and titles are not *wide*.
    """

    def __init__(self, grid: Grid, rows: np.ndarray, options: ReadOptions, notes: Notes) -> None:
        self.rows = rows
        self.options = options
        self.notes = notes
        cells = grid.cells[rows]
        self.cells = cells = cells[:, (cells != "").any(axis=0)]
        codes = {code.casefold() for code in options.missing if not is_number(code)}

        def kind(cell: Cell) -> int:
            return BLANK if isinstance(cell, str) and cell.casefold() in codes else kind_of(cell)

        kinds = each_distinct(kind, cells.ravel(), int).reshape(cells.shape)
        later = slice(len(rows) // 2, None)
        words, numbers, times = ((kinds[later] == k).sum(axis=0) for k in (WORD, NUMBER, TIME))
        valued = numbers + times >= np.maximum(words, 1)
        self.expected = np.where(valued, np.where(numbers >= times, NUMBER, TIME), WORD)
        self.fitting = valued & (kinds == self.expected)
        self.fits = self.fitting.sum(axis=1)
        self.clashes = (valued & (kinds != self.expected) & (kinds != BLANK)).sum(axis=1)
        filled = cells != ""
        spanned = filled[later].any(axis=0)
        # The corner above a column of row labels is often left blank.
        count = filled.sum(axis=1)
        corner = ~filled[:, spanned.argmax()]
        self.wide = 2 * (count + corner) > spanned.sum()
        plausible = np.flatnonzero(self.wide & (self.fits > 0) & (self.fits >= self.clashes))
        self.first_data = next((r for r in plausible.tolist() if not self._is_remark(r)), len(rows))

    def header(self) -> int | None:
        if not self.fits.any():
            fullest = int((self.cells != "").sum(axis=1).argmax())
            words = {text.casefold() for text in self._texts(fullest)}
            return None if words <= {"yes", "no", "true", "false"} else fullest
        first = self.first_data
        headings = [r for r in range(first) if self.wide[r] and self.clashes[r]]
        headings = [r for r in headings if not self.is_units(r)] or headings
        if first < len(self.rows) - 1 and self._is_numbered_header(first, bool(headings)):
            return first
        if not headings:
            return None
        best = max(headings, key=lambda row: (self._count_names(row), row))
        while best - 1 in headings and self._may_be_stray(best):
            best -= 1
        return best

    def headless_start(self) -> int:
        sparse = (r for r in range(self.first_data) if self.fits[r] and not self._is_remark(r))
        return next(sparse, self.first_data if self.first_data < len(self.rows) else 0)

    def is_units(self, row: int) -> bool:
        if not 0 < row < len(self.rows) or self.fits[row]:
            return False
        texts = self._texts(row)
        above = self._texts(row - 1)
        if not self.clashes[row]:
            return self._adjoins(row) and not "".join(texts).strip("-–—")
        units = sum(bool(UNIT.fullmatch(text) or _BRACKETED.fullmatch(text)) for text in texts)
        return self._adjoins(row) and 2 * units >= len(texts) and len(above) >= len(texts)

    def quote(self, row: int) -> str:
        return f"{excerpt(' '.join(self._texts(row)))} (row {self.rows[row] + 1})"

    def _is_numbered_header(self, row: int, has_heading: bool) -> bool:
        """Whether a row with numbers in it names the columns, as part numbers and years do."""
        numeric = self.fitting[row] & (self.expected == NUMBER)
        values = each_distinct(_rough_value, self.cells[row:, numeric].ravel(), float)
        names, *below = np.abs(np.nan_to_num(values)).reshape(len(self.rows) - row, -1)
        labels = len(set(names)) == len(names) > 1 and bool((names == names.round()).all())
        apart = labels and bool((names > 10 * np.max(below, axis=0) + 100).all())
        counting = labels and len(names) > 2 and bool((np.diff(names) == 1).all())
        if apart and self.clashes[row]:
            return True
        if has_heading:
            return False
        unlike = counting and (names[0] >= 1900 or np.any(np.mod(below, 1)))
        is_header = bool(apart or unlike or self.clashes[row] or self.options.items_in_rows)
        if is_header:
            self.notes.caution(
                "numeric-names",
                f"Row {self.rows[row] + 1} is taken as the names, though it holds numbers. If "
                "it is data, give " + read_setting("header", 0) + ".",
            )
        return is_header

    def _may_be_stray(self, row: int) -> bool:
        """Whether one stray word is all that makes a row look like names, under a row as good."""
        first = self._texts(row)[0]
        above = self._texts(row - 1)[0]
        is_title = ":" in above or above[0] in "#`" or above.count(" ") > first.count(" ")
        as_good = self._count_names(row - 1) >= self._count_names(row)
        return self.clashes[row] == 1 and self._adjoins(row) and as_good and not is_title

    def _adjoins(self, row: int) -> bool:
        return self.rows[row] == self.rows[row - 1] + 1

    def _texts(self, row: int) -> list[str]:
        return [as_text(cell) for cell in self.cells[row] if cell != ""]

    def _count_names(self, row: int) -> int:
        return len(set(self.cells[row, ~self.fitting[row]]) - {""})

    def _is_remark(self, row: int) -> bool:
        first = self._texts(row)[0]
        return first.endswith(":") or first.startswith("# ")


def _rough_value(cell: Cell) -> float:
    if not isinstance(cell, str):
        return cell
    spelt = read_either_way(cell)
    return spelt.value if spelt else np.nan


def stacked_names(grid: Grid, rows: Sequence[int], are_periods: bool) -> list[str]:
    """A heading reaches to the right, until the next. A period goes by its last row alone."""
    texts = np.array([list(map(as_text, grid.cells[row])) for row in rows], object)
    if are_periods:
        return [next(filter(None, column[::-1]), "") for column in texts.T]
    for level, upper in enumerate(texts[:-1]):
        for at in range(1, len(upper)):
            is_under = all(above[at] == above[at - 1] for above in texts[:level])
            if not upper[at] and is_under and texts[-1, at] and texts[-1, at - 1]:
                upper[at] = upper[at - 1]
    return [" ".join(filter(None, column)) for column in texts.T]


def period_rows(grid: Grid, used: np.ndarray) -> list[int]:
    """With items in rows, the header's rows if there are several. The last names every period."""
    spans = []
    for row in used[:_MOST_ROWS].tolist():
        first, *texts = map(as_text, grid.cells[row, np.argmax((grid.cells != "").any(axis=0)) :])
        filled = [text for text in texts if text]
        numbers = np.array([float(text) for text in filled if text.replace(".", "", 1).isdecimal()])
        are_years = ((numbers >= 1900) & (numbers <= 2100) & (numbers % 1 == 0)).all()
        counts_up = len(numbers) >= _LEAST_PERIODS and (np.diff(numbers) == 1).mean() >= 0.7
        # An item's demand may count up too, under a row that has already named each period.
        numbers_periods = counts_up and (not first or max(spans, default=0) < len(numbers))
        if not (are_years or numbers_periods):
            break
        periods = [text for text in filled if period_style(text)]
        spans.append(1 + sum(a != b for a, b in pairwise(periods)) if periods else 0)
    finest = int(np.argmax(spans)) if spans else 0
    is_stacked = any(spans[:finest]) and spans[finest] >= _LEAST_PERIODS
    return used[: finest + 1].tolist() if is_stacked else []
