"""What the runner needs of any study: cells, each of which can repeat one experiment."""

import abc
import json
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxinput.notes import Note
from jaxinput.runtime.compiling import full_jit
from jaxinput.runtime.devices import devices, on_cpu, over_devices, values_a_device

Record = dict[str, Any]
"""What one method gave in one macro-replication: ``method``, and numbers or an ``error``."""
Row = dict[str, Any]

_CPU_WIDTH = 4


class Cell(abc.ABC):
    """One place in a study's grid."""

    @property
    @abc.abstractmethod
    def labels(self) -> dict[str, Any]:
        """The summary's leading columns, such as ``problem`` and ``rows``. They name the cell."""

    @abc.abstractmethod
    def run(self, key: PRNGKeyArray, macroreps: Sequence[int]) -> list[list[Record]]:
        """Each macro-replication's records, which depend on nothing but ``fold_in(key, it)``."""

    def settings(self) -> Any:
        """Whatever else decides the records. A folder is resumed only if this is unchanged."""
        return None

    def summarise(self, records: pd.DataFrame) -> tuple[dict[str, Row], list[Note]]:
        """Each method's measures and any notes, from the records that hold no error."""
        numbers = records.drop(columns="macrorep").select_dtypes(["number", "bool"]).columns
        return {
            str(method): with_errors({name: own[name] for name in numbers})
            for method, own in records.groupby("method", sort=False)
        }, []

    def own_key(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """By name, so that a cell gives the same results in any study that holds it."""
        return jax.random.fold_in(key, np.uint32(zlib.crc32(json.dumps(self.labels).encode())))

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.labels.items())


@dataclass(frozen=True)
class Grid:
    name: str
    cells: tuple[Cell, ...]
    macroreps: int
    level: float | None = None
    """The coverage that the intervals promise, if they share one."""
    former: "Grid | None" = None
    """A built-in study as an earlier release defined it, by which that one's folders go on."""

    def notes(self, rows: Sequence[Sequence[Row]]) -> list[Note]:
        """What there is to say of the whole study, given each cell's rows of the summary."""
        return []


def with_errors(samples: dict[str, Any]) -> Row:
    """Each sample's mean, and its standard error under the name with ``_se``."""
    row: Row = {}
    for name, sample in samples.items():
        values = np.asarray(sample, dtype=float)
        if len(values := values[~np.isnan(values)]):
            # Shifted, so that a constant has exactly no spread.
            spread = (values - values[0]).std(ddof=1) if len(values) > 1 else math.nan
            row |= {name: float(values.mean()), f"{name}_se": float(spread / len(values) ** 0.5)}
    return row


def failed(method: str | None, error: Exception) -> Record:
    """A fault of the machine is not the macro-replication's, and must not be stored as such."""
    if isinstance(error, MemoryError | OSError) or "RESOURCE_EXHAUSTED" in str(error):
        raise error
    return {"method": method, "error": f"{type(error).__name__}: {error}"}


def vmapped_macroreps(
    function: Callable[[Any, PRNGKeyArray], Any],
    settings: Any,
    key: PRNGKeyArray,
    macroreps: Sequence[int],
    values_each: int,
) -> list[Any]:
    """``function(settings, own key)`` for each macro-replication, under ``vmap`` on every device.

    Rounding can depend on a batch's width and on the place within it. On a CPU both are fixed by
    the shape and the macro-replication's number, so that results are the same to the last bit.
    """
    count = len(devices())
    most = _CPU_WIDTH if on_cpu() else -(-len(macroreps) // count)
    width = max(1, min(most, values_a_device() // values_each))
    blocks = sorted({number // width for number in macroreps})
    found = {}
    for first in range(0, len(blocks), count):
        own = np.resize(blocks[first : first + count], count)
        numbers = (own[:, None] * width + np.arange(width)).ravel()
        outcomes = jax.device_get(over_devices(_vmapped, (function, settings, key), numbers))
        for place, number in enumerate(numbers):
            found[number] = jax.tree.map(lambda leaf, place=place: leaf[place], outcomes)
    return [found[number] for number in macroreps]


@full_jit
def _vmapped(shared: tuple[Any, ...], numbers: Array) -> Any:
    function, settings, key = shared
    return jax.vmap(lambda number: function(settings, jax.random.fold_in(key, number)))(numbers)
