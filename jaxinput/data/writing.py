"""Write blocks of rows as CSV, xlsx or Parquet. Users' text stays text in all of them."""

import csv
import io
import math
import tempfile
import traceback
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxinput.data.spelling import is_number
from jaxinput.errors import InputError
from jaxinput.notes import Note, caution
from jaxinput.runtime.files import PathLike, atomic_writer
from jaxinput.runtime.text import quoted

Block = list[np.ndarray]
"""Some rows, column by column. A labelled column holds positions among its labels, and NaN
is an empty cell. Timestamps are NumPy's."""

_SHEET_ROWS = 1_048_576
_SHEET_COLUMNS = 16_384
_NOT_WRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".json", ".jxi", ".toml", ".gz", ".zip")


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]]
    rows: int
    sheet: str = "samples"
    classes: Collection[str] = ()
    """The labelled columns that have no order."""


def check_format(path: PathLike) -> None:
    if (suffix := Path(path).suffix.lower()) in _NOT_WRITTEN:
        raise InputError(f"Rows cannot be written as {suffix}. Use .csv, .tsv, .xlsx or .parquet.")


def write_blocks(path: PathLike, layout: Layout, blocks: Iterable[Block]) -> tuple[Note, ...]:
    """The name's ending chooses the format, which by default is CSV. Returns notes."""
    check_format(path)
    suffix = Path(path).suffix.lower()
    with atomic_writer(path) as file:
        if suffix == ".xlsx":
            _write_xlsx(file, layout, blocks)
            return ()
        if suffix == ".parquet":
            _write_parquet(file, layout, blocks)
            return ()
        _write_text(file, layout, blocks, "\t" if suffix == ".tsv" else ",")
    texts = [*layout.names, *(label for words in layout.labels.values() for label in words)]
    escaped = [text for text in texts if inert(text) != text]
    text = (
        f"An apostrophe stands before {quoted(escaped)}, so that a spreadsheet runs no formula. "
        "Write xlsx or Parquet to have the text exactly."
    )
    return (caution("formula-escaped", text),) if escaped else ()


def _write_text(file: BinaryIO, layout: Layout, blocks: Iterable[Block], separator: str) -> None:
    def line(cells: Iterable[str]) -> str:
        text = io.StringIO()
        # A cell is quoted for either line end only if both are in the terminator.
        csv.writer(text, delimiter=separator, lineterminator="\r\n").writerow(map(inert, cells))
        return text.getvalue()[:-2]

    labels = {n: np.array([line([x]) for x in words], object) for n, words in layout.labels.items()}
    file.write(f"{line(layout.names)}\n".encode())
    for block in blocks:
        columns = [
            (labels[name][values] if name in labels else _digits(values)).tolist()
            for name, values in zip(layout.names, block, strict=True)
        ]
        file.write(("\n".join(map(separator.join, zip(*columns, strict=True))) + "\n").encode())


def inert(text: str) -> str:
    """As a cell of a text file that no spreadsheet runs as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
    return f"'{text}" if is_formula else text


def _digits(values: np.ndarray) -> np.ndarray:
    """The shortest digits that read back the same, with whole numbers shown as such."""
    if values.dtype.kind == "M":
        return np.char.replace(values.astype(str), "T", " ")
    whole = (values == values.round()) & (np.abs(values) < 1e15)
    digits = np.empty(len(values), object)
    digits[whole] = values[whole].astype(np.int64).astype(str)
    digits[~whole] = values[~whole].astype(str)
    digits[np.isnan(values)] = ""
    return digits


def _as_doubles(values: np.ndarray) -> np.ndarray:
    """Widen by way of the digits, so that a float32 0.1 does not become 0.100000001490116."""
    return values.astype(str).astype(np.float64) if values.dtype == np.float32 else values


def _write_xlsx(file: BinaryIO, layout: Layout, blocks: Iterable[Block]) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    if layout.rows >= _SHEET_ROWS or len(layout.names) > _SHEET_COLUMNS:
        raise InputError(
            f"A sheet holds {_SHEET_ROWS - 1:,} rows of {_SHEET_COLUMNS:,} columns, not "
            f"{layout.rows:,} of {len(layout.names):,}. Write .csv or .parquet."
        )
    options = {"constant_memory": True, "nan_inf_to_errors": True, "use_zip64": True}
    options |= {"default_date_format": "yyyy-mm-dd hh:mm:ss"}
    # The library leaves its archive open if a write fails, so the archive is made in memory.
    archive = io.BytesIO()
    try:
        with (
            tempfile.TemporaryDirectory() as scratch,
            Workbook(archive, options | {"tmpdir": scratch}) as book,
        ):
            sheet = book.add_worksheet(layout.sheet)
            row = 0
            sheet.freeze_panes(1, 0)
            for column, name in enumerate(layout.names):
                sheet.write_string(0, column, name)
            labels = [layout.labels.get(name) for name in layout.names]
            for block in blocks:
                for cells in zip(*(_as_doubles(values).tolist() for values in block), strict=True):
                    row += 1
                    for column, (cell, words) in enumerate(zip(cells, labels, strict=True)):
                        if words:
                            sheet.write_string(row, column, words[cell])
                        elif isinstance(cell, date):
                            sheet.write(row, column, cell)
                        elif not math.isnan(cell):
                            sheet.write_number(row, column, cell)
    except FileCreateError as error:
        # Its own scratch files failed. Let go of the archive while that can still be closed.
        traceback.clear_frames(error.args[0].__traceback__)
        raise error.args[0] from None
    file.write(archive.getbuffer())


def _write_parquet(file: BinaryIO, layout: Layout, blocks: Iterable[Block]) -> None:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError as error:
        raise InputError("Parquet needs pyarrow. Run: pip install pyarrow") from error

    def table(block: Block) -> pyarrow.Table:
        columns = [
            pyarrow.DictionaryArray.from_arrays(
                values, list(layout.labels[name]), ordered=name not in layout.classes
            )
            if name in layout.labels
            else values
            for name, values in zip(layout.names, block, strict=True)
        ]
        return pyarrow.table(columns, names=list(layout.names))

    tables = map(table, blocks)
    first = next(tables)
    with parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for later in tables:
            writer.write_table(later)
