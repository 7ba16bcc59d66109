"""Pickle a user's code, for a process that may not have its files."""

import contextlib
import pickle
import sys
import sysconfig
import threading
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
    file = vars(sys.modules[name]).get("__file__")
    if name.partition(".")[0] == "jaxinput" or not isinstance(file, str):
        return False
    is_installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not (is_installed or file.startswith(sysconfig.get_path("stdlib")))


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
                return cloudpickle.dumps(value)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The simulator cannot be sent to another process: {error}. Open files and "
            "connections inside the function."
        ) from error
