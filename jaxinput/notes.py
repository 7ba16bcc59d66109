"""Notes: strings for their readers, with a code and facts for programs.

A remedy names an argument as Python spells it, in backquotes: `dependence="factor"`, or
`read_table(missing=…)` with the call that takes it. The command rewords those as its flags.
"""

import enum
from collections.abc import Iterable, Mapping
from typing import Any

REPLAY_MISMATCH = "replay-mismatch"
INTERRUPTED = "interrupted"


class Severity(enum.StrEnum):
    """What a note means for the answer, gravest first."""

    WARNING = "warning"
    """The answer or its interval may be wrong."""
    CAUTION = "caution"
    """Something was left out, repaired or assumed, which only the user can confirm."""
    INFO = "info"
    """How the work was done."""


class Note(str):
    """Plain text, such as a user's own note, has the code ``"other"``."""

    code: str
    severity: Severity
    facts: Mapping[str, Any]
    """Numbers, text and tuples of them, so that they can be stored."""

    def __new__(
        cls,
        text: str,
        code: str = "other",
        severity: str = Severity.INFO,
        facts: Mapping[str, Any] | None = None,
    ) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        note.severity = Severity(severity)
        note.facts = {name: _plain(fact) for name, fact in (facts or {}).items()}
        return note

    def reworded(self, text: str, **facts: Any) -> "Note":
        return Note(text, self.code, self.severity, {**self.facts, **facts})

    def about(self, part: str, **facts: Any) -> "Note":
        """The note as it reads among those of other data sets, groups or designs."""
        return self.reworded(f"{part}: {self}", **facts)

    def details(self) -> dict[str, Any]:
        return {
            "text": str(self),
            "code": self.code,
            "severity": str(self.severity),
            "facts": dict(self.facts),
        }


def warning(code: str, text: str, /, **facts: Any) -> Note:
    return Note(text, code, Severity.WARNING, facts)


def caution(code: str, text: str, /, **facts: Any) -> Note:
    return Note(text, code, Severity.CAUTION, facts)


def info(code: str, text: str, /, **facts: Any) -> Note:
    return Note(text, code, Severity.INFO, facts)


def as_note(text: str) -> Note:
    return text if isinstance(text, Note) else Note(text)


def by_severity(notes: Iterable[str]) -> tuple[Note, ...]:
    """Each note once: a failed replay, then the gravest first, and otherwise in the order given."""

    def place(note: Note) -> int:
        return -1 if note.code == REPLAY_MISMATCH else list(Severity).index(note.severity)

    return tuple(sorted(map(as_note, dict.fromkeys(notes)), key=place))


def _plain(fact: Any) -> Any:
    if isinstance(fact, list | tuple):
        return tuple(map(_plain, fact))
    return fact.item() if hasattr(fact, "item") else fact
