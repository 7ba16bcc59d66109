"""Answers that once came with a warning in place of the right number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.external import PythonSimulator
from jaxinput.simulators import Formula, Inventory, Queue

DEMAND = np.random.default_rng(0).gamma(4, 5, 364)


@pytest.fixture(scope="module")
def demand():
    return ji.fit(jax.random.key(0), {"demand": DEMAND})


def overflows_when_busy(key, inputs):
    return jnp.where(inputs.mean() > 21, jnp.nan, inputs.mean())


@pytest.mark.slow
def test_a_simulator_that_fails_in_its_busiest_runs_is_refused(key, demand):
    with pytest.raises(ji.InputError, match=r"enough to move the answer.*`on_failure=…`"):
        ji.quantify(key, demand, overflows_when_busy, 91)


@pytest.mark.slow
def test_so_is_a_plain_one_that_raises_in_them(key, demand):
    def simulate(seed, inputs):
        if inputs.max() > 55:
            raise OverflowError("the store is full")
        return inputs.max()

    with pytest.raises(ji.InputError, match=r"enough to move the answer.*the store is full"):
        ji.quantify(key, demand, PythonSimulator(simulate, workers=1), 91, budget=60)


@pytest.mark.slow
@pytest.mark.parametrize("effort", [{"replications": 4}, {"budget": 100}])
def test_a_failed_run_counts_as_the_value_that_is_given(key, demand, effort):
    def capped(key, inputs):
        return jnp.where(inputs.mean() > 21, 30, inputs.mean())

    told = ji.quantify(key, demand, overflows_when_busy, 91, on_failure={"value": 30}, **effort)
    assert told.interval == pytest.approx(ji.quantify(key, demand, capped, 91, **effort).interval)


@pytest.mark.slow
def test_failed_runs_are_left_out_when_that_is_asked_for(key, demand):
    result = ji.quantify(key, demand, overflows_when_busy, 91, on_failure="drop", replications=4)
    assert result["value"].failed > 100 and result.estimate < DEMAND.mean()
    assert result.notes[0].code == "failed-runs"


@pytest.mark.slow
@pytest.mark.parametrize("meaning", ["ignore", np.nan, {"valeu": 1}])
def test_a_meaning_that_is_none_is_refused(key, demand, meaning):
    with pytest.raises(ji.InputError, match=r"on_failure|Did you mean 'value'"):
        ji.quantify(key, demand, overflows_when_busy, 91, on_failure=meaning, replications=4)


@pytest.mark.slow
def test_the_command_takes_the_meaning_of_a_failure(command, tmp_path):
    np.savetxt(path := tmp_path / "demand.csv", DEMAND, header="demand", comments="")
    arguments = "quantify", path, "--formula", "sqrt(demand - 5) >= 0", "--horizon", 91
    refused = command(*arguments)
    assert refused.code and "--on-failure drop" in " ".join(refused.err.split())
    output = command(*arguments, "--on-failure", 0, "--json").json["outputs"]["value"]
    assert output["interval"][0] < (DEMAND >= 5).mean() ** 91 < output["interval"][1]


@pytest.mark.slow
def test_an_event_that_was_never_seen_is_bounded_by_the_rows(key, demand):
    result = ji.quantify(key, demand, Formula("demand > 500"), 91)
    limit = stats.binomtest(0, len(DEMAND)).proportion_ci().high
    assert result.estimate == 0 and result.interval == pytest.approx((0, limit))
    assert result["value"].expected_width(4) == pytest.approx(limit / 4)


@pytest.mark.slow
@pytest.mark.parametrize("effort", [{}, {"budget": 100}])
def test_so_is_a_stock_that_never_ran_out(key, demand, effort):
    """The draws stretch the greatest demand, so a few of them do run out."""
    result = ji.quantify(key, demand, Inventory(base_stock=1.25 * DEMAND.max()), 91, **effort)
    limit = stats.binomtest(len(DEMAND), len(DEMAND)).proportion_ci().low
    assert result["line_fill_rate"].interval == pytest.approx((limit, 1))


@pytest.mark.slow
def test_only_an_output_that_ignores_the_inputs_has_no_width(key, demand):
    def simulate(key, inputs):
        return {"sold": jnp.minimum(inputs, 0.5).mean(), "rent": 40.0}

    result = ji.quantify(key, demand, simulate, 91, replications=4)
    assert result["rent"].interval == (40, 40)
    assert result["sold"].interval[0] < 0.5 < result["sold"].interval[1]


def steady_wait(key, inputs):
    """Of an M/M/1 queue with a run's mean gap and service, cut off near overload."""
    gap, service = inputs.mean(axis=0)
    return service**2 / jnp.maximum(gap - service, 0.02)


def cubed_mean(key, inputs):
    return inputs[:, 1].mean() ** 3 / inputs[:, 0].mean() ** 3


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("simulator", "rows"), [(steady_wait, 100), (cubed_mean, 40)])
def test_the_estimate_of_a_bent_output_is_not_pulled_up(key, simulator, rows):
    """The truth is as often above the output of the data themselves as below it."""
    ratios = []
    for seed in range(7):
        gaps, services = np.random.default_rng(seed).exponential(size=(2, rows))
        data = np.column_stack([gaps / gaps.mean(), 0.7 * services / services.mean()])
        posterior = ji.fit(key, data, dependence="independent")
        result = ji.quantify(key, posterior, simulator, 4000, replications=2)
        ratios.append(result.estimate / simulator(key, data))
    assert np.median(ratios) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_estimate_of_a_mean_of_skewed_data_is_their_mean(key):
    values = np.r_[np.zeros(98), 1, 1]
    result = ji.quantify(key, ji.fit(key, {"late": values}), Formula("late"))
    assert np.median(result["value"].draw_means) < 0.018
    assert result.estimate == pytest.approx(0.02, abs=3 * 0.014 / np.sqrt(1000))


@pytest.mark.slow
@pytest.mark.optimised
def test_an_end_that_moves_between_seeds_is_shown_as_rough():
    generator = np.random.default_rng(2)
    data = {"gap": generator.exponential(1, 100), "service": generator.exponential(0.75, 100)}
    posterior = ji.fit(jax.random.key(0), data)
    results = [ji.quantify(jax.random.key(seed), posterior, Queue(), 300) for seed in range(4)]
    ends = np.array([result["mean_wait"].interval for result in results])
    moves = np.ptp(ends, axis=0) / np.ptp(ends, axis=1).mean()
    assert moves[0] < 0.1
    assert all(result["mean_wait"].rough_ends == (False, True) for result in results)
    assert "to roughly" in repr(results[0])


@pytest.mark.slow
@pytest.mark.optimised
def test_the_ends_from_few_draws_are_rough(key, demand):
    few, many = (
        ji.quantify(key, demand, Formula("demand"), 91, draws=draws, replications=32)
        for draws in (50, 2000)
    )
    assert few["value"].rough_ends == (True, True) and ", roughly" in repr(few)
    assert "roughly" not in repr(many)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [91, 100, 1000])
def test_the_replay_of_a_total_is_over_the_same_horizon(key, demand, horizon):
    result = ji.quantify(key, demand, lambda key, inputs: inputs.sum(), horizon, replications=2)
    assert result["value"].replay == pytest.approx(horizon * DEMAND.mean(), rel=1e-5)


@pytest.mark.slow
def test_so_is_that_of_a_peak_outside_jax(key, demand):
    peak = PythonSimulator(lambda seed, inputs: inputs.max(), workers=1)
    result = ji.quantify(key, demand, peak, 91, draws=20, replications=2)
    assert result["value"].replay == pytest.approx(DEMAND.reshape(4, 91).max(axis=1).mean())


@pytest.mark.slow
def test_a_misspelt_goal_is_refused_before_any_run(key, demand):
    runs = []

    def simulate(key, inputs):
        jax.debug.callback(lambda: runs.append(1))
        return {"cost": inputs.mean(), "peak": inputs.max()}

    with pytest.raises(ji.InputError, match="Did you mean 'cost'"):
        ji.compare(key, demand, {"a": simulate, "b": simulate}, 91, minimise="costs")
    assert not runs
