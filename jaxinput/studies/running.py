"""``run``: find what is left of a study, do it on these cores or on a cluster, and summarise."""

import contextlib
import functools
import pickle
import pkgutil
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.writing import inert
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.notes import caution
from jaxinput.numerics.arrays import float_type
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.cluster import WorkerDied, connected, map_on_cluster
from jaxinput.runtime.compiling import LevelMemory
from jaxinput.runtime.cores import core_count, map_on_cores, one_of_many
from jaxinput.runtime.devices import devices, on_cpu
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.fingerprint import Fingerprint
from jaxinput.runtime.jax_modes import Settings, applied, current_settings, on_host
from jaxinput.runtime.progress import with_progress
from jaxinput.runtime.users_code import packed
from jaxinput.storage.classes import STORED_NAMES
from jaxinput.storage.migrations.study import FORMER_STUDIES
from jaxinput.studies.cells import Cell, StudyGrid, grid_of
from jaxinput.studies.definition import Study
from jaxinput.studies.folder import Finished, holds, open_folder
from jaxinput.studies.result import StudyResult, summarise
from jaxinput.studies.trial import TrialRecord

_CPU_BATCH = 8
_DEVICE_BATCH = 64
_WORKER_MEMORY = LevelMemory()

# The functions that define the built-in studies. Each is loaded only when it is asked for.
BUILT_IN = {
    "calibration": "jaxinput.studies.calibration:calibration_grid",
    "few-runs": "jaxinput.studies.calibration:few_runs_grid",
    "akcay-biller": "jaxinput.studies.papers.akcay_biller:grid",
    "biller-corlu": "jaxinput.studies.papers.biller_corlu:grid",
    "intermittent": "jaxinput.studies.papers.intermittent:grid",
    "xie-sun-li": "jaxinput.studies.papers.xie_sun_li:grid",
}


class Batch(NamedTuple):
    cell: int
    macroreps: tuple[int, ...]


Keep = Callable[[Batch, list[list[TrialRecord]]], None]


@on_host("ji.core.fit and the rest of ji.core under vmap")
def run(
    key: PRNGKeyArray,
    study: Study | str,
    folder: PathLike | None = None,
    *,
    macroreps: int | None = None,
    full: bool = False,
    workers: int | None = None,
    client: Any = None,
    batch: int | None = None,
    populations: Mapping[str, Any] | None = None,
) -> StudyResult:
    """Draw data from a known truth many times over, and score each method's intervals.

    The built-in studies are ``"calibration"``, for how often the default interval holds the truth;
    ``"few-runs"``, for coverage and width against the runs; and the papers' tables,
    ``"akcay-biller"``, ``"biller-corlu"``, ``"xie-sun-li"`` and ``"intermittent"``.

    **The folder** has ``study.json``, which describes the study; a file in ``batches`` for each
    finished batch, written whole or not at all; and at the end ``summary.csv`` and ``records.csv``.
    A damaged batch is run again. The seed, the precision, the models, the methods, the simulator's
    settings, your own functions, classes and modules that it leads to, and the files that a command
    names must be as before, but a stated truth may be corrected. A change to a file that a
    simulator opens is not noticed.

    **Splitting the work** leaves the summary the same to the last bit, on one kind of CPU. On a
    GPU, rounding may depend on ``batch``. Dask gives a lost worker's batches to the others, and a
    macro-replication that ends several workers in turn is recorded as failed. Local workers are
    restarted; on a cluster of your own that has none left, the study waits for more.

    **A population** gives data sets of 100 and 500 rows, drawn from its complete rows with
    replacement. With z the standardised columns and s their sum, five means are scored: ``excess``,
    of s over its 80% point; ``overflow``, whether s passes its 90% point; ``all-high``, whether
    every z is positive; ``greatest``, the greatest z; and ``gap``, the distance between the first
    two z. A note names one that fewer than five rows bear on.

    Args:
        key: A JAX random key. A macro-replication's own comes from this, the problem's name, the
            rows and its number.
        study: A ``Study``, or the name of a built-in one.
        folder: Where finished batches are kept. The same call resumes from them, and one with more
            macro-replications adds to them.
        macroreps: The macro-replications of each problem and size, in place of the study's number.
        full: Run a built-in study at its full size, in place of its quick one.
        workers: Start this many Dask workers here. They listen on loopback, with no dashboard.
        client: A Dask ``Client``, or the address of a scheduler, to run on.
        batch: The macro-replications that are run, and then written, together. By default it is 8
            for each CPU device, or 64 for each GPU, that this process sees.
        populations: For ``"calibration"``, tables by name, in place of the built-in problems. The
            truth is then an output's mean over all of a table's complete rows.

    Returns:
        A ``StudyResult``, whose ``summary`` has the scores.

    Raises:
        InputError: If every macro-replication fails, or the folder is in use, holds other files or
            belongs to a different study.

    Example:
        >>> model = ji.InputModel([ji.marginals.Exponential(1.0)])
        >>> problem = ji.studies.Problem("mean", model, lambda key, x: x.mean(), 50, truth=1.0)
        >>> result = ji.studies.run(jax.random.key(0), ji.studies.Study(problem, macroreps=4))
        >>> list(result.summary["method"])
        ['default', 'plug-in']
    """
    check_key(key)
    if not jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    grid = _grid(study, full, populations)
    notes = []
    if folder and not populations and isinstance(study, str) and study in FORMER_STUDIES:
        former = built_in(study, full, **FORMER_STUDIES[study])
        if holds(folder, _identity(key, former)):
            grid = former
            text = f"{folder} holds this study as an earlier release defined it, and goes on as"
            notes.append(caution("former-study", f"{text} that. For today's, use a new one."))
    count = check_count("macroreps", grid.macroreps if macroreps is None else macroreps)
    default = (_CPU_BATCH if on_cpu() else _DEVICE_BATCH) * len(devices())
    size = check_count("batch", default if batch is None else batch)
    if workers is not None:
        workers = check_count("workers", workers)
        if client is not None:
            raise InputError("Either start workers here or use a scheduler, not both.")

    with contextlib.ExitStack() as stack:
        store = None
        finished: Finished = {}
        if folder is not None:
            store = stack.enter_context(open_folder(folder, _identity(key, grid)))
            finished, of_folder = store.finished()
            notes += of_folder

        def keep(done: Batch, records: list[list[TrialRecord]]) -> None:
            if store:
                store.keep(*done, records)
            finished.update(zip(((done.cell, n) for n in done.macroreps), records, strict=True))

        if batches := list(_left_to_do(grid, count, size, finished)):
            if workers is None and client is None:
                steps = run_here(grid.cells, key, batches, keep)
            else:
                cluster = stack.enter_context(connected(client, workers))
                steps = run_on_cluster(cluster, grid.cells, key, batches, keep)
            with contextlib.closing(steps):
                list(with_progress(steps, len(batches), "Running the study"))
        result = summarise(grid, count, finished, notes)
        if store:
            store.write("summary.csv", _as_csv(result.summary))
            store.write("records.csv", _as_csv(result.records))
    return result


def _grid(study: Any, full: bool, populations: Any) -> StudyGrid:
    if populations is not None:
        from jaxinput.studies.calibration import population_grid

        if study != "calibration":
            raise InputError("Only the calibration study takes populations.")
        if not isinstance(populations, Mapping) or not populations:
            raise InputError("Give populations by name, such as {'orders': table}.")
        return population_grid(populations, full)
    if isinstance(study, str):
        return built_in(study, full)
    if not isinstance(study, Study):
        raise InputError(f"Give a Study or a built-in one's name, not a {type(study).__name__}.")
    if full:
        raise InputError("Only a built-in study has a full size. Set the macro-replications.")
    return grid_of(study)


def _identity(key: PRNGKeyArray, grid: StudyGrid) -> dict[str, Any]:
    fingerprint = Fingerprint(STORED_NAMES)

    def settings(given: Any) -> Any:
        if isinstance(given, dict):
            return {name: fingerprint.outline(value) for name, value in given.items()}
        return fingerprint.outline(given)

    return {
        "cells": [fingerprint.outline(cell.labels) for cell in grid.cells],
        "seed": np.asarray(jax.random.key_data(key)).tolist(),
        "precision": float_type().name,
        "settings": [settings(cell.settings()) for cell in grid.cells],
        "definitions": [{"name": name, name: digest} for name, digest in fingerprint.definitions()],
    }


def _left_to_do(grid: StudyGrid, count: int, size: int, finished: Finished) -> Iterator[Batch]:
    for cell in range(len(grid.cells)):
        for first in range(0, count, size):
            numbers = range(first, min(first + size, count))
            if missing := tuple(number for number in numbers if (cell, number) not in finished):
                yield Batch(cell, missing)


def _as_csv(frame: Any) -> str:
    def cell(value: Any) -> Any:
        return inert(value) if isinstance(value, str) else value

    text_columns = frame.select_dtypes(exclude=["number", "bool"])
    texts = {name: frame[name].map(cell) for name in text_columns}
    return frame.assign(**texts).rename(columns=cell).to_csv(index=False)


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
        keep(batch, cell.run(cell.key_from(key), batch.macroreps))

    yield from map_on_cores(work, batches, core_count())


def run_on_cluster(
    client: Any, cells: Sequence[Cell], key: PRNGKeyArray, batches: Iterable[Batch], keep: Keep
) -> Generator[None, None, None]:
    """As :func:`run_here`. Dask itself reruns the work of a worker that is lost."""
    seed = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    parcel = functools.cache(lambda cell: packed((cells[cell], seed)))
    settings = {**current_settings()}
    settings.pop("default_device", None)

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
) -> list[list[TrialRecord]]:
    with applied(settings), one_of_many():
        cell, (key_data, kind) = _unpacked(parcel)
        return cell.run(cell.key_from(jax.random.wrap_key_data(key_data, impl=kind)), macroreps)


# A function that is unpickled twice is two functions to JAX, and would be compiled twice.
@functools.lru_cache(8)
def _unpacked(parcel: bytes) -> Any:
    _WORKER_MEMORY.before_new_work()
    return pickle.loads(parcel)


def built_in(name: str, full: bool, **changes: Any) -> StudyGrid:
    check_choice("study", name, BUILT_IN)
    return pkgutil.resolve_name(BUILT_IN[name])(full, **changes)
