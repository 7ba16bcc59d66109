"""The terms that reading, fitting and simulating a log share: its inputs' names, and time."""

import re
from typing import Any

from jaxinput.errors import InputError
from jaxinput.notes import Setting

GAP_NAME = "interarrival"
PATIENCE = "patience"
AFTER = "after_"
EXIT = "exit"
FIRST = "first"
DELAY = "delay_"
CASES = "cases"
CAPACITY = "staff on duty"

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
DAY = SECONDS["d"]
# The longest log that is put on the clock.
MOST_DAYS = 20_000
HOURS = 24
SLOTS = 96
"""The quarters of an hour in a day. An arrival rate is level within each."""
SLOT = DAY // SLOTS
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_LENGTH = re.compile(rf"([0-9]+\.?[0-9]*|inf) ?({'|'.join(SECONDS)})?")


def of_class(name: str, label: str) -> str:
    """The name of an input for one class of customer."""
    return f"{name}:{label}"


def read_length(what: str | Setting, given: Any, unit: str | None = None) -> float:
    """A length of time, in seconds. A bare number is in ``unit``, if there is one."""
    match = _LENGTH.fullmatch(str(given).strip())
    if match is None or not (unit := match[2] or unit):
        raise InputError(what + f" takes a length such as 90s, 30min, 1h or 2d, not {given!r}.")
    return float(match[1]) * SECONDS[unit]


def weekday(day: Any) -> Any:
    """The weekday of a number of days since 1970, from 0 for Monday."""
    return (day + 3) % 7


def clock_text(slot: int) -> str:
    return f"{slot * SLOT // 3600}:{slot * SLOT % 3600 // 60:02}"
