"""Rows of totals and footnotes, which sit among the data but are not observations."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxinput.data.cells import Cells, excerpt
from jaxinput.data.numerals import Numerals
from jaxinput.data.times import NUMBER, TIME, WORD, kind_of
from jaxinput.errors import InputError
from jaxinput.notes import caution, read_setting

_TOTAL = re.compile(
    r"(?:.{1,30} )?(?:sub-?)?(?:totals?|totale|totaal|totaux|sum|summe|summa|somme|suma|gesamt"
    r"|gesamtergebnis|итого|всего|合计|合計|总计|합계)(?:\W.{0,30})?",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|(?:average|avg|mean|median|(?:min|max)(?:imum)?|count|std|stdev|sd)\W?",
    re.IGNORECASE,
)
_PLAIN_TOTAL = re.compile(r"(?:grand |sub-?)?(?:totals?|summe|gesamt)\W?", re.IGNORECASE)
_MOST_FOOTER_ROWS = 12
_MOST_SUBTOTALS = 2000
# A row that equals the sums of this many further values does not do so by chance.
_CONVINCING_TERMS = 6
# Small counts among zeros often add up to the last by chance.
_SMALL_COUNT = 10
_STATISTICS = {"max": np.max, "min": np.min, "median": np.median, "count": len}
_SKIPPED = caution(
    "totals-skipped",
    "Skipped as totals or footnotes: {}. To keep such rows as data, "
    "give " + read_setting("totals", False) + ".",
)


def without_totals(columns: list[Cells], numerals: Numerals) -> list[Cells]:
    stated = numerals.options.totals
    if stated is False or len(columns[0]) < 2:
        return columns
    end = rows = len(columns[0])
    while end > max(1, rows - _MOST_FOOTER_ROWS) and _is_footer(columns, end - 1, numerals):
        end -= 1
    has_total = any(_label(columns, row) is not None for row in range(end, rows))
    subtotals, doubtful = _subtotals([cells.take(slice(end)) for cells in columns], numerals)
    kept = np.arange(rows) < end
    kept[subtotals + doubtful] = False
    if end > 1 and kept[end - 1] and not has_total:
        terms = _bare_terms(columns, end - 1, numerals)
        if terms >= _CONVINCING_TERMS or (stated and not doubtful):
            kept[end - 1] = False
        elif terms > 1 or _is_statistic(columns, end - 1, numerals):
            doubtful.append(end - 1)
            kept[end - 1] = False
    if doubtful and not stated:
        raise InputError(
            f"The line {_quote(columns, doubtful[0])} could be a total. If it is, give "
            + read_setting("totals", True)
            + ". If it is data, give "
            + read_setting("totals", False)
            + "."
        )
    for row in np.flatnonzero(~kept).tolist():
        numerals.notes.group(_SKIPPED, _quote(columns, row))
    return columns if kept.all() else [cells.take(kept) for cells in columns]


def _row(columns: Sequence[Cells], row: int) -> list[str]:
    return [cells.string_at(row) for cells in columns]


def _quote(columns: Sequence[Cells], row: int) -> str:
    text = " ".join(filter(None, _row(columns[:20], row)))
    return f"{excerpt(text)} (row {columns[0].rows[row]})"


def _label(columns: Sequence[Cells], row: int) -> Cells | None:
    """The column of a row's first word, if that word names a summary and is found only there."""
    cells = next((cells for cells in columns if kind_of(cells.text[row]) == WORD), None)
    if cells is None or not _SUMMARY.fullmatch(cells.text[row]):
        return None
    return cells if _is_unique(cells, row) else None


def _is_unique(cells: Cells, row: int) -> bool:
    return (cells.text == cells.text[row]).sum() == 1


def _is_footer(columns: Sequence[Cells], row: int, numerals: Numerals) -> bool:
    here = _row(columns, row)
    labelled = _label(columns, row)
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
    first = columns[0]
    (word, *others) = _row(columns, row)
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
            above = values[:-1][~np.isnan(values[:-1])]
            last = values[-1]
            expected = above.sum() / max(1, len(above)) if averaged else above.sum()
            # Fractions may have been rounded after they were added up.
            slack = 1e-2 if averaged else 1e-9 if (above == above.round()).all() else 1e-4
            if not abs(expected - last) <= slack * abs(last):
                return -1
            terms += max(0, np.count_nonzero(above) - 1) if last else 0
    return int(terms)


def _numbers_by_column(
    columns: Sequence[Cells], others: slice, row: int, numerals: Numerals
) -> Iterator[tuple[np.ndarray, float]]:
    """For each of a row's numbers: those of the other rows in its column, and itself."""
    for cells, cell in zip(columns, _row(columns, row), strict=True):
        if kind_of(cell) == NUMBER:
            values = numerals.rough(cells.take(others))
            yield values[~np.isnan(values)], numerals.rough(cells.take(slice(row, row + 1)))[0]


def _bare_terms(columns: Sequence[Cells], row: int, numerals: Numerals) -> int:
    """The evidence that a last row without a label is a total, as for ``_summed_terms``."""
    here = _row(columns, row)
    if TIME in map(kind_of, here) or (terms := _summed_terms(columns, 0, row, numerals)) < 2:
        return 0
    if not here[0] and all(kind_of(cell) in (WORD, TIME) for cell in columns[0].text[:row]):
        return _CONVINCING_TERMS
    numbers = list(_numbers_by_column(columns, slice(row), row, numerals))
    above, last = numbers[0]
    # Small whole numbers of either sign have a sum that is much like one of them.
    is_small = len(numbers) == 1 and not (above % 1).any() and np.abs(above).max() < 100
    if is_small and above.min() < 0 and abs(last) < 2 * np.abs(above).max():
        return 0
    is_chance = all(last < _SMALL_COUNT and not above.all() for above, last in numbers)
    return 0 if is_chance and terms < _CONVINCING_TERMS else terms


def _is_statistic(columns: Sequence[Cells], row: int, numerals: Numerals) -> bool:
    """Whether a row called Max, say, holds the greatest values. It could still be Max's."""
    if (labelled := _label(columns, row)) is None:
        return False
    label = labelled.text[row].casefold()
    statistic = next((f for name, f in _STATISTICS.items() if label.startswith(name)), None)
    numbers = list(_numbers_by_column(columns, slice(row), row, numerals))
    if statistic is None or not numbers:
        return False
    return all(len(above) and np.isclose(statistic(above), last) for above, last in numbers)


def _is_near_sum(columns: Sequence[Cells], others: slice, row: int, numerals: Numerals) -> bool:
    """Whether some number exceeds the others and is roughly their sum, as a stale total is."""
    return any(
        len(values) > 1 and number > values.max() and abs(number - values.sum()) < number / 4
        for values, number in _numbers_by_column(columns, others, row, numerals)
    )


def _subtotals(columns: Sequence[Cells], numerals: Numerals) -> tuple[list[int], list[int]]:
    """Of the rows that are labelled as totals: those that add up, and those that may be totals."""
    labels = np.full(len(columns[0]), "", dtype=object)
    for cells in columns[:3]:
        if re.search("total|sum|gesamt", " ".join(cells.text.tolist()).lower()):
            words = {word for word in set(cells.text.tolist()) if _TOTAL.fullmatch(word)}
            is_label = np.array([word in words for word in cells.text.tolist()])
            labels[is_label] = cells.text[is_label]
    rows = np.flatnonzero(labels != "").tolist()[:_MOST_SUBTOTALS]
    certain = []
    doubtful = []
    for before, row, after in zip([-1, *rows], rows, [*rows[1:], len(labels)], strict=False):
        above = slice(before + 1, row)
        below = slice(row + 1, after)
        terms = _summed_terms(columns, before + 1, row, numerals) if row > before + 1 else -1
        # A total may also stand over its parts.
        upended = [cells.take(np.arange(after - 1, row - 1, -1)) for cells in columns]
        terms_below = _summed_terms(upended, 0, after - row - 1, numerals)
        # A subtotal of one row adds nothing up, and counts only once others have.
        if terms > 0 or terms_below > 1 or (terms == 0 and certain):
            certain.append(row)
        elif (
            _PLAIN_TOTAL.fullmatch(labels[row]) and NUMBER in map(kind_of, _row(columns, row))
        ) or any(_is_near_sum(columns, part, row, numerals) for part in (above, below)):
            doubtful.append(row)
    # A label such as "Total loss" that recurs among the data will add up now and then by chance.
    return (certain, doubtful) if 2 * len(certain + doubtful) >= len(rows) else ([], [])
