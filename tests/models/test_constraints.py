"""The user's own constraints on chessboards and extremal mixtures."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import jaxinput as ji
from jaxinput.marginals import Lomax, Uniform
from jaxinput.models import chessboard, extremal_mixture
from tests.models.test_constructions import (
    MILD,
    MIXED,
    assert_correlation,
    assert_mean,
    assert_mixed_marginals,
    drawn,
)

PAIR = [[1, 0.3], [0.3, 1]]
BOTH_HIGH = {"x0": lambda x: x > 0.7, "x1": lambda x: x > 0.7}

pytestmark = pytest.mark.parametrize("build", [chessboard, extremal_mixture])


@pytest.mark.parametrize(("measure", "wanted"), [("pearson", 0.095), ("spearman", 0.11)])
@pytest.mark.slow
def test_a_mixed_moment_is_met_beside_the_correlations(build, measure, wanted):
    functions = {"x0": lambda x: x > 3, "x1": lambda x: (2 * x - 1) ** 2, "x2": np.sqrt}
    rows = drawn(build(MIXED, MILD, measure, constraints=[(functions, wanted, wanted)]))
    assert_mean((rows[:, 0] > 3) * (2 * rows[:, 1] - 1) ** 2 * np.sqrt(rows[:, 2]), wanted)
    assert_mixed_marginals(rows)
    if measure == "pearson":
        assert_correlation(rows, MILD)


def test_a_bound_costs_as_little_independence_as_it_can(build):
    """The twin lists each part's exact correlation and chance, with independence first."""
    if build is chessboard:
        cells = np.array(list(itertools.product(range(4), repeat=2)))
        parts = [12 * ((cells + 0.5) / 4 - 0.5).prod(axis=1), np.clip(cells - 1.8, 0, 1).prod(1)]
        parts += [(own == cell) - 1 / 4 for own in cells.T for cell in range(4)]
    else:
        parts = [[1, -1], [0.3, 0]]
    table = np.column_stack([[0, 0.09, *[0] * (len(parts) - 2)], parts])
    rows, wanted = [*table, np.ones(table.shape[1])], [0.3, 0.16, *[0] * (len(parts) - 2), 1]
    best = optimize.linprog(-np.eye(table.shape[1])[0], A_eq=rows, b_eq=wanted)
    model = build([Uniform()] * 2, PAIR, constraints=[(BOTH_HIGH, 0.16, None)])
    # A threshold is placed to within 0.00005, and the share moves up to 20 times as fast.
    assert model.dependence.probabilities[0] == pytest.approx(-best.fun, abs=1e-3)
    assert_mean((drawn(model) > 0.7).all(axis=1), 0.16)


def test_uncorrelated_inputs_can_be_made_dependent(build):
    model = build([Uniform()] * 3, np.eye(3), constraints=[(BOTH_HIGH, 0.12, None)])
    rows = drawn(model)
    assert_mean((rows[:, :2] > 0.7).all(axis=1), 0.12)
    assert_correlation(rows, np.eye(3))


def test_independence_can_be_ruled_out(build):
    model = build([Uniform()] * 2, PAIR, constraints=[("independence", None, 0)])
    assert model.dependence.probabilities[0] < 1e-6
    assert_correlation(drawn(model), PAIR)


def test_a_constraint_that_the_marginal_meets_changes_nothing(build):
    model = build([Uniform()] * 2, np.eye(2), constraints=[({"x1": np.square}, 0.3, 0.4)])
    assert model.dependence.probabilities[0] == pytest.approx(1)
    assert_correlation(drawn(model), np.eye(2))


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        ((BOTH_HIGH, 0.31, None), "meets the constraints"),
        ((BOTH_HIGH, 0.2, 0.1), "in order"),
        ((BOTH_HIGH, np.nan, 0.1), "in order"),
        ((np.square, 0, 1), "list of"),
        (({"x2": np.square}, 0, 1), "Unknown input"),
        (({"x0": lambda x: 0 < x < 1}, 0, 1), "NumPy array"),
        (({"x0": lambda x: np.log(x - 0.5)}, 0, 1), "undefined"),
        (({"x1": lambda x: x**3}, 0, 9), "infinite"),
    ],
)
def test_refusals(build, constraint, cause):
    with pytest.raises(ji.InputError, match=cause):
        build([Uniform(), Lomax(3, 1.4)], PAIR, "spearman", constraints=[constraint])
