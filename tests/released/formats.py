"""What the samples of each format hold, and the figures by which a test knows them again."""

import dataclasses
import json

import jax
import numpy as np
from scipy import stats

import jaxinput as ji
from jaxinput import marginals, models
from tests.released import SAMPLES, cases
from tests.released.cases import KEY, source, table

PAIR = [[1, 0.4], [0.4, 1]]
STUDY_FILE = """version = 1
rows = 30
macroreps = 2

[[problems]]
model = "demand.toml"
formula = "demand"
horizon = 20
""" + "".join(
    f"""
[[methods]]
name = "{interval}"
interval = "{interval}"
dependence = "independent"
draws = 20
"""
    for interval in ("shrinkage", "metamodel", "sequential")
)
PROGRAM = """#!/bin/sh
awk -F, 'NR > 1 { total += $1 } END { print "total=" total }' "$1"
"""


def _seasonal_history():
    return ji.fit(KEY(), cases.history()[:, 0] + np.resize([0, 2, 5], 120), period=3)


def _sawtooth():
    """It rises slowly and falls at once, which no Gaussian process does."""
    return ji.fit(KEY(), np.random.default_rng(0).gamma(4, 1 / 4, 120).cumsum() % 12)


def _frequencies():
    counted = {"items": [1, 2, 3, 1], "returns": [0, 0, 1, 1], "count": [30, 20, 8, 2]}
    return ji.fit(KEY(), ji.read_table(counted, frequency="count"))


def _classes():
    is_large = np.arange(60) % 3 == 0
    jobs = {"kind": np.where(is_large, "large", "small"), "time": table()[:, 0] + 5 * is_large}
    return ji.fit(KEY(), ji.read_table(jobs, classes="kind"))


def _named_families():
    names = ["gamma", "johnson", "bezier", "g_and_h", "kernel_estimate", "bayesian_gamma"]
    columns = dict(zip(names, table(inputs=6).T, strict=True))
    return ji.fit(KEY(), columns, {name: name for name in names}, "independent")


def _given_draws():
    def model(scale):
        return ji.InputModel([marginals.Exponential(scale)], names=["given"])

    return jax.vmap(model)(np.linspace(1, 3, 20))


def _several_sources():
    expert = ji.InputModel([marginals.Pert(2, 5, 12)], names=["setup"])
    return ji.combine({"door": source("patience"), "desk": source("table"), "expert": expert})


def _every_family():
    return ji.InputModel(
        [
            marginals.Bernoulli(0.25),
            marginals.Beta(2, 5, 0, 4),
            marginals.Bezier([0, 1, 5, 6], [0, 0.75, 0.875, 1]),
            marginals.Binomial(20, 0.25),
            marginals.DiscreteUniform(-2, 4),
            marginals.GAndH(0.5, 0.125, 1, 2),
            marginals.GeneralisedLambda(9, 0.25, 0.125, 0.25),
            marginals.Gumbel(1, 2),
            marginals.Johnson("SU", 1, 2, 3, 4),
            marginals.KernelEstimate([1.0, 2, 3.5, 9], bandwidth=1.5),
            marginals.LogLogistic(5, 2),
            marginals.Logistic(1, 2),
            marginals.Lomax(6, 2),
            marginals.Mixture([marginals.Normal(5, 1), marginals.Lognormal(3, 0.25)], [3, 1]),
            marginals.NegativeBinomial(2.5, 0.25),
            marginals.SchmeiserDeutsch(10, 4, 2.5, 0.3),
            marginals.Shifted(marginals.Weibull(1.5, 2), 3),
            marginals.Student(6, 1, 2),
            marginals.Truncated(marginals.Triangular(0, 1, 4), 0.5, 3),
            marginals.ZeroInflated(marginals.Geometric(0.25), 0.4),
            stats.laplace(1, 2),
        ]
    )


def _stated_seasons():
    seasons = marginals.Seasonal([marginals.Exponential(1.0), marginals.Exponential(5.0)])
    return ji.InputModel([seasons], ji.dependence.Tes(0.3))


def _saved_again(name):
    return ji.load(SAMPLES / "4997592" / f"{name}.jxi")


def _uniforms():
    return [marginals.Uniform()] * 2


POSTERIORS = {
    **{
        name: lambda name=name: source(name)
        for name in ("table", "refuted", "rows", "history", "clinic", "patience", "workshop")
    },
    "gaps": lambda: ji.fit(KEY(), cases.mixed()),
    "seasonal-table": lambda: ji.fit(KEY(), cases.weekly(), period=3),
    "seasonal-history": _seasonal_history,
    "refuted-history": _sawtooth,
    "classes": _classes,
    "several-sources": _several_sources,
    "frequencies": _frequencies,
    "named-families": _named_families,
}
"""Each is stored with its point estimate."""
OTHER_MODELS = {
    "guess": lambda: source("guess"),
    "families-estimate": lambda: _saved_again("families").model,
    "given-draws": lambda: ji.combine({"user": _given_draws(), "desk": source("rows")}),
    "vine-wishart": lambda: _saved_again("vine-wishart"),
    "series": lambda: _saved_again("series"),
    "factor-estimate": lambda: _saved_again("factor").model,
    "clusters-estimate": lambda: _saved_again("clusters").model,
    "every-family": _every_family,
    "stated-seasons": _stated_seasons,
    "chessboard": lambda: models.chessboard(_uniforms(), PAIR),
    "extremal": lambda: models.extremal_mixture(_uniforms(), PAIR),
    "elliptical": lambda: models.elliptical(stats.chi(2), [1, -2], PAIR),
    "stanfield": lambda: models.from_moments([(9, 4, 0.8, 1), (1, 1, -0.5, 0)], PAIR, "stanfield"),
    "gammas": lambda: models.bivariate_gamma([stats.gamma(2), stats.gamma(3)], 0.4),
    "kernel": lambda: models.kernel_estimate(table(20), 0.2),
    "bezier": lambda: models.bezier_surface([0, 1], [2, 5], [[0, 0], [0, 1]]),
    "rank-vine": lambda: models.rank_vine(_uniforms(), PAIR),
}
SAMPLED = [
    *(name for name in POSTERIORS if name not in cases.SOURCES),
    *(f"{name}-estimate" for name in POSTERIORS if name not in ("gaps", "table", "named-families")),
    *(name for name in OTHER_MODELS if name not in cases.SOURCES),
]
"""Those that have no answer to be known by."""
EXPERIMENTS = {
    "experiment": ("table", 8, {"draws": 40, "replications": 2}),
    "experiment-regression": ("table", 8, {"budget": 40}),
    "experiment-of-a-day": ("clinic", "1d", {"budget": 24}),
}
"""Each one's source, horizon and effort. Its output is the mean of a run's last column."""


def content(stored):
    """What a model file holds, as far as that can be read without computing."""
    parts = {"names": list(stored.names), "notes": list(stored.notes)}
    if isinstance(stored, ji.Posterior):
        parts |= {
            "rows": stored.rows,
            "scheme": stored.scheme,
            "dependence": stored.dependence.name,
            "columns": [
                [column.kind, column.missing, column.marginal] for column in stored.columns
            ],
            "sums": np.nansum(np.asarray(stored.observations, float), axis=0).tolist(),
        }
    return parts


def parameters(stored):
    """Figures that follow from a model file, other than by chance."""
    is_fitted = isinstance(stored, ji.Posterior)
    model = stored.model if is_fitted else stored
    parts = {"medians": [float(marginal.quantile(0.5)) for marginal in model.marginals.values()]}
    if is_fitted:
        parts["correlation"] = np.asarray(stored.correlation, float).mean(axis=0).ravel().tolist()
    return parts


def sample_figures(key, stored):
    """Figures of a sample that turn on its marginals, seasons, dependence, memory and draws."""
    if isinstance(stored, ji.Posterior):
        blocks = stored.sample(key, 24, draws=200)
    else:
        blocks = stored.sample(key, 200 * 24).reshape(200, 24, -1)
    values = np.arcsinh(np.asarray(blocks, float))
    centred = values - values.mean(axis=(0, 1))
    neighbours = np.roll(centred, 1, axis=2)
    return np.concatenate(
        [
            values.mean(axis=(0, 1)),
            centred[:, ::6].mean(axis=(0, 1)),
            centred.std(axis=(0, 1)),
            centred.mean(axis=1).std(axis=0),
            (centred * neighbours).mean(axis=(0, 1)),
            (centred**2 * neighbours).mean(axis=(0, 1)),
            (centred[:, 1:] * centred[:, :-1]).mean(axis=(0, 1)),
        ]
    )


def experiment_figures(folder):
    """Of an exported experiment. Where no outputs are stored with it, they are made up."""
    outputs = folder / "outputs.csv"
    if not outputs.exists():
        runs = np.arange(len(json.loads((folder / "experiment.json").read_text())["seeds"]))
        outputs = {"run": runs + 1, "value": np.sin(runs // 2) + runs % 2 / 9}
    (output,) = ji.external.read_experiment(folder, outputs).values()
    return [output.estimate, *output.interval, *output.plug_in_interval, *output.shares.values()]


def study_of_models(release, names):
    """Its folder knows each problem by the content of its model."""
    problems = [
        ji.studies.Problem(
            name, ji.load(SAMPLES / release / f"{name}-estimate.jxi"), cases.lesser, 10, truth=4
        )
        for name in names
    ]
    method = ji.studies.Method(dependence="independent", draws=20, replications=2)
    return ji.studies.Study(problems, 12, method, macroreps=1, content_draws=0)


STUDIED = {
    "4997592": ("clusters", "seasons", "combined"),
    "d4e2b71": ("refuted", "seasonal-table", "classes"),
}


def with_halved_model(study):
    first, *others = study.problems
    halved = jax.tree.map(lambda leaf: leaf / 2 if leaf.dtype.kind == "f" else leaf, first.model)
    return dataclasses.replace(study, problems=[dataclasses.replace(first, model=halved), *others])


def total(seed, inputs):
    return inputs[:, 0].sum()


def with_kept_runs(kind):
    """Run in a folder that holds `model.sh`. Whole-number inputs are the same on every machine."""
    if kind == "program":
        simulator = ji.external.Program("./model.sh {inputs}", keep="kept-program.jsonl")
    else:
        simulator = ji.external.PythonSimulator(total, keep="kept-python.jsonl", workers=1)
    posterior = ji.fit(KEY(), {"orders": [3, 0, 4, 1, 1, 2] * 2}, dependence="independent")
    return ji.quantify(KEY(), posterior, simulator, 8, budget=24)
