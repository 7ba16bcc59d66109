"""How people spell a number, and the lack of one."""

import re
from typing import NamedTuple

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


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(read_number(cell, decimal) for decimal in ".,")
