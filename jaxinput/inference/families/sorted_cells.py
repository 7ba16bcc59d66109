"""A column in rising order, for fits that work on its weighted quantile function."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinput.inference.base import RowWeights
from jaxinput.numerics.arrays import to_device


class Quantiles(NamedTuple):
    """A step function, which rises by each of ``gaps`` with these probabilities on either side."""

    mean: Float[Array, ""]
    gaps: Float[Array, " steps"]
    below: Float[Array, " steps"]
    above: Float[Array, " steps"]


class SortedCells(eqx.Module):
    """Missing cells come last, and repeat the greatest value."""

    values: Float[Array, " rows"]
    rows: Int[Array, " rows"]
    observed: Bool[Array, " rows"]

    @staticmethod
    def of(column: np.ndarray) -> "SortedCells":
        rows = np.argsort(column, kind="stable")
        values = np.fmax.accumulate(column[rows])
        return SortedCells(*map(to_device, (values, rows, ~np.isnan(column[rows]))))

    def weighted(self, weights: RowWeights) -> Quantiles:
        own = weights[self.rows] * self.observed
        shares = own / own.sum()
        middle = self.values[self.observed.sum() // 2]
        # Measuring from one of the values keeps the digits of data that lie far from 0.
        mean = middle + (shares * (self.values - middle)).sum()
        below = jnp.cumsum(shares)[:-1]
        above = jnp.cumsum(shares[::-1])[-2::-1]
        return Quantiles(mean, jnp.diff(self.values), below, above)
