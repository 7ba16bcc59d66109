"""Describe settings and users' code as JSON, to tell whether stored results are their own.

A digest would change with the last bit of a matched correlation, or with a field that a later
release adds. So numbers are compared within a tolerance, and objects on the fields that both have.
"""

import dataclasses
import functools
import hashlib
import inspect
import math
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxinput.execution.packing import is_users_module
from jaxinput.models.input_model import InputModel
from jaxinput.storage.classes import STORED_NAMES

# In our own classes, these say how the work is done, or follow from other fields.
_WITHOUT_EFFECT = {"notes", "workers", "keep", "client", "steps"}
_LISTED_VALUES = 32
_MERGED = [("kind", "Blocks", "Clustered")]


def describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, np.generic):
        return describe(value.item())
    if id(value) in within:
        return "itself"
    inner = functools.partial(describe, within=(*within, id(value)))
    if isinstance(value, np.ndarray | jax.Array):
        return [list(value.shape), inner(_probes(value))]
    if isinstance(value, Mapping):
        return [[str(name), inner(item)] for name, item in value.items()]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    return {name: inner(part) for name, part in _parts(value).items()}


def first_difference(stored: Any, wanted: Any, place: str = "") -> str | None:
    """The name of the innermost part in which two descriptions differ, if they do."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        pairs = [(stored[name], wanted[name], name) for name in stored if name in wanted]
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        pairs = [(one, other, place) for one, other in zip(stored, wanted, strict=True)]
    elif isinstance(stored, float) and isinstance(wanted, float):
        return None if math.isclose(stored, wanted, rel_tol=2e-6, abs_tol=1e-12) else place
    else:
        return None if stored == wanted or (place, stored, wanted) in _MERGED else place
    return next((found for pair in pairs if (found := first_difference(*pair)) is not None), None)


def _probes(array: np.ndarray | jax.Array) -> list[Any]:
    if jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array).ravel()
    if len(values) <= _LISTED_VALUES or values.dtype.kind not in "biuf":
        return values.tolist()
    # Uneven weights notice a change of order too.
    weighted = np.where(np.isfinite(values), values, 0) * (2 + np.cos(np.arange(len(values))))
    return [float(part.sum()) for part in np.array_split(weighted, _LISTED_VALUES)]


def _parts(value: Any) -> dict[str, Any]:
    kind = {"kind": STORED_NAMES.get(type(value), type(value).__name__)}
    is_users = is_users_module(type(value).__module__)
    if isinstance(value, Path | types.ModuleType | type):
        return {"name": value.name if isinstance(value, Path) else value.__name__}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        # Folders from before models had components know a model by these.
        names += ["stack", "dependence"] if isinstance(value, InputModel) else []
        if is_users:
            return kind | {"methods": _methods(value)} | {n: getattr(value, n) for n in names}
        return kind | {n: getattr(value, n) for n in names if n not in _WITHOUT_EFFECT}
    if isinstance(value, functools.partial):
        return kind | {"function": value.func, "arguments": [value.args, value.keywords]}
    if isinstance(value, types.MethodType):
        return kind | {"function": value.__func__, "object": value.__self__}
    if isinstance(function := inspect.unwrap(value), types.FunctionType):
        return {"kind": "function", **_function_parts(function)}
    if is_users:
        return kind | {"methods": _methods(value), "attributes": getattr(value, "__dict__", None)}
    # A frozen SciPy distribution keeps its parameters here.
    return kind | {"arguments": [getattr(value, name, None) for name in ("args", "kwds")]}


def _methods(value: Any) -> list[Any]:
    members = sorted(vars(type(value)).items())
    return [part for name, part in members if name == "__call__" or _is_named_method(name, part)]


def _is_named_method(name: str, part: Any) -> bool:
    return inspect.isfunction(part) and not name.startswith("__")


def _function_parts(function: types.FunctionType) -> dict[str, Any]:
    """A user's code with all that it reads. A library's may be rewritten, so only its inputs."""
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    if not is_users_module(function.__module__):
        return {"function": function.__name__, "values": enclosed}
    try:
        code = inspect.getsource(function).encode()
    except (OSError, SyntaxError):
        code = b"".join(part.co_code + _constants(part) for part in _nested(function.__code__))
    names = sorted({name for part in _nested(function.__code__) for name in part.co_names})
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    values = [enclosed, function.__defaults__, function.__kwdefaults__, used]
    return {"code": hashlib.sha256(code).hexdigest()[:16], "values": values}


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _constants(code: types.CodeType) -> bytes:
    plain = [constant for constant in code.co_consts if not isinstance(constant, types.CodeType)]
    return repr((describe(plain), code.co_names)).encode()
