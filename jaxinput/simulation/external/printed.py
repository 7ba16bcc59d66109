"""Find the outputs in what a program printed."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxinput.simulation.host import Outcome
from jaxinput.simulation.outputs import SCALAR_NAME, OutputError, named_outputs

# Fortran writes a double's exponent with a D.
_NUMBER = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|(?:nan|inf(?:inity)?)\b)"
_BARE = re.compile(rf"(?:\[1\] +)?({_NUMBER})", re.IGNORECASE)  # R prints "[1] 2.5"
_VECTOR = re.compile(rf"\[\s*{_NUMBER}(?:[\s,]+{_NUMBER})*\s*\]", re.IGNORECASE)
_UNIT = r"%(?: [^\d=]*)?|(?:[^\W\d]|[$€£¥°/(])[^\d=]*"
_QUANTITY = re.compile(rf"[$€£¥]?((?>{_NUMBER}))\s*({_UNIT})?[.,;]?", re.IGNORECASE)
_CLOCK = re.compile(r"(?:(\d+) days?, )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_NAME = r"[^\W\d][\w .%/()-]*?(?:\[[^][]+\])?"
_NAMED = re.compile(rf"({_NAME}) *([=:,\t])\s*((?:\[\s*|[$€£¥])?{_NUMBER}.*)", re.IGNORECASE)
_BETWEEN_PAIRS = re.compile(r"(?<![,;\s])[,;\s]+(?=[^\W\d]\w* ?=)")
# In "fill rate 0,946" and "took 2:05", what looks like the end of a name begins a number.
_SPLIT_NUMBER = re.compile(r"[ (]-?[\d.]+,\d[^]]*$|\d,\d[\d.]* +[-\d]|\d +-?[\d.]+,\d")
_TIME = re.compile(r"[^=:]*[ T]\d+:\d\d")
_DATE_OR_VERSION = re.compile(r"\d+([-/.])\w+\1\d")
_MULTIPLE = re.compile(r"(?:[kKMB]|bn|thousand|[mb]illion)\b(?!/)")
_LONGEST_LINE = 500
_LONGEST_VECTOR = 30_000
_FORMS = "Print one number, lines of NAME=NUMBER or NAME=[NUMBER, …], or JSON"


class _Printed(NamedTuple):
    line: str
    name: str
    value: float | list[float] | None
    """None where it begins as a number, and cannot be read as one."""
    unit: str = ""


def read_outputs(text: str, units: dict[str, str] | None = None) -> Outcome:
    """Other lines, such as a log's, are passed over. What could be read two ways is refused.

    ``units`` gains what each output was printed in, such as "min", or "" for a plain number.
    """
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        return f"it printed nothing. {_FORMS}"
    documents = [_json(candidate) for candidate in (text, lines[-1])]
    for document in documents:
        if isinstance(document, dict) and document:
            return _named(document)
    before_last = [_json(candidate) for candidate in ("\n".join(lines[:-1]), *lines[-2:-1])]
    if _BARE.fullmatch(lines[-1]) and any(isinstance(each, dict) for each in before_last):
        return f"it printed {lines[-1][:80]!r} after its JSON. {_FORMS}"
    short = [line for line in lines if len(line) <= _LONGEST_LINE or _may_be_vector(line)]
    printed = [each for line in short for each in _printed_in(line)]
    # A name that is printed again and again is a log of some state.
    counts = Counter(each.name for each in printed)
    outputs = [each for each in printed if counts[each.name] == 1]
    for each in outputs:
        if each.value is None:
            return (
                f"it printed {each.line[:80]!r}, which is not plainly one number. Print "
                "NAME=NUMBER, with a decimal point and no commas, or a time as 0:04:12"
            )
    has_answer = bool(_BARE.fullmatch(lines[-1]))
    for each in printed:
        is_plain = isinstance(each.value, float) and not each.unit and each.line.count("=") < 2
        if counts[each.name] > 1 and is_plain and (each.name == SCALAR_NAME or not has_answer):
            return (
                f"it printed several numbers without a name of their own, as in "
                f"{each.line[:80]!r}. {_FORMS}"
            )
    if outputs:
        if units is not None:
            units.update({each.name: each.unit for each in outputs})
        return _named({each.name: each.value for each in outputs})
    for document in documents:
        if isinstance(document, list) and document[1:]:
            return _named(document)
    return f"it printed {lines[-1][:80]!r}, which holds no output. {_FORMS}"


def _printed_in(line: str) -> Iterator[_Printed]:
    if bare := _BARE.fullmatch(line):
        yield _Printed(line, SCALAR_NAME, _number(bare[1]))
    for pair in _pairs(line):
        if not (match := _NAMED.fullmatch(pair)) or _TIME.match(pair):
            continue
        name, sign, value = match.groups()
        is_vector = _VECTOR.fullmatch(value)
        quantity = _QUANTITY.fullmatch(value)
        if (is_vector or quantity) and _SPLIT_NUMBER.search(pair):
            yield _Printed(line, name, None)
        elif is_vector:
            yield _Printed(line, name, list(map(_number, re.split(r"[\s,]+", value[1:-1].strip()))))
        elif clock := _CLOCK.fullmatch(value):
            days, hours, minutes, seconds = map(float, clock.groups("0"))
            yield _Printed(line, name, ((days * 24 + hours) * 60 + minutes) * 60 + seconds, "s")
        elif _DATE_OR_VERSION.match(value) or _is_prose(sign, value):
            continue
        elif quantity and not _MULTIPLE.match(unit := (quantity[2] or "").rstrip(".,;")):
            yield _Printed(line, name, _number(quantity[1]) / (100 if "%" in unit else 1), unit)
        else:
            yield _Printed(line, name, None)


def _pairs(line: str) -> list[str]:
    """A line such as "wait=4.2, cost=3" holds two."""
    name, sign, rest = line.partition("=")
    first, *others = _BETWEEN_PAIRS.split(rest)
    return [name + sign + first, *others]


def _is_prose(sign: str, value: str) -> bool:
    """As in "Warning: 3 items were late" and "Done, 2 errors"."""
    if sign == ",":
        return not re.fullmatch(rf"{_NUMBER}%?", value, re.IGNORECASE)
    return sign != "=" and bool(re.match(r"\d+ +[^\W\d]+,? +(?!per |\d+ ?[ms])", value))


def _may_be_vector(line: str) -> bool:
    return (
        line.endswith("]") and len(line) <= _LONGEST_VECTOR and 0 < line.rfind("[") <= _LONGEST_LINE
    )


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def _json(text: str) -> Any:
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return None


def _named(found: Any) -> Outcome:
    try:
        return {name: float(value) for name, value in named_outputs(_nulls_as_nan(found)).items()}
    except (OutputError, RecursionError) as error:
        return f"it printed {error}"


def _nulls_as_nan(found: Any) -> Any:
    if isinstance(found, dict):
        return {name: _nulls_as_nan(part) for name, part in found.items()}
    if isinstance(found, list):
        return list(map(_nulls_as_nan, found))
    return float("nan") if found is None else found
