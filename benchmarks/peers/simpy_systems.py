"""The systems in SimPy, with their random numbers drawn beforehand by NumPy."""

import numpy as np
import simpy
from scipy.special import ndtr

from peers import systems


def correlated_uniforms(generator, rows, matrix):
    return ndtr(generator.standard_normal((rows, len(matrix))) @ np.linalg.cholesky(matrix).T)


def mean_wait(customers, seed):
    matrix = systems.equicorrelation(2, systems.QUEUE_BASE)
    uniforms = correlated_uniforms(np.random.default_rng(seed), customers, matrix)
    environment = simpy.Environment()
    server, waits = simpy.Resource(environment), []

    def customer(service):
        arrived = environment.now
        with server.request() as turn:
            yield turn
            waits.append(environment.now - arrived)
            yield environment.timeout(service)

    def arrivals():
        for gap, service in (-np.log(uniforms) * [1, systems.MEAN_SERVICE]).tolist():
            yield environment.timeout(gap)
            environment.process(customer(service))

    environment.process(arrivals())
    environment.run()
    return np.mean(waits)


def true_history(generator, customers):
    """Each customer's time since the one before, and three demands."""
    matrix = systems.equicorrelation(4, systems.SHOP_BASE)
    uniforms = correlated_uniforms(generator, customers, matrix)
    return np.column_stack([-np.log1p(-uniforms[:, 0]), np.ceil(5 * uniforms[:, 1:])])


def true_profit(customers, seed):
    generator = np.random.default_rng(seed)
    return profit(generator, true_history(generator, customers))


def profit(generator, rows):
    environment, parts = simpy.Environment(), range(len(systems.PRICES))
    stock, changed = [systems.BASE_STOCK for _ in parts], [0.0 for _ in parts]
    wake_ups, total = [None for _ in parts], 0.0

    def paces():
        while True:
            yield from np.maximum(generator.normal(1, systems.VARIATION, 512), 0).tolist()

    def move(part, units):
        nonlocal total
        total -= systems.HOLDING_COST * stock[part] * (environment.now - changed[part])
        stock[part], changed[part] = stock[part] + units, environment.now

    def machine(part, pace):
        while True:
            wake_ups[part] = environment.event()
            yield wake_ups[part]
            while stock[part] < systems.BASE_STOCK:
                yield environment.timeout(systems.PRODUCTION_TIMES[part] * next(pace))
                move(part, 1)

    def sell(part, units):
        nonlocal total
        move(part, -units)
        total += systems.PRICES[part] * units
        if not wake_ups[part].triggered:
            wake_ups[part].succeed()

    def arrivals():
        for gap, *demands in rows.tolist():
            yield environment.timeout(gap)
            each = zip(demands, systems.KEY_PARTS, systems.OPTIONAL_PART, strict=True)
            for wanted, (one, other), extra in each:
                sold = min(wanted, stock[one], stock[other])
                sell(one, sold)
                sell(other, sold)
                sell(extra, min(sold, stock[extra]))

    shared = paces()
    for part in parts:
        environment.process(machine(part, shared))
    environment.run(environment.process(arrivals()))
    for part in parts:
        move(part, 0)
    return total / environment.now
