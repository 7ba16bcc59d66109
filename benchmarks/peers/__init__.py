"""The same work in other tools. Nothing here imports JAX."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@cache
def threads():
    """For peers that release Python's lock."""
    return ThreadPoolExecutor(CORES)


@cache
def processes():
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))
