"""Try to break the regression, and count the default's runs: python benchmarks/few_runs.py PART."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxinput as ji
from jaxinput.marginals import Exponential, Gamma, Normal

DATA = Path(__file__).absolute().parents[2] / "shared" / "data"
KEY = jax.random.key(0)


def waits(gaps, services):
    walk = jnp.cumsum(jnp.append(0, services[:-1] - gaps[1:]))
    return walk - jax.lax.cummin(walk)


def any_long_wait(key, inputs):
    return waits(*inputs.T).max() > 5


def mean_wait(key, inputs):
    return waits(*inputs.T).mean()


def noisy_demand(key, inputs):
    return jax.random.poisson(key, 30 * inputs.mean() ** 3)


def wait_in_series(key, inputs):
    return waits(jnp.full(len(inputs), 1.6), inputs[:, 0]).mean()


def last_rows(key, inputs):
    return inputs[-10:].prod(axis=1).mean()


def excess_of_each(key, inputs):
    return (inputs - jnp.linspace(0, 4, inputs.shape[1])).clip(0).sum(axis=1).mean()


def work_by_noon(seed, inputs):
    clock, work = 0.0, 0.0
    while (clock := clock + inputs.next("x0")) < 20:
        work += inputs.next("x1")
    return work


def streams(sets):
    """A run takes about 20 rows of a block of 200, and leaves its last one half read."""
    model = ji.norta([Exponential(), Exponential(0.6)], [[1, 0.6], [0.6, 1]])
    gaps, services = np.asarray(model.sample(KEY, 60 * 200_000), float).T.reshape(2, -1, 60)
    truth = (services * (gaps.cumsum(axis=1) < 20)).sum(axis=1).mean()
    simulator = ji.external.PythonSimulator(work_by_noon, stream=True)
    problem = ji.studies.Problem("stream", model, simulator, 200, truth=truth)
    study = ji.studies.Study(problem, 200, ji.studies.Method(budget=100), content_draws=0)
    print(ji.studies.run(KEY, study, macroreps=sets))


def hard(sets):
    """Only "series" played a part in choosing a setting."""
    problem, queue = ji.studies.Problem, ji.InputModel([Exponential(), Exponential(0.6)])
    demand = ji.arta(ji.marginals.Poisson(6.0), [0.5], "base")
    stock = ji.simulators.Inventory(base_stock=24, lead_time=2)
    problems = [
        problem("jumps", queue, any_long_wait, 100),
        problem("long runs", queue, mean_wait, 1000),
        problem("growing noise", queue, noisy_demand, 100),
        problem("last rows", queue, last_rows, 100, truth=0.6),
        problem("series", ji.arta(Exponential(), [0.6], "base"), wait_in_series, 100),
        problem("stock in series", demand, stock, 100, output="order_fill_rate"),
    ]
    method = ji.studies.Method(budget=100)
    wide = problem("120 inputs", ji.InputModel([Gamma(2.0)] * 120), excess_of_each, 100)
    apart = ji.studies.Method(budget=100, dependence="independent")
    for study in (
        ji.studies.Study(problems, 100, method, content_draws=0),
        ji.studies.Study(wide, 100, apart, content_draws=0),
    ):
        print(ji.studies.run(KEY, study, macroreps=sets), flush=True)


def shares(sets, rows=500):
    """For a weighted sum of five correlated inputs, against the closed form."""
    weights, matrix = np.array([3, 1, 0.5, -1, 2]), 0.5 + 0.5 * np.eye(5)
    model, errors = ji.norta([Normal()] * 5, matrix), []

    def total(key, inputs):
        return (inputs @ weights).mean()

    for key in jax.random.split(KEY, sets):
        data = np.asarray(model.sample(key, rows))
        found = ji.quantify(
            key, ji.fit(key, data, dependence="gaussian"), total, 100, budget=200
        ).shares
        exact = [
            weights * (each @ weights) / (weights @ each @ weights)
            for each in (matrix, np.cov(data.T))
        ]
        errors.append(abs(np.array(list(found.values()))[:5] - exact).max(axis=1))
    print(pd.DataFrame(errors, columns=["the true model's", "the data's"]).describe())


def effort(sets):
    """The default's runs, and how far its ends move from key to key, as a share of the width."""
    log = {"arrivals": ["date", "vru_entry"], "where": "outcome=AGENT", "max_gap": "1h"}
    calls = ji.read_table(DATA / "call_centre.tsv", columns=["ser_time"], **log)
    for table, simulator in (
        (ji.read_table(DATA / "yaz_target.csv"), ji.simulators.Inventory()),
        (calls, ji.simulators.Queue(servers=7)),
    ):
        posterior = ji.fit(KEY, table, cycle="none")
        results = [ji.quantify(key, posterior, simulator) for key in jax.random.split(KEY, sets)]
        print(f"{type(simulator).__name__}: {np.mean([r.runs for r in results]):,.0f} runs")
        for name in results[0]:
            ends = np.array([result[name].interval for result in results])
            moves = ends.std(axis=0, ddof=1) / np.diff(ends).mean()
            print(f"  {name}: {ends.mean(axis=0).round(4)}, moving by {moves.round(3)}", flush=True)


def main():
    parts = {part.__name__: part for part in (hard, streams, shares, effort)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--sets", type=int, default=400, help="Data sets or, for effort, keys.")
    given = parser.parse_args()
    parts[given.part](given.sets)


if __name__ == "__main__":
    main()
