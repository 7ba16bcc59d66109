"""What a user's function, class, module or script consists of, and what it reads."""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import linecache
import modulefinder
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxinput.runtime.packing import is_users_file


def code_digest(function: types.FunctionType) -> str:
    """Of its source, which outlasts a release of Python, or else of its compiled code."""
    code = function.__code__
    with contextlib.suppress(OSError, SyntaxError):
        source = inspect.getsource(code)
        # A file that was edited after its import no longer says what the function does.
        file = code.co_filename
        if not Path(file).is_file() or code in _compiled("".join(linecache.getlines(file))):
            return hashlib.sha256(source.encode()).hexdigest()[:16]
    return hashlib.sha256(b"".join(map(_instructions, _nested(code)))).hexdigest()[:16]


def globals_read(function: types.FunctionType) -> dict[str, Any]:
    names = sorted({name for code in _nested(function.__code__) for name in code.co_names})
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def enclosed_values(function: types.FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            values.append(cell.cell_contents)
    return values


def members(holder: type | types.ModuleType) -> dict[str, Any]:
    """All of them, since code that is handed a class or a module may read any."""
    contents = {"__bases__": getattr(holder, "__bases__", ())}
    for name, member in sorted(vars(holder).items()):
        if isinstance(member, property):
            contents[name] = member.fget, member.fset
        elif not name.startswith("__") or inspect.isroutine(member):
            contents[name] = member
    return contents


def modules_imported(function: types.FunctionType) -> list[types.ModuleType]:
    """The user's modules that it imports only when it runs. They are imported now."""
    modules = []
    for code in _nested(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
            # An import that fails is the run's to report, if it gets that far.
            with contextlib.suppress(Exception):
                if step.opname == "IMPORT_NAME" and (level.argval or _is_users(step.argval)):
                    arguments = function.__globals__, None, names.argval, level.argval
                    modules.append(__import__(step.argval, *arguments))
    return modules


def files_imported(script: Path) -> list[Path]:
    """The files beside a Python script that it imports, however indirectly. None is run."""
    finder = modulefinder.ModuleFinder([str(script.parent)])
    # A script that cannot be read is the run's to report.
    with contextlib.suppress(Exception):
        finder.run_script(str(script))
    files = (vars(module)["__file__"] for module in finder.modules.values())
    return sorted({Path(file) for file in files if file} - {script})


def _is_users(module: str) -> bool:
    spec = importlib.util.find_spec(module.partition(".")[0])
    if spec is None or spec.name == "jaxinput":
        return False
    places = [spec.origin] if spec.has_location else spec.submodule_search_locations or ()
    return any(is_users_file(str(place)) for place in places)


@functools.lru_cache(64)
def _compiled(source: str) -> frozenset[types.CodeType]:
    return frozenset(_nested(compile(source, "", "exec", dont_inherit=True)))


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _instructions(code: types.CodeType) -> bytes:
    constants = [_plain(each) for each in code.co_consts if not isinstance(each, types.CodeType)]
    return code.co_code + repr((constants, code.co_names)).encode()


def _plain(constant: Any) -> Any:
    if isinstance(constant, frozenset):
        return sorted(map(str, constant))
    return list(map(_plain, constant)) if isinstance(constant, tuple) else constant
