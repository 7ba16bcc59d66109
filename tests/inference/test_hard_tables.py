"""Tables of the kinds that break copula libraries, in both precisions.

Most have 40 rows and two varying columns, so that they share one compiled sampler.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji

pytestmark = pytest.mark.usefixtures("precision")

X, Y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 40).T


def noted(posterior, *words):
    return any(all(word in note for word in words) for note in posterior.notes)


def blocks(key, posterior):
    return np.asarray(posterior.sample(key, 100, draws=200))


@pytest.mark.long
def test_a_constant_is_a_point_mass_and_the_rest_fit_as_without_it(key):
    posterior = ji.fit(key, {"x": X, "seven": np.full(40, 7), "y": Y})
    alone = ji.fit(key, {"x": X, "y": Y})
    assert noted(posterior, "'seven' is always 7")
    np.testing.assert_array_equal(np.asarray(posterior.correlation)[:, ::2, ::2], alone.correlation)
    drawn = blocks(key, posterior)
    assert (drawn[..., 1] == 7).all()
    assert np.isfinite(drawn).all()


@pytest.mark.long
def test_a_single_one_among_zeros(key):
    posterior = ji.fit(key, {"x": X, "rare": np.arange(40) == 5})
    drawn = blocks(key, posterior)
    assert np.isfinite(drawn).all()
    assert np.isfinite(posterior.correlation).all()
    rates = drawn[..., 1].mean(axis=1)
    assert rates.mean() == pytest.approx(1 / 40, abs=4 * float(stats.sem(rates)))


def test_exact_functions_of_a_column_move_with_it(key):
    posterior = ji.fit(key, {"x": X, "up": 3 * X + 1, "down": -X})
    assert noted(posterior, "'up' rises") and noted(posterior, "'down' falls")
    x, up, down = blocks(key, posterior).reshape(-1, 3).T
    assert np.corrcoef(3 * x + 1, up)[0, 1] > 0.9999
    assert np.corrcoef(x, down)[0, 1] < -0.9999


@pytest.mark.long
def test_columns_that_all_but_repeat_stay_finite(key):
    x = np.arange(40.0)
    posterior = ji.fit(key, {"x": x, "y": np.where(x == 20, 21.5, x)})
    assert np.asarray(posterior.correlation)[:, 0, 1].mean() > 0.99
    assert np.isfinite(blocks(key, posterior)).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_requested_correlation_of_one(key, sign):
    dependence = ji.dependence.Gaussian.from_correlation([[1, sign], [sign, 1]])
    x, y = np.asarray(ji.InputModel([stats.norm()] * 2, dependence).sample(key, 1000)).T
    np.testing.assert_allclose(y, sign * x, atol=1e-4)


@pytest.mark.parametrize(
    ("values", "counts"), [([1, 2, 9], [700, 40, 2]), ([0, 1, 2, 7], [130, 40, 20, 10])]
)
def test_only_the_observed_levels_are_drawn_in_their_proportions(key, values, counts):
    drawn = np.asarray(ji.fit(key, np.repeat(values, counts)).model.sample(key, 200_000))
    levels, found = np.unique(drawn, return_counts=True)
    np.testing.assert_array_equal(levels, values)
    assert stats.chisquare(found, 200_000 * np.divide(counts, sum(counts))).pvalue > 1e-3


@pytest.mark.optimised
@pytest.mark.long
def test_more_columns_than_rows(key):
    posterior = ji.fit(key, np.random.default_rng(1).normal(size=(12, 40)))
    matrices = np.asarray(posterior.correlation, float)
    assert noted(posterior, "thin")
    assert (np.linalg.eigvalsh(matrices) > 0).all()
    assert (np.diagonal(matrices, axis1=1, axis2=2) == 1).all()
    assert np.isfinite(blocks(key, posterior)).all()


@pytest.mark.long
def test_rows_with_a_gap_are_used_and_counted(key):
    gappy = np.where(np.arange(40) % 5 == 0, np.nan, Y)
    posterior = ji.fit(key, {"x": np.where(np.isnan(gappy), X + 100, X), "y": gappy})
    assert posterior.rows == 40
    assert [column.missing for column in posterior.columns] == [0, 8]
    assert noted(posterior, "8 missing cells")
    drawn = blocks(key, posterior)
    assert np.isfinite(drawn).all()
    from_gappy_rows = (drawn[..., 0] > 50).mean(axis=1)
    assert from_gappy_rows.mean() == pytest.approx(0.2, abs=4 * float(stats.sem(from_gappy_rows)))


@pytest.mark.long
def test_a_far_value_is_kept_and_named(key):
    posterior = ji.fit(key, {"x": np.append(X[:-1], 50), "y": Y})
    assert noted(posterior, "50 in 'x'", "row 40")
    assert np.isfinite(posterior.correlation).all()
    means = blocks(key, posterior)[..., 0].mean(axis=1)
    assert means.mean() == pytest.approx((X[:-1].sum() + 50) / 40, abs=4 * float(stats.sem(means)))


@pytest.mark.slow
def test_the_seed_alone_decides_the_output(key):
    def run(key):
        posterior = ji.fit(key, {"x": X, "y": Y})
        return np.append(posterior.correlation, blocks(key, posterior))

    before = np.random.get_state()
    np.testing.assert_array_equal(run(key), run(key))
    assert not np.array_equal(run(key), run(jax.random.key(1)))
    np.testing.assert_equal(np.random.get_state(), before)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({}, "empty"),
        (np.empty((0, 3)), "empty"),
        ([[1.0, 2.0]], "One row"),
        ({"x": X, "void": np.full(40, np.nan)}, "void"),
        ({"x": np.append(X[:-1], np.inf)}, "'x' is infinite in data row 40"),
        ({"x": X, "y": 5}, "length"),
        (np.ones((3, 3, 3)), "shape"),
        ({"x": X * 1e200}, "overflow"),
    ],
)
def test_unusable_tables_are_refused_with_their_cause(key, data, cause):
    with pytest.raises(ji.InputError, match=cause):
        ji.fit(key, data)


def test_values_too_fine_for_float32_need_float64(key, precision):
    data = {"x": 1e9 + X}
    if precision == "float32":
        with pytest.raises(ji.InputError, match="JAX_ENABLE_X64"):
            ji.fit(key, data)
    else:
        assert np.std(np.asarray(ji.fit(key, data).model.sample(key, 1000))) > 0.5
