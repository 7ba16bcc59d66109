"""The network in four tools. Each gives, for some runs, the customers' mean time in system."""

import heapq
import random
from bisect import bisect
from functools import cache

import numpy as np

from peers.systems import SHAPE


def in_simpy(network, runs, customers):
    """With its random numbers drawn in blocks by NumPy."""
    import simpy

    (routing, means, servers), generator = network, np.random.default_rng(0)
    edges, scales = routing.cumsum(axis=1).tolist(), (means / SHAPE).tolist()

    def values(draw):
        while True:
            yield from draw(size=4096).tolist()

    gaps, uniforms = values(generator.exponential), values(generator.random)
    gammas = values(lambda size: generator.standard_gamma(SHAPE, size))

    def run():
        environment, stays = simpy.Environment(), []
        stations = [simpy.Resource(environment, servers) for _ in means]

        def customer():
            arrived, at = environment.now, 0
            while at < len(stations):
                with stations[at].request() as turn:
                    yield turn
                    yield environment.timeout(next(gammas) * scales[at])
                at = bisect(edges[at], next(uniforms))
            stays.append(environment.now - arrived)

        def arrivals():
            for _ in range(customers):
                yield environment.timeout(next(gaps))
                environment.process(customer())

        environment.process(arrivals())
        environment.run()
        return np.mean(stays)

    return [run() for _ in range(runs)]


def in_ciw(network, runs, customers):
    import ciw

    routing, means, servers = network

    class Limited(ciw.dists.Distribution):
        left = customers

        def sample(self, t=None, ind=None):
            self.left -= 1
            return random.expovariate(1) if self.left >= 0 else float("inf")

    def run(seed):
        ciw.seed(seed)
        simulation = ciw.Simulation(
            ciw.create_network(
                arrival_distributions=[Limited(), *[None] * (len(means) - 1)],
                service_distributions=[ciw.dists.Gamma(SHAPE, mean / SHAPE) for mean in means],
                routing=routing.tolist(),
                number_of_servers=[servers] * len(means),
            )
        )
        simulation.simulate_until_max_customers(customers)
        records = simulation.get_all_records()
        return sum(own.exit_date - own.arrival_date for own in records) / customers

    return [run(seed) for seed in range(runs)]


def in_numba(network, runs, customers):
    routing, means, servers = network
    given = np.random.default_rng(0), routing.cumsum(axis=1), means / SHAPE, servers
    return _compiled()(*given, runs, customers)


@cache
def _compiled():
    from numba import njit

    @njit(error_model="numpy")
    def stays(generator, edges, scales, servers, runs, customers):
        """First come, first served: a visit's end is known as soon as it joins."""
        found = np.zeros(runs)
        for run in range(runs):
            free, arrived = np.zeros((len(scales), servers)), 0
            events = [(generator.exponential(), 0, True)]
            while events:
                now, at, is_new = heapq.heappop(events)
                if is_new:
                    arrived, found[run] = arrived + 1, found[run] - now
                    if arrived < customers:
                        heapq.heappush(events, (now + generator.exponential(), 0, True))
                server = free[at].argmin()
                end = max(now, free[at, server]) + generator.standard_gamma(SHAPE) * scales[at]
                free[at, server] = end
                at = np.searchsorted(edges[at], generator.random())
                if at < len(scales):
                    heapq.heappush(events, (end, at, False))
                else:
                    found[run] += end
        return found / customers

    return stays


def in_cimba(network, runs, customers):
    from peers.cimba_network import stays

    return stays(network, runs, customers)
