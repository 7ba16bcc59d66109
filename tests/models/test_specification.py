import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxinput as ji
from jaxinput.marginals import (
    Bernoulli,
    Discrete,
    DiscreteUniform,
    Exponential,
    Lognormal,
    Lomax,
    Normal,
    Poisson,
    Uniform,
)
from jaxinput.marginals.empirical import Histogram
from jaxinput.models import attainable_range, match_pearson, sample_correlation
from jaxinput.models.specification import norta
from jaxinput.numerics.matrices import nearest_correlation
from jaxinput.runtime.origin import Origin

EXPONENTIAL, UNIFORM, COIN = Exponential(2.0), Uniform(), Bernoulli(0.5)
# Zero in 60% of rows, and otherwise uniform on (1, 3).
LUMPY = Histogram(np.array([0.0, 0, 1, 3]), np.array([0, 0.6, 0.6, 1]))


def equal(value, size=2):
    return np.where(np.eye(size), 1, value)


def base_of(marginals, target, measure="pearson"):
    return norta(marginals, equal(target), measure).correlation("base")[0, 1]


def table_measure(first, second, base, measure):
    """A measure of two tables, from every cell's probability by SciPy's bivariate normal."""
    masses = [np.asarray(part.probabilities, float) for part in (first, second)]
    edges = [stats.norm.ppf(np.append(0, np.cumsum(p)).clip(1e-15, 1 - 1e-15)) for p in masses]
    corners = np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1)
    joint = stats.multivariate_normal(cov=equal(base)).cdf(corners)
    cells = np.diff(np.diff(joint, axis=0), axis=1)
    values = [np.asarray(part.values, float) for part in (first, second)]
    if measure == "kendall":
        signs = [np.sign(np.subtract.outer(v, v)) for v in values]
        untied = np.prod([1 - p @ p for p in masses])
        return np.einsum("ij,kl,ik,jl", cells, cells, *signs) / np.sqrt(untied)
    if measure == "spearman":
        values = [np.cumsum(p) - p / 2 for p in masses]
    x, y = (
        (v - p @ v) / np.sqrt(p @ (v - p @ v) ** 2) for v, p in zip(values, masses, strict=True)
    )
    return x @ cells @ y


@pytest.mark.parametrize(
    ("marginals", "measure", "target", "base"),
    [
        ([EXPONENTIAL] * 2, "pearson", 0.5, 0.5466),
        ([EXPONENTIAL] * 2, "pearson", -0.5, -0.7238),
        ([EXPONENTIAL, UNIFORM], "pearson", 0.6, 0.6858),
        ([stats.expon(), stats.uniform()], "pearson", 0.6, 0.6858),
        ([COIN] * 2, "pearson", 0.5, 0.7071),
        ([Poisson(1.0), Poisson(5.0)], "pearson", 0.6, 0.6514),
        ([stats.poisson(1), stats.poisson(5)], "pearson", 0.6, 0.6514),
        ([Poisson(1.0)] * 2, "spearman", 0.5, 0.5828),
        ([EXPONENTIAL, UNIFORM], "spearman", 0.4, 2 * np.sin(np.pi * 0.4 / 6)),
        ([EXPONENTIAL, UNIFORM], "kendall", -0.4, np.sin(-np.pi * 0.2)),
        ([EXPONENTIAL, COIN], "base", 0.3, 0.3),
        ([Normal(1e6, 0.5), UNIFORM], "pearson", 0.5, 0.5 * np.sqrt(np.pi / 3)),
    ],
)
def test_known_base_correlations(marginals, measure, target, base, precision):
    assert base_of(marginals, target, measure) == pytest.approx(base, abs=5e-5)


@pytest.mark.parametrize(
    ("sigma", "target"), [(1, -0.3), (1, 0.2), (1, 0.99), (2, 0.5), (2, -0.01)]
)
def test_lognormals_match_their_closed_form(sigma, target):
    expected = np.log1p(target * np.expm1(sigma**2)) / sigma**2
    assert base_of([Lognormal(0.0, sigma)] * 2, target) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("measure", ["pearson", "spearman", "kendall"])
@pytest.mark.parametrize("target", [-0.995, 0.3, 0.9, 0.98])
def test_two_coins_match_even_where_the_series_fails(measure, target, float64):
    angle = np.arcsin(base_of([COIN] * 2, target, measure))
    assert angle * 2 / np.pi == pytest.approx(target, abs=2e-5)


@pytest.mark.parametrize("measure", ["pearson", "spearman", "kendall"])
@pytest.mark.parametrize("base", [-0.999, -0.6, 0.8, 0.995])
def test_tables_agree_with_a_sum_over_their_cells(measure, base, float64):
    tables = [Discrete([1, 2, 9], [700, 40, 20]), Discrete([-1, 0, 1, 5], [1, 5, 3, 0.3])]
    model = ji.InputModel(tables, ji.dependence.Gaussian.from_correlation(equal(base)))
    expected = table_measure(*tables, base, measure)
    assert model.correlation(measure)[0, 1] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("measure", ["pearson", "spearman", "kendall"])
def test_samples_of_mixed_marginals_have_the_target(key, measure):
    target = np.array(
        [[1, 0.4, -0.3, 0.2], [0.4, 1, -0.1, 0.3], [-0.3, -0.1, 1, 0.15], [0.2, 0.3, 0.15, 1]]
    )
    model = norta([EXPONENTIAL, Discrete([0, 1, 4], [5, 3, 1]), LUMPY, COIN], target, measure)
    assert model.notes == ()
    found = sample_correlation(model.sample(key, 200_000), measure)
    np.testing.assert_allclose(found, target, atol=4 / np.sqrt(200_000))


@pytest.mark.parametrize("measure", ["pearson", "spearman", "kendall"])
def test_ranges_are_those_of_sorted_values(measure):
    marginals = [UNIFORM, LUMPY, Discrete([0, 1, 4], [5, 3, 1]), COIN]
    grid = (np.arange(18_000) + 0.5) / 18_000
    values = np.column_stack([marginal.quantile(grid) for marginal in marginals])
    both = sample_correlation(np.hstack([values, values[::-1]]), measure)
    least, greatest = attainable_range(marginals, measure)
    apart = ~np.eye(4, dtype=bool)
    np.testing.assert_allclose(greatest, both[:4, :4], atol=1e-3)
    np.testing.assert_allclose(least[apart], both[:4, 4:][apart], atol=1e-3)


def test_a_widely_spread_count_has_next_to_no_ties():
    angle = np.arcsin(base_of([DiscreteUniform(1, 10**6)] * 2, 0.9, "kendall"))
    assert angle * 2 / np.pi == pytest.approx(0.9, abs=1e-4)


def test_known_ranges():
    least, greatest = attainable_range([EXPONENTIAL, EXPONENTIAL, UNIFORM])
    assert least[0, 1] == pytest.approx(1 - np.pi**2 / 6, abs=1e-6)
    assert greatest[0, 2] == pytest.approx(np.sqrt(3) / 2, abs=1e-6)


def test_a_target_out_of_range_names_the_pair_and_the_range():
    with pytest.raises(ji.InputError, match=r"'wait' and 'size'.* 0\.95.* -0\.86603 to 0\.86603"):
        norta({"wait": EXPONENTIAL, "size": UNIFORM}, equal(0.95))


def test_a_limit_of_the_range_is_accepted_as_printed():
    assert base_of([EXPONENTIAL, UNIFORM], 0.86603) == 1


@pytest.mark.parametrize("heavy", [Lomax(2.0), stats.cauchy(), stats.pareto(1.9)])
def test_an_infinite_variance_has_no_pearson_correlation(heavy):
    with pytest.raises(ji.InputError, match=r"'loss'.*variance is infinite.*spearman"):
        norta({"loss": heavy, "size": UNIFORM}, equal(0.1))
    assert base_of([heavy, UNIFORM], 0.5, "spearman") == pytest.approx(2 * np.sin(np.pi / 12))
    assert base_of([heavy, UNIFORM], 0) == 0


def test_a_barely_finite_variance_is_matched_with_a_note():
    # Against a normal the correlation is linear in the base, with the slope E[Z X] / sd(X).
    model = norta([Lognormal(0.0, 3.0), Normal()], equal(0.02))
    assert model.correlation("base")[0, 1] == pytest.approx(0.02 * np.sqrt(np.expm1(9)) / 3, 1e-4)
    assert "'x0' has 2.3% of its variance" in model.notes[0]


def test_a_constant_has_only_correlation_0():
    assert base_of([Discrete([7]), UNIFORM], 0) == 0
    for measure in ("pearson", "spearman", "kendall"):
        with pytest.raises(ji.InputError, match="constant"):
            base_of([Discrete([7]), UNIFORM], 0.2, measure)


@pytest.mark.parametrize("measure", ["pearson", "spearman", "kendall", "base"])
@pytest.mark.parametrize("sign", [1, -1])
def test_perfect_correlations_move_together(key, measure, sign):
    target = [[1, sign, 0.3], [sign, 1, 0.3 * sign], [0.3, 0.3 * sign, 1]]
    model = norta([UNIFORM, Uniform(1.0, 4.0), EXPONENTIAL], target, measure)
    x, y, _ = model.sample(key, 1000).T
    assert model.notes == ()
    np.testing.assert_allclose(y, 2.5 + 3 * sign * (x - 0.5), atol=5e-6)


def test_an_invalid_base_matrix_is_repaired_and_the_achieved_values_reported(key):
    model = norta([UNIFORM] * 3, equal(-0.49, 3), "spearman")
    achieved = np.arcsin(-0.25) * 6 / np.pi
    assert model.notes[0].count(f"{achieved:.4f} for") == 3
    np.testing.assert_allclose(model.correlation("spearman"), equal(achieved, 3), atol=1e-6)
    assert np.isfinite(model.sample(key, 1000)).all()


def test_three_uniforms_that_normal_scores_cannot_give():
    model = norta([UNIFORM] * 3, [[1, -0.4, 0.2], [-0.4, 1, 0.8], [0.2, 0.8, 1]])
    assert "eigenvalue -0.0092" in model.notes[0]


def test_highams_example():
    nearest = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]), np.ones((3, 3)))
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=5e-5)


@pytest.mark.parametrize("spread", [0, 1, 3])
def test_a_weighted_repair_is_as_near_as_an_optimiser_gets(spread):
    random = np.random.default_rng(spread)
    upper = np.triu(random.uniform(-1, 1, (6, 6)), 1)
    matrix, weights = upper + upper.T + np.eye(6), np.exp(spread * random.normal(size=(6, 6)))
    weights = np.sqrt(weights * weights.T)

    def distance(candidate):
        return (weights * (candidate - matrix) ** 2).sum()

    def from_vectors(flat):
        unit = flat.reshape(6, 6) / np.linalg.norm(flat.reshape(6, 6), axis=1, keepdims=True)
        return distance(unit @ unit.T)

    best = optimize.minimize(from_vectors, np.eye(6).ravel() + 0.1).fun
    nearest = nearest_correlation(matrix, weights)
    assert np.linalg.eigvalsh(nearest)[0] > -1e-12
    assert distance(nearest) == pytest.approx(best, rel=1e-5)


def test_many_pairs_are_each_matched_as_if_alone(monkeypatch):
    monkeypatch.setattr("jaxinput.models.matching._PAIRS_AT_ONCE", 4)
    marginals = [EXPONENTIAL, COIN, UNIFORM, Poisson(2.0), Lognormal(), LUMPY]
    target = np.corrcoef(np.random.default_rng(0).normal(size=(6, 60)))
    together = norta(marginals, target).correlation("base")
    for i, j in itertools.combinations(range(6), 2):
        alone = base_of([marginals[i], marginals[j]], target[i, j])
        assert together[i, j] == pytest.approx(alone, abs=1e-6)


def test_a_labelled_matrix_is_read_by_name():
    frame = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], list("cab"), list("cab"))
    model = norta(dict.fromkeys("abc", UNIFORM), frame, "base")
    np.testing.assert_allclose(model.correlation("base")[0], [1, 0, 0.5], atol=1e-6)


def test_a_known_specification_is_matched_inside_jit(key):
    marginals = [COIN, COIN]
    traced = jax.jit(lambda: norta(marginals, equal(0.5)).dependence.correlation)()
    assert traced[0, 1] == pytest.approx(np.sqrt(0.5), abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": equal(0.1, 3)}, "2 by 2"),
        ({"matrix": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"matrix": equal(1.2)}, "between"),
        ({"matrix": equal(np.nan)}, "finite"),
        ({"measure": "person"}, "Did you mean 'pearson'"),
        ({"weights": equal(-1)}, "below 0"),
        ({"weights": [1, 2]}, "2 by 2"),
        ({"marginals": [stats.gamma, UNIFORM]}, "frozen"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ji.InputError, match=message):
        norta(**{"marginals": [UNIFORM] * 2, "matrix": equal(0.1), **arguments})


def test_a_fitted_model_is_matched_to_the_pearson_matrix_of_its_data(key):
    random = np.random.default_rng(1)
    x = random.exponential(size=200)
    frame = pd.DataFrame({"x": x, "n": random.poisson(1 + 2 * x), "seven": 7.0})
    frame.loc[:30, "x"] = np.nan
    posterior = ji.fit(key, frame, dependence="independent")
    for observations in (posterior.observations, frame[["n", "seven", "x"]]):
        model = match_pearson(posterior.model, observations)
        assert model.correlation()[0, 1] == pytest.approx(frame.corr().iloc[0, 1], abs=1e-5)
        assert model.notes[:-1] == posterior.notes


@pytest.mark.parametrize(("lags", "keeps_notes"), [(0, True), (1, False)])
def test_a_matched_model_keeps_its_origin_and_a_series_starts_its_notes_afresh(lags, keeps_notes):
    origin = Origin(time_unit="minutes")
    fitted = ji.InputModel([EXPONENTIAL, UNIFORM], notes=["From the fit."], origin=origin)
    matched = match_pearson(fitted, np.random.default_rng(0).random((50, 2)), lags)
    assert matched.origin == origin
    assert ("From the fit." in matched.notes) == keeps_notes


def test_data_beyond_the_marginals_range_get_the_limit_and_a_note():
    model = match_pearson(ji.InputModel([EXPONENTIAL, UNIFORM]), [[1, 2], [2, 4], [3, 6]])
    assert model.correlation("base")[0, 1] == 1
    assert "nearest limit" in model.notes[0]
