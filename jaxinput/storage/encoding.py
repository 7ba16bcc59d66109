"""Turn a model or a posterior into JSON and raw arrays, and back, without running stored code."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxinput.errors import InputError
from jaxinput.notes import Note
from jaxinput.storage.classes import STORED_CLASSES, STORED_NAMES

Builders = Mapping[str, Callable[..., Any]]
"""By stored name, functions from the fields that an earlier version wrote to today's objects."""


class UnknownPartError(Exception):
    """The file names a class or a field that this release does not have."""


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A JSON value that refers to arrays by their place in ``arrays``, where they are appended."""
    if isinstance(value, Note):
        return {"note": value.details()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        arrays.append(array.astype(array.dtype.newbyteorder("<"), copy=False))
        return {"array": len(arrays) - 1, "dtype": array.dtype.name, "shape": list(array.shape)}
    if (name := STORED_NAMES.get(type(value))) is None:
        raise InputError(
            f"A model file holds only jaxinput's own classes, and {type(value).__name__} is not "
            "one."
        )
    names = (field.name for field in dataclasses.fields(value))
    return {"class": name, "fields": {key: encode(getattr(value, key), arrays) for key in names}}


def decode(value: Any, read_array: Callable[[dict[str, Any]], Any], former: Builders) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, read_array, former) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return read_array(value)
    if "note" in value:
        return Note(**value["note"])
    name = value["class"]
    if name not in former and name not in STORED_CLASSES:
        raise UnknownPartError(name)
    if name in former:
        known = inspect.signature(former[name]).parameters
    else:
        known = {field.name: field for field in dataclasses.fields(STORED_CLASSES[name])}
    if unknown := value["fields"].keys() - known.keys():
        raise UnknownPartError(f"{name}.{min(unknown)}")
    fields = {key: decode(item, read_array, former) for key, item in value["fields"].items()}
    return former[name](**fields) if name in former else _filled(STORED_CLASSES[name], fields)


def _filled(stored: type, fields: dict[str, Any]) -> Any:
    """Constructors take users' arguments, not stored fields, so fill the fields in as JAX does."""
    instance = object.__new__(stored)
    for field in dataclasses.fields(stored):
        # A field added since the file was written must have a default.
        is_absent = field.name not in fields and field.default is not dataclasses.MISSING
        object.__setattr__(instance, field.name, field.default if is_absent else fields[field.name])
    return instance
