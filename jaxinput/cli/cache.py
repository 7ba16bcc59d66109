"""Keep compiled programs between runs of the command, in the user's own cache folder."""

import contextlib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs

_MOST_BYTES = 2**29
_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.<>-]*)"


def with_cache(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def cached(**flags: Any) -> None:
        with warnings.catch_warnings():
            _open_cache()
            command(**flags)

    return cached


def _open_cache() -> None:
    """A folder that the user has given JAX is theirs to look after."""
    import jax

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("jaxinput", appauthor=False)
    try:
        # Whoever can write here can have their code run.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except OSError:
        return
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        said = f"Note: Others may write to {folder}, so no programs are kept there. Delete it."
        print(said, file=sys.stderr)
        return
    with contextlib.suppress(OSError):
        _prune(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = functools.partial(_mend, folder, warnings.showwarning)


def _prune(folder: Path) -> None:
    """JAX's own limit on size stops all writing for good once one of its files is lost."""
    entries = [(entry, entry.stat()) for entry in folder.glob("*-cache")]
    total = 0
    for entry, facts in sorted(entries, key=lambda each: -max(each[1].st_atime, each[1].st_mtime)):
        if (total := total + facts.st_size) > _MOST_BYTES:
            entry.unlink()


def _mend(folder: Path, show: Callable[..., None], message: Any, *details: Any) -> None:
    """JAX compiles afresh when an entry is damaged, but never replaces it."""
    if not (fault := re.match(_FAULT, str(message))):
        show(message, *details)
    elif fault[1] == "reading":
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{fault[2]}-*cache"):
                entry.unlink()
