"""Finished runs' outputs, kept in a file as they come, so that an experiment can be resumed."""

import contextlib
import hashlib
import json
import threading
from pathlib import Path
from typing import Any

import numpy as np

from jaxinput.errors import InputError
from jaxinput.execution.files import PathLike, read_bytes
from jaxinput.notes import Note, caution
from jaxinput.simulators.host import Job, Outcome

_HEADER = b'{"jaxinput": "finished runs"}'


class Journal:
    """A line of JSON a run, under a digest of everything that the run was given."""

    def __init__(self, path: PathLike, identity: bytes) -> None:
        """``identity`` stands for the simulator."""
        self.path, self._identity, self._lock = Path(path), identity, threading.Lock()
        content = read_bytes(path) if self.path.exists() else b""
        if content and not content.startswith(_HEADER):
            raise InputError(f"{path} is not a file of finished runs. Choose another name.")
        self._finished: dict[str, tuple[dict[str, float], list[int]]] = {}
        for line in content.splitlines()[1:]:
            # An interruption may have cut a line short. That run is simply made again.
            with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
                entry = json.loads(line)
                outputs = {name: float(value) for name, value in entry["outputs"].items()}
                self._finished[entry["run"]] = outputs, list(map(int, entry.get("took", ())))
        if not content:
            self._append(_HEADER)

    def recall(self, job: Job, rows: np.ndarray, notes: list[Note]) -> Outcome | None:
        """The outcome of a run whose first block is ``rows``, if it has been made."""
        if (found := self._finished.get(self._digest(job, rows))) is None:
            return None
        said = f"Runs that had finished before were taken from {self.path}. Delete it if the"
        notes.append(
            caution("runs-reused", f"{said} simulator has changed in a file that it reads.")
        )
        if found[1]:
            job.took(np.array(found[1]))
        return found[0]

    def add(
        self, job: Job, rows: np.ndarray, outcome: Outcome, took: list[int] | None = None
    ) -> None:
        """A run that failed is not kept, so it is tried again."""
        if not isinstance(outcome, str):
            entry: dict[str, Any] = {
                "run": self._digest(job, rows),
                "draw": job.draw,
                "outputs": outcome,
            }
            self._append(b"\n" + json.dumps(entry | ({"took": took} if took else {})).encode())

    def _digest(self, job: Job, rows: np.ndarray) -> str:
        return hashlib.sha256(self._identity + b"%d " % job.seed + rows.tobytes()).hexdigest()[:32]

    def _append(self, text: bytes) -> None:
        try:
            with self._lock, self.path.open("ab") as file:
                file.write(text)
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}. Check the folder and its free space."
            ) from error
