"""The factor model as a user meets it. The fits have one shape, and share a compiled sampler."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.inference.methods.factor_count import choose_factors, full_matrix_gains

ROWS, INPUTS = 30, 32


def scores(loadings, rows, seed=0):
    generator = np.random.default_rng(seed)
    common = generator.normal(size=(rows, loadings.shape[1])) @ loadings.T
    return common + generator.normal(size=common.shape) * np.sqrt(1 - (loadings**2).sum(axis=1))


DATA = scores(np.full((INPUTS, 1), 0.6**0.5), ROWS)


@pytest.fixture(scope="module")
def posterior():
    return ji.fit(jax.random.key(0), np.column_stack([DATA, np.full(ROWS, 7), -DATA[:, 3]]))


@pytest.mark.slow
def test_samples_have_the_correlation_that_the_loadings_imply(key):
    loadings = np.array([[0.6, 0.3], [0.5, -0.5], [0, 0.9], [1, 0]])
    model = ji.InputModel([stats.norm()] * 4, ji.dependence.Factor.from_loadings(loadings))
    exact = loadings @ loadings.T + np.diag(1 - (loadings**2).sum(axis=1))
    np.testing.assert_allclose(model.correlation("base"), exact, atol=1e-6)
    rows = np.asarray(jax.jit(model.sample, static_argnums=1)(key, 40_000))
    np.testing.assert_allclose(np.cov(rows.T), exact, atol=4 * (2 / 40_000) ** 0.5)
    with pytest.raises(ji.InputError, match=r"row 2 come to 1\.28"):
        ji.dependence.Factor.from_loadings([[0.5, 0], [0.8, 0.8]])


@pytest.mark.slow
@pytest.mark.parametrize("factors", [1, 3])
def test_held_out_rows_find_the_number_of_factors(factors):
    loadings = 0.7 * (np.arange(24)[:, None] % factors == np.arange(factors))
    data = scores(loadings, 300)
    found = choose_factors(data)
    assert found.factors == factors
    truth = stats.multivariate_normal(cov=loadings @ loadings.T + 0.51 * np.eye(24))
    ideal = (truth.logpdf(data) - stats.norm.logpdf(data).sum(axis=1)).mean()
    # Each estimated parameter costs about half a unit of log density over the 240 fitted rows.
    assert ideal - 24 * (factors + 1) / 240 < found.gains.mean() < ideal
    assert full_matrix_gains(data).mean() < found.gains.mean()


@pytest.mark.optimised
@pytest.mark.slow
def test_auto_takes_factors_for_as_many_columns_as_rows(posterior):
    assert posterior.dependence.name == "factor"
    assert any("with 1 factor, which predicts held-out rows better" in n for n in posterior.notes)
    assert posterior.convergence.converged
    matrices = np.asarray(posterior.correlation)
    among = np.triu_indices(INPUTS, 1)
    # The mean correlation of 30 rows has a standard error of 0.06.
    estimate = posterior.model.correlation("base")[among].mean()
    assert estimate == pytest.approx(np.corrcoef(DATA.T)[among].mean(), abs=0.12)
    # With its scale fixed at 1, the prior would pull the draws down by about 0.2.
    assert matrices[:, *among].mean() == pytest.approx(estimate, abs=0.08)
    assert not any("the prior pulls" in note for note in posterior.notes)
    assert (matrices[:, INPUTS, :INPUTS] == 0).all()
    np.testing.assert_allclose(matrices[:, 3, -1], -1, atol=1e-6)
    assert "Loadings on 1 factor" in str(posterior)


@pytest.mark.slow
@pytest.mark.optimised
def test_joint_draws_follow_the_weighted_scores_and_are_saved(posterior, key, tmp_path):
    weights = np.random.default_rng(1).exponential(size=ROWS)
    drawn = jax.jit(lambda p: p.dependence.draw(key, 0, weights))(posterior)
    covariance = np.cov(np.asarray(posterior.dependence.scores[0]), aweights=weights)
    with_factor = covariance[-1, :-1] / np.sqrt(covariance[-1, -1] * np.diag(covariance)[:-1])
    np.testing.assert_allclose(drawn.loadings[:INPUTS, 0], with_factor, atol=1e-4)
    rows = np.asarray(drawn.scores(key, 50, 1))[..., 0]
    np.testing.assert_allclose(rows[3], -rows[-1], atol=1e-6)

    ji.save(posterior, tmp_path / "wide.jxi")
    assert jax.tree.all(jax.tree.map(np.array_equal, ji.load(tmp_path / "wide.jxi"), posterior))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_command_prints_loadings(command, tmp_path):
    np.savetxt(tmp_path / "wide.csv", DATA, delimiter=",")
    found = command("fit", tmp_path / "wide.csv", "--factors", 1, "--json").json
    assert np.shape(found["correlation"]) == (INPUTS, INPUTS)
    # Given the factor, a loading has a standard error of about (1 − 0.5) / √30.
    with_total = np.corrcoef(DATA.sum(axis=1), DATA.T)[0, 1:, None]
    np.testing.assert_allclose(found["loadings"], with_total, atol=3 * 0.5 / ROWS**0.5)
    assert "too many" in command("fit", tmp_path / "wide.csv", "--factors", 30).err
