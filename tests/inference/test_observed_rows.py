"""The observed rows as a dependence, named or beside the model that "auto" fits."""

import jax
import numpy as np
import pytest
from scipy import integrate, signal, stats

import jaxinput as ji
from jaxinput.inference.methods import automatic
from jaxinput.inference.resampling import dispersed
from jaxinput.studies.populations import generated, regime_switching

POPULATIONS = {population.name: population for population in generated()}


def table(name, rows, seed=0):
    return POPULATIONS[name].sample(np.random.default_rng(seed), rows)


def nearest(drawn, data):
    """For each drawn row, the observed row that is closest, and how far off it is."""
    gaps = abs(np.asarray(drawn).reshape(-1, 1, data.shape[1]) - data).max(axis=2)
    return gaps.argmin(axis=1), gaps.min(axis=1)


def codes(posterior):
    return {note.code for note in posterior.notes}


def test_the_estimate_gives_each_observed_row_equally_often(key, precision):
    data = np.column_stack([table("clusters", 60)[:, :2], np.arange(60) % 3])
    posterior = ji.fit(key, data, dependence="empirical")
    rows, errors = nearest(posterior.model.sample(key, 6000), data)
    assert errors.max() < 1e-5
    assert stats.chisquare(np.bincount(rows, minlength=60)).pvalue > 1e-3


def test_draws_under_jit_and_vmap_are_the_bayesian_bootstrap(key):
    """Under Dirichlet weights, the share of a set of rows is beta."""
    data = table("ring", 60)
    posterior = ji.fit(key, data, dependence="empirical")

    def share(index):
        rows = posterior.draw(key, index).sample(jax.random.fold_in(key, index), 4000)
        return (rows > 0).all(axis=1).mean()

    inside = (data > 0).all(axis=1).sum()
    shares = jax.jit(jax.vmap(share))(np.arange(400))
    assert stats.kstest(shares, stats.beta(inside, 60 - inside).cdf).pvalue > 1e-3


def test_a_family_keeps_its_law_and_the_rows_their_ranks(key):
    data = np.exp(table("clusters", 100) / 3)
    model = ji.fit(key, data, "gamma", dependence="empirical").model
    drawn = np.asarray(model.sample(key, 8000))
    for marginal, values in zip(model.marginals.values(), drawn.T, strict=True):
        assert stats.kstest(np.asarray(marginal.cdf(values)), "uniform").pvalue > 1e-3
    found, expected = (stats.spearmanr(each).statistic for each in (drawn, data))
    np.testing.assert_allclose(found, expected, atol=4 / 8000**0.5)


def test_gaps_are_filled_in_keeping_with_the_rest_of_their_row(key):
    generator = np.random.default_rng(0)
    whole = generator.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 300)
    data = np.where((generator.random(300) < 0.4)[:, None] & [False, True], np.nan, whole)
    posterior = ji.fit(key, data, dependence="empirical")
    drawn = np.asarray(posterior.sample(key, 100, draws=100)).reshape(-1, 2)
    # Filling at random would give 0.54.
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(0.9, abs=4 * 0.19 / 180**0.5)
    assert "cells-completed" in codes(posterior)


@pytest.mark.slow
def test_censored_cells_reach_past_their_limit(key):
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 400)
    data, flags = {"a": scores[:, 0], "b": np.minimum(scores[:, 1], 0.5)}, scores[:, 1] > 0.5
    posterior = ji.fit(key, data, "normal", "empirical", censored={"b": flags})
    drawn = np.asarray(posterior.model.sample(key, 20_000))
    assert np.mean(drawn[:, 1] > 1) == pytest.approx(stats.norm.sf(1), abs=4 * (0.14 / 400) ** 0.5)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(0.8, abs=4 * 0.36 / 400**0.5)


@pytest.mark.slow
def test_hundreds_of_columns_come_back_as_rows(key):
    data = np.random.default_rng(0).poisson(3, (40, 400)).astype(float)
    posterior = ji.fit(key, data, dependence="empirical")
    assert nearest(posterior.sample(key, 20, draws=5), data)[1].max() == 0


def test_rows_stay_in_their_season(key):
    data = table("ring", 90) + np.resize([0, 0.5, 1], 90)[:, None]
    model = ji.fit(key, data, dependence="empirical", period=3).model
    rows, errors = nearest(model.sample(key, 300), data)
    assert errors.max() < 1e-5
    np.testing.assert_array_equal(rows % 3, np.arange(300) % 3)


def test_the_rows_say_that_they_have_no_density(key):
    model = ji.fit(key, table("ring", 60), dependence="empirical").model
    with pytest.raises(ji.InputError, match="observed rows do not offer"):
        model.log_prob(np.zeros((1, 2)))


@pytest.mark.slow
def test_a_part_stays_within_its_whole_unless_a_copula_is_named(key):
    data = table("part-of-whole", 100)

    def reversed_share(**options):
        posterior = ji.fit(key, data, **options)
        part, whole = np.asarray(posterior.sample(key, 100, draws=200)).reshape(-1, 2).T
        return np.mean(part > whole)

    assert reversed_share() < 0.01 < reversed_share(dependence="gaussian")


@pytest.mark.slow
def test_a_wrong_copula_is_refuted_and_a_right_one_seldom(key):
    def is_refuted(data):
        return "copula-refuted" in codes(ji.fit(key, data))

    assert all(is_refuted(table("ring", 100, seed)) for seed in range(5))
    right = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (60, 100))
    assert stats.binomtest(sum(map(is_refuted, right)), 60, 0.02, "greater").pvalue > 0.003


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 4])
def test_bursts_are_sampled_as_stretches_that_keep_their_seasons(key, period):
    cycle = period or 1
    data = regime_switching().sample(np.random.default_rng(0), 3000)
    data = data + np.resize(3.0 * np.arange(cycle), 3000)[:, None]
    posterior = ji.fit(key, data, period=period)
    assert "copula-refuted" in codes(posterior)
    rows, errors = nearest(posterior.model.sample(key, 2000), data)
    assert errors.max() < 1e-4
    # Stretches are of about 100 rows, and a few values are too close to tell apart.
    assert np.mean(np.diff(rows) == 1) > 0.95
    assert np.mean(rows % cycle == np.arange(2000) % cycle) > 0.99


@pytest.mark.parametrize("variance", [1, 3, 20])
def test_dispersed_weights_have_the_variance_asked_for(variance):
    def moment(power):
        points = np.linspace(0, 40, 400_001)
        weights = np.asarray(dispersed(points, np.float32(variance)), float)
        return integrate.trapezoid(weights**power * np.exp(-points), points)

    assert [moment(1), moment(2) - 1] == pytest.approx([1, variance], rel=1e-3)


def test_the_evidence_for_an_autocorrelation_is_that_of_generalised_least_squares():
    series = stats.zscore(signal.lfilter([1], [1, -0.4], np.random.default_rng(0).normal(size=30)))

    def log_evidence(phi):
        inverse = np.linalg.inv(phi ** abs(np.subtract.outer(range(30), range(30))))
        centred = series - (inverse @ series).sum() / inverse.sum()
        logs = np.linalg.slogdet(inverse)[1] - np.log(inverse.sum())
        return (logs - 29 * np.log(centred @ inverse @ centred)) / 2

    expected = [log_evidence(phi) - log_evidence(0.0) for phi in automatic._COEFFICIENTS]
    np.testing.assert_allclose(
        automatic._log_likelihoods(series[:, None])[:, 0], expected, atol=1e-8
    )


def test_an_autocorrelation_that_is_only_likely_widens_the_draws(key):
    """The data's lag-1 correlation is made just too small to pass for a series."""
    noise = np.random.default_rng(0).normal(size=30)
    candidates = (signal.lfilter([1], [1, -phi], noise) for phi in np.linspace(-0.5, 0.9, 57))
    data = next(x for x in candidates if stats.spearmanr(x[1:], x[:-1]).statistic > 0.35)

    def spread(**options):
        posterior = ji.fit(key, data, **options)
        means = np.asarray(posterior.sample(key, 1000, draws=400)).mean(axis=(1, 2))
        return means.std(), posterior

    (doubting, posterior), (named, _) = spread(), spread(dependence="gaussian")
    assert "maybe-autocorrelated" in codes(posterior) and not posterior.dependence.is_serial
    # The ratio of two deviations of 400 values has a standard error of 0.05.
    assert doubting / named > 1 + 4 * 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["named", "refuted", "stretches"])
def test_the_rows_are_saved_combined_and_reported(key, kind, tmp_path):
    series = regime_switching().sample(np.random.default_rng(0), 3000)
    data = series if kind == "stretches" else table("ring", 100)
    ji.save(
        ji.fit(key, data, dependence="empirical" if kind == "named" else "auto"), tmp_path / "a"
    )
    expert = ji.InputModel({"repair": stats.uniform(2, 4)})
    whole = ji.combine({"data": ji.load(tmp_path / "a"), "expert": expert})
    ji.save(whole.model, tmp_path / "b")
    for drawn in (whole.sample(key, 50, draws=4), ji.load(tmp_path / "b").sample(key, 50)):
        assert nearest(drawn[..., :-1], data)[1].max() < 1e-4
    ji.report.write(tmp_path / "page.html", whole)
    assert " nan" not in (tmp_path / "page.html").read_text()
