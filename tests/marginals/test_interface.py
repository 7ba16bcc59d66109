import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxinput as ji
from jaxinput.marginals.empirical import Histogram

m = ji.marginals


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: m.Gamma(0), "Gamma shape must be above 0"),
        (lambda: m.Normal([1, 2]), "one number"),
        (lambda: m.Weibull("two"), "numeric"),
        (lambda: m.Uniform(3, 3), "below high"),
        (lambda: m.Pert(0, 5, 4), "mode must lie between"),
        (lambda: m.Binomial(2.5, 0.5), "whole number"),
        (lambda: m.Bernoulli(1.5), "at most 1"),
        (lambda: m.DiscreteUniform(3, 2), "at most high"),
        (lambda: m.Discrete([2, 1]), "increasing"),
        (lambda: m.Discrete([1, 2], [0, 0]), "positive weight"),
        (lambda: m.Johnson("SV", 0, 1), "Johnson kind"),
        (lambda: m.Bezier([0, 1, 2], [0, 0.5, 0.9]), "from 0 to 1"),
        (lambda: m.GeneralisedLambda(0, 1, -0.1, 0.3), "no distribution"),
        (lambda: m.KernelEstimate([7, 7, 7]), "two different values"),
        (lambda: m.Truncated(m.Exponential(), -2, -1), "no probability"),
        (lambda: m.Truncated(m.Gamma(2), 200), "too far out"),
        (lambda: m.ZeroInflated(m.Exponential(), 1), "below 1"),
        (lambda: m.Mixture([m.Normal()], [1, 2]), "as many weights"),
        (lambda: m.Shifted("gamma", 1), "frozen SciPy"),
        (lambda: m.Normal().as_table(), "not discrete"),
        (lambda: m.Normal().cdf("one"), "takes numbers"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ji.InputError, match=message):
        build()


def test_tables_are_built_under_vmap_for_every_shape(precision):
    shapes, scores = np.geomspace(0.05, 1000, 60).astype(precision), np.linspace(-2, 5, 57)
    found = jax.jit(jax.vmap(lambda shape: m.Gamma(shape).from_score(scores)))(shapes)
    expected = stats.gamma(shapes[:, None].astype(float)).isf(ndtr(-scores))
    np.testing.assert_allclose(found, expected, rtol=1e-4 if precision == "float32" else 1e-6)


def test_a_quantile_on_a_step_is_that_step(precision):
    counts = np.arange(12)
    probabilities = np.append(stats.poisson(3).cdf(counts), [0, 1, 1.5])
    found = m.Poisson(3.0).quantile(probabilities)
    np.testing.assert_array_equal(found, [*counts, 0, np.inf, np.nan])


def test_certain_counts_are_constant():
    for certain, value in [(m.Binomial(5, 1), 5), (m.Binomial(5, 0), 0), (m.Geometric(1), 0)]:
        np.testing.assert_array_equal(certain.from_score([-5, 0, 5]), value)
        np.testing.assert_allclose(np.exp(certain.log_prob([value, 3])), [1, 0], atol=1e-5)


def test_a_far_outlier_has_a_finite_score():
    assert m.Normal().to_score(50) == pytest.approx(50, rel=1e-5)
    assert m.Exponential().to_score(-stats.norm.logsf(50)) == pytest.approx(50, rel=1e-5)


def test_a_histogram_keeps_its_atom():
    values, exact = jnp.array([1.0, 2, 4]), jnp.array([False, True, False])
    histogram = jax.jit(Histogram.from_values)(values, jnp.ones(3), exact)
    np.testing.assert_allclose(histogram.cdf([0, 1, 1.9, 2, 4, 9]) * 6, [0, 1, 2, 4, 5, 6], 1e-6)
    np.testing.assert_allclose(np.exp(histogram.log_prob([1, 1.9, 2, 5])) * 6, [2, 0, 2, 1], 1e-6)
    assert histogram.mean() == pytest.approx(7 / 3)
    assert histogram.variance() == pytest.approx(14 / 9 + (1 + 4) / 12 / 3)


def test_zero_inflation_leaves_an_atom_between_two_tails():
    inflated = m.ZeroInflated(m.Normal(1, 2), 0.5)
    expected = [stats.norm(1, 2).ppf(0.1), 0, 0, stats.norm(1, 2).ppf(0.9)]
    np.testing.assert_allclose(inflated.quantile([0.05, 0.2, 0.6, 0.95]), expected, rtol=1e-5)
    expected = [0.5, stats.norm(1, 2).pdf(3) / 2]
    np.testing.assert_allclose(np.exp(inflated.log_prob([0, 3])), expected, rtol=1e-5)
    assert inflated.variance() == pytest.approx(2.25)


def test_a_mixture_can_hold_atoms_and_gaps():
    mixture = m.Mixture([m.Uniform(0, 1), m.Discrete([0.5]), m.Uniform(3, 5)], [1, 1, 2])
    found = mixture.quantile([0.1, 0.2, 0.3, 0.45, 0.75])
    np.testing.assert_allclose(found, [0.4, 0.5, 0.5, 0.8, 4], rtol=1e-5)
    assert found[1] == found[2] == 0.5
    np.testing.assert_allclose(np.exp(mixture.log_prob([0.5, 2, 4])), [0.25, 0, 0.25], rtol=1e-5)


def test_a_fractional_shift_keeps_every_atom():
    for base in (m.DiscreteUniform(1, 3), m.Discrete([0.1, 0.7, 1.3])):
        shifted = m.Shifted(base, 7.3)
        atoms = shifted.as_table().values[:3]
        np.testing.assert_allclose(shifted.cdf(atoms), [1 / 3, 2 / 3, 1], rtol=1e-6)
        np.testing.assert_allclose(shifted.log_prob(atoms), -np.log(3), rtol=1e-6)


def test_wrappers_know_which_moments_are_infinite():
    heavy = m.Lomax(1.5)
    assert m.Truncated(heavy, low=1).variance() == np.inf
    assert m.Mixture([heavy, m.Normal()]).variance() == np.inf
    expected = stats.lomax(1.5).expect(ub=10, conditional=True)
    assert m.Truncated(heavy, high=10).mean() == pytest.approx(expected, rel=1e-4)


def test_a_kernel_estimate_keeps_the_mean_and_variance(key):
    values = np.random.default_rng(0).gamma(2, size=200)
    rows = 400_000
    draws = np.asarray(ji.InputModel([m.KernelEstimate(values)]).sample(key, rows), dtype=float)
    squares = (draws - values.mean()) ** 2
    assert draws.mean() == pytest.approx(values.mean(), abs=4 * draws.std() / rows**0.5)
    assert squares.mean() == pytest.approx(values.var(), abs=4 * squares.std() / rows**0.5)
