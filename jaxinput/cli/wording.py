"""Reword the Python arguments that notes and errors name, as the command's flags."""

import copy
import dataclasses
import re
import shlex
from collections.abc import Iterable
from typing import Any

from jaxinput.cli.options import FitFlags
from jaxinput.cli.reading import ReadFlags
from jaxinput.notes import Message, Note, Setting, by_severity

_ARGUMENT = re.compile(r"`(?:\w+\()?(\w+)=([^`]*?)\)?`")
_FLAGS = {field.name for group in (ReadFlags, FitFlags) for field in dataclasses.fields(group)}
_FLAGS |= {
    "at_least",
    "at_most",
    "budget",
    "costs",
    "draws",
    "horizon",
    "keep",
    "maximise",
    "method",
    "minimise",
    "on_failure",
    "paths",
    "replications",
    "sizes",
    "stream",
}
# Where the command does not simply follow the argument's name.
_SPELLINGS = {
    '`kinds="continuous"`': "--continuous",
    '`kinds="discrete"`': "--discrete",
    "`ji.external.PythonSimulator`": "--plain",
}


def as_flag(setting: Setting) -> str:
    name = setting.name.replace("_", "-")
    value = setting.value
    if setting.call == "ji.external.PythonSimulator" and not name:
        return "--plain"
    if setting.call == "Network":
        return f"--set {setting.name}={'…' if value is None else _entries(value)}"
    if name == "kinds" and isinstance(value, str):
        return f"--{value}"
    if setting.name not in _FLAGS:
        return str(setting)
    if value is None or value is True:
        return f"--{name}"
    if value is False:
        return f"--no-{name}"
    return f"--{name} {shlex.quote(value) if isinstance(value, str) else _entries(value)}"


def _entries(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}={_entries(entry)}" for name, entry in value.items())
    return ",".join(map(_entries, value)) if isinstance(value, tuple | list) else str(value)


def with_flags(text: str) -> str:
    text = Message(text).worded(as_flag)
    for spelling, flag in _SPELLINGS.items():
        text = text.replace(spelling, flag)
    return _ARGUMENT.sub(_flag, text)


def reworded(notes: Iterable[str]) -> tuple[Note, ...]:
    return tuple(note.reworded(with_flags(note)) for note in by_severity(notes))


def with_notes_reworded(finding: Any) -> Any:
    """A copy of a posterior, a result or anything else that has notes."""
    if not hasattr(finding, "notes"):
        return finding
    finding = copy.copy(finding)
    object.__setattr__(finding, "notes", reworded(finding.notes))
    return finding


def _flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    if match[0].startswith("`Network("):
        return f"--set {name}=" + value.strip('"')
    if name not in _FLAGS:
        return match[0]
    name = name.replace("_", "-")
    if value in ("…", "True", "False"):
        return f"--no-{name}" if value == "False" else f"--{name}"
    if value.startswith('"'):
        return f"--{name} {shlex.quote(value[1:-1])}"
    entries = value.replace(": ", "=").replace(", ", ",")
    return f"--{name} " + re.sub(r'[][{}"]', "", entries)
