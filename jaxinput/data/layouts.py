"""Tables in which a row is not one observation: a row an item, long form, and frequency tables."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxinput.data.cells import Cells, Notes, distinct_names, find_names, folded, pick
from jaxinput.data.columns import NO_VALUES, ColumnReader, Input, read_classes, table_of
from jaxinput.data.dates import calendar_notes, coded_days
from jaxinput.data.filters import Condition, rows_meeting
from jaxinput.data.limits import check_shape
from jaxinput.data.numerals import Numerals, without_codes
from jaxinput.data.options import ReadOptions
from jaxinput.data.periods import Calendar, daily_calendar, numbered_calendar, whole_periods
from jaxinput.data.roles import is_identifier, is_monotonic, is_numeric_date, names_a_date
from jaxinput.data.table import Table, with_counts
from jaxinput.data.times import MONTH, WEEKDAY, is_date, read_moments
from jaxinput.errors import InputError
from jaxinput.notes import caution, read_setting
from jaxinput.runtime.log_terms import DAY
from jaxinput.runtime.text import counted, quoted

_PERIOD_NAME = re.compile(
    # A repeated name has been numbered.
    rf"(?:{MONTH}|{WEEKDAY}|(?:[dwmqytpx]|day|wk|week|month|year|period)?[ _.-]?\d+)(?:_\d+)?",
    re.IGNORECASE,
)
# An item that was there from the start is taken to have been launched later this rarely.
_FALSE_LAUNCH = 0.005
_NOT_PERIODS = caution("columns-set-aside", "Set aside, not being periods: {}.")

_COUNT_NAME = re.compile(
    r"n|counts?|tally|freq(uency|uencies)?\.?"
    r"|((n|no\.?|num|number)[ _](of[ _])?)?(occurrences|observations)"
    r"|(no\.?|number)[ _]of[ _]times",
    re.IGNORECASE,
)
_LEAST_ROWS = 2


def has_items_in_rows(columns: Sequence[Cells], options: ReadOptions) -> bool:
    """Whether that was stated, or most columns are named by dates and none was asked for."""
    if options.items_in_rows:
        return True
    if sum(is_date(cells.name) for cells in columns) <= max(2, len(columns) / 2):
        return False
    asked = {*map(folded, options.columns)} & {folded(cells.name) for cells in columns}
    return not (asked or options.categories or options.classes)


def items_from_rows(columns: Sequence[Cells], reader: ColumnReader) -> tuple[list[Input], Cells]:
    """The first column names the items, and those named like periods hold their values.

    Returns the items, and the periods' names as a column.
    """
    numerals = reader.numerals
    notes = reader.notes
    first, *rest = columns
    # A blank corner is x0 too, but then the other columns have real names.
    headless = all(cells.name == f"x{position}" for position, cells in enumerate(columns))
    if _has_numbers(first, numerals) and (
        headless or (first.name != "x0" and period_style(first.name))
    ):
        names = [""] * len(first)
        rest = list(columns)
        notes.info("default-names", "No column names the items, so they are called x0, x1, …")
    else:
        names = first.strings().tolist()
    periods = _period_columns(rest, numerals)
    if not periods:
        fault = ", columns of numbers must follow the items' names."
        raise InputError("With " + read_setting("items_in_rows", True) + fault)
    period_names = {cells.name for cells in periods}
    later = rest[[cells.name for cells in rest].index(periods[0].name) :]
    unused = [c.name for c in later if c.name not in period_names and _has_numbers(c, numerals)]
    if len(unused) > len(periods):
        raise InputError(
            f"Only {quoted(cells.name for cells in periods)} are named as periods, and most "
            f"columns of numbers are not: {quoted(unused)}. Name the periods in one style, or give "
            "the row of their names with " + read_setting("header") + "."
        )
    for cells in rest:
        if cells.name not in period_names:
            notes.set_aside(_NOT_PERIODS, cells.name)
    check_shape(len(periods), len(first), "With items as columns, the table")
    names = distinct_names(names, notes)
    chosen = np.array(find_names(reader.options.columns, names, "item") or range(len(names)))
    values = np.array([numerals.read(cells.take(chosen)) for cells in periods])
    notes.info(
        "items-in-rows",
        f"Each row is read as an item, over {counted(len(periods), 'period')} from "
        f"{periods[0].name!r} to {periods[-1].name!r}.",
    )
    items = []
    for row, history in zip(chosen, values.T, strict=True):
        if reader.options.columns or not np.isnan(history).all():
            items.append(Input(names[row], history))
        else:
            notes.set_aside(NO_VALUES, names[row])
    return items, _as_column(periods)


def _as_column(periods: Sequence[Cells]) -> Cells:
    """Their names, of which those such as "Week 3" are cut down to their numbers."""
    names = [cells.name for cells in periods]
    if not any(map(is_date, names)):
        names = [re.sub(r"^\D+(?=\d+$)", "", name) for name in names]
    return Cells.of("period", np.array(names, object), np.arange(len(names)) + 1)


def _period_columns(columns: Sequence[Cells], numerals: Numerals) -> list[Cells]:
    """The run of columns named in the commonest style, without quarters or totals among months."""
    columns = [cells for cells in columns if not re.search(r"total|\bsum", cells.name.lower())]
    styles = [period_style(cells.name) for cells in columns]
    common = Counter(filter(None, styles)).most_common(1)
    if not common or common[0][1] < 2:
        return [cells for cells in columns if _has_numbers(cells, numerals)]
    places = [place for place, style in enumerate(styles) if style == common[0][0]]
    run = range(places[0], places[-1] + 1)
    return [columns[place] for place in run if styles[place] in (common[0][0], None)]


def period_style(name: str) -> str | None:
    """What is left of a period's name without its number or month; None for any other name."""
    if not is_date(name) and not _PERIOD_NAME.fullmatch(name):
        return None
    return re.sub(rf"{MONTH}|{WEEKDAY}", "name", re.sub(r"(?:_\d+)+$|\d+", "", name.lower())) + "#"


def _has_numbers(cells: Cells, numerals: Numerals) -> bool:
    return not np.isnan(numerals.rough(cells)).all()


def items_from_long(
    columns: Sequence[Cells], conditions: Sequence[Condition], reader: ColumnReader
) -> list[Input]:
    """Add up each item's quantities by period, in the rows that meet the conditions."""
    notes = reader.notes
    named = pick(columns, reader.options.long)
    kept = rows_meeting(conditions, len(columns[0]))
    # Only a condition on the date shortens the calendar; any other leaves zeros in it.
    span = rows_meeting([c for c in conditions if c.column is named[0]], len(kept))
    span &= kept | ~reader.numerals.is_missing(named[0])
    dates, items, quantities = (cells.take(span) for cells in named)
    kept = kept[span]
    dates.check_filled(reader.numerals.is_missing(dates), "has no value")
    items.check_filled(kept & (items.strings() == ""), "has no value")
    calendar = _calendar(dates, reader.numerals, reader.options)
    calendar_notes(calendar, notes)
    period = calendar.period
    periods = calendar.periods
    kept = kept & (calendar.places >= 0)
    if not kept.any():
        raise InputError(
            f"No row is in a whole {period}. Give a shorter " + read_setting("per") + "."
        )
    positions, labels = _items_as_first_met(items.take(kept), notes)
    check_shape(periods, len(labels), f"With one row a {period}, the table")
    slots = calendar.places[kept] * len(labels) + positions
    size = periods * len(labels)
    amounts = _amounts(quantities.take(kept), reader.numerals)
    sums = np.bincount(slots, amounts, size).reshape(periods, -1)
    counts = np.bincount(slots, minlength=size).reshape(periods, -1)
    is_before_launch = before_launch(counts > 0)
    sums[is_before_launch] = np.nan
    notes.caution(
        "long-form",
        f"Read as {counted(len(labels), 'item')} over {counted(periods, period)}. An item "
        f"without a row in a {period} counts as 0 there: "
        f"{counted((~is_before_launch & (counts == 0)).sum(), 'cell')}, with "
        f"{counted((~counts.any(axis=1)).sum(), period)} in which no item has one.",
    )
    if repeats := (counts > 1).sum():
        notes.caution(
            "rows-added-up",
            f"Rows for the same item and {period} were added up, in {counted(repeats, 'cell')}.",
            cells=int(repeats),
        )
    names = distinct_names(labels, notes)
    chosen = find_names(reader.options.columns, names, "item") or range(len(names))
    if launched := [names[position] for position in chosen if is_before_launch[0, position]]:
        text = f"The history of {quoted(launched)} starts at its first row, taken as its launch."
        notes.info("items-launched", text, items=len(launched))
    return [Input(names[position], sums[:, position]) for position in chosen]


def _items_as_first_met(items: Cells, notes: Notes) -> tuple[np.ndarray, list[str]]:
    """Each row's item, and their names. Spellings of one name are one item."""
    codes, labels = read_classes(items, np.zeros(len(items), bool), notes, most=len(items))
    order = np.unique(codes, return_index=True)[1].argsort()
    return order.argsort()[codes.astype(int)], [labels[code] for code in order]


def before_launch(has_record: np.ndarray) -> np.ndarray:
    """Of (periods, items), the periods before an item's first record, if too many to be chance."""
    periods = len(has_record)
    records = has_record.sum(axis=0)
    first = has_record.argmax(axis=0)
    # The chance that so many records, placed at random, would all miss the periods before.
    log_factorials = np.append(0, np.log(np.arange(1, periods + 1)).cumsum())
    late, anywhere = (
        log_factorials[n] - log_factorials[n - records] for n in (periods - first, periods)
    )
    is_launched = (records > 1) & (late - anywhere < np.log(_FALSE_LAUNCH))
    return is_launched & (np.arange(periods)[:, None] < first)


def _amounts(cells: Cells, numerals: Numerals) -> np.ndarray:
    """Without codes for gaps, which adding up would hide. A small negative amount is a return."""
    amounts = numerals.read(cells)
    is_return = (amounts < 0) & (amounts > -10)
    others = without_codes({cells.name: np.where(is_return, np.nan, amounts)}, numerals)
    return np.where(is_return, amounts, others[cells.name])


def _calendar(dates: Cells, numerals: Numerals, options: ReadOptions) -> Calendar:
    numbers = numerals.rough(dates)
    days = None
    if (np.abs(numbers) < 1e15).all() and not (numbers % 1).any() and not options.date_order:
        days = coded_days(numbers, dates.name)
        if days is None and not is_numeric_date("date", numbers):
            if options.per is not None:
                raise InputError(
                    f"{dates.cite(0)}, which is not a date. Leave " + read_setting("per") + " out."
                )
            return numbered_calendar(numbers.astype(np.int64))
    if days is None:
        moments = read_moments(dates, options.date_order)
        seconds = (moments.days * DAY + np.minimum(moments.seconds, DAY - 1)).astype(np.int64)
    else:
        seconds = days * DAY
    return whole_periods(seconds, options.per) if options.per else daily_calendar(seconds // DAY)


def counted_table(columns: Sequence[Cells], reader: ColumnReader) -> Table | None:
    """The rows that were seen at all, and how often. None if no column is an input."""
    (cells,) = pick(columns, filter(None, [reader.options.frequency]))
    counts = reader.numerals.read(cells)
    fault = "which is not a count. Shares would not say how many observations there were."
    cells.refuse_any(~((counts >= 0) & (counts % 1 == 0)), fault)
    if not counts.any():
        raise InputError(f"Every count in {cells.name!r} is 0, so nothing was observed.")
    others = [column for column in columns if column is not cells]
    wanted = [n for n in reader.options.columns if n.casefold() != cells.name.casefold()]
    # Values that rise by 1 are the rule here, and no sign of a row number.
    if not wanted and len(others) == 1 and np.isfinite(reader.numerals.rough(others[0])).all():
        wanted = [others[0].name]
    inputs = reader.read_all([column.take(counts > 0) for column in others], wanted)
    total = int(counts.sum())
    text = f"By {cells.name!r}, the table stands for {counted(total, 'observation')}."
    reader.notes.info("frequencies", text, rows=total)
    return with_counts(table_of(inputs), counts[counts > 0]) if inputs else None


def check_not_frequencies(columns: Sequence[Cells], reader: ColumnReader) -> None:
    """Refuse counts, by their name, beside values that are listed as a tally would list them."""
    counts = next((cells for cells in columns if _COUNT_NAME.fullmatch(cells.name)), None)
    if counts is None or not 2 <= len(columns) <= 4 or len(counts) < _LEAST_ROWS:
        return
    if reader.options.columns or reader.options.classes or reader.options.per:
        return
    others = [cells for cells in columns if cells is not counts]
    tally = reader.numerals.rough(counts)
    first = reader.numerals.rough(others[0])
    if not ((tally >= 0) & (tally % 1 == 0)).all() or np.isnan(first).any():
        return
    is_label = is_identifier(others[0].name, first, others[0].rows) or any(
        names_a_date(cells.name) or is_date(cells.text[0]) for cells in others
    )
    if is_label or len({*zip(*(cells.strings() for cells in others), strict=True)}) < len(counts):
        return
    # A tally is sorted by value or by count, or else lists every value in its range.
    is_complete = np.ptp(np.diff(np.sort(first)).round(9)) == 0
    if is_monotonic(first) or is_complete or (np.ptp(tally) > 0 and (np.diff(tally) <= 0).all()):
        raise InputError(
            f"{counts.name!r} could say how often each row was seen. If it does, give "
            + read_setting("frequency", counts.name)
            + ". If it is an input, name it among the columns: "
            + read_setting("columns", [cells.name for cells in columns])
            + "."
        )
