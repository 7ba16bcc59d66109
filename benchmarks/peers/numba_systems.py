"""The systems in Numba. Each core has a NumPy generator, whose normals are Numba's fastest."""

import math

import numpy as np
from numba import njit

from peers import CORES, threads
from peers.systems import (
    BASE_STOCK,
    HOLDING_COST,
    KEY_PARTS,
    MEAN_SERVICE,
    OPTIONAL_PART,
    PRICES,
    PRODUCTION_TIMES,
    QUEUE_BASE,
    SHOP_BASE,
    VARIATION,
)

compiled = njit(nogil=True, fastmath=True, error_model="numpy")
# The normal scores that part demands of 1 to 5.
CUTS = (-0.8416212335729143, -0.2533471031357997, 0.2533471031357997, 0.8416212335729143)


def in_parallel(simulate, runs, customers):
    generators = np.random.default_rng(0).spawn(CORES)
    return np.hstack(
        [*threads().map(lambda own: simulate(own, runs // CORES, customers), generators)]
    )


@compiled
def exponential(score):
    return -math.log(math.erfc(score / math.sqrt(2)) / 2)


@compiled
def mean_waits(generator, runs, customers):
    means = np.empty(runs)
    for run in range(runs):
        work = total = 0.0
        for _ in range(customers):
            first = generator.standard_normal()
            second = QUEUE_BASE * first + math.sqrt(1 - QUEUE_BASE**2) * generator.standard_normal()
            work = max(work - exponential(first), 0.0)
            total += work
            work += MEAN_SERVICE * exponential(second)
        means[run] = total / customers
    return means


@compiled
def profits(generator, runs, customers):
    found, own = np.empty(runs), math.sqrt(1 - SHOP_BASE)
    for run in range(runs):
        stock, remaining = np.full(len(PRICES), BASE_STOCK), np.zeros(len(PRICES))
        clock = profit = 0.0
        for _ in range(customers):
            common = math.sqrt(SHOP_BASE) * generator.standard_normal()
            gap = exponential(common + own * generator.standard_normal())
            clock += gap
            for part in range(len(PRICES)):
                left = gap
                profit -= HOLDING_COST * stock[part] * gap
                while stock[part] < BASE_STOCK:
                    if remaining[part] == 0:
                        pace = max(1 + VARIATION * generator.standard_normal(), 0.0)
                        remaining[part] = PRODUCTION_TIMES[part] * pace
                    if remaining[part] > left:
                        remaining[part] -= left
                        break
                    left, remaining[part] = left - remaining[part], 0.0
                    stock[part] += 1
                    profit -= HOLDING_COST * left
            for product in range(len(KEY_PARTS)):
                score, wanted = common + own * generator.standard_normal(), 1
                for cut in CUTS:
                    wanted += score > cut
                (one, other), extra = KEY_PARTS[product], OPTIONAL_PART[product]
                sold = min(wanted, stock[one], stock[other])
                for part, units in ((one, sold), (other, sold), (extra, min(sold, stock[extra]))):
                    stock[part] -= units
                    profit += PRICES[part] * units
        found[run] = profit / clock
    return found
