"""Any program as a simulator: it is given a file of inputs, and prints its outputs."""

import contextlib
import functools
import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxinput.data.text_files import ENCODINGS, text_of
from jaxinput.data.writing import Layout, write_blocks
from jaxinput.errors import InputError
from jaxinput.notes import Note
from jaxinput.runtime.files import PathLike, file_digest
from jaxinput.runtime.users_code import files_imported
from jaxinput.simulation.external.base import (
    Children,
    FinishedRun,
    HostSimulator,
    Job,
    Outcome,
    ProcessSimulator,
    RunMaker,
    ending,
)
from jaxinput.simulation.outputs import SCALAR_NAME, OutputError, named_outputs

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_SHELL_SIGNS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1"}
_MOST_PRINTED = 2**20
_IS_WINDOWS = os.name == "nt"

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


class Program(ProcessSimulator):
    """Run any program as the simulator. It is started once for each run, without a shell.

    It reads a CSV file with a header row, in which classes are their labels and ordered categories
    their codes. Its seed is also in the variable ``JAXINPUT_SEED``. It prints one number; lines of
    ``NAME=NUMBER`` or ``NAME: NUMBER``; or JSON, which may nest. A vector is ``NAME=[1.5, 2]``, or
    a line ``NAME[LABEL]=NUMBER`` for each element. A number may have a unit after it, which must
    be the same in every run. ``12%`` is 0.12, and ``0:04:12`` is 252 seconds. A number without a
    name is the output ``value``. Lines of other text are passed over.

    A run fails if it exits with a status other than 0, prints no outputs, prints a decimal comma
    or outlasts the ``timeout``. The others go on, and the result's ``failures`` lists it, but if
    the first eight all fail, ``ji.quantify`` raises an ``InputError``. SIGTERM or SIGHUP to the
    ``jaxinput`` command ends the programs too.

    On Windows, a command is split at spaces and double quotes only, a program is found by
    ``PATHEXT``, and a time-out uses ``taskkill``. That has been tested only with stand-ins.

    Args:
        command: Its arguments, as a list or as one line. ``{inputs}`` stands for the file of the
            run's inputs, whose path otherwise comes last, and ``{seed}`` for the run's seed.
        settings: Values for any further ``{name}`` in the command. ``ji.optimise`` fills in those
            of a decision, with commas between an array's entries.
        workers: The runs to make at once, by default one a core.
        timeout: The seconds after which a run is stopped and counted as failed.
        keep: A file that keeps each run as it ends. A run is taken from it if its inputs, its seed,
            the command, the files that it names and those that a Python script imports from its
            own folder are unchanged.

    Raises:
        InputError: If there is no such program, the command needs a shell, or it has no place for
            one of the settings.
    """

    arguments: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        command: str | Sequence[PathLike],
        settings: Mapping[str, Any] | None = None,
        *,
        workers: int | None = None,
        timeout: float | None = None,
        keep: PathLike | None = None,
    ) -> None:
        arguments = _split(command) if isinstance(command, str) else list(map(str, command))
        for name in settings or {}:
            if name in ("inputs", "seed") or not any(f"{{{name}}}" in each for each in arguments):
                raise InputError(
                    f"The command has no place for the setting {name!r}. Write it as {{name}}, "
                    "with a name other than inputs or seed."
                )
        arguments = [
            _filled(argument, {"input": "{inputs}", **(settings or {})}) for argument in arguments
        ]
        if not arguments or shutil.which(arguments[0]) is None:
            raise InputError(
                f"There is no program {''.join(arguments[:1])!r} that can be run. Give its path, "
                "or its interpreter first, as in 'python model.py'."
            )
        if not any("{inputs}" in argument for argument in arguments):
            arguments.append("{inputs}")
        self.arguments = tuple(arguments)
        super().__init__(workers, timeout, keep)

    def check_decision(self, names: Sequence[str]) -> None:
        for name in names:
            if not any(f"{{{name}}}" in argument for argument in self.arguments):
                raise InputError(f"The command has no place for the decision. Write {{{name}}}.")

    def _run_maker(self, children: Children, notes: list[Note]) -> RunMaker:
        return functools.partial(self._run, children, notes)

    def _run(
        self, children: Children, notes: list[Note], job: Job, rows: np.ndarray
    ) -> FinishedRun:
        # Files, unlike pipes, cannot fill up, or be held open by what the program leaves running.
        with (
            tempfile.TemporaryDirectory(prefix="jaxinput-", ignore_cleanup_errors=True) as folder,
            tempfile.TemporaryFile() as out,
            tempfile.TemporaryFile() as err,
        ):
            path = Path(folder, "inputs.csv")
            notes += write_inputs(path, self, rows)
            values = {"inputs": path, "seed": job.seed}
            for decision in job.decision:
                parts = decision if isinstance(decision, dict) else {"decision": decision}
                values |= {name: ",".join(map(str, np.ravel(x))) for name, x in parts.items()}
            arguments = [_filled(argument, values) for argument in self.arguments]
            if _IS_WINDOWS:
                # Starting a process there tries only .exe, and this search tries all of PATHEXT.
                arguments[0] = shutil.which(arguments[0]) or arguments[0]
            environment = {**os.environ, "JAXINPUT_SEED": str(job.seed)}
            try:
                child = children.start(
                    arguments, stdin=subprocess.DEVNULL, stdout=out, stderr=err, env=environment
                )
            except (OSError, ValueError) as error:
                return FinishedRun(f"it could not be started: {error}")
            with children.deadline(child) as passed:
                child.wait()
            status = children.finish(child)
            if status and passed.is_set():
                return FinishedRun(children.timed_out)
            if status:
                complaint = _end_of(err).strip().splitlines()
                saying = f", saying {complaint[-1][:200]!r}" if complaint else ""
                return FinishedRun(f"it {ending(status)}{saying}")
            units: dict[str, str] = {}
            return FinishedRun(read_outputs(_end_of(out), units), units=units)

    @property
    def _files(self) -> list[Path]:
        """The files that the command names, and those that its Python scripts import."""
        files = []
        for name in (shutil.which(self.arguments[0]) or "", *self.arguments[1:]):
            with contextlib.suppress(OSError, ValueError):
                # As in --model=shop.py
                paths = dict.fromkeys([Path(name), Path(name.rpartition("=")[2])])
                files += filter(Path.is_file, paths)
        scripts = [file for file in files if file.suffix == ".py"]
        return files + [file for script in scripts for file in files_imported(script)]

    def _identity(self) -> bytes:
        digests = b"".join(map(file_digest, self._files))
        return hashlib.sha256(repr((self.arguments, self.names)).encode() + digests).digest()


def write_inputs(path: Path, simulator: HostSimulator, rows: np.ndarray) -> tuple[Note, ...]:
    names = simulator.names or ()
    labels = dict(simulator.labels)
    block = [x.astype(int) if name in labels else x for name, x in zip(names, rows.T, strict=True)]
    return write_blocks(path, Layout(names, labels, len(rows)), [block] if len(rows) else [])


def _split(command: str) -> list[str]:
    words = shlex.shlex(command, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    if _IS_WINDOWS:
        # A backslash parts folders there, and an apostrophe is a letter like any other.
        words.escape = ""
        words.quotes = '"'
    try:
        arguments = list(words)
    except ValueError as error:
        raise InputError(f"Cannot read the command: {error}. Check its quotes.") from error
    if signs := _SHELL_SIGNS.intersection(arguments):
        raise InputError(
            f"The command runs without a shell, so {min(signs)!r} would not work. Put the steps "
            "in a script, and name that."
        )
    return arguments


def _filled(argument: str, values: Mapping[str, Any]) -> str:
    return _PLACEHOLDER.sub(lambda match: str(values.get(match[1], match[0])), argument)


def _end_of(file: IO[bytes]) -> str:
    start = max(0, file.seek(0, os.SEEK_END) - _MOST_PRINTED)
    file.seek(start)
    content = file.read().partition(b"\n")[2] if start else file.read()
    # Latin-1 takes any bytes, so that a log in another code page does not cost the numbers.
    return text_of(content, "What the program printed", among=(*ENCODINGS, "latin_1"))


class _Printed(NamedTuple):
    line: str
    name: str
    value: float | list[float] | None
    """None where it begins as a number, and cannot be read as one."""
    unit: str = ""


def read_outputs(text: str, units: dict[str, str] | None = None) -> Outcome:
    """The outputs in what a program printed.

    Other lines, such as a log's, are passed over. What could be read two ways is refused.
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


def _named(document: Any) -> Outcome:
    try:
        return {
            name: float(value) for name, value in named_outputs(_nulls_as_nan(document)).items()
        }
    except (OutputError, RecursionError) as error:
        return f"it printed {error}"


def _nulls_as_nan(document: Any) -> Any:
    if isinstance(document, dict):
        return {name: _nulls_as_nan(part) for name, part in document.items()}
    if isinstance(document, list):
        return list(map(_nulls_as_nan, document))
    return float("nan") if document is None else document
