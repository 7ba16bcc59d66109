"""The four stations in Cimba, with a process for each server."""

import cimba as cb
import numpy as np
from cimba import inputs

from peers.systems import SHAPE, network

ROUTING, MEANS, SERVERS = network()
EDGES, SCALES = ROUTING.cumsum(axis=1), MEANS / SHAPE


class Stations(cb.Model):
    gap: cb.Input[float] = inputs.dist.exponential(mean=1.0)
    customers: cb.Param[int] = 1
    first: cb.Store[float]
    second: cb.Store[float]
    third: cb.Store[float]
    fourth: cb.Store[float]
    stay: cb.Output[float]
    total: float = 0.0

    @cb.process
    def arrivals(self):
        for _ in range(self.customers):
            cb.hold(self.gap.next())
            self.first.put(cb.now())

    @cb.function
    def serve(self, at: int, arrived: float) -> None:
        cb.hold(cb.random.gamma(SHAPE, SCALES[at]))
        chance = cb.random.uniform()
        if chance < EDGES[at, 1]:
            self.second.put(arrived)
        elif chance < EDGES[at, 2]:
            self.third.put(arrived)
        elif chance < EDGES[at, 3]:
            self.fourth.put(arrived)
        else:
            self.total += cb.now() - arrived

    @cb.process(copies=SERVERS)
    def at_first(self):
        while True:
            self.serve(0, self.first.get())

    @cb.process(copies=SERVERS)
    def at_second(self):
        while True:
            self.serve(1, self.second.get())

    @cb.process(copies=SERVERS)
    def at_third(self):
        while True:
            self.serve(2, self.third.get())

    @cb.process(copies=SERVERS)
    def at_fourth(self):
        while True:
            self.serve(3, self.fourth.get())

    @cb.on_end
    def measure(self):
        self.stay = self.total / self.customers


def stays(given, runs, customers):
    assert np.array_equal(given[0], ROUTING) and given[2] == SERVERS
    model = Stations()
    model.customers = customers
    window = cb.Window(warmup=0, duration=10 * customers)
    results = cb.Experiment(model, replications=runs, window=window, seed=1).run(workers=1)
    return np.ravel(results[model].stay.values)
