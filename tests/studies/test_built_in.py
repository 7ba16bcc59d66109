"""The built-in studies' truths, and a cell of each paper's."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxinput.models.staircases import GRID_CENTRES, GRID_CUTS, Staircase
from jaxinput.studies import calibration
from jaxinput.studies.papers import equicorrelation
from jaxinput.studies.papers.xie_sun_li import mean_costs
from jaxinput.studies.running import built_in


def test_the_calibrations_truths_equal_scipys():
    def below(limit, base, inputs):
        law = stats.multivariate_normal(cov=equicorrelation(inputs, base), seed=0)
        return law.cdf(np.full(inputs, limit))

    student = stats.multivariate_t(shape=equicorrelation(2, 0.5), df=3, seed=0)
    expected = {
        "many-inputs": 62.1913,
        "mixed": 15.7902,
        "counts": below(stats.norm.ppf(stats.poisson.cdf(6, 4)), 0.5, 3),
        "gaussian-tail": below(stats.norm.ppf(0.05), 0.7, 2),
        "student-tail": student.cdf(np.full(2, stats.t.ppf(0.05, 3)), maxpts=10**5),
    }
    truths = {problem.name: problem.truth for problem in calibration.problems()}
    assert {name: truths[name] for name in expected} == pytest.approx(expected, rel=1e-3)


def test_the_series_for_the_mean_cost_gives_its_known_value():
    steps = Staircase(GRID_CUTS, stats.expon(scale=2).isf(stats.norm.sf(GRID_CENTRES)))
    (cost,) = mean_costs([steps] * 20, equicorrelation(20, 0.6)[None])
    assert cost == pytest.approx(62.1913, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("study", "place", "method", "measure", "expected"),
    [
        ("akcay-biller", 1, "normal scores", "estimate", 0.47),
        ("akcay-biller", 1, "rank likelihood", "estimate", 0.6),
        ("xie-sun-li", 3, "one factor", "matrix_error", 0.131),
        ("xie-sun-li", 12, "one factor, normal loadings", "matrix_error", 0.245),
        ("intermittent", 3, "correlation test, by scores", "bound", 0.41),
        ("intermittent", 8, "correlation test", "bound", 0.47),
    ],
)
def test_a_papers_figure_is_met(study, place, method, measure, expected):
    records = built_in(study, full=False).cells[place].run(jax.random.key(0), range(12))
    found = [one[measure] for each in records for one in each if one["method"] == method]
    assert abs(np.mean(found) - expected) < 3 * stats.sem(found) + 0.005
