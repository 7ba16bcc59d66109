"""Percentiles of one normal value a draw, with its own mean and noise (Xie, Sun and Li)."""

from typing import ClassVar

import numpy as np

from jaxinput.analysis.intervals import direct_interval
from jaxinput.analysis.methods.base import Finding
from jaxinput.analysis.methods.even import EvenMethod, found
from jaxinput.analysis.moments import RunMoments


class TwoLevel(EvenMethod):
    keeps_noise: ClassVar[bool] = True

    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        count, means, squares = moments.at(np.flatnonzero(moments.count_finite))
        errors = squares / np.maximum(count * (count - 1), 1)
        return found(moments, direct_interval(generator.normal(means, np.sqrt(errors)), level))
