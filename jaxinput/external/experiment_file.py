"""``experiment.json``: what the analysis of an exported experiment needs."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxinput.errors import InputError
from jaxinput.execution.files import atomic_writer, read_bytes
from jaxinput.numerics.groups import consecutive

_NAME, _FORMAT = "experiment.json", 2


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
    """Of the interval's runs. Format 1 lacks these, and the features."""
    features: list[Any] | None
    model: str = "the fitted model"
    rivalry: list[Any] | None = None
    """If the draws take turns between a copula and the observed rows, what is known of them."""

    def write(self, folder: Path) -> None:
        with atomic_writer(folder / _NAME) as file:
            file.write(json.dumps({"format": _FORMAT, **vars(self)}).encode() + b"\n")

    @staticmethod
    def read(folder: Path) -> "Exported":
        content = read_bytes(path := folder / _NAME)
        try:
            fields = json.loads(content)
            if (version := fields.pop("format")) in (1, _FORMAT):
                return Exported(**(_from_format_1(fields) if version == 1 else fields))
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise InputError(
            f"{path} is damaged, or from a later release. Export the experiment again."
        )


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    names, rows, inputs = zip(*fields["sources"], strict=True)
    fields["sources"] = list(zip(names, rows, consecutive(inputs), strict=True))
    fields["notes"] = [{"text": text} for text in fields["notes"]]
    fields["permutations"] = fields.pop("walks")
    return fields | {"input_means": None, "features": None}
