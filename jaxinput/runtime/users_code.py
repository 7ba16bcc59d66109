"""Users' code: tell it from libraries', find what it reads, and send it to another process."""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import io
import linecache
import marshal
import modulefinder
import pickle
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from jaxinput.errors import InputError

# cloudpickle's registry is global.
_REGISTRY = threading.Lock()


def is_users_module(name: str | None) -> bool:
    """Whether a module is a script or a file beside one, and not part of an installed library."""
    if name is None or name not in sys.modules or name == "__main__":
        return True
    contents = vars(sys.modules[name])
    # A package without __init__.py has only a folder.
    place = contents.get("__file__") or next(iter(contents.get("__path__") or ()), None)
    return name.partition(".")[0] != "jaxinput" and isinstance(place, str) and _is_users_file(place)


def packed(value: Any) -> bytes:
    """A pickle with the code of the user's functions if possible, and otherwise their names."""
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [
            module
            for name, module in list(sys.modules.items())
            if getattr(module, "__name__", None) == name
            and name not in registered
            and is_users_module(name)
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            with contextlib.suppress(TypeError, pickle.PicklingError):
                return _dumps(value)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return _dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The simulator cannot be sent to another process: {error}. Open files and "
            "connections inside the function."
        ) from error


def code_digest(function: types.FunctionType) -> str:
    """A digest of the source, which outlasts a release of Python, or else of the bytecode."""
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
    """All members of a class or module, since code that is handed one may read any."""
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
                if step.opname == "IMPORT_NAME" and (
                    level.argval or _would_import_users(step.argval)
                ):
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


def _would_import_users(module: str) -> bool:
    spec = importlib.util.find_spec(module.partition(".")[0])
    if spec is None or spec.name == "jaxinput":
        return False
    places = [spec.origin] if spec.has_location else spec.submodule_search_locations or ()
    return any(_is_users_file(str(place)) for place in places)


@functools.lru_cache(64)
def _compiled(source: str) -> frozenset[types.CodeType]:
    return frozenset(_nested(compile(source, "", "exec", dont_inherit=True)))


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _instructions(code: types.CodeType) -> bytes:
    constants = [
        _in_fixed_order(each) for each in code.co_consts if not isinstance(each, types.CodeType)
    ]
    return code.co_code + repr((constants, code.co_names)).encode()


def _in_fixed_order(constant: Any) -> Any:
    if isinstance(constant, frozenset):
        return sorted(map(str, constant))
    return list(map(_in_fixed_order, constant)) if isinstance(constant, tuple) else constant


def _is_users_file(path: str) -> bool:
    is_installed = {"site-packages", "dist-packages"} & set(Path(path).parts)
    return not (is_installed or path.startswith(sysconfig.get_path("stdlib")))


def _dumps(value: Any) -> bytes:
    file = io.BytesIO()
    _KeepingFileNames(file).dump(value)
    return file.getvalue()


class _KeepingFileNames(cloudpickle.Pickler):
    """cloudpickle calls every file "<dynamic-code>", which leaves a traceback without a place."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.CodeType):
            return marshal.loads, (marshal.dumps(obj),)
        return super().reducer_override(obj)
