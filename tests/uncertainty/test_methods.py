"""The interval methods, on outputs whose true spread over the draws is known."""

import numpy as np
import pytest
from scipy import signal, stats

from jaxinput.inference.components.base import Source
from jaxinput.runners.base import Record, Runner
from jaxinput.runners.plans import under_draws
from jaxinput.uncertainty.experiment import Experiment
from jaxinput.uncertainty.intervals import shrinkage_interval
from jaxinput.uncertainty.methods import metamodel
from jaxinput.uncertainty.methods.base import interval_method
from jaxinput.uncertainty.moments import RunMoments
from jaxinput.uncertainty.notes import noise_notes

MANY_ROWS = 10**6


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def interval(runs, method):
    return interval_method(method).find(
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


class NoisyTruth(Runner):
    horizon, batch, features = 1, 2, None

    def __init__(self, truth, rng):
        self.truth, self.rng = truth, rng

    def run(self, plan):
        shape = len(plan.streams), len(plan.replications)
        runs = self.truth[plan.streams, None] + 2 * self.rng.normal(size=shape)
        return Record(plan.streams, {"y": runs}, np.zeros((*shape, 1)))

    def generator(self, purpose):
        return self.rng


def test_sequential_allocation_finds_skewed_ends_better_than_an_even_one(rng):
    def errors():
        truth, sources = rng.lognormal(0, 0.6, 400), (Source("data", MANY_ROWS, (0,)),)
        experiment = Experiment(NoisyTruth(truth, rng), ("x",), sources, 400, budget=2000)
        analysis = interval_method("sequential").analyse(experiment)
        assert analysis.tally.runs == analysis.tally.moments["y"].count_finite.sum() <= 2000
        found = analysis.findings["y"].interval
        even = experiment.run(under_draws(np.arange(400), range(5))).moments["y"]
        exact = shrinkage_interval(truth, np.float64(0), 0.95, MANY_ROWS)
        return (
            np.array([found, shrinkage_interval(even.mean, even.noises, 0.95, MANY_ROWS)]) - exact
        )

    in_rounds, evenly = np.mean([errors() ** 2 for _ in range(10)], axis=(0, 2))
    assert in_rounds < evenly


@pytest.mark.parametrize("hidden", [0, 2])
@pytest.mark.slow
def test_the_metamodel_owns_up_to_what_it_cannot_see(rng, hidden):
    def judged():
        seen = rng.normal(size=(1000, 2))
        truth = seen @ [1, 0.5] + 0.2 * seen[:, 0] ** 2 + hidden * rng.normal(size=1000)
        features = [seen / 2**0.5]
        design = metamodel.spread_out(features, 1000, 60)
        runs = RunMoments.of(truth[design, None] + 0.5 * rng.normal(size=(60, 2)))
        found = metamodel.metamodel_finding(features, 1000, design, runs, 0.95, MANY_ROWS, rng)
        assert bool(found.notes) == bool(hidden)
        content = np.mean((found.interval[0] < truth) & (truth < found.interval[1]))
        return content, np.mean((found.means - truth) ** 2), found.noise_variance

    content, error, stated = np.mean([judged() for _ in range(5)], axis=0)
    # Sixty points leave one interval's content an error of about 0.02.
    assert content == pytest.approx(0.95, abs=3 * 0.02 / 5**0.5)
    # A hidden part below the noise of a point, 0.125, cannot be ruled out, and so is allowed for.
    assert error / 2 < stated < max(2 * error, 0.125)
