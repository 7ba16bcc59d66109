"""Run jobs side by side in child processes, none of which outlives the experiment."""

import contextlib
import os
import signal
import subprocess
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxinput.errors import check_count
from jaxinput.numerics.arrays import check_positive
from jaxinput.runtime.cores import core_count, is_one_of_many
from jaxinput.simulation.host import Job, Outcome

Child = subprocess.Popen[Any]

# Jobs queued for each worker, so that one slow run does not leave the others idle.
_AHEAD = 32


def checked_limits(workers: int | None, timeout: float | None) -> tuple[int, float | None]:
    seconds = None if timeout is None else check_positive("The time-out", timeout)
    return check_count("workers", core_count() if workers is None else workers), seconds


def ending(status: int) -> str:
    return f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"


class Children:
    """The processes of one experiment."""

    def __init__(self, workers: int, timeout: float | None) -> None:
        self.workers = 1 if is_one_of_many() else workers
        self.timeout = timeout
        self.timed_out = f"it was stopped at the time-out of {timeout or 0:g} s"
        self._running: set[Child] = set()
        self._lock = threading.Lock()
        self._closed = False

    def map(self, run: Callable[[Job], Outcome], jobs: Iterable[Job]) -> Generator[Outcome]:
        """Yield ``run(job)`` in order, from a thread for each worker."""
        pending: deque[Future[Outcome]] = deque()
        pool = ThreadPoolExecutor(self.workers)
        try:
            for job in jobs:
                pending.append(pool.submit(run, job))
                while pending and (pending[0].done() or len(pending) > _AHEAD * self.workers):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            with self._lock:
                self._closed = True
            pool.shutdown(wait=False, cancel_futures=True)
            for child in list(self._running):
                _kill(child)
            pool.shutdown()
            for child in list(self._running):
                self.finish(child)

    def start(self, arguments: Sequence[str], **options: Any) -> Child:
        with self._lock:
            if self._closed:
                raise ChildProcessError("the experiment has stopped")
            # A session of its own lets a time-out end whatever the child has started too.
            child = subprocess.Popen(arguments, start_new_session=True, **options)
            self._running.add(child)
        return child

    def finish(self, child: Child) -> int:
        """End a child if it still runs, and give its exit status."""
        _kill(child)
        self._running.discard(child)
        for pipe in filter(None, (child.stdin, child.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()
        return child.wait()

    @contextlib.contextmanager
    def deadline(self, child: Child) -> Iterator[threading.Event]:
        """Kill the child if the block outlasts the time-out. The event says whether it did."""
        passed = threading.Event()

        def expire() -> None:
            passed.set()
            _kill(child)

        timer = threading.Timer(min(self.timeout or 0, threading.TIMEOUT_MAX), expire)
        if self.timeout is not None:
            timer.start()
        try:
            yield passed
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()


def _kill(child: Child) -> None:
    if child.poll() is not None:
        return
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        return
    # Windows has no sessions, but taskkill follows the tree.
    with contextlib.suppress(OSError):
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(child.pid)], capture_output=True)
    with contextlib.suppress(OSError):
        child.kill()
