"""How often the 95% interval holds the truth when rows are a series: python benchmarks/series.py

The data are an ARTA(1) series of exponential times with mean 1. They and the truths come from
NumPy and SciPy alone, and jaxinput is used with its defaults, unless flags say otherwise.
"""

import argparse
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import jaxinput as ji

CUSTOMERS, UTILISATION = 1000, 0.7
# Taking the rows as independent is here for contrast, so it gets less simulation.
CONTRAST = {"draws": 200, "replications": 8}


def arta_times(generator, base, shape):
    noise = generator.standard_normal(shape)
    noise[1:] *= math.sqrt(1 - base**2)
    return -stats.norm.logsf(signal.lfilter([1], [1, -base], noise, axis=0))


def mean_wait(gaps, services, xp):
    """Lindley's recursion, from an empty queue: a wait is the walk's rise from its lowest point."""
    walk = xp.cumsum(xp.concatenate([0 * gaps[:1], services[:-1] - gaps[1:]]), axis=0)
    return (walk - xp.minimum.accumulate(walk, axis=0)).mean(axis=0)


def true_wait(base, batches=20, each=2000):
    generator, shape = np.random.default_rng(2**32), (CUSTOMERS, each)
    waits = [
        mean_wait(arta_times(generator, base, shape), generator.exponential(UTILISATION, shape), np)
        for _ in range(batches)
    ]
    return np.mean(waits), stats.sem(waits, axis=None)


def known_service(key, inputs):
    services = UTILISATION * jax.random.exponential(key, (CUSTOMERS,))
    return {"mean": inputs.mean(), "mean_wait": mean_wait(inputs[:, 0], services, jnp)}


# The columns that each problem observes, and its simulator.
PROBLEMS = {
    "arrivals": (1, known_service),
    "arrivals-and-service": (2, ji.simulators.Queue(warmup=0)),
}


def intervals(problem, seed, options):
    (columns, simulator), generator = PROBLEMS[problem], np.random.default_rng(seed)
    gaps = arta_times(generator, options.base, options.rows)
    data = np.column_stack([gaps, generator.exponential(UTILISATION, options.rows)])[:, :columns]
    key, found = jax.random.key(seed), {}
    chosen = {"draws": options.draws, "replications": options.replications}
    for dependence, effort in {options.dependence: chosen, "gaussian": CONTRAST}.items():
        posterior = ji.fit(key, data, options.marginals, dependence)
        result = ji.quantify(key, posterior, simulator, CUSTOMERS, **effort)
        found |= {(name, dependence): result[name].interval for name in result}
    return found


def report(found, truths):
    for name, dependence in sorted(pair for pair in found[0] if pair[0] in truths):
        low, high = np.array([each[name, dependence] for each in found]).T
        below, above = np.mean(high < truths[name]), np.mean(low > truths[name])
        covered = 1 - below - above
        print(
            f"  {name:11} {dependence:8} covers {covered:6.1%} ± "
            f"{math.sqrt(covered * (1 - covered) / len(found)):.1%}; too low {below:.1%}, too high "
            f"{above:.1%}; median width {np.median(high - low):.4g}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--base", type=float, default=0.7, help="the base autocorrelation")
    parser.add_argument("--marginals", default="empirical")
    parser.add_argument("--dependence", choices=("auto", "varta"), default="auto")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--replications", type=int)
    options = parser.parse_args()
    wait, error = true_wait(options.base)
    print(f"The true mean wait is {wait:.3f} ± {error:.3f}.", flush=True)
    found = {problem: [] for problem in options.problems}
    for done in range(1, options.sets + 1):
        for problem, each in found.items():
            each.append(intervals(problem, done, options))
            if done % 20 == 0 or done == options.sets:
                print(f"{problem}: {done} data sets, {time.process_time() / 60:.1f} CPU-minutes in")
                report(each, {"mean": 1, "mean_wait": wait})
