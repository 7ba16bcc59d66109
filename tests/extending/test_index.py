"""A new index for a conditional is one class, and every later stage works with it unchanged.

The outputs are linear, so their estimates are weighted means within the strata, and their variances
and shares follow from each row's influence on those means.
"""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.models.input_model import continue_run
from tests.extending import toy_index

ROWS = 300
_GENERATOR = np.random.default_rng(0)
PAST = _GENERATOR.random(ROWS) < 0.6
_NOISE = _GENERATOR.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], ROWS)
SALES = np.where(PAST, 50 + 4 * _NOISE[:, 0], 10 + 2 * _NOISE[:, 0])
REPAIRS = 8 + 1.5 * _NOISE[:, 1]
# Promotions are planned for far fewer days than had one.
PLANNED = np.isin(np.arange(20), [3, 4, 11, 12, 19])
HORIZON = 2 * len(PLANNED)
FEE = 6.25


def takings(key, inputs):
    return inputs.sum(axis=1).mean()


def with_commission(key, inputs):
    """Half the promotions' sales, for a flat fee so fair that neither design drops out early."""
    return takings(key, inputs) + FEE - (inputs[:, 0] * np.resize(PLANNED, HORIZON)).mean() / 2


def closed_form(ordinary, promoted, repairs):
    """The output with these weights on the three means, and each row's influence by column."""
    estimate = ordinary * SALES[~PAST].mean() + promoted * SALES[PAST].mean()
    of_sales = np.where(
        PAST,
        promoted * (SALES - SALES[PAST].mean()) / PAST.sum(),
        ordinary * (SALES - SALES[~PAST].mean()) / (~PAST).sum(),
    )
    of_repairs = repairs * (REPAIRS - REPAIRS.mean()) / ROWS
    return estimate + repairs * REPAIRS.mean(), np.array([of_sales, of_repairs])


def assert_agrees(answer, weights, tolerance, offset=0.0):
    """The tolerance is a share of the width, and of half the width for the estimate."""
    estimate, influences = closed_form(*weights)
    error = np.linalg.norm(influences.sum(axis=0))
    assert answer.estimate == pytest.approx(estimate + offset, abs=2 * tolerance * error)
    assert np.ptp(answer.interval) == pytest.approx(2 * 1.96 * error, rel=tolerance)


@pytest.fixture(scope="module")
def posterior():
    columns = {"sales": SALES, "repairs": REPAIRS}
    return toy_index.fit_given_promotions(jax.random.key(0), columns, "sales", PAST, PLANNED)


def test_the_index_takes_under_50_lines():
    assert len(Path(toy_index.__file__).read_text().splitlines()) < 50


def test_runs_follow_the_plan_and_carry_it_on(key, posterior):
    first, state = continue_run(posterior.model, key, None, 13)
    second, _ = continue_run(posterior.model, key, state, 13)
    sales = np.append(first[:, 0], second[:, 0])
    np.testing.assert_array_equal(sales > 25, np.resize(PLANNED, 26))
    with pytest.raises(ji.InputError, match="with promotions does not offer a density"):
        posterior.model.log_prob([10.0, 8.0])


def test_the_dependence_is_that_within_the_strata(posterior):
    within = np.corrcoef(_NOISE.T)[0, 1]
    assert np.corrcoef(SALES, REPAIRS)[0, 1] < within / 2
    assert np.mean(posterior.correlation[:, 0, 1]) == pytest.approx(within, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "tolerance"), [(None, 0.12), (400, 0.2)])
def test_quantify_and_the_shares_agree_with_the_closed_form(key, posterior, budget, tolerance):
    result = ji.quantify(key, posterior, takings, HORIZON, budget=budget)
    # The past had more promotions than the plan, which is no fault of the model.
    assert "replay-mismatch" not in [note.code for note in result.notes]
    weights = 0.75, 0.25, 1
    assert_agrees(result, weights, tolerance)
    influences = closed_form(*weights)[1]
    total = influences.sum(axis=0)
    shares = [result.shares["sales"], result.shares["repairs"]]
    assert shares == pytest.approx(influences @ total / (total @ total), abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(("effort", "tolerance"), [({"draws": 4000}, 0.12), ({"budget": 400}, 0.2)])
def test_compare_agrees_with_the_closed_form(key, posterior, effort, tolerance):
    """One candidate's half of the draws is kept, so the width has a standard error of 2.2%."""
    designs = {"free": takings, "commission": with_commission}
    comparison = ji.compare(key, posterior, designs, HORIZON, maximise="value", **effort)
    assert set(comparison.contenders) == set(designs)
    assert_agrees(comparison.differences["free", "commission"], (0, 0.125, 0), tolerance, -FEE)
