"""A normal interval, with the noise taken out of its variance (Akcay and Biller's Algorithm 4)."""

import numpy as np
from scipy.special import ndtri

from jaxinput.analysis.methods.base import Finding
from jaxinput.analysis.methods.even import ArrayMethod
from jaxinput.analysis.moments import RunMoments
from jaxinput.numerics.arrays import AnyArray


class Adjusted(ArrayMethod):
    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        xp = means.__array_namespace__()
        score = float(ndtri((1 + level) / 2))
        deviation = xp.sqrt(adjusted_variance(means, noises.mean(), max(replications, 2)))
        return means.mean() + xp.asarray([-score, score]) * deviation

    def find(
        self, moments: RunMoments, level: float, rows: float, generator: np.random.Generator
    ) -> Finding:
        variance = adjusted_variance(
            moments.usable_means, moments.noise, max(moments.replications, 2)
        )
        return (
            super().find(moments, level, rows, generator)._replace(input_variance=float(variance))
        )


def adjusted_variance(means: AnyArray, noise: AnyArray, replications: float) -> AnyArray:
    """The input variance with every run serving both steps.

    The ratio τ of input variance to that of a run is floored as in :func:`input_variance`.
    """
    xp = means.__array_namespace__()
    draws = len(means)
    between = means.var(ddof=1)
    freedom = draws * (replications - 1)
    total = replications * ((draws - 1) * between + freedom * noise) / (draws * replications - 1)
    unbiased = max(freedom - 2, 1) / freedom
    # τ times a run's variance, which stays finite where there is no noise.
    part = xp.maximum(unbiased * between - noise, noise * (4 / draws) ** 0.5)
    return total * part / xp.where(part > 0, part + replications * noise, 1)
