"""Rows of totals and footnotes, which sit among the data but are not observations."""

import re
from collections.abc import Sequence

import numpy as np

from jaxinput.data.cells import Cells, as_text
from jaxinput.data.kinds import NUMBER, TIME, WORD, kind_of
from jaxinput.data.notes import Notes, excerpt
from jaxinput.data.numerals import Numerals
from jaxinput.notes import caution, warning

_TOTAL = re.compile(
    r"(?:.{1,30} )?(?:sub-?)?(?:totals?|totale|totaal|totaux|sum|summe|summa|somme|suma|gesamt"
    r"|gesamtergebnis|итого|всего|合计|合計|总计|합계)(?:\W.{0,30})?",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|(?:average|avg|mean|median|(?:min|max)(?:imum)?|count|std|stdev|sd)\W?",
    re.IGNORECASE,
)
_PLAIN_TOTAL = re.compile(r"(?:grand )?(?:totals?|summe|gesamt)\W?", re.IGNORECASE)
_MOST_FOOTER_ROWS = 12
_MOST_SUBTOTALS = 2000
# A row that equals the sums of this many further values does not do so by chance.
_CONVINCING_TERMS = 6
_SKIPPED = caution(
    "totals-skipped",
    "Skipped as totals or footnotes: {}. To keep such rows as data, give "
    "`read_table(totals=False)`.",
)
_KEPT = warning(
    "total-kept",
    "Kept as data, though it may be a total: {}. Leave such a row out with `read_table(where=…)`, "
    "or the last with `totals=True`.",
)


def without_totals(
    columns: list[Cells], numerals: Numerals, stated: bool | None, notes: Notes
) -> list[Cells]:
    """``stated`` is True if the last row is known to be a total, and False if no row is."""
    if stated is False or len(columns[0]) < 2:
        return columns
    end = rows = len(columns[0])
    while end > max(1, rows - _MOST_FOOTER_ROWS) and _is_footer(columns, end - 1, numerals):
        end -= 1
    has_total = any(_label(columns, row) is not None for row in range(end, rows))
    if end > 1 and not has_total and (stated or _is_bare_total(columns, end - 1, numerals, notes)):
        end -= 1
    elif _label(columns, end - 1) is not None:
        notes.group(_KEPT, _quote(columns, end - 1))
    kept = np.arange(len(columns[0])) < end
    kept[_subtotals([cells.take(slice(end)) for cells in columns], numerals, notes)] = False
    for row in np.flatnonzero(~kept).tolist():
        notes.group(_SKIPPED, _quote(columns, row))
    return columns if kept.all() else [cells.take(kept) for cells in columns]


def _row(columns: Sequence[Cells], row: int) -> list[str]:
    return [
        cells.text[row] if np.isnan(cells.numbers[row]) else as_text(float(cells.numbers[row]))
        for cells in columns
    ]


def _quote(columns: Sequence[Cells], row: int) -> str:
    return (
        f"{excerpt(' '.join(filter(None, _row(columns[:20], row))))} (row {columns[0].rows[row]})"
    )


def _label(columns: Sequence[Cells], row: int) -> Cells | None:
    """The column of a row's first word, if that word names a summary and is found only there."""
    cells = next((cells for cells in columns if kind_of(cells.text[row]) == WORD), None)
    if cells is None or not _SUMMARY.fullmatch(cells.text[row]):
        return None
    return cells if _is_unique(cells, row) else None


def _is_unique(cells: Cells, row: int) -> bool:
    return (cells.text == cells.text[row]).sum() == 1


def _is_footer(columns: Sequence[Cells], row: int, numerals: Numerals) -> bool:
    here, labelled = _row(columns, row), _label(columns, row)
    if labelled is None:
        return _is_footnote(columns, row)
    if TIME in map(kind_of, here):
        return False
    if kind_of(labelled.text[0]) != WORD or _PLAIN_TOTAL.fullmatch(labelled.text[row]):
        return True
    # An item may be called "Total Care" or "Max", so the label alone is not enough.
    return (
        NUMBER not in map(kind_of, here)
        or _label(columns, row - 1) is not None
        or _summed_terms(columns, 0, row, numerals) > 0
        or _summed_terms(columns, 0, row, numerals, averaged=True) > 0
    )


def _is_footnote(columns: Sequence[Cells], row: int) -> bool:
    """A remark alone in the first column, which cannot be just an item without values."""
    first, (word, *others) = columns[0], _row(columns, row)
    if any(others) or kind_of(word) != WORD or not _is_unique(first, row):
        return False
    set_off = first.rows[row] > first.rows[row - 1] + 1 or word == "```"
    is_phrase = ":" in word or word.count(" ") > 1
    return set_off or (len(columns) > 1 and (is_phrase or kind_of(first.text[0]) != WORD))


def _summed_terms(
    columns: Sequence[Cells], start: int, row: int, numerals: Numerals, *, averaged: bool = False
) -> int:
    """How many additions a row's numbers bear out as the sums above them; -1 if any is not."""
    terms = 0
    for cells, cell in zip(columns, _row(columns, row), strict=True):
        if kind_of(cell) == NUMBER:
            values = numerals.rough(cells.take(slice(start, row + 1)))
            above, last = values[:-1][~np.isnan(values[:-1])], values[-1]
            expected = above.sum() / max(1, len(above)) if averaged else above.sum()
            # Fractions may have been rounded after they were added up.
            slack = 1e-2 if averaged else 1e-9 if (above == above.round()).all() else 1e-4
            if not abs(expected - last) <= slack * abs(last):
                return -1
            terms += max(0, np.count_nonzero(above) - 1) if last else 0
    return int(terms)


def _is_bare_total(columns: Sequence[Cells], row: int, numerals: Numerals, notes: Notes) -> bool:
    is_dated = TIME in map(kind_of, _row(columns, row))
    terms = -1 if is_dated else _summed_terms(columns, 0, row, numerals)
    if 1 < terms < _CONVINCING_TERMS:
        notes.group(_KEPT, _quote(columns, row))
    return terms >= _CONVINCING_TERMS


def _subtotals(columns: Sequence[Cells], numerals: Numerals, notes: Notes) -> list[int]:
    """Rows within the table that are labelled as totals and do add up."""
    labelled = np.zeros(len(columns[0]), bool)
    for cells in columns[:3]:
        if re.search("total|sum|gesamt", " ".join(cells.text.tolist()).lower()):
            words = {word for word in set(cells.text.tolist()) if _TOTAL.fullmatch(word)}
            labelled |= np.array([word in words for word in cells.text.tolist()])
    found, start = [], 0
    for count, row in enumerate(np.flatnonzero(labelled).tolist()):
        checked = count < _MOST_SUBTOTALS and row > start
        terms = _summed_terms(columns, start, row, numerals) if checked else -1
        # A subtotal of one row adds nothing up, and counts only once others have.
        if terms > 0 or (terms == 0 and found):
            found.append(row)
        else:
            notes.group(_KEPT, _quote(columns, row))
        start = row + 1
    return found
