from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxinput.inference.factor_gibbs import FactorSampler
from jaxinput.inference.ranks import rank
from jaxinput.numerics.streams import fast_key

pytestmark = pytest.mark.optimised

INPUTS, FACTORS, ROWS = 4, 2, 10
PAIRS = np.triu_indices(INPUTS, 1)
GUESS = np.full((FACTORS, INPUTS), 0.3, np.float32)


def prior_data_set(generator, prior_scale):
    """Loadings from the prior, and data with gaps and with ties that are cut at fixed ranks."""
    shape, scales = (INPUTS, FACTORS), prior_scale or generator.lognormal(size=FACTORS)
    sizes = scales * stats.lomax(3).rvs(shape, random_state=generator)
    loadings = sizes * generator.choice([-1, 1], shape)
    covariance = loadings @ loadings.T + np.eye(INPUTS)
    scores = generator.multivariate_normal(np.zeros(INPUTS), covariance, ROWS)
    scores[1:][generator.random((ROWS - 1, INPUTS)) < 0.1] = np.nan
    ranks = stats.rankdata(scores, axis=0, nan_policy="omit")
    data = np.column_stack([scores[:, :2], (ranks[:, 2] - 1) // 3, ranks[:, 3] > 6])
    standard = loadings / np.sqrt(np.diag(covariance))[:, None]
    return standard, np.where(np.isnan(scores), np.nan, data)


def assert_calibrated(key, build, sets, sweeps, kept, prior_scale=None, side_by_side=True):
    """``kept`` picks nine draws, which leave the truth ten places."""
    generator = np.random.default_rng(0)
    each = (prior_data_set(generator, prior_scale) for _ in range(sets))
    truths, data = map(np.array, zip(*each, strict=True))

    def chain(given):
        sampler = build(jax.vmap(rank, in_axes=1)(given[1]))
        start_key, noise_key = jax.random.split(fast_key(given[0]))
        noise = sampler.noise(noise_key, sweeps)
        draws = jax.lax.scan(lambda s, n: sampler.sweep(s, n), sampler.start(start_key), noise)[1]
        return draws[kept, :INPUTS]

    run = jax.jit(jax.vmap(chain) if side_by_side else partial(jax.lax.map, chain))
    draws = np.asarray(run((jax.random.split(key, sets), data)))
    centred = np.nan_to_num(stats.rankdata(data, axis=1, nan_policy="omit") - 5)

    def statistics(loadings):
        matrices = loadings @ loadings.mT
        entries = np.moveaxis(matrices[..., *PAIRS], -1, 0)
        with_data = np.einsum("s...ij,sri,srj->s...", matrices, centred, centred)
        shared = (loadings**2).sum(axis=-1)
        return [*entries, abs(entries).sum(axis=0), shared.sum(axis=-1), shared[..., 3], with_data]

    for drawn, true in zip(statistics(draws), statistics(truths), strict=True):
        places = np.bincount((drawn < true[:, None]).sum(axis=1), minlength=10)
        assert stats.chisquare(places).pvalue > 0.001


def test_gibbs_is_calibrated_on_mixed_data_with_ties_and_gaps(key):
    def build(ranks):
        return FactorSampler(ranks, GUESS, ties=jnp.array([0, 4, 1, 0]))

    assert_calibrated(key, build, 500, 320, slice(119, None, 25))


@pytest.mark.slow
@pytest.mark.parametrize("prior_scale", [None, 1.0])
def test_gibbs_is_calibrated_without_the_move_past_ties(key, prior_scale):
    def build(ranks):
        return FactorSampler(ranks, GUESS, prior_scale=prior_scale)

    assert_calibrated(key, build, 1500, 640, slice(239, None, 50), prior_scale)
