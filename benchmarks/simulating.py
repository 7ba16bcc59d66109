"""A built-in simulator, sampling included, beside the same system in Numba and in SimPy."""

import math
from functools import partial

import jax
import numpy as np
from peers import CORES, processes
from scipy import stats
from timing import compare, optional

import jaxinput as ji

CUSTOMERS, DRAWS = 1000, 1000


def compare_simulators(title, model, system, output, peer_names, runs):
    """``runs`` holds jaxinput's, Numba's, and SimPy's on one core."""

    def ours():
        key, each = jax.random.key(0), runs[0] // DRAWS
        found = ji.quantify(key, model, system, CUSTOMERS, draws=DRAWS, replications=each)[output]
        return found.estimate, math.sqrt(found.noise_variance)

    def peer(count, run):
        def summarised():
            outputs = run(count)
            return np.mean(outputs), stats.sem(outputs)

        return summarised, count * CUSTOMERS

    def check(found):
        our_mean, our_error = found["jaxinput"]
        for name, (mean, error) in found.items():
            assert abs(mean - our_mean) < 4 * math.hypot(error, our_error), (name, found)

    contenders = {"jaxinput": (ours, runs[0] * CUSTOMERS)}
    if numba := optional("peers.numba_systems"):
        run = partial(numba.in_parallel, getattr(numba, peer_names[0]), customers=CUSTOMERS)
        contenders["Numba, parallel"] = peer(runs[1], run)
    if simpy := optional("peers.simpy_systems"):
        once = partial(getattr(simpy, peer_names[1]), CUSTOMERS)
        contenders["SimPy, one core"] = peer(runs[2], lambda count: [*map(once, range(count))])
        contenders[f"SimPy, {CORES} processes"] = peer(
            runs[2] * CORES, lambda n: [*processes().map(once, range(n), chunksize=runs[2])]
        )
    compare(title, contenders, "ns a customer", check)
