"""Maximum likelihood and its reweighting, against SciPy and published fits."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxinput as ji
from jaxinput.inference.families.estimators import ESTIMATORS
from jaxinput.inference.families.likelihood import Cells, redraw_parameters
from jaxinput.inference.families.ranking import rank_families

ROWS = 100

# Each family in SciPy, from our parameters, and the parameters of the data.
TWINS = {
    "normal": (stats.norm, (1000, 2)),
    "lognormal": (lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), (1, 0.8)),
    "exponential": (lambda scale: stats.expon(scale=scale), (12,)),
    "gamma": (lambda shape, scale: stats.gamma(shape, scale=scale), (0.4, 3)),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, scale=scale), (1.5, 2e4)),
    "beta": (stats.beta, (0.6, 3)),
    "student": (stats.t, (3, -5, 2)),
    "logistic": (stats.logistic, (3, 0.01)),
    "log_logistic": (lambda shape, scale: stats.fisk(shape, scale=scale), (3, 5)),
    "gumbel": (stats.gumbel_r, (3, 2)),
    "lomax": (lambda shape, scale: stats.lomax(shape, scale=scale), (1.5, 10)),
    "bernoulli": (stats.bernoulli, (0.3,)),
    "poisson": (stats.poisson, (4,)),
    "geometric": (lambda chance: stats.geom(chance, loc=-1), (0.2,)),
    "negative_binomial": (stats.nbinom, (2, 0.2)),
}


def log_likelihood(family, parameters, values, weights=1):
    twin = TWINS[family][0](*parameters[: ESTIMATORS[family].free])
    each = twin.logpmf(values) if hasattr(twin.dist, "logpmf") else twin.logpdf(values)
    return (weights * each).sum()


def greatest(family, values, weights=1):
    truth = np.array(TWINS[family][1], float)
    return -optimize.minimize(
        lambda ratio: np.nan_to_num(
            -log_likelihood(family, truth * ratio, values, weights), nan=1e9
        ),
        np.ones(len(truth)),
        method="Nelder-Mead",
        options={"xatol": 1e-4, "fatol": 1e-5},
    ).fun


def best(family, values):
    return rank_families("x", np.asarray(values, float), None, [family]).ranking[0]


@pytest.mark.parametrize("family", TWINS)
@pytest.mark.slow
def test_the_estimate_and_its_draws_are_the_weighted_maxima(family):
    generator = np.random.default_rng(1)
    twin, truth = TWINS[family]
    values = twin(*truth).rvs(ROWS, random_state=generator).astype(float)
    values[:3] = np.nan
    ranked = rank_families("x", values, None, [family])
    fit, seen = ranked.ranking[0], values[3:]
    estimate = [value for _, value in fit.parameters]
    assert fit.log_likelihood == pytest.approx(log_likelihood(family, estimate, seen), abs=1e-8)
    assert fit.log_likelihood == pytest.approx(greatest(family, seen), abs=1e-3)

    weights = generator.exponential(size=(2, ROWS))
    redraw = partial(redraw_parameters, family, Cells.of(values), ranked.posterior.estimates[0])
    for drawn, own in zip(jax.jit(jax.vmap(redraw))(weights), weights[:, 3:], strict=True):
        reached = log_likelihood(family, np.asarray(drawn, float), seen, own)
        # A shortfall of 0.002 is a miss of about 0.06 standard errors.
        assert reached == pytest.approx(greatest(family, seen, own), abs=2e-3)


@pytest.mark.parametrize(("trials", "chance"), [(20, 0.4), (5, 0.9)])
def test_a_binomial_has_the_likeliest_trials(trials, chance):
    values = np.random.default_rng(2).binomial(trials, chance, ROWS)
    heights = [stats.binom(n, values.mean() / n).logpmf(values).sum() for n in range(5, 200)]
    fit = best("binomial", values)
    assert dict(fit.parameters)["trials"] == 5 + np.nanargmax(heights)
    assert fit.log_likelihood == pytest.approx(np.nanmax(heights))


def test_a_uniforms_ends_have_their_exact_posterior(key):
    values = np.random.default_rng(3).uniform(-3, 5, 12)
    posterior = rank_families("x", values, None, ["uniform"]).posterior
    weights = np.random.default_rng(4).exponential(size=(4000, 12))
    drawn = jax.jit(jax.vmap(partial(posterior.draw, key)))(weights)
    # Integrating (high − low) ** −rows over one end leaves a Lomax gap at the other.
    for gaps in (drawn.high - values.max(), values.min() - drawn.low):
        assert (
            stats.kstest(np.asarray(gaps), stats.lomax(10, scale=np.ptp(values)).cdf).pvalue > 1e-3
        )


@pytest.mark.parametrize("family", ["gamma", "lomax", "poisson", "negative_binomial"])
@pytest.mark.slow
def test_p_values_allow_for_the_estimates(family):
    twin, truth = TWINS[family]
    samples = twin(*truth).rvs((500, ROWS), random_state=np.random.default_rng(5))
    p_values = np.array([best(family, sample).p_value for sample in samples])
    for level in (0.05, 0.5):
        error = np.sqrt(level * (1 - level) / len(samples))
        assert (p_values < level).mean() == pytest.approx(level, abs=3.5 * error)


def test_published_fits_to_ground_beef(shared_data):
    values = ji.read_table(shared_data / "groundbeef.csv").values[:, 0]
    ranking = rank_families("x", values, None, ["lognormal", "weibull", "gamma"]).ranking
    gamma, weibull = (dict(fit.parameters) for fit in ranking[:2])
    assert (weibull["shape"], weibull["scale"]) == pytest.approx((2.186, 83.348), rel=5e-4)
    assert (gamma["shape"], 1 / gamma["scale"]) == pytest.approx((4.008, 0.05443), rel=5e-4)
    found = [fit.log_likelihood for fit in ranking]
    assert found == pytest.approx([-1253.625, -1255.225, -1261.319], abs=1e-3)


def test_published_fits_to_insurance_losses(shared_data):
    table = ji.read_table(shared_data / "loss_alae.tsv")
    for name, published in (("loss", (1.23766, 16228)), ("alae", (2.2230, 15134))):
        found = [value for _, value in best("lomax", table[name]).parameters]
        assert found == pytest.approx(published, rel=5e-4)
