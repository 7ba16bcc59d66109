"""The ``--report`` flag."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxinput.cli.wording import with_notes_reworded
from jaxinput.errors import InputError
from jaxinput.runtime.text import counted, printable

Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="Also write a report, as one web page.")
]


def check_report(path: Path | None, folder_to_come: Path | None = None) -> None:
    """Refuse a bad name before the work is done, rather than after."""
    if path is None:
        return
    # This also keeps a slip of the hand from replacing the data or a model.
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report's name must end in .html, and {path} does not.")
    if not (path.parent.is_dir() or path.parent == folder_to_come):
        raise InputError(f"There is no folder {path.parent} for the report. Make it first.")


def write_report(path: Path | None, *findings: Any, writer: Any = None, **details: Any) -> None:
    if path is None:
        return
    from jaxinput.report import write

    command = shlex.join(["jaxinput", *sys.argv[1:]])
    (writer or write)(path, *map(with_notes_reworded, findings), command=command, **details)
    print(printable(f"Wrote the report to {path}."), file=sys.stderr)


def what_was_read(source: Any, file: str = "The file") -> str | None:
    """For a table that came from a file."""
    if (shape := getattr(source, "_read_from", None)) is None:
        return None
    return (
        f"{file}'s {counted(shape[0], 'row')} and {counted(shape[1], 'column')} gave "
        f"{counted(len(source.names), 'input')} of up to "
        f"{counted(int(source._weights.sum()), 'value')}."
    )
