import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.inference.ranks import rank_intervals, update_censored_column

ROWS = 1000
TIMES = np.random.default_rng(0).exponential(12, ROWS)
CUT = {"time": np.minimum(TIMES, 9), "flag": 1.0 * (TIMES > 9)}


def fit(data, marginals, censored):
    return ji.fit(jax.random.key(0), data, marginals, "independent", censored=censored)


def estimates(posterior):
    return [value for _, value in posterior.columns[0].ranking[0].parameters]


def test_times_cut_off_at_9_have_a_mean_near_12(command, tmp_path, key):
    data, model = tmp_path / "times.csv", tmp_path / "times.jxi"
    np.savetxt(data, np.c_[*CUT.values()], delimiter=",", header="time,flag", comments="")
    flags = ["--columns", "time", "--censored", "flag", "--marginals", "exponential"]
    (column,) = command("fit", data, *flags, "-o", model, "--json").json["columns"]
    mean, events = column["ranking"][0]["parameters"]["scale"], (TIMES <= 9).sum()
    assert mean == pytest.approx(CUT["time"].sum() / events)
    assert mean == pytest.approx(12, abs=3 * 12 / events**0.5)

    (posterior,) = ji.load(model).marginals.items()
    weights = np.random.default_rng(1).exponential(size=ROWS)
    exact = weights @ CUT["time"] / (weights @ (TIMES <= 9))
    assert eqx.filter_jit(posterior.draw)(key, weights).scale == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "twin"), [("weibull", stats.weibull_min), ("gamma", stats.gamma)]
)
def test_every_kind_of_bound_agrees_with_scipy(family, twin):
    low, high = np.floor(TIMES / 4) * 4, np.floor(TIMES / 4) * 4 + 4
    low[:200] = high[:200] = TIMES[:200]
    low[200:300], high[200:300] = np.where(TIMES[200:300] < 5, [[-np.inf], [5]], [[5], [np.inf]])
    shape, _, scale = twin.fit(stats.CensoredData.interval_censored(low[:-1], high[:-1]), floc=0)
    low[-1] = high[-1] = np.nan
    data = {name: np.where(np.isinf(x), np.nan, x) for name, x in (("x", low), ("end", high))}
    assert estimates(fit(data, family, "upto:end")) == pytest.approx([shape, scale], rel=1e-4)


def test_left_censoring_mirrors_right():
    mirrored = {"time": -CUT["time"], "flag": CUT["flag"]}
    location, scale = estimates(fit(CUT, "normal", {"time": "flag"}))
    assert estimates(fit(mirrored, "normal", "left:flag")) == pytest.approx([-location, scale])
    signed = fit({"time": -CUT["time"]}, "normal", {"time": -CUT["flag"]})
    assert estimates(signed) == pytest.approx([-location, scale])


def test_a_censored_count_is_at_least_its_value():
    counts = np.floor(TIMES)
    posterior = fit({"sold": np.minimum(counts, 9), "out": 1.0 * (counts >= 9)}, "geometric", "out")
    successes = (counts < 9).sum()
    assert estimates(posterior) == pytest.approx(
        [successes / (successes + counts.clip(0, 9).sum())]
    )


@pytest.mark.parametrize(
    ("changes", "marginals", "censored", "text"),
    [
        ({}, "empirical", "flag", "Name a family"),
        ({}, "uniform", "flag", "where its range ends"),
        ({}, "gamma", "flags", "Did you mean 'flag'"),
        ({"other": TIMES}, "gamma", "flag", '"COLUMN": "FLAG"'),
        ({"flag": np.ones(ROWS)}, "gamma", "flag", "leave its distribution open"),
        ({"flag": np.full(ROWS, 2)}, "gamma", "flag", "is 2 in data row 1"),
        ({}, "gamma", "upto:flag", "upper ends"),
    ],
)
def test_refusals(changes, marginals, censored, text):
    with pytest.raises(ji.InputError, match=text):
        fit(CUT | changes, marginals, censored)


@pytest.mark.slow
def test_the_update_agrees_with_rejection_sampling():
    low = np.array([1, 2, 3, 2, -np.inf, 0, 2.5, np.nan])
    high = np.array([1, 2, 3, np.inf, 1.5, 2.5, 2.8, np.nan])
    generator, chains = np.random.default_rng(2), 4000
    means = np.array([-0.5, 0, 1, 0, 0, 0.5, 0.3, 2], np.float32)
    kept = means + generator.standard_normal((1_000_000, len(low)))
    for lower, upper in np.argwhere((high[:, None] <= low) & ~np.eye(len(low), dtype=bool)):
        kept = kept[kept[:, lower] < kept[:, upper]]

    ranks, spans = rank_intervals(np.stack([low, high]), discrete=False)

    def run(uniforms):
        def sweep(scores, uniform):
            return update_censored_column(uniform, scores, spans, means, 1.0), None

        return jax.lax.scan(sweep, jax.numpy.asarray((ranks.start + ranks.end) / 2), uniforms)[0]

    found = np.asarray(
        jax.jit(jax.vmap(run))(generator.uniform(1e-6, 1, (chains, 60, 2, len(low))))
    )
    for cell in range(len(low)):
        assert stats.ks_2samp(found[:, cell], kept[:, cell]).pvalue > 1e-3


@pytest.mark.slow
def test_bounds_keep_the_correlation_that_taking_them_as_values_loses(key):
    generator = np.random.default_rng(3)
    scores = generator.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], ROWS)
    limits = generator.normal(0, 1, ROWS)
    data = {"x": np.minimum(scores[:, 0], limits), "y": scores[:, 1]}
    posterior = ji.fit(key, data, {"x": "normal"}, censored={"x": scores[:, 0] > limits})
    drawn = np.asarray(posterior.correlation)[:, 0, 1]
    assert np.corrcoef(data["x"], data["y"])[0, 1] < 0.6
    assert drawn.std() < 0.03
    assert drawn.mean() == pytest.approx(0.8, abs=3 * float(drawn.std()))
    assert posterior.convergence.converged
