"""A workshop whose laws are known, by a plain event loop: its log, and its true time in system."""

import heapq

import numpy as np
import pandas as pd

LOG = ["case", "activity", "start", "end", "queued"]
SERVERS = {"intake": 1, "repair": 2, "test": 1}
MEAN_GAP = 20.0


def duration(generator, station):
    """In minutes."""
    if station == "repair":
        return generator.lognormal(np.log(30) - 0.32, 0.8)
    return generator.gamma(3, 4) if station == "intake" else generator.uniform(4, 22)


def following(generator, station):
    chances = {
        "intake": ("repair", 0.9, "test"),
        "repair": ("test", 1, None),
        "test": ("repair", 0.2, None),
    }
    likely, chance, other = chances[station]
    return likely if generator.random() < chance else other


def records(generator, cases, servers):
    free = {name: [0.0] * count for name, count in servers.items()}
    joins = [
        (time, case, "intake")
        for case, time in enumerate(generator.exponential(MEAN_GAP, cases).cumsum().tolist())
    ]
    while joins:
        queued, case, station = heapq.heappop(joins)
        start = max(queued, heapq.heappop(free[station]))
        heapq.heappush(free[station], end := start + duration(generator, station))
        if station_after := following(generator, station):
            heapq.heappush(joins, (end, case, station_after))
        yield case, station, start, end, queued


def log(generator, cases=2000):
    """As it would be exported when the last case arrives, with some unfinished."""
    frame = pd.DataFrame(records(generator, cases, SERVERS), columns=LOG)
    frame = frame[frame.end <= frame.queued[frame.activity == "intake"].max()]
    origin = pd.Timestamp("2026-03-02")
    return frame.assign(
        **{n: (origin + pd.to_timedelta(frame[n], "min")).dt.floor("s") for n in LOG[2:]}
    )


def time_in_system(generator, servers, cases=1000):
    """Of one run, less a tenth as a warm-up."""
    visits = records(generator, cases, SERVERS | servers)
    return sum(end - queued for case, _, _, end, queued in visits if case >= cases // 10) / (
        cases - cases // 10
    )
