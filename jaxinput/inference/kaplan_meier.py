"""A right-censored column without a family: Kaplan and Meier's estimate under the row weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.marginals.histogram import Histogram
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.compiling import shared_size

KAPLAN_MEIER = "kaplan_meier"

_TAIL_CELLS = 32
# A value repeated this many times as often as the average stays an atom.
_HEAP = 4


class KaplanMeier(MarginalPosterior):
    """What is left beyond the greatest exact value goes at the column's mean hazard."""

    values: Float[Array, " levels"]
    """The exact ones, with the last repeated as padding."""
    level: Int[Array, " rows"]
    """The last that a row is at risk at. A bound equal to a value is not at risk there."""
    is_exact: Bool[Array, " rows"]
    times: Float[Array, " rows"]

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Histogram:
        return self._distribution(weights)

    def estimate(self) -> Histogram:
        return self._distribution(jnp.ones_like(self.times))

    def _distribution(self, weights: RowWeights) -> Histogram:
        def totals(weights: Array) -> Array:
            return jax.ops.segment_sum(weights, self.level, len(self.values), mode="drop")

        events = totals(weights * self.is_exact)
        at_risk = jax.lax.cumsum(totals(weights), reverse=True)
        hazards = jnp.clip(events / jnp.where(at_risk > 0, at_risk, 1), 0, 1)
        surviving = jnp.cumprod(jnp.append(1, 1 - hazards))
        mean = (weights * self.times).sum() / events.sum()
        # The means of equal cells of an exponential distribution.
        left = np.arange(_TAIL_CELLS, 0, -1) / _TAIL_CELLS
        cells = -np.diff(left * (1 - np.log(left)), append=0) * _TAIL_CELLS
        counts = totals(1.0 * self.is_exact)
        is_heaped = counts * (counts > 0).sum() >= _HEAP * counts.sum()
        is_last = self.values == self.values[-1]
        return Histogram.from_values(
            jnp.append(self.values, self.values[-1] + mean * cells),
            jnp.append(
                hazards * surviving[:-1], jnp.full(_TAIL_CELLS, surviving[-1] / _TAIL_CELLS)
            ),
            jnp.append(is_heaped | is_last | (self.values == 0), np.zeros(_TAIL_CELLS, bool)),
        )


def fit_kaplan_meier(name: str, column: np.ndarray, bounds: np.ndarray | None) -> KaplanMeier:
    low, high = (column, column) if bounds is None else bounds
    is_exact = low == high
    if (
        not (is_exact | np.isposinf(high) | np.isnan(low)).all()
        or np.nanmin(low) < 0
        or not is_exact.any()
    ):
        raise InputError(
            f"The {KAPLAN_MEIER} marginal takes times that are exact or lower bounds, and {name!r} "
            'has others. Name a family, as in `marginals="weibull"`.'
        )
    values = np.unique(low[is_exact])
    size = shared_size(max(len(values), 16))
    level = np.searchsorted(values, low) - ~is_exact
    level = np.where((level < 0) | np.isnan(low), size, level).astype(np.int32)
    padded = np.pad(values, (0, size - len(values)), mode="edge")
    return KaplanMeier(*map(to_device, (padded, level, is_exact, np.nan_to_num(low))))
