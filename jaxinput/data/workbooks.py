"""Read a sheet of an xlsx, xls or ods workbook."""

import io
import marshal
import os
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Any

from jaxinput.data.cells import Grid
from jaxinput.data.limits import MOST_CELLS, check_bytes
from jaxinput.data.notes import Notes
from jaxinput.data.stored import ALL_SHEETS
from jaxinput.errors import InputError
from jaxinput.notes import caution
from jaxinput.runtime.text import quoted

_ZIP = b"PK\x03\x04"
_COMPOUND = b"\xd0\xcf\x11\xe0"
_LEAST_SECONDS = 30
_BYTES_A_SECOND = 1_000_000


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _COMPOUND))


def read_workbook(
    content: bytes, sheet: str | int | tuple[str, ...] | None, name: str, notes: Notes
) -> dict[str, Grid]:
    """By the sheet's name."""
    # The command gives several sheets as one text.
    is_list = isinstance(sheet, str) and "," in sheet
    if is_list and sheet not in _read_sheet(content, None, name)["names"]:
        sheet = tuple(part.strip() for part in str(sheet).split(","))
    wanted = sheet if isinstance(sheet, tuple) else (sheet,)
    replies = [_read_sheet(content, own, name) for own in wanted or [None]]
    first = replies[0]
    names = replies[0]["names"]
    if sheet == ALL_SHEETS != first["name"]:
        replies = [
            first if own == first["name"] else _read_sheet(content, own, name) for own in names
        ]
    elif sheet is None and len(names) > 1:
        notes.add(
            caution(
                "other-sheets",
                f"Of the sheets {quoted(names)}, {first['name']!r} was read. Choose another with "
                f'`read_table(sheet=…)`, or read them as one table with `sheet="{ALL_SHEETS}"`.',
                sheet=first["name"],
            )
        )
    return {reply["name"]: Grid.of(reply["rows"]) for reply in replies}


def _read_sheet(content: bytes, sheet: str | int | None, name: str) -> dict[str, Any]:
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
