"""The one error that bad input raises, and the checks that every layer shares."""

import difflib
import numbers
from collections.abc import Collection
from typing import Any

from jaxinput.notes import Message, Setting


class InputError(ValueError):
    """Something that you gave cannot be used. The message names the cause and a remedy.

    It is a ``ValueError``, and is what jaxinput raises for bad data, files and settings.
    """

    @property
    def message(self) -> Message:
        """The text, with the settings that it names."""
        return Message(*self.args)

    def about(self, part: str) -> "InputError":
        """The error as it reads among other files, data sets or groups."""
        return InputError(f"{part}: " + self.message)


def check_choice(what: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices, suggesting the nearest."""
    if isinstance(value, str) and value in choices:
        return
    listed = [repr(choice) for choice in choices]
    shown = ", ".join(listed[:30]) + (", …" if len(listed) > 30 else "")
    nearest = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {shown or 'none'}.")


def check_count(what: str | Setting, value: Any, minimum: int = 1) -> int:
    """Return a whole number of at least ``minimum`` as an int, and refuse anything else."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < minimum:
        raise InputError(what + f" must be a whole number of at least {minimum}, not {value!r}.")
    return int(float(value))


def check_probability(what: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)
