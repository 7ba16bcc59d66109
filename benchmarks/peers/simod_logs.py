"""Simod's side of log_distances.py. It runs in the peers' Python, with Java 8 on the path.

    python simod_logs.py simulate EVENTS FOLDER RUNS EPSILON
    python simod_logs.py score OBSERVED SIMULATED...

Each command imports its own tools, so that scoring needs log-distance-measures alone.
"""

import json
import os
import random
import sys
from pathlib import Path

import numpy as np
import pandas as pd


def clocks():
    """CPU seconds, with those of Java and other finished children, and wall seconds."""
    times = os.times()
    return np.array([sum(times[:4]), times.elapsed])


def first_cases(events, count):
    return events[events.case_id.isin(events.case_id.unique()[:count])]


def simulate(events, folder, runs, epsilon):
    """Discover a model as ``simod --one-shot`` does, and write Prosimos's logs and the times."""
    from prosimos.simulation_engine import run_simulation
    from simod.event_log.event_log import EventLog
    from simod.settings.simod_settings import SimodSettings
    from simod.simod import Simod

    random.seed(0)
    np.random.seed(0)
    began = clocks()
    settings = SimodSettings.one_shot()
    settings.control_flow.epsilon = float(epsilon)
    log = EventLog.from_path(Path(events), settings.common.log_ids, settings.preprocessing)
    # These parts only score the one candidate. The model is then learnt from the whole log.
    log.train_partition = first_cases(log.train_partition, 300)
    log.validation_partition = first_cases(log.validation_partition, 20)
    Simod(settings, log, Path(folder)).run()
    discovered = clocks()
    model = Path(folder, "best_result", log.process_name)
    whole_log = log.train_validation_partition
    for run in range(int(runs)):
        run_simulation(
            f"{model}.bpmn",
            f"{model}.json",
            whole_log.case_id.nunique(),
            log_out_path=f"{folder}/run_{run}.csv",
            starting_at=whole_log.start_time.min().isoformat(),
        )
    seconds = {"discovery": list(discovered - began), "simulation": list(clocks() - discovered)}
    Path(folder, "seconds.json").write_text(json.dumps(seconds))


def score(*paths):
    """Print each simulated log's two distances: Wasserstein, in whole hours, not normalised."""
    from log_distance_measures.case_arrival_distribution import case_arrival_distribution_distance
    from log_distance_measures.config import EventLogIDs
    from log_distance_measures.cycle_time_distribution import cycle_time_distribution_distance

    ids = EventLogIDs(case="case", start_time="arrival", end_time="exit")
    observed, *logs = (
        pd.read_csv(path, parse_dates=["arrival", "exit"], date_format="ISO8601") for path in paths
    )
    for log in logs:
        print(
            cycle_time_distribution_distance(observed, ids, log, ids, pd.Timedelta("1h")),
            case_arrival_distribution_distance(observed, ids, log, ids),
        )


if __name__ == "__main__":
    {"simulate": simulate, "score": score}[sys.argv[1]](*sys.argv[2:])
