"""The size of the tests of intermittent demand, and the coverage of a policy's cost.

python benchmarks/intermittent_tables.py [size] [coverage]
"""

import sys

import jax
import numpy as np
from scipy import stats

import jaxinput as ji

KEY = jax.random.key(0)
PERIODS = (30, 50, 100, 250)
NORMAL, WHOLE = stats.norm(10, 2), stats.geom(0.5)


def pairs(rng, shape, p, r, size):
    """Gaps with their demand's period, and sizes, drawn without the library."""
    first, second = rng.standard_normal((2, *shape))
    lengths = stats.geom.ppf(stats.norm.cdf(first), p).astype(int)
    return lengths, size.ppf(stats.norm.cdf(r * first + np.sqrt(1 - r * r) * second))


def histories(rng, periods, p, r, size=NORMAL):
    """One history for each entry of ``r``."""
    lengths, sizes = pairs(rng, (periods, len(r)), p, r, size)
    times, values = np.cumsum(lengths, axis=0) - 1, np.zeros((periods, len(r)))
    demand, item = np.nonzero(times < periods)
    values[times[demand, item], item] = sizes[demand, item]
    return values


def rejections(values, backlog, **options):
    """By test and item. An item that cannot be tested is not rejected."""
    frame = ji.intermittent.plan(KEY, values, holding=1, backlog=backlog, **options).to_frame()
    return frame[["correlation_p_value", "operational_p_value"]].to_numpy().T <= 0.05


def size(repeats=2000):
    print(f"% of true nulls rejected, correlation / operational, at {PERIODS} periods")
    rng = np.random.default_rng(1)
    for name, law, family in (("normal", NORMAL, "normal"), ("geometric", WHOLE, "empirical")):
        for p in (0.2, 0.4, 0.8):
            cells = []
            for periods in PERIODS:
                values = histories(rng, periods, p, np.zeros(repeats), law)
                shares = 100 * rejections(values, 9, sizes=family).mean(axis=1)
                cells.append("{:.1f} / {:.1f}".format(*shares))
            print("|", " | ".join([name, str(p), *cells]), "|", flush=True)


def coverage(repeats=200, demands=40):
    """Histories end at a demand, so that they share a shape and a compiled program."""
    model = ji.intermittent.demand_model(0.4, NORMAL, 0.6)
    targets = ji.intermittent.optimal_target(model, np.arange(32), holding=1, backlog=9)
    policy = ji.intermittent.Policy(targets, holding=1, backlog=9)
    truth = ji.quantify(KEY, model, policy, 200, replications=100)
    rng, held = np.random.default_rng(2), []
    for repeat in range(repeats):
        lengths, sizes = pairs(rng, (demands,), 0.4, 0.6, NORMAL)
        history = np.bincount(np.cumsum(lengths) - 1, sizes)
        key = jax.random.fold_in(KEY, repeat)
        result = ji.quantify(key, ji.intermittent.fit(key, history), policy, 200, replications=8)
        intervals = {name: result[name].interval for name in truth}
        held.append([low <= truth[n].estimate <= high for n, (low, high) in intervals.items()])
    print(
        f"Coverage with {demands} demands:",
        dict(zip(truth, np.mean(held, 0).tolist(), strict=True)),
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (size, coverage)}
    for name in sys.argv[1:] or studies:
        studies[name]()
