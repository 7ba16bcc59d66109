"""The files that hold what the analysis of an exported experiment needs."""

import contextlib
import io
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from jaxinput.errors import InputError
from jaxinput.runtime.files import atomic_writer, read_bytes
from jaxinput.storage.migrations.experiment import upgraded

_NAME = "experiment.json"
_FORMAT = 4
_SUMMARIES = "summaries.npz"


@dataclass(frozen=True)
class Exported:
    """Its fields are the file format."""

    names: list[str]
    sources: list[Any]
    notes: list[dict[str, Any]]
    horizon: int
    draws: int
    replications: int
    plug_in_runs: int
    permutations: list[Any]
    seeds: list[int]
    input_means: list[Any] | None
    """The means of the inputs in each of the interval's runs, if they are known."""
    candidates: dict[str, Any]
    """What is known of the candidates that the draws are of."""
    reordering: list[Any] | None = None
    """If the runs are laid out for a regression, how pairs are reordered. See :class:`Pairing`."""
    entropy: list[int] | None = None
    """The seed of the regression's own random numbers."""
    time: str | None = None
    """How long a run lasts, if its rows are not fixed."""

    def write(self, folder: Path) -> None:
        with atomic_writer(folder / _NAME) as file:
            file.write(json.dumps({"format": _FORMAT, **vars(self)}).encode() + b"\n")

    @staticmethod
    def read(folder: Path) -> "Exported":
        content = read_bytes(path := folder / _NAME)
        try:
            fields = json.loads(content)
            if (version := fields.pop("format")) in range(1, _FORMAT + 1):
                return Exported(**upgraded(fields, version))
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise InputError(
            f"{path} is damaged, or from a later release. Export the experiment again."
        )


class Pairing(NamedTuple):
    """``summaries.npz``: the runs' summaries, and their expected values under each draw."""

    sums: np.ndarray
    counts: np.ndarray
    expected: np.ndarray

    def write(self, folder: Path) -> None:
        with atomic_writer(folder / _SUMMARIES) as file:
            np.savez_compressed(file, **self._asdict())

    @staticmethod
    def read(folder: Path, runs: int) -> "Pairing":
        content = read_bytes(path := folder / _SUMMARIES)
        with contextlib.suppress(ValueError, KeyError, OSError, EOFError, BadZipFile, zlib.error):
            arrays = np.load(io.BytesIO(content))
            if len((pairing := Pairing(*(arrays[name] for name in Pairing._fields))).sums) >= runs:
                return pairing
        raise InputError(f"{path} is damaged. Export the experiment again.")
