"""Run batches of macro-replications, on this machine's cores or on a Dask cluster."""

import functools
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.runtime.cluster import WorkerDied, map_on_cluster
from jaxinput.runtime.compiling import LevelMemory
from jaxinput.runtime.cores import core_count, map_on_cores, one_of_many
from jaxinput.runtime.jax_modes import Settings, applied, current_settings
from jaxinput.runtime.users_code import packed
from jaxinput.studies.cells import Cell, Record


class Batch(NamedTuple):
    cell: int
    macroreps: tuple[int, ...]


Keep = Callable[[Batch, list[list[Record]]], None]

_WORKER_MEMORY = LevelMemory()


def run_here(
    cells: Sequence[Cell], key: PRNGKeyArray, batches: Iterable[Batch], keep: Keep
) -> Generator[None, None, None]:
    """Yield once a batch. Each is kept as it ends, without waiting for those before it."""
    memory = LevelMemory()

    @functools.cache
    def begun(cell: int) -> Cell:
        memory.before_new_work()
        return cells[cell]

    def work(batch: Batch) -> None:
        cell = begun(batch.cell)
        keep(batch, cell.run(cell.own_key(key), batch.macroreps))

    yield from map_on_cores(work, batches, core_count())


def run_on_cluster(
    client: Any, cells: Sequence[Cell], key: PRNGKeyArray, batches: Iterable[Batch], keep: Keep
) -> Generator[None, None, None]:
    """As :func:`run_here`. Dask itself reruns the work of a worker that is lost."""
    seed = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    parcel = functools.cache(lambda cell: packed((cells[cell], seed)))
    settings = {name: own for name, own in current_settings().items() if name != "default_device"}

    def send(batches: Iterable[Batch]) -> Iterator[tuple[Batch, Any]]:
        tasks = ((b, (parcel(b.cell), settings, b.macroreps)) for b in batches)
        return map_on_cluster(client, _run_parcel, tasks)

    suspects = []
    for batch, records in send(batches):
        if isinstance(records, WorkerDied):
            suspects += [Batch(batch.cell, (macrorep,)) for macrorep in batch.macroreps]
        else:
            keep(batch, records)
        yield
    # Where a batch ended every worker that took it, find the macro-replications at fault.
    fatal = [[{"method": None, "error": "It ended each worker that ran it."}]]
    for batch, records in send(suspects):
        keep(batch, fatal if isinstance(records, WorkerDied) else records)


def _run_parcel(
    parcel: bytes, settings: Settings, macroreps: tuple[int, ...]
) -> list[list[Record]]:
    with applied(settings), one_of_many():
        cell, (key_data, kind) = _unpacked(parcel)
        return cell.run(cell.own_key(jax.random.wrap_key_data(key_data, impl=kind)), macroreps)


# A function that is unpickled twice is two functions to JAX, and would be compiled twice.
@functools.lru_cache(8)
def _unpacked(parcel: bytes) -> Any:
    _WORKER_MEMORY.before_new_work()
    return pickle.loads(parcel)
