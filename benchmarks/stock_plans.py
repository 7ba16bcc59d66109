"""Are the inventory's optimised levels good ones?

    python benchmarks/stock_plans.py bakery SHELF_LIFE
    python benchmarks/stock_plans.py exact
    python benchmarks/stock_plans.py cases
    python benchmarks/stock_plans.py seconds

``exact`` needs stockpyl. The others read bakery_shop.csv and yaz_target.csv.
"""

import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from promises import DATA, weekdays

import jaxinput as ji
from jaxinput.simulators import Inventory

KEY = jax.random.key(0)
MONTH = 28
WINDOW = 728
CASE = 12
COSTS = {"holding_cost": 0.1, "waste_cost": 1.0, "shortage_cost": 2.0}


def bakery(shelf_life):
    """Levels by weekday, chosen every four weeks of the last 60, and held for the next four."""
    frame = pd.read_csv(DATA / "bakery_shop.csv", parse_dates=["date"], dayfirst=True)
    sales = frame.set_index("date")[["roll", "seeded_roll", "pretzel"]].asfreq("D")
    shop = {**COSTS, "case_size": CASE, "shelf_life": int(shelf_life), "lost_sales": True}
    shop["warmup"] = 0
    # The newsvendor's ratio. What is left on the first of two days is seldom thrown away.
    left_over = COSTS["holding_cost"] + COSTS["waste_cost"] * (int(shelf_life) == 1)
    ratio = COSTS["shortage_cost"] / (COSTS["shortage_cost"] + left_over)
    costs = []
    for origin in range(len(sales) - 15 * MONTH, len(sales), MONTH):
        past = sales.iloc[origin - WINDOW : origin]
        future = sales.iloc[origin : origin + MONTH].fillna(0)
        posterior = ji.fit(KEY, ji.read_table(past.reset_index()))
        found = ji.optimise(KEY, posterior, Inventory(**shop))
        plans = {"optimise": found.decision["base_stock"]}
        for weeks in (8, 26, WINDOW // 7):
            recent = past.iloc[-7 * weeks :]
            quantiles = recent.groupby(recent.index.weekday).quantile(ratio).to_numpy().T
            plans[f"{weeks} weeks"] = quantiles
            if int(shelf_life) == 1:
                plans[f"{weeks} weeks, nearest case"] = CASE * np.round(quantiles / CASE)
        days = future.index.weekday[:7]
        row = {
            name: float(
                Inventory(base_stock=levels[:, days], **shop)(KEY, future.to_numpy())["cost"]
            )
            for name, levels in plans.items()
        }
        costs.append(row | {"foreseen": found.result["cost"].estimate})
        print(future.index[0].date(), np.round([*costs[-1].values()], 1), flush=True)
    costs = pd.DataFrame(costs)
    excess = costs.sub(costs.optimise, axis=0)
    print(
        pd.DataFrame({"cost": costs.mean(), "excess": excess.mean(), "error": excess.sem()}).round(
            1
        )
    )


def exact():
    """The exact cost of the policy that is found, over the least, for known Poisson demand."""
    from stockpyl import rq, ss

    for mean, order_cost in ((3, 10), (6, 5), (10, 64), (21, 64), (40, 200)):
        models = jax.vmap(lambda rate: ji.InputModel([ji.marginals.Poisson(rate)]))(
            jnp.full(50, mean)
        )

        def levels(*names, models=models, **settings):
            found = ji.optimise(KEY, models, Inventory(**settings), bounds=dict.fromkeys(names))
            return [found.decision[name].item() for name in names]

        chosen = levels("reorder_point", "base_stock", order_cost=order_cost)
        *best, least = ss.s_s_discrete_exact(1, 9, order_cost, True, mean)
        cost = ss.s_s_cost_discrete(*chosen, 1, 9, order_cost, True, mean)
        print(f"mean {mean}: (s, S) {chosen} for {best}, {cost / least - 1:.2%} dearer", flush=True)
        chosen = levels("reorder_point", "order_quantity", order_cost=order_cost, lead_time=2)
        *best, least = rq.r_q_poisson_exact(1, 9, order_cost, mean, 3)
        cost = rq.r_q_cost_poisson(*chosen, 1, 9, order_cost, mean, 3)
        print(f"mean {mean}: (r, Q) {chosen} for {best}, {cost / least - 1:.2%} dearer", flush=True)


def cases():
    """21 levels that the simulator rounds up to cases, against trying every number of cases."""
    problem = weekdays()

    def costs(stock, demand):
        return jnp.maximum(stock - demand, 9 * (demand - stock))

    def shop(key, inputs, levels):
        return costs(CASE * jnp.ceil(levels.T / CASE), inputs.reshape(-1, 7, 3)).mean()

    excesses = []
    for number in range(10):
        rows = problem.data(np.random.default_rng(number), 210)
        found = ji.optimise(KEY, ji.fit(KEY, rows, period=7), shop, 98, **problem.settings)
        each = [costs(CASE * count, rows.reshape(-1, 7, 3)).mean(axis=0) for count in range(11)]
        excesses.append(float(shop(KEY, rows, found.decision)) / np.min(each, axis=0).mean() - 1)
    print(f"{np.mean(excesses):.2%} dearer on average, and at most {max(excesses):.2%}")


def seconds():
    """With the correction and without, from nothing compiled and again."""
    problem = weekdays()
    posterior = ji.fit(KEY, problem.data(np.random.default_rng(0), 210), period=7)
    asked = {"at_least": {"in_stock": 0.95}, **problem.settings}
    for search in ("gradient", "direct"):
        times = []
        for corrects in (True, False):
            jax.clear_caches()
            test = "jaxinput.analysis.decisions.aiming.rests_on_observed_values"
            with mock.patch(test, return_value=corrects):
                for _ in range(2):
                    started = time.perf_counter()
                    ji.optimise(
                        KEY, posterior, problem.simulator, 98, integer=search == "direct", **asked
                    )
                    times.append(time.perf_counter() - started)
        first, again, first_without, again_without = times
        print(
            f"{search}: first {first:.1f} s against {first_without:.1f}; "
            f"again {again:.1f} against {again_without:.1f}"
        )


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    {study.__name__: study for study in (bakery, exact, cases, seconds)}[name](*arguments)
