import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.inference.columns import recognise_kind

ROWS, DRAWS = 40, 4000
SCORES = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], ROWS)
DATA = {"time": np.exp(SCORES[:, 0]), "count": np.round(2 * SCORES[:, 1]) + 10}
CLOSED = ji.Empirical(open_ends=False)
GRID = (np.arange(20_000) + 0.5) / 20_000


@eqx.filter_jit
def drawn_quantiles(posterior, key, levels, draws):
    def quantiles(index):
        marginals = posterior.draw(key, index).marginals.values()
        return jnp.stack([marginal.quantile(levels) for marginal in marginals])

    return jax.vmap(quantiles)(jnp.arange(draws))


def drawn_means(posterior, key):
    return np.asarray(drawn_quantiles(posterior, key, GRID[5::10], DRAWS)).mean(axis=-1)


def assert_covariance(samples, expected):
    centred = samples - samples.mean(axis=0)
    products = centred[:, :, None] * centred[:, None, :]
    assert (abs(products.mean(axis=0) - expected) <= 4 * stats.sem(products)).all()


@pytest.mark.slow
def test_joint_draws_have_the_bayesian_bootstraps_covariance_and_independent_ones_lose_it(key):
    values = np.column_stack(list(DATA.values()))
    bootstrap = np.cov(values.T, ddof=0) / (ROWS + 1)
    joint = drawn_means(ji.fit(key, DATA, CLOSED), key)
    assert (abs(joint.mean(axis=0) - values.mean(axis=0)) < 4 * stats.sem(joint)).all()
    assert_covariance(joint, bootstrap)

    independent = ji.fit(key, DATA, CLOSED, scheme="independent")
    assert_covariance(drawn_means(independent, key), np.diag(np.diag(bootstrap)))
    assert any("too narrow" in note for note in independent.notes)


@pytest.mark.slow
def test_open_ends_pass_the_observed_range_and_keep_the_mean_the_sign_and_atoms(key):
    data = {"time": DATA["time"], "capped": np.minimum(SCORES[:, 1], 0.5)}
    posterior = ji.fit(key, data, dependence="gaussian")
    quantiles = np.asarray(drawn_quantiles(posterior, key, GRID[5::10], DRAWS))
    means, greatest = quantiles.mean(axis=-1), quantiles[:, :, -1]
    observed = np.mean(list(data.values()), axis=1)
    assert (abs(means.mean(axis=0) - observed) < 4 * stats.sem(means)).all()
    assert quantiles[:, 0].min() >= 0 and greatest[:, 1].max() == 0.5

    # The top value and its half gap move away from the fourth by a lognormal factor of mean 1.
    fourth, _, second, first = np.sort(data["time"])[-4:]
    factors = (greatest[:, 0] - fourth) / (first + (first - second) / 2 - fourth)
    spread = np.interp(ROWS, [30, 100], [0.83, 0.5])
    expected = stats.lognorm(spread, scale=np.exp(-(spread**2) / 2)).sf(1.5)
    assert 0.8 * expected < (factors > 1.5).mean() < expected + 4 * np.sqrt(expected / DRAWS)


def test_the_fixed_scheme_draws_only_the_samplers_correlations(key):
    posterior = ji.fit(key, DATA, scheme="fixed")
    assert np.ptp(drawn_means(posterior, key), axis=0).max() == 0
    models = jax.vmap(lambda index: posterior.draw(key, index))(jnp.arange(1024))
    np.testing.assert_allclose(
        np.sort(models.dependence.correlation[:, 0, 1]),
        np.sort(posterior.correlation[:, 0, 1]),
        atol=1e-5,
    )


@pytest.mark.slow
def test_joint_correlations_come_from_the_same_weights_as_the_marginals(key):
    """A row that is extreme in both columns raises the mean and the correlation together."""
    x, y = np.random.default_rng(1).normal(size=(2, ROWS))
    x[0] = y[0] = 30
    posterior = ji.fit(key, {"time": x, "count": np.round(y)})
    models = jax.vmap(lambda index: posterior.draw(key, index))(jnp.arange(DRAWS))
    together = stats.pearsonr(
        drawn_means(posterior, key)[:, 0], models.dependence.correlation[:, 0, 1]
    )
    assert together.statistic > 0 and together.pvalue < 1e-10


@pytest.mark.parametrize(
    "column",
    [
        DATA["time"],
        -DATA["time"],
        np.round(DATA["time"], 1) + 0.05,
        stats.norm.cdf(3 * SCORES[:, 0]),
        np.where(np.arange(ROWS) < 3, np.nan, DATA["time"]),
    ],
    ids=["positive", "negative", "tied", "proportion", "gappy"],
)
def test_a_continuous_column_is_smoothed_without_moving_its_mean_or_sign(key, column):
    posterior = ji.fit(key, column, kinds="continuous", scheme="fixed")
    values = np.asarray(drawn_quantiles(posterior, key, GRID, 1), float).ravel()
    assert values.mean() == pytest.approx(np.nanmean(column), rel=1e-4)
    assert (np.diff(values) >= 0).all()
    assert len(np.unique(values)) > 0.9 * len(values)
    assert (values * np.sign(np.nanmean(column)) >= 0).all()
    assert values.max() <= 1 or np.nanmax(column) > 1


def test_a_heap_in_a_continuous_column_stays_an_atom(key):
    column = np.where(np.arange(ROWS) < 26, 0, SCORES[:, 0])
    values = drawn_quantiles(ji.fit(key, column, scheme="fixed"), key, GRID, 1)
    assert np.mean(np.asarray(values) == 0) == pytest.approx(0.65, abs=1e-3)


def test_a_discrete_prior_gives_unseen_levels_their_beta_posterior(key):
    options = ji.Empirical(support=[0, 1, 2, 3], prior=[1, 1, 1, 3], weight=3)
    posterior = ji.fit(key, {"x": [0, 0, 1, 2, 2, 2, 1, 0]}, {"x": options})
    unseen = jax.vmap(lambda i: posterior.draw(key, i).marginals["x"].probabilities[3])
    assert stats.kstest(unseen(jnp.arange(DRAWS)), stats.beta(1.5, 9.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_dirichlet_process_prior_mixes_in_by_its_weight(key):
    prior = ji.Empirical(prior=stats.uniform(100, 10), weight=10)
    posterior = ji.fit(key, {"time": DATA["time"]}, prior)
    values = np.asarray(drawn_quantiles(posterior, key, GRID[5::10], DRAWS))[:, 0]
    assert stats.kstest((values > 60).mean(axis=1), stats.beta(10, ROWS).cdf).pvalue > 1e-3
    means, expected = values.mean(axis=1), (DATA["time"].sum() + 10 * 105) / (ROWS + 10)
    assert means.mean() == pytest.approx(expected, abs=4 * float(stats.sem(means)))


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        ([0, 3, 1, 250], "discrete"),
        ([9.99, 14.99] * 10, "discrete"),
        ([0.5, 1.25, 3.0], "continuous"),
        (np.arange(100) ** 2, "continuous"),
    ],
)
def test_kinds_are_recognised(column, kind):
    assert recognise_kind(np.array(column, float), in_any_unit=True) == kind


def test_kinds_can_be_overruled_and_surprising_ones_are_noted(key):
    data = {"claim": (7 * np.arange(40) % 40) ** 2, "count": DATA["count"]}
    recognised = ji.fit(key, data, dependence="independent")
    assert any("Taken as continuous" in note and "'claim'" in note for note in recognised.notes)
    overruled = ji.fit(
        key, data, dependence="independent", kinds={"claim": "discrete", "count": "continuous"}
    )
    claims, counts = np.asarray(overruled.model.sample(key, 500)).T
    assert np.isin(claims, data["claim"]).all()
    assert np.mean(counts % 1 != 0) > 0.99


def test_gaps_that_follow_another_column_are_noted_and_random_ones_are_not(key):
    x, y, chance = np.random.default_rng(2).normal(size=(3, 300))
    for cause, expected in [(x, True), (chance, False)]:
        posterior = ji.fit(
            key, {"x": x, "y": np.where(cause > 1, np.nan, y)}, dependence="independent"
        )
        assert any("not at random" in note for note in posterior.notes) == expected


def test_a_second_fit_of_the_same_shape_compiles_nothing(key, caplog):
    ji.fit(key, DATA)
    other = np.random.default_rng(3).poisson(30.0, (ROWS, 2)).astype(float)
    other[0, 0], other_key = np.nan, jax.random.key(1)
    with jax.log_compiles():
        ji.fit(other_key, other)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dependence": "gausian"}, "Did you mean 'gaussian'"),
        ({"marginals": {"tine": "empirical"}}, "Did you mean 'time'"),
        ({"kinds": "nominal"}, "Unknown kind"),
        ({"scheme": "both"}, "Unknown scheme"),
        ({"marginals": {"count": ji.Empirical(support=[1, 2])}}, "not in its stated support"),
        ({"marginals": {"count": ji.Empirical(support=range(30), prior=[1])}}, "each of its 30"),
        ({"marginals": {"count": ji.Empirical(support=range(30), weight=0)}}, "positive"),
    ],
)
def test_bad_options_are_refused(key, options, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.fit(key, DATA, **options)


def test_a_seed_in_place_of_a_key_is_refused():
    with pytest.raises(ji.InputError, match="random key"):
        ji.fit(0, DATA)
