import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxinput as ji
from jaxinput.dependence.vine_structure import VineWiring, named_structure
from jaxinput.inference.methods.vine_wishart import draw_factor
from jaxinput.models import partial_correlations

MATRIX = np.array([[1, 0.7, 0.4, 0], [0.7, 1, 0.5, -0.3], [0.4, 0.5, 1, 0.2], [0, -0.3, 0.2, 1]])
DRAWS = 1000


def normal_rows(*shape):
    return np.random.default_rng(0).multivariate_normal(np.zeros(4), MATRIX, shape)


def ranked_correlation(*pair):
    return np.corrcoef(stats.norm.ppf((stats.rankdata(pair, axis=1) - 0.5) / len(pair[0])))[0, 1]


def drawn_matrices(key, vine, scores):
    wiring = VineWiring.of(named_structure(vine, "abcd"))
    draw = jax.jit(jax.vmap(lambda own, z: draw_factor(own, wiring, np.ones(6, bool), z)))
    factors = np.asarray(draw(jax.random.split(key, len(scores)), scores), dtype=float)
    matrices = factors @ factors.mT
    return matrices / np.sqrt(np.einsum("dii,djj->dij", matrices, matrices))


def papers_draw(scores, edges, generator):
    """Inverse Wisharts on residuals, as Biller and Corlu give it."""
    known, drawn = {(i, frozenset()): own for i, own in enumerate(scores)}, []
    for first, second, given in edges:
        pair = np.array([known[first, frozenset(given)], known[second, frozenset(given)]])
        matrix = stats.invwishart.rvs(pair.shape[1], pair @ pair.T, random_state=generator)
        drawn.append(r := matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]))
        residuals = (pair - r * pair[::-1]) / np.sqrt(1 - r**2)
        known[first, frozenset((*given, second))] = residuals[0]
        known[second, frozenset((*given, first))] = residuals[1]
    return drawn


@pytest.mark.slow
@pytest.mark.parametrize("vine", ["c", "d"])
def test_draws_follow_the_papers_algorithm(vine, key):
    scores, generator = normal_rows(8).T, np.random.default_rng(1)
    matrices = drawn_matrices(key, vine, np.tile(scores, (DRAWS, 1, 1)))
    ours = [partial_correlations(matrix, vine) for matrix in matrices]
    theirs = [papers_draw(scores, ours[0], generator) for _ in range(DRAWS)]
    test = stats.ks_2samp([list(own.values()) for own in ours], theirs)
    assert test.pvalue.min() > 1e-3


def test_the_true_correlations_rank_uniformly_among_the_draws(key):
    """Jeffreys' prior is improper, so the truth is fixed. The ranks hold for large samples."""
    sets, each = 400, 19
    scores = np.repeat(normal_rows(sets, 100).mT, each, axis=0)
    below = drawn_matrices(key, "c", scores).reshape(sets, each, 4, 4) < MATRIX
    for ranks in below.sum(axis=1)[:, *np.triu_indices(4, 1)].T:
        assert stats.chisquare(np.bincount(ranks // 2, minlength=10)).pvalue > 1e-3


@pytest.mark.slow
def test_a_fit_scores_the_rows_by_each_drawn_marginal(key, tmp_path):
    values = stats.expon.ppf(stats.norm.cdf(normal_rows(200)[:, :2]))
    # An exponential fits the cubes badly, so its scores are not those of the ranks.
    table = {"a": values[:, 0], "b": values[:, 1] ** 3}
    ji.save(ji.fit(key, table, "exponential", ji.VineWishart()), tmp_path / "fit.jxi")
    posterior = ji.load(tmp_path / "fit.jxi")
    models = jax.jit(jax.vmap(posterior.draw, in_axes=(None, 0)))(key, np.arange(500))
    scores = np.array([-special.ndtri_exp(-own / own.mean()) for own in table.values()])
    scatter = scores @ scores.T
    wanted = scatter[0, 1] / np.sqrt(scatter[0, 0] * scatter[1, 1])
    ranked = ranked_correlation(*values.T)
    assert abs(wanted - ranked) > 0.04
    assert models.dependence.correlation[:, 0, 1].mean() == pytest.approx(wanted, abs=0.015)
    assert posterior.correlation[:, 0, 1].mean() == pytest.approx(ranked, abs=0.006)


@pytest.mark.long
def test_constants_twins_and_gaps(key):
    a, b, *_ = normal_rows(100).T
    table = {"seven": np.full(100, 7.0), "a": a, "twin": 3 * a + 1, "b": np.append(np.nan, b[1:])}
    vine = [
        ("seven", "a"),
        ("a", "twin"),
        ("a", "b"),
        ("twin", "b", ("a",)),
        ("seven", "b", ("a",)),
    ]
    posterior = ji.fit(key, table, dependence=ji.VineWishart(vine))
    matrices = np.asarray(posterior.correlation)
    assert any("leaves out 1 row" in note for note in posterior.notes)
    np.testing.assert_allclose(matrices[:, 0], np.tile([1, 0, 0, 0], (1024, 1)), atol=1e-6)
    assert matrices[:, 1, 2].min() > 0.9999
    assert matrices[:, 2, 3].mean() == pytest.approx(ranked_correlation(a[1:], b[1:]), abs=0.01)
    low, high = ji.quantify(key, posterior, lambda key, x: x[:, 1].mean(), 100, draws=100).interval
    assert low < a.mean() < high


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ({"a": np.arange(20) % 3, "b": np.arange(20) / 7}, {}, "continuous columns, unlike 'a'"),
        (normal_rows(4), {}, "more complete rows"),
        (normal_rows(20), {"period": 2}, "seasons"),
    ],
)
def test_what_the_method_cannot_take_is_refused(table, options, cause, key):
    with pytest.raises(ji.InputError, match=cause):
        ji.fit(key, table, dependence=ji.VineWishart(), **options)
