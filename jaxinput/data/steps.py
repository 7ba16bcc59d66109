"""The time that each step of a process log took, as work and as delay, and the staff who did it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinput.data.activities import Activities
from jaxinput.data.delays import split_waits
from jaxinput.data.rosters import NOBODY, TIE, Jobs, Shift, learn_teams
from jaxinput.data.timestamps import Times
from jaxinput.data.week import Calendar
from jaxinput.runtime.log_records import Staff
from jaxinput.runtime.log_terms import DAY, weekday


class Steps(NamedTuple):
    """By record, in seconds. A step without a start or an end has no known service."""

    service: np.ndarray
    delay: np.ndarray
    staff: Staff


def learn_steps(
    records: Activities,
    names: Sequence[str],
    people: np.ndarray,
    labels: np.ndarray,
    arrives: np.ndarray,
    clock: Times,
) -> Steps:
    """``arrives`` marks the records with which a case arrives within the log."""
    arrivals = records.first_seen[arrives]
    first_day = int(np.interp(arrivals.min(), clock.elapsed, clock.local) // DAY)
    # Without dates the first arrival's day is a Monday. Whole weeks keep every time above 0.
    days = -first_day % 7 if clock.origin is None else weekday(clock.origin)
    days += 7 * max(-int(clock.local.min() // (7 * DAY)), 0)

    def on_the_week(times: np.ndarray) -> np.ndarray:
        return np.interp(times, clock.elapsed, clock.local) + days * DAY

    is_timed = ~np.isnan(records.end - records.start)
    start = on_the_week(np.where(is_timed, records.start, records.last_seen))
    end = np.maximum(on_the_week(records.last_seen), start)
    is_first = np.diff(records.case, prepend=-1) != 0
    previous = np.where(is_first, on_the_week(records.first_seen), np.roll(end, 1))
    jobs = Jobs(records.activity, people, np.minimum(previous, start), start, end)
    queued = on_the_week(records.queued)
    service = (records.end - records.start - records.paused).round(6).clip(0)
    # Nobody serves a step of no length, so all of its wait is delay.
    is_worked = np.bincount(jobs.activity, end - start)[jobs.activity] > 0
    delay = np.where(is_worked, 0, start - jobs.ready)
    teams = []
    pause_service = []
    pause_delay = []
    watched = tuple(on_the_week(np.array([arrivals.min(), arrivals.max()])))
    for shift in learn_teams(jobs.take(is_worked), names, watched) if is_worked.any() else ():
        teams.append(shift.team)
        rows = np.flatnonzero(np.isin(jobs.activity, shift.team.activities))
        joins, calendars = split_waits(jobs.take(rows), queued[rows], labels[rows], shift)
        working_time = Calendar(shift.team.on_duty > 0)
        for activity in shift.team.activities:
            is_its = jobs.activity[rows] == activity
            at = rows[is_its]
            calendar = calendars.get(activity, working_time)
            delay[at] = calendar.length(jobs.ready[at], joins[is_its])
            elapsed = calendar.length(start[at], end[at])
            if (worked := _worked(jobs.take(at), shift)) is not None:
                service[at] = np.minimum(service[at], worked)
                elapsed = np.minimum(elapsed, working_time.length(start[at], end[at]))
                pause_service.append(activity)
            # A case also waits out any pause that the team's closing does not explain.
            delay[at] += np.nan_to_num(elapsed - service[at]).clip(0)
            if delay[at].max() > TIE and not calendar.is_open.all():
                pause_delay.append(activity)
    delay = (delay + np.minimum(start - previous, 0)).round(3)
    work = np.bincount(jobs.activity, np.nan_to_num(service) + TIE)
    shares = tuple((work / work.sum()).tolist())
    return Steps(
        service, delay, Staff(tuple(teams), shares, tuple(pause_service), tuple(pause_delay))
    )


def _worked(jobs: Jobs, shift: Shift) -> np.ndarray | None:
    """The time on duty within each job; or None if jobs are more often finished after hours."""
    worked = jobs.end - jobs.start
    resumed = 0
    for person in np.unique(jobs.person).tolist():
        hours = shift.hours.get(person) or shift.hours.get(NOBODY, Calendar())
        rows = np.flatnonzero(jobs.person == person)
        is_resumed = hours.spans_closure(jobs.start[rows], jobs.end[rows])
        resumed += is_resumed.sum() - np.count_nonzero(~hours.holds(jobs.end[rows]))
        rows = rows[is_resumed]
        worked[rows] = hours.length(jobs.start[rows], jobs.end[rows])
    return worked if resumed > 0 else None
