"""Percentiles of the draws' means, pulled in until the noise is gone (Song, Lam and Barton)."""

from jaxinput.errors import InputError
from jaxinput.numerics.arrays import AnyArray
from jaxinput.uncertainty.intervals import shrinkage_interval
from jaxinput.uncertainty.methods.even import ArrayMethod


class Shrinkage(ArrayMethod):
    def ends(
        self, means: AnyArray, noises: AnyArray, replications: float, level: float, rows: float
    ) -> AnyArray:
        if not rows > 1:
            raise InputError(f"rows must be at least 2, not {rows!r}.")
        return shrinkage_interval(means, noises, level, rows)
