"""Runs of whole cycles, which are warmed up, go on to their end and count every customer alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxinput as ji
from jaxinput.marginals import Discrete, Exponential
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.simulation.runners import horizon
from jaxinput.simulators import Network, Queue

ALWAYS = np.ones(24)
OFFICE = np.isin(range(24), range(9, 17)) * 1.0


def on_the_clock(hourly, service, day_variance=0.0):
    """Poisson arrivals at these rates for each hour of a day or a week, and times in hours."""
    rates = jnp.asarray(np.repeat(hourly, 4).reshape(-1, 96) / 4)
    arrivals = Arrivals(
        rates,
        Exponential(1.0),
        jnp.array(1.0),
        jnp.array([day_variance, 0.0]),
        jnp.array(4),
        "h",
        float(rates.sum()) / len(rates),
        True,
    )
    return ji.InputModel({"interarrival": arrivals, "service": service})


def assert_near(output, expected, bias=0.0):
    error = output.noise_variance**0.5
    assert output.failed == 0
    assert error < 0.05 * expected
    assert abs(output.estimate - expected) < 4 * error + bias * expected


@pytest.fixture
def little_room(monkeypatch):
    """Many runs then have more arrivals than rows."""
    rows_within = horizon.rows_within
    monkeypatch.setattr(horizon, "rows_within", lambda *given: (*rows_within(*given)[:2], 64))


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 1000])
def test_a_run_with_more_arrivals_than_rows_is_made_again(key, little_room, capacity):
    model = on_the_clock(6 * OFFICE, Exponential(0.1), day_variance=0.1)
    results = [
        ji.quantify(key, model, Queue(capacity=capacity), "1d", draws=64, replications=8, chunk=n)
        for n in ((64, 16) if capacity is None else (64,))
    ]
    assert_near(results[0]["utilisation"], 0.6)
    assert results[0]["mean_wait"].estimate == pytest.approx(results[-1]["mean_wait"].estimate)


def count_rows(seed, inputs):
    return len(inputs)


@pytest.mark.slow
def test_a_plain_simulator_gets_all_of_its_arrivals(key, little_room):
    simulator = ji.external.PythonSimulator(count_rows, workers=1)
    result = ji.quantify(
        key, on_the_clock(10 * OFFICE, Exponential(0.1)), simulator, "1d", budget=40
    )
    assert_near(result["value"], 80)


@pytest.mark.slow
def test_a_mean_wait_is_of_the_customers_of_all_runs(key):
    """In 3 days in 10 nobody comes. Those who come early wait for the first, who stays 100 h."""
    model = on_the_clock(0.15 * OFFICE, Discrete([100.0]))
    result = ji.quantify(key, model, Queue(warmup=0), "1d", draws=500, replications=8)
    assert_near(result["share_waiting"], 1 - (1 - np.exp(-1.2)) / 1.2)


@pytest.mark.slow
def test_a_station_that_most_runs_never_visit_fails_none(key):
    times = {"interarrival": 1.0, "desk": 0.2, "manager": 3.0}
    model = ji.InputModel({name: Exponential(mean) for name, mean in times.items()})
    network = Network(servers="unlimited", routing={"desk": {"manager": 0.02}})
    result = ji.quantify(key, model, network, 20, draws=400, replications=8)
    assert_near(result["time_in_system[manager]"], 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulator", [Queue(servers=9), lambda key, rows: len(rows) / 40 / 9 + 0.0]
)
def test_the_default_horizon_is_whole_weeks(key, simulator):
    """Monday has three times the arrivals of each other weekday, and fills 1,000 rows itself."""
    week = np.concatenate([150 * OFFICE, *[50 * OFFICE] * 4, 0 * OFFICE, 0 * OFFICE])
    result = ji.quantify(key, on_the_clock(week, Exponential(1.0)), simulator, draws=16)
    output = result["utilisation" if isinstance(simulator, Queue) else "value"]
    assert output.estimate == pytest.approx(70 / 9, rel=4 * (2 / 2800 / 16) ** 0.5)
    assert not {note.code for note in result.notes} & {"part-of-a-cycle", "time-as-rows"}


@pytest.mark.slow
@pytest.mark.parametrize("system", [Queue(), Network(servers=1)])
def test_a_system_that_never_closes_is_warmed_up(key, system):
    """From empty, the first day's mean wait is about half of the M/M/1 queue's."""
    model = on_the_clock(ALWAYS, Exponential(0.8))
    result = ji.quantify(key, model, system, "1d", draws=200, replications=8)
    assert_near(result["mean_wait"], 0.8**2 / 0.2, bias=0.05)


@pytest.mark.slow
def test_a_system_that_empties_overnight_starts_at_once_unless_cases_last_for_days(key):
    def length(hourly, service, **settings):
        model = on_the_clock(hourly, Exponential(service))
        return horizon.prepare(key, model, [Queue(servers=99, **settings)], "1d")[0].duration.length

    assert length(OFFICE, 0.5) == length(OFFICE, 40, warmup=0) == 24
    assert length(OFFICE, 40) >= 24 + 3 * 40
    assert length(np.roll(OFFICE, 12), 0.5) == 48


@pytest.mark.slow
@pytest.mark.optimised
def test_a_busy_network_gets_the_warm_up_that_it_needs(key):
    """With a tenth of 1,000 customers, the mean wait is about a fifth too low."""
    model = ji.InputModel({"interarrival": Exponential(1.0), "desk": Exponential(0.95)})
    result = ji.quantify(key, model, Network(servers=1), draws=200, replications=8)
    assert_near(result["mean_wait"], 0.95**2 / 0.05, bias=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("system", [Queue(), Network(servers=1)])
def test_the_chance_of_overload_stands_beside_the_answer(key, system):
    def draw(service):
        return ji.InputModel({"interarrival": Exponential(1.0), "service": Exponential(service)})

    draws = jax.vmap(draw)(jnp.repeat(jnp.array([0.5, 1.6]), np.array([30, 10])))
    result = ji.quantify(key, draws, system, 200, replications=8)
    assert result.overload == 0.25
    assert "25%" in str(result)


@pytest.mark.slow
def test_a_log_in_another_zone_and_unit_gives_the_same_answer(key):
    generator = np.random.default_rng(0)
    seconds = generator.integers(0, 12, 600) * 86400 + generator.integers(9 * 3600, 17 * 3600, 600)
    stamps = pd.Timestamp("2026-03-02") + pd.to_timedelta(np.sort(seconds), "s")
    stamps, minutes = stamps.tz_localize("America/New_York"), generator.integers(2, 20, 600)

    def answers(zone, unit, per_minute):
        frame = pd.DataFrame({"at": stamps.tz_convert(zone), "service": minutes * per_minute})
        table = ji.read_table(frame, arrivals="at", time_unit=unit, time_zone="America/New_York")
        posterior = ji.fit(key, table, dependence="independent")
        for system in (Queue(servers=2), Network(servers={"09:00": 2, "18:00": 0})):
            result = ji.quantify(key, posterior, system, "2d", draws=20, replications=8)
            yield result["mean_wait"].estimate / per_minute

    expected = list(answers("America/New_York", "min", 1))
    assert list(answers("UTC", "min", 1)) == pytest.approx(expected, rel=1e-5)
    assert list(answers("Asia/Tokyo", "h", 1 / 60)) == pytest.approx(expected, rel=1e-3)
