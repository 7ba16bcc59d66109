"""Read a file, digest it, or write it whole or not at all."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxinput.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_writer(path: PathLike) -> Iterator[BinaryIO]:
    """Open a scratch file that replaces ``path`` only once it is complete and on disk."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device can be written to, but must not be replaced.
            with Path(path).open("wb") as file:
                yield file
            return
        target = Path(path).resolve()
        scratch = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with scratch.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder, its permissions "
            "and its free space."
        ) from error


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def file_digest(path: Path) -> bytes:
    """Empty for a file that cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
    return b""
