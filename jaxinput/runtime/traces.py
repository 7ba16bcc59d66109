"""Trace a program once, and read it from the cache in every later process.

A program is a function of our source, the libraries, the settings and its arguments' shapes and
static parts. Users' code can read anything, even files, so a program that holds any is not stored.
"""

import hashlib
import io
import pickle
import pickletools
import re
import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp

import jaxinput
from jaxinput.runtime.cache import is_in_use, read_entry, write_entry
from jaxinput.runtime.devices import on_cpu
from jaxinput.runtime.fingerprint import Fingerprint

_PACKAGE = Path(jaxinput.__file__).parent
_LIBRARIES = "jax", "jaxlib", "equinox", "numpy", "scipy", "numpyro", "optax"
_KNOWN_CODE = {"jaxinput", *_LIBRARIES, "builtins", "copyreg", "collections", "functools", "ast"}
_IDLE_SETTING = re.compile("cache|log_compiles|pallas|mosaic")
_PROGRAMS: dict[Any, "Flat | None"] = {}
_LOCKS: dict[Any, threading.Lock] = defaultdict(threading.Lock)


@jax.tree_util.register_static
@dataclass(frozen=True)
class StaticPart:
    """A pytree without its arrays, whose places hold None. A program is compiled for one."""

    structure: Any
    leaves: tuple[Any, ...]
    types: tuple[str, ...]
    """The leaves' types, which tell 1, 1.0 and True apart."""

    @staticmethod
    def split(tree: Any) -> tuple[list[Any], "StaticPart"]:
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, kept in zip(leaves, rest, strict=True) if kept is None]
        return arrays, StaticPart(structure, rest, tuple(type(leaf).__name__ for leaf in rest))

    def filled(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)


Flat = Callable[[list[Any], StaticPart], tuple[list[Any], StaticPart]]


class _Trace(NamedTuple):
    exported: bytearray
    static: StaticPart
    key_kinds: list[str | None]
    """JAX can store only some kinds of key, so all cross as their bits."""


@cache
def flat(function: Callable[..., Any]) -> Flat:
    """The function, taking and returning a pytree as its arrays and its static part."""

    def run(arrays: list[Any], static: StaticPart) -> tuple[list[Any], StaticPart]:
        return StaticPart.split(function(*static.filled(arrays)))

    run.__name__ = run.__qualname__ = function.__name__
    return run


def stored_trace(
    function: Callable[..., Any], arrays: list[Any], static: StaticPart
) -> Flat | None:
    """A stored version of ``flat(function)`` for such arguments, if the cache can hold one."""
    name = function.__module__, function.__qualname__
    if not _can_store(arrays) or not name[0].startswith("jaxinput.") or "<" in name[1]:
        return None
    kinds = tuple((kind.shape, str(kind.dtype), kind.weak_type) for kind in map(jax.typeof, arrays))
    signature = name, static, kinds, _settings()
    # Threads that want one program wait for the first of them to trace it.
    with _LOCKS[signature]:
        if signature not in _PROGRAMS:
            trace = _read_or_written(signature, function, arrays, static)
            _PROGRAMS[signature] = _replaying(trace, function.__name__) if trace else None
        return _PROGRAMS[signature]


def _can_store(arrays: list[Any]) -> bool:
    """A stored program knows no mesh, runs on one platform, and cannot be stepped through."""
    placed = [array for array in arrays if getattr(array, "committed", False)]
    return (
        is_in_use()
        and jax.device_count() == 1
        and all((d.platform == "cpu") == on_cpu() for array in placed for d in array.devices())
        and jax.sharding.get_abstract_mesh().empty
        and not (jax.config.values["jax_disable_jit"] or jax.debug_nans.value)
    )


def _settings() -> str:
    """JAX's settings, less those that a later import adds, and those for logs and caches."""
    return repr([pair for pair in jax.config.values.items() if not _IDLE_SETTING.search(pair[0])])


def _described(signature: Any) -> bytes | None:
    """Bytes that identify the signature, our source and the libraries, or None if none can."""
    fingerprint = Fingerprint()
    try:
        description = fingerprint.pickled((_surroundings(), on_cpu(), signature))
    except Exception:  # what cannot be pickled fails in any way that it likes
        return None
    return description if fingerprint.packages <= _KNOWN_CODE and _is_as_imported() else None


def _read_or_written(
    signature: Any, function: Callable[..., Any], arrays: list[Any], static: StaticPart
) -> _Trace | None:
    if (description := _described(signature)) is None:
        return None
    entry = hashlib.sha256(description).hexdigest()
    texts = sorted({text for _, text, _ in pickletools.genops(description) if type(text) is str})
    if content := read_entry(entry):
        return _TraceReader(content, texts).load()
    return _written(entry, function, arrays, static, texts)


def _written(
    entry: str,
    function: Callable[..., Any],
    arrays: list[Any],
    static: StaticPart,
    texts: list[str],
) -> _Trace | None:
    kinds = list(map(_key_kind, arrays))
    traced = []

    def of_bits(bits: list[Any]) -> list[Any]:
        outputs, output_static = flat(function)(list(map(_with_kind, bits, kinds)), static)
        traced.append((output_static, list(map(_key_kind, outputs))))
        return list(map(_bits, outputs))

    try:
        # JAX exports for its default backend, whichever device has been chosen.
        export = jax.export.export(jax.jit(of_bits), platforms=["cpu"] if on_cpu() else None)
        trace = _Trace(export(list(map(_bits, arrays))).serialize(), *traced[0])
        _TraceWriter(file := io.BytesIO(), texts).dump(trace)
        if _TraceReader(file.getvalue(), texts).load() != trace:
            return None
    except Exception:  # if the fault is the function's own, tracing it again will say so
        return None
    write_entry(entry, file.getvalue())
    return trace


class _TraceWriter(pickle.Pickler):
    """Names and labels are the user's data, so each is stored as an index into ``texts``."""

    def __init__(self, file: io.BytesIO, texts: list[str]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._places = {text: place for place, text in enumerate(texts) if text}
        longest_first = sorted(self._places, key=len, reverse=True)
        self._known = re.compile(f"({'|'.join(map(re.escape, longest_first))})")

    def persistent_id(self, obj: Any) -> Any:
        if type(obj) is not str or len(pieces := self._known.split(obj)) == 1:
            return None
        return [self._places.get(piece, piece) for piece in pieces]

    def reducer_override(self, obj: Any) -> Any:
        if type(obj).__name__ == "_Missing":
            # Equinox's mark of an absent field must come back as the one object that it is.
            return jax.tree.unflatten, (jax.tree.structure(obj), ())
        return NotImplemented


class _TraceReader(pickle.Unpickler):
    def __init__(self, content: bytes, texts: list[str]) -> None:
        super().__init__(io.BytesIO(content))
        self._texts = texts

    def persistent_load(self, pid: list[int | str]) -> str:
        return "".join(piece if isinstance(piece, str) else self._texts[piece] for piece in pid)


def _replaying(trace: _Trace, name: str) -> Flat:
    exported = jax.export.deserialize(trace.exported)

    def run(arrays: list[Any], _: StaticPart) -> tuple[list[Any], StaticPart]:
        outputs = exported.call(list(map(_bits, arrays)))
        return list(map(_with_kind, outputs, trace.key_kinds)), trace.static

    run.__name__ = run.__qualname__ = name
    return run


def _key_kind(array: Any) -> Any:
    return jax.random.key_impl(array) if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else None


def _bits(array: Any) -> Any:
    return array if _key_kind(array) is None else jax.random.key_data(array)


def _with_kind(bits: Any, kind: str | None) -> Any:
    return bits if kind is None else jax.random.wrap_key_data(bits, impl=kind)


@cache
def _surroundings() -> tuple[Any, ...]:
    source = hashlib.sha256()
    for path in _source_files():
        source.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES[:4]]
    versions += map(metadata.version, _LIBRARIES)
    return source.hexdigest(), sys.version, versions, jax.default_backend()


def _is_as_imported() -> bool:
    """After an upgrade or an edit, a running process holds code that is no longer on disk."""
    try:
        changes = [max(file.st_mtime, file.st_ctime) for file in map(Path.stat, _source_files())]
    except OSError:
        return False
    return bool(changes) and max(changes) < jaxinput._IMPORTED_AT


@cache
def _source_files() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))
