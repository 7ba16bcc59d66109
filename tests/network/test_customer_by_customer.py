"""On the same input values, the compiled loop and a slow twin treat every customer alike."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.simulation.network import state
from tests.network.twin import CLASSES, Twin, model_of, random_inputs, random_network

CUSTOMERS, BLOCKS, RUNS = 96, 4, 8
SEEDS = [
    0,
    *(pytest.param(n, marks=pytest.mark.slow if n < 4 else pytest.mark.long) for n in range(1, 40)),
]


@eqx.filter_jit
def simulated(network, keys, inputs):
    loop = network.loop(keys, inputs)
    history = loop.run()
    measured = network.measures(loop, history).outputs()
    return history, {name: measure.value for name, measure in measured.items()}


def of_waits(waits, is_served, everyone):
    return {
        "mean_wait": np.mean(waits),
        "share_within": np.sum((np.array(waits) <= 2) & is_served) / everyone,
        "wait_percentile": np.quantile(waits, 0.8, method="inverted_cdf"),
        "share_abandoning": np.sum(~np.array(is_served)) / everyone,
    }


def of_customers(twin, customers):
    admitted, done = (
        [c for c in customers if c.state != "lost"],
        [c for c in customers if c.state == "done"],
    )
    waits = [sum(wait for _, wait, _ in c.waits) for c in admitted]
    return of_waits(waits, [c.state == "done" for c in admitted], len(customers)) | {
        "time_in_system": np.mean([c.left - c.arrived for c in done] or np.nan),
        "throughput": sum(c.left <= twin.arrivals[-1] for c in done) / twin.arrivals[-1],
        "share_blocked": np.mean([c.was_blocked for c in customers]),
        "share_lost": 1 - len(admitted) / len(customers),
    }


def outputs_of(twin):
    found = of_customers(twin, twin.everyone)
    for label in CLASSES:
        own = of_customers(twin, [c for c in twin.everyone if c.label == label])
        found |= {f"{name}[kind={label}]": value for name, value in own.items()}
    for name in twin.settings["servers"]:
        stations = twin.settings["pools"].get(name, [name])
        staffed = sum(twin.on_duty(name, at) / 2 for at in np.arange(0, twin.arrivals[-1], 0.5))
        busy = sum(twin.work[station] for station in stations) + twin.held[name]
        found[f"utilisation[{name}]"] = busy / staffed
        visits = [visit for c in twin.everyone for visit in c.waits if visit[0] == name]
        if served := [wait for _, wait, is_served in visits if is_served]:
            _, waits, is_served = map(np.array, zip(*visits, strict=True))
            lost = sum(c.state == "lost" and c.target == name for c in twin.everyone)
            own = of_waits(waits, is_served, len(visits) + lost)
            own["time_in_system"] = (sum(served) + busy) / len(served)
            found |= {f"{output}[{name}]": value for output, value in own.items()}
    return found


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_network_with_every_feature(seed):
    generator = np.random.default_rng(seed)
    settings, columns = random_network(generator)
    inputs = random_inputs(generator, columns, CUSTOMERS * BLOCKS, RUNS)
    network = ji.simulators.Network(**settings).bind(model_of(columns))[0]
    network = network.with_fields(spare_blocks=BLOCKS - 1, timers=CUSTOMERS)
    keys = jax.random.split(jax.random.key(0), RUNS)
    history, outputs = jax.device_get(simulated(network, keys, jnp.asarray(inputs, float)))

    for run in range(RUNS):
        rows = {
            name: values if isinstance(own, int) else [own[int(code)] for code in values]
            for (name, own), values in zip(columns.items(), inputs[..., run], strict=True)
        }
        twin = Twin(settings, rows, CUSTOMERS)
        has_ended = twin.run()
        assert history.status[run] == (state.FINISHED if has_ended else state.DEADLOCKED)
        if not has_ended:
            continue
        waits, rests = history.customers[:, run].T
        fates = {"abandoned": np.nan, "lost": np.inf}
        np.testing.assert_array_equal(waits, [sum(w for _, w, _ in c.waits) for c in twin.everyone])
        np.testing.assert_array_equal(
            waits + rests, [fates.get(c.state, c.left - c.arrived) for c in twin.everyone]
        )
        expected = outputs_of(twin)
        shared = expected.keys() & outputs.keys()
        assert len(shared) > 30
        for name in shared:
            np.testing.assert_allclose(outputs[name][run], expected[name], 2e-5, 1e-6, err_msg=name)


def test_a_station_keeps_each_customers_own_row(key):
    """Where nobody comes twice, times that go together in a row stay together."""
    generator = np.random.default_rng(0)
    rows = generator.exponential([1.0, 1.5, 0.7], (300, 3))
    network = ji.simulators.Network(servers={"a": 2}, service={"a": 1, "b": 2}, warmup=0)

    arrivals, free, ends = np.cumsum(rows[:, 0]), [0.0, 0.0], []
    for arrival, service in zip(arrivals, rows[:, 1], strict=True):
        ends.append(max(arrival, min(free)) + service)
        free[np.argmin(free)] = ends[-1]
    done, stays = 0.0, []
    for customer in np.argsort(ends):
        done = max(done, ends[customer]) + rows[customer, 2]
        stays.append(done - arrivals[customer])
    assert network(key, rows)["time_in_system"] == pytest.approx(np.mean(stays), rel=1e-5)


@pytest.mark.optimised
def test_the_clock_keeps_its_precision_in_float32(key):
    """After a first gap of 10⁹, a plain float32 clock would move in steps of 64."""
    rows = np.random.default_rng(0).exponential([1.0, 0.9], (20_000, 2)).astype(np.float32)
    rows[0, 0], wait, waits = 1e9, 0.0, [0.0]
    for (_, service), (gap, _) in zip(rows[:-1].tolist(), rows[1:].tolist(), strict=True):
        waits.append(wait := max(wait + service - gap, 0))
    found = ji.simulators.Network(service=1, warmup=0)(key, rows)
    assert found["mean_wait"] == pytest.approx(np.mean(waits), rel=1e-4)
    assert found["share_within"] == pytest.approx(np.mean(np.equal(waits, 0)), abs=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_step_copies_no_table_of_customers_or_visits():
    """A run would then cost the square of its length."""
    settings, columns = random_network(np.random.default_rng(0))
    network = ji.simulators.Network(**settings).bind(model_of(columns))[0]
    given = (
        jax.random.split(jax.random.key(0), 8),
        jnp.ones((len(columns), 1000 * network.blocks, 8)),
    )
    program = jax.jit(lambda *given: network.loop(*given).run()).lower(*given)
    # The tests turn off the emitters that users get, where XLA has a choice.
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version__.startswith("0.10.") else None
    text = program.compile(options).as_text()
    bodies = [
        text.split(f"\n{name} ")[1].split("\n}")[0] for name in re.findall(r"body=(\S+?),", text)
    ]
    assert not re.findall(r"= \w+\[\d{4,}\S* copy\(", max(bodies, key=len))
