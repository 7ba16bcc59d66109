"""Columns from a pandas or polars frame, a dict, or a Parquet file."""

import dataclasses
import io
from collections.abc import Collection, Mapping, Sized
from typing import Any

import numpy as np

from jaxinput.data.cells import Cells, each, folded
from jaxinput.data.limits import check_bytes, check_shape
from jaxinput.data.names import distinct_names
from jaxinput.data.notes import Notes
from jaxinput.data.stored import stored_cell
from jaxinput.errors import InputError


def is_frame(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def split_by_length(data: Any) -> list[dict[str, Any]]:
    """A dict's columns, gathered by their length. Other data give none."""
    found: dict[int, dict[str, Any]] = {}
    for name, column in data.items() if isinstance(data, Mapping) else ():
        # What is no column is left for the reader to refuse.
        if (
            isinstance(column, str)
            or not isinstance(column, Sized)
            or getattr(column, "ndim", 1) != 1
        ):
            return []
        found.setdefault(len(column), {})[str(name)] = column
    return list(found.values())


def with_index(frame: Any, named: Collection[str]) -> Any:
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


def frame_columns(frame: Any, notes: Notes) -> list[Cells]:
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
        dataclasses.replace(Cells.of(name, array, rows), order=_order(column))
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


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:4096])


def read_parquet(content: bytes, name: str) -> Any:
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
