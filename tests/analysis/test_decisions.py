"""Separate data sets, what more data would buy, and comparing, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.analysis.decisions.ranking import Goal, luck
from jaxinput.analysis.more_data import Forecast
from jaxinput.inference.components import Source
from jaxinput.simulators import Formula

GENERATOR = np.random.default_rng(0)
GAPS, SERVICES = GENERATOR.poisson(9, 500), GENERATOR.poisson(4, 40)
GAP_VARIANCE, SERVICE_VARIANCE = GAPS.var() / 501, SERVICES.var() / 41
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
    found = ji.compare(key, combined, designs, HORIZON, minimise="value")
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


@pytest.fixture(scope="module")
def suppliers():
    """All cost the same on average."""
    costs = np.random.default_rng(0).normal(10, 2, (8, 50))
    table = {f"s{n}": column for n, column in enumerate(costs)}
    return table, ji.fit(jax.random.key(0), table, dependence="independent")


def test_the_winners_luck_is_taken_out():
    """Ten equal designs, each known to within 1. The least of ten normal values averages −1.54."""
    generator = np.random.default_rng(0)
    errors = []
    for means in generator.normal(size=(400, 10)):
        doubts = generator.normal(size=(10, 500))
        losses = means[:, None] + doubts - doubts.mean(axis=1, keepdims=True)
        pulled = means - luck(losses, np.ones(10, bool))
        assert (np.argsort(pulled) == np.argsort(means)).all()
        errors.append(pulled.min())
    assert -1.54 / 2 < np.mean(errors) < 0
    clear = 20 * np.arange(10)[:, None] + doubts
    assert np.abs(luck(clear, np.ones(10, bool))).max() < 0.1


def test_a_difference_that_is_known_exactly_is_not_pulled():
    losses = np.random.default_rng(0).normal(size=(4, 500)) + np.array([[0], [0.5], [1], [0]])
    losses[3] = losses[0] + 0.01
    lucks = luck(losses, np.array([True, True, True, False]))
    assert lucks[0] < -0.1 and lucks[3] == pytest.approx(lucks[0])


@pytest.mark.slow
def test_a_comparison_of_many_agrees_with_itself(key, suppliers):
    table, posterior = suppliers
    weights = np.eye(8)
    offsets = np.array([0, 0, 0, 0, 0, 0.7, 1, 1.3])
    designs = {
        name: Formula(
            " + ".join(f"w{n} * s{n}" for n in range(8)) + " + c",
            {"c": offsets[at], **{f"w{n}": w for n, w in enumerate(weights[at])}},
        )
        for at, name in enumerate(table)
    }
    found = ji.compare(key, posterior, designs, 200, minimise="value", replications=8)
    beaten = {
        a if low > 0 else b
        for (a, b), (_, (low, high)) in found.differences.items()
        if low * high > 0
    }
    assert beaten and set(found.contenders) == set(designs) - beaten
    assert repr(found).count("beaten by") == len(beaten)
    estimates = {name: result.estimate for name, result in found.designs.items()}
    assert found.best == min(estimates, key=estimates.get)
    assert (
        estimates[found.best]
        > table[found.best].mean() + offsets[list(table).index(found.best)] + 0.03
    )
    assert sum(found.probability_best.values()) == pytest.approx(1)


@pytest.mark.slow
def test_a_choice_that_is_not_the_likeliest_is_explained(key, combined):
    """The gamble is best whenever the services were short, and the twins share the rest."""
    error = SERVICE_VARIANCE**0.5
    gap = GAPS.mean()
    designs = {
        "steady": slack(0.05, 0, -0.05 * gap),
        "twin": slack(-0.05, 0, 0.05 * gap),
        "gamble": slack(0, 1, -SERVICES.mean() + 0.15 * error),
    }
    found = ji.compare(key, combined, designs, 2000, minimise="value")
    assert found.contenders[0] == "gamble" != found.best
    assert "gamble is more often the best" in " ".join(repr(found).split())


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 300])
def test_a_design_does_not_win_because_its_runs_failed(key, combined, budget):
    def sound(key, inputs):
        return {"cost": inputs[:, 1].mean()}

    def fragile(key, inputs):
        cost = inputs[:, 1].mean()
        return {"cost": jnp.where(cost > SERVICES.mean() + 0.1, jnp.nan, cost + 0.02)}

    designs = {"fragile": fragile, "sound": sound}
    found = ji.compare(key, combined, designs, 20, on_failure="drop", budget=budget)
    assert found.best == "sound" and found.probability_best["sound"] > 0.9
    # A regression foresees much of what the failed runs would have given.
    assert budget or "fragile has a better estimate only without" in " ".join(repr(found).split())


@pytest.mark.parametrize(
    ("name", "sign"),
    [("cost", 1), ("meanWait", 1), ("lost_sales", 1), ("total_profit", -1), ("line_fill_rate", -1)],
)
def test_a_goal_is_assumed_where_the_name_says_which(name, sign):
    (goal := Goal()).settle([name])
    assert (goal.output, goal.sign) == (name, sign)


@pytest.mark.parametrize("name", ["value", "cost_saving", "lost_revenue", "share_no_wait", "time"])
def test_a_goal_is_not_guessed(name):
    with pytest.raises(ji.InputError, match="minimise"):
        Goal().settle([name])
