"""How a cell spells a number, or the lack of one.

The process that unpacks workbooks loads this, so it does without NumPy.
"""

import datetime
import decimal
import numbers
import re
from typing import Any, NamedTuple

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "nat", "<na>", "null", "(null)", "\\n", "none"}
    | {"missing", "(blank)", "?", ".", "..", "...", "-", "--", "---", "–", "—", "#n/a", "#na"}
    | {"#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)

CURRENCY = re.compile(
    r"(?:US|[ACRS]|AU|CA|HK|NZ)?\$|[¢£¤¥\u20a0-\u20c0￠￡￥￦]|kr\.?|zł|Kč|Ft|Rs\.?|元|円"
    r"|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|INR|BRL|MXN|ZAR|TRY|TL"
)
UNIT = re.compile(
    rf"{CURRENCY.pattern}|%|°[CF]?|[mk]?g|t|lbs?|oz|[mck]?m|ft|mi|m?[lL]|k?Wh?|m?s|secs?|seconds?"
    r"|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|pcs|units?"
)

_TYPOGRAPHY = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–‐‑\u00a0\u202f\u2009\u3000’", "----    '"
)


class Spelt(NamedTuple):
    value: float
    unit: str


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{grouping} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}|" if grouping == "," else ""
    return re.compile(
        rf"(?P<first>[-+]?) ?(?P<before>{CURRENCY.pattern}|%|) ?(?P<second>[-+]?)"
        rf"(?=[{decimal}]?\d)(?P<whole>{thousands}|{lakhs}\d*)(?:[{decimal}](?P<fraction>\d*))?"
        rf"(?:[eE](?P<power>[-+]?\d{{1,3}}))? ?(?P<after>{UNIT.pattern}|)(?P<last>-?)"
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_GROUPING = str.maketrans("", "", "., '")


def read_number(cell: str, decimal: str) -> Spelt | None:
    """The number in a cell, given the decimal mark. A percentage becomes a fraction.

    >>> read_number("(1.234,50 €)", ",")
    Spelt(value=-1234.5, unit='€')
    """
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    if cell.endswith(")") and "(" in cell:
        cell = cell[:-1].replace("(", "-", 1)
    if not (match := _NUMBERS[decimal].fullmatch(cell)):
        return None
    sign = match["first"] + match["second"] + match["last"]
    unit = match["before"] + match["after"]
    if len(sign) > 1 or (match["before"] and match["after"]):
        return None
    power = int(match["power"] or 0) - 2 * (unit == "%")
    whole = match["whole"].translate(_GROUPING)
    return Spelt(float(f"{sign}{whole}.{match['fraction'] or 0}e{power}"), unit)


def read_either_way(cell: str) -> Spelt | None:
    """The number in a cell with a decimal point, or else with a decimal comma."""
    return read_number(cell, ".") or read_number(cell, ",")


def is_number(cell: str) -> bool:
    return read_either_way(cell) is not None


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
