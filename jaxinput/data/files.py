"""The columns of a file in any format that is read, or of a pandas or polars frame or a dict."""

import gzip
import io
import re
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxinput.data.cells import Cells, Notes, distinct_names, each, folded
from jaxinput.data.limits import MOST_BYTES, MOST_CELLS, check_bytes, check_shape
from jaxinput.data.options import ReadOptions
from jaxinput.data.sheets import grid_columns, is_workbook, joined_sheets, read_workbook
from jaxinput.data.spelling import stored_cell
from jaxinput.data.text_files import read_delimited, text_of
from jaxinput.data.xes import as_process_log, check_xes_size, is_xes, xes_columns
from jaxinput.errors import InputError
from jaxinput.notes import Setting
from jaxinput.runtime.files import PathLike

_GZIP = b"\x1f\x8b"
# gzip twice over, xz, 7z, Zstandard, bzip2 and tar
_OTHER_ARCHIVE = re.compile(
    rb"\x1f\x8b|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|BZh\d1AY&SY|(?s:.{256})\0ustar"
)
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1e]")
_CHUNK = 2**20
_SAMPLE_CHARACTERS = 2**16


class StoredColumns(NamedTuple):
    """The columns of a file or a frame, as they were stored."""

    columns: list[Cells]
    options: ReadOptions
    """The user's options, with whatever the file itself settles."""
    separator: str = ""
    is_by_hand: bool = True
    """Whether people edit this format, and so may have added totals or further lists."""


def frame_columns(frame: Any, options: ReadOptions, notes: Notes) -> StoredColumns:
    _check_unused(options, "a data frame", "sheet", "encoding", "separator", "header")
    named = [*options.arrivals, *options.long, *options.log]
    named += [part for name in options.log for part in name.split("+")]
    return StoredColumns(_as_cells(_with_index(frame, named), notes), options, is_by_hand=False)


def file_columns(path: PathLike, options: ReadOptions, notes: Notes) -> StoredColumns:
    """The content decides the format, since many a file named .xls is really text."""
    content = _read_bounded(path)
    name = str(path)
    if is_xes(next(_unpacked(content, name), b"")):
        _check_unused(options, "an XES log", "sheet", "separator", "header")
        check_xes_size(_unpacked(content, name), name)
        columns = xes_columns(_unpacked(content, name), options.encoding, name)
        return StoredColumns(columns, as_process_log(columns, options, name), is_by_hand=False)
    if content.startswith(_GZIP):
        _check_unpacked_size(_unpacked(content, name), name)
        content = b"".join(_unpacked(content, name))
    if _is_parquet(content):
        _check_unused(options, "Parquet", "sheet", "encoding", "separator", "header")
        columns = _as_cells(_read_parquet(content, name), notes)
        return StoredColumns(columns, options, is_by_hand=False)
    if _OTHER_ARCHIVE.match(content):
        raise InputError(f"{name} is compressed, other than by gzip alone. Unpack it first.")
    if is_workbook(content):
        _check_unused(options, "a workbook", "encoding", "separator")
        grids = read_workbook(content, options.sheet, name, notes)
        if len(grids) == 1:
            return StoredColumns(grid_columns(grids.popitem()[1], options, notes), options)
        # Each sheet loses its totals before they are joined.
        return StoredColumns(joined_sheets(grids, options, notes), replace(options, totals=False))
    _check_unused(options, "a text file", "sheet")
    text = text_of(content, name, options.encoding)
    sample = text[:_SAMPLE_CHARACTERS]
    if len(_CONTROL.findall(sample)) > 1 + len(sample) / 50:
        raise InputError(
            f"{name} is not a table. Give a CSV, TSV, xlsx, xls, ods, Parquet or XES file."
        )
    grid = read_delimited(text, options)
    return StoredColumns(grid_columns(grid, options, notes), options, grid.separator)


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
            raise InputError(Setting(name) + f" does not apply to {what}. Leave it out.")


def is_frame(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def _with_index(frame: Any, named: Collection[str]) -> Any:
    """A pandas frame with the levels of its index that are times, or are ``named``, as columns."""
    index = getattr(frame, "index", None)
    if index is None or not hasattr(index, "get_level_values"):
        return frame
    frame = frame.copy(deep=False)
    for place, name in enumerate(index.names):
        title = "index" if name is None else name
        level = index.get_level_values(place)
        if hasattr(level, "to_timestamp"):
            level = level.to_timestamp()
        is_wanted = level.dtype.kind == "M" or folded(str(title)) in map(folded, named)
        if is_wanted and title not in frame.columns:
            frame.insert(0, title, level)
    return frame


def _as_cells(frame: Any, notes: Notes) -> list[Cells]:
    if hasattr(frame, "collect_schema") and not hasattr(frame, "get_columns"):
        raise InputError("A lazy frame holds no rows yet. Call its collect() first.")
    if hasattr(frame, "get_columns"):
        items = [(series.name, series) for series in frame.get_columns()]
    elif hasattr(frame, "items"):
        items = list(frame.items())
    else:
        raise InputError(f"Convert the {type(frame).__name__} to a pandas or polars frame first.")
    if not items:
        raise InputError("The table is empty. It needs at least one column and some rows.")
    names = distinct_names([str(name) for name, _ in items], notes)
    arrays = [_array(name, column) for name, (_, column) in zip(names, items, strict=True)]
    for name, array in zip(names, arrays, strict=True):
        if array.ndim != 1 or array.shape != arrays[0].shape:
            raise InputError(
                f"Columns must be lists of one length, but {name!r} has shape {array.shape} and "
                f"{names[0]!r} has {arrays[0].shape}. Pad the shorter with NaN."
            )
    rows = np.arange(1, len(arrays[0]) + 1)
    return [
        replace(Cells.of(name, array, rows), order=_order(column))
        for name, array, (_, column) in zip(names, arrays, items, strict=True)
    ]


def _array(name: str, column: Any) -> np.ndarray:
    """Floats if the column is stored as numbers, and otherwise cells."""
    try:
        values = _plain_values(column)
        if values.dtype.kind == "c":
            raise TypeError("complex numbers are not inputs")
        if values.dtype.kind in "iuf":
            return np.ma.filled(values.astype(np.float64), np.nan)
        if values.dtype.kind in "mM":
            values = values.astype(f"{values.dtype.kind}8[us]")
        return each(stored_cell, values.ravel(), object).reshape(values.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"Column {name!r} must hold numbers, text or times, with NaN for a gap: {error}."
        ) from error


def _plain_values(column: Any) -> np.ndarray:
    if hasattr(column, "isna"):
        if column.dtype.kind in "iuf":
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        if column.dtype.kind != "c":
            return np.where(column.isna(), np.array(None), column.astype(object))
    if hasattr(column, "null_count") and not column.dtype.is_numeric():
        return np.fromiter(column.to_list(), object, len(column))
    values = np.asanyarray(column)
    # NumPy would turn a list of numbers and words wholly into words.
    return np.array(column, dtype=object) if values.dtype.kind == "U" else values


def _order(column: Any) -> tuple[str, ...]:
    """The categories of an ordered pandas Categorical or a polars Enum, if they are text."""
    dtype: Any = getattr(column, "dtype", None)
    if not (getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum"):
        return ()
    cells = [stored_cell(category) for category in dtype.categories]
    return tuple(map(str, cells)) if all(isinstance(cell, str) for cell in cells) else ()


def _is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:4096])


def _read_parquet(content: bytes, name: str) -> Any:
    """The file as a pandas frame."""
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise InputError("Parquet needs pyarrow. Run: pip install pyarrow") from error
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        check_shape(sum(group.num_rows for group in groups), file.metadata.num_columns, name)
        check_bytes(sum(group.total_byte_size for group in groups), name, unpacked=True)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
        return frame.reset_index(drop=not any(frame.index.names) and frame.index.dtype.kind != "M")
    except InputError:
        raise
    # Bytes from anywhere can fail in any way.
    except Exception as error:
        raise InputError(
            f"{name} is damaged, or is not a Parquet file ({str(error)[:200]}). Export it again."
        ) from error
