"""On the same input values, the compiled loop and a slow twin treat every customer alike."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.simulation.network import kernels, running
from jaxinput.simulation.network.itineraries import ROSTERS, uniform
from tests.network.twin import CLASSES, Twin, bound_network, random_inputs, random_network

CUSTOMERS, BLOCKS, RUNS = 96, 8, 6
KINDS = "both", "classic", "delays", "cases"
SEEDS = [
    0,
    *(pytest.param(n, marks=pytest.mark.slow if n < 4 else pytest.mark.long) for n in range(1, 40)),
]


def problem(seed):
    generator = np.random.default_rng(seed)
    settings, columns = random_network(generator, KINDS[seed % len(KINDS)])
    inputs = random_inputs(generator, columns, CUSTOMERS * BLOCKS, RUNS)
    network = bound_network(settings, columns).with_fields(spare_blocks=BLOCKS - 1, growth=2)
    return settings, columns, network, jax.random.split(jax.random.key(0), RUNS), inputs


def simulated(network, keys, inputs):
    def both(keys, inputs):
        return network.customers(keys, inputs)[0], *network.observe(keys, inputs)

    return jax.device_get(jax.jit(both)(keys, jnp.asarray(inputs, float)))


def percentile(times):
    return np.quantile(times, 0.8, method="inverted_cdf") if len(times) else np.nan


def of_waits(waits, is_served, everyone):
    return {
        "mean_wait": np.mean(waits),
        "share_within": np.sum((np.array(waits) <= 2) & is_served) / everyone,
        "wait_percentile": percentile(waits),
        "share_abandoning": np.sum(~np.array(is_served)) / everyone,
    }


def made(visits):
    return [visit for visit in visits if visit.state in ("done", "abandoned")]


def wait_of(visits):
    return sum(visit.wait for visit in made(visits))


def stay_of(visits):
    if visits[-1].state == "done":
        return max(visit.ended for visit in visits) - visits[0].set_off
    return np.inf if visits[0].state == "lost" else np.nan


def delay_of(visits):
    return sum(v.reached - v.set_off for v in made(visits) if v.delay > 0)


def of_customers(twin, customers):
    admitted = [visits for visits in customers if visits[0].state != "lost"]
    done = [visits for visits in customers if visits[-1].state == "done"]
    stays = list(map(stay_of, done))
    end = twin.arrivals[-1]
    is_served = [visits in done for visits in admitted]
    return of_waits(list(map(wait_of, admitted)), is_served, len(customers)) | {
        "time_in_system": np.mean(stays or np.nan),
        "time_in_system_percentile": percentile(stays),
        "mean_delay": np.mean(list(map(delay_of, admitted))),
        "throughput": sum(max(v.ended for v in visits) <= end for visits in done) / end,
        "share_blocked": np.mean([any(v.was_refused for v in visits) for visits in customers]),
        "share_lost": 1 - len(admitted) / len(customers),
    }


def outputs_of(twin):
    outputs = of_customers(twin, twin.customers)
    for label in CLASSES:
        of_class = of_customers(twin, [c for c in twin.customers if c[0].label == label])
        outputs |= {f"{name}[kind={label}]": value for name, value in of_class.items()}
    everything = [visit for visits in twin.customers for visit in visits]
    removable = 0
    for visit in made(everything):
        times = np.arange(visit.joined, visit.started, 0.5)
        removable += (
            np.maximum.accumulate([0, *(twin.is_open(visit.station, t) for t in times)]).sum() / 2
        )
    outputs["share_removable"] = removable / (wait_of(everything) + delay_of(everything))
    end = twin.arrivals[-1]
    for name in twin.settings["servers"]:
        stations = twin.settings["pools"].get(name, [name])
        staffed = twin.factor(name) * sum(
            twin.rostered(name, t) / 2 for t in np.arange(0, end, 0.5)
        )
        leaders = [v for v in everything if v.station in stations and v.followers is not None]
        busy = sum(v.service + twin.changeover(v.station) for v in leaders)
        held = sum(v.left - v.ended for v in leaders if v.station == name)
        outputs[f"utilisation[{name}]"] = (busy + held) / staffed
        tried = [v for v in everything if v.station == name and v.state != "ahead"]
        if served := [visit for visit in tried if visit.state == "done"]:
            waits = [visit.wait for visit in made(tried)]
            of_station = of_waits(waits, [v.state == "done" for v in made(tried)], len(tried)) | {
                "time_in_system": np.mean([visit.left - visit.joined for visit in served]),
                "throughput": sum(visit.ended <= end for visit in served) / end,
                "share_blocked": np.mean([visit.was_refused for visit in tried]),
            }
            outputs |= {f"{output}[{name}]": value for output, value in of_station.items()}
    return outputs


def assert_agrees_with_the_twin(seed):
    settings, columns, network, keys, inputs = problem(seed)
    customers, outputs, readings = simulated(network, keys, inputs)
    for run, key in enumerate(keys):
        rows = {
            name: [labels[int(code)] for code in values] if isinstance(labels, tuple) else values
            for (name, labels), values in zip(columns.items(), inputs[..., run], strict=True)
        }
        with jax.enable_x64(True):
            luck = float(uniform(running.seed_of(jax.random.key_data(key)), ROSTERS))
        twin = Twin(settings, rows, CUSTOMERS, luck)
        has_ended = twin.run()
        assert readings["status"][run] == (running.FINISHED if has_ended else running.DEADLOCKED)
        if not has_ended:
            continue
        np.testing.assert_array_equal(customers.wait[run], list(map(wait_of, twin.customers)))
        stays = list(map(stay_of, twin.customers))
        np.testing.assert_array_equal(customers.time_in_system[run], stays)
        expected = outputs_of(twin)
        shared = expected.keys() & outputs.keys()
        assert len(shared) > 40
        for name in shared:
            np.testing.assert_allclose(outputs[name][run], expected[name], 2e-5, 1e-6, err_msg=name)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_network_with_every_feature(seed):
    assert_agrees_with_the_twin(seed)


@pytest.mark.slow
def test_replications_side_by_side_as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(kernels, "on_cpu", lambda: False)
    # Another setting keeps these traces apart from those for a CPU.
    with jax.default_matmul_precision("float32"):
        assert_agrees_with_the_twin(0)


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
    outputs = ji.simulators.Network(service=1, warmup=0)(key, rows)
    assert outputs["mean_wait"] == pytest.approx(np.mean(waits), rel=1e-4)
    assert outputs["share_within"] == pytest.approx(np.mean(np.equal(waits, 0)), abs=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_runs_are_one_kernel_whose_steps_copy_no_table():
    """A run would otherwise be 40 times slower, or cost the square of its length."""
    _, columns, network, keys, _ = problem(0)
    inputs = jnp.ones((len(columns), 2000 * network.blocks, RUNS))
    program = jax.jit(lambda *given: network.observe(*given)).lower(keys, inputs)
    # The tests turn off the emitters that users get, where XLA has a choice.
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version__.startswith("0.10.") else None
    text = program.compile(options).as_text()

    def computation(name):
        return text.split(f"\n{name} ")[1].split("\n}")[0]

    def loops_within(body):
        inner = [computation(name) for name in re.findall(r"body=(\S+?),", body)]
        return inner + [deeper for each in inner for deeper in loops_within(each)]

    called = re.findall(r" call\(.*to_apply=(\S+?),.*xla_cpu_small_call", text)
    marked = list(map(computation, called))
    for kernel in marked:
        for argument in re.findall(r"(%\S+) = \S+ parameter", kernel):
            assert re.search(re.escape(argument) + "[,)]", kernel), "XLA may abort"
    called += re.findall(r" call\(.*to_apply=(\S+?),", "".join(marked))
    loops = [loop for name in called for loop in loops_within(computation(name))]
    assert max(loops_within(text), key=len) in loops
    # The loop over the replications may copy once for each.
    within_a_run = [inner for loop in loops for inner in loops_within(loop)]
    assert within_a_run
    assert not re.findall(r"= \w+\[\d{4,}\S* copy\(", "".join(within_a_run))
