"""The Bayesian bootstrap of a log's whole days, as a candidate beside the fitted clock.

Days keep what no model has: batches, very busy days, and service times that go with the load. A
row has its day's weight, so that the marginals and the days together give the events back.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxinput.dependence.days import DayEvents, ObservedDays
from jaxinput.inference.base import RowWeights
from jaxinput.inference.clock.fitting import FittedClock
from jaxinput.inference.resampling import EmpiricalPosterior
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.streams import gamma
from jaxinput.runtime.log_terms import DAY

# The days beyond one of each stratum that it takes to show how days differ.
_LEAST_FREEDOM = 4
# A day is whole if the log watched the times of this share of its usual arrivals.
_WATCHED = 0.95
_LEAST_CONCENTRATION = 0.1
# No row is left with nothing, or a class or a family's fit could be.
_LEAST_WEIGHT = 1e-3


class DayPosterior(EmpiricalPosterior):
    """Days in strata of like weekdays. The last days are empty padding, which closed days pick."""

    day_of_row: Int[Array, " rows"]
    """The last day, for a row whose own day is not whole."""
    members: Bool[Array, "cycle days"]
    """The days that each day of the cycle picks from."""
    concentrations: Float[Array, " days"]
    """The Dirichlet parameters of the days' weights, and 0 for padding."""
    events: DayEvents

    is_serial: ClassVar[bool] = True
    in_words: ClassVar[str] = "the observed days"

    @property
    def day_count(self) -> int:
        return int(np.count_nonzero(self.concentrations))

    @property
    def freedom(self) -> int:
        """The degrees of freedom with which the days show how much they differ."""
        return self.day_count - len(self._strata[0])

    @property
    def share_shown(self) -> float:
        """Roughly, the share of a mean's variance that draws have. Two days show too little."""
        strata, weekdays = self._strata
        peers = strata.sum(axis=1)
        events = weekdays * (strata @ np.asarray(self.events.sizes).mean(axis=1)) / peers
        shown = (peers - 1) / (peers * _concentrations(peers) + 1)
        return float(np.average(shown, weights=events**2 / peers + 1e-9))

    @property
    def _strata(self) -> tuple[np.ndarray, np.ndarray]:
        """Each open stratum's days, and its number of weekdays."""
        members = np.asarray(self.members) & (np.asarray(self.concentrations) > 0)
        return np.unique(members[members.any(axis=1)], axis=0, return_counts=True)

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> ObservedDays:
        return self._days(self.levels[index % len(self.levels)], self._drawn_chances(key))

    def estimate(self) -> ObservedDays:
        return self._days(self.levels[0], self._chances(1.0))

    def marginal_weights(self, key: PRNGKeyArray, index: Array, weights: Array) -> Array:
        return self._row_weights(self._drawn_chances(key))

    def _drawn_chances(self, key: PRNGKeyArray) -> Array:
        return self._chances(jnp.maximum(gamma(key, self.concentrations), 1e-30))

    def _chances(self, weights: Array | float) -> Float[Array, "cycle days"]:
        weights = self.members * weights
        return weights / weights.sum(axis=1, keepdims=True)

    def _row_weights(self, chances: Array) -> RowWeights:
        """How often runs meet each row, with a mean of 1."""
        weights = (chances.sum(axis=0) * (self.concentrations > 0))[self.day_of_row]
        return jnp.maximum(weights / jnp.maximum(weights.mean(), 1e-30), _LEAST_WEIGHT)

    def _days(self, levels: Array, chances: Array) -> ObservedDays:
        reached = jnp.cumsum(chances, axis=1)
        starts = jnp.pad(reached[:, :-1], ((0, 0), (1, 0))) / reached[:, -1:]
        return ObservedDays(self._spans(levels, self._row_weights(chances)), starts, self.events)


def _concentrations(peers: np.ndarray, worth: float = 1.0) -> np.ndarray:
    """Dirichlet(1) weights on n days miss 2/(n + 1) of their mean's variance. These miss none."""
    return np.maximum(worth * (1 - 2 / peers), _LEAST_CONCENTRATION)


def whole_days(clock: FittedClock) -> np.ndarray | None:
    """The days that were open and watched throughout, or None if they are too few to stand for all.

    Weekdays that share a level, and so a shape, are one stratum. Every open stratum needs a day.
    """
    days = clock.days
    levels = clock.profile.levels
    places = np.arange(len(days.counts)) % len(levels)
    rates = clock.profile.rates(days.counts, days.exposure)[places]
    is_open = days.is_open & rates.any(axis=1)
    is_whole = is_open & ((rates * days.exposure).sum(axis=1) >= _WATCHED * rates.sum(axis=1))
    strata = np.unique(levels[places[is_whole]])
    if len(strata) < len(np.unique(levels[places[is_open]])):
        return None
    has_events = days.counts[is_whole].any()
    is_enough = has_events and is_whole.sum() - len(strata) >= _LEAST_FREEDOM
    return np.flatnonzero(is_whole) if is_enough else None


def observed_days(clock: FittedClock, whole: np.ndarray, rows: EmpiricalPosterior) -> DayPosterior:
    """The posterior of the ``whole`` days, whose events have these ``rows``."""
    levels = clock.profile.levels
    # Logs of about one length share a compiled program.
    padding = 0, len(clock.days.counts) // 16 * 16 + 16 - len(whole)
    members = np.pad(levels[:, None] == levels[whole % len(levels)], ((0, 0), padding))
    members[:, -1] = ~members.any(axis=1)
    peers = members.sum(axis=1)[whole % len(levels)]
    concentrations = _concentrations(peers, clock.variation.days_worth)

    day, times = np.divmod(clock.row_times, DAY)
    firsts = np.searchsorted(day, whole)
    sizes = np.searchsorted(day, whole, side="right") - firsts
    firsts, sizes = (
        to_device(np.pad(x, padding)[:, None].astype(np.int32)) for x in (firsts, sizes)
    )
    numbers = to_device(np.arange(len(day), dtype=np.int32))
    day_of_row = np.where(np.isin(day, whole), np.searchsorted(whole, day), members.shape[1] - 1)
    return DayPosterior(
        rows.levels,
        rows.seen,
        rows.season,
        rows.calendar,
        None,
        to_device(day_of_row.astype(np.int32)),
        to_device(members),
        to_device(np.pad(concentrations, padding)),
        DayEvents(to_device(times), numbers, firsts, sizes, clock.daily),
        strata=rows.strata,
    )
