"""Time and peak memory at ten times the size (Linux): python benchmarks/growth.py

Each size has a process of its own, and is timed on its second call, without compiling.
"""

import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
from timing import print_machine, seconds

import jaxinput as ji

BASE = {"rows": 500, "inputs": 4, "draws": 1000, "horizon": 500}


def job(rows, inputs, draws, horizon):
    generator, key = np.random.default_rng(0), jax.random.key(0)
    data = np.exp((generator.normal(size=(rows, inputs)) + generator.normal(size=(rows, 1))) / 2)
    fit = partial(ji.fit, key, data, dependence="gaussian")
    sizes = {"draws": draws, "replications": 8}
    quantify = partial(ji.quantify, key, fit(), ji.simulators.Inventory(), horizon, **sizes)
    quantify()
    return f"fit {seconds(fit):.2f} s, quantify {seconds(quantify):.2f} s"


def study(macroreps):
    model = ji.norta([ji.marginals.Exponential()] * 2, [[1, 0.6], [0.6, 1]], "base")
    problem = ji.studies.Problem("total", model, ji.simulators.Formula("x0 + x1"), 50, truth=2)
    method = ji.studies.Method(dependence="gaussian", draws=100, replications=2)
    run = partial(ji.studies.run, jax.random.key(0), ji.studies.Study(problem, 30, method))
    run(macroreps=8)
    with tempfile.TemporaryDirectory() as folder:
        return f"{seconds(lambda: run(folder, macroreps=macroreps).notes):.1f} s"


def measured(work, sizes):
    return f"{work(**sizes)}; {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


if __name__ == "__main__":
    print_machine()
    cases = [(job, BASE), *((job, BASE | {name: 10 * size}) for name, size in BASE.items())]
    cases += [(study, {"macroreps": count}) for count in (100, 1000)]
    for work, sizes in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(f"{sizes}: {pool.submit(measured, work, sizes).result()}", flush=True)
