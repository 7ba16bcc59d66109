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
from jaxinput.numerics.stack import consecutive
from jaxinput.runtime.files import atomic_writer, read_bytes

_NAME = "experiment.json"
_FORMAT = 3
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
    """Of the interval's runs. Format 1 lacks these."""
    model: str = "the fitted model"
    rivalry: list[Any] | None = None
    """If the draws take turns between a copula and the observed rows, what is known of them."""
    reordering: list[Any] | None = None
    """If the runs are laid out for a regression, how pairs are reordered. See :class:`Pairing`."""
    entropy: list[int] | None = None
    """And the seed of the regression's own random numbers."""
    time: str | None = None
    """That which a run lasts, if its rows are not fixed."""

    def write(self, folder: Path) -> None:
        with atomic_writer(folder / _NAME) as file:
            file.write(json.dumps({"format": _FORMAT, **vars(self)}).encode() + b"\n")

    @staticmethod
    def read(folder: Path) -> "Exported":
        content = read_bytes(path := folder / _NAME)
        try:
            fields = json.loads(content)
            if (version := fields.pop("format")) in (1, 2, _FORMAT):
                fields.pop("features", None)  # of format 2, for a method that has been replaced
                return Exported(**(_from_format_1(fields) if version == 1 else fields))
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise InputError(
            f"{path} is damaged, or from a later release. Export the experiment again."
        )


class Pairing(NamedTuple):
    """``summaries.npz``: those of each run's inputs, and their expected values under each draw."""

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
            if len((found := Pairing(*(arrays[name] for name in Pairing._fields))).sums) >= runs:
                return found
        raise InputError(f"{path} is damaged. Export the experiment again.")


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    names, rows, inputs = zip(*fields["sources"], strict=True)
    fields["sources"] = list(zip(names, rows, consecutive(inputs), strict=True))
    fields["notes"] = [{"text": text} for text in fields["notes"]]
    fields["permutations"] = fields.pop("walks")
    return fields | {"input_means": None}
