"""One unit for every duration in a table, whatever its column's name or its cells say."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, folded
from jaxinput.data.notes import Notes
from jaxinput.data.options import ReadOptions
from jaxinput.data.spelling import MISSING_WORDS, read_number
from jaxinput.errors import InputError
from jaxinput.notes import info
from jaxinput.runtime.log_terms import SECONDS
from jaxinput.runtime.text import listing, quoted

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
_LASTING = _WORK | _GAPS | {"time", "wait", "waiting", "waited", "queue", "hold", "delay", "lead"}
_LASTING |= {"elapsed", "length", "cycle", "downtime", "patience", "setup", "latency"}
_FILLERS = {"time", "times", "length", "of", "call", "job", "total"}
# Busy servers. The higher limit is for work so short that it looks like a number of minutes.
_ABSURD_LOAD = 0.01
_DOUBTFUL_LOAD = 0.1
_SHORT_WORK = 100
_HEAVY_LOAD = 30
_LEAST_FOR_LOAD = 10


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


def in_one_unit(name: str, values: np.ndarray, options: ReadOptions, notes: Notes) -> np.ndarray:
    """A column's numbers, converted if they are durations of another unit than the table's."""
    if options.units.get(name, options.time_unit) == options.time_unit:
        return values
    template = info(
        "durations-converted",
        f"Converted to {options.time_unit}, the table's unit of time: {{}}. Choose it with "
        "`read_table(time_unit=…)`.",
    )
    notes.group(template, f"{name!r} from {options.units[name]}", name)
    return values * seconds_in(name, options) / SECONDS[options.time_unit]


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
            f'be {each}. Give the unit, as in `read_table(time_unit="{likely}")`.'
        )


def _unit_of(cells: Cells, *, is_stamp: bool) -> str | None:
    """That of a column of numbers, as in "4.5 min" or under "service_min"."""
    sample = cells.take(slice(None, None, 1 + len(cells) // 200)).strings().tolist()
    numbers = [
        read_number(cell, ".") or read_number(cell, ",")
        for cell in sample
        if cell.casefold() not in MISSING_WORDS
    ]
    numbers = [number for number in numbers if number]
    if not numbers:
        return None
    if written := next((number.unit for number in numbers if number.unit), None):
        return _SPELLINGS.get(written) or _SPELLINGS.get(f"{written}s")
    is_flag = {number.value for number in numbers} <= {0, 1}
    return _named_unit(cells.name, is_stamp=is_stamp, is_flag=is_flag)


def _named_unit(name: str, *, is_stamp: bool, is_flag: bool) -> str | None:
    """Alone, "min" may be a minimum, "h" a height, "days" an age and "after_hours" a flag."""
    words = name_words(name)
    place = next((n for n in reversed(range(len(words))) if words[n] in _SPELLINGS), None)
    if place is None:
        return None
    word = words[place]
    before = words[max(place - 1, 0)]
    is_lasting = is_stamp or bool(_LASTING & set(words))
    if before == "per" or (re.search(rf"/ ?{word}", name.lower()) and before not in _LASTING):
        return None
    is_last = place == len(words) - 1
    if len(word) > 3 and word != "days":
        is_clear = is_lasting or not is_flag
    else:
        is_bracketed = re.search(rf"[(\[](?:in )?{word}\.?[)\]]", name.lower()) and word != "days"
        is_clear = (is_lasting and (is_last or word == "days")) or bool(is_bracketed)
    return _SPELLINGS[word] if is_clear else None


def name_words(name: str) -> list[str]:
    """Split at punctuation and at capitals: "ServiceMin" is service and min."""
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
