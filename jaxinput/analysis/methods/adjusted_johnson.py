"""The adjusted interval's variance, in a Johnson distribution shaped like the draws' means."""

import math

import numpy as np
from scipy.special import ndtri

from jaxinput.analysis.intervals import as_interval
from jaxinput.analysis.methods.adjusted import Adjusted
from jaxinput.analysis.methods.base import Finding
from jaxinput.analysis.methods.even import EvenMethod
from jaxinput.analysis.moments import RunMoments
from jaxinput.errors import InputError
from jaxinput.marginals.johnson import Johnson
from jaxinput.notes import caution


class AdjustedJohnson(EvenMethod):
    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        normal = Adjusted().find(moments, level, rows, generator)
        means = moments.usable_means
        if not normal.input_variance > 0:
            return normal
        standard = (means - means.mean()) / (means.std() or 1)
        try:
            shape = Johnson.from_moments(0, 1, np.mean(standard**3), np.mean(standard**4) - 3)
        except InputError:
            said = "has a shape that no Johnson distribution has, so the normal is used"
            return normal._replace(notes=(caution("no-johnson-shape", said),))
        ends = np.asarray(shape.from_score(ndtri([(1 - level) / 2, (1 + level) / 2])), dtype=float)
        ends = means.mean() + math.sqrt(normal.input_variance) * ends
        return normal._replace(interval=as_interval(ends))
