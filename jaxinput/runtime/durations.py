"""Lengths of time, and the grid that the clock is cut into."""

import re
from typing import Any

from jaxinput.errors import InputError

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
DAY = SECONDS["d"]
HOURS = 24
SLOTS = 96
"""The quarters of an hour in a day. An arrival rate is level within each."""
SLOT = DAY // SLOTS
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

_LENGTH = re.compile(rf"([0-9]+\.?[0-9]*|inf) ?({'|'.join(SECONDS)})?")


def read_length(what: str, given: Any, unit: str | None = None) -> float:
    """In seconds. A bare number is in ``unit``, if there is one."""
    match = _LENGTH.fullmatch(str(given).strip())
    if match is None or not (own := match[2] or unit):
        raise InputError(f"{what} takes a length such as 90s, 30min, 1h or 2d, not {given!r}.")
    return float(match[1]) * SECONDS[own]


def weekday(day: Any) -> Any:
    """From 0 for Monday, of days since 1970."""
    return (day + 3) % 7


def clock_text(slot: int) -> str:
    return f"{slot * SLOT // 3600}:{slot * SLOT % 3600 // 60:02}"
