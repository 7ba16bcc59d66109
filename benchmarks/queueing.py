"""A single server, whose arrivals and service times are dependent."""

from peers.systems import MEAN_SERVICE, QUEUE_BASE, equicorrelation
from simulating import compare_simulators

import jaxinput as ji


def main():
    model = ji.InputModel(
        [ji.marginals.Exponential(1.0), ji.marginals.Exponential(MEAN_SERVICE)],
        ji.dependence.Gaussian.from_correlation(equicorrelation(2, QUEUE_BASE)),
    )
    system, peers = ji.simulators.Queue(warmup=0), ("mean_waits", "mean_wait")
    compare_simulators("The queue", model, system, "mean_wait", peers, (16_000, 8000, 20))
