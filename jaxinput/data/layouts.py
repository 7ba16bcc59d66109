"""Tables in which the inputs are items: one item a row, or one row a date and an item."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxinput.data.cells import Cells, each, find_names, pick
from jaxinput.data.columns import Input
from jaxinput.data.limits import check_shape
from jaxinput.data.names import distinct_names
from jaxinput.data.notes import Notes
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import ReadOptions
from jaxinput.data.roles import is_numeric_date
from jaxinput.data.times import MONTH, WEEKDAY, is_date, read_moments
from jaxinput.errors import InputError
from jaxinput.notes import caution, info, warning
from jaxinput.text import counted, quoted

_PERIOD_NAME = re.compile(
    # A repeated name has been numbered.
    rf"(?:{MONTH}|{WEEKDAY}|(?:[dwmqytpx]|day|wk|week|month|year|period)?[ _.-]?\d+)(?:_\d+)?",
    re.IGNORECASE,
)
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_FIRST_MONDAY = 4  # days after 1 January 1970


def note_items_in_rows(columns: Sequence[Cells], notes: Notes) -> None:
    if (dated := sum(is_date(cells.name) for cells in columns)) > max(2, len(columns) / 2):
        notes.add(
            warning(
                "items-may-be-rows",
                f"{dated:,} columns are named by dates. If each row is an item, give "
                "`read_table(items_in_rows=True)`.",
                columns=int(dated),
            )
        )


def items_from_rows(
    columns: Sequence[Cells], numerals: Numerals, options: ReadOptions, notes: Notes
) -> list[Input]:
    """The first column names the items, and those named like periods hold their values."""
    first, *rest = columns
    # A blank corner is x0 too, but then the other columns have real names.
    headless = all(cells.name == f"x{position}" for position, cells in enumerate(columns))
    if _has_numbers(first, numerals) and (
        headless or (first.name != "x0" and period_style(first.name))
    ):
        names, rest = [""] * len(first), list(columns)
        notes.add(info("default-names", "No column names the items, so they are called x0, x1, …"))
    else:
        names = first.strings().tolist()
    periods = _period_columns(rest, numerals)
    if not periods:
        raise InputError(
            "With `read_table(items_in_rows=True)`, columns of numbers must follow the items' "
            "names."
        )
    period_names = {cells.name for cells in periods}
    if described := [cells.name for cells in rest if cells.name not in period_names]:
        notes.add(
            caution(
                "columns-set-aside",
                f"Set aside, not being periods: {quoted(described)}.",
                columns=tuple(described),
            )
        )
    check_shape(len(periods), len(first), "With items as columns, the table")
    names = distinct_names(names, notes)
    chosen = np.array(find_names(options.columns, names, "item") or range(len(names)))
    values = np.array([numerals.read(cells.take(chosen)) for cells in periods])
    notes.add(
        info(
            "items-in-rows",
            f"Each row is read as an item, over {counted(len(periods), 'period')} from "
            f"{periods[0].name!r} to {periods[-1].name!r}.",
        )
    )
    inputs = [Input(names[row], values[:, position]) for position, row in enumerate(chosen)]
    return inputs if options.columns else _with_values(inputs, notes)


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


def _with_values(inputs: list[Input], notes: Notes) -> list[Input]:
    empty = [found.name for found in inputs if np.isnan(found.values).all()]
    if empty:
        notes.add(
            caution(
                "columns-set-aside",
                f"Set aside, having no values: {quoted(empty)}.",
                columns=tuple(empty),
            )
        )
    return [found for found in inputs if not np.isnan(found.values).all()]


def items_from_long(
    columns: Sequence[Cells],
    kept: np.ndarray,
    numerals: Numerals,
    options: ReadOptions,
    notes: Notes,
) -> list[Input]:
    """Add up each item's quantities by period. All rows set the calendar; the ``kept`` fill it."""
    dates, items, quantities = pick(columns, options.long)
    for cells, lacking in (
        (dates, numerals.is_missing(dates)),
        (items, kept & (items.strings() == "")),
    ):
        if lacking.any():
            raise InputError(
                f"Column {cells.name!r} has no value in row {cells.rows[lacking.argmax()]}. Fill "
                f'it in, or leave such rows out with `read_table(where="{cells.name}!=")`.'
            )
    numbers, period = _period_numbers(dates, numerals, options)
    periods = int(numbers.max() - numbers.min()) + 1
    written = items.take(kept).strings()
    positions = {name: position for position, name in enumerate(dict.fromkeys(written.tolist()))}
    check_shape(periods, len(positions), f"With one row a {period}, the table")
    slots = (numbers[kept] - numbers.min()).astype(int) * len(positions)
    slots += each(positions.__getitem__, written, int)
    size = periods * len(positions)
    sums = np.bincount(slots, numerals.read(quantities.take(kept)), size).reshape(periods, -1)
    counts = np.bincount(slots, minlength=size).reshape(periods, -1)
    notes.add(
        caution(
            "long-form",
            f"Read as {counted(len(positions), 'item')} over {counted(periods, period)}. An item "
            f"without a row in a {period} counts as 0 there: "
            f"{counted((counts == 0).sum(), 'cell')}, with "
            f"{counted((~counts.any(axis=1)).sum(), period)} in which no item has one.",
        )
    )
    if repeats := (counts > 1).sum():
        notes.add(
            caution(
                "rows-added-up",
                f"Rows for the same item and {period} were added up, in "
                f"{counted(repeats, 'cell')}.",
                cells=int(repeats),
            )
        )
    names = distinct_names(list(positions), notes)
    chosen = find_names(options.columns, names, "item") or range(len(names))
    return [Input(names[position], sums[:, position]) for position in chosen]


def _period_numbers(
    dates: Cells, numerals: Numerals, options: ReadOptions
) -> tuple[np.ndarray, str]:
    """Each row's period, numbered so that neighbours differ by 1, and what a period is called."""
    numbers = numerals.rough(dates)
    if np.isfinite(numbers).all() and (numbers == numbers.round()).all() and not options.date_order:
        year, month = np.divmod(numbers, 100)
        if ((year >= 1900) & (year <= 2100)).all() and month.max() <= 12 and month.min() >= 1:
            months = (12 * (year - 1970) + month - 1).astype(int).astype("M8[M]")
            return _calendar_numbers(months.astype("M8[D]").astype(int), options.per)
        if not is_numeric_date("date", numbers):
            if options.per is not None:
                raise InputError(
                    f"{dates.cite(0)}, which is not a date. Leave `read_table(per=…)` out."
                )
            return numbers, "period"
    return _calendar_numbers(read_moments(dates, options.date_order).days.astype(int), options.per)


def _calendar_numbers(days: np.ndarray, period: str | None) -> tuple[np.ndarray, str]:
    months = days.astype("M8[D]").astype("M8[M]").astype(int)
    period = period or _plain_period(np.unique(days))
    if period in _MONTHS_IN:
        return months // _MONTHS_IN[period], period
    return (days if period == "day" else (days - _FIRST_MONDAY) // 7), period


def _plain_period(days: np.ndarray) -> str:
    """The longest period on whose grid all the dates lie."""
    months = days.astype("M8[D]").astype("M8[M]")
    since_first = days - months.astype("M8[D]").astype(int)
    before_next = (months + 1).astype("M8[D]").astype(int) - days
    if len(days) > 1 and (np.ptp(since_first) == 0 or (before_next == 1).all()):
        step = np.gcd.reduce(np.diff(months.astype(int)))
        return "year" if step % 12 == 0 else "quarter" if step % 3 == 0 else "month"
    return "week" if len(days) > 1 and not (np.diff(days) % 7).any() else "day"
