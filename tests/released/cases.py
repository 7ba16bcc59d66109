"""The fits and answers that are pinned, through the public interface alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal, stats

import jaxinput as ji

KEY = functools.partial(jax.random.key, 0)
FEW_RUNS = {"draws": 200, "replications": 4}
MONDAY = pd.Timestamp("2026-03-02")


def table(rows=60, inputs=2, correlation=0.6, seed=0):
    matrix = correlation + (1 - correlation) * np.eye(inputs)
    scores = np.random.default_rng(seed).multivariate_normal(np.zeros(inputs), matrix, rows)
    return stats.gamma(3).ppf(stats.norm.cdf(scores))


def _series(rows=120):
    return 5 + signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=rows))


def mixed():
    values = table()
    values[:, 1] = values[:, 1].round()
    values[::11, 0] = np.nan
    return values


def _apart():
    return np.hstack([table(seed=2), table(seed=3)])[:, [0, 2, 1, 3]]


def weekly():
    return table(60) + np.resize([0, 2, 5], 60)[:, None]


def _censored():
    hours = table()[:, 0]
    return {"hours": np.minimum(hours, 5), "running": hours > 5}


def _combined():
    door = ji.fit(KEY(), {"gap": _series()}, dependence="varta")
    desk = ji.fit(KEY(), dict(zip(("service", "size"), table(120, seed=4).T, strict=True)))
    return ji.combine({"door": door, "desk": desk})


def _specified():
    marginals = [ji.marginals.Gamma(2.0), ji.marginals.Poisson(3.0)]
    return ji.norta(marginals, [[1, 0.5], [0.5, 1]])


def history():
    noise = table(120, seed=6)
    return signal.lfilter([1], [1, -0.6], noise, axis=0) / 2


def _u_shaped():
    """No copula of the usual families has this dependence."""
    first, noise = table(correlation=0).T
    return np.column_stack([first, abs(stats.rankdata(first) - 30) / 5 + noise / 20])


def _clinic(days=6):
    """Mornings are busier and slower than afternoons, and booked patients are quicker."""
    generator = np.random.default_rng(0)
    starts = np.arange(days)[:, None] * 1440 + np.arange(8, 16) * 60
    counts = generator.poisson(np.resize([6, 6, 6, 6, 2, 2, 2, 2], starts.shape))
    minutes = np.sort(starts.repeat(counts.ravel()) + generator.uniform(0, 60, counts.sum()))
    is_booked = generator.random(len(minutes)) < 0.4
    means = np.where(is_booked, 4, 8) * np.where(minutes % 1440 < 720, 1.5, 0.5)
    frame = pd.DataFrame(
        {
            "time": (MONDAY + pd.to_timedelta(minutes, "min")).floor("s"),
            "kind": np.where(is_booked, "booked", "walk-in"),
            "service": generator.gamma(4, means / 4),
        }
    )
    return ji.read_table(frame, arrivals="time", time_unit="min", classes="kind")


def calls(rows=61):
    generator = np.random.default_rng(0)
    patience = generator.exponential(90, rows)
    offered = generator.exponential(40, rows)
    hangs_up = patience < offered
    return pd.DataFrame(
        {
            "time": generator.exponential(60, rows).cumsum(),
            "wait": np.minimum(patience, offered),
            "outcome": np.where(hangs_up, "HANG", "AGENT"),
            "talk": generator.gamma(3, 15, rows) * ~hangs_up,
        }
    )


def _calls():
    return ji.read_table(calls(), arrivals="time", patience=("wait", "outcome=HANG"))


def _workshop(jobs=60):
    """Every job is repaired as soon as it comes, and half of them are then tested."""
    generator = np.random.default_rng(0)
    records = []
    for job, start in enumerate(generator.exponential(10, jobs).cumsum()):
        for activity in ("repair", "test")[: generator.integers(1, 3)]:
            end = start + generator.gamma(4, 2 if activity == "repair" else 1)
            times = (MONDAY + pd.to_timedelta([start, end], "min")).floor("s")
            records.append((job, activity, *times))
            start = end
    columns = ["job", "activity", "start", "end"]
    return ji.read_table(pd.DataFrame(records, columns=columns), log=columns, time_unit="min")


def _guessed():
    expert = ji.RankGibbs(guess={("x0", "x1"): 0.2}, guess_rows=40)
    return ji.fit(KEY(), table(), dependence=expert)


SOURCES = {
    # These rows happen to look autocorrelated, which "auto" has come to allow for.
    "gaussian": lambda: ji.fit(KEY(), mixed(), dependence="gaussian"),
    "independent": lambda: ji.fit(KEY(), table(), "gamma", "independent", scheme="independent"),
    "families": lambda: ji.fit(KEY(), table()[:, 0], "auto"),
    "censored": lambda: ji.fit(KEY(), _censored(), "weibull", censored="running"),
    "factor": lambda: ji.fit(KEY(), table(40, 4), dependence=ji.FactorGibbs(1)),
    "student": lambda: ji.fit(KEY(), table(), dependence="student"),
    "vine": lambda: ji.fit(KEY(), table(), dependence="vine"),
    "vine-wishart": lambda: ji.fit(KEY(), table(), "conjugate_exponential", ji.VineWishart()),
    "clusters": lambda: ji.fit(KEY(), _apart(), dependence=ji.Clusters(within="gaussian")),
    "series": lambda: ji.fit(KEY(), _series()),
    "seasons": lambda: ji.fit(KEY(), weekly(), dependence="gaussian", period=3),
    "combined": _combined,
    "specified": _specified,
    "table": lambda: ji.fit(KEY(), table(seed=7)),
    "refuted": lambda: ji.fit(KEY(), _u_shaped()),
    "rows": lambda: ji.fit(KEY(), table(), dependence="empirical"),
    "history": lambda: ji.fit(KEY(), history()),
    "guess": _guessed,
    "clinic": lambda: ji.fit(KEY(), _clinic()),
    "patience": lambda: ji.fit(KEY(), _calls()),
    "workshop": lambda: ji.fit(KEY(), _workshop()),
}
METHODS = ("direct", "adjusted", "adjusted-johnson", "two-level", "posterior-mean", "plug-in")


@functools.cache
def source(name):
    return SOURCES[name]()


def excess(key, inputs):
    """It turns on every column, on how they move together, and on the order of the rows."""
    totals = inputs.mean(axis=1)
    return jnp.maximum(totals[1:] + totals[:-1] - 6, 0).mean()


def lesser(key, inputs):
    return inputs[:, 0].mean() - 1


def answer(name, model, key, **options):
    """The estimate and the interval's ends, from the simulator that suits this source."""
    if name == "clinic":
        queue = ji.simulators.Queue(servers=2, warmup=0)
        output = ji.quantify(key, model, queue, "2d", **FEW_RUNS)["mean_wait"]
    elif name == "patience":
        queue = ji.simulators.Queue(servers=1, warmup=0)
        output = ji.quantify(key, model, queue, 60, **FEW_RUNS)["mean_wait"]
    elif name == "workshop":
        network = ji.simulators.Network(servers={"test": 1}, warmup=0)
        output = ji.quantify(key, model, network, 60, **FEW_RUNS)["time_in_system"]
    elif name in ("refuted", "rows", "history", "guess"):
        output = ji.quantify(key, model, excess, 60, **FEW_RUNS)["value"]
    else:
        output = ji.quantify(key, model, excess, 60, **options)["value"]
    return output.estimate, *output.interval


def _quantified(name, key, **options):
    return answer(name, source(name), key, **options)


def _compared(name, key, **options):
    comparison = ji.compare(
        key, source(name), {"a": excess, "b": lesser}, 60, minimise="value", **options
    )
    estimate, interval = comparison.differences["a", "b"]
    return estimate, *interval


def _in_the_core(key):
    models = ji.core.draw(key, source("gaussian"), 1000)
    runs = ji.core.propagate(key, models, excess, 60, 8)["value"]
    return float(runs.mean()), *ji.core.interval(runs, 60).tolist()


ANSWERS = {
    **{name: functools.partial(_quantified, name) for name in SOURCES},
    **{name: functools.partial(_quantified, "gaussian", method=name) for name in METHODS},
    "quantile": functools.partial(_quantified, "gaussian", quantile=0.8, replications=68),
    "compare": functools.partial(_compared, "gaussian"),
    "compare-table": functools.partial(_compared, "table", **FEW_RUNS),
    "budget": functools.partial(_quantified, "table", budget=100),
    "core": _in_the_core,
}
"""From a key to an estimate and the ends of its interval."""
