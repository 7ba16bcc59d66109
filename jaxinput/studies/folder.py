"""A study's folder: which study it is, and each finished batch in a file of its own."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock

from jaxinput.errors import InputError
from jaxinput.notes import Note, caution, info
from jaxinput.runtime.files import PathLike, atomic_writer, read_bytes
from jaxinput.runtime.text import counted, listing
from jaxinput.storage.migrations.study import ADDED_PARTS, RESPELT, upgraded_part
from jaxinput.studies.trial import TrialRecord

VERSION = 1

_FORMAT = "jaxinput study"
_MANIFEST = "study.json"
_LOCK = ".lock"
_BATCHES = "batches"

Finished = dict[tuple[int, int], list[TrialRecord]]
"""Records by the cell's place in the study, and the macro-replication's number."""


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.release = version("jaxinput")

    def write(self, name: str, text: str) -> None:
        with atomic_writer(self.path / name) as file:
            file.write(text.encode())

    def keep(self, cell: int, macroreps: Sequence[int], records: list[list[TrialRecord]]) -> None:
        batch = {
            "release": self.release,
            "cell": cell,
            "macroreps": list(macroreps),
            "records": records,
        }
        self.write(f"{_BATCHES}/{cell}-{macroreps[0]}.json", json.dumps(batch))

    def finished(self) -> tuple[Finished, list[Note]]:
        finished: Finished = {}
        releases = set()
        damaged = 0
        for path in sorted((self.path / _BATCHES).glob("*.json")):
            content = read_bytes(path)
            try:
                release, records = _batch(json.loads(content))
            except (ValueError, LookupError, TypeError, RecursionError):
                damaged += 1
                continue
            releases.add(release)
            finished |= records
        notes = []
        if damaged:
            files = counted(damaged, "batch file")
            text = f"{files} in {self.path} could not be read, so that work was done again."
            notes.append(info("batches-redone", text, batches=damaged))
        if others := sorted(releases - {self.release}):
            text = (
                f"Some results in {self.path} come from jaxinput {listing(others)}, and this is "
                f"{self.release}. For those of one release alone, use a new folder."
            )
            notes.append(caution("mixed-releases", text, releases=tuple(others)))
        return finished, notes


@contextmanager
def open_folder(path: PathLike, identity: dict[str, Any]) -> Iterator[Folder]:
    """Make the folder, or check that it is this study's, and keep other runs out meanwhile."""
    folder = Folder(Path(path))
    # The system drops this lock when its process ends, so a kill leaves nothing to clear up.
    lock = filelock.FileLock(folder.path / _LOCK, timeout=0)
    try:
        folder.path.mkdir(parents=True, exist_ok=True)
        _check_unused(folder.path)
        lock.acquire()
    except filelock.Timeout as error:
        raise InputError(
            f"Another run is using {path}. Wait for it to end, or choose another folder."
        ) from error
    except OSError as error:
        raise _unusable(path, error) from error
    try:
        _claim(folder, identity)
        yield folder
    finally:
        lock.release()


def holds(path: PathLike, identity: dict[str, Any]) -> bool:
    """Whether the folder is that of this study."""
    try:
        _check_same(Path(path), identity)
    except InputError:
        return False
    return True


def _check_unused(path: Path) -> None:
    names = [entry.name for entry in path.iterdir() if not entry.name.startswith(".")]
    if names and _MANIFEST not in names:
        raise InputError(f"{path} holds other files, and no study. Choose a new or empty folder.")


def _claim(folder: Folder, identity: dict[str, Any]) -> None:
    stored = _check_same(folder.path, identity) if (folder.path / _MANIFEST).exists() else {}
    # A folder whose description lacks a part is held to today's from now on.
    if not stored or identity.keys() - stored.keys():
        manifest = {"format": _FORMAT, "version": VERSION} | identity | stored
        folder.write(_MANIFEST, json.dumps(manifest))
    try:
        (folder.path / _BATCHES).mkdir(exist_ok=True)
        for unfinished in (*folder.path.glob(".*.part"), *folder.path.glob(f"{_BATCHES}/.*.part")):
            unfinished.unlink()
    except OSError as error:
        raise _unusable(folder.path, error) from error


def _check_same(path: Path, identity: dict[str, Any]) -> dict[str, Any]:
    content = read_bytes(path / _MANIFEST)
    try:
        stored = json.loads(content, object_hook=upgraded_part)
        is_ours = stored["format"] == _FORMAT
        is_newer = stored["version"] > VERSION
    except (ValueError, LookupError, TypeError, RecursionError):
        stored = {}
        is_ours = is_newer = False
    if is_ours and is_newer:
        raise InputError(f"{path} is in format {stored['version']}. Upgrade jaxinput.")
    if not is_ours or identity.keys() - stored.keys() - ADDED_PARTS:
        raise InputError(
            f"{path / _MANIFEST} is damaged or is not jaxinput's, so the results there cannot be "
            "trusted. Choose another folder."
        )
    if (part := first_difference(stored, json.loads(json.dumps(identity)))) is not None:
        raise InputError(
            f"{path} belongs to a different study: they differ in {part!r}. Choose another folder, "
            "or restore the settings that it was run with."
        )
    return stored


def first_difference(stored: Any, wanted: Any, place: str = "") -> str | None:
    """The name of the innermost part in which two descriptions differ, if they do.

    The last bit of a matched correlation is no difference, nor is a field that a release adds.
    """
    if isinstance(stored, dict) and isinstance(wanted, dict):
        pairs = [(stored[name], wanted[name], name) for name in stored if name in wanted]
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        pairs = [(one, other, place) for one, other in zip(stored, wanted, strict=True)]
    elif isinstance(stored, float) and isinstance(wanted, float):
        return None if math.isclose(stored, wanted, rel_tol=2e-6, abs_tol=1e-12) else place
    else:
        return None if stored == wanted or (place, stored, wanted) in RESPELT else place
    return next((part for pair in pairs if (part := first_difference(*pair)) is not None), None)


def _batch(batch: Any) -> tuple[str, Finished]:
    finished: Finished = {}
    for macrorep, records in zip(batch["macroreps"], batch["records"], strict=True):
        if not records or not all(isinstance(one, dict) and "method" in one for one in records):
            raise ValueError("not a macro-replication's records")
        finished[int(batch["cell"]), int(macrorep)] = records
    return str(batch["release"]), finished


def _unusable(path: PathLike, error: OSError) -> InputError:
    return InputError(
        f"Cannot use the folder {path}: {error.strerror or error}. Check the path, its "
        "permissions and its free space."
    )
