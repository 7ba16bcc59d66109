"""How far simulated process logs are from two real ones, for jaxinput and for Simod.

    python benchmarks/log_distances.py FOLDER [PEERS_PYTHON]

PEERS_PYTHON has simod, which brings Prosimos and log-distance-measures. Without it, Simod and
the distances are left out. FOLDER keeps Simod's logs and times, so that it runs only once.
Each tool is scored on the log that it learnt from, by each case's first start and last end.
"""

import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxinput as ji
from jaxinput.analysis.reproduction import simulated_outcomes
from jaxinput.models.input_model import for_compiling
from jaxinput.simulation.network.description import InputColumns
from jaxinput.simulation.runners.horizon import prepare

DATA = Path(__file__).parents[2] / "shared/data"
PEER = Path(__file__).parent / "peers/simod_logs.py"
RUNS = 5
ENDLESS = pd.Timedelta("5000h")
# Split Miner's threshold for parallel branches, which is 0.3 in Simod's one-shot settings.
# With that, the workshop's model loops, and its cases last for years.
EPSILON = {"production": 0.0, "loan_work": 0.3}


def ours(path, observed):
    """Logs with as many cases as the real one, from the fitted model and from an empty start."""
    columns = ["Case ID", "Activity", "Start Timestamp", "Complete Timestamp"]
    key = jax.random.key(0)
    posterior = ji.fit(key, ji.read_table(path, log=columns, resource="Resource", time_unit="h"))
    midnight = observed.arrival.min().normalize()
    horizon = f"{round(1.4 * (observed.arrival.max() - midnight).days)}d"
    draws, ((network, _),) = prepare(key, posterior, [ji.simulators.Network(warmup=0)], horizon)
    inputs = InputColumns.of(for_compiling(draws.estimate, origin=posterior.origin))
    logs = []
    for run in simulated_outcomes(network, draws, inputs, None)[:RUNS]:
        arrivals = midnight + pd.to_timedelta(run.arrivals, "s")
        exits = arrivals + pd.to_timedelta(run.stays, "h")
        logs.append(pd.DataFrame({"arrival": arrivals, "exit": exits})[: len(observed)])
    return logs


def read_events(path):
    """A real log under Simod's column names. Its marker rows lie on other events' instants."""
    names = ["case_id", "activity", "resource", "start_time", "end_time"]
    events = pd.read_csv(path, header=0, names=names, parse_dates=names[3:])
    return events[~events.activity.isin(["Start", "End"])]


def cases(events):
    ends = events[["start_time", "end_time"]].apply(pd.to_datetime, format="ISO8601", utc=True)
    return ends.groupby(events.case_id).agg(arrival=("start_time", "min"), exit=("end_time", "max"))


def enabled_times(events):
    """The last end in its case before each event. Simod takes minutes to find them itself."""
    pairs = events.reset_index().merge(events, on="case_id", suffixes=("", "_other"))
    pairs = pairs.query("end_time_other <= start_time and end_time_other < end_time")
    last_ends = pairs.groupby("index").end_time_other.max().reindex(events.index)
    return last_ends.fillna(events.groupby("case_id").start_time.transform("min"))


def simod(events, folder, python):
    """Prosimos's logs from Simod's model, and the CPU and wall seconds of each stage."""
    if not (folder / "seconds.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        events.assign(enabled_time=enabled_times(events)).to_csv(folder / "events.csv", index=False)
        command = [python, PEER, "simulate", folder / "events.csv", folder, str(RUNS)]
        subprocess.run([*command, str(EPSILON[folder.name])], stdout=sys.stderr, check=True)
    logs = [cases(pd.read_csv(folder / f"run_{run}.csv")) for run in range(RUNS)]
    return logs, json.loads((folder / "seconds.json").read_text())


def distances(observed, logs, python):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.csv") for number in range(len(logs) + 1)]
        for log, path in zip([observed, *logs], paths, strict=True):
            instants = log[["arrival", "exit"]].apply(pd.to_datetime, utc=True)
            instants.reset_index(drop=True).to_csv(path, index_label="case")
        printed = subprocess.check_output([python, PEER, "score", *paths], text=True)
    names = ["cycle-time distance", "arrival distance"]
    return pd.read_csv(io.StringIO(printed), sep=" ", names=names)


def cycle_times(log):
    hours = (log.exit - log.arrival) / pd.Timedelta("1h")
    return {"mean": hours.mean(), "median": hours.median(), "90th percentile": hours.quantile(0.9)}


def report(tool, observed, logs, seconds, python):
    figures = pd.DataFrame(map(cycle_times, logs))
    if python:
        figures = figures.join(distances(observed, logs, python))
    truths = cycle_times(observed)
    print(f"  {tool}: hours, as the mean and standard error of {len(logs)} logs")
    for name, values in figures.items():
        beside = f"  observed {truths[name]:.1f}" if name in truths else ""
        print(f"    {name:20}{values.mean():9.1f} ± {values.sem():<6.1f}{beside}")
    for stage, (cpu, wall) in seconds.items():
        print(f"    {stage}: {cpu:.1f} s of CPU, {wall:.1f} s of wall time", flush=True)


def main(folder, python=None):
    for name in EPSILON:
        events = read_events(DATA / f"{name}.csv")
        observed = cases(events)
        print(f"{name}: {len(observed)} cases", flush=True)
        if python:
            logs, seconds = simod(events, Path(folder, name).resolve(), python)
            report("Simod", observed, logs, seconds, python)
            ended = [log[log.exit - log.arrival < ENDLESS] for log in logs]
            if sum(map(len, ended)) < sum(map(len, logs)):
                report("Simod, without cases that loop to its limit", observed, ended, {}, python)
        began = np.array([time.process_time(), time.perf_counter()])
        logs = ours(DATA / f"{name}.csv", observed)
        spent = np.array([time.process_time(), time.perf_counter()]) - began
        report("jaxinput", observed, logs, {"discovery and simulation": spent}, python)


if __name__ == "__main__":
    main(*sys.argv[1:])
