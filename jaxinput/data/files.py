"""From a file of any format that is read, or a data frame, to its columns and on to a Table."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxinput.data.assembly import assemble
from jaxinput.data.cells import Cells
from jaxinput.data.decoding import decode
from jaxinput.data.delimited import read_delimited
from jaxinput.data.frames import frame_columns, is_parquet, read_parquet
from jaxinput.data.limits import MOST_BYTES, check_bytes
from jaxinput.data.notes import Notes
from jaxinput.data.options import ReadOptions
from jaxinput.data.sheets import grid_columns, workbook_columns
from jaxinput.data.table import Table
from jaxinput.data.workbooks import is_workbook, read_workbook
from jaxinput.errors import InputError
from jaxinput.execution.files import PathLike

_PACKED = (b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")


def read_frame(frame: Any, options: ReadOptions, *, keeps_empty: bool) -> Table:
    _check_unused(options, "a data frame or Parquet", "sheet", "encoding", "separator", "header")
    notes = Notes()
    # Programs make frames, and add no totals unless told to.
    options = dataclasses.replace(options, totals=bool(options.totals))
    return assemble(frame_columns(frame, notes), options, notes, keeps_empty=keeps_empty)


def read_file(path: PathLike, options: ReadOptions) -> Table:
    """The content decides the format, since many a file named .xls is really text."""
    content, name, notes = _read_bounded(path), str(path), Notes()
    if is_parquet(content):
        return read_frame(read_parquet(content, name), options, keeps_empty=False)
    if content.startswith(_PACKED):
        raise InputError(f"{name} is compressed. Unpack it first.")
    if is_workbook(content):
        _check_unused(options, "a workbook", "encoding", "separator")
        grids = read_workbook(content, options.sheet, name, notes)
        return _of_file(*workbook_columns(grids, options, notes), notes, "")
    _check_unused(options, "a text file", "sheet")
    grid = read_delimited(decode(content, options.encoding, name, notes), options)
    return _of_file(grid_columns(grid, options, notes), options, notes, grid.separator)


def _of_file(columns: list[Cells], options: ReadOptions, notes: Notes, separator: str) -> Table:
    table = assemble(columns, options, notes, separator=separator)
    object.__setattr__(table, "_read_from", (len(columns[0]), len(columns)))
    # A column that was set aside, such as one of dates, shows that the rows belong together.
    is_whole = len(table.names) == len(options.columns or columns)
    is_plain = not (options.long or options.items_in_rows or options.arrivals or options.frequency)
    object.__setattr__(table, "_may_be_lists", is_whole and is_plain)
    return table


def _read_bounded(path: PathLike) -> bytes:
    chunks = []
    try:
        check_bytes(Path(path).stat().st_size, str(path))
        # A pipe or a device states no size.
        with Path(path).open("rb") as file:
            while chunk := file.read(MOST_BYTES // 50):
                chunks.append(chunk)
                check_bytes(sum(map(len, chunks)), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return b"".join(chunks)


def _check_unused(options: ReadOptions, what: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"--{name} does not apply to {what}. Leave it out.")
