"""How people spell dates, clock times and durations, and how those are told from other cells."""

import datetime
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxinput.data.cells import Cell, Cells, each, each_distinct
from jaxinput.data.options import DATE_ORDERS
from jaxinput.data.spelling import MISSING_WORDS, is_number
from jaxinput.errors import InputError
from jaxinput.notes import joined, read_setting
from jaxinput.runtime.log_terms import DAY

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)(?:day|sday|nesday|rsday|urday)?"

_YEAR = r"(?P<y>\d{4}|\d\d)"
_DATES = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?P<y>\d{4})([-/.年])(?P<m>\d\d?)(?:\2|月)(?P<d>\d\d?)日?",
        r"(?P<a>\d\d?)([-/.])(?P<b>\d\d?)\2(?P<c>\d{4}|\d\d)",
        r"(?P<y>\d{4})[-/M_](?P<m>0?[1-9]|1[0-2])",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})-?W(?P<w>\d\d?)",
        r"(?P<y>\d{4})[- ]?Q(?P<q>[1-4])",
        r"Q(?P<q>[1-4])[- ](?P<y>\d{4})",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>{MONTH}),?[-/ ]?{_YEAR}",
        rf"(?P<m>{MONTH}) (?P<d>\d\d?)(?:st|nd|rd|th)?,? {_YEAR}",
        rf"(?P<m>{MONTH})[-/ ']?{_YEAR}",
        rf"(?P<y>\d{{4}})[-/ ](?P<m>{MONTH})",
    )
]
# These are plain numbers too, so they count as dates only in a column known to hold dates.
_COMPACT_DATES = [
    re.compile(r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)"),
    re.compile(r"(?P<a>\d\d?)(?P<b>\d\d)(?P<c>\d\d)"),
]
_SERIAL = re.compile(r"[2-6]\d{4}")
_SERIAL_ORIGIN = datetime.date(1899, 12, 30).toordinal()
_EPOCH = datetime.date(1970, 1, 1).toordinal()

_CLOCK = re.compile(
    r"(?P<sign>[-+])?(?:(?P<days>\d{1,6}) days?,? )?(?P<first>\d{1,9}):(?P<second>[0-5]\d)"
    r"(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d{1,12})? ?(?:(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE | re.ASCII,
)
_ZONE = r" ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?)?(?:\[[\w/]+\])?"
_ISO = re.compile(rf"(\d{{4}}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?){_ZONE}", re.ASCII)
_STAMP = re.compile(
    rf"(?:{WEEKDAY},? )?(?P<date>.{{4,30}}?)(?:(?:"
    r"(?:[T_:-]|,? +(?:at |- )?)"
    r"(?P<clock>\d\d?[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?:\s?[ap]\.?m\.?)?)"
    r"|(?:(?<=\d{8})[ _-]?|(?<=\d)[T_]| (?=\d\d-))(?P<digits>\d\d-?\d\d(?:-?\d\d(?:[.,]\d+)?)?)"
    rf"){_ZONE})?",
    re.IGNORECASE,
)

BLANK, WORD, NUMBER, TIME = range(4)


class Clock(NamedTuple):
    seconds: float
    """With two parts taken as hours and minutes, unless the second has a fraction."""
    two_parts: bool
    is_duration: bool | None
    """None where the spelling would suit a duration and a time of day alike."""


def read_clock(cell: str) -> Clock | None:
    if not (match := _CLOCK.fullmatch(cell.replace("\u202f", " "))):
        return None
    hours = int(match["first"])
    minutes = int(match["second"])
    seconds = int(match["third"] or 0)
    if match["fraction"] and not match["third"]:
        seconds = minutes
        minutes = hours
        hours = 0
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    whole = ((int(match["days"] or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
    total = float(f"{match['sign'] or ''}{whole}.{(match['fraction'] or '.0')[1:]}")
    lasting = match["sign"] or match["days"] or abs(total) > 86400
    is_duration = False if match["half"] else (True if lasting else None)
    return Clock(total, not (match["third"] or match["fraction"]), is_duration)


def time_of_day(cell: str) -> float:
    """Seconds since midnight, or NaN. Points may stand for the colons."""
    clock = read_clock(cell if ":" in cell else cell.replace(".", ":", 2))
    return clock.seconds if clock and 0 <= clock.seconds <= 86400 else np.nan


def is_date(cell: str) -> bool:
    stamp = _STAMP.fullmatch(cell)
    if stamp is None or cell.isdigit():
        return False
    patterns = _DATES if stamp["date"] == cell else [*_DATES, _COMPACT_DATES[0]]
    return any(pattern.fullmatch(stamp["date"]) for pattern in patterns)


def is_time(cell: str) -> bool:
    return is_date(cell) or read_clock(cell) is not None


def read_day(text: str, order: str) -> float:
    """Days since 1970, or NaN. ``order`` settles only what the spelling leaves open."""
    if _SERIAL.fullmatch(text) and order == "serial":
        return int(text) + _SERIAL_ORIGIN - _EPOCH
    match = next(filter(None, (date.fullmatch(text) for date in _DATES + _COMPACT_DATES)), None)
    if match is None or order == "serial":
        return np.nan
    parts = match.groupdict()
    if "a" in parts:
        parts = dict(zip(order, (parts["a"], parts["b"], parts["c"]), strict=True))
    year = int(parts["y"])
    month = parts.get("m") or str(3 * int(parts.get("q", 1)) - 2)
    if len(parts["y"]) < 4:
        year += 1900 if year >= 69 else 2000
    try:
        if "w" in parts:
            return datetime.date.fromisocalendar(year, int(parts["w"]), 1).toordinal() - _EPOCH
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        return datetime.date(year, number, int(parts.get("d", 1))).toordinal() - _EPOCH
    except ValueError:
        return np.nan


class Timestamps(NamedTuple):
    days: np.ndarray
    seconds: np.ndarray
    """Since midnight, on the clock that the cell was written on."""
    offsets: np.ndarray
    """Seconds by which that clock is ahead of UTC, or NaN where a cell does not say."""


def read_moments(cells: Cells, order: str | None) -> Timestamps:
    """Dates or timestamps from a column that must hold one in every cell."""
    if (moments := _read_iso(cells.text.tolist())) is not None:
        return moments
    stamps = each_distinct(_split_stamp, cells.strings(), object)
    seconds = each_distinct(time_of_day, each(lambda stamp: stamp[1], stamps, object), float)
    dates = each(lambda stamp: stamp[0], stamps, object)
    orders = [order] if order else DATE_ORDERS
    # Five digits are a spreadsheet's count of days, unless the user gave an order.
    if order is None and all(map(_SERIAL.fullmatch, set(dates))):
        orders = ["serial"]
    readings = {o: each_distinct(lambda text, o=o: read_day(text, o), dates, float) for o in orders}
    faults = {o: np.isnan(days + seconds) for o, days in readings.items()}
    valid = [o for o in orders if not faults[o].any()]
    if not valid:
        raise InputError(
            f"{cells.cite(min(faults.values(), key=np.sum).argmax())}, which is not a date like "
            "the others. Correct it, or leave the row out with " + read_setting("where") + "."
        )
    for other in valid[1:]:
        choices = joined(" or ", (read_setting("date_order", order) for order in valid))
        fault = "which could be more than one date. Say which with " + choices + "."
        cells.refuse_any(readings[other] != readings[valid[0]], fault)
    offsets = each_distinct(_offset, each(lambda stamp: stamp[2], stamps, object), float)
    return Timestamps(readings[valid[0]], seconds, offsets)


def _read_iso(texts: list[str]) -> Timestamps | None:
    """Stamps that are all in ISO form, by pandas. It would guess the order of other dates."""
    matches = list(itertools.takewhile(bool, map(_ISO.fullmatch, texts)))
    if not texts or len(matches) < len(texts):
        return None
    import pandas as pd

    parts = np.array([match.groups("") for match in matches if match], object)
    wall = pd.to_datetime(parts[:, 0], format="ISO8601", errors="coerce")
    if wall.hasnans:
        return None
    days, micros = np.divmod(wall.as_unit("us").to_numpy().astype(np.int64), DAY * 10**6)
    return Timestamps(days.astype(float), micros / 1e6, each_distinct(_offset, parts[:, 1], float))


def _split_stamp(cell: str) -> tuple[str, str, str]:
    """A stamp's date, clock and zone."""
    if not (stamp := _STAMP.fullmatch(cell)):
        return "", "0:00", ""
    clock = (stamp["clock"] or "0:00").replace("h", ":")
    if digits := (stamp["digits"] or "").replace("-", ""):
        clock = f"{digits[:2]}:{digits[2:4]}:{digits[4:] or '00'}"
    return stamp["date"], clock, stamp["zone"] or ""


def _offset(zone: str) -> float:
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return 3600 * int(match[1] + match[2]) + 60 * int(match[1] + (match[3] or "0"))
    return 0 if zone else np.nan


def kind_of(cell: Cell) -> int:
    if not isinstance(cell, str):
        return NUMBER
    if cell.casefold() in MISSING_WORDS:
        return BLANK
    if is_number(cell):
        return NUMBER
    return TIME if is_time(cell) else WORD
