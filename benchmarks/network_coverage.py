"""Coverage from process logs: python benchmarks/network_coverage.py FIRST LAST [BUDGET]

Each log of 2,000 cases gives the time in system with a third server at repair. It prints a line a
log, so a long study can be cut into parts.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxinput as ji

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.network import workshop

MORE = {"repair": 3}


def main(first, last, budget=None):
    generator = np.random.default_rng(10**6)
    runs = [workshop.time_in_system(generator, MORE) for _ in range(4000)]
    truth, found = np.mean(runs), []
    print(f"The truth is {truth:.2f} ± {stats.sem(runs):.2f}")
    for seed in range(first, last):
        log, key = workshop.log(np.random.default_rng(seed)), jax.random.key(seed)
        posterior = ji.fit(key, ji.read_table(log, log=workshop.LOG, time_unit="min"))
        network = ji.simulators.Network(servers=MORE, warmup=100)
        result = ji.quantify(key, posterior, network, 1000, budget=budget)
        output = result["time_in_system"]
        found.append((output.estimate, *output.interval, *output.plug_in_interval))
        print(seed, *np.round(found[-1], 2), result.runs, len(result.failures), flush=True)
    estimate, low, high, plug_low, plug_high = np.transpose(found)
    print(
        f"Coverage {np.mean((low <= truth) & (truth <= high)):.1%}, width "
        f"{np.mean(high - low):.1f}, "
        f"bias {estimate.mean() / truth - 1:+.1%}. With the inputs taken as exact, "
        f"{np.mean((plug_low <= truth) & (truth <= plug_high)):.1%}."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
