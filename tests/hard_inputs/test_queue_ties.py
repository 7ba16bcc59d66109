"""Rounding decides no tie in a queue or a network, so the unit of the times changes nothing."""

from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.simulation.timing import Duration
from jaxinput.simulators import Network, Queue

TIMES = "mean_wait", "time_in_system", "wait_percentile", "time_in_system_percentile"


def in_unit(outputs, unit):
    """The outputs of times that were multiplied by ``unit``, as they would be without that."""
    powers = dict.fromkeys(TIMES, -1) | {"throughput": 1}
    return {
        name: float(value) * unit ** powers.get(name.partition("[")[0], 0)
        for name, value in outputs.items()
    }


@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize("capacity", [None, 3])
def test_three_servers_keep_up_with_gaps_of_a_tenth(key, capacity, is_double):
    with jax.enable_x64(is_double):
        for gap in (0.1, 0.7, 1 / 60, 1 / 7, np.pi / 100):
            rows = np.tile([gap, round(3 * gap, 16)], (600, 1))
            outputs = Queue(servers=3, capacity=capacity)(key, rows)
            assert outputs["mean_wait"] == outputs["share_waiting"] == 0, gap
            assert outputs.get("share_blocked", 0) == 0, gap


def test_a_wait_stays_at_its_threshold_through_a_long_busy_period(key):
    """Three long services put everyone after them 0.2 behind, and the queue never empties."""
    rows = np.tile([0.1, 0.3], (200_000, 1))
    rows[:3, 1] = 0.5
    for threshold, share in ((0.2, 0), (0.1999, 1)):
        outputs = jax.jit(Queue(servers=3, threshold=threshold).__call__)(key, rows)
        assert outputs["share_waiting"] == share
        assert outputs["mean_wait"] == pytest.approx(0.2, rel=1e-5)


def test_a_queue_in_any_unit_equals_exact_arithmetic(key):
    generator = np.random.default_rng(0)
    run = jax.jit(lambda rows, threshold: Queue(servers=2, threshold=threshold)(key, rows))
    for _ in range(5):
        rows = generator.integers([0, 1], [6, 9], (3000, 2))
        free, now, waits = [Fraction(0)] * 2, Fraction(0), []
        for gap, service in rows.tolist():
            now += gap
            waits.append(max(free[0] - now, 0))
            free = sorted([free[1], now + waits[-1] + service])
        waits = np.array(waits[300:], float)
        for unit in (1, 0.1, 0.01, 1 / 60, 1 / 3600, 60, 1 / 7):
            outputs = in_unit(run(rows * unit, 3.0 * unit), unit)
            assert outputs["share_waiting"] == pytest.approx(np.mean(waits > 3), abs=1e-6), unit
            assert outputs["mean_wait"] == pytest.approx(waits.mean(), rel=1e-5), unit


@pytest.mark.parametrize(
    "customers", [300, pytest.param(6000, marks=[pytest.mark.slow, pytest.mark.optimised])]
)
def test_a_network_with_shifts_blocking_and_patience_is_the_same_in_any_unit(key, customers):
    def outputs(rows, unit):
        network = Network(
            servers={"a": [2, 3, 1], "b": 2},
            shift_length=12 * unit,
            service={"a": 1, "b": 2},
            patience={"a": 3},
            capacity={"a": 5, "b": 3},
            threshold=2 * unit,
        )
        return in_unit(network(key, rows * unit), unit)

    for seed in range(2):
        rows = np.random.default_rng(seed).integers([0, 1, 1, 0], [5, 7, 7, 7], (customers, 4))
        whole = outputs(rows, 1)
        for unit in (0.1, 0.001, 1 / 60, 60):
            assert outputs(rows, unit) == pytest.approx(whole, rel=1e-5), unit


def test_constant_times_tie_among_gaps_that_have_no_tick(key):
    """Three at the second station just keep up with one at the first, however customers come."""
    rows = np.tile([0.0, 0.1, 0.3], (600, 1))
    rows[:, 0] = np.random.default_rng(0).exponential(0.12, len(rows))
    network = Network(servers={"b": 3}, service={"a": 1, "b": 2}, capacity={"b": 3})
    assert network(key, rows)["share_blocked"] == 0


@pytest.mark.parametrize(("gap", "arrivals"), [(0.1, 3), (0.1, 2900), (0.7, 1100), (1 / 60, 1800)])
def test_an_arrival_at_the_end_of_a_timed_run_is_within_it(key, gap, arrivals):
    rows = np.tile([gap, gap / 2], (3000, 1))
    duration = Duration(0, round(gap * arrivals, 9))
    utilisation = Queue().lasting(duration)(key, rows)["utilisation"]
    assert utilisation == pytest.approx(0.5, rel=1e-5)
    assert duration.rows_of(rows.astype(np.float32)) == arrivals


def test_a_model_in_another_unit_and_order_of_columns_gives_the_same_answer(key):
    values = {"interarrival": np.arange(7), "service": np.arange(1, 5)}

    def answer(unit, order):
        model = ji.InputModel({name: ji.marginals.Discrete(values[name] * unit) for name in order})
        result = ji.quantify(key, model, Queue(threshold=2 * unit), 200, draws=100)
        return in_unit({name: output.estimate for name, output in result.items()}, unit), result

    expected, first = answer(1.0, ["interarrival", "service"])
    assert answer(0.1, ["interarrival", "service"])[0] == pytest.approx(expected, rel=1e-5)
    # Columns draw their random numbers by position.
    for name, value in answer(0.1, ["service", "interarrival"])[0].items():
        assert value == pytest.approx(
            expected[name], abs=4 * (2 * first[name].noise_variance) ** 0.5
        )
