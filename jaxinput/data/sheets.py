"""Cut a sheet into named columns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, Grid, as_text, folded
from jaxinput.data.footer import without_totals
from jaxinput.data.header import find_header
from jaxinput.data.kinds import WORD, kind_of
from jaxinput.data.names import distinct_names
from jaxinput.data.notes import Notes
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import ReadOptions
from jaxinput.data.stacked_headers import period_rows, stacked_names
from jaxinput.data.stored import ALL_SHEETS
from jaxinput.errors import InputError
from jaxinput.notes import caution, info
from jaxinput.runtime.text import counted, quoted


def grid_columns(grid: Grid, options: ReadOptions, notes: Notes) -> list[Cells]:
    """The table's columns, without the sheet's titles, empty rows and empty columns."""
    filled = grid.cells != ""
    used = np.flatnonzero(filled.any(axis=1))
    if not len(used):
        raise InputError("The file is empty. It needs at least one column and some rows.")
    stacked = [row - 1 for row in options.upper_headers]
    if options.header is None and options.items_in_rows and (found := period_rows(grid, used)):
        *stacked, header = found
        start = header + 1
        said = (
            f"Rows {found[0] + 1} to {start} are taken as the header. If not, give "
            "`read_table(header=…)`."
        )
        notes.add(caution("several-header-rows", said))
    elif options.header is None:
        header, start = find_header(grid, used, options, notes)
    elif options.header and options.header - 1 not in used:
        raise InputError(f"Row {options.header} is empty, so it cannot be the header.")
    else:
        header = options.header - 1 if options.header else None
        start = options.header
    rows = used[used >= start]
    if not len(rows):
        raise InputError("The file has names but no rows of data under them. Add some rows.")
    _check_lengths(grid, filled, header, rows, notes)
    if "" in options.missing:
        rows = np.arange(rows[0], rows[-1] + 1)
    kept = np.flatnonzero(filled[start if header is None else header :].any(axis=0))
    written = ["" if header is None else as_text(grid.cells[header, column]) for column in kept]
    if stacked and header is not None:
        names = stacked_names(grid, [*stacked, header], options.items_in_rows)
        written = [names[column] for column in kept]
    return [
        Cells.of(name, grid.cells[rows, column], rows + 1)
        for name, column in zip(distinct_names(written, notes), kept, strict=True)
    ]


def _check_lengths(
    grid: Grid, filled: np.ndarray, header: int | None, rows: np.ndarray, notes: Notes
) -> None:
    """A separator inside an unquoted cell moves every later cell to the wrong column."""
    lengths = grid.lengths[rows]
    width = int(np.median(lengths) + 0.5) if header is None else grid.lengths[header]
    long = filled[rows, width:].any(axis=1)
    # Where every line ends in a separator, the cell pushed out lands in the nameless column.
    spare = header is not None and grid.separator and not filled[header, width - 1]
    if spare and np.median(lengths) == width:
        long |= (lengths > width) & filled[rows, width - 1]
    if long.any():
        raise InputError(
            f"Row {rows[long.argmax()] + 1} has {counted(lengths[long.argmax()], 'cell')}, but the "
            f"table has {counted(width, 'column')}. Put quotes round any cell that holds "
            f"{grid.separator!r}, or correct the reading with `read_table(separator=…)` or "
            "`header=…`."
        )
    last_used = np.flatnonzero(filled[rows].any(axis=0))[-1]
    # A word alone on its line is a footnote, which is dealt with later.
    short = [
        row
        for row in rows[lengths <= last_used]
        if grid.lengths[row] > 1 or kind_of(grid.cells[row, 0]) != WORD
    ]
    if short:
        notes.add(
            caution(
                "short-rows",
                f"Cells are lacking at the end of {counted(len(short), 'row')}, first in row "
                f"{short[0] + 1}. They are taken as missing.",
                rows=len(short),
            )
        )


def workbook_columns(
    grids: Mapping[str, Grid], options: ReadOptions, notes: Notes
) -> tuple[list[Cells], ReadOptions]:
    """With the options that are left to apply: several sheets have each lost their totals."""
    if len(grids) == 1:
        return grid_columns(next(iter(grids.values())), options, notes), options
    return _joined(grids, options, notes), replace(options, totals=False)


def _joined(grids: Mapping[str, Grid], options: ReadOptions, notes: Notes) -> list[Cells]:
    """One under another, without their totals. Of all sheets, other kinds are left out."""
    if options.items_in_rows:
        raise InputError("With items in rows, further sheets could be items or periods. Read one.")
    each: dict[str, dict[str, Cells]] = {}
    for name, grid in grids.items():
        if (grid.cells != "").any(axis=1).sum() > 1:
            columns = grid_columns(grid, options, notes)
            columns = without_totals(
                columns, Numerals(columns, "", options, notes), options.totals, notes
            )
            each[name] = {folded(cells.name): cells for cells in columns}
    if not each:
        raise InputError("The sheets are empty. They need at least one column and some rows.")
    kinds = {name: frozenset(columns) for name, columns in each.items()}
    usual = max(
        kinds.values(),
        key=lambda kind: sum(len(next(iter(each[n].values()))) for n in kinds if kinds[n] == kind),
    )
    kept = [name for name in each if kinds[name] == usual]
    notes.add(
        info("sheets-joined", f"Read {quoted(kept)} as one table, in that order.", sheets=kept)
    )
    for name, kind in kinds.items():
        is_meant = options.sheet != ALL_SHEETS or 2 * len(kind & usual) >= len(usual)
        if is_meant and kind != usual:
            names = ", ".join(f'"{sheet}"' for sheet in kept)
            raise InputError(
                f"The sheets {kept[0]!r} and {name!r} differ in the columns "
                f"{quoted(sorted(kind ^ usual))}. Make them alike, or name the sheets to join: "
                f"`read_table(sheet=[{names}])`."
            )
    if others := [name for name in grids if name not in kept]:
        said = f"Left out the sheets {quoted(others)}, which hold other things than {kept[0]!r}."
        notes.add(caution("other-sheets", said, sheets=others))

    def column(key: str) -> Cells:
        parts = [each[name][key] for name in kept]
        text, numbers, rows = map(
            np.concatenate, zip(*((c.text, c.numbers, c.rows) for c in parts), strict=True)
        )
        return Cells(parts[0].name, text, numbers, rows)

    return list(map(column, each[kept[0]]))
