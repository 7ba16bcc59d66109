"""From a file of any format that is read, or a data frame, to its columns and on to a Table."""

import dataclasses
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxinput.data.assembly import assemble
from jaxinput.data.cells import Cells
from jaxinput.data.decoding import text_of
from jaxinput.data.delimited import read_delimited
from jaxinput.data.frames import frame_columns, is_parquet, read_parquet
from jaxinput.data.limits import MOST_BYTES, MOST_CELLS, check_bytes, check_shape
from jaxinput.data.notes import Notes
from jaxinput.data.options import ReadOptions
from jaxinput.data.sheets import grid_columns, workbook_columns
from jaxinput.data.table import Table
from jaxinput.data.workbooks import is_workbook, read_workbook
from jaxinput.data.xes import as_process_log, check_xes_size, is_xes, xes_columns
from jaxinput.errors import InputError
from jaxinput.runtime.files import PathLike

_GZIP = b"\x1f\x8b"
# gzip twice over, xz, 7z, Zstandard, bzip2 and tar
_OTHER_ARCHIVE = re.compile(
    rb"\x1f\x8b|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|BZh\d1AY&SY|(?s:.{256})\0ustar"
)
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1e]")
_CHUNK = 2**20
_SAMPLE = 2**16


class FileColumns(NamedTuple):
    """A file's columns as they were stored."""

    columns: list[Cells]
    options: ReadOptions
    """With whatever the file itself settles."""
    separator: str = ""
    is_by_hand: bool = True
    """Whether people edit this format, and so may have added totals or further lists."""


def read_frame(frame: Any, options: ReadOptions, *, keeps_empty: bool) -> Table:
    _check_unused(options, "a data frame", "sheet", "encoding", "separator", "header")
    notes = Notes()
    # Programs make frames, and add no totals unless told to.
    options = dataclasses.replace(options, totals=bool(options.totals))
    return assemble(frame_columns(frame, notes), options, notes, keeps_empty=keeps_empty)


def read_file(path: PathLike, options: ReadOptions) -> Table:
    notes = Notes()
    columns, options, separator, is_by_hand = file_columns(path, options, notes)
    if is_by_hand:
        return _of_file(columns, options, notes, separator)
    return assemble(columns, dataclasses.replace(options, totals=bool(options.totals)), notes)


def file_columns(path: PathLike, options: ReadOptions, notes: Notes) -> FileColumns:
    """The content decides the format, since many a file named .xls is really text."""
    content = _read_bounded(path)
    name = str(path)
    if is_xes(next(_unpacked(content, name), b"")):
        _check_unused(options, "an XES log", "sheet", "separator", "header")
        check_xes_size(_unpacked(content, name), name)
        columns = xes_columns(_unpacked(content, name), options.encoding, name)
        return FileColumns(columns, as_process_log(columns, options, name), is_by_hand=False)
    if content.startswith(_GZIP):
        _check_unpacked_size(_unpacked(content, name), name)
        content = b"".join(_unpacked(content, name))
    if is_parquet(content):
        _check_unused(options, "Parquet", "sheet", "encoding", "separator", "header")
        columns = frame_columns(read_parquet(content, name), notes)
        return FileColumns(columns, options, is_by_hand=False)
    if _OTHER_ARCHIVE.match(content):
        raise InputError(f"{name} is compressed, other than by gzip alone. Unpack it first.")
    if is_workbook(content):
        _check_unused(options, "a workbook", "encoding", "separator")
        grids = read_workbook(content, options.sheet, name, notes)
        return FileColumns(*workbook_columns(grids, options, notes))
    _check_unused(options, "a text file", "sheet")
    text = text_of(content, name, options.encoding)
    if len(_CONTROL.findall(text, 0, _SAMPLE)) > 1 + min(len(text), _SAMPLE) / 50:
        raise InputError(
            f"{name} is not a table. Give a CSV, TSV, xlsx, xls, ods, Parquet or XES file."
        )
    grid = read_delimited(text, options)
    return FileColumns(grid_columns(grid, options, notes), options, grid.separator)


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


def _unpacked(content: bytes, name: str) -> Iterator[bytes]:
    """A piece at a time, whether or not it is packed by gzip."""
    stream = io.BytesIO(content)
    try:
        with gzip.open(stream) if content.startswith(_GZIP) else stream as file:
            while chunk := file.read(_CHUNK):
                yield chunk
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy it again.") from error


def _check_unpacked_size(chunks: Iterable[bytes], name: str) -> None:
    """Before any of it is kept, since a small file can unpack to more than memory holds."""
    size = lines = separators = 0
    for chunk in chunks:
        size += len(chunk)
        lines += chunk.count(b"\n") or chunk.count(b"\r")
        separators += len(chunk) - len(chunk.translate(None, b",;\t|"))
        check_bytes(size, f"{name}, once unpacked,")
        check_shape(lines, 1, f"{name}, as far as it was unpacked,")
        # A number may hold a few of them itself.
        if separators > 4 * MOST_CELLS:
            raise InputError(f"{name} unpacks to over {MOST_CELLS:,} cells. Use a part.")


def _check_unused(options: ReadOptions, what: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"--{name} does not apply to {what}. Leave it out.")
