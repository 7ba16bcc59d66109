"""One macro-replication of Akcay and Biller's study: fit 100 rows, and make 1,000 runs."""

from dataclasses import replace

import jax
import numpy as np
from peers import CORES, processes, threads
from timing import compare, optional

import jaxinput as ji

OURS_A_CORE = 8


def main():
    if not (peer := optional("peers.numpy_macrorep")):
        return
    system = ji.simulators.AssembleToOrder(warmup=0)

    @jax.jit
    def interval(seed, data):
        fit_key, draw_key, run_key = jax.random.split(jax.random.key(seed), 3)
        posterior = ji.core.fit(fit_key, data, (False, True, True, True), sweeps=256)
        posterior = replace(posterior, component=posterior.component.with_scheme("independent"))
        models = ji.core.draw(draw_key, posterior, peer.DRAWS)
        runs = ji.core.propagate(run_key, models, system, peer.CUSTOMERS, peer.RUNS)
        return ji.core.interval(runs["profit"], peer.ROWS, method="adjusted")

    def ours():
        seeds = range(OURS_A_CORE * CORES)
        return [*threads().map(lambda seed: np.array(interval(seed, peer.history(seed))), seeds)]

    def check(found):
        # An end is known to about a twentieth of the width from 1,000 runs.
        one, other = (np.array(intervals[:CORES]) for intervals in found.values())
        assert (abs(one - other) < 0.25 * np.diff(other)).all(), (one, other)

    contenders = {
        "jaxinput": (ours, OURS_A_CORE * CORES),
        f"NumPy and SimPy, {CORES} processes": (
            lambda: [*processes().map(peer.interval, range(CORES))],
            CORES,
        ),
    }
    compare("A macro-replication", contenders, "ms each", check, rounds=3)
