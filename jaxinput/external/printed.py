"""Find the outputs in what a program printed."""

import json
import re
from collections import Counter
from typing import Any

from jaxinput.outputs import SCALAR_NAME, OutputError, named_outputs
from jaxinput.simulators.host import Outcome

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_BARE = re.compile(rf"(?:\[1\] +)?({_NUMBER})", re.IGNORECASE)  # R prints "[1] 2.5"
_NAME = r"[^\W\d][\w .%/()-]*?(?:\[[^][]+\])?"
_VECTOR = rf"\[\s*{_NUMBER}(?:[\s,]+{_NUMBER})*\s*\]"
_NAMED = re.compile(rf"({_NAME}) *[=:,\t]\s*({_NUMBER}|{_VECTOR})", re.IGNORECASE)
# In "fill rate 0,946" and "took 2:05", what looks like the end of a name begins a number.
_SPLIT_NUMBER = re.compile(r"[ (]-?[\d.]+,\d[^]]*$|\d,\d[\d.]* +[-\d]|\d +-?[\d.]+,\d")
_TIME = re.compile(r" \d+:\d\d(?:\.\d+)?$")
_LONGEST_LINE, _LONGEST_VECTOR = 500, 30_000
_FORMS = "Print one number, lines of NAME=NUMBER or NAME=[NUMBER, …], or JSON"


def read_outputs(text: str) -> Outcome:
    """Other lines, such as a log's, are passed over. What could be read two ways is refused."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        return f"it printed nothing. {_FORMS}"
    documents = [_json(candidate) for candidate in (text, lines[-1])]
    for found in documents:
        if isinstance(found, dict) and found:
            return _named(found)
    short = [line for line in lines if len(line) <= _LONGEST_LINE or _may_be_vector(line)]
    bare = [match[1] for line in short if (match := _BARE.fullmatch(line))]
    matches = [m for m in map(_NAMED.fullmatch, short) if m and not _TIME.search(m[0])]
    if split := next((match[0] for match in matches if _SPLIT_NUMBER.search(match[0])), None):
        return (
            f"it printed {split[:80]!r}, where a comma may be part of a number. Print NAME=NUMBER, "
            "with a decimal point and no commas"
        )
    named = [(match[1], match[2]) for match in matches]
    scalars = [pair for pair in named if "[" not in "".join(pair)]
    if len(bare) == 1 and (not scalars or _BARE.fullmatch(lines[-1])):
        return {SCALAR_NAME: float(bare[0])}
    # A vector that is printed again and again is a log of some state.
    counts = Counter(name for name, _ in named)
    named = [pair for pair in named if counts[pair[0]] == 1 or pair in scalars]
    if named and not bare and len(dict(named)) == len(named):
        return _named({name: _numbers(text) for name, text in named})
    if bare or counts:
        return f"it printed several numbers without a name of their own. {_FORMS}"
    for found in documents:
        if isinstance(found, list) and found[1:]:
            return _named(found)
    return f"it printed {lines[-1][:80]!r}, which holds no output. {_FORMS}"


def _may_be_vector(line: str) -> bool:
    return (
        line.endswith("]") and len(line) <= _LONGEST_VECTOR and 0 < line.rfind("[") <= _LONGEST_LINE
    )


def _numbers(text: str) -> float | list[float]:
    return list(map(float, re.split(r"[\s,]+", text[1:-1].strip()))) if "[" in text else float(text)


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
