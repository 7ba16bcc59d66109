import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.inference.rank_gibbs import RankSampler
from jaxinput.inference.ranks import rank
from jaxinput.numerics.streams import fast_key

PAIRS = np.triu_indices(3, 1)


def equicorrelated(generator, rows, inputs, correlation):
    common, own = generator.normal(size=(rows, 1)), generator.normal(size=(rows, inputs))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own


def prior_data_set(generator, rows):
    """A correlation matrix from the prior, and data from it with ties and gaps.

    Ties are cut at fixed ranks. The rank likelihood is then the exact likelihood of the data.
    """
    covariance = stats.invwishart(5, np.eye(3)).rvs(random_state=generator)
    scores = generator.multivariate_normal(np.zeros(3), covariance, rows)
    scores[generator.random(scores.shape) < 0.15] = np.nan
    ranks = stats.rankdata(scores, axis=0, nan_policy="omit")
    data = np.column_stack([np.exp(scores[:, 0]), (ranks[:, 1] - 1) // 3, ranks[:, 2] > 5])
    scale = np.sqrt(np.diag(covariance))
    return covariance / np.outer(scale, scale), np.where(np.isnan(scores), np.nan, data)


@jax.jit
@jax.vmap
def thinned_chain(key, data):
    sampler = RankSampler(jax.vmap(rank, in_axes=1)(data))
    start_key, noise_key = jax.random.split(fast_key(key))
    noise = sampler.noise(noise_key, 500)
    state, draws = jax.lax.scan(lambda s, n: sampler.sweep(s, n), sampler.start(start_key), noise)
    return draws[139::20], state.scores


def log_likelihood_like(correlation, data):
    """A statistic of both the matrix and the data, which a sampler that ignores data would fail."""
    centred = np.nan_to_num(
        stats.zscore(stats.rankdata(data, axis=1, nan_policy="omit"), axis=1, nan_policy="omit")
    )
    return np.einsum("s...ij,sri,srj->s...", correlation, centred, centred)


@pytest.mark.optimised
@pytest.mark.slow
def test_simulation_based_calibration_on_mixed_data_with_ties_and_gaps(key):
    generator = np.random.default_rng(0)
    truths, data = map(
        np.array, zip(*(prior_data_set(generator, 14) for _ in range(1500)), strict=True)
    )
    draws, scores = map(np.asarray, thinned_chain(jax.random.split(key, len(data)), data))

    def statistics(matrices):
        entries = np.moveaxis(matrices[..., *PAIRS], -1, 0)
        return [
            *entries,
            *abs(entries),
            np.linalg.det(matrices),
            log_likelihood_like(matrices, data),
        ]

    for drawn, true in zip(statistics(draws), statistics(truths), strict=True):
        places = np.bincount((drawn < true[:, None]).sum(axis=1), minlength=20)
        assert stats.chisquare(places.reshape(10, 2).sum(axis=1)).pvalue > 0.001

    values = data.transpose(0, 2, 1)
    lower_value = values[..., :, None] < values[..., None, :]
    assert (scores[..., :, None] <= scores[..., None, :])[lower_value].all()


def test_ranks_in_jax_equal_those_on_the_host_and_scipys():
    column = np.array([3, np.nan, 1, 3, 7, 1, np.nan, 3], np.float32)
    host, traced = rank(column), jax.jit(rank)(jnp.asarray(column))
    for ours, theirs in zip(host, traced, strict=True):
        np.testing.assert_allclose(ours, theirs)
    dense = stats.rankdata(column, "dense", nan_policy="omit") - 1
    np.testing.assert_array_equal(host.level, np.nan_to_num(dense, nan=8))
    np.testing.assert_array_equal(host.distinct, [1, 3, 7, 7, 7, 7, 7, 7])


@pytest.mark.optimised
@pytest.mark.slow
def test_a_binary_column_does_not_bias_the_correlation(key):
    generator = np.random.default_rng(1)
    means, naive = [], []
    for _ in range(20):
        scores = equicorrelated(generator, 1000, 2, 0.6)
        data = np.column_stack([stats.norm.cdf(scores[:, 0]), scores[:, 1] > 0])
        means.append(np.mean(np.asarray(ji.fit(key, data).correlation)[:, 0, 1]))
        normal_scores = stats.norm.ppf(stats.rankdata(data, axis=0) / 1001)
        naive.append(np.corrcoef(normal_scores.T)[0, 1])
    assert np.mean(means) == pytest.approx(0.6, abs=3 * float(stats.sem(means)))
    assert np.mean(naive) < 0.5


@pytest.mark.optimised
@pytest.mark.slow
def test_error_is_within_a_tenth_of_the_published_one(key):
    """Xie, Sun and Li (2015), Table 1, for 10 inputs and 100 rows."""
    generator, truth = np.random.default_rng(2), 0.6 + 0.4 * np.eye(10)
    errors = []
    for _ in range(12):
        draws = np.asarray(ji.fit(key, equicorrelated(generator, 100, 10, 0.6)).correlation)
        errors.append(np.linalg.norm(draws - truth, axis=(1, 2)).mean() / np.linalg.norm(truth))
    assert np.mean(errors) < 1.1 * 0.158 + 2 * stats.sem(errors)


@pytest.mark.optimised
@pytest.mark.slow
def test_chains_run_longer_until_good_enough(key):
    scores = equicorrelated(np.random.default_rng(3), 1000, 2, 0.9)
    data = scores > [1.0, 1.5]
    left_alone = ji.fit(key, data)
    assert left_alone.convergence.sweeps > 256
    assert left_alone.convergence.r_hat < 1.05
    assert left_alone.convergence.effective_draws >= 400
