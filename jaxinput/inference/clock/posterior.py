"""The rate of arrivals by weekday and quarter of an hour, and its posterior.

Slots share a rate by kind of weekday, at the resolution that pays. The posterior is a Bayesian
bootstrap of the log's days. The factors' variances are inverse chi-squared, which gives the mean
rate Student's tails. Successive days that are alike count as fewer.
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import chdtri, xlogy

from jaxinput.inference.base import MarginalPosterior, RowWeights
from jaxinput.inference.clock.days import Days, by_hour
from jaxinput.inference.history.posterior import PathPosterior
from jaxinput.inference.resampling import dispersed
from jaxinput.marginals.arrivals import Arrivals, gamma_factor, mean_square
from jaxinput.marginals.base import Marginal
from jaxinput.models.continued import Path
from jaxinput.numerics.streams import exponential
from jaxinput.runtime.log_terms import HOURS, SLOTS
from jaxinput.runtime.method_names import COMING_DAYS

# Beyond this the cube that stands for a gamma factor would not have a mean of 1.
_MOST_VARIANCE = 3.0
_LEAST_DIVISOR = 0.05

_WIDTHS = (SLOTS, 16, 8, 4, 2, 1)
_FALSE_SPLITS = 1e-4
# Empty slots were closed if the rate just beside them would have brought this many events.
_EVENTS_MISSED = 6
_BESIDE = 8


class _Rates(NamedTuple):
    """The fields of ``Arrivals`` that the days' counts decide."""

    means: Array
    variances: Array
    day_sizes: Array | None


class ArrivalsPosterior(MarginalPosterior):
    gaps: MarginalPosterior
    """The gaps in operational time. They go by the row weights, as the other columns do."""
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
    sizes: Float[Array, " days"] | None = None
    """Where some days are exceptional, each day's multiple of the usual, or 0 if it is not open."""
    drift: PathPosterior | None = None
    past: Float[Array, "days 1"] | None = None
    """Where the level moves, each day's over today's. The rates are then today's."""

    def draw(self, key: PRNGKeyArray, weights: RowWeights) -> Arrivals:
        return self.draw_for_rows(key, weights, False)

    def draw_for_rows(
        self, key: PRNGKeyArray, weights: RowWeights, gives_rows: Array | bool
    ) -> Arrivals:
        gap_key, rate_key = jax.random.split(key)
        gaps = self.gaps.draw_for_rows(gap_key, weights, gives_rows)
        return self._arrivals(gaps, self.draw_rates(rate_key))

    def draw_rates(self, key: PRNGKeyArray) -> _Rates:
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
        if self.drift is not None:
            factors *= self._coming_level(self.drift.draw(jax.random.fold_in(key, 2)))
        return self._of_all_days(rates * jnp.maximum(factors, 1e-3), variances, of_days[:, 0])

    def estimate(self) -> Arrivals:
        level = 1 if self.drift is None else self._coming_level(self.drift.estimate())
        rates = self._of_all_days(level * self._rates(1), self._variances(1), 1)
        return self._arrivals(self.gaps.estimate(), rates)

    def as_in_the_past(self) -> "ArrivalsPosterior":
        """With days at each level that the log has had, in place of the coming one."""
        if self.past is None:
            return self
        sizes = self.exposure.any(axis=1) if self.sizes is None else self.sizes
        return replace(self, sizes=sizes * self.past[:, 0], drift=None, past=None)

    @staticmethod
    def _coming_level(path: Path) -> Array:
        departures = path.at(jnp.arange(1.0, COMING_DAYS + 1), jnp.zeros((COMING_DAYS, 0)))
        return (jnp.maximum(1 + departures, 0) ** 2).mean()

    def _rates(self, weights: Array | int) -> Array:
        exposure = self.exposure if self.past is None else self.exposure * self.past
        if self.sizes is not None:
            exposure *= jnp.where(self.sizes > 0, self.sizes, 1)[:, None]
        return Profile(self.bins, self.levels).rates(weights * self.counts, weights * exposure)

    def _variances(self, divisors: Array | int) -> Array:
        pearson, chance, scale, _ = self.excess
        return jnp.clip((pearson / divisors - chance) / scale, 0, _MOST_VARIANCE)

    def _of_all_days(self, rates: Array, variances: Array, weights: Array | int) -> _Rates:
        """From the rates and variances of usual days. Each day's size has that day's weight."""
        if self.sizes is None:
            return _Rates(rates, variances, None)
        chances = weights * (self.sizes > 0)
        chances = chances / chances.sum()
        mean = (chances * self.sizes).sum()
        day_sizes = jnp.stack([self.sizes / mean, chances])
        of_days = (1 + variances[0]) * mean_square(day_sizes) - 1
        return _Rates(rates * mean, variances.at[0].set(of_days), day_sizes)

    def _arrivals(self, gaps: Marginal, rates: _Rates) -> Arrivals:
        return Arrivals(
            rates.means,
            gaps,
            gaps.mean(),
            rates.variances,
            self.first_day,
            self.unit,
            self.daily,
            self.is_dated,
            rates.day_sizes,
        )


class Profile(NamedTuple):
    """A rate is its bin's, times its weekday's level. The first axis is of 1 day or of 7."""

    bins: Int[Any, "cycle slots"]
    levels: Int[Any, " cycle"]

    def rates(self, counts: Any, exposure: Any) -> Float[Any, "cycle slots"]:
        """From (days, slots) that may be weighted. It works in NumPy and under ``jit`` alike."""
        xp = counts.__array_namespace__()
        cycle = len(self.levels)
        padding = (0, -len(counts) % cycle), (0, 0)
        counts = xp.pad(counts, padding).reshape(-1, cycle, SLOTS).sum(axis=0)
        exposure = xp.pad(exposure, padding).reshape(-1, cycle, SLOTS).sum(axis=0)
        levels = rates = xp.ones((cycle, 1))
        for _ in range(2):
            shape = _pooled_ratio(counts, exposure * levels, self.bins)
            levels = _pooled_ratio(counts.sum(axis=1), (exposure * shape).sum(axis=1), self.levels)
            levels = levels[:, None]
            rates = shape * levels
        return rates


def kinds_of_weekday(days: Days) -> np.ndarray:
    """For each weekday, the first with the same shape. The most alike merge first."""
    kinds = np.arange(7)
    spread = _dispersion(days, HOURS)
    is_of = days.weekdays == kinds[:, None]
    counts = is_of @ by_hour(days.counts)
    exposure = is_of @ by_hour(days.exposure)

    def difference(pair: tuple[int, int]) -> float:
        both = np.array([kinds == kind for kind in pair])
        squares, freedom = _shape_squares(both @ counts, both @ exposure)
        return squares / spread / max(chdtri(freedom, _FALSE_SPLITS), 2 * freedom) if freedom else 0

    while pairs := list(itertools.combinations(np.unique(kinds).tolist(), 2)):
        if difference(nearest := min(pairs, key=difference)) > 1:
            break
        kinds[kinds == nearest[1]] = nearest[0]
    return kinds


def choose_bins(days: Days, kinds: np.ndarray) -> tuple[np.ndarray, int]:
    """By Akaike's criterion, allowing for overdispersion. Also gives the fewest slots in a bin."""
    bins = np.zeros((len(kinds), SLOTS), int)
    finest = SLOTS
    spread = _dispersion(days, SLOTS)
    for kind in np.unique(kinds):
        is_of_kind = (kinds[days.weekdays % len(kinds)] == kind) & days.is_open
        counts = days.counts[is_of_kind].sum(axis=0)
        exposure = days.exposure[is_of_kind].sum(axis=0)
        # Where nothing was watched, no event shows that anything was open.
        is_shut = _closed_slots(counts, exposure) | (exposure == 0)
        cuts = np.where(is_shut, SLOTS, np.arange(SLOTS) // np.array(_WIDTHS)[:, None])
        fits = [xlogy(counts, _pooled_ratio(counts, exposure, cut)).sum() for cut in cuts]
        best = int(np.argmax(np.array(fits) / spread - [len(np.unique(cut)) for cut in cuts]))
        bins[kinds == kind] = cuts[best] + (SLOTS + 1) * kind
        finest = min(finest, _WIDTHS[best])
    return np.unique(bins, return_inverse=True)[1].reshape(bins.shape), finest


def _pooled_ratio(tops: Any, bottoms: Any, groups: Any) -> Any:
    """For each entry, the ratio of its group's totals."""
    if isinstance(tops, np.ndarray):
        total = partial(np.bincount, groups.ravel())
    else:
        total = partial(jax.ops.segment_sum, segment_ids=groups.ravel(), num_segments=groups.size)
    top = total(tops.ravel())
    bottom = total(bottoms.ravel())
    return (top / (bottom + (bottom == 0)))[groups]


def _shape_squares(counts: np.ndarray, exposure: np.ndarray) -> tuple[float, int]:
    """Pearson's statistic, and its degrees of freedom, for two days having one shape."""
    kept = exposure.all(axis=0) & counts.any(axis=0)
    counts = counts[:, kept]
    exposure = exposure[:, kept]
    if not counts.any(axis=1).all():
        return 0.0, 0
    levels = np.ones((2, 1))
    for _ in range(4):
        shape = counts.sum(axis=0) / (levels * exposure).sum(axis=0)
        levels = (counts.sum(axis=1) / (exposure @ shape))[:, None]
    expected = levels * exposure * counts.sum(axis=0) / (levels * exposure).sum(axis=0)
    return float(((counts - expected) ** 2 / expected).sum()), int(kept.sum()) - 1


def _dispersion(days: Days, parts: int) -> float:
    """How much more than Poisson counts the shapes of like days differ, in so many parts."""
    counts = by_hour(days.counts, parts)
    exposure = by_hour(days.exposure, parts)
    for lag, least in ((7, 3), (1, 1)):
        firsts = np.flatnonzero(days.is_open[:-lag] & days.is_open[lag:])[:400]
        pairs = (_shape_squares(counts[[d, d + lag]], exposure[[d, d + lag]]) for d in firsts)
        squares, freedom = np.reshape([pair for pair in pairs if pair[1] > 0], (-1, 2)).T
        if len(squares) < least:
            continue
        if lag == 7:
            return max(float(squares.sum() / freedom.sum()), 0.5)
        # Neighbouring days are often of different kinds.
        return max(float(np.quantile(squares / freedom, 0.3)), 1.0)
    return 1.0


def _closed_slots(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    is_shut = np.zeros(SLOTS, bool)
    used = np.flatnonzero(counts)
    if not len(used):
        return ~is_shut
    for last, following in zip(used, [*used[1:], used[0] + SLOTS], strict=True):
        empty = np.arange(last + 1, following) % SLOTS
        sides = np.array([last - np.arange(_BESIDE), following + np.arange(_BESIDE)]) % SLOTS
        rate = (counts[sides].sum(axis=1) / (exposure[sides].sum(axis=1) + 1e-9)).max()
        is_shut[empty] = rate * exposure[empty].sum() >= _EVENTS_MISSED
    return is_shut
