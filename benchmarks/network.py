"""A queueing network beside its peers, on one core: python benchmarks/network.py

Sampling is included, and jaxinput gives all its outputs where the peers give one.
"""

import math
import os
import time

if __name__ == "__main__" and hasattr(os, "sched_setaffinity"):
    # XLA counts the cores when it starts.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
from peers import networks, systems
from scipy import stats
from timing import compare, optional, print_machine

import jaxinput as ji
from jaxinput.runtime.compiling import FULL, usable

CUSTOMERS = 1000
PEERS = {
    "Numba": ("numba", networks.in_numba, 2000),
    "Cimba": ("cimba", networks.in_cimba, 1000),
    "SimPy": ("simpy", networks.in_simpy, 60),
    "Ciw": ("ciw", networks.in_ciw, 30),
}


def built(network):
    (routing, means, servers), names = network, [f"s{n}" for n in range(len(network[1]))]
    times = [ji.marginals.Gamma(systems.SHAPE, mean / systems.SHAPE) for mean in means]
    model = ji.InputModel([ji.marginals.Exponential(1.0), *times], names=["interarrival", *names])
    chances = {
        at: dict(zip(names, row, strict=True)) for at, row in zip(names, routing, strict=True)
    }
    return model, ji.simulators.Network(
        servers=servers, routing=chances | {"first": names[0]}, warmup=0
    )


def compile_seconds(model, system):
    """The processor's time in tracing and compiling the network alone."""
    bound, _ = system.bind(model)
    keys = jax.random.split(jax.random.key(0), 16)
    inputs = np.ones((len(model.names), CUSTOMERS * bound.blocks, len(keys)))
    start = time.process_time()
    jax.jit(type(bound).observe).lower(bound, keys, inputs).compile(usable(FULL))
    return time.process_time() - start


def like_a_log(stations=60, pools=12):
    """Pools on weekly rosters, with delays, changeovers and work that pauses."""
    generator = np.random.default_rng(0)
    names = [f"s{n}" for n in range(stations)]
    means = {"interarrival": 8.0} | dict.fromkeys(names, 2.0) | {f"delay_{n}": 5.0 for n in names}
    days = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
    halves = [(day, half) for day in days for half in range(48)]

    def roster():
        return {
            f"{day} {half // 2}:{half % 2 * 30:02}": generator.uniform(1, 4) * (16 <= half < 36)
            for day, half in halves
        }

    onward = dict.fromkeys(names, 0.95 / stations)
    system = ji.simulators.Network(
        routing=dict.fromkeys(names, onward) | {"first": names[0]},
        pools={f"p{n}": names[n::pools] for n in range(pools)},
        servers={f"p{n}": roster() for n in range(pools)},
        changeover=0.1,
        pause_service=True,
        pause_delay=True,
        time_unit="h",
    )
    return ji.InputModel({n: ji.marginals.Exponential(means[n]) for n in means}), system


def ours(network, runs):
    model, system = built(network)

    def run():
        result = ji.quantify(
            jax.random.key(0), model, system, CUSTOMERS, draws=runs // 8, replications=8
        )
        assert result.runs == runs and not result.failures
        return result["time_in_system"].estimate, math.sqrt(result["time_in_system"].noise_variance)

    return run, runs * CUSTOMERS


def check(found):
    our_mean, our_error = found["jaxinput"]
    for name, (mean, error) in found.items():
        assert abs(mean - our_mean) < 4 * math.hypot(error, our_error), (name, found)


def measure(title, network, peers, fewer=1):
    def peer(simulate, runs):
        def run():
            stays = simulate(network, runs, CUSTOMERS)
            return np.mean(stays), stats.sem(stays)

        return run, runs * CUSTOMERS

    compiling = compile_seconds(*built(network))
    contenders = {"jaxinput": ours(network, 6000 // fewer // 8 * 8)}
    for name, (module, simulate, runs) in PEERS.items():
        if name in peers and optional(module):
            contenders[name] = peer(simulate, max(runs // fewer, 8))
    compare(title, contenders, "ns a customer", check, rounds=3 if fewer > 1 else 5)
    print(f"  Tracing and compiling the network: {compiling:.1f} s")


if __name__ == "__main__":
    print_machine()
    measure("4 stations of 3 servers", systems.network(), PEERS)
    measure("4 stations of 30 servers", systems.network(servers=30), ("Numba", "SimPy", "Ciw"), 3)
    measure("40 stations of 3 servers", systems.network(copies=10), ("Numba", "SimPy", "Ciw"), 20)
    compiling = compile_seconds(*like_a_log())
    print(f"60 stations in 12 pools, with rosters, delays and pauses: compiling {compiling:.1f} s")
