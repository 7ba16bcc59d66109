"""The two systems that the benchmarks simulate."""

import numpy as np

QUEUE_BASE, MEAN_SERVICE = 0.5, 0.7

SHOP_BASE, BASE_STOCK, HOLDING_COST, VARIATION = 0.6, 10, 2.0, 0.15
KEY_PARTS, OPTIONAL_PART = ((0, 3), (0, 1), (2, 3)), (5, 4, 4)
PRICES = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)
PRODUCTION_TIMES = (0.15, 0.40, 0.25, 0.15, 0.25, 0.08)


def equicorrelation(inputs, base):
    return base + (1 - base) * np.eye(inputs)
