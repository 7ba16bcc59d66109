"""Logs from systems whose laws are known, and their outputs by plain NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import jaxinput as ji

MONDAY, DAY = pd.Timestamp("2026-03-02"), 1440
HOUR_OF_MINUTE = (np.arange(DAY) + 0.5) / 60
RUSH = (6 + 16 * np.exp(-(((HOUR_OF_MINUTE - 9.5) / 0.9) ** 2))) * (
    abs(HOUR_OF_MINUTE - 12.5) < 4.5
)
FLAT = np.full(DAY, 4.0)


@dataclass(frozen=True, eq=False)
class Clinic:
    """Times are in minutes. ``rates`` are arrivals an hour, in each minute of a day or a week."""

    rates: np.ndarray
    day_variance: float = 0.04
    hour_variance: float = 0.0
    gap_shape: float = 1.0
    batch: int = 1
    service: float = 9.0
    servers: int = 2

    def arrivals(self, generator, days):
        rates = np.resize(self.rates, days * DAY) / 60 / self.batch
        for variance, length in ((self.day_variance, DAY), (self.hour_variance, 60)):
            if variance:
                factors = generator.gamma(1 / variance, variance, len(rates) // length)
                rates = rates * factors.repeat(length)
        total = np.append(0, np.cumsum(rates))
        steps = generator.gamma(self.gap_shape, 1 / self.gap_shape, int(1.5 * total[-1]) + 100)
        reached = np.cumsum(steps)
        return np.interp(reached[reached < total[-1]], total, range(len(total))).repeat(self.batch)

    def frame(self, generator, days, rounding="s"):
        times = self.arrivals(generator, days)
        return pd.DataFrame(
            {
                "time": (MONDAY + pd.to_timedelta(times, "min")).floor(rounding),
                "service": generator.gamma(2, self.service / 2, len(times)),
            }
        )

    def mean_wait(self, generator, horizon, runs=4000):
        """Of all patients in runs of so many rows, less the first tenth; or of days, as "5d"."""
        is_timed = isinstance(horizon, str)
        days = int(horizon[:-1]) if is_timed else int(2 * horizon / self.rates.mean() / 24) + 7
        each = [
            self.arrivals(generator, days)[: None if is_timed else horizon] for _ in range(runs)
        ]
        rows = max(map(len, each))
        times = np.array(
            [np.pad(own, (0, rows - len(own)), constant_values=np.nan) for own in each]
        )
        free, waits = np.zeros((runs, self.servers)), []
        for time in times.T:
            waits.append(np.maximum(free[:, 0] - time, 0))
            free[:, 0] = time + waits[-1] + generator.gamma(2, self.service / 2, runs)
            free.sort(axis=1)
        return np.nanmean(waits[0 if is_timed else rows // 10 :])


def read(frame, **options):
    return ji.read_table(frame, arrivals="time", time_unit="min", **options)


def jobs(generator, rows, mix=(0.5, 0.2, 0.3), means=(1, 10, 1)):
    codes = generator.choice(len(mix), rows, p=mix)
    kinds = np.array(list("abcdef"))[codes]
    return {"kind": kinds, "time": generator.gamma(4, np.array(means)[codes] / 4)}


NODES = ("triage", "doctor", "lab")
ROUTING = np.array([[0, 0.6, 0.2], [0, 0, 0.3], [0, 0.4, 0]])
DURATIONS = (4.0, 12.0, 7.0)


def ciw_log(seed, minutes=6000, start=0):
    """The records that Ciw has finished between two times, of a network that stays busy."""
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.2), None, None],
        service_distributions=[ciw.dists.Gamma(2, mean / 2) for mean in DURATIONS],
        routing=ROUTING.tolist(),
        number_of_servers=[1, 3, 1],
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(start + minutes)
    records = pd.DataFrame(simulation.get_all_records())
    records["node"] = np.array(NODES)[records.node - 1]
    return records[records.service_end_date > start].reset_index(drop=True)


CIW_COLUMNS = ["id_number", "node", "service_start_date", "service_end_date", "arrival_date"]
