import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.dependence import Dependence, Gaussian
from jaxinput.marginals import Bernoulli, Discrete, Exponential, Lognormal, Normal, Uniform
from jaxinput.marginals.empirical import Histogram
from jaxinput.models import sample_density, sample_where

BASE = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
ROWS = 2**15
TABLE = Discrete([0, 1, 4], [5, 3, 2])


def joined(marginals, base=BASE):
    return ji.InputModel(marginals, Gaussian.from_correlation(base))


def normals(base=BASE):
    return joined([Normal()] * 3, base)


def counts():
    return joined([TABLE, Bernoulli(0.3), Exponential(2.0)])


def assert_same_means(one, other):
    error = np.sqrt(one.var(axis=0) / len(one) + other.var(axis=0) / len(other))
    assert (np.abs(one.mean(axis=0) - other.mean(axis=0)) <= 4 * error + 1e-6).all()


@pytest.mark.parametrize("method", ["sobol", "latin-hypercube", "antithetic"])
def test_designs_keep_the_distribution_and_cut_the_variance(key, method):
    model = joined([Lognormal(0.0, 0.3)] * 3)
    samples = jax.vmap(lambda k: model.sample(k, 256, method=method))(jax.random.split(key, 200))
    logs = np.log(np.asarray(samples, float)) / 0.3
    np.testing.assert_allclose(np.cov(logs.reshape(-1, 3).T), BASE, atol=4 * np.sqrt(4 / 51_200))
    assert stats.kstest(logs[:, 0, 2], "norm").pvalue > 1e-3
    means = np.asarray(samples).mean(axis=1)
    assert (means.var(axis=0) < 0.2 * stats.lognorm(0.3).var() / 256).all()


def test_sobol_points_fill_every_elementary_box(key, precision):
    points = np.asarray(ji.InputModel([Uniform()] * 2).sample(key, 256, method="sobol"))
    for power in range(9):
        cells = np.floor(points * [2**power, 2 ** (8 - power)])
        assert len(np.unique(cells, axis=0)) == 256


def test_a_latin_hypercube_stratifies_every_correlated_input(key):
    points = joined([Uniform()] * 3).sample(key, 101, method="latin-hypercube")
    np.testing.assert_array_equal(np.sort(np.floor(101 * points), axis=0).T, [range(101)] * 3)


def test_antithetic_rows_come_in_mirrored_pairs(key):
    rows = normals().sample(key, 7, method="antithetic")
    assert rows.shape == (7, 3)
    np.testing.assert_allclose(rows[0:6:2], -rows[1::2], atol=1e-6)


def test_sobol_points_keep_a_perfect_correlation(key):
    base = np.array([[1, -1, 0.5], [-1, 1, -0.5], [0.5, -0.5, 1]])
    rows = np.asarray(normals(base).sample(key, 4096, method="sobol"))
    np.testing.assert_allclose(rows[:, 0], -rows[:, 1], atol=2e-6)
    np.testing.assert_allclose(np.cov(rows.T), base, atol=0.005)


def test_given_continuous_values_the_rest_are_the_conditional_normal(key):
    rows = np.asarray(normals().sample(key, ROWS, given={"x2": -1.0, "x0": 4.5}))
    slopes = np.linalg.solve(BASE[::2, ::2], BASE[1, ::2])
    exact = stats.norm(slopes @ [4.5, -1], np.sqrt(1 - slopes @ BASE[1, ::2]))
    assert (rows[:, ::2] == [4.5, -1]).all()
    assert stats.kstest(rows[:, 1], exact.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("base", "given"),
    [
        (BASE, {"x0": 1}),
        (BASE, {"x0": 0, "x1": 1}),
        ([[1, 0.99, 0.8], [0.99, 1, 0.8], [0.8, 0.8, 1]], {"x0": 0, "x1": 0}),
    ],
)
@pytest.mark.slow
def test_given_discrete_values_the_rest_are_as_in_the_rows_that_have_them(key, base, given):
    model = joined([TABLE, Bernoulli(0.3), Exponential(2.0)], base)
    free = np.asarray(model.sample(jax.random.key(1), 400_000))
    matching = free[(free[:, : len(given)] == list(given.values())).all(axis=1)]
    rows = np.asarray(model.sample(key, ROWS, given=given))
    assert_same_means(rows, matching)
    assert stats.ks_2samp(rows[:, 2], matching[:, 2]).pvalue > 1e-3


@pytest.mark.slow
def test_an_atom_of_a_continuous_input_is_an_interval_of_scores(key):
    lumpy = Histogram(np.array([0.0, 0, 1, 3]), np.array([0, 0.6, 0.6, 1]))
    model = joined([lumpy, Normal()], BASE[:2, :2])
    cut = stats.norm.ppf(0.6)
    rows = np.asarray(model.sample(key, ROWS, given={"x0": 0}))
    assert rows[:, 1].mean() == pytest.approx(-stats.norm.pdf(cut), abs=4 / np.sqrt(ROWS))
    expected = [
        stats.norm.pdf(1) * stats.norm.cdf(cut, 0.6, 0.8),
        0.2 * stats.norm.pdf(1, 0.6 * stats.norm.ppf(0.8), 0.8),
    ]
    np.testing.assert_allclose(np.exp(model.log_prob([[0, 1], [2, 1]])), expected, rtol=1e-4)
    with pytest.raises(ji.InputError, match="probability of its own"):
        model.rosenblatt([[0, 1], [2, 1]])


def test_independent_inputs_ignore_what_is_given(key):
    rows = np.asarray(ji.InputModel([Normal()] * 2).sample(key, ROWS, given={"x0": 3}))
    assert (rows[:, 0] == 3).all()
    assert stats.kstest(rows[:, 1], "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": {"x0": 2}}, "'x0' cannot be 2"),
        ({"given": {"x9": 2}}, "Unknown input"),
        ({"given": {"x0": [0, 1]}}, "one number"),
        ({"given": [0]}, "by name"),
        ({"given": {"x0": 1}, "method": "sobol"}, "needs the method"),
        ({"method": "sobel"}, "Did you mean 'sobol'"),
    ],
)
def test_bad_sampling_options(key, options, message):
    with pytest.raises(ji.InputError, match=message):
        counts().sample(key, ROWS, **options)


def test_inputs_that_determine_each_other_have_no_density_and_cannot_both_be_given(key):
    model = normals([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    with pytest.raises(ji.InputError, match="determine each other"):
        model.sample(key, ROWS, given={"x2": 1, "x0": 2})
    with pytest.raises(ji.InputError, match="no joint density"):
        model.log_prob([1, 0, 1])


def test_the_density_of_lognormals(precision):
    model = joined([Lognormal()] * 3)
    logs = np.array([[[0.1, -2, 1], [6, 5, -7]]])
    expected = stats.multivariate_normal(cov=BASE).logpdf(logs) - logs.sum(axis=-1)
    found = model.log_prob(np.exp(logs))
    np.testing.assert_allclose(found, expected, rtol=1e-5 if precision == "float32" else 1e-10)
    assert (model.log_prob([[[1, -1, 1], [0, 1, 1]]]) == -np.inf).all()


def test_the_probabilities_of_discrete_rows_are_those_of_normal_boxes():
    edges = stats.norm.ppf([0, 0.5, 0.8, 1])
    cells = np.indices((3, 3, 3)).reshape(3, -1).T
    normal = stats.multivariate_normal(cov=BASE, seed=0)
    expected = [normal.cdf(edges[cell + 1], lower_limit=edges[cell]) for cell in cells]
    found = np.exp(joined([TABLE] * 3).log_prob(np.array([0, 1, 4])[cells]))
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-5)


def test_the_density_of_a_mixed_row():
    model = joined([Bernoulli(0.3), Normal()], BASE[:2, :2])
    z = np.array([-3.0, 8.0])
    chance = stats.norm(0.6 * z, 0.8).logcdf(stats.norm.ppf(0.7))
    found = model.log_prob([[0, z[0]], [0, z[1]], [0.5, 0]])
    np.testing.assert_allclose(found, [*(chance + stats.norm.logpdf(z)), -np.inf], rtol=1e-5)


def test_the_rosenblatt_transform_is_the_chain_of_conditionals(key):
    model = joined([Lognormal()] * 3)
    rows = model.sample(key, 100)
    uniforms = model.rosenblatt(rows)
    expected = stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(BASE), np.log(rows).T).T)
    np.testing.assert_allclose(uniforms, expected, atol=1e-5)
    np.testing.assert_allclose(model.inverse_rosenblatt(uniforms), rows, rtol=1e-3)
    assert np.isfinite(counts().inverse_rosenblatt([0, 1, 0.5])).all()


@pytest.mark.parametrize(
    ("method", "values", "message"),
    [
        ("log_prob", [1, 2], "3 inputs"),
        ("log_prob", ["a", 1, 1], "numbers"),
        ("inverse_rosenblatt", [0.5, 0.5, 1.1], "between 0 and 1"),
        ("inverse_rosenblatt", [0.5, 0.5, np.nan], "finite"),
        ("rosenblatt", [0, 0, 1], "continuous"),
    ],
)
def test_bad_rows(method, values, message):
    with pytest.raises(ji.InputError, match=message):
        getattr(counts(), method)(values)


class Wandering(Dependence):
    @property
    def dimension(self):
        return 1

    def scores(self, key, horizon, replications):
        return jnp.broadcast_to(jax.random.normal(key, (replications,)), (1, horizon, replications))


@pytest.mark.parametrize(
    "operation",
    [
        lambda model, key: model.sample(key, 4, method="sobol"),
        lambda model, key: model.sample(key, 4, method="latin-hypercube"),
        lambda model, key: model.sample(key, 4, given={"x0": 0}),
        lambda model, key: model.log_prob([0]),
        lambda model, key: model.rosenblatt([0]),
        lambda model, key: model.correlation(),
    ],
)
def test_an_operation_that_a_dependence_lacks_is_refused(key, operation):
    model = ji.InputModel([Normal()], Wandering())
    assert "Wandering" in str(model)
    with pytest.raises(ji.InputError, match="Wandering dependence does not offer"):
        operation(model, key)


def in_triangle(row):
    return row.sum() < 1


def tilted(row):
    return jnp.log(row.sum())


def test_rows_under_a_constraint(key):
    values, rate = sample_where(key, ji.InputModel([Uniform()] * 2), 100_000, in_triangle)
    assert values.shape == (100_000, 2)
    assert len(np.unique(values, axis=0)) > 99_990
    assert rate == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(200_000))
    assert stats.kstest(values[:, 0], stats.beta(1, 2).cdf).pvalue > 1e-3


def test_rows_from_a_density_under_an_envelope(key):
    values, rate = sample_density(key, ji.InputModel([Uniform()] * 2), ROWS, tilted, 2)
    assert rate == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(2 * ROWS))
    assert stats.kstest(values[:, 0], lambda x: x * (x + 1) / 2).pvalue > 1e-3


def test_rejection_stops_when_it_cannot_succeed(key):
    square = ji.InputModel([Uniform()] * 2)
    with pytest.raises(ji.InputError, match="above the bound"):
        sample_density(key, square, 10, tilted, 1.5)
    with pytest.raises(ji.InputError, match="NaN"):
        sample_density(key, ji.InputModel([Uniform(-1.0, 1.0)] * 2), 10, tilted, 20)
    with pytest.raises(ji.InputError, match=r"hopeless: 0 of 131,072 proposals"):
        sample_where(key, ji.InputModel([Uniform(1.0, 2.0)] * 2), 10_000, in_triangle)
    with pytest.raises(ji.InputError, match="one truth value"):
        sample_where(key, square, 10, lambda row: row < 1)
    with pytest.raises(ji.InputError, match="in place of and"):
        sample_where(key, square, 10, lambda row: row[0] < 1 and row[1] < 1)


def test_the_summary_names_the_marginals_the_correlations_and_the_notes():
    model = counts()
    text = str(ji.InputModel(model.marginals, model.dependence, notes=["Mind the gap."]))
    for part in ("3 inputs", "Exponential(scale=2)", "values=[0, 1, 4]", "-0.30", "Mind the gap."):
        assert part in text
    assert repr(model) == str(model)
    wide = str(joined([Normal()] * 40, 0.5 * np.eye(40) + 0.5))
    assert "10 more" in wide
    assert "Strongest" in wide


@pytest.mark.parametrize("size", [1, 3, 5])
def test_traced_batched_and_emptied_models_have_a_repr(size):
    seen = []

    def build(scale):
        model = ji.InputModel([Exponential(scale)] * 3)
        seen.append(repr(model))
        return model

    batch = jax.vmap(build)(jnp.ones(size))
    others = (batch, jax.tree.map(lambda _: 0, batch), eqx.filter(batch, False))
    for text in (*seen, *map(repr, others)):
        assert text == "InputModel('x0', 'x1' and 'x2'; Independent dependence; traced or batched)"


def test_a_long_sample_is_the_same_in_threads_and_under_jit(key, monkeypatch):
    monkeypatch.setattr("jaxinput.models.sampling._BLOCK_VALUES", 1)
    model = ji.norta([stats.norm()] * 2, [[1, 0.6], [0.6, 1]], "base")
    rows = np.asarray(model.sample(key, 50_002))
    np.testing.assert_allclose(rows, jax.jit(lambda k: model.sample(k, 50_002))(key), atol=1e-6)
    assert len(np.unique(rows, axis=0)) == 50_002
    np.testing.assert_allclose(np.cov(rows.T), [[1, 0.6], [0.6, 1]], atol=4 * (2 / 50_002) ** 0.5)
