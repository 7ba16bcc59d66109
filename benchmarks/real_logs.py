"""How well logs are reproduced, and how well a "what if" on them is answered.

python benchmarks/real_logs.py processes          production.csv and loan_work.csv
python benchmarks/real_logs.py call_centre        fitted on two weeks, and judged on the others
python benchmarks/real_logs.py office FIRST LAST [KIND]      generated logs, with known answers
"""

import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxinput as ji
from jaxinput.simulators import Network, Queue

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.logs import office
from tests.logs.office import Office

DATA = Path(__file__).parents[2] / "shared/data"
PROCESS = ["Case ID", "Activity", "Start Timestamp", "Complete Timestamp"]
KEY = jax.random.key(0)
EFFORT = {"draws": 100, "replications": 2}
CLAIMS = 1200
OFFICES = {
    "plain": Office(),
    "pauses": Office(delays_pause=True, changeover=0.04, resumes=True),
    "hurry": Office(hurry=0.3),
}
CHANGES = {
    "as it is": ({}, {}),
    "one more": ({"more": 1}, {"servers": {"assess": "+1"}}),
    "one fewer": ({"more": -1}, {"servers": {"assess": "-1"}}),
    "25% more demand": ({"demand": 1.25}, {"demand": 1.25}),
}


def beside(name, output):
    low, high = output.interval
    return (
        f"{name} {output.estimate:.4g} ({low:.4g} to {high:.4g}), observed {output.observed:.4g}: "
        f"{output.estimate / output.observed - 1:+.1%}"
    )


def processes():
    for name in ("production", "loan_work"):
        for resource in ("Resource", None):
            path = DATA / f"{name}.csv"
            table = ji.read_table(path, log=PROCESS, resource=resource, time_unit="h")
            networks = {"median": Network(percentile=0.5), "90th percentile": Network()}
            results = ji.compare(KEY, ji.fit(KEY, table), networks, **EFFORT).designs
            print(f"{name}, resource={resource}")
            print(" ", beside("mean", results["median"]["time_in_system"]))
            for title, result in results.items():
                print(" ", beside(title, result["time_in_system_percentile"]))
            print(f"  more staff could remove {result['share_removable'].estimate:.0%}", flush=True)


def call_centre():
    """A fortnight's range is from the draws' single runs of that length, with their noise."""
    calls = pd.read_csv(DATA / "call_centre_agents.tsv", sep="\t", dtype=str)
    calls = calls[calls.outcome != "PHANTOM"]
    halves = [calls[calls.date <= "990214"], calls[calls.date > "990214"]]
    reading = {"arrivals": ["date", "vru_exit"], "patience": ["q_time", "outcome=HANG"]}
    for resource in ("server", None):
        for fitted, judged in (halves, halves[::-1]):
            table = ji.read_table(fitted, columns=["ser_time"], resource=resource, **reading)
            result = ji.quantify(KEY, ji.fit(KEY, table), Queue(), "14d", draws=200, replications=2)
            print(f"resource={resource}, fitted from {fitted.date.min()}")
            shown = {
                "mean_wait": judged.q_time.astype(float),
                "share_abandoning": judged.outcome == "HANG",
            }
            for name, values in shown.items():
                output = result[name]
                scores = np.random.default_rng(0).normal(size=result.draws)
                noise = np.sqrt(output.noise_variance) * scores
                low, high = np.quantile(output.draw_means + noise, [0.025, 0.975])
                print(
                    f"  {beside(name, output)}. The other fortnight had {values.mean():.4g}, and "
                    f"its range is {low:.4g} to {high:.4g}",
                    flush=True,
                )


def long_run_means(system):
    truths = {}
    for name, (change, _) in CHANGES.items():
        runs = np.array([replace(system, **change).means(10**6 + n, 10_000) for n in range(8)])
        truths[name] = runs.mean(axis=0)
        print(f"{name}: {runs.mean(axis=0).round(2)} ± {stats.sem(runs).round(2)}", flush=True)
    return truths


def office_study(first, last, kind="plain"):
    system = OFFICES[kind]
    truths = long_run_means(system)
    figures = {name: [] for name in CHANGES}
    networks = {name: Network(**settings) for name, (_, settings) in CHANGES.items()}
    marked = 0
    for seed in range(int(first), int(last)):
        key = jax.random.key(seed)
        posterior = ji.fit(key, office.read(system.log(seed, CLAIMS)))
        results = ji.compare(key, posterior, networks, "21d", **EFFORT).designs
        for name, result in results.items():
            outputs = result["time_in_system"], result["mean_wait"]
            figures[name].append([(output.estimate, *output.interval) for output in outputs])
        marked += not result["time_in_system"].reproduced
        print(seed, *(np.round(each[-1], 2).tolist() for each in figures.values()), flush=True)
    print(f"{marked} of {len(figures['as it is'])} logs are marked as not reproduced")
    for name, each in figures.items():
        estimate, low, high = np.transpose(each, (2, 0, 1))
        covered = ((low <= truths[name]) & (truths[name] <= high)).mean(axis=0)
        bias = estimate.mean(axis=0) / truths[name] - 1
        width = (high - low).mean(axis=0) / truths[name]
        for output, *row in zip(("time in system", "wait"), covered, bias, width, strict=True):
            print("{}, {}: covered {:.0%}, bias {:+.1%}, width {:.0%}".format(name, output, *row))


if __name__ == "__main__":
    studies = {"processes": processes, "call_centre": call_centre, "office": office_study}
    studies[sys.argv[1]](*sys.argv[2:])
