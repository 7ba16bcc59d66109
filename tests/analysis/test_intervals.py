import numpy as np
import pytest
from scipy import stats

from jaxinput.analysis.intervals import direct_interval, shrinkage_interval, without_noise
from jaxinput.analysis.moments import RunMoments

NO_NOISE = np.float64(0)


def test_shrinkage_removes_the_noise_that_the_direct_interval_keeps():
    generator = np.random.default_rng(0)
    means = generator.normal(5, 1, 200_000) + generator.normal(0, 2, 200_000)
    # A 2.5% quantile of this many draws has a standard error of 0.006 standard deviations.
    assert direct_interval(means, 0.95) == pytest.approx([5 - 4.383, 5 + 4.383], abs=0.055)
    assert shrinkage_interval(means, np.float64(4), 0.95, 10**6) == pytest.approx(
        [3.04, 6.96], abs=0.07
    )


def test_noise_that_grows_with_the_output_is_taken_out_where_it_is():
    generator = np.random.default_rng(0)
    truths = generator.lognormal(0, 0.4, 200_000)
    runs = truths[:, None] * generator.lognormal(-0.18, 0.6, (len(truths), 4))
    moments, exact = RunMoments.of(runs), np.exp(0.4 * stats.norm.ppf([0.025, 0.975]))
    found, even = (
        direct_interval(without_noise(moments.mean, noises), 0.95) / exact - 1
        for noises in (moments.noises, np.float64(moments.noise))
    )
    assert even[0] > 0.1
    assert (abs(found) < even[0] / 2).all()


def test_pure_noise_still_gives_an_interval_that_holds_the_mean():
    samples = np.random.default_rng(1).normal(size=(200, 500))
    low, high = np.array(
        [shrinkage_interval(means, np.float64(1), 0.95, 100) for means in samples]
    ).T
    assert ((low < 0) & (high > 0)).all()


def test_a_normal_mean_from_few_rows_gets_students_interval():
    rows, spread = 12, np.sqrt(11 / 13)  # the Bayesian bootstrap's, in standard errors
    means = stats.norm(0, spread).ppf(np.arange(1, 100_000) / 100_000)
    assert shrinkage_interval(means, NO_NOISE, 0.95, rows) == pytest.approx(
        [-2.201, 2.201], abs=1e-3
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_skewed_mean_is_covered_where_plain_percentiles_fall_short(sign):
    generator = np.random.default_rng(3)
    weights = generator.dirichlet(np.ones(30), 1000)
    samples = sign * generator.exponential(size=(3000, 30)) @ weights.T

    def coverage(interval):
        low, high = np.array([interval(means) for means in samples]).T
        return np.mean((low < sign) & (sign < high))

    error = np.sqrt(0.95 * 0.05 / len(samples))
    assert coverage(lambda means: direct_interval(means, 0.95)) < 0.95 - 4 * error
    corrected = coverage(lambda means: shrinkage_interval(means, NO_NOISE, 0.95, 30))
    assert corrected == pytest.approx(0.95, abs=4 * error)


def test_moments_merge_and_pool_around_failures():
    values = 1e9 + np.random.default_rng(2).normal(size=(4, 30))
    values[0, :12], values[1, 20] = np.nan, np.inf
    moments = RunMoments.of(values[:, :10]).merged(RunMoments.of(values[:, 10:]))
    finite = np.ma.masked_invalid(values)
    np.testing.assert_array_equal(moments.count_finite, finite.count(axis=1))
    np.testing.assert_allclose(moments.mean, finite.mean(axis=1), rtol=1e-14)
    np.testing.assert_allclose(
        moments.squares / moments.count_finite, finite.var(axis=1), rtol=1e-5
    )
    assert moments.pooled().noise == pytest.approx(finite.var(ddof=1) / finite.count(), rel=1e-5)
