"""Keep compiled programs from one run of Python to the next, in a folder of the user's own.

JAX's entries lead from a traced program to its machine code, so they serve users' code too. Ours
lead from a fingerprint to the traced program, which saves the tracing.
"""

import contextlib
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.monitoring
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxinput.errors import InputError
from jaxinput.runtime.files import PathLike, atomic_writer

_MOST_BYTES = 2**29
_WRITE_FAULT = "Error writing persistent compilation cache entry"
_READ_FAULT = r"Error reading persistent compilation cache entry for '([\w.<>-]*)"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_ENDING = ".traced"
_DIGEST_BYTES = 32

_in_use: Path | None = None


class _SharedFolderError(InputError):
    """Others may write to the folder."""


def use_cache(folder: PathLike | None = None) -> Path | None:
    """Keep compiled programs on disk, so that a script or a notebook starts faster next time.

    The command does this by itself. It turns on JAX's persistent cache for the whole process, and
    jaxinput's own programs then skip tracing too. Results are the same with and without it.

    Args:
        folder: Where to keep them. By default that is the folder that JAX has been given, or
            else ``jaxinput`` in your cache folder, which is trimmed to 512 MB.

    Returns:
        The folder, or None if ``JAX_ENABLE_COMPILATION_CACHE`` is false.

    Raises:
        InputError: If the folder cannot be made, or others may write to it.
    """
    global _in_use
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    of_jax = jax.config.values["jax_compilation_cache_dir"]
    default = platformdirs.user_cache_path("jaxinput", appauthor=False)
    if folder is None and "://" in str(of_jax):
        raise InputError(f"JAX's cache, {of_jax}, is not a local folder. Give one.")
    chosen = _private(Path(folder or of_jax or default).expanduser().absolute())
    if chosen == default:
        with contextlib.suppress(OSError):
            _prune(chosen)
    if chosen != _in_use or of_jax != str(chosen):
        jax.config.update("jax_compilation_cache_dir", str(chosen))
        # Most of our programs compile in under the second that JAX asks for by default.
        if jax.config.values[_LEAST_SECONDS] == 1 and _LEAST_SECONDS.upper() not in os.environ:
            jax.config.update(_LEAST_SECONDS, 0.0)
        # JAX looks for its cache only once, at the first thing that it compiles.
        compilation_cache.reset_cache()
    # A full disk only costs time.
    warnings.filterwarnings("ignore", _WRITE_FAULT)
    warnings.filterwarnings("always", _READ_FAULT)
    _in_use = chosen
    return chosen


@contextlib.contextmanager
def cache_if_safe(warn: Callable[[str], None]) -> Iterator[None]:
    """Use the cache for the length of a command, which an unusable folder must not stop."""
    global _in_use
    before = _in_use
    with _replacing_damaged_entries():
        try:
            use_cache()
        except InputError as error:
            # A folder that the user has given JAX is theirs to look after.
            is_default = not jax.config.values["jax_compilation_cache_dir"]
            if isinstance(error, _SharedFolderError) and is_default:
                warn(str(error))
        try:
            yield
        finally:
            _in_use = before


def is_in_use() -> bool:
    return _in_use is not None


def read_entry(name: str) -> bytes | None:
    """One of our entries, or None if it is absent or damaged."""
    try:
        stored = (Path(_in_use or "") / (name + _ENDING)).read_bytes()
    except OSError:
        return None
    digest = stored[:_DIGEST_BYTES]
    content = stored[_DIGEST_BYTES:]
    return content if digest == _digest(name, content) else None


def write_entry(name: str, content: bytes) -> None:
    """Store one of our entries if possible. A full disk only costs time."""
    path = Path(_in_use or "") / (name + _ENDING)
    with contextlib.suppress(InputError), atomic_writer(path) as file:
        file.write(_digest(name, content) + content)


def _private(folder: Path) -> Path:
    """Make the folder, and refuse a shared one: whoever can write here can have their code run."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        raise InputError(f"Cannot keep programs in {folder}: {error.strerror}.") from error
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise _SharedFolderError(
            f"Others may write to {folder}, so no programs are kept there. Delete it."
        )
    return folder


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _prune(folder: Path) -> None:
    """JAX's own limit on size stops all writing for good once one of its files is lost."""
    entries = [
        (path, path.stat()) for end in ("-cache", _ENDING) for path in folder.glob(f"*{end}")
    ]
    total = 0
    for entry, status in sorted(entries, key=lambda each: -max(each[1].st_atime, each[1].st_mtime)):
        if (total := total + status.st_size) > _MOST_BYTES:
            entry.unlink()


@contextlib.contextmanager
def _replacing_damaged_entries() -> Iterator[None]:
    """JAX warns of a damaged entry and compiles afresh, but writes only where there is no file.

    It announces each write beforehand, which is the moment to delete what it has warned of.
    Other warnings are passed on at the end.
    """
    caught: list[warnings.WarningMessage] = []

    def delete_damaged(event: str, **details: Any) -> None:
        for each in caught.copy():
            if _in_use and (fault := re.match(_READ_FAULT, str(each.message))):
                # Another thread may get there first.
                with contextlib.suppress(OSError, ValueError):
                    caught.remove(each)
                    for entry in _in_use.glob(f"{fault[1]}-*cache"):
                        entry.unlink()

    jax.monitoring.register_event_listener(delete_damaged)
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        jax.monitoring.unregister_event_listener(delete_damaged)
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
