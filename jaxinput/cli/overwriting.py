"""Keep a command from replacing a file that it reads, or one that jaxinput did not write.

A table cannot say who wrote it, so the digest of each file that a command writes is kept, in the
user's folder for programs' state. A file that has been edited since is the user's own.
"""

import contextlib
import functools
import hashlib
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import platformdirs
from typer import Option

from jaxinput.errors import InputError

_WRITING_FLAGS = ("output", "report")
_FORCE = inspect.Parameter(
    "force",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[
        bool, Option("--force", help="Replace a file even if jaxinput did not write it.")
    ],
)


def guarding_files(command: Callable[..., None]) -> Callable[..., None]:
    """The command with ``--force``, and its output and report checked before any work."""

    @functools.wraps(command)
    def guarded(force: bool, **flags: Any) -> None:
        targets = [Path(flags[name]) for name in _WRITING_FLAGS if flags.get(name)]
        given = [value for name, value in flags.items() if name not in _WRITING_FLAGS]
        given += [each for value in given if isinstance(value, list | tuple) for each in value]
        versions = {target: _version(target) for target in targets}
        for target in filter(versions.get, targets):
            _check_replaceable(target, [each for each in given if isinstance(each, Path)], force)
        try:
            command(**flags)
        finally:
            for target in targets:
                if _version(target) != versions[target]:
                    _record(target)

    signature = inspect.signature(command)
    parameters = [*signature.parameters.values(), _FORCE]
    guarded.__dict__["__signature__"] = signature.replace(parameters=parameters)
    guarded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return guarded


def _version(path: Path) -> tuple[int, int] | None:
    """None where there is nothing to lose: no file, an empty one, a folder or a device."""
    with contextlib.suppress(OSError):
        if path.is_file() and (facts := path.stat()).st_size:
            return facts.st_ino, facts.st_mtime_ns
    return None


def _check_replaceable(target: Path, sources: list[Path], force: bool) -> None:
    if any(_version(source) and target.samefile(source) for source in sources):
        raise InputError(f"Writing to {target} would destroy the input. Choose another name.")
    if not (force or _is_ours(target)):
        raise InputError(
            f"{target} exists, and is not a file that this command is known to have written, or "
            "has been edited since. Choose another name, or replace it with --force."
        )


def _is_ours(path: Path) -> bool:
    from jaxinput.runtime.fingerprint import file_digest
    from jaxinput.storage.model_file import is_model

    with contextlib.suppress(OSError):
        return is_model(path) or _record_of(path).read_bytes() == file_digest(path)
    return False


def _record(path: Path) -> None:
    """A failure only means that replacing the file will take --force."""
    from jaxinput.runtime.fingerprint import file_digest

    with contextlib.suppress(OSError):
        record = _record_of(path)
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_bytes(file_digest(path))


def _record_of(path: Path) -> Path:
    name = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()
    return platformdirs.user_state_path("jaxinput", appauthor=False) / "written" / name
