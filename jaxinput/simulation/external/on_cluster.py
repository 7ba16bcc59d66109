"""Make a plain-Python simulator's runs on a Dask cluster."""

import functools
import pickle
from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np

from jaxinput.runtime.cluster import WorkerDied, connected, map_on_cluster
from jaxinput.runtime.users_code import packed
from jaxinput.simulation.external.worker import run_once
from jaxinput.simulation.host import Job, Outcome


def outcomes_on_cluster(
    client: Any, function: Callable[[int, Any], Any], jobs: Iterable[Job]
) -> Generator[Outcome]:
    parcel = packed(function)
    tasks = enumerate((parcel, job.seed, next(job.blocks).astype(np.float64)) for job in jobs)
    early = {}
    due = 0
    with connected(client) as cluster:
        for number, outcome in map_on_cluster(cluster, _run, tasks):
            is_fatal = isinstance(outcome, WorkerDied)
            early[number] = "it ended each worker that ran it" if is_fatal else outcome
            while due in early:
                yield early.pop(due)
                due += 1


def _run(parcel: bytes, seed: int, rows: np.ndarray) -> Outcome:
    return run_once(_unpacked(parcel), seed, rows.copy())


_unpacked = functools.lru_cache(8)(pickle.loads)
