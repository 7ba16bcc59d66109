"""One stored value, from a workbook or a data frame, as a cell. It needs no NumPy."""

import datetime
import decimal
import numbers
from typing import Any

ALL_SHEETS = "all"


def stored_cell(value: Any) -> str | float:
    """A number stays a number, and anything else is spelt as a text file would spell it."""
    if isinstance(value, str):
        return str(value).strip()
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value)
    if isinstance(value, datetime.timedelta):
        # The sign tells a duration from a time of day.
        minutes, seconds = divmod(round(abs(value / datetime.timedelta(seconds=1)), 6), 60)
        sign = "-" if value.total_seconds() < 0 else "+"
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float | numbers.Real | decimal.Decimal):
        return float(value) if value == value else ""
    return str(value).removesuffix(" 00:00:00")
