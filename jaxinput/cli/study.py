"""``jaxinput study``, and a study written in TOML, which names simulators as the flags do."""

import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxinput as ji
from jaxinput.cli.flags import Json, ReadFlags, Report, Seed, SimulatorFlags
from jaxinput.cli.printing import print_json, print_text, reworded, write_report
from jaxinput.errors import InputError
from jaxinput.runtime.text import as_text, printable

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


def study(
    name: Annotated[
        str,
        Argument(
            metavar="NAME|STUDY.toml", help="A built-in study such as calibration, or your own."
        ),
    ],
    output: Annotated[
        Path,
        Option(
            "-o", "--output", metavar="DIR", help="The study's folder. A rerun resumes from it."
        ),
    ],
    reading: ReadFlags,
    population: Annotated[
        list[Path] | None,
        Option(
            metavar="DATA", help="With calibration: draw data from this table. May be repeated."
        ),
    ] = None,
    macroreps: Annotated[
        int | None, Option(help="The macro-replications of each cell, in place of the study's.")
    ] = None,
    full: Annotated[bool, Option("--full", help="Run a built-in study at its full size.")] = False,
    workers: Annotated[int | None, Option(help="Start this many Dask workers here.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    batch: Annotated[
        int | None, Option(help="The macro-replications that are run and written together.")
    ] = None,
    report: Report = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Draw data from a known truth many times over, and score the intervals."""
    from jaxinput.cli.sources import seed_key
    from jaxinput.studies.result import blocks

    chosen = read_study(Path(name)) if name.lower().endswith(".toml") else name
    sizes: dict[str, Any] = {"macroreps": macroreps, "workers": workers, "batch": batch}
    if not population and reading != ReadFlags():
        raise InputError("The flags for reading a table go with --population.")
    paths = population or []
    is_distinct = len({path.stem for path in paths}) == len(paths)
    tables = {path.stem if is_distinct else str(path): reading.read(path) for path in paths}
    options: dict[str, Any] = {"full": full, "client": scheduler, "populations": tables or None}
    try:
        result = ji.studies.run(seed_key(seed), chosen, output, **options, **sizes)
    except KeyboardInterrupt:
        print(printable(f"Stopped. The same command resumes from {output}."), file=sys.stderr)
        raise
    if json:
        print_json({"summary": result.summary.to_dict("records")}, result.notes)
    else:
        print_text(as_text(blocks(result)), result.notes)
    writer = dataclasses.replace(result, notes=reworded(result.notes)).write_report
    write_report(report, writer, title=f"Study: {Path(name).stem}", seed=seed)


def read_study(path: Path) -> "ji.studies.Study":
    from jaxinput.storage.migrations.study import upgraded_method
    from jaxinput.storage.toml_file import check_keys, check_version, reading_toml
    from jaxinput.studies import Method, Problem, Study

    with reading_toml(path) as content:
        check_version(content, VERSION)
        check_keys("the study", content, ["version", *_fields(Study)])
        settings = {name: value for name, value in content.items() if name != "version"}
        entries = _tables(content, "problems", [*_fields(Problem), *_SIMULATOR_KEYS, "timeout"])
        settings["problems"] = [each for entry in entries for each in _problems(entry, path.parent)]
        if "methods" in content:
            entries = _tables(content, "methods", _fields(Method))
            settings["methods"] = [Method(**upgraded_method(entry)) for entry in entries]
        return Study(**settings)


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name != "simulator"]


def _tables(content: dict[str, Any], name: str, known: list[str]) -> list[dict[str, Any]]:
    from jaxinput.storage.toml_file import check_keys

    if not isinstance(entries := content.get(name), list):
        raise InputError(f"Give each of the {name} a table that begins with [[{name}]].")
    for entry in entries:
        check_keys(f"[[{name}]]", entry, known)
        for key in entry.keys() & _TYPES.keys():
            if not isinstance(entry[key], _TYPES[key]):
                raise InputError(f"{key} must be {_TYPE_NAMES[_TYPES[key]]}, not {entry[key]!r}.")
    return entries


def _problems(entry: dict[str, Any], folder: Path) -> Iterator["ji.studies.Problem"]:
    """One for each combination of the settings' values. Paths start from the study file."""
    from jaxinput.cli.simulators import build_designs
    from jaxinput.cli.sources import SPEC_SUFFIX, load_file
    from jaxinput.storage.spec_file import read_spec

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
        truth = model.model if isinstance(model, ji.Posterior) else model
        yield ji.studies.Problem(label, truth, simulator, **entry)
