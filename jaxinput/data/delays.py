"""Split the wait before each step of a process log into a delay, and time in a queue.

A step cannot have been in the queue while a server was on duty and free, so its delay lasted at
least until the last such moment. It ended between then and the step's start, and first come, first
served puts those ends in order. They are drawn by Gibbs sampling, under each activity's own
distribution of delays. That is in working time or on the clock, whichever is the more likely.
"""

from typing import NamedTuple

import numpy as np

from jaxinput.data.rosters import TIE, Jobs, Shift
from jaxinput.data.week import HALF_HOUR, WEEK_SLOTS, Calendar, slot_of

_BINS = 16
_EM_ROUNDS = 40
_SWEEPS = 100
_MOST_UPDATES = 10**7
# An activity has no delays if those that are certain come to this share of its jobs' time, or less.
_NEGLIGIBLE = 0.005
# A job is out of turn if its turn leaves it under this share of the chance that it had without.
_OUT_OF_TURN = 0.01
# In seconds, the width that is given to a delay which is known exactly.
_EXACT = 1.0


class Delays(NamedTuple):
    """A histogram of one activity's delays. Its first bin is for those of no length."""

    calendar: Calendar
    edges: np.ndarray
    chances: np.ndarray
    log_likelihood: float

    @staticmethod
    def fit(calendar: Calendar, ready: np.ndarray, ends: np.ndarray) -> "Delays":
        """By Turnbull's method, given the earliest and the latest that each can have ended."""
        low, high = calendar.length(ready, ends).clip(0)
        positive = np.append(low[low > TIE], high[high > TIE])
        knots = np.quantile(np.append(positive, _EXACT), np.linspace(0, 1, _BINS))
        edges = np.unique(np.r_[-_EXACT, 0, np.floor(knots[:-1]), np.ceil(knots)])
        overlaps = np.diff(np.clip(edges, low[:, None] - _EXACT, high[:, None])) / np.diff(edges)
        chances = np.full(len(edges) - 1, 1 / (len(edges) - 1))
        for _ in range(_EM_ROUNDS):
            chances *= (overlaps.T @ (1 / (overlaps @ chances))) / len(low)
        return Delays(calendar, edges, chances, float(np.log(overlaps @ chances).sum()))

    def levels(self, ready: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The distribution function at the earliest and the latest ends."""
        lengths = self.calendar.length(ready, ends)
        lengths[0, lengths[0] < TIE] = -_EXACT
        return np.interp(lengths, self.edges, self._reached)

    def drawn(
        self, ready: np.ndarray, ends: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        low, high = self.levels(ready, ends)
        levels = low + (high - low) * generator.random(len(low))
        lengths = np.interp(levels, self._reached, self.edges)
        times = self.calendar.time_at(self.calendar.open_until(ready) + lengths.clip(0))
        return np.clip(np.where(lengths > 0, times, ready), *ends)

    def refitted(self, ready: np.ndarray, ends: np.ndarray) -> "Delays":
        bins = np.searchsorted(self.edges[1:-1], self.calendar.length(ready, ends) - TIE)
        return self._replace(chances=np.bincount(bins, minlength=len(self.chances)) / len(bins))

    @property
    def _reached(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.chances + 1e-9))


def split_waits(
    jobs: Jobs, queued: np.ndarray, labels: np.ndarray, shift: Shift
) -> tuple[np.ndarray, dict[int, Calendar]]:
    """When each of a team's jobs joined its queue; and the calendar of each activity with delays.

    ``queued`` is what the log says of that, or NaN. Each class, in ``labels``, has its own turns.
    """
    earliest = np.fmax(np.fmax(jobs.ready, queued), _last_free(jobs, shift)).clip(max=jobs.start)
    ends = np.stack([earliest, np.where(np.isnan(queued), jobs.start, earliest)])
    calendars = [Calendar(shift.team.on_duty > 0), Calendar()]
    fits = {}
    for activity in shift.team.activities:
        is_its = jobs.activity == activity
        ready = jobs.ready[is_its]
        if (earliest[is_its] - ready).sum() <= _NEGLIGIBLE * (jobs.end[is_its] - ready).sum():
            ends[:, is_its] = ready
            continue
        each = (Delays.fit(calendar, ready, ends[:, is_its]) for calendar in calendars)
        fits[activity] = max(each, key=lambda fit: fit.log_likelihood)
    order = np.lexsort([ends[0], jobs.start, labels])
    joins = _in_turn(jobs.take(order), ends[:, order], labels[order], fits)
    return joins[np.argsort(order)], {activity: fit.calendar for activity, fit in fits.items()}


def _last_free(jobs: Jobs, shift: Shift) -> np.ndarray:
    """The last moment up to each start at which fewer were busy than the roster has on duty."""
    released = jobs.end + np.clip(jobs.next_gap, 0, shift.longest_changeover)
    changes = np.arange(jobs.weeks * WEEK_SLOTS + 1) * HALF_HOUR
    moments = np.sort(np.r_[jobs.start, released, changes])
    busy = np.subtract(
        *(np.searchsorted(np.sort(at), moments + TIE) for at in (jobs.start, released))
    )
    roster = shift.team.on_duty
    on_duty = np.where(roster > 0, np.maximum(np.floor(roster + 0.5), 1), 0)
    is_free = (busy < on_duty[slot_of(moments + TIE)])[:-1] & (np.diff(moments) > TIE)
    free_until = np.append(-np.inf, moments[1:][is_free])
    return free_until[np.searchsorted(moments[:-1][is_free], jobs.start - TIE)]


def _in_turn(
    jobs: Jobs, ends: np.ndarray, labels: np.ndarray, fits: dict[int, Delays]
) -> np.ndarray:
    """Draw the ends of the delays of jobs that are in the order of their class and their start."""
    generator = np.random.default_rng(0)
    bounds = ends.copy()
    for label in np.unique(labels):
        is_its = labels == label
        bounds[0, is_its] = np.maximum.accumulate(ends[0, is_its])
        bounds[1, is_its] = np.minimum.accumulate(ends[1, is_its][::-1])[::-1]
    keeps_turn = bounds[0] <= bounds[1] + TIE
    for activity, fit in fits.items():
        is_its = jobs.activity == activity
        chances = [
            np.diff(fit.levels(jobs.ready[is_its], x[:, is_its]), axis=0)[0] for x in (bounds, ends)
        ]
        keeps_turn[is_its] &= chances[0] >= _OUT_OF_TURN * chances[1]
    bounds = np.where(keeps_turn, bounds, ends)
    joins = bounds[1].copy()
    is_linked = keeps_turn[1:] & keeps_turn[:-1] & (labels[1:] == labels[:-1])
    has_before = np.append(False, is_linked)
    has_after = np.append(is_linked, False)
    unknown = np.flatnonzero(ends[1] > ends[0] + TIE)
    # Every other job is drawn at once, since each is bound only by its neighbours.
    groups = [
        (activity, places)
        for parity in (0, 1)
        for activity in fits
        if len(places := unknown[(jobs.activity[unknown] == activity) & (unknown % 2 == parity)])
    ]
    members = {activity: np.flatnonzero(jobs.activity == activity) for activity, _ in groups}
    sweeps = int(np.clip(_MOST_UPDATES // max(len(joins), 1), 10, _SWEEPS))
    for sweep in range(sweeps):
        for activity, at in groups:
            low = np.where(has_before[at], joins[at - 1], -np.inf).clip(bounds[0, at])
            high = np.where(has_after[at], joins[(at + 1) % len(joins)], np.inf)
            limits = np.stack([low, high.clip(max=bounds[1, at]).clip(low)])
            joins[at] = fits[activity].drawn(jobs.ready[at], limits, generator)
        if 2 * sweep > sweeps:
            fits = {a: fits[a].refitted(jobs.ready[at], joins[at]) for a, at in members.items()}
    return joins
