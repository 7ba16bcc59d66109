"""Describe a simulator, or any setting, by all that its answers could depend on.

Kept runs, studies and stored programs use this to tell whether a stored result still applies.
A description has two parts. The outline is JSON, so that a study can compare its numbers within
a tolerance, and its objects on the fields that two releases share. The definitions are digests of
what the outline only names: the user's classes and modules, libraries' objects, and files.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import io
import json
import math
import pickle
import random
import types
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxinput.runtime.files import file_digest
from jaxinput.runtime.users_code import (
    code_digest,
    enclosed_values,
    globals_read,
    is_users_module,
    members,
    modules_imported,
)

# In our own classes, these say how the work is done, or follow from other fields.
_WITHOUT_EFFECT = {"notes", "origin", "workers", "keep", "client", "steps"}
_LISTED_VALUES = 32
# Their state moves as they are used, and is often not the same in any two processes.
_GENERATORS = random.Random, np.random.RandomState, np.random.Generator


class Fingerprint:
    """Gives values' outlines, and gathers the definitions that they lead to.

    One of our classes may list the files that its answers depend on, as ``_files``.
    """

    def __init__(self, class_names: Mapping[type, str] | None = None) -> None:
        """``class_names`` are those under which our classes are stored, whatever they are now."""
        self.packages: set[str] = set()
        """The packages whose classes and functions :meth:`pickled` has met."""
        self._class_names = class_names or {}
        self._met: dict[int | Path, Any] = {}
        self._waiting: deque[Any] = deque()

    def outline(self, value: Any, within: tuple[int, ...] = ()) -> Any:
        self._follow_if_users(type(value))
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else str(value)
        if isinstance(value, np.generic):
            return self.outline(value.item())
        if id(value) in within:
            return "itself"
        inner = functools.partial(self.outline, within=(*within, id(value)))
        if isinstance(value, np.ndarray | jax.Array):
            return [list(value.shape), inner(_probes(value))]
        if isinstance(value, Mapping):
            return [[str(name), inner(item)] for name, item in value.items()]
        if isinstance(value, set | frozenset):
            return sorted(map(str, value))
        if isinstance(value, list | tuple | range):
            return [inner(item) for item in value]
        return {name: inner(part) for name, part in self._parts(value).items()}

    def definitions(self) -> list[tuple[str, str]]:
        """A name and a digest for each thing that the outlines so far lead to, however far."""
        definitions = []
        while self._waiting:
            value = self._waiting.popleft()
            is_named = isinstance(value, type | types.ModuleType | types.FunctionType)
            name = (value if is_named else type(value)).__name__
            definitions.append((name, hashlib.sha256(self._content(value)).hexdigest()[:16]))
        return definitions

    def pickled(self, value: Any) -> bytes:
        """Every bit of a value, with the user's code in it left to the definitions."""
        file = io.BytesIO()
        _StatePickler(file, self).dump(value)
        return file.getvalue()

    def _follow(self, value: Any) -> None:
        key = value if isinstance(value, Path) else id(value)
        if key not in self._met:
            self._met[key] = value  # held, so that no other object takes its id
            self._waiting.append(value)

    def _follow_if_users(self, code: type | types.ModuleType | types.FunctionType) -> bool:
        module = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
        if is_users := is_users_module(module):
            self._follow(code)
        return is_users

    def _content(self, value: Any) -> bytes:
        if isinstance(value, Path):
            return file_digest(value)
        if isinstance(value, type | types.ModuleType):
            value = members(value)
        elif isinstance(value, types.FunctionType):
            value = self._function_parts(value)
        else:
            # What cannot be pickled fails in any way that it likes.
            with contextlib.suppress(Exception):
                return self.pickled(value)
            value = getattr(value, "__dict__", None)
        return json.dumps(self.outline(value)).encode()

    def _parts(self, value: Any) -> dict[str, Any]:
        kind = {"kind": self._class_names.get(type(value), type(value).__name__)}
        module = type(value).__module__
        if isinstance(value, Path):
            return {"name": value.name}
        if isinstance(value, types.ModuleType | type):
            self._follow_if_users(value)
            return {"name": value.__name__}
        if dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value)]
            if is_users_module(module):
                return kind | {"methods": _methods(value)} | {n: getattr(value, n) for n in names}
            for path in getattr(value, "_files", ()):
                self._follow(path)
            # Folders from before models had components know a model by these.
            names += ["stack", "dependence"] if kind["kind"] == "InputModel" else []
            return kind | {n: getattr(value, n) for n in names if n not in _WITHOUT_EFFECT}
        if isinstance(value, functools.partial):
            return kind | {"function": value.func, "arguments": [value.args, value.keywords]}
        if isinstance(value, types.MethodType):
            return kind | {"function": value.__func__, "object": value.__self__}
        if isinstance(function := inspect.unwrap(value), types.FunctionType):
            # What the user's decorators add is their code too.
            while value is not function:
                if inspect.isfunction(value) and is_users_module(value.__globals__.get("__name__")):
                    self._follow(value)
                value = getattr(value, "__wrapped__", function)
            return {"kind": "function", **self._function_parts(function)}
        if is_users_module(module):
            if hasattr(value, "__slots__"):
                self._follow(value)
            attributes = getattr(value, "__dict__", None)
            return kind | {"methods": _methods(value), "attributes": attributes}
        if not module.startswith("jaxinput.") and not isinstance(value, _GENERATORS):
            self._follow(value)
        # A frozen SciPy distribution keeps its parameters here.
        return kind | {"arguments": [getattr(value, name, None) for name in ("args", "kwds")]}

    def _function_parts(self, function: types.FunctionType) -> dict[str, Any]:
        """A user's code with all that it reads; of a library's, which may change, only values."""
        enclosed = enclosed_values(function)
        if not is_users_module(function.__globals__.get("__name__")):
            return {"function": function.__name__, "values": enclosed}
        for module in modules_imported(function):
            self._follow(module)
            # Another process will import the file as it is now, which may be newer than this.
            if module.__file__:
                self._follow(Path(module.__file__))
        values = [enclosed, function.__defaults__, function.__kwdefaults__, globals_read(function)]
        return {"code": code_digest(function), "values": values}


class _StatePickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, fingerprint: Fingerprint) -> None:
        super().__init__(file, protocol=5)
        self._fingerprint = fingerprint
        # Otherwise the bytes would depend on which equal objects happen to be one object.
        self.fast = True

    def persistent_id(self, obj: Any) -> Any:
        is_code = isinstance(obj, type | types.FunctionType)
        for owner in (obj, obj if is_code else type(obj)):
            module = getattr(owner, "__module__", type(obj).__module__)
            self._fingerprint.packages.add(str(module).partition(".")[0])
        if is_code and self._fingerprint._follow_if_users(obj):
            return obj.__qualname__
        if isinstance(obj, set | frozenset):
            return sorted(map(self._fingerprint.pickled, obj))
        return "generator" if isinstance(obj, _GENERATORS) else None


def _probes(array: np.ndarray | jax.Array) -> list[Any]:
    if jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array).ravel()
    if len(values) <= _LISTED_VALUES or values.dtype.kind not in "biuf":
        return values.tolist()
    # Uneven weights notice a change of order too.
    weighted = np.where(np.isfinite(values), values, 0) * (2 + np.cos(np.arange(len(values))))
    return [float(part.sum()) for part in np.array_split(weighted, _LISTED_VALUES)]


def _methods(value: Any) -> list[Any]:
    return [
        member
        for name, member in sorted(vars(type(value)).items())
        if name == "__call__" or (inspect.isfunction(member) and not name.startswith("__"))
    ]
