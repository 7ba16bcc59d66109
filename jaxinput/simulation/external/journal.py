"""Finished runs' outputs, kept in a file as they come, so that an experiment can be resumed."""

import contextlib
import hashlib
import json
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinput.errors import InputError
from jaxinput.notes import Note, caution
from jaxinput.runtime.files import PathLike, read_bytes
from jaxinput.simulation.host import Job, Outcome

_HEADER = b'{"jaxinput": "finished runs"}'


class Run(NamedTuple):
    outcome: Outcome
    took: Sequence[int] = ()
    """How many of each column's values it took, if it had a stream."""
    units: Mapping[str, str] = {}
    """What a program printed after its outputs."""


class Journal:
    """A line of JSON a run, under a digest of everything that the run was given."""

    def __init__(self, path: PathLike, identity: bytes) -> None:
        """``identity`` stands for the simulator."""
        self.path = Path(path)
        self._identity = identity
        self._lock = threading.Lock()
        content = read_bytes(path) if self.path.exists() else b""
        if content and not content.startswith(_HEADER):
            raise InputError(f"{path} is not a file of finished runs. Choose another name.")
        self._finished: dict[str, Run] = {}
        for line in content.splitlines()[1:]:
            # An interruption may have cut a line short. That run is simply made again.
            with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
                entry = json.loads(line)
                outputs = {name: float(value) for name, value in entry["outputs"].items()}
                took = list(map(int, entry.get("took", ())))
                self._finished[entry["run"]] = Run(outputs, took, dict(entry.get("units", {})))
        if not content:
            self._append(_HEADER)

    def recalled_or_made(
        self, job: Job, rows: np.ndarray, make: Callable[[], Run], notes: list[Note]
    ) -> Run:
        """The run whose first block is ``rows``. One that failed is not kept, so is tried again."""
        digest = self._digest(job, rows)
        if digest in self._finished:
            text = (
                f"Runs that had finished before were taken from {self.path}. Delete it if the "
                "simulator has changed in a file that it opens."
            )
            notes.append(caution("runs-reused", text))
            return self._finished[digest]
        run = make()
        if not isinstance(run.outcome, str):
            entry = {"run": digest, "draw": job.draw, "outputs": run.outcome}
            entry |= {"took": run.took, "units": run.units}
            self._append(b"\n" + json.dumps(entry).encode())
        return run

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
