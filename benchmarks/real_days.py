"""Take the days of real logs as populations, and measure how often intervals hold their mean wait.

    python benchmarks/real_days.py POPULATION DAYS FIRST LAST [BUDGET]

Each log draws its days from the population's days of the same weekday. The truth is the mean wait
over 2,000 weeks drawn in that way, first come, first served, by a recursion in Numba.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numba
import numpy as np
import pandas as pd

import jaxinput as ji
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
        times, services = self.events(generator, 4 * days)[:, : round(weekly * days / 7)]
        frame = pd.DataFrame({"time": MONDAY + pd.to_timedelta(times, "s"), "service": services})
        return ji.read_table(frame, arrivals="time")

    def truth(self):
        return mean_wait(*self.events(np.random.default_rng(10**6), 14_000), self.servers)


@numba.njit
def mean_wait(times, services, servers):
    free = np.zeros(servers)
    total = 0.0
    for customer in range(len(times)):
        server = free.argmin()
        start = max(free[server], times[customer])
        total += start - times[customer]
        free[server] = start + services[customer]
    return total / len(times)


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


def study(name, days, first, last, budget=None):
    population = POPULATIONS[name]()
    truth = population.truth()
    effort = {"budget": budget} if budget else {"draws": 200, "replications": 4}
    outputs = []
    for number in range(first, last):
        key = jax.random.key(number)
        posterior = ji.fit(key, population.log(np.random.default_rng(number), days))
        result = ji.quantify(key, posterior, Queue(servers=population.servers), "7d", **effort)
        output = result["mean_wait"]
        outputs.append((output.estimate, *output.interval))
        print(number, np.round(outputs[-1], 1), output.rests_on, flush=True)
    estimates, low, high = np.transpose(outputs) / truth
    print(
        f"{name}, {days} days: truth {truth:.4g} s, covered in {np.sum((low <= 1) & (high >= 1))} "
        f"of {len(low)} logs, median error {np.median(estimates) - 1:+.0%}, median width "
        f"{np.median(high - low):.2f} of the truth"
    )


if __name__ == "__main__":
    study(sys.argv[1], *map(int, sys.argv[2:]))
