"""The interval methods, on outputs whose true spread over the draws is known."""

import numpy as np
import pytest
from scipy import signal, stats

from jaxinput.analysis.estimate import interval_method
from jaxinput.analysis.moments import RunMoments
from jaxinput.analysis.replication import noise_notes

MANY_ROWS = 10**6


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def interval(runs, method):
    return interval_method(method).from_moments(
        RunMoments.of(runs), 0.95, MANY_ROWS, np.random.default_rng(1)
    )


def test_the_adjusted_interval_is_the_papers_algorithm(rng):
    draws, each = 250, 2
    runs = rng.normal(size=(draws, 1)) + 1.5 * rng.normal(size=(draws, each))
    means = runs.mean(axis=1)
    between, within = each * ((means - means.mean()) ** 2).sum(), ((runs.T - means) ** 2).sum()
    tau = ((each * draws - draws - 2) / (draws - 1) * between / within - 1) / each
    half_width = 1.959964 * runs.std(ddof=1) * np.sqrt(tau / (tau + 1))
    assert interval(runs, "adjusted").interval == pytest.approx(
        (runs.mean() - half_width, runs.mean() + half_width)
    )


def test_the_johnson_form_follows_a_skewed_output(rng):
    truth = stats.gamma(6)
    runs = truth.rvs((100_000, 1), rng) + 0.3 * rng.normal(size=(100_000, 2))
    johnson, normal = (interval(runs, m).interval for m in ("adjusted-johnson", "adjusted"))
    assert truth.cdf(johnson) == pytest.approx([0.025, 0.975], abs=0.003)
    assert truth.cdf(normal[0]) < 0.005


def test_noise_alone_is_floored_and_said_to_be_noise(rng):
    runs = rng.normal(size=(500, 2))
    runs -= runs.mean(axis=1, keepdims=True) / 2  # so that the paper's ratio is negative
    assert np.diff(interval(runs, "adjusted").interval) > 0.5
    (note,) = noise_notes({"y": RunMoments.of(runs)}, keeps_noise=False)
    assert "too short or too few to tell" in note and "floored" in note
    clear = RunMoments.of(runs + rng.normal(size=(500, 1)) * 2)
    assert not list(noise_notes({"y": clear}, keeps_noise=False))


def test_the_two_level_interval_adds_each_draws_noise_again(rng):
    found = interval(rng.normal(size=(50_000, 1)) + 4 * rng.normal(size=(50_000, 16)), "two-level")
    assert found.interval == pytest.approx(stats.norm(0, 3**0.5).interval(0.95), rel=0.02)
    assert (found.input_variance, found.noise_variance) == pytest.approx((1, 1), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.7])
def test_batch_means_cover_the_posterior_mean(rng, correlation):
    series = signal.lfilter([1], [1, -correlation], rng.normal(size=(400, 2000)))
    low, high = np.transpose([interval(row[:, None], "posterior-mean").interval for row in series])
    assert stats.binomtest(int(((low < 0) & (high > 0)).sum()), 400, 0.95).pvalue > 0.003


def test_a_quantile_comes_with_its_own_variance(rng):
    runs = rng.exponential(size=(2000, 400))
    runs[:5, :3] = np.inf
    found = RunMoments.of_quantile(runs, 0.9)
    assert found.count_finite.min() == 397
    assert found.mean.mean() == pytest.approx(np.log(10), abs=4 * stats.sem(found.mean))
    # The bootstrap variance of a quantile errs upwards, by a part in √(runs beyond it).
    assert found.noise == pytest.approx(9 / 400, rel=40**-0.5)
