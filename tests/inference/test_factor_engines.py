from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxinput as ji
from jaxinput.inference.methods.factor_gibbs import FactorSampler
from jaxinput.inference.methods.factor_nuts import NutsSampler, RankOrder
from jaxinput.inference.methods.factor_prior import DoublePareto, NormalLaw
from jaxinput.inference.ranks import rank
from jaxinput.numerics.streams import fast_key

pytestmark = pytest.mark.optimised

INPUTS, FACTORS, ROWS = 4, 2, 10
PAIRS = np.triu_indices(INPUTS, 1)
PARETO = stats.lomax(3)
GUESS = np.full((FACTORS, INPUTS), 0.3, np.float32)


def prior_data_set(generator, prior_scale, sizes):
    """Loadings from the prior, and data with gaps and with ties that are cut at fixed ranks."""
    shape, scales = (INPUTS, FACTORS), prior_scale or generator.lognormal(size=FACTORS)
    sizes = scales * sizes.rvs(shape, random_state=generator)
    loadings = sizes * generator.choice([-1, 1], shape)
    covariance = loadings @ loadings.T + np.eye(INPUTS)
    scores = generator.multivariate_normal(np.zeros(INPUTS), covariance, ROWS)
    scores[1:][generator.random((ROWS - 1, INPUTS)) < 0.1] = np.nan
    ranks = stats.rankdata(scores, axis=0, nan_policy="omit")
    data = np.column_stack([scores[:, :2], (ranks[:, 2] - 1) // 3, ranks[:, 3] > 6])
    standard = loadings / np.sqrt(np.diag(covariance))[:, None]
    return standard, np.where(np.isnan(scores), np.nan, data)


def assert_calibrated(
    key, build, sets, sweeps, kept, prior_scale=None, side_by_side=True, sizes=PARETO
):
    """``kept`` picks nine draws, which leave the truth ten places."""
    generator = np.random.default_rng(0)
    each = (prior_data_set(generator, prior_scale, sizes) for _ in range(sets))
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


@pytest.mark.slow
def test_gibbs_is_calibrated_on_mixed_data_with_ties_and_gaps(key):
    def build(ranks):
        return FactorSampler(ranks, GUESS, ties=jnp.array([0, 4, 1, 0]))

    assert_calibrated(key, build, 500, 320, slice(119, None, 25))


@pytest.mark.slow
@pytest.mark.parametrize("prior_scale", [None, 1.0])
def test_gibbs_is_calibrated_without_the_move_past_ties(key, prior_scale):
    def build(ranks):
        return FactorSampler(ranks, GUESS, law=DoublePareto(prior_scale))

    assert_calibrated(key, build, 1500, 640, slice(239, None, 50), prior_scale)


@pytest.mark.slow
def test_gibbs_is_calibrated_with_normal_loadings(key):
    def build(ranks):
        return FactorSampler(ranks, GUESS, jnp.array([0, 4, 1, 0]), NormalLaw())

    assert_calibrated(key, build, 400, 320, slice(119, None, 25), 1.0, sizes=stats.halfnorm())


@pytest.mark.parametrize(
    "sets", [pytest.param(120, marks=pytest.mark.slow), pytest.param(300, marks=pytest.mark.long)]
)
def test_nuts_is_calibrated_on_mixed_data_with_ties_and_gaps(key, sets):
    def build(ranks):
        return NutsSampler(ranks, RankOrder.of(ranks.level, ROWS, has_ties=True), GUESS)

    assert_calibrated(key, build, sets, 200, slice(135, None, 8), side_by_side=False)


@pytest.mark.long
@pytest.mark.parametrize("loadings", ["pareto", "normal"])
def test_the_engines_agree(key, loadings):
    generator = np.random.default_rng(1)
    data = generator.normal(size=(25, 1)) * [1, -1, 0.5] + generator.normal(size=(25, 3))
    data[:, 1], data[:4, 2] = np.round(data[:, 1]), np.nan
    engines = ji.FactorGibbs(1, loadings=loadings), ji.FactorNuts(1, loadings=loadings)
    fits = [ji.fit(key, data, dependence=engine) for engine in engines]
    assert any(note.startswith("NUTS diverged in") for note in fits[1].notes)
    assert all(fit.convergence.converged for fit in fits)
    gibbs, nuts = (np.asarray(fit.correlation) for fit in fits)
    error = gibbs.std(axis=0) * sum(1 / fit.convergence.effective_draws for fit in fits) ** 0.5
    for summary in (np.mean, np.std):
        assert (abs(summary(gibbs, axis=0) - summary(nuts, axis=0)) <= 4 * error).all()
    # The estimates rest on the latent scores, of which 128 states are kept.
    gap = fits[0].model.correlation("base") - fits[1].model.correlation("base")
    assert (abs(gap) <= 4 * gibbs.std(axis=0) * (2 / 128) ** 0.5).all()


@pytest.mark.slow
def test_the_public_model_can_be_extended(key):
    generator = np.random.default_rng(2)
    cause = generator.normal(size=40)
    data = np.round(2 * cause[:, None] + generator.normal(size=(40, 4)))
    outcome = 3 * cause + 0.5 * generator.normal(size=40)

    def extended():
        _, factors = ji.factor_model(data)
        effect = numpyro.sample("effect", distributions.Normal(0, 5))
        numpyro.sample("outcome", distributions.Normal(effect * factors[:, 0], 0.5), obs=outcome)

    chains = MCMC(NUTS(extended), num_warmup=200, num_samples=300, progress_bar=False)
    chains.run(key)
    draws = chains.get_samples()
    effects = draws["effect"] * np.sign(draws["loadings"][:, 0, 0])
    assert abs(effects.mean() - 3) < 3 * effects.std() < 1.5


def test_bad_options_are_refused():
    with pytest.raises(ji.InputError, match="prior_scale must be a positive"):
        ji.FactorNuts(prior_scale=0)
    with pytest.raises(ji.InputError, match="prior of the loadings 'gaussian'"):
        ji.FactorGibbs(loadings="gaussian")
    with pytest.raises(ji.InputError, match="number of factors"):
        ji.factor_model(np.eye(3), factors=0)
