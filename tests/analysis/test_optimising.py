"""Decisions against closed forms, brute force, and what they go on to do on new data."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxinput as ji
from jaxinput.inference.folds import FOLDS, holdable, with_weights_held
from jaxinput.simulators import Inventory
from tests.simulators.test_inventory import EXACT

GENERATOR = np.random.default_rng(0)
_, SERVICES = GENERATOR.poisson(9, 500), GENERATOR.poisson(4, 40)
DEMANDS = GENERATOR.exponential(10, 10)
HORIZON = 128

# With the conjugate prior, the demand's rate is gamma, and the next demand is Lomax.
RATE = stats.gamma(10, scale=1 / DEMANDS.sum())
NEXT_DEMAND = stats.lomax(10, scale=DEMANDS.sum())


@pytest.fixture(scope="module")
def exponential():
    return ji.fit(jax.random.key(0), DEMANDS, ji.ConjugateExponential())


def newsvendor(key, inputs, stock):
    left = stock - inputs[:, 0]
    return {"cost": jnp.maximum(left, -9 * left).mean(), "in_stock": (left >= 0).mean()}


def expected_cost(stock, rate):
    return stock - 1 / rate + 10 * np.exp(-rate * stock) / rate


@pytest.mark.optimised
@pytest.mark.slow
def test_the_newsvendor_gets_the_bayes_decision(key, exponential):
    found = ji.optimise(key, exponential, newsvendor, HORIZON, bounds=(0, 200), steps=300)
    assert found.decision == pytest.approx(NEXT_DEMAND.ppf(0.9), rel=0.02)
    assert found.plug_in_decision == pytest.approx(DEMANDS.mean() * np.log(10), rel=0.02)
    for stock, result in (
        (found.decision, found.result),
        (found.plug_in_decision, found.plug_in_result),
    ):
        truth = integrate.quad(lambda r, x=stock: expected_cost(x, r) * RATE.pdf(r), 0, 1)[0]
        cost = result["cost"]
        assert cost.estimate == pytest.approx(truth, abs=4 * stats.sem(cost.draw_means))
    assert found.notes == exponential.notes


@pytest.fixture(scope="module")
def counts():
    return ji.fit(jax.random.key(0), {"service": SERVICES})


@pytest.mark.slow
def test_a_service_level_binds_or_is_refused(key, counts):
    def best(level, most, steps):
        options = {"bounds": (0, most), "at_least": {"in_stock": level}, "steps": steps}
        return ji.optimise(key, counts, newsvendor, HORIZON, draws=400, **options)

    # The level rises in steps, so the answer is the very edge of one.
    least = np.quantile(SERVICES, 0.96, method="inverted_cdf")
    assert least > np.quantile(SERVICES, 0.9, method="inverted_cdf")
    assert least <= best(0.96, 20, 200).decision < least + 0.1
    with pytest.raises(ji.InputError, match="Widen"):
        best(0.96, 3, 50)


@pytest.mark.slow
def test_the_conditional_value_at_risk_is_minimised(key, counts):
    weights = np.random.default_rng(0).dirichlet(np.ones(len(SERVICES)), 10_000)

    def risk(stock):
        left = stock - SERVICES
        return np.sort(weights @ np.maximum(left, -9 * left))[-1000:].mean()

    options = {"bounds": (0, 20), "cvar": 0.9, "steps": 60, "draws": 400}
    found = ji.optimise(key, counts, newsvendor, HORIZON, **options)
    least = optimize.minimize_scalar(risk, bounds=(0, 20)).fun
    assert risk(found.decision) < 1.01 * least < risk(found.plug_in_decision)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (5, 0)}, "lower bound"),
        ({"bounds": (0, np.inf)}, "finite"),
        ({"bounds": ([0, 0], [1, 1, 1])}, "one shape"),
        ({"bounds": (0, 9), "at_least": {"instock": 0.9}}, "Did you mean 'in_stock'"),
        ({"bounds": (0, 9), "cvar": 95}, "between 0 and 1"),
        ({}, "bounds takes"),
        ({"bounds": (0.2, 0.8), "integer": True}, "no whole number"),
        ({"bounds": {"stock": (0, 9)}, "integer": {"stok": True}}, "Did you mean 'stock'"),
        ({"bounds": (0, 9), "probability": 0.9}, "none is given"),
    ],
)
def test_bad_problems_are_refused(key, exponential, options, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.optimise(key, exponential, newsvendor, HORIZON, **options)


def weekly(key, inputs, levels):
    left = levels.T - inputs.reshape(-1, 7, 3)
    return {"cost": jnp.maximum(left, 0).mean(axis=(0, 1)).sum(), "in_stock": (left >= 0).mean()}


WEEK = stats.gamma(6, scale=np.outer([3, 5, 8], [1, 1, 1.2, 1.4, 2, 2.5, 0.6]).T)


def weeks(seed, count=30):
    rows = WEEK.rvs((count, 7, 3), random_state=seed).reshape(-1, 3)
    return rows, ji.fit(jax.random.key(seed), rows, period=7, dependence="independent")


@pytest.mark.slow
@pytest.mark.optimised
def test_the_service_that_is_reported_is_that_on_new_data():
    """On the rows that chose them, 21 levels do about 0.025 better than they will."""
    errors = []
    for seed in range(12):
        rows, posterior = weeks(seed)
        options = {"bounds": (0, np.full((3, 7), 350)), "at_least": {"in_stock": 0.9}, "draws": 400}
        found = ji.optimise(jax.random.key(seed), posterior, weekly, 98, **options)
        service = found.result["in_stock"].estimate
        assert 0.9 <= service < 0.91 and found.search == "gradient"
        on_the_rows = float(weekly(None, rows, found.decision)["in_stock"])
        errors.append(np.array([service, on_the_rows]) - WEEK.cdf(found.decision.T).mean())
    bias, uncorrected = np.mean(errors, axis=0)
    assert abs(bias) < 3 * stats.sem(errors)[0] < uncorrected


@pytest.mark.slow
@pytest.mark.optimised
def test_a_mean_is_as_optimistic_as_theory_says(key):
    """Squared error about a sample's mean understates that on new data by 2σ²/n."""
    rows = np.random.default_rng(0).poisson(1, (40, 30))
    posterior = ji.fit(key, rows, dependence="independent")

    def error(key, inputs, guess):
        return ((inputs - guess) ** 2).mean()

    found = ji.optimise(key, posterior, error, 100, bounds=(0, np.full(30, 3)), draws=400)
    # Each column's estimate has nine degrees of freedom.
    assert found.optimism["value"] == pytest.approx(-2 / 40, rel=4 * (2 / 9 / 30) ** 0.5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fitted_family_is_not_corrected_twice(key):
    """An exponential's posterior already allows for its one parameter."""
    demands = np.random.default_rng(0).exponential(10, 30)
    posterior = ji.fit(key, demands, "exponential")
    options = {"bounds": (0, 150), "at_least": {"in_stock": 0.98}}
    found = ji.optimise(key, posterior, newsvendor, HORIZON, **options)
    exact = stats.lomax(30, scale=demands.sum())
    assert exact.cdf(found.decision) == pytest.approx(0.98, abs=0.004)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_level_holds_with_the_stated_probability(key):
    """The stock covers 80% of demand if the rate is at least log(5) over it."""
    options = {"bounds": (0, 200), "at_most": {"short": 0.2}, "probability": 0.9}

    def shop(key, inputs, stock):
        return {"cost": stock, "short": (inputs > stock).mean()}

    demands = np.random.default_rng(0).exponential(10, 200)
    found = ji.optimise(key, ji.fit(key, demands, ji.ConjugateExponential()), shop, 500, **options)
    chance = stats.gamma(200, scale=1 / demands.sum()).sf(np.log(5) / found.decision)
    assert chance == pytest.approx(0.9, abs=4 * (0.9 * 0.1 / 1000) ** 0.5)
    assert found.chances["short at most 0.2"] >= 0.899


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("is_whole", [False, True])
def test_levels_in_cases_are_those_of_brute_force(key, is_whole):
    rows, posterior = weeks(0)

    def costs(stock, demand):
        return np.maximum(stock - demand, 9 * (demand - stock))

    def shop(key, inputs, order):
        stock = 12 * (order if is_whole else jnp.ceil(order / 12))
        left = stock.T - inputs.reshape(-1, 7, 3)
        return jnp.maximum(left, -9 * left).mean()

    bounds = 0, np.full((3, 7), 30 if is_whole else 360)
    found = ji.optimise(key, posterior, shop, 98, bounds=bounds, integer=is_whole, draws=400)
    stock = 12 * (found.decision if is_whole else np.ceil(found.decision / 12))
    days = rows.reshape(-1, 7, 3)
    least = np.min([costs(12 * cases, days).mean(axis=0) for cases in range(31)], axis=0).mean()
    assert found.search == "direct" and costs(stock.T, days).mean() < 1.02 * least


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("mean", "settings", "exact"), [EXACT[1], EXACT[4]])
def test_the_best_policy_is_found(key, mean, settings, exact):
    models = jax.vmap(lambda rate: ji.InputModel([ji.marginals.Poisson(rate)]))(jnp.full(50, mean))
    levels = {name: None for name in settings if name not in ("order_cost", "lead_time")}
    rest = {name: value for name, value in settings.items() if name not in levels}
    found = ji.optimise(key, models, Inventory(**rest), 500, bounds=levels)
    demands = jnp.asarray(np.random.default_rng(0).poisson(mean, (1, 2000, 400)), float)
    costs = Inventory(**rest, **found.decision).run(jax.random.split(key, 400), demands)["cost"]
    assert costs.mean() < 1.01 * exact


@pytest.mark.slow
@pytest.mark.optimised
def test_whole_levels_under_a_service_level_are_those_of_brute_force(key):
    """With known demand there is nothing to correct."""
    rates = np.array([2.0, 5, 9, 20])
    prices = np.array([1, 4, 2, 0.5])
    model = ji.InputModel([ji.marginals.Poisson(rate) for rate in rates])
    models = jax.tree.map(lambda leaf: jnp.stack([leaf] * 50), model)

    def shop(key, inputs, stock):
        return {"cost": prices @ stock, "in_stock": (inputs <= stock).mean()}

    options = {"bounds": (0, np.full(4, 35)), "integer": True, "at_least": {"in_stock": 0.9}}
    found = ji.optimise(key, models, shop, 500, **options)
    every = np.indices((36,) * 4).reshape(4, -1).T
    services = stats.poisson.cdf(np.arange(36)[:, None], rates)[every, np.arange(4)].mean(axis=1)
    assert stats.poisson.cdf(found.decision, rates).mean() > 0.898
    assert prices @ found.decision < 1.02 * (every @ prices)[services >= 0.9].min()


@pytest.mark.slow
@pytest.mark.optimised
def test_each_of_many_products_gets_its_own_quantile(key):
    rows = np.random.default_rng(0).poisson(np.arange(2, 42), (100, 40))
    shortage = np.linspace(1, 9, 40)
    posterior = ji.fit(key, rows, dependence="independent")
    found = ji.optimise(key, posterior, Inventory(shortage_cost=shortage), 100, draws=200)

    def costs(stock):
        return np.maximum(stock - rows, shortage * (rows - stock)).mean(axis=0)

    least = np.min([costs(stock) for stock in range(70)], axis=0)
    assert (costs(found.decision["base_stock"]) < 1.01 * least).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cost_that_jumps_gets_a_direct_search(key, counts):
    def penalised(key, inputs, stock):
        return stock + 100 * (inputs > stock).mean()

    found = ji.optimise(key, counts, penalised, HORIZON, bounds=(2, 20), draws=400)
    least = min(penalised(key, SERVICES, stock) for stock in range(2, 21))
    assert found.search == "direct" and penalised(key, SERVICES, found.decision) < 1.01 * least


@pytest.mark.slow
@pytest.mark.optimised
def test_a_dict_of_labelled_parts_keeps_a_ceiling(key, counts):
    def shop(key, inputs, plan):
        short = jnp.maximum(inputs[:, 0] - plan["stock"].sum(), 0).mean()
        spend = plan["stock"] @ jnp.array([1, 3])
        return {"cost": 10 * short + (plan["price"] - 2.5) ** 2, "spend": spend + 0 * plan["spare"]}

    most = pd.Series({"cheap": 2, "dear": 9})
    bounds = {"stock": (0, most), "price": (0, 10), "spare": (0, 1)}
    options = {"integer": {"stock": True}, "at_most": {"spend": 9}, "draws": 400}
    found = ji.optimise(key, counts, shop, HORIZON, bounds=bounds, **options)
    assert found.decision["stock"].tolist() == [2, 2]
    assert found.decision["price"] == pytest.approx(2.5, abs=0.02)
    assert found.to_pandas().decision["stock[dear]"] == 2 and "cheap" in repr(found)
    assert [note.facts["entries"] for note in found.notes if note.code == "entries-idle"] == [
        ("spare",)
    ]


@pytest.mark.slow
def test_a_decision_that_changes_nothing_is_refused(key, counts):
    with pytest.raises(ji.InputError, match="No entry of the decision"):
        ji.optimise(key, counts, lambda key, rows, _: rows.mean(), HORIZON, bounds=(0, 9), steps=50)


@pytest.mark.slow
def test_a_decision_does_not_win_because_its_runs_failed(key, counts):
    def shop(key, inputs, stock):
        return jnp.where(inputs.max() > stock, jnp.nan, stock)

    found = ji.optimise(key, counts, shop, HORIZON, bounds=(0, 30), integer=True, draws=400)
    assert found.decision == SERVICES.max()


@pytest.mark.slow
def test_a_simulator_in_plain_python(key, counts):
    def shop(seed, inputs, plan):
        left = len(range(plan["stock"])) - inputs[:, 0]
        return {"cost": float(np.maximum(left, -3 * left).mean())}

    simulator = ji.external.PythonSimulator(shop, workers=1)
    found = ji.optimise(key, counts, simulator, 400, bounds={"stock": (0, 20)}, integer=True)
    assert found.decision["stock"] == np.quantile(SERVICES, 0.75, method="inverted_cdf")


@pytest.mark.slow
@pytest.mark.optimised
def test_a_level_beyond_the_rows_gets_more_room_or_is_refused(key):
    """A new value passes the greatest of 15 once in 16 times."""
    demands = np.random.default_rng(0).gamma(4, 5, 15).round()
    posterior = ji.fit(key, demands)

    def best(level):
        options = {"bounds": (0, 100), "at_least": {"in_stock": level}, "draws": 400}
        return ji.optimise(key, posterior, newsvendor, HORIZON, **options)

    found = best(0.96)
    assert found.decision > demands.max() and 0.96 <= found.result["in_stock"].estimate < 0.98
    with pytest.raises(ji.InputError, match="too few to vouch"):
        best(0.995)


def test_a_program_needs_a_place_for_the_decision(key, counts):
    with pytest.raises(ji.InputError, match=r"Write \{stock\}"):
        ji.optimise(key, counts, ji.external.Program([sys.executable]), bounds={"stock": (0, 9)})


def test_each_row_is_held_out_once(key):
    values = np.arange(20)
    posterior = holdable(ji.fit(key, np.random.default_rng(0).permutation(values)))
    absent = [
        np.setdiff1d(values, with_weights_held(posterior, fold).sample(key, 500, draws=1))
        for fold in range(FOLDS)
    ]
    assert sorted(np.concatenate(absent)) == values.tolist()
