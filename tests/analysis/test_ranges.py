"""The range of one run's outcome, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.analysis.ranges import _ends

KEY = jax.random.key(0)
VALUES = 10 + np.random.default_rng(0).normal(size=200)


def outputs(key, inputs):
    return {"mean": inputs.mean(), "rare": inputs[0, 0] > 12.6}


@pytest.mark.parametrize(("effort", "runs"), [({"replications": 8}, 1000), ({"budget": 100}, 100)])
def test_a_mean_of_normal_rows_has_students_prediction_interval(effort, runs):
    result = ji.quantify(KEY, ji.fit(KEY, VALUES), outputs, 50, level=0.9, **effort)
    spread = VALUES.std(ddof=1) * np.sqrt(1 / 50 + 1 / 200)
    expected = stats.t(199, VALUES.mean(), spread).interval(0.9)
    error = spread * np.sqrt(0.05 * 0.95 / runs) / stats.norm.pdf(stats.norm.ppf(0.95))
    np.testing.assert_allclose(result["mean"].range, expected, atol=3.5 * error)
    # Nearly every run gives 0, and yet the interval for the mean stays within the range.
    low, high = result["rare"].range
    assert low == 0 and 0 < result["rare"].interval[1] <= high


def test_a_fixed_model_has_its_own_quantiles():
    model = ji.InputModel([ji.marginals.Exponential()])
    result = ji.quantify(KEY, model, lambda key, inputs: inputs.sum(), 3, replications=4000)
    chances = stats.gamma(3).cdf(result.range)
    np.testing.assert_allclose(chances, [0.025, 0.975], atol=3 * np.sqrt(0.025 * 0.975 / 4000))


@pytest.mark.parametrize("runs", [20, 60])
@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(3)], ids=["normal", "skewed"])
def test_few_runs_hold_a_further_one_as_often_as_stated(runs, law):
    samples = law.rvs((2000, runs), random_state=0)
    held = np.diff(law.cdf([_ends(sample, np.ones(runs), 0.025, 0.95) for sample in samples]))
    assert held.mean() == pytest.approx(0.95, abs=0.015)
