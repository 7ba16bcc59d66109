"""Delays, weekly rosters and the demand, from the settings through to a result."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.cli.simulators import parse_settings
from jaxinput.marginals import Exponential
from jaxinput.simulation.runners.horizon import prepare
from jaxinput.simulators import Network, Queue
from tests.logs.systems import RUSH, Clinic, read
from tests.runtime.test_devices import assert_lowers_for_cuda

OFFICE = {"09:00": 1, "17:00": 0}
DESK = ji.InputModel({"interarrival": Exponential(1.0), "desk": Exponential(0.5)})


def test_work_and_delays_that_pause_go_on_the_next_morning(key):
    """One comes at 15:00, is ready at 10:00, and is served until 12:00 on the day after that."""
    network = Network(
        servers=OFFICE,
        time_unit="h",
        service=1,
        delay=2,
        pause_service=True,
        pause_delay=True,
        warmup=0,
    )
    outputs = network(key, [[15.0, 10.0, 3.0], [1.0, 5.0, 2.0]])
    # The other is also ready at 10:00, waits for the first, and ends at closing time.
    assert outputs["time_in_system"] == (45 + 49) / 2
    assert outputs["mean_delay"] == (19 + 18) / 2
    assert outputs["share_removable"] == pytest.approx(26 / (26 + 19 + 18))


def test_a_fractional_shift_has_its_extra_server_on_that_share_of_the_days(key):
    """Two come at noon each day, and the second waits an hour unless there are two servers."""
    days = 500
    rows = np.tile([[24.0, 1.0], [0.0, 1.0]], (days, 1))
    rows[0, 0] = 12
    queue = Queue(servers={"09:00": 1.3, "17:00": 0}, time_unit="h", warmup=0)
    # The golden ratio's multiples stray from an even spread by a few days at most.
    assert 2 * queue(key, rows)["mean_wait"] == pytest.approx(0.7, abs=4 / days)


def test_rosters_that_differ_only_in_their_numbers_share_a_program():
    days = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
    starts = [f"{day} {half // 2}:{half % 2 * 30:02}" for day in days for half in range(48)]

    def shapes(seed):
        numbers = np.random.default_rng(seed).choice([0, 0, 1, 2.9], len(starts))
        network = Network(servers=dict(zip(starts, numbers, strict=True)), time_unit="h")
        leaves, structure = jax.tree.flatten(network.bind(DESK)[0])
        return list(map(np.shape, leaves)), structure

    assert shapes(0) == shapes(1)


def test_the_demand_divides_the_gaps(key):
    rows = np.random.default_rng(0).exponential([1.0, 0.6], (200, 2))
    for settings in ({}, {"changeover": 0.1}):
        outputs = Queue(demand=1.25, **settings)(key, rows)
        for name, value in Queue(**settings)(key, rows / [1.25, 1]).items():
            assert outputs[name] == pytest.approx(float(value), rel=1e-5)


def test_a_users_vmap_gives_each_run_its_own_outputs_and_a_gradient_is_refused(key):
    rows = np.random.default_rng(0).exponential([1.0, 0.6], (3, 200, 2))
    queue = Queue(changeover=0.1)
    mapped = jax.jit(jax.vmap(lambda rows: queue(key, rows)["mean_wait"]))(rows)
    np.testing.assert_allclose(mapped, [queue(key, each)["mean_wait"] for each in rows], 1e-6)
    with pytest.raises(ji.InputError, match="no gradient"):
        jax.grad(lambda rows: queue(key, rows)["mean_wait"])(rows[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"batch": 0}, "at least 1"),
        ({"changeover": -1}, "at least 0"),
        ({"changeover": {"dsk": 1}}, "Did you mean 'desk'"),
        ({"pause_service": "yes"}, "true or false"),
        ({"demand": 0}, "positive"),
        ({"servers": [1, -0.5], "shift_length": 1}, "at least 0"),
        (
            {
                "servers": {"desk": [1, 0], "team": [0, 1]},
                "pools": {"team": ["desk"]},
                "shift_length": 1,
                "pause_service": True,
            },
            "never open together",
        ),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ji.InputError, match=message):
        Network(**settings).bind(DESK)


def test_a_signed_number_of_servers_reaches_the_simulator_as_a_change():
    assert parse_settings(["servers.repair=+1", "threshold=+1"]) == {
        "servers": {"repair": "+1"},
        "threshold": 1,
    }


@pytest.mark.slow
def test_a_network_lowers_for_cuda_without_branches(key):
    network = Network(servers=OFFICE, time_unit="h", delay=1.0, pause_service=True).bind(DESK)[0]
    given = jax.random.split(key, 4), np.ones((2, 50, 4))
    text = assert_lowers_for_cuda(lambda *given: network.run(*given), *given)
    assert "stablehlo.case" not in text and "xla_cpu" not in text


@pytest.mark.slow
@pytest.mark.optimised
def test_a_long_delay_leaves_a_queue_its_long_run_wait(key):
    """After a delay, arrivals are Poisson again, once it has filled and until it empties."""
    model = ji.InputModel({**DESK.marginals, "delay_desk": stats.uniform(0, 300)})
    result = ji.quantify(key, model, Network(demand=1.4), draws=64, replications=8)
    for name, value in {"mean_wait": 0.5 * 0.7 / 0.3, "mean_delay": 150}.items():
        error = np.sqrt(result[name].noise_variance)
        assert abs(result[name].estimate - value) < 4 * error < 0.06 * value, name


@pytest.mark.slow
def test_arrivals_go_on_after_a_timed_run_and_are_not_counted(key):
    posterior = ji.fit(key, read(Clinic(RUSH).frame(np.random.default_rng(0), 20)))
    day = 24 * 60
    models, ((network, _),) = prepare(key, posterior, [Network(servers=9, delay=1.0 * day)], "2d")
    rows = posterior.model.sample(key, models.horizon)
    customers, _ = jax.device_get(network.customers(key[None], rows.T[..., None]))
    days = customers.arrival[0] // day
    start = network.chosen_warmup / day
    assert start >= 3
    np.testing.assert_array_equal(customers.is_counted[0], (start <= days) & (days < start + 2))
    assert np.nanmax(days) == start + 3
