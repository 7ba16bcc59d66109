"""What a reader decided, gathered so that many like columns share one sentence."""

from jaxinput.notes import Note
from jaxinput.runtime.text import listing


class Notes:
    def __init__(self) -> None:
        self._items: dict[Note, dict[str, str | None]] = {}

    def add(self, note: Note) -> None:
        self._items[note] = {}

    def group(self, template: Note, item: str, column: str | None = None) -> None:
        """Add ``item`` to the list that takes the place of ``{}`` in the template."""
        self._items.setdefault(template, {})[item] = column

    def sentences(self) -> tuple[Note, ...]:
        return tuple(_filled(note, items) if items else note for note, items in self._items.items())


def _filled(template: Note, items: dict[str, str | None]) -> Note:
    columns = tuple(filter(None, items.values()))
    facts = {"columns": columns} if columns else {}
    return template.reworded(template.replace("{}", listing(items), 1), **facts)


def excerpt(text: str) -> str:
    """A cell in quotes, cut short if it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "…")
