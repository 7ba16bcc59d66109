"""From ``--set`` to a simulator's settings, or to those of several designs."""

import contextlib
import itertools
import math
import tomllib
from collections.abc import Sequence
from typing import Any

from jaxinput.cli.options import comma_list
from jaxinput.errors import InputError

_MOST_DESIGNS = 100


def split_designs(assignments: Sequence[str]) -> dict[str, list[str]]:
    """Each combination of the values that stand apart by commas, under a name for it."""
    choices = []
    for assignment in assignments:
        target, equals, text = assignment.partition("=")
        values = _alternatives(text)
        if len(set(values)) < len(values):
            raise InputError(f"--set {assignment} repeats a value. Write a list in brackets.")
        choices.append([target.strip() + equals + value for value in values])
    if (count := math.prod(map(len, choices))) > _MOST_DESIGNS:
        raise InputError(f"--set gives {count:,} designs. Compare at most {_MOST_DESIGNS}.")
    varied = [len(values) > 1 for values in choices]
    return {
        " ".join(itertools.compress(design, varied)): list(design)
        for design in itertools.product(*choices)
    }


def parse_settings(assignments: Sequence[str], *, as_text: bool = False) -> dict[str, Any]:
    """``name=value`` sets a parameter, and ``name.column=value`` one entry of a dict."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        target, equals, text = (part.strip() for part in assignment.partition("="))
        name, dot, column = target.partition(".")
        name = name.replace("-", "_")
        if not (equals and name and text):
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}.")
        holder, key = (settings.setdefault(name, {}), column) if dot else (settings, name)
        if not isinstance(holder, dict) or key in holder:
            raise InputError(f"--set gives {name} more than once. To compare values, write a=1,2.")
        holder[key] = text if as_text else _value(text)
    return settings


def _alternatives(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    values = [""]
    depth = 0
    quoted = False
    for char in text:
        quoted ^= char == '"'
        depth += 0 if quoted else (char in "[({") - (char in "])}")
        if char == "," and not (depth or quoted):
            values.append("")
        else:
            values[-1] += char
    return [value.strip() for value in values]


def _value(text: str) -> Any:
    """A TOML value, except that words need no quotes."""
    with contextlib.suppress(ValueError):
        value = tomllib.loads(f"value = {text}")["value"]
        if isinstance(value, int | float | str | list):
            return value
    with contextlib.suppress(ValueError):
        return float(text)
    if text.startswith("[") and text.endswith("]"):
        return [_value(item) for item in comma_list(text[1:-1])]
    if "," in text:
        raise InputError(f"Write a list in brackets, as [{text}], and decimals with a point.")
    return {"true": True, "false": False}.get(text.lower(), text)
