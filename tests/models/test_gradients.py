import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.dependence import Gaussian
from jaxinput.marginals import Bernoulli, Exponential, Gamma, Lognormal, Normal, Poisson, Uniform
from jaxinput.models import expectation
from jaxinput.models.specification import norta


def pair(value):
    return [[1, value], [value, 1]]


def joined(marginals, base):
    return ji.InputModel(marginals, Gaussian.from_correlation(pair(base)))


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])


def assert_unbiased(estimates, truth):
    error = np.std(estimates, axis=0) / np.sqrt(len(estimates))
    assert (error < 0.02).all()
    assert (np.abs(np.mean(estimates, axis=0) - truth) <= 4 * error + 1e-6).all()


@pytest.mark.parametrize("method", ["random", "sobol", "latin-hypercube"])
def test_the_gradient_of_a_sample_reaches_the_parameters_and_the_base_correlation(key, method):
    def mean_product(point, key):
        model = joined([Lognormal(0.0, point[0]), Lognormal(0.0, 0.3)], point[1])
        return model.sample(key, 2048, method=method).prod(axis=1).mean()

    slopes = jax.jit(jax.vmap(jax.grad(mean_product), (None, 0)))
    mean = np.exp((0.4**2 + 0.3**2) / 2 + 0.5 * 0.4 * 0.3)
    truth = mean * np.array([0.4 + 0.5 * 0.3, 0.4 * 0.3])
    assert_unbiased(slopes(jnp.array([0.4, 0.5]), jax.random.split(key, 30)), truth)


def test_the_gradient_of_matching_has_the_lognormal_closed_form(precision):
    def matched(point):
        return norta([Lognormal(0.0, point[0])] * 2, pair(point[1])).dependence.correlation[0, 1]

    def exact(point):
        return np.log1p(point[1] * np.expm1(point[0] ** 2)) / point[0] ** 2

    point, both = np.array([0.8, -0.3]), jax.jit(jax.value_and_grad(matched))
    value, slopes = both(point)
    assert value == pytest.approx(exact(point), abs=2e-5)
    np.testing.assert_allclose(slopes, differences(exact, point), rtol=2e-4)
    assert np.isnan(np.hstack(both(np.array([0.8, -0.9])))).all()


@pytest.mark.parametrize(
    ("measure", "marginals"),
    [
        ("pearson", lambda p: [Gamma(p[0]), Bernoulli(p[1])]),
        ("spearman", lambda p: [Exponential(p[0]), Bernoulli(p[1])]),
        ("kendall", lambda p: [Exponential(p[0]), Uniform(0.0, p[1])]),
    ],
)
@pytest.mark.slow
def test_the_gradient_of_matching_agrees_with_differences_on_the_host(measure, marginals, float64):
    def matched(point):
        return norta(marginals(point), pair(point[2]), measure).dependence.correlation[0, 1]

    point = np.array([2.0, 0.7, 0.4])
    value, slopes = jax.jit(jax.value_and_grad(matched))(point)
    assert value == pytest.approx(float(matched(point)), abs=1e-5)
    np.testing.assert_allclose(slopes, differences(matched, point, 1e-3), atol=5e-5)


def test_kendall_with_ties_is_not_matched_under_tracing():
    with pytest.raises(ji.InputError, match="Call norta outside"):
        jax.jit(lambda target: norta([Bernoulli(0.5)] * 2, pair(target), "kendall"))(0.2)


def test_the_plain_gradient_of_a_discrete_input_is_0(key):
    def mean(chance):
        return ji.InputModel([Bernoulli(chance)]).sample(key, 100).mean()

    assert jax.grad(mean)(0.3) == 0


@pytest.mark.slow
def test_expectation_has_an_unbiased_gradient_even_from_two_replications(key):
    def simulate(key, inputs):
        return {"product": inputs.prod(axis=1).sum() + jax.random.normal(key)}

    def estimate(point, key):
        model = joined([Bernoulli(point[0]), Normal(point[1], point[2])], point[3])
        return expectation(key, model, simulate, 2, replications=2)["product"]

    def exact(point):
        chance, mean, spread, base = point
        return 2 * (chance * mean + spread * base * stats.norm.pdf(stats.norm.ppf(chance)))

    point, keys = np.array([0.3, 1.0, 0.5, 0.6]), jax.random.split(key, 400_000)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(point, keys)
    assert_unbiased(values, exact(point))
    assert_unbiased(slopes, differences(exact, point))


@pytest.mark.long
def test_expectation_differentiates_an_event_of_two_counts(key):
    def estimate(point, key):
        model = joined([Poisson(point[0]), Bernoulli(point[1])], point[2])
        return expectation(key, model, lambda _, x: (x[0, 0] <= 2) & (x[0, 1] == 0))

    def exact(point):
        corner = stats.norm.ppf([stats.poisson.cdf(2, point[0]), 1 - point[1]])
        return stats.multivariate_normal(cov=pair(point[2])).cdf(corner)

    point = np.array([3.0, 0.4, -0.5])
    slopes = jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(point, jax.random.split(key, 40))
    assert_unbiased(slopes, differences(exact, point, 1e-3))


@pytest.mark.parametrize("first", [Exponential, Bernoulli])
@pytest.mark.slow
def test_the_gradient_of_log_prob(first, float64):
    def total(point, rows):
        return joined([first(point[0]), Exponential(point[1])], point[2]).log_prob(rows).sum()

    point, both = np.array([0.4, 2.0, 0.6]), jax.jit(jax.value_and_grad(total))
    rows = np.array([[1, 0.3], [0 if first is Bernoulli else 0.1, 5]])
    expected = differences(lambda point: both(point, rows)[0], point)
    np.testing.assert_allclose(both(point, rows)[1], expected, rtol=1e-6)
    for edges in ([[0.0, 0], [1, 1e3]], [[-1.0, 1], [1, -1]]):
        assert np.isfinite(both(point, np.array(edges))[1]).all()


@pytest.mark.slow
def test_the_gradient_of_a_conditional_sample(key, float64):
    def mean(point, given):
        base = [[1, 0.2, point[1]], [0.2, 1, 0.1], [point[1], 0.1, 1]]
        marginals = [Bernoulli(point[0]), Bernoulli(0.5), Normal()]
        model = ji.InputModel(marginals, Gaussian.from_correlation(base))
        return model.sample(key, 100, given=given)[:, 2].mean()

    point, both = np.array([0.3, 0.6]), jax.jit(jax.value_and_grad(mean))
    expected = differences(lambda point: both(point, {"x0": 1.0})[0], point)
    np.testing.assert_allclose(both(point, {"x0": 1.0})[1], expected, rtol=1e-6)
    value, slopes = both(point, {"x0": 1.0, "x1": 0.0})
    assert np.isfinite(value)
    assert np.isnan(slopes).all()


@pytest.mark.slow
def test_numpyro_samples_a_model_and_infers_its_correlation(key):
    import numpyro
    from numpyro.infer import MCMC, NUTS

    def program(rows=None):
        base = numpyro.sample("base", numpyro.distributions.Uniform(-1, 1))
        with numpyro.plate("rows", 50):
            return numpyro.sample("x", joined([Lognormal()] * 2, base).to_numpyro(), obs=rows)

    rows = numpyro.handlers.seed(numpyro.handlers.condition(program, {"base": 0.6}), key)()
    assert rows.shape == (50, 2)
    chain = MCMC(NUTS(program), num_warmup=200, num_samples=2000, progress_bar=False)
    chain.run(key, rows)
    draws = np.asarray(chain.get_samples()["base"])

    grid = np.linspace(-0.99, 0.99, 199)
    logs = [stats.multivariate_normal(cov=pair(r)).logpdf(np.log(rows)).sum() for r in grid]
    exact = np.average(grid, weights=np.exp(logs - np.max(logs)))
    error = draws.std() / np.sqrt(numpyro.diagnostics.effective_sample_size(draws[None]))
    assert draws.mean() == pytest.approx(exact, abs=4 * error)
