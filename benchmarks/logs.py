"""Measure the models of logs: arrivals on the clock, classes and process logs.

    python benchmarks/logs.py STUDY [FIRST LAST]

The studies are the functions in STUDIES. Those over many logs take a range of their numbers.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import signal

import jaxinput as ji
from jaxinput.inference.clock.fitting import follow_clock
from jaxinput.inference.demand import with_demand
from jaxinput.simulators import Formula, Queue

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.logs import systems
from tests.logs.systems import FLAT, HOUR_OF_MINUTE, RUSH, Clinic, read

CALLS = Path(__file__).parents[2] / "shared/data/call_centre.tsv"
WAVE = 7 + 5 * np.sin((HOUR_OF_MINUTE - 9) * np.pi / 12)
WEEK = np.concatenate([1.2 * RUSH, *[RUSH] * 4, RUSH * (HOUR_OF_MINUTE < 12), 0 * RUSH])
HARDER = {
    "the same clinic": (Clinic(RUSH), 30, "s", "5d"),
    "10 days": (Clinic(RUSH), 10, "s", "5d"),
    "a week's pattern, times to 5 minutes": (Clinic(WEEK), 28, "5min", "7d"),
    "always open, hours differ": (Clinic(WAVE, hour_variance=0.1), 30, "min", "3d"),
    "regular gaps": (Clinic(RUSH, gap_shape=4), 30, "s", "5d"),
    "pairs": (Clinic(RUSH, batch=2), 30, "s", "5d"),
}


def report(name, found, truth):
    """``found`` has a row for each log: the estimate, and the interval's ends."""
    estimates, low, high = np.transpose(found)
    print(
        f"{name}: {len(found)} logs, truth {truth:.4g}, covered "
        f"{np.mean((low <= truth) & (truth <= high)):.1%} (too high {np.mean(low > truth):.1%}), "
        f"median error {np.median(estimates) / truth - 1:+.1%}, "
        f"width {np.mean(high - low):.3g}",
        flush=True,
    )


def waits(clinic, days, rounding, horizon, numbers, simulator=None, cycle="auto", **effort):
    """Each log has the mean number of events in so many days, so that all share their programs."""
    found, events = [], round(clinic.rates.mean() * 24 * days)
    for number in numbers:
        key, frame = (
            jax.random.key(number),
            clinic.frame(np.random.default_rng(number), 2 * days, rounding),
        )
        posterior = ji.fit(key, read(frame.iloc[:events]), cycle=cycle)
        result = ji.quantify(key, posterior, simulator or Queue(servers=2), horizon, **effort)
        found.append((result["mean_wait"].estimate, *result["mean_wait"].interval))
    return found, clinic.mean_wait(np.random.default_rng(10**6), horizon, 10_000)


def clinic(numbers):
    """The defaults, on 30 days with a rush hour."""
    report("on the clock", *waits(Clinic(RUSH), 30, "s", 1000, numbers))


def harder(numbers):
    """From 100 runs."""
    for name, case in HARDER.items():
        report(name, *waits(*case, numbers, budget=100))


def demand(numbers):
    """A quarter more demand, against a clinic whose rates are that much higher."""
    intervals = []
    for number in numbers:
        key = jax.random.key(number)
        frame = Clinic(RUSH).frame(np.random.default_rng(number), 60)
        posterior = ji.fit(key, read(frame.iloc[: round(RUSH.mean() * 24 * 30)]))
        result = ji.quantify(key, with_demand(posterior, 1.25), Queue(servers=2), "5d", budget=100)
        intervals.append((result["mean_wait"].estimate, *result["mean_wait"].interval))
    truth = Clinic(1.25 * RUSH).mean_wait(np.random.default_rng(10**6), "5d", 10_000)
    report("a quarter more", intervals, truth)


def thinning(seed, inputs):
    """Samples for itself, from the draw's rates and its service times' mean and variance."""
    generator, gaps, service = (
        np.random.default_rng(seed),
        inputs["interarrival"],
        inputs["service"],
    )
    hours = int(inputs.duration / 60)
    variance = max(gaps.day_variance, 1e-9)
    rates = np.resize(gaps.rates, hours) * generator.gamma(
        1 / variance, variance, hours // 24
    ).repeat(24)
    counts = generator.poisson(rates)
    times = np.sort(60 * (np.arange(hours).repeat(counts) + generator.random(counts.sum())))
    scale, free, total = service.variance / service.mean, [0.0, 0.0], 0.0
    for arrival, work in zip(
        times, generator.gamma(service.mean / scale, scale, len(times)), strict=True
    ):
        total += (start := max(free[0], arrival)) - arrival
        free = sorted([free[1], start + work])
    return {"mean_wait": total / len(times)}


def parameters(numbers):
    """A plain simulator that consumes no inputs, in the default 200 runs."""
    simulator = ji.external.PythonSimulator(thinning, stream=True, workers=1)
    report("reading the draw", *waits(Clinic(RUSH), 30, "s", "5d", numbers, simulator))


def no_cycle(numbers):
    """How often a cycle is claimed where there is none."""

    def bursts(generator, days):
        gaps = np.exp(signal.lfilter([0.3], [1, -0.95], generator.normal(size=60 * days)))
        return pd.DataFrame({"time": np.cumsum(15 * gaps * generator.exponential(size=len(gaps)))})

    makers = {
        "Poisson": Clinic(FLAT, 0).frame,
        "days differ": Clinic(FLAT).frame,
        "two a day": Clinic(FLAT / 48, 0).frame,
        "batches of 5": Clinic(FLAT, 0, batch=5).frame,
        "bursts": bursts,
    }
    for name, make in makers.items():
        for days in (3, 30)[name == "two a day" :]:
            logs = (read(make(np.random.default_rng(n), days)).reading.log for n in numbers)
            claimed = np.mean([follow_clock(log, "auto") is not None for log in logs])
            print(f"{name}, {days} days: claimed in {claimed:.1%} of {len(numbers)}", flush=True)


def call_centre(numbers):
    key, frame = jax.random.key(0), pd.read_csv(CALLS, sep="\t")
    times = pd.to_datetime(frame.date.astype(str) + frame.vru_entry, format="%y%m%d%H:%M:%S")
    observed = np.bincount(
        (times - times.min().normalize()) // pd.Timedelta("1h"), minlength=336
    ).reshape(2, 168)

    def simulated(days, draws):
        posterior = ji.fit(
            key, ji.read_table({"time": times[times.dt.day <= days]}, arrivals="time")
        )
        rows = ji.sample_frame(
            key, posterior, "7d" if draws else "1400d", draws=draws, timestamps=True
        )
        hours = (rows.time - times.min().normalize()) // pd.Timedelta("1h") + 168 * rows.get(
            "draw", 0
        )
        return np.bincount(hours, minlength=168 * (draws or 200))[: 168 * (draws or 200)].reshape(
            -1, 168
        )

    # The log opens on a Monday. Fridays and Saturdays are short.
    full, open_hours = [0, 1, 2, 3, 6], slice(7, 24)
    real, model = (
        x.reshape(-1, 7, 24)[:, full, open_hours].reshape(-1, 17)
        for x in (observed, simulated(14, None))
    )
    print("hour  mean, simulated  variance, simulated")
    for hour, *row in zip(
        range(7, 24), real.mean(0), model.mean(0), real.var(0, ddof=1), model.var(0), strict=True
    ):
        print(f"{hour:4}" + "".join(f"{x:9.0f}" for x in row))
    print(f"means differ by at most {abs(model.mean(0) / real.mean(0) - 1).max():.1%}")
    print(
        f"variance over the log's: hours {model.var(0).sum() / real.var(0, ddof=1).sum():.2f}, ",
        end="",
    )
    print(f"days {model.sum(1).var() / real.sum(1).var(ddof=1):.2f}")
    low, high = np.quantile(simulated(7, 400), [0.05, 0.95], axis=0)
    is_open = observed[1] >= 10
    held = (low <= observed[1]) & (observed[1] <= high)
    print(
        f"the first week's 90% bands hold {held[is_open].mean():.1%} of the second's "
        f"{is_open.sum()} open hours"
    )


def classes(numbers):
    """The mean time turns on the mix. In the second, a class of 2% takes a quarter of it."""
    for mix, means in (((0.5, 0.2, 0.3), (1, 10, 1)), ((0.68, 0.02, 0.3), (1, 15, 1))):
        found = []
        for number in numbers:
            key, table = (
                jax.random.key(number),
                systems.jobs(np.random.default_rng(number), 300, mix, means),
            )
            result = ji.quantify(key, ji.fit(key, table, classes="kind"), Formula("time"))
            found.append((result.estimate, *result.interval))
        report(f"mix {mix}", found, np.dot(mix, means))


def routing(numbers):
    """Ciw's log is cut off at both ends."""
    nodes, routes = systems.NODES, np.argwhere(systems.ROUTING)
    truths = {"interarrival": 5.0} | dict(zip(nodes, systems.DURATIONS, strict=True))
    truths |= {f"{nodes[a]} to {nodes[b]}": systems.ROUTING[a, b] for a, b in routes}
    found = {name: [] for name in truths}
    for number in numbers:
        key, log = jax.random.key(number), systems.ciw_log(number, 3000, start=500)
        table = ji.read_table(log, log=systems.CIW_COLUMNS, time_unit="min")

        def means(key, rows, table=table):
            own = dict(zip(table.names, rows.T, strict=True))
            for source, target in np.array(nodes)[routes]:
                code = table.labels[f"after_{source}"].index(target)
                own[f"{source} to {target}"] = own[f"after_{source}"] == code
            return {name: own[name].mean() for name in truths}

        for name, output in ji.quantify(key, ji.fit(key, table), means).items():
            found[name].append((output.estimate, *output.interval))
    for name, truth in truths.items():
        report(name, found[name], truth)


def million(numbers):
    """Give 0 1 for a log of arrivals, or 1 2 for a process log. The file is written beforehand."""
    generator, path = (
        np.random.default_rng(0),
        Path(tempfile.gettempdir(), f"million-{numbers[0]}.csv"),
    )
    if not path.exists():
        frame = Clinic(70 * RUSH).frame(generator, 200).iloc[: 10**6]
        frame = frame.assign(
            kind=generator.choice(list("abc"), len(frame)), service=frame.service.round(2)
        )
        if numbers[0]:
            start = frame.time.iloc[::4].repeat(4).to_numpy() + pd.to_timedelta(
                np.resize([0, 1, 2, 3], 10**6) * 3, "h"
            )
            end = (start + pd.to_timedelta(frame.service.to_numpy(), "min")).floor("s")
            steps = generator.choice(list("abcde"), 10**6)
            frame = pd.DataFrame(
                {"case": np.arange(10**6) // 4, "step": steps, "start": start, "end": end}
            )
        frame.to_csv(path, index=False)
        print(f"Wrote {path}. Run this again to time it.")
        return
    options = (
        {"log": ["case", "step", "start", "end"]}
        if numbers[0]
        else {"arrivals": "time", "classes": "kind"}
    )
    start = time.perf_counter()
    table = ji.read_table(path, **options)
    read_by = time.perf_counter()
    jax.block_until_ready(ji.fit(jax.random.key(0), table))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"read in {read_by - start:.0f} s, fitted in {time.perf_counter() - read_by:.0f} s; "
        f"{peak:.2f} GB"
    )


STUDIES = (
    clinic,
    harder,
    demand,
    parameters,
    no_cycle,
    call_centre,
    classes,
    routing,
    million,
)

if __name__ == "__main__":
    study, *limits = sys.argv[1:]
    {each.__name__: each for each in STUDIES}[study](range(*map(int, limits or [200])))
