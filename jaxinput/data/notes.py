"""What a reader decided: as notes for the user, and as facts for later stages."""

from dataclasses import replace
from typing import Any

from jaxinput.notes import Note, caution, info, warning
from jaxinput.runtime.origin import Origin
from jaxinput.runtime.text import listing


class Notes:
    """Gathers the notes and the facts of one reading. Like columns share one sentence."""

    def __init__(self) -> None:
        self._items: dict[Note, dict[str, str | None]] = {}
        self.origin = Origin()
        self.pauses: tuple[Note, ...] = ()
        """On the gaps that a log's table leaves out. A fit on the clock keeps those gaps."""

    def info(self, code: str, text: str, /, **facts: Any) -> None:
        self._items[info(code, text, **facts)] = {}

    def caution(self, code: str, text: str, /, **facts: Any) -> None:
        self._items[caution(code, text, **facts)] = {}

    def warning(self, code: str, text: str, /, **facts: Any) -> None:
        self._items[warning(code, text, **facts)] = {}

    def group(self, template: Note, item: str, column: str | None = None) -> None:
        """Add ``item`` to the list that takes the place of ``{}`` in the template."""
        self._items.setdefault(template, {})[item] = column

    def record(self, **facts: Any) -> None:
        """Keep facts that later stages need, as fields of the table's ``Origin``."""
        self.origin = replace(self.origin, **facts)

    def set_aside(self, reason: Note, column: str, detail: str = "") -> None:
        self.group(reason, repr(column) + detail, column)
        if column not in self.origin.set_aside:
            self.record(set_aside=(*self.origin.set_aside, column))

    def sentences(self) -> tuple[Note, ...]:
        return tuple(_filled(note, items) if items else note for note, items in self._items.items())


def _filled(template: Note, items: dict[str, str | None]) -> Note:
    columns = tuple(filter(None, items.values()))
    facts = {"columns": columns} if columns else {}
    return template.reworded(template.filled(listing(items)), **facts)


def excerpt(text: str) -> str:
    """A cell in quotes, cut short if it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "…")
