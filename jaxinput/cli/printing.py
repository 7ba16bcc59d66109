"""Results go to stdout, and notes to stderr."""

import json
import math
from collections.abc import Sequence
from typing import Any

import typer

from jaxinput.cli.wording import reworded
from jaxinput.notes import Note, Severity
from jaxinput.runtime.text import note_lines


def print_text(text: str, notes: Sequence[str]) -> None:
    print(text, flush=True)
    _print_notes(reworded(notes))


def print_json(content: dict[str, Any], notes: Sequence[str]) -> None:
    notes = reworded(notes)
    content = {**content, "notes": notes, "note_details": [note.details() for note in notes]}
    print(json.dumps(_strict(content), allow_nan=False), flush=True)
    _print_notes(notes)


def _print_notes(notes: Sequence[Note]) -> None:
    for note in notes:
        # The style is dropped where stderr is no terminal.
        style = {"bold": True, "fg": "red"} if note.severity is Severity.WARNING else {}
        typer.secho(note_lines([note]), err=True, **style)


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
