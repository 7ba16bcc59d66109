"""An interval method from outside the package: Chebyshev's bound on the draws' true means."""

import numpy as np

from jaxinput.analysis.intervals import input_variance
from jaxinput.analysis.replication import ArrayMethod


class Chebyshev(ArrayMethod):
    def ends(self, means, noises, replications, level, rows):
        reach = (input_variance(means, noises.mean()) / (1 - level)) ** 0.5
        return means.mean() + np.array([-1, 1]) * reach
