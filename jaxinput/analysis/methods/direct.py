"""Percentiles of the draws' means as they are (Akcay and Biller's Algorithm 3)."""

from typing import ClassVar

import numpy as np

from jaxinput.analysis.intervals import direct_interval
from jaxinput.analysis.methods.base import Finding
from jaxinput.analysis.methods.even import ArrayMethod, found
from jaxinput.analysis.moments import RunMoments
from jaxinput.notes import warning
from jaxinput.numerics.arrays import AnyArray


class Direct(ArrayMethod):
    least_replications: ClassVar[int] = 1
    keeps_noise: ClassVar[bool] = True

    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        return direct_interval(means, level)

    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        said = "has one run a draw, which cannot tell input uncertainty from noise"
        notes = [warning("single-runs", said)] if moments.count_finite.max() < 2 else []
        return found(moments, direct_interval(moments.usable_means, level), *notes)
