"""A simulator in plain Python, such as a SimPy or Ciw model, run in processes or on a cluster."""

import contextlib
import functools
import itertools
import json
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, cast

import equinox as eqx
import numpy as np

from jaxinput.errors import InputError
from jaxinput.notes import Note, Setting
from jaxinput.runtime.cluster import WorkerDied, connected, map_on_cluster
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.fingerprint import Fingerprint
from jaxinput.runtime.users_code import packed
from jaxinput.simulation.external.base import (
    Child,
    Children,
    FinishedRun,
    Job,
    Outcome,
    Outcomes,
    ProcessSimulator,
    RunMaker,
    ending,
)
from jaxinput.simulation.external.stream import Request
from jaxinput.simulation.external.worker import run_once

_WORKER = (sys.executable, "-P", str(Path(__file__).with_name("worker.py")))
_MOST_STREAMED_VALUES = 10**8
_LOST = (EOFError, OSError, pickle.UnpicklingError)


class PythonSimulator(ProcessSimulator):
    """Run a simulator in plain Python, such as a SimPy or Ciw model, in parallel processes.

    The function may be a lambda or come from a notebook. The global generators of ``random``,
    NumPy and Ciw are seeded for each run. What it prints goes to stderr, as does the traceback of
    each kind of error, once a process. A run fails if it raises an
    error or outlasts the ``timeout``. The others go on, and the result's ``failures`` lists it,
    but if the first eight all fail, ``ji.quantify`` raises an ``InputError``.

    **A stream** gives values for as long as a run asks, up to 100 million. Each column keeps its
    own place, and the n-th values of all columns come from one row. Copies of a column's
    distribution share that place. A series, the seasons and the clock run on without a break.

    | With ``x = inputs["service"]`` | Gives |
    |---|---|
    | ``x.sample()``, ``x.sample(size)`` | The next value or an array; classes come as labels |
    | ``x.given(kind="booked")`` | The same for one class; gaps are between its own arrivals |
    | ``x.to_ciw()`` | A Ciw distribution |
    | ``inputs.to_ciw(activities)`` | A process log's arrivals, services and routing, for Ciw |
    | ``inputs.next("service")`` | The next value |
    | ``next(inputs)`` | The next row, with classes as their codes |
    | ``inputs.duration`` | A horizon that was given as a time, in the unit of the gaps |
    | ``inputs.names``, ``inputs.labels`` | The columns; and the labels of those of classes |
    | ``x.mean``, ``x.variance``, ``x.to_scipy()`` | The input's distribution under this draw |
    | ``x.chances`` | For classes, routes and discrete inputs, a dict by label or value |
    | ``x.rates`` | For arrivals on the clock, the mean in each of the cycle's 24 or 168 hours |
    | ``x.day_variance`` | That of the gamma factor, of mean 1, on each day's rates |

    The last four rows serve a model that makes its own random numbers. The regression then cannot
    see the values that a run used, so it needs more runs for the same width.

    Args:
        function: ``function(seed, inputs)``, which returns a number, a vector or a dict of them.
            It gets a whole number to seed its own generators, and a (horizon, inputs) NumPy array
            in which classes and categories are their codes 0, 1, ….
            ``ji.optimise`` gives it the decision as a third argument.
        stream: Whether ``inputs`` is a stream, in place of the array.
        workers: The processes to run at once, by default one a core.
        timeout: The seconds after which a run is stopped and counted as failed.
        client: A Dask ``Client``, or a scheduler's address, whose workers make the runs. It cannot
            go with the other options.
        keep: A file that keeps each run as it ends. A run is taken from it if its inputs, its seed
            and the function's code are unchanged, with the values that it reads and all your own
            functions, classes and modules that it leads to. Files that it opens are not checked.

    Raises:
        InputError: If the function is not callable, or the options cannot go together.

    Example:
        >>> key = jax.random.key(0)
        >>> posterior = ji.fit(key, {"demand": [3, 0, 4, 1, 1, 2] * 10})
        >>> simulator = ji.external.PythonSimulator(lambda seed, inputs: inputs.mean(), workers=1)
        >>> ji.quantify(key, posterior, simulator, 50, budget=40).runs
        40
    """

    function: Callable[..., Any] = eqx.field(static=True)
    stream: bool = eqx.field(static=True)
    client: Any = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        stream: bool = False,
        workers: int | None = None,
        timeout: float | None = None,
        client: Any = None,
        keep: PathLike | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"Give a function(seed, inputs), not a {type(function).__name__}.")
        if client is not None and (stream or (workers, timeout, keep) != (None, None, None)):
            raise InputError(
                "On a Dask cluster, leave out the stream, workers, the time-out and "
                + Setting("keep")
                + "."
            )
        self.function = function
        self.stream = bool(stream)
        self.client = client
        super().__init__(workers, timeout, keep)

    @property
    def is_endless(self) -> bool:
        return self.stream

    @contextlib.contextmanager
    def open(self, notes: list[Note]) -> Iterator[Outcomes]:
        if self.client is None:
            with super().open(notes) as outcomes:
                yield outcomes
        else:
            with connected(self.client) as cluster:
                yield functools.partial(_outcomes_on_cluster, cluster, packed(self.function))

    def _run_maker(self, children: Children, notes: list[Note]) -> RunMaker:
        thread = threading.local()
        settings = self.names, dict(self.labels), self.duration, self.stream
        greeting = sys.path, packed(self.function), *settings

        def make(job: Job, rows: np.ndarray) -> FinishedRun:
            if getattr(thread, "child", None) is None or thread.child.poll() is not None:
                thread.child = _start(children, greeting)
            return _run_in(children, thread.child, job, rows)

        return make

    def _identity(self) -> bytes:
        fingerprint = Fingerprint()
        parts = [fingerprint.outline(self.function), self.names, self.stream]
        parts += filter(None, [self.duration, fingerprint.definitions()])
        return json.dumps(parts).encode()


def _start(children: Children, greeting: tuple[Any, ...]) -> Child:
    child = children.start(_WORKER, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    try:
        fault = _ask(child, greeting)
    except _LOST:
        fault = f"it {ending(children.finish(child))}"
    if fault:
        raise InputError(
            f"A new process could not load the simulator: {fault}. Keep the function, and what "
            "it uses, in files that Python can import."
        )
    return child


def _run_in(children: Children, child: Child, job: Job, rows: np.ndarray) -> FinishedRun:
    with children.deadline(child) as passed:
        try:
            finished = _converse(child, job, rows)
        except _LOST:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(1)
            finished = FinishedRun(f"its process {ending(children.finish(child))}")
    if finished is not None and not passed.is_set():
        return finished
    children.finish(child)
    endless = f"it took over {_MOST_STREAMED_VALUES:,} input values without ending"
    return FinishedRun(children.timed_out if passed.is_set() else endless)


def _converse(child: Child, job: Job, rows: np.ndarray) -> FinishedRun | None:
    """Serve a run's requests. It gives None if the run asks for more rows than it may have."""
    reply = _ask(child, (job.seed, rows.astype(np.float64), job.decision))
    more = itertools.islice(job.blocks, (_MOST_STREAMED_VALUES - 1) // max(rows.size, 1))
    while True:
        if isinstance(reply, Request):
            reply = _ask(child, job.read(reply))
        elif reply is None and (block := next(more, None)) is not None:
            reply = _ask(child, block.astype(np.float64))
        else:
            return None if reply is None else FinishedRun(*reply)


def _ask(child: Child, message: Any) -> Any:
    requests = cast(IO[bytes], child.stdin)
    replies = cast(IO[bytes], child.stdout)
    pickle.dump(message, requests)
    requests.flush()
    return pickle.load(replies)


def _outcomes_on_cluster(cluster: Any, parcel: bytes, jobs: Iterable[Job]) -> Generator[Outcome]:
    tasks = ((parcel, job.seed, next(job.blocks).astype(np.float64), job.decision) for job in jobs)
    early = {}
    due = 0
    for number, outcome in map_on_cluster(cluster, _run_on_worker, enumerate(tasks)):
        is_fatal = isinstance(outcome, WorkerDied)
        early[number] = "it ended each worker that ran it" if is_fatal else outcome
        while due in early:
            yield early.pop(due)
            due += 1


def _run_on_worker(parcel: bytes, seed: int, rows: np.ndarray, decision: Any) -> Outcome:
    return run_once(_unpacked(parcel), seed, rows.copy(), *decision)


_unpacked = functools.lru_cache(8)(pickle.loads)
