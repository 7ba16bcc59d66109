"""The process that unpacks one sheet of a workbook: bytes in on stdin, a reply out on stdout."""

import contextlib
import io
import marshal
import re
import sys
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxinput.data.limits import check_shape
from jaxinput.data.options import ALL_SHEETS
from jaxinput.data.spelling import stored_cell
from jaxinput.errors import InputError, check_choice

_MOST_MEMORY = 4 * 2**30
_NUMERIC = re.compile(r"\W{0,3}\d[\W\d]*")


def read_sheet(content: bytes, wanted: str | None) -> dict[str, Any]:
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if wanted is None or (wanted == ALL_SHEETS and wanted not in names):
        names = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible] or names
        sheet = _first_with_data(book, names)
    else:
        by_number = {str(number): name for number, name in enumerate(names, start=1)}
        wanted = wanted if wanted in names else by_number.get(wanted, wanted)
        check_choice("sheet", wanted, names)
        sheet = _open(book, wanted)
    rows = sheet.to_python(skip_empty_area=False)
    cells = [[cell if type(cell) is float else stored_cell(cell) for cell in row] for row in rows]
    return {"name": sheet.name, "names": names, "rows": cells}


def _open(book: CalamineWorkbook, name: str) -> CalamineSheet:
    sheet = book.get_sheet_by_name(name)
    last_row, last_column = sheet.end or (0, 0)
    check_shape(last_row + 1, last_column + 1, f"Sheet {name!r}")
    return sheet


def _first_with_data(book: CalamineWorkbook, names: list[str]) -> CalamineSheet:
    """Pass over cover sheets, on which few rows hold a number or a date."""
    if not names:
        raise InputError("The workbook has no sheet of cells. Give one that holds the data.")
    by_count: dict[int, CalamineSheet] = {}
    for name in names:
        sheet = _open(book, name)
        rows = sheet.to_python(nrows=200)
        count = sum(any(_NUMERIC.fullmatch(str(cell)) for cell in row) for row in rows)
        if count >= 10:
            return sheet
        by_count.setdefault(count, sheet)
    return by_count[max(by_count)]


def main() -> None:
    # Not every system can bound a process's memory.
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, _MOST_MEMORY))
    try:
        reply = read_sheet(*marshal.loads(sys.stdin.buffer.read()))
    except InputError as error:
        reply = {"refusal": str(error)}
    sys.stdout.buffer.write(marshal.dumps(reply))


if __name__ == "__main__":
    main()
