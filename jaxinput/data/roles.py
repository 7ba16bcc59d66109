"""Tell, by name and values together, the numbers that label rows from those that measure them."""

import re

import numpy as np

from jaxinput.data.times import read_day

_IDENTIFIERS = {"id", "uuid", "guid", "ref", "sku", "ean", "code", "zip", "postcode", "phone"}
_COUNTERS = {"no", "nr", "num", "number", "#", "index", "idx", "row", "rownames", "key", "serial"}
_COUNTERS |= {"obs", "observation", "record", "seq", "case", "run", "replication", "draw"}
_PERIODS = {"day", "week", "month", "year", "period"}
_DATES = {"date", "datum", "fecha", "datetime", "timestamp"}
_LASTING = {"duration", "elapsed", "service", "wait", "waiting", "length", "delay", "handle"}
_LASTING |= {"handling", "talk", "hold", "cycle", "lead", "processing", "repair", "downtime"}
_LASTING |= {"interarrival", "gap", "dauer"}
_INSTANTS = {"start", "end", "begin", "finish", "arrival", "entry", "exit", "at", "timestamp"}
_LONG_RISE = 10
_LONG_COUNT = 20


def _words(name: str) -> list[str]:
    """Split at punctuation and at capitals: "OrderID" is order and id."""
    return re.findall(r"[^\W_]+|#", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]


def is_identifier(name: str, observed: np.ndarray, rows: np.ndarray) -> bool:
    """Values alone never decide, since counts may happen to be distinct or in order."""
    words = _words(name)
    if not _is_whole(observed):
        return False
    if has_identifier_name(name):
        return True
    counts = counts_rows(observed, rows)
    # Rows that were left out before the file was saved leave gaps in the numbering.
    rises = len(observed) >= _LONG_RISE and bool((np.diff(observed[rows.argsort()]) > 0).all())
    if name == "x0":
        return counts
    if name == "Unnamed: 0" or (len(words) == 1 and words[0] in _PERIODS):
        return counts or rises
    # "Order no" numbers orders, but a column called just "number" may well count something.
    numbered = len(words) > 1 and words[-1] != "index" and observed.min() >= 1000
    distinct = len(np.unique(observed)) == len(observed)
    return words[-1] in _COUNTERS and (counts or rises or (distinct and numbered))


def has_identifier_name(name: str) -> bool:
    words = _words(name)
    return (words[-1] in _IDENTIFIERS or words[0] == "id") and not {"of", "per", "by"} & set(words)


def counts_rows(observed: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the values go up by 1 a row in the source, whatever was sorted or filtered since."""
    steps = np.diff(observed[rows.argsort()])
    apart = np.diff(np.sort(rows))
    return len(observed) > 2 and bool(((steps == 1) | (steps == apart)).all())


def is_row_counter(observed: np.ndarray, rows: np.ndarray, *, is_first: bool) -> bool:
    """Whether the values rise by 1 a row for longer than measurements would, under any name."""
    is_usual = is_first and len(observed) > 0 and observed.min() in (0, 1)
    return len(observed) >= (_LONG_RISE if is_usual else _LONG_COUNT) and counts_rows(
        observed, rows
    )


def names_a_date(name: str) -> bool:
    return bool(set(_words(name)) & (_DATES | _PERIODS))


def is_numeric_date(name: str, observed: np.ndarray) -> bool:
    """Years, dates such as 20240131, a spreadsheet's day numbers, or seconds since 1970."""
    words = set(_words(name))
    low = observed.min()
    high = observed.max()
    if words == {"year"} and _is_whole(observed) and 1900 <= low <= high <= 2100:
        return True
    if words & _DATES and (20_000 <= low <= high < 70_000 or 5e8 <= low <= high < 5e12):
        return True
    if not (words & _DATES or words <= _PERIODS) or not _is_whole(observed) or low < 100_000:
        return False
    texts = [f"{value:.0f}" for value in np.unique(observed)[:1000]]
    months = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", text) for text in texts)
    return months or not any(np.isnan(read_day(text, "ymd")) for text in texts)


def names_a_duration(name: str) -> bool | None:
    """Whether a column of clock readings is named as lengths of time; None if it does not say."""
    words = set(_words(name))
    if words & _INSTANTS and not words & {"inter", "duration"}:
        return False
    return True if words & (_LASTING | {"inter"}) else None


def _is_whole(observed: np.ndarray) -> bool:
    return bool((observed == observed.round()).all())
