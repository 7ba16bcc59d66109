"""Long-run values from queueing theory, and Ciw's for what has no closed form."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.simulators import Network, Queue

pytestmark = [pytest.mark.optimised, pytest.mark.slow]


def exponentials(**means):
    return ji.InputModel(
        [ji.marginals.Exponential(mean) for mean in means.values()], names=list(means)
    )


def simulate(model, system, horizon=4000):
    result = ji.quantify(jax.random.key(0), model, system, horizon, draws=32, replications=8)
    assert not result.failures
    return result


def assert_near(result, expected):
    for name, value in expected.items():
        value, error = value if isinstance(value, tuple) else (value, 0)
        error = math.hypot(error, math.sqrt(result[name].noise_variance))
        assert abs(result[name].estimate - value) < 4 * error, (name, value, result[name].estimate)
        assert error < 0.05 * value, name


def birth_and_death(rate, leaving, most):
    weights = np.cumprod([1, *(rate / leaving(n) for n in range(1, most + 1))])
    return weights / weights.sum()


def chance_of_waiting(rate, mean, servers):
    return birth_and_death(rate, lambda n: min(n, servers) / mean, 500)[servers:].sum()


def test_a_jackson_network_with_loops():
    routing = np.array([[0.1, 0.5, 0.3], [0.2, 0, 0.4], [0, 0.3, 0]])
    names, means, servers = "abc", np.array([0.6, 1.5, 3.0]), [1, 2, "unlimited"]
    rates = np.linalg.solve(np.eye(3) - routing.T, [0.7, 0.3, 0])
    network = Network(
        servers=dict(zip(names, servers, strict=True)),
        routing={"first": {"a": 0.7, "b": 0.3}}
        | {at: dict(zip(names, row, strict=True)) for at, row in zip(names, routing, strict=True)},
        threshold=0.5,
    )
    expected, waits = {"throughput": 1.0, "time_in_system[c]": 3.0}, np.zeros(3)
    for n, name in enumerate("ab"):
        waiting, decay = (
            chance_of_waiting(rates[n], means[n], servers[n]),
            servers[n] / means[n] - rates[n],
        )
        waits[n] = waiting / decay
        expected |= {
            f"mean_wait[{name}]": waits[n],
            f"share_within[{name}]": 1 - waiting * math.exp(-0.5 * decay),
            f"wait_percentile[{name}]": math.log(waiting / 0.1) / decay,
            f"throughput[{name}]": rates[n],
            f"utilisation[{name}]": rates[n] * means[n] / servers[n],
        }
    expected |= {"time_in_system": rates @ (waits + means), "mean_wait": rates @ waits}
    result = simulate(exponentials(interarrival=1, **dict(zip(names, means, strict=True))), network)
    assert_near(result, expected)
    assert next(n for n in result.notes if n.code == "bottleneck").facts["resource"] == "b"


@pytest.mark.parametrize(
    ("capacity", "patience"), [(8, None), (None, 2.0), pytest.param(5, 2.0, marks=pytest.mark.long)]
)
def test_a_finite_queue_and_erlang_a(capacity, patience):
    mean, servers, quitting = 3.2, 3, 1 / (patience or math.inf)
    chances = birth_and_death(
        1, lambda n: min(n, servers) / mean + max(n - servers, 0) * quitting, capacity or 200
    )
    counts, blocked = np.arange(len(chances)), chances[-1]
    queue = chances @ np.maximum(counts - servers, 0)
    expected = {
        "mean_wait": queue / (1 - blocked),
        "share_waiting": chances[servers:-1].sum(),
        "utilisation": chances @ np.minimum(counts, servers) / servers,
    }
    expected |= {"share_blocked": blocked} if capacity else {}
    expected |= {"share_abandoning": quitting * queue} if patience else {}
    model = exponentials(gap=1, service=mean, **({"patience": patience} if patience else {}))
    result = simulate(
        model, Queue(servers=servers, capacity=capacity, patience=patience and "patience")
    )
    assert set(result) == set(expected)
    assert_near(result, expected)
    assert result.overload is None


def test_priorities_without_pre_emption():
    """Cobham's formula, for one server and classes with service times of their own."""
    shares, means = np.array([0.2, 0.3, 0.5]), np.array([1.2, 0.4, 0.7])
    loads, labels = np.append(0, np.cumsum(shares * means)), ["x", "y", "z"]
    waits = (shares @ means**2) / ((1 - loads[:-1]) * (1 - loads[1:]))
    model = exponentials(
        interarrival=1, **{f"desk:{n}": m for n, m in zip(labels, means, strict=True)}
    )
    result = simulate(
        model, Network(classes=dict(zip(labels, shares, strict=True)), priority=labels)
    )
    assert_near(result, {f"mean_wait[class={n}]": w for n, w in zip(labels, waits, strict=True)})


def test_shifts_blocking_and_abandonment_agree_with_ciw():
    """Ciw brings in a whole new shift while the last finishes, so breaks part the shifts here."""
    import ciw

    customers, shifts = 600, [3, 3, 3, 0, 2, 2, 2, 0]

    class Gaps(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return next(gaps, math.inf)

    runs = []
    for seed in range(150):
        ciw.seed(seed)
        gaps = iter(np.random.default_rng(seed).exponential(1, customers).tolist())
        simulation = ciw.Simulation(
            ciw.create_network(
                arrival_distributions=[Gaps(), None, None],
                service_distributions=[
                    ciw.dists.Exponential(1 / 1.5),
                    ciw.dists.Exponential(1 / 0.8),
                    ciw.dists.Uniform(0.5, 3.5),
                ],
                routing=[[0.0, 0.9, 0.1], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
                number_of_servers=[
                    2,
                    1,
                    ciw.Schedule(numbers_of_servers=[3, 0, 2, 0], shift_end_dates=[12, 16, 28, 32]),
                ],
                queue_capacities=[4, 1, math.inf],
                reneging_time_distributions=[None, None, ciw.dists.Exponential(1 / 6)],
            )
        )
        simulation.simulate_until_max_time(2 * customers)
        records = pd.DataFrame(simulation.get_all_records())
        lost, records = (
            records.record_type == "rejection",
            records[records.record_type != "rejection"],
        )
        cases = records.groupby("id_number")
        stays, is_done = (
            cases.exit_date.max() - cases.arrival_date.min(),
            cases.record_type.last() == "service",
        )
        waits = records.groupby("node").waiting_time.mean()
        runs.append(
            {
                "time_in_system": stays[is_done].mean(),
                "share_lost": lost.sum() / customers,
                "share_abandoning": (~is_done).sum() / customers,
                "share_blocked[b]": (records.time_blocked > 0).sum() / (records.node == 2).sum(),
                **{f"mean_wait[{name}]": waits[node] for node, name in enumerate("abc", 1)},
            }
        )
    marginals = [*map(ji.marginals.Exponential, (1, 1.5, 0.8, 6)), stats.uniform(0.5, 3)]
    model = ji.InputModel(marginals, names=["interarrival", "a", "b", "patience", "c"])
    network = Network(
        servers={"a": 2, "b": 1, "c": shifts},
        shift_length=4,
        routing={"a": {"b": 0.9, "c": 0.1}, "b": "c"},
        capacity={"a": 6, "b": 2},
        patience={"c": "patience"},
        warmup=0,
    )
    theirs = {name: (own.mean(), own.sem()) for name, own in pd.DataFrame(runs).items()}
    assert_near(simulate(model, network, customers), theirs)
