"""Run chunks of compiled work side by side."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from jaxinput.runtime.devices import on_cpu
from jaxinput.runtime.jax_modes import Settings, applied, current_settings

Chunk = TypeVar("Chunk")
Outcome = TypeVar("Outcome")

# Each thread holds a chunk in memory, and beyond this many the interpreter lock is the limit.
_MOST_THREADS = 8
_THREAD = threading.local()


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def is_one_of_many() -> bool:
    """Whether this thread's work is part of a larger job, which already has the other cores."""
    return getattr(_THREAD, "is_one_of_many", False)


@contextmanager
def one_of_many() -> Iterator[None]:
    before = is_one_of_many()
    _THREAD.is_one_of_many = True
    try:
        yield
    finally:
        _THREAD.is_one_of_many = before


def map_on_cores(
    work: Callable[[Chunk], Outcome], chunks: Iterable[Chunk], most_threads: int = _MOST_THREADS
) -> Iterator[Outcome]:
    """Yield ``work(chunk)`` in order, a few chunks ahead at most.

    XLA runs a scan of small steps on one core, so the other cores get chunks of their own.
    """
    if is_one_of_many():
        yield from map(work, chunks)
        return
    settings = current_settings()
    threads = min(core_count(), most_threads) if on_cpu() else 1
    pending: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for chunk in chunks:
            pending.append(pool.submit(_in_thread, settings, work, chunk))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(work: Callable[[], Outcome]) -> Callable[[], Outcome]:
    """Start work that mostly compiles, and give a function that waits for its outcome."""
    if is_one_of_many() or core_count() == 1:
        return work
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_in_thread, current_settings(), work)
    pool.shutdown(wait=False)
    return future.result


def _in_thread(settings: Settings, work: Callable[..., Outcome], *arguments: Any) -> Outcome:
    with applied(settings), one_of_many():
        return jax.block_until_ready(work(*arguments))
