"""The systems that the benchmarks simulate."""

import numpy as np

QUEUE_BASE, MEAN_SERVICE = 0.5, 0.7

SHOP_BASE, BASE_STOCK, HOLDING_COST, VARIATION = 0.6, 10, 2.0, 0.15
KEY_PARTS, OPTIONAL_PART = ((0, 3), (0, 1), (2, 3)), (5, 4, 4)
PRICES = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)
PRODUCTION_TIMES = (0.15, 0.40, 0.25, 0.15, 0.25, 0.08)


def equicorrelation(inputs, base):
    return base + (1 - base) * np.eye(inputs)


# A network with a mean gap of 1, whose stations are each busy about 80% of the time.
ROUTING = np.array([[0, 0.7, 0.3, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1], [0, 0.2, 0, 0]])
LOAD, SHAPE = 0.8, 2.0


def network(copies=1, servers=3):
    """The routing and mean service times of some copies in a line. All arrive at the first."""
    routing = np.kron(np.eye(copies), ROUTING)
    for last in range(3, len(routing) - 1, 4):
        routing[last, last + 1] = 1 - routing[last].sum()
    visits = np.linalg.solve(np.eye(len(routing)) - routing.T, np.eye(len(routing))[0])
    return routing, LOAD * servers / visits, servers
