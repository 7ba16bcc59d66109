from functools import partial

import jax
import numpy as np
import pytest
from scipy import signal, stats

from jaxinput.inference.methods.series_samplers import (
    OwnLagSampler,
    ScoreIntervals,
    VarSampler,
    own_lag_parts,
    var_parts,
)
from jaxinput.numerics.streams import fast_key

pytestmark = pytest.mark.optimised

CUTS = np.array([-np.inf, -0.8, 0.3, 1.0, np.inf])


def observe(generator, scores):
    """The first column is seen exactly and the second between cuts. A tenth of cells are gaps."""
    level = np.searchsorted(CUTS, scores[:, 1])
    lower = np.stack([scores[:, 0], CUTS[level - 1]], axis=1)
    upper = np.stack([scores[:, 0], CUTS[level]], axis=1)
    seen = generator.random(scores.shape) > 0.1
    bounds = np.where(seen, lower, -np.inf), np.where(seen, upper, np.inf)
    loose = np.tile(np.int32([0, 1]), (len(scores), 1))
    hidden = np.where(seen, scores, np.nan)
    moments = np.nanmean(hidden, axis=2), np.nanstd(hidden, axis=2)
    return ScoreIntervals(*bounds, np.zeros(scores.shape), loose), *moments


def chains(key, build, intervals, sweeps, kept):
    def chain(key, intervals):
        sampler = build(intervals)
        start_key, noise_key = jax.random.split(fast_key(key))
        noise = sampler.noise(noise_key, sweeps)
        state, draws = jax.lax.scan(
            lambda *step: sampler.sweep(*step), sampler.start(start_key), noise
        )
        return draws[kept], state.scores

    keys = jax.random.split(key, len(intervals.lower))
    draws, scores = map(
        np.asarray,
        jax.jit(lambda *both: jax.lax.map(lambda one: chain(*one), both))(keys, intervals),
    )
    assert ((intervals.lower - 1e-5 <= scores) & (scores <= intervals.upper + 1e-5)).all()
    return draws


def assert_uniform_ranks(drawn, true):
    """Nine draws leave the truth ten places."""
    places = np.bincount((drawn < true[:, None]).sum(axis=1), minlength=10)
    assert stats.chisquare(places.reshape(5, 2).sum(axis=1)).pvalue > 0.001


@pytest.mark.slow
def test_simulation_based_calibration_of_a_second_order_process_with_ties_and_gaps(key):
    generator, sets, rows = np.random.default_rng(0), 600, 20
    covariance = stats.invwishart(4, np.eye(2)).rvs(20 * sets, random_state=generator)
    weights = np.linalg.cholesky(covariance) @ generator.normal(size=(20 * sets, 2, 5))
    step = np.concatenate([weights[..., :4], np.tile(np.eye(2, 4), (20 * sets, 1, 1))], axis=1)
    kept = np.flatnonzero(abs(np.linalg.eigvals(step)).max(axis=1) < 1)[:sets]
    covariance, weights = covariance[kept], weights[kept]
    scores = generator.normal(size=(sets, 2, rows))
    for row in range(2, rows):
        past = np.hstack([scores[..., row - 1], scores[..., row - 2], np.ones((sets, 1))])
        shock = np.linalg.cholesky(covariance) @ scores[..., row, None]
        scores[..., row] = (weights @ past[..., None] + shock)[..., 0]
    intervals, mean, spread = observe(generator, scores)

    build = partial(VarSampler, order=2, ridge=1.0)
    draws = chains(key, build, intervals, 340, slice(99, None, 30))
    # The draws are in units of the observed scores, so these depend on the latent scores too.
    slopes = np.stack([weights[..., :2], weights[..., 2:4]], axis=1)
    intercept = weights[..., 4] - mean + (slopes.sum(axis=1) @ mean[..., None])[..., 0]
    truths = (
        slopes * (spread[:, None] / spread[..., None])[:, None],
        intercept / spread,
        covariance / (spread[:, None] * spread[..., None]),
    )
    for drawn, true in zip(var_parts(draws), truths, strict=True):
        drawn, true = drawn.reshape(sets, 9, -1), true.reshape(sets, -1)
        for entry in range(true.shape[1]):
            assert_uniform_ranks(drawn[..., entry], true[:, entry])
            assert_uniform_ranks(abs(drawn[..., entry]), abs(true[:, entry]))


@pytest.mark.slow
def test_own_lag_draws_are_calibrated_over_processes_with_ties_and_gaps(key):
    """They come from a bootstrap, which has no prior and is exact only for long series."""
    generator, sets, rows = np.random.default_rng(1), 200, 600
    partials, links = generator.uniform(-0.7, 0.7, (sets, 2)), generator.uniform(-0.7, 0.7, sets)
    noise = generator.normal(size=(sets, 2, rows + 50))
    noise[:, 1] = links[:, None] * noise[:, 0] + np.sqrt(1 - links**2)[:, None] * noise[:, 1]
    pairs = zip(partials.ravel(), noise.reshape(2 * sets, -1), strict=True)
    scores = np.array([signal.lfilter([np.sqrt(1 - r**2)], [1, -r], e)[50:] for r, e in pairs])
    intervals, mean, spread = observe(generator, scores.reshape(sets, 2, rows))

    build = partial(OwnLagSampler, order=2)
    draws = chains(key, build, intervals, 52, slice(19, None, 4))
    drawn_partials, means, scales, factors = own_lag_parts(draws)
    for column in range(2):
        assert_uniform_ranks(drawn_partials[..., 0, column], partials[:, column])
        assert_uniform_ranks(drawn_partials[..., 1, column], np.zeros(sets))
        assert_uniform_ranks(means[..., column], (-mean / spread)[:, column])
        assert_uniform_ranks(scales[..., column], 1 / spread[:, column])
    assert_uniform_ranks(factors[..., 1, 0], links)
