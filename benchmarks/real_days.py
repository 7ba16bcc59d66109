"""Take the days of real logs as populations, and measure how often intervals hold their mean wait.

    python benchmarks/real_days.py simulated|weighted POPULATION DAYS FIRST LAST

Each log draws its days from the population's days of the same weekday. The truth is the mean wait
over 2,000 weeks drawn in that way, first come, first served, by a recursion in Numba.

``simulated`` fits each log and simulates it, which takes half a minute of compiling a log.
``weighted`` takes the fitted model as refuted, and weights the days' own waits in place of runs.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numba
import numpy as np
import pandas as pd

import jaxinput as ji
from jaxinput.analysis.candidates import Prior, Weights
from jaxinput.analysis.estimate import Estimate
from jaxinput.analysis.intervals import at_scores, end_scores, skewness
from jaxinput.data.table import EventLog
from jaxinput.inference.clock.fitting import follow_clock
from jaxinput.inference.clock.observed import observed_days, whole_days
from jaxinput.inference.resampling import EmpiricalPosterior
from jaxinput.simulators import Queue

DATA = Path(__file__).parents[2] / "shared/data"
MONDAY = pd.Timestamp("2026-03-02")
DAY = 86400


class Population(NamedTuple):
    by_weekday: list[list[np.ndarray]]
    """Each day has a row for the seconds since midnight, and one for the service times."""
    servers: int

    @staticmethod
    def of(times, services, servers):
        events = pd.DataFrame({"time": times, "service": services}).sort_values("time")
        dates = events.time.dt.normalize()
        events["time"] = (events.time - dates).dt.total_seconds()
        by_weekday = [[] for _ in range(7)]
        for date in pd.date_range(dates.min(), dates.max()):
            by_weekday[date.weekday()].append(events[dates == date].to_numpy(float).T)
        return Population(by_weekday, servers)

    def events(self, generator, days):
        peers = (self.by_weekday[day % 7] for day in range(days))
        picked = (each[generator.integers(len(each))] for each in peers)
        return np.hstack([day + np.array([[DAY * n], [0]]) for n, day in enumerate(picked)])

    def log(self, generator, days):
        """It has the mean number of events in so many days, so that logs can share programs."""
        weekly = sum(np.mean([day.shape[1] for day in each]) for each in self.by_weekday)
        return self.events(generator, 4 * days)[:, : round(weekly * days / 7)]

    def truth(self):
        return waits(*self.events(np.random.default_rng(10**6), 14_000), self.servers).mean()


@numba.njit
def waits(times, services, servers):
    free = np.zeros(servers)
    starts = np.empty(len(times))
    for customer in range(len(times)):
        server = free.argmin()
        starts[customer] = max(free[server], times[customer])
        free[server] = starts[customer] + services[customer]
    return starts - times


def calls(name, clock, servers):
    frame = pd.read_csv(DATA / name, sep="\t", dtype={"date": str}).query("outcome == 'AGENT'")
    times = pd.to_datetime(frame.date, format="%y%m%d") + pd.to_timedelta(frame[clock])
    return Population.of(times, frame.ser_time, servers)


def steps(name, servers, are_first, longest=np.inf):
    """Work that was left open for hours can be cut to the ``longest``, in seconds."""
    frame = pd.read_csv(DATA / name, parse_dates=["Start Timestamp", "Complete Timestamp"])
    frame = frame[~frame.Activity.isin(["Start", "End"])].sort_values("Start Timestamp")
    frame = frame.drop_duplicates("Case ID") if are_first else frame
    times = frame["Start Timestamp"]
    services = (frame["Complete Timestamp"] - times).dt.total_seconds()
    return Population.of(times, services.clip(upper=longest), servers)


POPULATIONS = {
    "calls": lambda: calls("call_centre.tsv", "vru_entry", 7),
    "month": lambda: calls("call_centre_agents.tsv", "vru_exit", 6),
    "loans": lambda: steps("loan_work.csv", 2, are_first=True, longest=3600),
    "workshop": lambda: steps("production.csv", 12, are_first=False),
}


def simulated(key, times, services, servers):
    frame = pd.DataFrame({"time": MONDAY + pd.to_timedelta(times, "s"), "service": services})
    posterior = ji.fit(key, ji.read_table(frame, arrivals="time"))
    result = ji.quantify(key, posterior, Queue(servers=servers), "7d", draws=200, replications=4)
    output = result["mean_wait"]
    print(np.round([output.estimate, *output.interval], 1), output.rests_on, flush=True)
    return output.estimate, *output.interval


def weighted(key, times, services, servers):
    """A log without enough whole days gives None."""
    clock = follow_clock(EventLog(times, "s", 0), "auto")
    if clock is None or len(clock.times) < len(times) or (whole := whole_days(clock)) is None:
        return None
    days = observed_days(clock, whole, EmpiricalPosterior(None, None, None, (0,), None))
    bare = replace(days, day_of_row=None, events=None)
    weights = np.asarray(_chances(bare, jax.random.split(key, 500)), float)[:, : len(whole)]
    day = (times // DAY).astype(int)
    totals = np.bincount(day, waits(times, services, servers), whole[-1] + 1)[whole]
    means = weights @ totals / (weights @ np.bincount(day, minlength=whole[-1] + 1)[whole])
    prior = Prior("", days=days.freedom + 1, share_shown=days.share_shown)
    ends = tuple(at_scores(means, end_scores(skewness(means), 0.95, prior.days)))
    alone = Weights(np.array([0, 1]), "")
    estimate = Estimate(means, ends, means.var(ddof=1), 0.0, (), alone, prior.days)
    return means.mean(), *estimate.beyond_the_days(prior, 0.95).interval


@jax.jit
def _chances(days, keys):
    return jax.vmap(days._drawn_chances)(keys).sum(axis=1)


def study(method, name, days, numbers):
    population = POPULATIONS[name]()
    truth = population.truth()
    outputs = [
        method(
            jax.random.key(n), *population.log(np.random.default_rng(n), days), population.servers
        )
        for n in numbers
    ]
    estimates, low, high = np.transpose([output for output in outputs if output]) / truth
    print(
        f"{name}, {days} days: truth {truth:.4g} s, covered in {np.sum((low <= 1) & (high >= 1))} "
        f"of {len(low)} logs, median error {np.median(estimates) - 1:+.0%}, median width "
        f"{np.median(high - low):.2f} of the truth",
        flush=True,
    )


if __name__ == "__main__":
    method, name, days, first, last = sys.argv[1:]
    methods = {"simulated": simulated, "weighted": weighted}
    study(methods[method], name, int(days), range(int(first), int(last)))
