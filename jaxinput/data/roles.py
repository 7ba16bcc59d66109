"""What a column's name and values together say it is: a label, a date, or a time in some unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, folded
from jaxinput.data.options import ReadOptions
from jaxinput.data.spelling import read_either_way
from jaxinput.data.times import read_day
from jaxinput.errors import InputError
from jaxinput.notes import read_setting
from jaxinput.runtime.log_terms import SECONDS
from jaxinput.runtime.text import listing, quoted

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

_LENGTHS = {"ms": 0.001, **SECONDS}
_SPELLINGS = {
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("s", "sec", "secs", "seconds", "sekunden"), "s"),
    **dict.fromkeys(("min", "mins", "minutes", "minuten"), "min"),
    **dict.fromkeys(("h", "hr", "hrs", "hours", "stunden"), "h"),
    **dict.fromkeys(("d", "days"), "d"),
}
_WORK = {"service", "ser", "svc", "duration", "handle", "handling", "talk", "processing"}
_WORK |= {"repair", "treatment", "consultation", "stay", "los", "work", "dauer", "wrap"}
_GAPS = {"interarrival", "inter", "gap"}
_DURATIONS = _WORK | _GAPS | {"time", "wait", "waiting", "waited", "queue", "hold", "delay", "lead"}
_DURATIONS |= {"elapsed", "length", "cycle", "downtime", "patience", "setup", "latency"}
_FILLERS = {"time", "times", "length", "of", "call", "job", "total"}
# Busy servers. The higher limit is for work so short that it looks like a number of minutes.
_ABSURD_LOAD = 0.01
_DOUBTFUL_LOAD = 0.1
_SHORT_WORK = 100
_HEAVY_LOAD = 30
_LEAST_FOR_LOAD = 10


def name_words(name: str, word: str = r"[^\W_]+") -> list[str]:
    """Split at punctuation and at capitals: "OrderID" is order and id."""
    return re.findall(word, re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _words(name: str) -> list[str]:
    """At least one word. The sign # counts as one, since it marks a counter."""
    return name_words(name, r"[^\W_]+|#") or [""]


def is_identifier(name: str, observed: np.ndarray, rows: np.ndarray) -> bool:
    """Whether numbers label the rows. Values alone never decide, since counts may be distinct."""
    words = _words(name)
    if not is_whole(observed):
        return False
    if has_identifier_name(name):
        return True
    counts = _counts_rows(observed, rows)
    # Rows that were left out before the file was saved leave gaps in the numbering.
    rises = len(observed) >= _LONG_RISE and bool((np.diff(observed[rows.argsort()]) > 0).all())
    if name == "x0":
        return counts
    if name == "Unnamed: 0" or (len(words) == 1 and words[0] in _PERIODS):
        return counts or rises
    # "Order no" numbers orders, but a column called just "number" may well count something.
    numbered = len(words) > 1 and words[-1] != "index" and observed.min() >= 1000
    return words[-1] in _COUNTERS and (counts or rises or (numbered and not has_repeats(observed)))


def has_identifier_name(name: str) -> bool:
    words = _words(name)
    return (words[-1] in _IDENTIFIERS or words[0] == "id") and not {"of", "per", "by"} & set(words)


def _counts_rows(observed: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the values go up by 1 a row in the source, whatever was sorted or filtered since."""
    steps = np.diff(observed[rows.argsort()])
    apart = np.diff(np.sort(rows))
    return len(observed) > 2 and bool(((steps == 1) | (steps == apart)).all())


def is_row_counter(values: np.ndarray, rows: np.ndarray, *, is_first: bool) -> bool:
    """Whether the values rise by 1 a row for longer than measurements would, under any name."""
    if len(values) < _LONG_RISE or (values % 1).any():
        return False
    is_usual = is_first and values.min() in (0, 1)
    return (is_usual or len(values) >= _LONG_COUNT) and _counts_rows(values, rows)


def names_a_date(name: str) -> bool:
    return bool(set(_words(name)) & (_DATES | _PERIODS))


def is_numeric_date(name: str, observed: np.ndarray) -> bool:
    """Years, dates such as 20240131, a spreadsheet's day numbers, or seconds since 1970."""
    words = set(_words(name))
    low = observed.min()
    high = observed.max()
    if words == {"year"} and is_whole(observed) and 1900 <= low <= high <= 2100:
        return True
    if words & _DATES and (20_000 <= low <= high < 70_000 or 5e8 <= low <= high < 5e12):
        return True
    if not (words & _DATES or words <= _PERIODS) or not is_whole(observed) or low < 100_000:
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


def is_whole(observed: np.ndarray) -> bool:
    return bool((observed == observed.round()).all())


def has_repeats(values: np.ndarray) -> bool:
    return len(np.unique(values)) < len(values)


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def with_one_unit(columns: Sequence[Cells], options: ReadOptions) -> ReadOptions:
    """Settle the table's unit of time, and find the columns that state their own.

    Unless a unit is stated, only a log or a table of gaps is converted: other tables feed formulas
    that may count on each column's own unit.
    """
    if options.counts is not None or options.long or options.items_in_rows:
        return options
    stamps = set(map(folded, (*options.arrivals, *options.log[2:])))
    used = stamps | set(map(folded, (*options.columns, *options.patience[:1])))
    if options.columns or options.log:
        columns = [cells for cells in columns if folded(cells.name) in used]
    has_gaps = any(_GAPS & set(name_words(cells.name)) for cells in columns)
    if not (options.is_unit_stated or stamps or options.patience or has_gaps):
        return options
    maxima = {tuple(name_words(cells.name)) for cells in columns if "max" in name_words(cells.name)}
    units = {
        cells.name: unit
        for cells in columns
        if (unit := _unit_of(cells, is_stamp=folded(cells.name) in stamps))
        and folded(cells.name) != folded(options.classes or "")
        and (*name_words(cells.name)[:-1], "max") not in maxima
    }
    shared = set(units.values())
    if not options.is_unit_stated and len(shared) == 1 and shared <= SECONDS.keys():
        options = replace(options, time_unit=shared.pop())
    return replace(options, units=units)


def seconds_in(name: str, options: ReadOptions) -> float:
    """The length of the unit of a column of plain numbers."""
    return _LENGTHS[options.units.get(name, options.time_unit)]


def check_load(gaps: np.ndarray, plain: Mapping[str, np.ndarray], options: ReadOptions) -> None:
    """Refuse work of no stated unit whose load is absurd in the unit that would be assumed."""
    work = {
        name: np.nanmean(values)
        for name, values in plain.items()
        if _WORK & set(name_words(name))
        and set(name_words(name)) <= _WORK | _FILLERS
        and np.isfinite(values).any()
    }
    if options.is_unit_stated or len(gaps) < _LEAST_FOR_LOAD or not gaps.any():
        return
    mean = sum(work.values())
    loads = {unit: mean * seconds / gaps.mean() for unit, seconds in SECONDS.items()}
    least = _DOUBTFUL_LOAD if mean < _SHORT_WORK else _ABSURD_LOAD
    # Only another column's name can have chosen a longer unit, and it need not hold for these.
    most = np.inf if options.time_unit == "s" else _HEAVY_LOAD
    if mean > 0 and not least <= loads[options.time_unit] <= most:
        each = listing(
            f"{load:,.0f} in {unit}" if load >= 100 else f"{load:.2g} in {unit}"
            for unit, load in loads.items()
        )
        likely = next((unit for unit, load in loads.items() if load >= _DOUBTFUL_LOAD), "d")
        raise InputError(
            f"No unit is given for {quoted(work)}. The load, or mean number of busy servers, would "
            f"be {each}. Give the unit, as in " + read_setting("time_unit", likely) + "."
        )


def _unit_of(cells: Cells, *, is_stamp: bool) -> str | None:
    """The unit of time of a column of numbers, as in "4.5 min" or under "service_min"."""
    sample = cells.take(slice(None, None, 1 + len(cells) // 200)).strings().tolist()
    numbers = list(filter(None, map(read_either_way, sample)))
    if not numbers:
        return None
    if written := next((number.unit for number in numbers if number.unit), None):
        return _SPELLINGS.get(written) or _SPELLINGS.get(f"{written}s")
    is_flag = {number.value for number in numbers} <= {0, 1}
    return _named_unit(cells.name, is_stamp=is_stamp, is_flag=is_flag)


def _named_unit(name: str, *, is_stamp: bool, is_flag: bool) -> str | None:
    """The unit in a name. Alone, "min" may be a minimum, "h" a height, and "days" an age."""
    words = name_words(name)
    place = next((n for n in reversed(range(len(words))) if words[n] in _SPELLINGS), None)
    if place is None:
        return None
    word = words[place]
    before = words[max(place - 1, 0)]
    is_lasting = is_stamp or bool(_DURATIONS & set(words))
    if before == "per" or (re.search(rf"/ ?{word}", name.lower()) and before not in _DURATIONS):
        return None
    is_last = place == len(words) - 1
    if len(word) > 3 and word != "days":
        # A flag may have a name such as "after_hours".
        is_clear = is_lasting or not is_flag
    else:
        is_bracketed = re.search(rf"[(\[](?:in )?{word}\.?[)\]]", name.lower()) and word != "days"
        is_clear = (is_lasting and (is_last or word == "days")) or bool(is_bracketed)
    return _SPELLINGS[word] if is_clear else None
