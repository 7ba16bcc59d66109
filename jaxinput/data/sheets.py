"""Read the sheets of an xlsx, xls or ods workbook, and cut a sheet into named columns."""

import io
import marshal
import os
import subprocess
import sys
import zipfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxinput.data.cells import Cells, Grid, Notes, as_text, distinct_names, folded
from jaxinput.data.footer import without_totals
from jaxinput.data.header import find_header, period_rows, stacked_names
from jaxinput.data.limits import MOST_CELLS, check_bytes
from jaxinput.data.numerals import Numerals
from jaxinput.data.options import ALL_SHEETS, ReadOptions
from jaxinput.data.times import WORD, kind_of
from jaxinput.errors import InputError
from jaxinput.notes import Setting, read_setting
from jaxinput.runtime.text import counted, quoted

_ZIP = b"PK\x03\x04"
_COMPOUND = b"\xd0\xcf\x11\xe0"
_LEAST_SECONDS = 30
_BYTES_A_SECOND = 1_000_000


def grid_columns(grid: Grid, options: ReadOptions, notes: Notes) -> list[Cells]:
    """The table's columns, without the sheet's titles, empty rows and empty columns."""
    filled = grid.cells != ""
    used = np.flatnonzero(filled.any(axis=1))
    if not len(used):
        raise InputError("The file is empty. It needs at least one column and some rows.")
    stacked = []
    if options.header is None and options.items_in_rows and (headings := period_rows(grid, used)):
        *stacked, header = headings
        start = header + 1
        text = (
            f"Rows {headings[0] + 1} to {start} are taken as the header. If not, "
            "give " + read_setting("header") + "."
        )
        notes.caution("several-header-rows", text)
    elif options.header is None:
        header, start = find_header(grid, used, options, notes)
    else:
        *upper, start = options.header
        if start and start - 1 not in used:
            raise InputError(f"Row {start} is empty, so it cannot be the header.")
        stacked = [row - 1 for row in upper]
        header = start - 1 if start else None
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
            f"{grid.separator!r}, or correct the reading "
            "with " + read_setting("separator") + " or " + Setting("header") + "."
        )
    last_used = np.flatnonzero(filled[rows].any(axis=0))[-1]
    # A word alone on its line is a footnote, which is dealt with later.
    short = [
        row
        for row in rows[lengths <= last_used]
        if grid.lengths[row] > 1 or kind_of(grid.cells[row, 0]) != WORD
    ]
    if short:
        notes.caution(
            "short-rows",
            f"Cells are lacking at the end of {counted(len(short), 'row')}, first in row "
            f"{short[0] + 1}. They are taken as missing.",
            rows=len(short),
        )


def joined_sheets(grids: Mapping[str, Grid], options: ReadOptions, notes: Notes) -> list[Cells]:
    """The sheets one under another, without totals. Of "all", unlike sheets are left out."""
    if options.items_in_rows:
        raise InputError("With items in rows, further sheets could be items or periods. Read one.")
    sheets: dict[str, dict[str, Cells]] = {}
    rows_of_kind: Counter[frozenset[str]] = Counter()
    for name, grid in grids.items():
        if (grid.cells != "").any(axis=1).sum() > 1:
            columns = grid_columns(grid, options, notes)
            columns = without_totals(columns, Numerals(columns, "", options, notes))
            sheets[name] = {folded(cells.name): cells for cells in columns}
            rows_of_kind[frozenset(sheets[name])] += len(columns[0])
    if not sheets:
        raise InputError("The sheets are empty. They need at least one column and some rows.")
    usual = rows_of_kind.most_common(1)[0][0]
    kept = [name for name in sheets if sheets[name].keys() == usual]
    notes.info("sheets-joined", f"Read {quoted(kept)} as one table, in that order.", sheets=kept)
    for name, sheet in sheets.items():
        kind = frozenset(sheet)
        is_meant = options.sheet != ALL_SHEETS or 2 * len(kind & usual) >= len(usual)
        if is_meant and kind != usual:
            raise InputError(
                f"The sheets {kept[0]!r} and {name!r} differ in the columns "
                f"{quoted(sorted(kind ^ usual))}. Make them alike, or name the sheets to "
                "join: " + read_setting("sheet", kept) + "."
            )
    if others := [name for name in grids if name not in kept]:
        message = f"Left out the sheets {quoted(others)}, which hold other things than {kept[0]!r}."
        notes.caution("other-sheets", message, sheets=others)
    return [Cells.stacked([sheets[name][key] for name in kept]) for key in sheets[kept[0]]]


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _COMPOUND))


def read_workbook(
    content: bytes, sheet: str | int | tuple[str, ...] | None, name: str, notes: Notes
) -> dict[str, Grid]:
    """The sheets that were asked for, by name."""
    # The command gives several sheets as one text.
    is_list = isinstance(sheet, str) and "," in sheet
    if is_list and sheet not in _request_sheet(content, None, name)["names"]:
        sheet = tuple(part.strip() for part in str(sheet).split(","))
    wanted = sheet if isinstance(sheet, tuple) else (sheet,)
    replies = [_request_sheet(content, title, name) for title in wanted or [None]]
    first = replies[0]
    names = first["names"]
    if sheet == ALL_SHEETS != first["name"]:
        replies = [
            first if title == first["name"] else _request_sheet(content, title, name)
            for title in names
        ]
    elif sheet is None and len(names) > 1:
        notes.caution(
            "other-sheets",
            f"Of the sheets {quoted(names)}, {first['name']!r} was read. Choose another with "
            + read_setting("sheet")
            + ", or read them as one table with "
            + Setting("sheet", ALL_SHEETS)
            + ".",
            sheet=first["name"],
        )
    return {reply["name"]: Grid.of(reply["rows"]) for reply in replies}


def _request_sheet(content: bytes, sheet: str | int | None, name: str) -> dict[str, Any]:
    """Calamine runs in a process of its own, because a damaged file can make it abort or spin."""
    size = _unpacked_size(content, name) if content.startswith(_ZIP) else len(content)
    check_bytes(size, name, unpacked=True)
    search_path = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    try:
        finished = subprocess.run(
            [sys.executable, "-P", "-m", "jaxinput.data.sheet_process"],
            input=marshal.dumps((content, None if sheet is None else str(sheet))),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(search_path), "RUST_BACKTRACE": "0"},
            timeout=_LEAST_SECONDS + size / _BYTES_A_SECOND,
            check=True,
        )
    except subprocess.TimeoutExpired as error:
        raise _unreadable(name, "reading it did not finish") from error
    except subprocess.CalledProcessError as error:
        complaint = error.stderr.decode(errors="replace").strip()
        if "memory" in complaint.lower() or "limit exceeded" in complaint:
            raise InputError(
                f"{name} is damaged or too large: a sheet may span {MOST_CELLS:,} cells. Delete "
                "any stray cells far from the table, or save the table alone."
            ) from error
        raise _unreadable(name, complaint.rpartition("\n")[2].split(": ", 1)[-1]) from error
    reply = marshal.loads(finished.stdout)
    if "refusal" in reply:
        raise InputError(reply["refusal"])
    return reply


def _unpacked_size(content: bytes, name: str) -> int:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return sum(member.file_size for member in archive.infolist())
    # Bytes from anywhere can fail in any way.
    except Exception as error:
        raise _unreadable(name, str(error)) from error


def _unreadable(name: str, cause: str) -> InputError:
    return InputError(
        f"{name} is damaged, locked with a password, or not a workbook ({cause[:200]}). Open it "
        "in a spreadsheet and save the table again, as xlsx or CSV."
    )
