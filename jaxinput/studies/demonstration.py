"""The whole job on data from a known model, so that the intervals can be judged."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtr

from jaxinput.analysis.output import Output
from jaxinput.analysis.quantifying import quantify
from jaxinput.analysis.result import Result
from jaxinput.dependence import Gaussian
from jaxinput.inference.fitting import fit
from jaxinput.inference.posterior import Posterior
from jaxinput.marginals import Discrete
from jaxinput.marginals.empirical import Histogram
from jaxinput.models.input_model import InputModel
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.streams import host_generator
from jaxinput.runtime.compiling import shared_size
from jaxinput.simulation.base import Keys, Outputs, Runs, Simulator
from jaxinput.simulators import AssembleToOrder

CUSTOMERS = 100
BASE_CORRELATION = 0.6
_HORIZON = 250
_TRUTH_RUNS = 8
_CHUNK = 125
_NAMES = ("gap", "product_1", "product_2", "product_3")
# The truth has the form of a fitted model, so that one compiled program simulates both.
# Gaps are a histogram of an exponential of mean 1, and demands are uniform on 1 to 5.
_GAPS = np.linspace(0, 12, 3 * shared_size(CUSTOMERS))
_SHARES = np.expm1(-_GAPS) / np.expm1(-_GAPS[-1])
_DEMANDS = np.arange(1, 17)
# At the paper's holding cost of 2 the system runs at a loss.
_HOLDING_COST = 0.5


class Demonstration(NamedTuple):
    posterior: Posterior
    result: Result
    """The profit alone."""
    truth: Output


def demonstrate(key: PRNGKeyArray) -> Demonstration:
    generator = host_generator(key)
    correlation = BASE_CORRELATION + (1 - BASE_CORRELATION) * np.eye(4)
    scores = np.linalg.cholesky(correlation) @ generator.standard_normal((4, CUSTOMERS))
    history = np.interp(ndtr(scores[0]), _SHARES, _GAPS), *np.ceil(5 * ndtr(scores[1:]))
    posterior = fit(key, dict(zip(_NAMES, history, strict=True)))

    demand = Discrete(_DEMANDS.clip(max=5), _DEMANDS <= 5)
    gap = Histogram(to_device(_GAPS), to_device(_SHARES))
    true_model = InputModel(
        [gap, *[demand] * 3], Gaussian.from_correlation(correlation), names=_NAMES
    )
    system = _Profit(AssembleToOrder(holding_cost=_HOLDING_COST))
    result = quantify(key, posterior, system, _HORIZON, chunk=_CHUNK)
    truth = quantify(key, true_model, system, _HORIZON, replications=_TRUTH_RUNS, chunk=_CHUNK)
    return Demonstration(posterior, result, truth["profit"])


class _Profit(Simulator):
    system: AssembleToOrder

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        return {"profit": self.system.run(keys, inputs)["profit"]}
