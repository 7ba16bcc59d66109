"""The level's posterior, against dense algebra and against histories whose level is known."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from jaxinput.inference.checks.evidence import centred_ranks
from jaxinput.inference.history.cycles import shown_cycle
from jaxinput.inference.history.level import Terms, level_models


def fitted(heights, given=None):
    none = np.zeros((len(heights), 0))
    ((_, models),) = level_models(heights[:, None], Terms(none, none if given is None else given))
    return models


def test_banded_algebra_agrees_with_dense_matrices_across_gaps():
    generator = np.random.default_rng(0)
    heights = generator.normal(size=60).cumsum()
    heights[[0, 7, 8, 9, 30]] = np.nan
    fit = fitted(heights)
    rows = np.flatnonzero(~np.isnan(heights))
    lags = np.abs(rows[:, None] - rows)
    columns = np.column_stack([fit.series.design, heights])[rows]
    for case in (0, 3, 57, 101, -1):
        step, retention, memory = fit.cases.at(case)
        level = step**2 / (1 - retention**2) * retention**lags
        covariance = level + memory**lags
        weighted = np.linalg.solve(covariance, columns)
        variance = level[-1, -1] - level[-1] @ np.linalg.solve(covariance, level[-1])
        dense = (
            columns.T @ weighted,
            np.linalg.slogdet(covariance)[1],
            level[-1] @ weighted,
            variance,
        )
        for banded, expected in zip(fit.smoothed, dense, strict=True):
            np.testing.assert_allclose(banded[case], expected, rtol=1e-5, atol=1e-7)


def test_todays_level_and_a_known_columns_effect_are_calibrated():
    """The truth's rank among the samples is uniform, for levels like those of the prior."""
    generator = np.random.default_rng(1)
    ranks = []
    for _ in range(150):
        level = np.exp(generator.uniform(np.log(0.04), 0)) * generator.normal(size=100).cumsum()
        known = generator.normal(size=(100, 1))
        effect = 0.5 * generator.normal()
        noise = lfilter([1], [1, -generator.uniform(0, 0.6)], generator.normal(size=100))
        fit = fitted(level + noise + effect * known[:, 0], known)
        samples = fit.fit(200, may_move=True).samples(generator.normal(size=(200, 3)))
        today = samples.coefficients[:, 0] + samples.departure
        today += samples.doubt * generator.normal(size=200)
        ranks.append([(today < level[-1]).mean(), (samples.coefficients[:, 2] < effect).mean()])
    assert (stats.kstest(ranks, "uniform").pvalue > 0.001).all()


@pytest.mark.parametrize("memory", [0, 0.7])
def test_a_steady_series_seldom_seems_to_move_and_a_step_does(memory):
    generator = np.random.default_rng(2)
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], generator.normal(size=(60, 200)))
    assert np.mean([fitted(series).evidence_of_moving > 0 for series in noise]) < 0.15
    stepped = noise[:20] + 3 * (np.arange(200) > 120)
    assert np.mean([fitted(series).evidence_of_moving > 0 for series in stepped]) > 0.8


def test_a_drawn_path_leaves_the_noise_its_variance_in_sums_and_the_mean_path_does_not():
    generator = np.random.default_rng(3)
    variances = []
    for _ in range(12):
        heights = 0.3 * generator.normal(size=1000).cumsum() + generator.normal(size=1000)
        fit = fitted(heights).fit(1, may_move=True)
        paths = [fit.path(size * generator.normal(size=1000)) for size in (0, 1)]
        variances.append((heights - paths).reshape(2, -1, 20).sum(axis=2).var(axis=1) / 20)
    of_the_mean, drawn = (np.mean(variances, axis=0) - 1) / stats.sem(variances)
    assert of_the_mean < -3 < drawn < 3


def test_a_long_history_is_followed_in_blocks_at_its_own_pace():
    generator = np.random.default_rng(5)
    level = 0.01 * generator.normal(size=40_001).cumsum()
    fit = fitted(level + generator.normal(size=len(level))).fit(64, may_move=True)
    # The grid's steps are 1.6 times apart. A smoother errs by the root of step × noise / 2.
    assert 1 / 1.6 < np.median(fit.samples(np.zeros((64, 2))).step) / 0.01 < 1.6
    assert np.std(fit.path(np.zeros(len(level))) - level) == pytest.approx(0.005**0.5, rel=0.15)


def test_a_cycle_is_found_beside_a_drift_and_not_in_one():
    generator = np.random.default_rng(4)
    walks = generator.normal(size=(300, 140, 1)).cumsum(axis=1)
    assert sum(shown_cycle(centred_ranks(walk), [7], 0.01) is not None for walk in walks) <= 9
    assert (
        shown_cycle(centred_ranks(walks[0] + 3 * (np.arange(140) % 7 > 4)[:, None]), [7], 0.01) == 7
    )
    hours = np.arange(24 * 7 * 8)
    daily = (np.sin(hours * np.pi / 12) + generator.normal(size=len(hours)))[:, None]
    assert shown_cycle(centred_ranks(daily), [168, 24], 0.01) == 24
    assert shown_cycle(centred_ranks(daily + (hours % 168 >= 120)[:, None]), [168, 24], 0.01) == 168
