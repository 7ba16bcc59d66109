import heapq
import math

import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.marginals import Exponential
from jaxinput.simulators import Queue


def event_loop(inputs, servers, threshold, warmup):
    free_at, now, waits = [0.0] * servers, 0.0, []
    for gap, service in inputs:
        now += gap
        start = max(now, heapq.heappop(free_at))
        heapq.heappush(free_at, start + service)
        waits.append(start - now)
    waits, (gaps, services) = np.array(waits[warmup:]), inputs[warmup:].T
    return {
        "mean_wait": waits.mean(),
        "share_waiting": (waits > threshold).mean(),
        "utilisation": services.sum() / (servers * gaps.sum()),
    }


@pytest.mark.parametrize(("servers", "warmup"), [(1, 0), (4, 50)])
def test_equals_an_event_loop(key, float64, servers, warmup):
    inputs = np.random.default_rng(0).exponential([1, 0.9 * servers], (500, 2))
    found = Queue(servers=servers, threshold=0.5, warmup=warmup)(key, inputs)
    assert found == pytest.approx(event_loop(inputs, servers, 0.5, warmup))


@pytest.mark.slow
@pytest.mark.parametrize("servers", [1, 3])
def test_agrees_with_erlangs_formula(key, servers):
    load = 0.7 * servers
    all_busy = load**servers / math.factorial(servers) / 0.3
    delayed = all_busy / (all_busy + sum(load**k / math.factorial(k) for k in range(servers)))
    spare_rate = servers / load - 1
    theory = {"mean_wait": delayed / spare_rate, "share_waiting": delayed * math.exp(-spare_rate)}

    model = ji.InputModel({"service": Exponential(load), "gap": Exponential(1.0)})
    queue = Queue(servers=servers, threshold=1, interarrival="gap")
    result = ji.quantify(key, model, queue, 5000, level=0.9999)
    for name, expected in {**theory, "utilisation": 0.7}.items():
        low, high = result[name].interval
        assert low < expected < high < 1.1 * low
    assert result.overload == 0


def test_a_long_run_does_not_drift_in_float32(key):
    inputs = np.tile(np.float32([0.3, 0.1]), (3_000_000, 1))
    utilisation = jax.jit(lambda x: Queue(warmup=0)(key, x)["utilisation"])(inputs)
    assert utilisation == pytest.approx(1 / 3, rel=1e-6)


def test_unclear_or_impossible_columns_are_refused(key):
    three = ji.InputModel(dict.fromkeys("abc", Exponential()))
    with pytest.raises(ji.InputError, match="setting interarrival and service"):
        ji.quantify(key, three, Queue())
    with pytest.raises(ji.InputError, match="Unknown column 'z'"):
        ji.quantify(key, three, Queue(interarrival="a", service="z"))
    with pytest.raises(ji.InputError, match="cannot be negative"):
        ji.quantify(key, ji.InputModel([ji.marginals.Discrete([-1, 2])] * 2), Queue())
    with pytest.raises(ji.InputError, match="reads column 1"):
        Queue()(key, np.ones((5, 1)))
    with pytest.raises(ji.InputError, match="warm-up"):
        Queue(warmup=5)(key, np.ones((5, 2)))
