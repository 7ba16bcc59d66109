"""What is pinned of a release, through its public interface alone.

``record.py`` runs these under the released commit, and the tests run them under today's code.
"""

import contextlib
import functools
import inspect
import io
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import typer.main
from scipy import signal, stats

import jaxinput as ji
from jaxinput.cli.main import app, main

HERE = Path(__file__).parent
STORED = HERE / "stored"
KEY = functools.partial(jax.random.key, 0)


def recorded(name):
    return json.loads((HERE / f"{name}.json").read_text())


def public_names():
    """Each public name and member, with its parameters if it takes any."""
    found = {}

    def add(path, value):
        found[path] = _parameters(value)
        if inspect.ismodule(value):
            for name in value.__all__:
                add(f"{path}.{name}", getattr(value, name))
        elif inspect.isclass(value):
            for name in {*dir(value), *getattr(value, "__dataclass_fields__", ())}:
                if not name.startswith("_"):
                    found[f"{path}.{name}"] = _parameters(getattr(value, name, None))

    add("ji", ji)
    return found


def _parameters(value):
    if not callable(value) or not getattr(value, "__module__", "").startswith("jaxinput"):
        return []
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return []
    return [_parameter(each) for each in parameters if not each.name.startswith("_")]


def _parameter(parameter):
    """Its name, ``*`` before it if it is keyword-only, and any default after it."""
    name, default = (
        "*" * (parameter.kind >= parameter.KEYWORD_ONLY) + parameter.name,
        parameter.default,
    )
    if default is parameter.empty:
        return name
    return (
        f"{name}={default!r}"
        if isinstance(default, int | float | str | tuple | None)
        else f"{name}=…"
    )


def flags():
    """Each command's flags and arguments, with their defaults."""
    return {
        f"{name} {flag}": repr(parameter.default)
        for name, command in typer.main.get_command(app).commands.items()
        for parameter in command.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
    }


def _table(rows=60, inputs=2, correlation=0.6, seed=0):
    matrix = correlation + (1 - correlation) * np.eye(inputs)
    scores = np.random.default_rng(seed).multivariate_normal(np.zeros(inputs), matrix, rows)
    return stats.gamma(3).ppf(stats.norm.cdf(scores))


def _series(rows=120):
    return 5 + signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=rows))


def _mixed():
    table = _table()
    table[:, 1] = table[:, 1].round()
    table[::11, 0] = np.nan
    return table


def _apart():
    return np.hstack([_table(seed=2), _table(seed=3)])[:, [0, 2, 1, 3]]


def _weekly():
    return _table(60) + np.resize([0, 2, 5], 60)[:, None]


def _censored():
    hours = _table()[:, 0]
    return {"hours": np.minimum(hours, 5), "running": hours > 5}


def _combined():
    door = ji.fit(KEY(), {"gap": _series()}, dependence="varta")
    desk = ji.fit(KEY(), dict(zip(("service", "size"), _table(120, seed=4).T, strict=True)))
    return ji.combine({"door": door, "desk": desk})


def _specified():
    marginals = [ji.marginals.Gamma(2.0), ji.marginals.Poisson(3.0)]
    return ji.norta(marginals, [[1, 0.5], [0.5, 1]])


SOURCES = {
    # These rows happen to look autocorrelated, which "auto" has come to allow for.
    "gaussian": lambda: ji.fit(KEY(), _mixed(), dependence="gaussian"),
    "independent": lambda: ji.fit(KEY(), _table(), "gamma", "independent", scheme="independent"),
    "families": lambda: ji.fit(KEY(), _table()[:, 0], "auto"),
    "censored": lambda: ji.fit(KEY(), _censored(), "weibull", censored="running"),
    "factor": lambda: ji.fit(KEY(), _table(40, 4), dependence=ji.FactorGibbs(1)),
    "student": lambda: ji.fit(KEY(), _table(), dependence="student"),
    "vine": lambda: ji.fit(KEY(), _table(), dependence="vine"),
    "vine-wishart": lambda: ji.fit(KEY(), _table(), "conjugate_exponential", ji.VineWishart()),
    "clusters": lambda: ji.fit(KEY(), _apart(), dependence=ji.Clusters(within="gaussian")),
    "series": lambda: ji.fit(KEY(), _series()),
    "seasons": lambda: ji.fit(KEY(), _weekly(), dependence="gaussian", period=3),
    "combined": _combined,
    "specified": _specified,
}
ESTIMATES = ("clusters", "seasons", "combined")
"""The posteriors whose point estimates are stored too."""
METHODS = (
    "direct",
    "adjusted",
    "adjusted-johnson",
    "two-level",
    "posterior-mean",
    "metamodel",
    "sequential",
    "plug-in",
)


@functools.cache
def source(name):
    return SOURCES[name]()


def excess(key, inputs):
    """It turns on every column, on how they move together, and on the order of the rows."""
    totals = inputs.mean(axis=1)
    return jnp.maximum(totals[1:] + totals[:-1] - 6, 0).mean()


def lesser(key, inputs):
    return inputs[:, 0].mean() - 1


def _quantified(name, key, **options):
    result = ji.quantify(key, source(name), excess, 60, **options)
    return result.estimate, *result.interval


def _compared(key):
    comparison = ji.compare(key, source("gaussian"), {"a": excess, "b": lesser}, 60)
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
    "compare": _compared,
    "core": _in_the_core,
}
"""From a key to an estimate and the ends of its interval."""


def content(stored):
    """What a model file holds, other than by chance."""
    is_fitted = isinstance(stored, ji.Posterior)
    model = stored.model if is_fitted else stored
    found = {
        "names": list(stored.names),
        "notes": list(stored.notes),
        "medians": [float(marginal.quantile(0.5)) for marginal in model.marginals.values()],
    }
    if is_fitted:
        found |= {
            "rows": stored.rows,
            "scheme": stored.scheme,
            "dependence": stored.dependence.name,
            "columns": [
                [column.kind, column.missing, column.marginal] for column in stored.columns
            ],
            "sums": np.nansum(np.asarray(stored.observations, float), axis=0).tolist(),
            "correlation": np.asarray(stored.correlation, float).mean(axis=0).ravel().tolist(),
        }
    return found


def study():
    problems = [
        ji.studies.Problem(name, ji.load(STORED / f"{name}-estimate.jxi"), lesser, 10, truth=4)
        for name in ESTIMATES
    ]
    method = ji.studies.Method(dependence="independent", draws=20, replications=2)
    return ji.studies.Study(problems, 12, method, macroreps=1, content_draws=0)


def offline_outputs():
    runs = len(json.loads((STORED / "experiment" / "experiment.json").read_text())["seeds"])
    return {
        "run": np.arange(1, runs + 1),
        "value": np.sin(np.arange(runs) // 2) + np.arange(runs) % 2 / 9,
    }


def json_keys(folder):
    """The path of every key that each command prints."""
    for name, values in (("a", _table()), ("b", _table(inputs=1, seed=5))):
        header = ",".join(f"{name}{place}" for place in range(values.shape[1]))
        np.savetxt(folder / f"{name}.csv", values, "%.3f", ",", header=header, comments="")
    (folder / "parts.csv").write_text("part\n" + "0\n3\n0\n0\n5\n1\n0\n2\n" * 4)
    (folder / "outputs.csv").write_text("run,y\n" + "".join(f"{n},{n % 5}\n" for n in range(1, 27)))
    small = "--horizon 20 --draws 40 --replications 2"
    more = "--width 1 --spend 9 --row-costs a=1,b=2"
    lines = {
        "fit": "fit a.csv -o a.jxi",
        "fit factor": "fit a.csv --factors 1",
        "fit student": "fit a.csv --dependence student",
        "fit vine": "fit a.csv --dependence vine",
        "fit family": "fit b.csv --marginals gamma",
        "sample": "sample a.jxi -n 5 -o rows.csv",
        "quantify": f"quantify a.csv b.csv --formula a0+b0 {small} {more}",
        "compare": f"quantify a.jxi --formula a0*n --set n=1,2 {small}",
        "export": "export a.jxi -o runs --horizon 2 --draws 4",
        "collect": "collect runs outputs.csv",
        "intermittent": "intermittent parts.csv --holding 1 --backlog 9 --paths 200 --backtest 4",
        "study": f"study {HERE.parent / 'studies/samples/study-v1.toml'} -o study --macroreps 2",
        "demo": "demo",
    }
    with contextlib.chdir(folder):
        return {name: sorted(_paths(_printed(line))) for name, line in lines.items()}


def _printed(line):
    out, arguments, double = io.StringIO(), sys.argv, jax.enable_x64.value
    sys.argv = ["jaxinput", *line.split(), "--json"]
    with contextlib.redirect_stdout(out), contextlib.suppress(SystemExit):
        main()
    sys.argv = arguments
    jax.config.update("jax_enable_x64", double)
    return json.loads(out.getvalue())


def _paths(value, path=""):
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in _paths(item, f"{path}/{key}")}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return {found for item in value for found in _paths(item, path)}
    return {path}
