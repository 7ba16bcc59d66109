"""Does what ``optimise`` reports hold on new data?

    python benchmarks/promises.py PROBLEM ROWS [FIRST LAST]

A problem's population is known, so the chosen decision's true cost and service can be worked out.
The real days are YAZ's, from d3group/ddop, and those of bakery_shop.csv.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxinput as ji

DATA = Path(__file__).parents[2] / "shared/data"
TARGET = 0.95


class Problem(NamedTuple):
    data: object
    """Makes a table of so many rows from a generator."""
    fitting: dict
    simulator: object
    horizon: int
    settings: dict
    truth: object
    """Gives a decision's true cost and service."""


def weekly(key, inputs, levels):
    left = levels.T - inputs.reshape(-1, 7, inputs.shape[1])
    return {"cost": jnp.maximum(left, 0).mean(axis=(0, 1)).sum(), "in_stock": (left >= 0).mean()}


def yaz_weekdays():
    days = pd.read_csv(DATA / "yaz_target.csv")[["chicken", "lamb", "steak"]].to_numpy()
    return [days[day::7] for day in range(7)]


def weekdays():
    """21 levels: three products by seven weekdays, each with its real days as its population."""
    populations = yaz_weekdays()

    def data(generator, rows):
        weeks = [generator.choice(days, rows // 7) for days in populations]
        return np.stack(weeks, axis=1).reshape(-1, 3)

    def truth(levels):
        lefts = [level - days for level, days in zip(levels.T, populations, strict=True)]
        return np.mean([[x.clip(0).mean(0).sum(), (x >= 0).mean()] for x in lefts], axis=0)

    return Problem(data, {"period": 7}, weekly, 98, {"bounds": (0, np.full((3, 7), 120))}, truth)


def basket():
    """A bakery's three products, all to be in stock at once, in whole trays of 10."""
    days = pd.read_csv(DATA / "bakery_shop.csv")[["roll", "seeded_roll", "pretzel"]].dropna()
    days = days.to_numpy()

    def outputs(days, trays):
        left = 10 * trays - days
        return {"cost": left.clip(0).sum(axis=1).mean(), "in_stock": (left >= 0).all(axis=1).mean()}

    return Problem(
        lambda generator, rows: generator.choice(days, rows),
        {},
        lambda key, inputs, trays: outputs(inputs, trays),
        100,
        {"bounds": (0, np.ceil(days.max(axis=0) / 8)), "integer": True},
        lambda trays: list(outputs(days, trays).values()),
    )


def parts():
    """Twelve skewed, correlated and continuous demands, whose stock differs in cost."""
    spreads = np.linspace(0.2, 0.8, 12)
    prices = np.tile([1, 2, 5], 4)

    def data(generator, rows):
        scores = generator.normal(size=(rows, 13))
        return 10 * np.exp(spreads * (0.3**0.5 * scores[:, :1] + 0.7**0.5 * scores[:, 1:]))

    def simulate(key, inputs, stock):
        left = stock - inputs
        return {
            "cost": (prices * jnp.maximum(left, 0).mean(0)).sum(),
            "in_stock": (left >= 0).mean(),
        }

    def truth(stock):
        scores = np.log(stock / 10) / spreads
        used = 10 * np.exp(spreads**2 / 2) * stats.norm.cdf(scores - spreads)
        return prices @ (stock * stats.norm.cdf(scores) - used), stats.norm.cdf(scores).mean()

    return Problem(data, {}, simulate, 100, {"bounds": (1, 10 * np.exp(4 * spreads))}, truth)


def record(problem, key, posterior, probability):
    asked = {"at_least": {"in_stock": TARGET}, **problem.settings}
    asked |= {"probability": probability} if probability else {}
    found = ji.optimise(key, posterior, problem.simulator, problem.horizon, **asked)
    row = {}
    for name, truth in zip(("cost", "in_stock"), problem.truth(found.decision), strict=True):
        low, high = found.result[name].interval
        row |= {name: found.result[name].estimate, f"true {name}": truth}
        row[f"{name} covered"] = low <= truth <= high
    return row | {"width": high - low, "met": truth >= TARGET}


def study(problem, rows, numbers, probabilities):
    records = []
    for number in numbers:
        key = jax.random.key(number)
        posterior = ji.fit(
            key, problem.data(np.random.default_rng(number), rows), **problem.fitting
        )
        for probability in probabilities:
            row = {"set": number, "probability": probability, "refused": 0}
            try:
                row |= record(problem, key, posterior, probability)
            except ji.InputError:
                row |= {"refused": 1, "met": False}
            records.append({name: round(float(value), 4) for name, value in row.items()})
            print(records[-1], flush=True)
    print(pd.DataFrame(records).groupby("probability").agg(["mean", "sem"]).T.round(4).to_string())


if __name__ == "__main__":
    problems = {problem.__name__: problem for problem in (weekdays, basket, parts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=problems)
    parser.add_argument("rows", type=int)
    parser.add_argument("limits", type=int, nargs="*", default=[100])
    parser.add_argument("--probabilities", type=float, nargs="+", default=[0, 0.9], help="0: none")
    given = parser.parse_args()
    study(problems[given.problem](), given.rows, range(*given.limits), given.probabilities)
