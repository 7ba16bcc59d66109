import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.simulators import Inventory

DEMANDS = np.random.default_rng(0).poisson([2, 5, 9], (300, 3))


def event_loop(demands, base_stock, lead_time, lost_sales, holding, shortage, warmup):
    filled, costs = np.zeros(demands.shape), np.zeros(demands.shape)
    for product, level in enumerate(base_stock):
        on_hand, backlog, due = level, 0, {}
        for period, demand in enumerate(demands[:, product]):
            on_hand += due.pop(period, 0)
            cleared = min(on_hand, backlog)
            on_hand, backlog = on_hand - cleared, backlog - cleared
            sold = min(on_hand, demand)
            on_hand -= sold
            backlog += 0 if lost_sales else demand - sold
            short = demand - sold if lost_sales else backlog
            filled[period, product] = sold == demand
            costs[period, product] = holding[product] * on_hand + shortage * short
            due[period + lead_time + 1] = level - (on_hand - backlog + sum(due.values()))
    return {
        "line_fill_rate": filled[warmup:].mean(),
        "order_fill_rate": filled[warmup:].all(axis=1).mean(),
        "cost": costs[warmup:].sum(axis=1).mean(),
    }


@pytest.mark.parametrize("lost_sales", [False, True])
@pytest.mark.parametrize("lead_time", [0, 2])
def test_equals_an_event_loop(key, lead_time, lost_sales):
    base_stock, holding = np.array([3, 6, 10]) * (1 + lead_time), [1, 2, 0.5]
    inventory = Inventory(
        base_stock=base_stock, lead_time=lead_time, lost_sales=lost_sales, holding_cost=holding
    )
    expected = event_loop(DEMANDS, base_stock, lead_time, lost_sales, holding, 9, warmup=30)
    assert inventory(key, DEMANDS) == pytest.approx(expected, rel=1e-5)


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
    ],
)
def test_bad_settings_are_refused(key, settings, cause):
    with pytest.raises(ji.InputError, match=cause):
        Inventory(**settings)(key, DEMANDS)
