"""The posterior of arrivals on the clock: a Bayesian bootstrap of the log's days.

The factors' variances are inverse chi-squared, which gives the mean rate Student's tails. Weights
on n days miss 2/(n + 1) of a variance, which is drawn from the model instead, so a weekday that was
seen once is still in doubt. Successive days that are alike count as fewer.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.clock.profile import Profile
from jaxinput.inference.resampling import dispersed
from jaxinput.marginals.arrivals import Arrivals, gamma_factor
from jaxinput.marginals.base import Marginal
from jaxinput.numerics.streams import exponential

# Beyond this the cube that stands for a gamma factor would not have a mean of 1.
_MOST_VARIANCE = 3.0
_LEAST_DIVISOR = 0.05


class ArrivalsPosterior(MarginalPosterior):
    gaps: MarginalPosterior
    """In operational time. They go by the row weights, as the other columns do."""
    counts: Float[Array, "days slots"]
    exposure: Float[Array, "days slots"]
    bins: Int[Array, "cycle slots"]
    levels: Int[Array, " cycle"]
    excess: Float[Array, "4 2"]
    """The fields of an ``Excess``, for days and for hours."""
    level_doubt: Float[Array, " cycle"]
    bin_doubt: Float[Array, "cycle slots"]
    """Weights on n days miss 2/(n + 1) of a variance, which is drawn from the model instead."""
    weight_variance: Float[Array, ""]
    first_day: Int[Array, ""]
    unit: str = eqx.field(static=True)
    daily: float = eqx.field(static=True)
    is_dated: bool = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Arrivals:
        return self.draw_for_rows(key, weights, False)

    def draw_for_rows(
        self, key: PRNGKeyArray, weights: RowWeights, gives_rows: Array | bool
    ) -> Arrivals:
        gap_key, rate_key = jax.random.split(key)
        return self._arrivals(
            self.gaps.draw_for_rows(gap_key, weights, gives_rows), *self.draw_rates(rate_key)
        )

    def draw_rates(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        """With the variances of their factors."""
        day_key, score_key = jax.random.split(key)
        of_days = dispersed(exponential(day_key, (len(self.counts), 1)), self.weight_variance)
        scores = jax.random.normal(score_key, (2 + len(self.levels) + self.bins.size,))
        # The index of dispersion has an inverse chi-squared posterior.
        divisors = jnp.maximum(gamma_factor(scores[:2], 2 / self.excess[3]), _LEAST_DIVISOR)
        rates = self._rates(of_days)
        variances = self._variances(divisors)
        # Where days may differ more than they seem to, so may their mean: it has Student's tails.
        level = rates.sum() / self._rates(1).sum()
        rates *= jnp.maximum(1 + (level - 1) / jnp.sqrt(divisors[0]), _LEAST_DIVISOR) / level
        factors = gamma_factor(scores[2 + self.levels], self.level_doubt * variances[0])[:, None]
        factors *= gamma_factor(scores[2 + len(self.levels) + self.bins], self.bin_doubt)
        return rates * jnp.maximum(factors, 1e-3), variances

    def estimate(self) -> Arrivals:
        return self._arrivals(self.gaps.estimate(), self._rates(1), self._variances(1))

    def _rates(self, weights: Array | int) -> Array:
        return Profile(self.bins, self.levels).rates(weights * self.counts, weights * self.exposure)

    def _variances(self, divisors: Array | int) -> Array:
        pearson, chance, scale, _ = self.excess
        return jnp.clip((pearson / divisors - chance) / scale, 0, _MOST_VARIANCE)

    def _arrivals(self, gaps: Marginal, rates: Array, variances: Array) -> Arrivals:
        return Arrivals(
            rates,
            gaps,
            gaps.mean(),
            variances,
            self.first_day,
            self.unit,
            self.daily,
            self.is_dated,
        )
