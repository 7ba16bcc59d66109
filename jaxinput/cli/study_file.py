"""A study written in TOML. It names simulators as the command's flags do."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxinput.cli.simulator_flags import SimulatorFlags
from jaxinput.cli.simulators import build_designs
from jaxinput.cli.sources import SPEC_SUFFIX, load_file
from jaxinput.errors import InputError
from jaxinput.inference.posterior import Posterior
from jaxinput.storage.spec_file import read_spec
from jaxinput.storage.toml_file import check_keys, check_version, reading_toml
from jaxinput.studies.definition import Method, Problem, Study

VERSION = 1

_SIMULATOR_KEYS = {
    "sim": str,
    "formula": str,
    "command": str,
    "set": list,
    "plain": bool,
    "stream": bool,
}
_TYPES = _SIMULATOR_KEYS | {"name": str, "model": str, "output": str, "dependence": str}
_TYPE_NAMES = {str: "text in quotes", list: "a list", bool: "true or false"}


def read_study(path: Path) -> Study:
    with reading_toml(path) as content:
        check_version(content, VERSION)
        check_keys("the study", content, ["version", *_fields(Study)])
        settings = {name: value for name, value in content.items() if name != "version"}
        settings["problems"] = [
            problem
            for entry in _tables(
                content, "problems", [*_fields(Problem), *_SIMULATOR_KEYS, "timeout"]
            )
            for problem in _problems(entry, path.parent)
        ]
        if "methods" in content:
            entries = _tables(content, "methods", _fields(Method))
            settings["methods"] = [Method(**entry) for entry in entries]
        return Study(**settings)


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name != "simulator"]


def _tables(content: dict[str, Any], name: str, known: list[str]) -> list[dict[str, Any]]:
    if not isinstance(entries := content.get(name), list):
        raise InputError(f"Give each of the {name} a table that begins with [[{name}]].")
    for entry in entries:
        check_keys(f"[[{name}]]", entry, known)
        for key in entry.keys() & _TYPES.keys():
            if not isinstance(entry[key], _TYPES[key]):
                raise InputError(f"{key} must be {_TYPE_NAMES[_TYPES[key]]}, not {entry[key]!r}.")
    return entries


def _problems(entry: dict[str, Any], folder: Path) -> Iterator[Problem]:
    """One for each combination of the settings' values. Paths start from the study file."""
    entry = dict(entry)
    if "model" not in entry:
        raise InputError('A problem needs its true model, as in model = "demand.toml".')
    source = folder / entry.pop("model")
    model = read_spec(source) if source.suffix.lower() == SPEC_SUFFIX else load_file(source)
    name = entry.pop("name", source.stem)

    flags = {key: entry.pop(key) for key in (*_SIMULATOR_KEYS, "timeout") if key in entry}
    if ":" in flags.get("sim", ""):
        flags["sim"] = str(folder / flags["sim"])
    settings = list(map(str, flags.pop("set", [])))
    designs = build_designs(SimulatorFlags(settings=settings, **flags))
    if len(designs) > 1 and "truth" in entry:
        raise InputError(f"One truth cannot serve all the settings of {name!r}. Leave it out.")
    for design, simulator in designs.items():
        label = f"{name}, {design}" if len(designs) > 1 else name
        truth = model.model if isinstance(model, Posterior) else model
        yield Problem(label, truth, simulator, **entry)
