"""Cut a sheet into named columns."""

import numpy as np

from jaxinput.data.cells import Cells, Grid, as_text
from jaxinput.data.header import find_header
from jaxinput.data.kinds import WORD, kind_of
from jaxinput.data.names import distinct_names
from jaxinput.data.notes import Notes
from jaxinput.data.options import ReadOptions
from jaxinput.errors import InputError
from jaxinput.notes import caution
from jaxinput.text import counted


def grid_columns(grid: Grid, options: ReadOptions, notes: Notes) -> list[Cells]:
    """The table's columns, without the sheet's titles, empty rows and empty columns."""
    filled = grid.cells != ""
    used = np.flatnonzero(filled.any(axis=1))
    if not len(used):
        raise InputError("The file is empty. It needs at least one column and some rows.")
    if options.header is None:
        header, start = find_header(grid, used, options, notes)
    elif options.header and options.header - 1 not in used:
        raise InputError(f"Row {options.header} is empty, so it cannot be the header.")
    else:
        header, start = (options.header - 1 if options.header else None), options.header
    rows = used[used >= start]
    if not len(rows):
        raise InputError("The file has names but no rows of data under them. Add some rows.")
    _check_lengths(grid, filled, header, rows, notes)
    if gaps := rows[-1] - rows[0] + 1 - len(rows):
        if "" in options.missing:
            rows = np.arange(rows[0], rows[-1] + 1)
        else:
            notes.add(
                caution(
                    "empty-rows",
                    f"Skipped {counted(gaps, 'empty row')} among the data. To count them as "
                    'missing values, give `read_table(missing="")`.',
                    rows=int(gaps),
                )
            )
    kept = np.flatnonzero(filled[start if header is None else header :].any(axis=0))
    written = ["" if header is None else as_text(grid.cells[header, column]) for column in kept]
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
