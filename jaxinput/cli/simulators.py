"""From the flags that name and set a simulator to one simulator for each design."""

import contextlib
import importlib.machinery
import inspect
import itertools
import math
import sys
import tomllib
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax

from jaxinput.cli.flags import SimulatorFlags, comma_list
from jaxinput.errors import InputError, check_choice
from jaxinput.external import Program, PythonSimulator
from jaxinput.simulation.base import PLAIN_PYTHON_HINT
from jaxinput.simulation.settings import with_constant_times
from jaxinput.simulators import AssembleToOrder, Formula, Inventory, Network, Queue

BUILT_IN: dict[str, Callable[..., Any]] = {
    "inventory": Inventory,
    "ato": AssembleToOrder,
    "queue": Queue,
    "network": Network,
}
_MOST_DESIGNS = 100


def build_designs(flags: SimulatorFlags) -> dict[str, Callable[..., Any]]:
    """The simulator for each combination of the values that ``--set`` gives."""
    build = _builder(flags)
    return {
        name: build(parse_settings(assignments, as_text=flags.command is not None))
        for name, assignments in split_designs(flags.settings or []).items()
    }


def split_designs(assignments: Sequence[str]) -> dict[str, list[str]]:
    """Each combination of the comma-separated values, under a name for it."""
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
        # With its sign, a number of servers is a change to a roster.
        is_change = name == "servers" and text.startswith("+")
        holder[key] = text if as_text or is_change else _value(text)
    return settings


def _builder(flags: SimulatorFlags) -> Callable[[dict[str, Any]], Callable[..., Any]]:
    if sum(given is not None for given in (flags.sim, flags.formula, flags.command)) != 1:
        raise InputError("Name one simulator, with --sim, --formula or --command.")
    name = flags.sim or ""
    is_plain = flags.plain or flags.stream
    is_network = name.lower().endswith(".toml")
    is_file = not is_network and (":" in name or name.endswith(".py"))
    limits = {limit: getattr(flags, limit) for limit in ("workers", "timeout", "keep")}
    if is_plain and not is_file:
        raise InputError("--plain and --stream are for your own function, --sim FILE.py:FUNCTION.")
    if flags.scheduler is not None and not is_plain:
        raise InputError("--scheduler is for a simulator in plain Python. Add --plain.")
    if flags.command is not None:
        return lambda settings: Program(flags.command or "", settings, **limits)
    if not is_plain and any(limit is not None for limit in limits.values()):
        raise InputError("--workers, --timeout and --keep are for --plain, --stream and --command.")
    if flags.formula is not None:
        return partial(Formula, flags.formula)
    if is_network:
        return lambda settings: Network.from_file(name, **settings)
    if not is_file:
        check_choice("simulator", name, [*BUILT_IN, "NETWORK.toml", "FILE.py:FUNCTION"])
        return partial(_built_in, name)
    path, function = _user_function(name)
    if is_plain:
        return lambda settings: PythonSimulator(
            partial(function, **settings), stream=flags.stream, client=flags.scheduler, **limits
        )
    return partial(_traced, path, function)


def _built_in(name: str, settings: dict[str, Any]) -> Callable[..., Any]:
    for setting in settings:
        check_choice(f"{name} setting", setting, inspect.signature(BUILT_IN[name]).parameters)
    return BUILT_IN[name](**with_constant_times(settings))


def _user_function(reference: str) -> tuple[Path, Callable[..., Any]]:
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"Name the function too, as FILE.py:FUNCTION, not {reference!r}.")
    path = Path(file)
    if not path.is_file():
        raise InputError(f"There is no simulator file {path}. Check the path.")
    # As when Python runs a script, it can import the files beside it.
    sys.path.append(str(path.resolve().parent))
    with _running_user_code(path):
        members = _import_file(path)
    functions = [key for key, value in members.items() if callable(value)]
    check_choice(f"function in {path}", name, functions)
    return path, members[name]


def _traced(
    path: Path, function: Callable[..., Any], settings: dict[str, Any]
) -> Callable[..., Any]:
    def simulate(key: Any, inputs: Any) -> Any:
        with _running_user_code(path):
            return function(key, inputs, **settings)

    return simulate


def _import_file(path: Path) -> dict[str, Any]:
    module = sys.modules["jaxinput_simulator"] = types.ModuleType("jaxinput_simulator")
    module.__file__ = str(path)
    importlib.machinery.SourceFileLoader(module.__name__, str(path)).exec_module(module)
    return vars(module)


@contextlib.contextmanager
def _running_user_code(path: Path) -> Iterator[None]:
    """Report a failure in a user's file as bad input, with its line."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise  # explained where the function is traced
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        cause = error.message if isinstance(error, InputError) else str(error)
        failure = f"The simulator failed in {where}: {type(error).__name__}: " + cause
        raise InputError(
            failure + ". It is called as function(key, inputs), with any --set values as "
            "keywords. " + PLAIN_PYTHON_HINT
        ) from error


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
