"""How a column that describes censoring is named: ``flag``, ``left:flag``, ``status is S``, …"""

from collections.abc import Mapping
from typing import Any, NamedTuple

_FORMS = ("left", "upto")


class Flag(NamedTuple):
    column: str
    form: str | None = None
    value: str | None = None
    """That which marks a censored cell, if it was stated."""

    @staticmethod
    def of(text: str) -> "Flag":
        form, colon, rest = text.partition(":")
        form, rest = (form, rest.strip()) if colon and form in _FORMS else (None, text)
        column, joint, value = rest.rpartition(" is ")
        return Flag(column.strip(), form, value.strip()) if joint else Flag(rest, form)


def named_flags(censored: Any) -> list[Flag]:
    """Those among what ``fit`` takes as ``censored``."""
    sources = censored.values() if isinstance(censored, Mapping) else [censored]
    return [Flag.of(source) for source in sources if isinstance(source, str)]
