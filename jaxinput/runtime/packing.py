"""Pickle a user's code, for a process that may not have its files."""

import contextlib
import io
import marshal
import pickle
import sys
import sysconfig
import threading
import types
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
    return name.partition(".")[0] != "jaxinput" and isinstance(place, str) and is_users_file(place)


def is_users_file(path: str) -> bool:
    is_installed = {"site-packages", "dist-packages"} & set(Path(path).parts)
    return not (is_installed or path.startswith(sysconfig.get_path("stdlib")))


def packed(value: Any) -> bytes:
    """With the code of the user's functions if possible, and otherwise with their names."""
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
