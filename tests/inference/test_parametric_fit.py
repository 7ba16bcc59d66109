"""Families as a user meets them: by name, ranked, drawn from, saved and remarked on."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxinput as ji
from jaxinput.inference.families.ranking import rank_families
from jaxinput.marginals.families import OneOf

ROWS, DRAWS = 100, 2000


def fit(data, marginals, **options):
    return ji.fit(jax.random.key(0), data, marginals, "independent", **options)


def draws(posterior):
    stack = jax.jit(jax.vmap(lambda i: posterior.draw(jax.random.key(1), i).stack))(
        np.arange(DRAWS)
    )
    return jax.tree.map(lambda leaf: np.asarray(leaf).T, stack).items()


def times(seed):
    return np.random.default_rng(seed).exponential(2, ROWS)


def noted(posterior, text):
    return any(text in note for note in posterior.notes)


@pytest.mark.long
def test_auto_ranks_by_aic_and_keeps_one_structure_whichever_wins():
    skewed = fit({"x": times(0) ** 3}, "auto")
    bell = fit({"x": np.random.default_rng(0).uniform(40, 50, ROWS)}, "auto")
    assert [p.columns[0].marginal for p in (skewed, bell)] == ["weibull", "uniform"]
    assert jax.tree.structure(skewed.marginals) == jax.tree.structure(bell.marginals)
    scores = [candidate.aic for candidate in skewed.columns[0].ranking]
    assert scores == sorted(scores)
    assert "log_logistic" in str(skewed)
    assert isinstance(skewed.model.marginals["x"].chosen, ji.marginals.Weibull)


def test_draws_spread_over_the_families_that_fit_about_equally(key):
    values = times(0)
    ranked = rank_families("x", values, None, ["exponential", "normal", "gamma"])
    weights = np.random.default_rng(0).exponential(size=(DRAWS, ROWS))
    drawn = jax.jit(jax.vmap(ranked.posterior.draw))(jax.random.split(key, DRAWS), weights)
    shape, _, scale = stats.gamma.fit(values, floc=0)
    gain = stats.gamma.logpdf(values, shape, 0, scale) - stats.expon.logpdf(
        values, 0, values.mean()
    )
    expected = special.expit(gain.sum() - 1)
    assert np.mean(drawn.index == 2) == pytest.approx(expected, abs=4 * 0.5 / DRAWS**0.5)
    assert not (drawn.index == 1).any()
    # Both families' weighted fits have the weighted mean.
    means = jax.jit(jax.vmap(OneOf.mean))(drawn)
    np.testing.assert_allclose(means, weights @ values / weights.sum(axis=1), rtol=1e-5)


def test_one_of_acts_as_its_member_in_batches_and_gradients():
    def quantile(index, scale):
        parameters = jax.numpy.stack([2.0, scale, 0, 0])
        return OneOf(index, parameters, ("normal", "weibull")).quantile(0.9)

    both = jax.jit(jax.vmap(jax.value_and_grad(quantile, 1), (0, None)))(np.arange(2), 3.0)
    unit = np.array([stats.norm.ppf(0.9), stats.weibull_min(2).ppf(0.9)])
    np.testing.assert_allclose(both, [3 * unit + [2, 0], unit], rtol=1e-5)


@pytest.mark.parametrize("method", ["exponential", "conjugate_exponential"])
def test_columns_observed_together_err_together(method):
    data = {"a": times(0), "b": times(0) + times(1)}
    first, second = draws(fit(data, method))
    expected = np.corrcoef(data["a"], data["b"])[0, 1]
    assert np.corrcoef(first.scale, second.scale)[0, 1] == pytest.approx(expected, abs=0.05)


def test_the_conjugate_exponential_is_exact():
    values = np.append(times(0)[:6], np.nan)
    (drawn,) = draws(fit({"x": values}, ji.ConjugateExponential(shape=3, scale=20)))
    exact = stats.invgamma(9, scale=20 + np.nansum(values))
    assert stats.kstest(drawn.scale, exact.cdf).pvalue > 1e-3


def test_the_bayesian_gamma_agrees_with_a_grid():
    values = np.random.default_rng(0).gamma(3, 2, 12)
    (drawn,) = draws(fit({"x": values}, "bayesian_gamma"))
    shapes, scales = np.meshgrid(np.geomspace(0.1, 60, 300), np.geomspace(0.03, 90, 300))
    # On logarithmic axes the prior 1 / scale becomes the shape.
    masses = stats.gamma.pdf(values[:, None, None], shapes, scale=scales).prod(axis=0) * shapes
    for statistic in (lambda a, b: np.log(a), np.multiply, lambda a, b: np.log(a * b) ** 4):
        found = statistic(drawn.shape, drawn.scale)
        exact = np.average(statistic(shapes, scales), weights=masses)
        assert found.mean() == pytest.approx(exact, abs=4 * float(found.std()) / DRAWS**0.5)


@pytest.mark.parametrize("method", ["kernel_estimate", "johnson"])
def test_flexible_draws_follow_the_row_weights(key, method):
    values = np.append(50 - np.random.default_rng(0).lognormal(0, 0.5, ROWS - 1), np.nan)
    (posterior,) = fit({"x": values}, method).marginals.items()
    weights = np.random.default_rng(1).exponential(size=ROWS)
    drawn = eqx.filter_jit(posterior.draw)(key, weights)
    if method == "johnson":
        scores = np.asarray(drawn.to_score(values[:-1]))
        found = [np.average(scores**power, weights=weights[:-1]) for power in (1, 2)]
        assert found == pytest.approx([0, 1], abs=1e-4)
    else:
        assert drawn.mean() == pytest.approx(np.average(values[:-1], weights=weights[:-1]))


def test_two_humps_fit_as_a_beta_with_a_warning():
    values = np.random.default_rng(0).normal([0.25, 0.75], 0.05, (ROWS // 2, 2)).ravel()
    posterior = fit({"x": values}, "beta")
    found = [value for _, value in posterior.columns[0].ranking[0].parameters]
    assert found[:2] == pytest.approx(stats.beta.fit(values, floc=0, fscale=1)[:2], rel=1e-5)
    assert noted(posterior, "The data reject beta for 'x'")


def test_a_failed_fit_is_reported():
    heaped = {"x": np.where(np.arange(ROWS) < 70, 5.0, times(0))}
    with pytest.raises(ji.InputError, match="student fit to column 'x' failed"):
        fit(heaped, "student")
    posterior = fit(heaped, "auto")
    assert posterior.columns[0].ranking[-1].failure
    assert noted(posterior, "student to 'x'")
    assert noted(posterior, "the best family")


@pytest.mark.parametrize(
    ("values", "family", "text"),
    [
        (np.full(ROWS, 7.0), "gamma", "in place of a family for 'x'"),
        (np.tile([0.5, 1.5], ROWS // 2), "auto", "in place of a family for 'x'"),
        (np.linspace(1, 2, ROWS), "lomax", "tends to the exponential"),
        (np.exp(times(0) / 2) - 1, "lomax", "variance is infinite"),
        (times(0), "normal", "draws some for 'x'"),
    ],
)
def test_notes(values, family, text):
    assert noted(fit({"x": values}, family), text)


@pytest.mark.parametrize(
    ("values", "family", "text"),
    [
        ([0, 1.5, 2, 3], "gamma", "only values above 0, and the column holds 0"),
        ([0, 1.5, 2, 3], "poisson", "holds 1.5"),
        ([1, 2], "gamma", "too few"),
        ([1, 2, 3], "johnson", "Column 'x'"),
        ([1, 2, 3], "gama", "Did you mean 'gamma'"),
    ],
)
def test_refusals(values, family, text):
    with pytest.raises(ji.InputError, match=text):
        fit({"x": values}, family)


def test_every_posterior_is_saved(tmp_path):
    methods = ["auto", "johnson", "kernel_estimate", "conjugate_exponential", "bayesian_gamma"]
    posterior = fit(dict.fromkeys(methods, times(0)), dict(zip(methods, methods, strict=True)))
    ji.save(posterior, tmp_path / "all.jxi")
    loaded = ji.load(tmp_path / "all.jxi")
    assert loaded.columns == posterior.columns
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, posterior))


def test_the_command_chooses_by_column(command, tmp_path):
    path = tmp_path / "times.csv"
    np.savetxt(
        path, np.c_[times(0), times(1), times(2)], delimiter=",", header="a,b,c", comments=""
    )
    flags = ["--marginals", "a=gamma,b=auto", "--dependence", "independent", "--json"]
    a, b, c = command("fit", path, *flags).json["columns"]
    estimate = a["ranking"][0]["parameters"]
    assert estimate["shape"] * estimate["scale"] == pytest.approx(a["mean"])
    assert (len(b["ranking"]), c["marginal"], c["ranking"]) == (11, "empirical", [])
