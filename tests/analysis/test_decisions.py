"""Separate data sets, what more data would buy, comparing and optimising, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxinput as ji
from jaxinput.analysis.more_data import Forecast
from jaxinput.inference.components import Source
from jaxinput.simulators import Formula

GENERATOR = np.random.default_rng(0)
GAPS, SERVICES = GENERATOR.poisson(9, 500), GENERATOR.poisson(4, 40)
GAP_VARIANCE, SERVICE_VARIANCE = GAPS.var() / 501, SERVICES.var() / 41
DEMANDS = GENERATOR.exponential(10, 10)
HORIZON = 128
SLACK = "a * gap + b * service + c"


def slack(a=3, b=-1, c=0):
    return Formula(SLACK, {"a": a, "b": b, "c": c})


@pytest.fixture(scope="module")
def combined():
    key = jax.random.key(0)
    return ji.combine(
        {"door": ji.fit(key, {"gap": GAPS}), "desk": ji.fit(key, {"service": SERVICES})}
    )


@pytest.fixture(scope="module")
def output(combined):
    return ji.quantify(jax.random.key(0), combined, slack(), HORIZON)["value"]


@pytest.mark.slow
def test_separate_data_sets_add_their_variances(output):
    total = 9 * GAP_VARIANCE + SERVICE_VARIANCE
    assert output.input_variance == pytest.approx(total, rel=4 * (2 / 1000) ** 0.5)
    expected = {"gap": 9 * GAP_VARIANCE / total, "service": SERVICE_VARIANCE / total}
    assert output.shares == pytest.approx({**expected, "dependence": 0}, abs=0.05)
    # For independent inputs, 1,000 draws leave a share an error of √(s(1 − s)/1000) or so.
    least = (expected["gap"] * expected["service"] / 1000) ** 0.5
    assert 0.8 * least < output.share_errors["gap"] < 1.6 * least


@pytest.mark.slow
def test_a_budget_is_split_as_a_search_of_every_split_would(output):
    plan = output.split_budget(2000, {"door": 1, "desk": 5})
    desk = np.arange(401)
    variances = output.shares["gap"] * 500 / (2500 - 5 * desk)
    variances += output.shares["service"] * 40 / (40 + desk)
    assert plan.rows["door"] + 5 * plan.rows["desk"] == 2000
    assert abs(plan.rows["desk"] - variances.argmin()) <= 1
    expected = 3.92 * np.sqrt(variances.min() * output.input_variance)
    assert plan.width == pytest.approx(expected, rel=0.12)
    assert output.split_budget(50, {"door": 1, "desk": 1}).rows == {"door": 0, "desk": 50}
    with pytest.raises(ji.InputError, match="'desk' is not given"):
        output.split_budget(50, {"door": 1})


def test_the_forecast_follows_an_output_that_bends():
    scores = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    straight, bent = (
        Forecast(y, 0.95, (Source("data", 100, (0,)),), 100) for y in (scores, np.sinh(scores))
    )
    textbook = 2 * stats.t.ppf(0.975, 399) * np.sqrt(101 / 399)
    assert straight.width(4) == pytest.approx(textbook, rel=0.002)
    assert bent.width(4) == pytest.approx(2 * np.sinh(textbook / 2), rel=0.002)
    assert straight.rows_needed(textbook, dict) == pytest.approx(400, abs=2)
    assert straight.rows_needed(textbook / 10, dict) == pytest.approx(40_000, rel=0.02)
    assert straight.rows_needed(99, dict) == 100


@pytest.mark.slow
def test_a_quantile_from_run_to_run(key, combined, output):
    found = ji.quantify(key, combined, slack(), HORIZON, draws=1000, quantile=0.8, replications=56)
    above = stats.norm.ppf(0.8) * np.sqrt((9 * GAPS.var() + SERVICES.var()) / HORIZON)
    # The draws are the same, so only simulation error is left.
    assert found.estimate - output.estimate == pytest.approx(above, abs=0.03)
    assert np.mean(found["value"].plug_in_interval) == pytest.approx(
        3 * GAPS.mean() - SERVICES.mean() + above, abs=0.15
    )
    assert "80% quantile of value" in repr(found)


@pytest.mark.slow
def test_designs_share_draws_and_random_numbers(key, combined):
    error = SERVICE_VARIANCE**0.5
    designs = {
        "old": slack(),
        "dearer": slack(c=0.01),
        "rival": slack(b=0, c=-SERVICES.mean() + error / 2),
    }
    found = ji.compare(key, combined, designs, HORIZON)
    assert found.differences["old", "dearer"].interval == pytest.approx((-0.01, -0.01), abs=1e-4)
    expected = stats.t(39, -error / 2, stats.sem(SERVICES)).interval(0.95)
    assert found.differences["old", "rival"].interval == pytest.approx(expected, abs=0.4 * error)
    chances = {"old": stats.norm.cdf(0.5), "dearer": 0, "rival": stats.norm.sf(0.5)}
    assert found.probability_best == pytest.approx(chances, abs=0.05)
    assert (found.best, found.contenders) == ("old", ("old", "rival"))
    assert "cannot decide between old and rival" in repr(found)

    twins = ji.compare(
        key, combined, {"a": slack(), "b": slack(), "c": slack(c=-1)}, HORIZON, maximise="value"
    )
    assert twins.probability_best == {"a": 0.5, "b": 0.5, "c": 0}
    assert twins.contenders == ("a", "b")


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
def test_a_service_level_binds_or_is_said_to_be_out_of_reach(key, counts):
    def best(level, most, steps):
        options = {"bounds": (0, most), "at_least": {"in_stock": level}, "steps": steps}
        return ji.optimise(key, counts, newsvendor, HORIZON, draws=400, **options)

    # The level rises in steps, so the answer is the very edge of one.
    least = np.quantile(SERVICES, 0.99, method="inverted_cdf")
    assert least > np.quantile(SERVICES, 0.9, method="inverted_cdf")
    assert least <= best(0.99, 20, 200).decision < least + 0.1
    assert any("meets the service level" in note for note in best(0.99, 3, 50).notes)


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


@pytest.mark.long
def test_a_cost_that_jumps_is_noticed(key, counts):
    def penalised(key, inputs, stock):
        return stock + 100 * (inputs > stock).mean()

    found = ji.optimise(key, counts, penalised, HORIZON, bounds=(2, 20), steps=50, draws=400)
    assert any("jumps" in note for note in found.notes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (5, 0)}, "lower bound"),
        ({"bounds": (0, np.inf)}, "finite"),
        ({"bounds": ([0, 0], [1, 1, 1])}, "one shape"),
        ({"bounds": (0, 9), "at_least": {"instock": 0.9}}, "Did you mean 'in_stock'"),
        ({"bounds": (0, 9), "cvar": 95}, "between 0 and 1"),
    ],
)
def test_bad_problems_are_refused(key, exponential, options, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.optimise(key, exponential, newsvendor, HORIZON, **options)
