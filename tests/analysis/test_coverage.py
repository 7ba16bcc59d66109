"""The defaults, from ``fit`` to ``quantify``, hold a known truth as often as they say."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.studies.calibration import problems

SETS = 200
pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def assert_nominal(held):
    assert stats.binomtest(int(held), SETS, 0.95).pvalue > 0.003


def test_dependent_mixed_inputs_are_covered_and_the_plug_in_interval_is_not(key):
    (problem,) = (each for each in problems() if each.name == "mixed")
    study = ji.studies.Study(problem, 100, macroreps=SETS, content_draws=0)
    default, plug_in = ji.studies.run(key, study).summary["coverage"]
    assert_nominal(round(default * SETS))
    assert plug_in < 0.5


def test_data_sets_of_unequal_size_are_covered():
    def outputs(key, inputs):
        few, many = inputs.mean(axis=0)
        return {"few": few, "many": many, "both": few + 6 * many}

    truths, held = {"few": 10, "many": 2, "both": 22}, np.zeros(3)
    for seed in range(SETS):
        generator, key = np.random.default_rng(seed), jax.random.key(seed)
        data = {"few": generator.normal(10, 2, 10), "many": generator.gamma(2, 1, 300)}
        result = ji.quantify(key, ji.fit(key, data), outputs, 200)
        held += [np.searchsorted(result[name].interval, truths[name]) == 1 for name in truths]
    for count in held:
        assert_nominal(count)
