import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxinput as ji
from jaxinput import models
from jaxinput.marginals import Discrete, Exponential, Lognormal, Uniform
from jaxinput.models.constructions.joint import PILOT_ROWS, Implied
from jaxinput.models.constructions.mixing import lightest_mixture

ROWS = 2**15
BEYOND_NORTA = np.array([[1, -0.4, 0.2], [-0.4, 1, 0.8], [0.2, 0.8, 1]])
MILD = np.array([[1, 0.4, -0.1], [0.4, 1, 0.1], [-0.1, 0.1, 1]])
MIXED = [Exponential(2.0), Uniform(), Discrete([0, 1, 5], [5, 3, 2])]
SHAPE = np.array([[4, 1.2], [1.2, 1]])
MOMENTS = {"a": (10, 4, 0.8, 1.0), "b": (-1, 1, -0.5, 0.2), "c": (0, 9, 0.3, 0.9)}
PATCHES = np.array([[0.3, 0.05, 0], [0.1, 0.05, 0.1], [0, 0.15, 0.25]])
NET = [0, 1, 1.5, 4], [2, 2.5, 3, 5], np.pad(PATCHES.cumsum(0).cumsum(1), (1, 0))
HUMPS = np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[0, 0], [6, -9]], 30, axis=0)
CALLS = {
    "rate": lambda key, known: 3 * jax.random.exponential(key),
    "calls": lambda key, known: jnp.floor(known["rate"] + jax.random.uniform(key)),
    "refund": lambda key, known: jax.random.bernoulli(key, 0.3) * known["rate"],
}


def normal_pair(r):
    def given(other):
        return lambda key, known: r * known[other] + (1 - r**2) ** 0.5 * jax.random.normal(key)

    return {"a": given("b"), "b": given("a")}


BUILDERS = {
    "chessboard": lambda: models.chessboard([Uniform()] * 3, BEYOND_NORTA),
    "extremal": lambda: models.extremal_mixture(MIXED, MILD),
    "elliptical": lambda: models.elliptical(stats.chi(2), [1, -2], SHAPE),
    "johnson": lambda: models.from_moments(MOMENTS, MILD),
    "stanfield": lambda: models.from_moments(MOMENTS, MILD, "stanfield"),
    "pearson": lambda: models.from_moments(MOMENTS, MILD, "pearson"),
    "gammas": lambda: models.bivariate_gamma([stats.gamma(0.5), stats.gamma(3, scale=2)], -0.4),
    "kernel": lambda: models.kernel_estimate(HUMPS, 0.2),
    "bezier": lambda: models.bezier_surface(*NET),
    "sequence": lambda: models.from_conditionals(CALLS),
    "gibbs": lambda: models.from_conditionals(normal_pair(0.7), start={"a": 9, "b": 9}, sweeps=20),
}


@cache
def built(name):
    return BUILDERS[name]()


def drawn(model):
    return np.asarray(model.sample(jax.random.key(0), ROWS), dtype=float)


def assert_mean(terms, wanted):
    error = np.std(terms, axis=0) / len(terms) ** 0.5
    np.testing.assert_array_less(np.abs(np.mean(terms, axis=0) - wanted), 4 * error + 1e-9)


def assert_correlation(rows, wanted):
    """Each row's influence on a correlation gives its standard error."""
    z, found = stats.zscore(rows), np.corrcoef(rows.T)
    influence = z[:, :, None] * z[:, None] - found * (z[:, :, None] ** 2 + z[:, None] ** 2) / 2
    assert_mean(found + influence, wanted)


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 1e-3


def assert_mixed_marginals(rows):
    assert_follows(rows[:, 0], stats.expon(scale=2).cdf)
    assert_follows(rows[:, 1], stats.uniform.cdf)
    assert_mean(rows[:, 2:3] == [0, 1, 5], [0.5, 0.3, 0.2])


def test_a_chessboard_makes_the_matrix_that_norta_cannot(precision):
    assert "chessboard" in ji.norta([Uniform()] * 3, BEYOND_NORTA).notes[0]
    model = BUILDERS["chessboard"]()
    board = jax.tree.map(np.asarray, model.dependence)
    middles = np.where(board.cells < 0, 0, (board.cells + 0.5) / 12 - 0.5)
    exact = 12 * (middles * board.probabilities) @ middles.T
    assert board.side == 12
    np.testing.assert_allclose(np.triu(exact, 1), np.triu(BEYOND_NORTA, 1), atol=1e-6)
    rows = drawn(model)
    assert_correlation(rows, BEYOND_NORTA)
    for column in rows.T:
        assert_follows(column, stats.uniform.cdf)
    with pytest.raises(ji.InputError, match="8 cells a side reaches at most 99"):
        models.chessboard([Uniform()] * 3, BEYOND_NORTA, cells=8)


def test_norta_offers_no_chessboard_for_an_impossible_matrix():
    (note,) = ji.norta([Uniform()] * 3, 1.6 * np.eye(3) - 0.6, repair=True).notes
    assert "chessboard" not in note


@pytest.mark.parametrize("build", [models.chessboard, models.extremal_mixture])
@pytest.mark.parametrize("measure", ["pearson", "spearman"])
def test_mixtures_match_any_marginals(build, measure):
    rows = drawn(build(MIXED, MILD, measure))
    assert_mixed_marginals(rows)
    assert_correlation(rows if measure == "pearson" else stats.rankdata(rows, axis=0), MILD)


def test_adding_cells_by_price_finds_the_whole_programs_optimum():
    side, axes = 7, 4
    generator = np.random.default_rng(1)
    means = stats.zscore(np.sort(generator.exponential(size=(axes, side))), axis=1)
    target = np.corrcoef(generator.normal(size=(axes, 20)))
    cells = np.array(list(itertools.product(range(side), repeat=axes))).T
    pairs = list(itertools.combinations(range(axes), 2))
    rows = [means[i, cells[i]] * means[j, cells[j]] for i, j in pairs]
    rows += [(own == cell) - 1 / side for own in cells for cell in range(side)]
    wanted = [target[pair] for pair in pairs] + [0] * (axes * side)
    whole = optimize.linprog(np.ones(side**axes), A_eq=rows, b_eq=wanted)
    masses = lightest_mixture(np.einsum("ia,jb->ijab", means, means), target).masses
    assert whole.fun - 1e-6 < masses.sum() < whole.fun + 1e-3


def test_an_extremal_pair_mixes_in_proportion_and_leaves_others_independent():
    model = models.extremal_mixture([Exponential()] * 3, [[1, 0, -0.5], [0, 1, 0], [-0.5, 0, 1]])
    assert model.dependence.probabilities[0] == pytest.approx(1 - 0.5 / (np.pi**2 / 6 - 1), 1e-4)
    assert not model.dependence.signs[1].any()


def test_a_chi_radius_gives_the_normal_distribution():
    model = built("elliptical")
    whitened = np.linalg.solve(np.linalg.cholesky(SHAPE), (drawn(model) - [1, -2]).T)
    assert_follows((whitened**2).sum(axis=0), stats.chi2(2).cdf)
    assert_follows(np.arctan2(*whitened), stats.uniform(-np.pi, 2 * np.pi).cdf)
    first, scores = model.marginals["x0"], np.linspace(-6, 6, 97)
    np.testing.assert_allclose(first.from_score(scores), 1 + 2 * scores, atol=1e-3)
    np.testing.assert_allclose(first.known_moments, [1, 4, 0, 0], atol=1e-4)


def test_a_heavy_radius_gives_students_marginals():
    # The square of the radius is 2 F(2, 3).
    class Radius(stats.rv_continuous):
        def _ppf(self, p):
            return np.sqrt(3 * np.expm1(-np.log1p(-p) * 2 / 3))

        def _isf(self, p):
            return np.sqrt(3 * np.expm1(-np.log(p) * 2 / 3))

        def _stats(self):
            return np.sqrt(3), 3, np.inf, np.inf

    model = models.elliptical(Radius(a=0)(), [0, 0], np.eye(2))
    chances = np.array([1e-8, 1e-4, 0.05, 0.4, 0.9])
    found = model.marginals["x1"]
    np.testing.assert_allclose(found.quantile(chances), stats.t(3).ppf(chances), rtol=2e-3)
    assert found.kurtosis() == np.inf
    assert_follows(drawn(model)[:, 1], stats.t(3).cdf)


def test_a_discrete_radius_puts_rows_on_its_spheres():
    model = models.elliptical(Discrete([0, 2], [1, 3]), [0, 0, 0], np.eye(3))
    rows = drawn(model)
    radii = np.linalg.norm(rows, axis=1)
    np.testing.assert_allclose(radii[radii > 0], 2, atol=1e-5)
    assert_mean(radii == 0, 0.25)
    # On a sphere in three dimensions each coordinate is uniform.
    assert_follows(rows[radii > 0, 0], stats.uniform(-2, 4).cdf)
    found = model.marginals["x0"].cdf(np.array([-1, -1e-3, 0, 1.5]))
    np.testing.assert_allclose(found, [0.1875, 0.3748, 0.625, 0.90625], atol=2e-4)


@pytest.mark.parametrize(
    "method", ["johnson", "stanfield", pytest.param("pearson", marks=pytest.mark.slow)]
)
def test_four_moments_and_the_correlations_are_met(method):
    rows = drawn(built(method))
    mean, variance, skewness, kurtosis = np.transpose(list(MOMENTS.values()))
    for power, wanted in enumerate([0, 1, skewness, kurtosis + 3], start=1):
        assert_mean(((rows - mean) / variance**0.5) ** power, wanted)
    assert_correlation(rows, MILD)
    np.testing.assert_allclose(
        built(method).marginals["b"].cdf(-1.0), np.mean(rows[:, 1] < -1), atol=0.017
    )


@pytest.mark.parametrize("correlation", [-0.6, 0, 0.3, 0.9])
@pytest.mark.slow
def test_a_bivariate_gamma_has_its_marginals_and_correlation(correlation):
    marginals = [stats.gamma(0.5), stats.gamma(3, scale=2)]
    rows = drawn(models.bivariate_gamma(marginals, correlation))
    assert_correlation(rows, [[1, correlation], [correlation, 1]])
    for column, marginal in zip(rows.T, marginals, strict=True):
        assert_follows(column, marginal.cdf)


@pytest.mark.slow
def test_a_shared_gamma_term_gives_a_straight_regression():
    """Given the first input, the shared term is a beta share of it."""
    first, second = drawn(models.bivariate_gamma([stats.gamma(4), stats.gamma(9)], 0.5)).T
    residuals = second - (3 / 4 * first + 6)
    assert_mean(residuals[:, None] * (first[:, None] > [0, 2, 4, 8]), 0)


def test_the_kernel_estimate_is_its_mixture_of_normals():
    rows, shrink = drawn(built("kernel")), 1.04**-0.5
    centres = HUMPS.mean(axis=0) + shrink * (HUMPS - HUMPS.mean(axis=0))
    kernel = (0.2 * shrink) ** 2 * np.cov(HUMPS.T, bias=True)
    for way in np.array([[1, 0], [0, 1], [3, 2], [1, -1]]):
        parts = stats.norm(centres @ way, np.sqrt(way @ kernel @ way))
        assert_follows(rows @ way, lambda x, parts=parts: parts.cdf(x[:, None]).mean(axis=1))
    assert_correlation(rows, np.corrcoef(HUMPS.T))


def test_the_kernel_estimate_says_what_it_drops_and_changes():
    model = models.kernel_estimate({"a": [0, 1, 5, np.nan], "b": [-1.5, 2, 1, 3]})
    assert model.names == ("a", "b")
    assert [note.split(": ")[1] for note in model.notes[:-1]] == ["1 row.", "'a'.", "'a'."]


def test_the_bezier_surface_is_the_distribution_function():
    rows, (first, second, heights) = drawn(built("bezier")), NET
    for s, t in itertools.product([0.1, 0.5, 0.8, 1], repeat=2):
        along, across = stats.binom.pmf(range(4), 3, s), stats.binom.pmf(range(4), 3, t)
        assert_mean(
            (rows <= [along @ first, across @ second]).all(axis=1), along @ heights @ across
        )


def test_conditionals_in_sequence_keep_their_values():
    model = built("sequence")
    rate, calls, refund = drawn(model).T
    assert_follows(rate, stats.expon(scale=3).cdf)
    assert not (calls % 1).any()
    assert np.abs(calls - rate).max() < 1.001
    assert_mean(calls - rate, 0)
    assert_mean(refund == 0, 0.7)
    np.testing.assert_allclose(refund[refund > 0], rate[refund > 0], rtol=1e-4, atol=2e-5)
    assert "'calls'" in model.notes[0]
    assert all(marginal.quantile(1e-9) >= 0 for marginal in model.marginals.values())


def test_a_joint_distributions_scores_are_normal_even_at_atoms(key):
    dependence = built("sequence").dependence
    scores = jax.jit(lambda key: dependence.scores(key, ROWS, 1))(key)[:, :, 0]
    # The tables come from a sample, so the scores are normal to within both samples' error.
    limit = stats.kstwobign.isf(1e-3) * (1 / ROWS + 1 / PILOT_ROWS) ** 0.5
    assert max(stats.kstest(own, "norm").statistic for own in np.asarray(scores)) < limit


@pytest.mark.parametrize("kind", ["continuous", "mixed", "whole"])
def test_an_implied_marginal_returns_any_value_and_agrees_with_itself(kind, float64):
    sample = np.random.default_rng(0).normal(1, 2, 2**14)
    sample = {"continuous": sample, "mixed": sample.clip(0), "whole": sample.round()}[kind]
    table, values = Implied.from_sample(sample), np.array([-1e9, -30, 0, 1, 2, 40, 1e12])
    assert table.kind == kind
    for scores in jax.jit(Implied.score_range)(table, values):
        np.testing.assert_allclose(table.from_score(scores), values, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(table.cdf(values), (sample[:, None] <= values).mean(0), atol=2e-3)
    step = 1 if kind == "whole" else 1e-7
    rise = (np.asarray(table.cdf(values)) - np.asarray(table.cdf(values - step)))[2:5]
    wanted = np.where(rise > 1e-3, rise, rise / step)
    np.testing.assert_allclose(np.exp(table.log_prob(values[2:5])), wanted, rtol=1e-4)


def test_gibbs_sampling_finds_the_joint_distribution_or_says_that_it_has_not():
    rows = drawn(built("gibbs"))
    for column in rows.T:
        assert_follows(column, stats.norm.cdf)
    assert_correlation(rows, [[1, 0.7], [0.7, 1]])
    assert len(built("gibbs").notes) == 1
    with pytest.raises(ji.InputError, match="have not settled in 'a' and 'b'"):
        models.from_conditionals(normal_pair(0.99), start={"a": 0, "b": 0}, sweeps=20)


def mean_product(key, inputs):
    return (inputs[:, 0] * inputs[:, 1]).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *(name for name in BUILDERS if name not in ("sequence", "pearson", "gammas")),
        pytest.param("gammas", marks=pytest.mark.long),
        pytest.param("pearson", marks=pytest.mark.long),
    ],
)
def test_each_drives_a_simulator_and_is_saved_unless_it_holds_a_function(name, key, tmp_path):
    model = built(name)
    assert type(model.dependence).__name__ in repr(model).splitlines()[0]
    assert "batched" not in repr(model)
    result = ji.quantify(key, model, mean_product, ROWS // 8, draws=8)
    products = drawn(model)[:, :2].prod(axis=1)
    assert abs(result.estimate - products.mean()) < 4 * products.std() * (2 / ROWS) ** 0.5
    if name == "gibbs":
        with pytest.raises(ji.InputError, match="Conditionals"):
            ji.save(model, tmp_path / "model.jxi")
    else:
        ji.save(model, tmp_path / "model.jxi")
        np.testing.assert_array_equal(drawn(ji.load(tmp_path / "model.jxi")), drawn(model))


@pytest.mark.long
@pytest.mark.parametrize("name", BUILDERS)
def test_float64_gives_the_same_distribution(name):
    single = drawn(built(name))
    with jax.enable_x64(True):
        double = np.asarray(BUILDERS[name]().sample(jax.random.key(1), ROWS))
    assert double.dtype == np.float64
    ways = np.vstack([np.eye(single.shape[1]), np.ones(single.shape[1])])
    assert stats.ks_2samp(single @ ways.T, double @ ways.T).pvalue.min() > 1e-4


def equal(value, inputs):
    return value + (1 - value) * np.eye(inputs)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: models.chessboard([Uniform()] * 12, equal(0.1, 12)), "too large"),
        (lambda: models.chessboard([Uniform()] * 3, equal(-0.6, 3)), "negative eigenvalue"),
        (lambda: models.chessboard(MIXED[:2], equal(0.95, 2)), "attainable range"),
        (lambda: models.chessboard([Uniform()] * 2, equal(1, 2)), "32 cells a side reaches"),
        (lambda: models.chessboard(MIXED, MILD, "kendall"), "Unknown measure"),
        (lambda: models.chessboard(MIXED, equal(0.1, 2)), "3 by 3"),
        (lambda: models.extremal_mixture([Uniform()] * 17, equal(0.1, 17)), "limited to 16"),
        (lambda: models.extremal_mixture([Uniform()] * 3, equal(-0.4, 3)), "reaches at most [89]"),
        (lambda: models.elliptical(Uniform(-1, 1), [0, 0], SHAPE), "cannot be negative"),
        (lambda: models.elliptical(Lognormal(), [0, 0, 0], SHAPE), "not shapes"),
        (lambda: models.elliptical(Uniform(), [0, 0], [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: models.from_moments([(0, 1, 0)], [[1]]), "four moments"),
        (lambda: models.from_moments({"a": (0, -1, 0, 0)}, [[1]]), "'a': The variance"),
        (
            lambda: models.from_moments([(0, 1, 0, 0), (0, 1, 2, 7)], equal(0.9, 2), "stanfield"),
            "cannot give 'x1'",
        ),
        (lambda: models.from_moments([(0, 1, 0, 0)] * 2, equal(1, 2), "stanfield"), "definite"),
        (lambda: models.kernel_estimate({"a": [1, 2], "b": [7, 7]}), "'b' cannot"),
        (lambda: models.bivariate_gamma([stats.gamma(1)] * 2, -0.7), "range is -0.6449 to 1"),
        (lambda: models.bivariate_gamma([stats.gamma(1), Uniform()], 0.5), "two Gamma"),
        (lambda: models.kernel_estimate(HUMPS, 0), "above 0"),
        (lambda: models.bezier_surface([0, 1], [0, 1], [[0, 0], [0, 0.9]]), "end in 1"),
        (lambda: models.bezier_surface([0, 1, 2], [0, 1], [[0, 0], [0, 2], [0, 1]]), "patch"),
        (lambda: models.bezier_surface([0, 1], [0, 1], np.zeros((3, 2))), "not shapes"),
        (lambda: models.from_conditionals(normal_pair(0.5)), "'a' asks for 'b'"),
        (lambda: models.from_conditionals(normal_pair(0.5), start={"a": 0}), "value for each"),
        (lambda: models.from_conditionals({"a": lambda key: 1}), "must be a JAX function"),
        (lambda: models.from_conditionals({"a": lambda key, x: jnp.ones(2)}), "one value"),
        (lambda: models.from_conditionals({"a": lambda key, x: jnp.nan}), "NaN or infinite"),
    ],
)
def test_bad_specifications_are_refused(build, cause):
    with pytest.raises(ji.InputError, match=cause):
        build()
