"""Stock targets against the published values and brute force, and the policy against a loop."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.inference.posterior import without_summaries
from jaxinput.intermittent import (
    Policy,
    demand_model,
    fit,
    optimal_target,
    posterior_target,
    sample_history,
)
from jaxinput.simulation.runners.draws import draw_models

COSTS = {"holding": 1, "backlog": 9}
SINCE = [0, 3, 30]


def normal_model(r, p=0.4):
    return demand_model(p, stats.norm(10, 2), r)


def scores_given_gap(p, r, since, count=200):
    """A grid of equally likely size scores."""
    shares = (np.arange(count) + 0.5) / count
    gap = stats.norm.isf((1 - p) ** since * (1 - p * shares))
    return (r * gap[:, None] + np.sqrt(1 - r * r) * stats.norm.ppf(shares)).ravel()


def period_costs(stocks, p, sizes):
    left = np.asarray(stocks)[:, None] - sizes
    return (1 - p) * np.asarray(stocks) + p * np.maximum(left, -9 * left).mean(axis=1)


def test_targets_match_the_reference_values(precision):
    found = {r: optimal_target(normal_model(r), SINCE, **COSTS) for r in (0, 0.6, -0.6)}
    np.testing.assert_allclose(found[0], 11.349, atol=5e-4)
    np.testing.assert_allclose(found[0.6][:2], [10.018, 12.219], atol=5e-4)
    np.testing.assert_allclose(found[-0.6][1], 9.945, atol=5e-4)
    # This gap has a probability of 1e-7, too small for a difference of float32 probabilities.
    far = np.quantile(10 + 2 * scores_given_gap(0.4, 0.6, 30), 0.75)
    np.testing.assert_allclose(found[0.6][2], far, atol=5e-3)


def test_the_edges_of_the_parameters():
    def targets(p, r):
        return optimal_target(normal_model(r, p), SINCE, **COSTS)

    assert not targets(0.1, 0.6).any() and not targets(0.03, 0.6).any()
    np.testing.assert_allclose(targets(1, 0.6)[0], stats.norm(10, 2).ppf(0.9), atol=1e-3)
    np.testing.assert_allclose(targets(0.4, 1)[0], stats.norm(10, 2).ppf(0.3), atol=1e-3)


def test_whole_sizes_get_the_cheapest_whole_target():
    values, weights = np.array([1, 2, 3, 5, 9]), np.array([0.3, 0.3, 0.2, 0.15, 0.05])
    model = demand_model(0.4, ji.marginals.Discrete(values, weights), 0.6)
    for since, target in zip(SINCE, optimal_target(model, SINCE, **COSTS), strict=True):
        shares = stats.norm.cdf(scores_given_gap(0.4, 0.6, since))
        sizes = values[np.searchsorted(np.cumsum(weights)[:-1], shares)]
        assert target == period_costs(range(12), 0.4, sizes).argmin()


@pytest.fixture(scope="module")
def history():
    return np.asarray(sample_history(jax.random.key(3), normal_model(0.6), 20_000), float)


def test_a_history_has_the_models_gaps_and_sizes(history):
    times = np.flatnonzero(history)
    gaps, sizes = np.diff(times, prepend=-1) - 1, history[times]
    assert abs(len(times) / len(history) - 0.4) < 4 * np.sqrt(0.24 / len(history))
    for gap in (0, 3):
        after = sizes[gaps == gap]
        expected = 10 + 2 * scores_given_gap(0.4, 0.6, gap).mean()
        assert abs(after.mean() - expected) < 4 * stats.sem(after)


@pytest.mark.parametrize("targets", [[10, 11, 13, 12, 14], [13, 9, 8, 7, 0]])
def test_the_policy_agrees_with_a_loop_over_periods(key, history, targets):
    times = np.flatnonzero(history)[:300]
    stock = since = cost = met = 0
    for demand in history[: times[-1] + 1]:
        stock = max(stock, targets[min(since, 4)])
        sold = min(stock, demand)
        stock, met, since = stock - sold, met + sold, 0 if demand else since + 1
        cost += stock + 9 * (demand - sold)
    rows = np.column_stack([np.diff(times, prepend=-1) - 1, history[times]])
    found = jax.jit(Policy.__call__)(Policy(targets, warmup=0, **COSTS), key, rows)
    assert found["cost"] == pytest.approx(cost / (times[-1] + 1), rel=1e-5)
    assert found["fill_rate"] == pytest.approx(met / rows[:, 1].sum(), rel=1e-5)


@pytest.fixture(scope="module")
def posterior(history):
    return fit(jax.random.key(0), np.append(history[:40], np.zeros(25)), "normal")


@pytest.mark.slow
def test_the_periods_after_the_last_demand_count(history, posterior):
    p = posterior.model.marginals["gap"].probability
    assert p == pytest.approx(np.count_nonzero(history[:40]) / 65, rel=1e-3)
    assert any("grown rarer" in note for note in posterior.notes)


@pytest.mark.slow
def test_the_posterior_target_has_the_least_mean_cost(key, posterior):
    models = draw_models(without_summaries(posterior), key, np.arange(50))
    gap, size = jax.tree.map(np.ravel, models.stack.groups)
    factors = np.asarray(models.dependence.factor)
    r = (factors[:, 0] * factors[:, 1]).sum(axis=1)
    stocks = np.arange(8, 16, 0.02)
    costs = sum(
        period_costs(stocks, p, location + scale * scores_given_gap(p, r, 3, 60))
        for p, location, scale, r in np.array([gap.probability, size.location, size.scale, r]).T
    )
    found = posterior_target(key, posterior, 3, draws=50, **COSTS)
    assert found == pytest.approx(stocks[costs.argmin()], abs=0.03)


@pytest.mark.slow
def test_quantify_gives_the_policys_cost_an_interval(key, posterior):
    result = ji.quantify(key, posterior, Policy(**COSTS), 200, draws=50, replications=8)
    cost = result["cost"]
    assert cost.interval[0] < cost.plug_in_interval[0] < cost.plug_in_interval[1] < cost.interval[1]
    first = float(optimal_target(posterior.model, SINCE, **COSTS)[0])
    assert f"they are {first:.4g}," in " ".join(result.notes)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: normal_model(1.2), "between −1 and 1"),
        (lambda: optimal_target(normal_model(0), 1.5, **COSTS), "whole number"),
        (lambda: optimal_target(normal_model(0), holding=0, backlog=1), "holding cost"),
        (lambda: optimal_target(ji.InputModel([stats.norm()]), **COSTS), "geometric gaps"),
        (lambda: fit(jax.random.key(0), [0, 1, 0, 2]), "2 demands"),
        (lambda: fit(jax.random.key(0), np.ones((9, 2))), "one item"),
        (lambda: Policy([[1, 2]], **COSTS), "one number"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(ji.InputError, match=cause):
        call()
