import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.simulators import Inventory

DEMANDS = np.random.default_rng(0).poisson([2, 5, 9], (300, 3))
WEEK = np.array([4, 4, 5, 6, 9, 14, 0])


def unit_by_unit(demands, leads, stated):
    """One product. Each unit on the shelf is the last period in which it can be sold."""

    def level(name, period):
        levels = np.ravel(stated[name])
        return levels[period % len(levels)]

    def in_cases(amount):
        return math.ceil(amount / stated.get("case_size", 1)) * stated.get("case_size", 1)

    by_batch = "order_quantity" in stated
    names = ("reorder_point", "order_quantity") if by_batch else ("base_stock",)
    due = {0: in_cases(sum(level(name, 0) for name in names))}
    shelf, backlog, periods = [], 0, []
    for period, demand in enumerate(demands):
        shelf += [period + stated.get("shelf_life", math.inf) - 1] * due.pop(period, 0)
        cleared = min(len(shelf), backlog)
        sold = min(len(shelf) - cleared, demand)
        shelf = shelf[cleared + sold :]
        short = backlog - cleared + demand - sold
        backlog = 0 if stated.get("lost_sales") else short
        waste = shelf.count(period)
        cost = stated.get("holding_cost", 1) * len(shelf) + 9 * short
        cost += stated.get("waste_cost", 0) * waste
        shelf = shelf[waste:]
        while True:
            position = len(shelf) - backlog + sum(due.values())
            if "reorder_point" in stated and position > level("reorder_point", period + 1):
                break
            wanted = level(names[-1], period + 1) - (0 if by_batch else position)
            if wanted <= 0:
                break
            arrival = period + 1 + leads[period]
            due[arrival] = due.get(arrival, 0) + in_cases(wanted)
            cost += stated.get("order_cost", 0)
        periods.append((sold == demand, cost, waste))
    return np.array(periods)[len(demands) // 10 :]


def twin(demands, settings, leads=None):
    def of_product(product):
        stated = {n: v[product] if isinstance(v, list) else v for n, v in settings.items()}
        lead = stated.get("lead_time", 0)
        waits = leads if isinstance(lead, str) else [lead] * len(demands)
        return unit_by_unit(demands[:, product], waits, stated)

    filled, cost, waste = np.array([of_product(n) for n in range(demands.shape[1])]).T
    outputs = {"line_fill_rate": filled.mean(), "order_fill_rate": filled.all(axis=1).mean()}
    outputs["cost"] = cost.sum(axis=1).mean()
    return outputs | ({"waste": waste.sum(axis=1).mean()} if "shelf_life" in settings else {})


POLICIES = [
    {"base_stock": [3, 6, 10], "holding_cost": [1, 2, 0.5]},
    {"base_stock": [9, 18, 30], "lead_time": 2, "order_cost": 3},
    {"base_stock": [12, 20, 40], "reorder_point": [1, 8, 25], "order_cost": 20, "lead_time": 1},
    {"order_quantity": [3, 4, 20], "reorder_point": [-1, 9, 25], "order_cost": [2, 5, 7]},
    {"order_quantity": 7, "reorder_point": 12, "case_size": [1, 4, 12], "lead_time": [0, 1, 3]},
    {"base_stock": [8, 20, 28], "shelf_life": [2, 3, 1], "waste_cost": 2, "lead_time": 1},
    {"base_stock": [WEEK, 2 * WEEK, 3 * WEEK], "shelf_life": 2, "case_size": 6},
    {"base_stock": [3 * WEEK] * 3, "reorder_point": [WEEK, WEEK, WEEK + 2], "order_cost": 5},
]


@pytest.mark.parametrize("lost_sales", [False, True])
@pytest.mark.parametrize("settings", POLICIES)
def test_equals_a_loop_over_units(key, settings, lost_sales):
    settings = {**settings, "lost_sales": lost_sales}
    assert Inventory(**settings)(key, DEMANDS) == pytest.approx(twin(DEMANDS, settings), rel=1e-5)


@pytest.mark.parametrize("settings", POLICIES[1:7])
def test_tenths_give_what_whole_units_do(key, settings):
    amounts = "base_stock", "reorder_point", "order_quantity", "case_size"
    tenths = {n: np.divide(v, 10) if n in amounts else v for n, v in settings.items()}
    tenths |= {
        "holding_cost": 10,
        "shortage_cost": 90,
        "waste_cost": 10 * tenths.get("waste_cost", 0),
    }
    expected = twin(DEMANDS, settings)
    outputs = Inventory(**tenths)(key, DEMANDS / 10)
    for name in ("line_fill_rate", "cost"):
        assert outputs[name] == pytest.approx(expected[name], rel=1e-4)


def test_a_lead_time_is_drawn_from_a_column(key):
    leads = np.random.default_rng(1).choice([0, 1.5, 4], len(DEMANDS))
    columns = {"a": ji.marginals.Poisson(2.0), "b": ji.marginals.Poisson(5.0)}
    model = ji.InputModel({**columns, "days": ji.marginals.Discrete([0, 1.5, 4])})
    settings = {"base_stock": [12, 9], "shelf_life": 4}
    bound, _ = Inventory(**settings, lead_time={"a": "days", "b": 1}).bind(model)
    expected = twin(
        DEMANDS[:, :2], {**settings, "lead_time": ["days", 1]}, np.ceil(leads).astype(int)
    )
    assert bound(key, np.column_stack([DEMANDS[:, :2], leads])) == pytest.approx(expected, rel=1e-5)


# The best policies for Poisson demand of these means, and their costs, from stockpyl 1.0.2:
# ss.s_s_discrete_exact, and rq.r_q_poisson_exact with a lead time of one period more.
EXACT = [
    (6, {"reorder_point": 6, "base_stock": 10, "order_cost": 5}, 9.2722),
    (10, {"reorder_point": 6, "base_stock": 40, "order_cost": 64}, 35.0216),
    (21, {"reorder_point": 15, "base_stock": 65, "order_cost": 64}, 50.4060),
    (1.5, {"reorder_point": 1, "order_quantity": 19, "order_cost": 100, "lead_time": 1}, 17.1843),
    (8, {"reorder_point": 22, "order_quantity": 29, "order_cost": 40, "lead_time": 2}, 27.4050),
]


@pytest.mark.parametrize(("mean", "settings", "exact"), EXACT)
def test_costs_are_the_exact_ones(key, mean, settings, exact):
    demands = np.random.default_rng(0).poisson(mean, (1, 2000, 200))
    costs = Inventory(**settings).run(jax.random.split(key, 200), jnp.asarray(demands, float))[
        "cost"
    ]
    costs = np.asarray(costs, float)
    assert costs.mean() == pytest.approx(exact, abs=4 * stats.sem(costs))


@pytest.mark.parametrize("lead_time", [1, 4])
def test_the_default_stock_covers_the_lead_time(lead_time):
    model = ji.InputModel({"demand": ji.marginals.Poisson(4.0)})
    bound, _ = Inventory(lead_time=lead_time).bind(model)
    assert bound.base_stock == stats.poisson.ppf(0.9, 4 * (lead_time + 1))


@pytest.mark.parametrize("closed", [(), (6,)])
def test_a_weeks_levels_start_on_monday_whichever_day_comes_next(key, closed):
    dates = pd.date_range("2026-03-04", periods=72)
    dates = dates[~dates.weekday.isin(closed)]
    noise = np.random.default_rng(0).integers(0, 2, len(dates))
    frame = pd.DataFrame({"date": dates, "sales": 10 * (dates.weekday + 1) + noise})
    posterior = ji.fit(key, ji.read_table(frame))
    rows = posterior.sample(key, 42, draws=1)[0]
    for days in {7, 7 - len(closed)}:
        stock = Inventory(base_stock={"sales": 10 * np.arange(1, days + 1) + 1}, shelf_life=1)
        outputs = stock.bind(posterior.model)[0](key, rows)
        assert outputs["line_fill_rate"] == 1 and outputs["waste"] < 1


@pytest.mark.long
def test_base_stocks_default_to_the_datas_quantiles_and_can_be_set_by_name(key):
    posterior = ji.fit(key, dict(zip("abc", DEMANDS.T, strict=True)), dependence="independent")
    quantiles = np.quantile(DEMANDS, 0.9, axis=0, method="inverted_cdf")
    bound, notes = Inventory(base_stock={"b": 1}, demands=["c", "b"]).bind(posterior.model)
    np.testing.assert_array_equal(bound.base_stock, [quantiles[2], 1])
    assert f"c {quantiles[2]}" in notes[0]

    # Stocks that followed each draw would hold its fill rate at 90% or more.
    result = ji.quantify(key, posterior, Inventory(demands="c"), 128, replications=32)
    rate = np.mean(DEMANDS[:, 2] <= quantiles[2])
    half_width = 1.96 * np.sqrt(rate * (1 - rate) / 301)
    low, high = result["line_fill_rate"].interval
    assert (high - low) / 2 == pytest.approx(half_width, rel=0.12)


def test_the_cost_has_the_newsvendors_gradient(key):
    def cost(level):
        return Inventory(base_stock=level, warmup=0)(key, DEMANDS[:, :1])["cost"]

    covered = np.mean(DEMANDS[:, 0] < 3.5)
    assert jax.jit(jax.grad(cost))(3.5) == pytest.approx(covered - 9 * (1 - covered), rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"base_stock": [1, 2]}, "one value or 3"),
        ({"base_stock": -1}, "at least 0"),
        ({"base_stock": "many"}, "numeric"),
        ({"lead_time": 1.5}, "whole number"),
        ({"lost_sales": "maybe"}, "true or false"),
        ({}, "give base_stock"),
        ({"base_stock": 5, "order_quantity": 5}, "not both"),
        ({"reorder_point": 5, "order_quantity": 0}, "above 0"),
        ({"base_stock": 5, "shelf_life": 0}, "at least 1"),
        ({"base_stock": 5, "shelf_life": [1, 2]}, "one value or 3"),
        ({"base_stock": 5, "lead_time": "days"}, "Use quantify"),
    ],
)
def test_bad_settings_are_refused(key, settings, cause):
    with pytest.raises(ji.InputError, match=cause):
        Inventory(**settings)(key, DEMANDS)
