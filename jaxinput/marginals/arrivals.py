"""Arrivals whose rate follows the clock.

Gaps are drawn in operational time, in which the rate is 1, and laid along the cumulative rate.
Each day, and each hour, multiplies its rate by a gamma factor of its own. Where a log had
exceptional days, a day is first given one of the log's sizes.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxinput.marginals.base import ArrayPair, Bounds, Marginal
from jaxinput.marginals.empirical import Histogram
from jaxinput.numerics.interpolation import find_cell, take
from jaxinput.numerics.matrices import product
from jaxinput.numerics.normal import normal_cdf
from jaxinput.numerics.quadrature import FourMoments
from jaxinput.runtime.log_terms import HOURS, SECONDS, SLOT, SLOTS

Runs = Float[Array, "horizon replications"]

# Longer sums of gaps would lose their precision.
_BLOCK = 1024
# A trickle under this share of the rate that a typical arrival meets does not make an hour open.
_TRICKLE = 0.03
_RATIO = 1.12
_STEPS = 64


def gamma_factor(scores: Any, variance: Any) -> Any:
    """Gamma values of mean 1, by Wilson and Hilferty's cube. They are smooth in the variance."""
    root = 1 - variance / 9 + scores * variance**0.5 / 3
    return (root * (root > 0)) ** 3


def mean_square(day_sizes: Float[Array, "2 days"]) -> Array:
    return (day_sizes[0] ** 2 * day_sizes[1]).sum()


def parts_of_a_day(daily: float) -> int:
    """How many parts of a day have factors: few arrivals could not show how hours differ."""
    return HOURS if daily >= HOURS / 2 else 1


class _Place(NamedTuple):
    """Where a run's last arrival fell."""

    day: Array
    used: Array
    """The operational time since that day began."""
    slot: Array
    within: Array
    scores: Array
    """The normal scores of that day's factors."""


class Arrivals(Marginal):
    """In a model's rows, gaps that follow the clock from midnight. On its own, those pooled."""

    rates: Float[Array, "days slots"]
    """The mean arrivals in each quarter of an hour of a day, or of a week."""
    gaps: Marginal
    mean_gap: Float[Array, ""]
    """Divided by this, the gaps are in operational time."""
    variances: Float[Array, " 2"]
    """The variance of a day's factor, and of an hour's."""
    first_day: Int[Array, ""]
    """The day on which a run starts, counted from 1970."""
    unit: str = eqx.field(static=True)
    daily: float = eqx.field(static=True)
    """Roughly, the arrivals in a day."""
    is_dated: bool = eqx.field(static=True)
    day_sizes: Float[Array, "2 sizes"] | None = None
    """Multiples of mean 1, and their chances. They make up part of the day's variance."""

    @property
    def is_open(self) -> Bool[Array, "days slots"]:
        return self.rates > _TRICKLE * (self.rates**2).sum() / self.rates.sum()

    @property
    def hourly_rates(self) -> Float[Array, "days hours"]:
        return self.rates.reshape(len(self.rates), HOURS, -1).sum(axis=2)

    @property
    def slot_length(self) -> float:
        return SLOT / SECONDS[self.unit]

    def run(self, key: PRNGKeyArray, state: Any, scores: Runs) -> tuple[Runs, Array, Any]:
        """The gaps that follow ``state``, each arrival's hour of the day, and the state after."""
        horizon, replications = scores.shape
        key, first_key = jax.random.split(key)
        block = math.ceil(horizon / math.ceil(horizon / _BLOCK))
        steps = jnp.maximum(self.gaps.from_score(scores), 0) / self.mean_gap
        steps = jnp.pad(steps, ((0, -horizon % block), (0, 0))).reshape(-1, block, replications)
        if state is None:
            whole = jnp.zeros(replications, jnp.int32)
            real = jnp.zeros(replications, steps.dtype)
            first = jax.random.normal(first_key, (replications, self._factors), steps.dtype)
            state = _Place(whole, real, whole, real, first)

        def advance(places: _Place, inputs: tuple[PRNGKeyArray, Array]) -> tuple[_Place, Any]:
            block_key, block_steps = inputs
            keys = jax.random.split(block_key, replications)
            return jax.vmap(self._placed, (0, 0, 1), (0, 1))(keys, places, block_steps)

        state, blocks = jax.lax.scan(advance, state, (jax.random.split(key, len(steps)), steps))
        gaps, hours = (part.reshape(-1, replications)[:horizon] for part in blocks)
        return gaps, hours, state

    @property
    def _parts(self) -> int:
        return parts_of_a_day(self.daily)

    @property
    def _factors(self) -> int:
        """The scores of a day: for itself, its parts and, if it needs one, its size."""
        return 1 + self._parts + (self.day_sizes is not None)

    def _day_factors(self, scores: Float[Array, "days factors"]) -> Float[Array, "days 1"]:
        if self.day_sizes is None:
            return gamma_factor(scores[:, :1], self.variances[0])
        sizes, chances = self.day_sizes
        variance = jnp.maximum((1 + self.variances[0]) / mean_square(self.day_sizes) - 1, 0)
        reached = jnp.cumsum(chances)
        picks = find_cell(jnp.append(0, reached[:-1]) / reached[-1], normal_cdf(scores[:, -1:]))
        return take(sizes, picks) * gamma_factor(scores[:, :1], variance)

    def _placed(self, key: PRNGKeyArray, place: _Place, steps: Array) -> tuple[_Place, Any]:
        cycle = len(self.rates)
        parts = self._parts
        flat = self.rates.ravel()
        # A block that outlasts these days goes through them again.
        days = cycle * math.ceil((1.5 * len(steps) / self.daily + 3) / cycle)
        scores = jax.random.normal(key, (days, self._factors), steps.dtype).at[0].set(place.scores)
        factors = self._day_factors(scores)
        factors *= gamma_factor(scores[:, 1 : 1 + parts], self.variances[1])
        factors = jnp.maximum(factors, 1e-4).ravel()
        of_parts = self.rates.reshape(cycle, parts, -1).sum(axis=2)
        ends = jnp.cumsum(of_parts[(place.day + jnp.arange(days)) % cycle].ravel() * factors)
        starts = jnp.append(0, ends[:-1])
        laps, reached = jnp.divmod(place.used + jnp.cumsum(steps) + 1e-9, ends[-1])
        cell = find_cell(starts, reached)
        start, factor = take(jnp.stack([starts, factors], axis=1), cell).T
        day = laps.astype(jnp.int32) * days + cell // parts

        # From here on the factors play no part, so all replications share one table.
        before = jnp.append(0, jnp.cumsum(flat)[:-1])
        width = SLOTS // parts
        first = (place.day + day) % cycle * SLOTS + cell % parts * width
        wanted = take(before, first) + (reached - start) / factor
        is_used = (flat > 0).reshape(-1, width)
        slots = jnp.arange(len(flat)).reshape(-1, width)
        least = jnp.where(is_used, slots, slots[:, -1:]).min(axis=1)
        most = jnp.where(is_used, slots, least[:, None]).max(axis=1)
        limits = take(jnp.stack([least, most], axis=1), first // width)
        slot = jnp.clip(find_cell(before, wanted), *limits.T).astype(jnp.int32)
        passed, rate = take(jnp.stack([before, jnp.maximum(flat, 1e-20)], axis=1), slot).T
        within = jnp.clip((wanted - passed) / rate, 0, 1)
        slot = day * SLOTS + slot % SLOTS

        moved = jnp.diff(slot, prepend=place.slot)
        apart = jnp.maximum(moved + jnp.diff(within, prepend=place.within), 0)
        # Within a slot the gap is known more precisely than the two times are.
        gaps = jnp.where(moved == 0, jnp.minimum(steps / (rate * factor), 1), apart)
        last = cell[-1] // parts
        used = reached[-1] - starts[last * parts]
        after = _Place(
            (place.day + day[-1]) % cycle, used, slot[-1] % SLOTS, within[-1], scores[last]
        )
        return after, (gaps * self.slot_length, slot % SLOTS // (SLOTS // HOURS))

    @property
    def _pooled(self) -> Histogram:
        """As if each gap met one rate throughout, and closed hours came between two arrivals."""
        rates = self.rates.ravel()
        is_used = self.rates.ravel() > 0
        scores, weights = _normal_nodes(3, 7)
        factors = gamma_factor(scores, jnp.prod(1 + self.variances) - 1) + 1e-3
        met = rates[:, None] * factors / product(factors, weights)
        typical = rates.sum() / is_used.sum()
        scales = _on_grid(typical / jnp.where(met > 0, met, 1), met * weights)
        scores, chances = _normal_nodes(4, 161)
        steps = jnp.maximum(self.gaps.from_score(scores), 0)
        ties = product(steps == 0, chances)
        steps = steps / product(steps, chances)
        masses = jnp.convolve(scales, _on_grid(steps, chances * (steps > 0)), precision="highest")
        closings = (~is_used & jnp.roll(is_used, 1)).sum()
        night = (~is_used).sum() / jnp.maximum(closings, 1) * typical
        of_nights = jnp.minimum(closings / rates.sum(), 1 - ties)
        nights = _on_grid(night + 1e-9, 1.0, 2 * _STEPS)
        masses = (1 - ties - of_nights) * masses + of_nights * nights
        values = _RATIO ** np.arange(-2.0 * _STEPS, 2 * _STEPS + 1) * self.slot_length / typical
        exact = np.arange(len(values) + 1) == 0
        return Histogram.from_values(
            jnp.append(0, values), jnp.append(ties, masses), jnp.asarray(exact)
        )

    @property
    def _has_atoms(self) -> bool:
        return True

    def _support(self) -> Bounds:
        return self._pooled._support()

    def _from_score(self, score: Array) -> Array:
        return self._pooled._from_score(score)

    def _log_tails(self, value: Array) -> ArrayPair:
        return self._pooled._log_tails(value)

    def _log_prob(self, value: Array) -> Array:
        return self._pooled._log_prob(value)

    def _moments(self) -> FourMoments:
        return self._pooled._moments()

    def _typical(self) -> Array:
        return self._pooled._typical()


def _normal_nodes(reach: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    weights = np.exp(-((scores := np.linspace(-reach, reach, count)) ** 2) / 2)
    return scores, weights / weights.sum()


def _on_grid(values: Any, weights: Any, steps: int = _STEPS) -> Array:
    """Probabilities on the powers of a ratio, each value's shared so as to keep its mean."""
    values = jnp.clip(jnp.ravel(values), _RATIO**-steps, _RATIO**steps)
    below = jnp.clip(jnp.floor(jnp.log(values) / math.log(_RATIO)), -steps, steps - 1)
    upper = jnp.ravel(weights) * jnp.clip((values / _RATIO**below - 1) / (_RATIO - 1), 0, 1)
    places = below.astype(jnp.int32) + steps
    masses = jnp.zeros(2 * steps + 1).at[places].add(jnp.ravel(weights) - upper)
    return masses.at[places + 1].add(upper) / jnp.sum(weights)
