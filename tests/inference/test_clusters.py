import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.dependence import Gaussian, Independent
from jaxinput.dependence.product import Product
from jaxinput.inference.methods.clusters import find_groups

ROWS = 200


def grouped_scores(generator, labels, correlation, rows=ROWS):
    common = generator.normal(size=(rows, max(labels) + 1))[:, labels]
    own = generator.normal(size=common.shape)
    return correlation**0.5 * common + (1 - correlation) ** 0.5 * own


@pytest.mark.parametrize("sizes", [[1] * 20, [10, 10], [2] * 8 + [1] * 8])
@pytest.mark.slow
def test_few_groups_are_joined_by_chance_and_real_ones_are_found(sizes):
    generator, labels = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    false_shares, split = [], 0
    for _ in range(200):
        values = grouped_scores(generator, labels, 0.7)
        values[:, ::3] = np.maximum(np.round(values[:, ::3]), 0)
        values[generator.random(values.shape) < 0.05] = np.nan
        groups = find_groups(values, 0.1).groups
        false_shares.append(np.mean([np.ptp(labels[[*group]]) > 0 for group in groups] or 0))
        split += sum(map(len, groups)) < sum(size for size in sizes if size > 1)
    assert np.mean(false_shares) < 0.1 + 2 * stats.sem(false_shares)
    assert split <= 2


def test_groups_act_as_the_matrix_that_they_make(key):
    pair = Gaussian.from_correlation([[1, -0.6], [-0.6, 1]])
    groups = Product((pair, Independent(1)), ((0, 2), (1,)))
    whole = Gaussian.from_correlation([[1, 0, -0.6], [0, 1, 0], [-0.6, 0, 1]])
    scores = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)

    @jax.jit
    def operations(copula):
        moved = copula.from_noise(scores), copula.to_noise(scores)
        return copula.correlation, copula.log_density(scores), *moved

    for ours, theirs in zip(operations(groups), operations(whole), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    given = jax.numpy.array([2.0, -1.0])
    drawn = np.asarray(jax.jit(lambda: groups.scores_given(key, 4000, (2, 1), given, given))())
    np.testing.assert_allclose(drawn.mean(axis=1), [-1.2, -1, 2], atol=4 * 0.8 / 4000**0.5)


@pytest.mark.slow
def test_each_group_is_fitted_sampled_and_saved(key, tmp_path):
    data = grouped_scores(np.random.default_rng(1), [0, 1, 2, 1, 0], 0.6)
    data[:, 3] *= -1
    posterior = ji.fit(key, data, dependence=ji.Clusters(within="gaussian"))
    assert posterior.dependence.groups == ((0, 4), (1, 3), (2,))
    assert any("group 1 is 'x0' and 'x4'; group 2 is" in note for note in posterior.notes)
    assert posterior.convergence.converged
    linked = np.eye(5) + np.eye(5)[::-1] > 0
    expected = linked * np.corrcoef(data.T)
    np.testing.assert_allclose(np.mean(posterior.correlation, axis=0), expected, atol=0.04)
    assert not np.asarray(posterior.correlation)[:, ~linked].any()
    rows = np.asarray(posterior.sample(key, 100, draws=100)).reshape(-1, 5)
    np.testing.assert_allclose(np.corrcoef(rows.T), expected, atol=0.05)

    ji.save(posterior, tmp_path / "groups.jxi")
    assert jax.tree.all(jax.tree.map(np.array_equal, ji.load(tmp_path / "groups.jxi"), posterior))


def test_weak_correlations_that_add_up_are_noted():
    generator = np.random.default_rng(2)
    assert find_groups(grouped_scores(generator, [0] * 30, 0.06), 0.05).pooled > 4
    chance = [find_groups(generator.normal(size=(ROWS, 30)), 0.05).pooled for _ in range(50)]
    assert np.std(chance) < 1.4


def test_columns_without_links_are_independent_and_bad_options_are_refused(key):
    data = np.column_stack([np.random.default_rng(3).normal(size=(ROWS, 2)), np.full(ROWS, 7)])
    posterior = ji.fit(key, data, dependence="clusters")
    assert posterior.dependence.name == "independent"
    assert any("0 groups and 3 lone columns" in note for note in posterior.notes)
    with pytest.raises(ji.InputError, match="between 0 and 1"):
        ji.Clusters(false_discovery_rate=5)
    with pytest.raises(ji.InputError, match="within a group"):
        ji.Clusters(within="varta")
