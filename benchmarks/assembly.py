"""Akcay and Biller's assemble-to-order system."""

from peers.systems import SHOP_BASE, equicorrelation
from simulating import compare_simulators

import jaxinput as ji


def main():
    model = ji.InputModel(
        [ji.marginals.Exponential(1.0), *[ji.marginals.Discrete(range(1, 6))] * 3],
        ji.dependence.Gaussian.from_correlation(equicorrelation(4, SHOP_BASE)),
    )
    system, peers = ji.simulators.AssembleToOrder(warmup=0), ("profits", "true_profit")
    compare_simulators("Assemble to order", model, system, "profit", peers, (2000, 1000, 10))
