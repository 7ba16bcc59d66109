"""Fitting copulas with tail dependence, and choosing among them."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

import jaxinput as ji
from jaxinput.inference.methods.vine_pairs import (
    PairKind,
    fit_pairs,
    parameter_of,
    pseudo_values,
    rank_scores,
)

ROWS = 500


def clayton_rows(seed, rows=ROWS, theta=2.0):
    """Marshall and Olkin's construction."""
    generator = np.random.default_rng(seed)
    frailty = generator.gamma(1 / theta, size=(rows, 1))
    return (1 + generator.exponential(size=(rows, 2)) / frailty) ** (-1 / theta)


@pytest.fixture(scope="module")
def losses(shared_data):
    return np.asarray(ji.read_table(shared_data / "loss_alae.tsv", columns=["loss", "alae"]).values)


def test_the_losses_meet_the_published_frank_and_gumbel_fits(losses):
    lomax = stats.lomax([1.23766, 2.2230], scale=[16228, 15134]).cdf(losses)
    ranks = stats.rankdata(losses, axis=0) / 1501
    for family, uniforms, published in [
        ("frank", lomax, (3.114, 172.6)),
        ("gumbel", ranks, (1.4417, 206.57)),
    ]:
        fit = fit_pairs(PairKind(family), stats.norm.ppf(uniforms.T)[:, None], tolerance=1e-6)
        found = parameter_of(family, fit.strength)[0], fit.log_likelihood[0]
        assert found == pytest.approx(published, rel=5e-4)


@pytest.mark.slow
def test_auto_finds_the_losses_upper_tail(key, losses):
    posterior = ji.fit(key, losses)
    assert posterior.dependence.name == "vine"
    assert any("upper-tail dependence" in note for note in posterior.notes)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (PairKind("clayton"), [2.0]),
        (PairKind("gumbel", 180), [1.7]),
        (PairKind("frank"), [5.0]),
        (PairKind("student"), [0.5, 4.0]),
    ],
    ids=str,
)
def test_pair_fits_equal_pyvinecopulibs(kind, parameters):
    theirs = pv.Bicop(getattr(pv.BicopFamily, kind.family), kind.rotation, np.c_[parameters])
    scores = rank_scores(theirs.sample(ROWS, seeds=[1]).T)
    theirs.fit(stats.norm.cdf(scores.T))
    ours = fit_pairs(kind, scores[:, None], tolerance=1e-6)
    assert ours.log_likelihood[0] == pytest.approx(theirs.loglik(), abs=1e-3)
    found = parameter_of(kind.family, ours.strength)[0]
    assert found == pytest.approx(theirs.parameters[0, 0], rel=1e-3)


def test_row_weights_spread_a_pair_as_new_data_sets_do():
    sets = 300
    scores = rank_scores(np.stack([clayton_rows(seed).T for seed in range(sets)], axis=1))
    fits = fit_pairs(PairKind("clayton"), scores, tolerance=1e-4)
    predicted = pseudo_values(PairKind("clayton"), scores, fits).strength.var(axis=1).mean() / ROWS
    assert predicted / fits.strength.var() == pytest.approx(1, abs=3 * (2 / sets) ** 0.5)


@pytest.mark.slow
def test_auto_keeps_a_gaussian_copula_for_gaussian_rows(key):
    for seed in range(10):
        rows = stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]], seed=seed).rvs(ROWS)
        posterior = ji.fit(key, rows)
        assert posterior.dependence.name == "gaussian"
        assert any(note.startswith("Chose a Gaussian") for note in posterior.notes)


@pytest.mark.slow
def test_auto_gets_joint_lows_right_and_says_what_the_family_matters(key, tmp_path):
    posterior = ji.fit(key, clayton_rows(0))
    assert any("lower-tail dependence in 'x" in note for note in posterior.notes)
    system = ji.simulators.Formula("max(x0, x1) < 0.05")
    result = ji.quantify(key, posterior, system, 500, draws=200, replications=8)
    assert result.interval[0] < (2 * 0.05**-2 - 1) ** -0.5 < result.interval[1]
    vine = ji.fit(key, clayton_rows(0), dependence="vine")
    notes = ji.quantify(key, vine, system, 500, draws=200, replications=8).notes
    assert any(re.search(r"family and tails causes about \d+%", note) for note in notes)

    ji.save(posterior, tmp_path / "tails.jxi")
    jax.tree.map(np.testing.assert_array_equal, ji.load(tmp_path / "tails.jxi"), posterior)


@pytest.mark.slow
def test_a_student_copula_is_fitted_to_mixed_columns_with_gaps(key):
    matrix = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    rows = stats.multivariate_t(shape=matrix, df=3, seed=0).rvs(1000)
    rows[:, 1], rows[::20, 2] = np.round(4 * rows[:, 1]), np.nan
    posterior = ji.fit(key, rows, dependence="student")
    drawn = ji.core.draw(key, posterior, 100).dependence
    for draws, truth in [(1 / drawn.degrees, 1 / 3), (drawn.gaussian.correlation, matrix)]:
        assert (abs(np.mean(draws, axis=0) - truth) <= 3 * np.std(draws, axis=0) + 1e-5).all()
        assert np.std(draws, axis=0).max() < 0.07
    settled = replace(posterior, component=posterior.component.settled())
    assert np.ptp(ji.core.draw(key, settled, 100).dependence.degrees) < 0.01


def test_draws_spread_over_the_families_that_few_rows_leave_open(key):
    posterior = ji.fit(key, clayton_rows(1, rows=40, theta=0.7), dependence="vine")
    families = np.asarray(ji.core.draw(key, posterior, 100).dependence.pairs.family)
    assert len(np.unique(families)) > 1
    assert "families drawn" in repr(posterior)


@pytest.mark.slow
def test_a_vine_is_selected_and_truncated_around_a_twin_and_a_constant(key):
    first, second = clayton_rows(2).T
    third = stats.norm.ppf(second) + np.random.default_rng(2).normal(size=ROWS)
    data = {"a": first, "c": third, "b": second, "twin": -first, "constant": np.ones(ROWS)}
    posterior = ji.fit(key, data, dependence=ji.VineSelection(trees=1))
    pairs = {frozenset(e[:2]): pair for e, pair in posterior.model.dependence.to_pairs().items()}
    assert {frozenset({0, 2}), frozenset({1, 2}), frozenset({0, 3})} < pairs.keys()
    assert any("lower-tail dependence in '" in note for note in posterior.notes)
    sample = np.asarray(posterior.model.sample(key, 4000))[:, :4]
    expected = stats.spearmanr(np.transpose(list(data.values()))[:, :4])[0]
    np.testing.assert_allclose(stats.spearmanr(sample)[0], expected, atol=3 / ROWS**0.5)


@pytest.mark.parametrize("dependence", ["vine", "student", "clusters"])
@pytest.mark.long
def test_the_command_fits_and_reports_each_copula(command, tmp_path, dependence):
    rows = np.column_stack([clayton_rows(3), np.random.default_rng(3).normal(size=ROWS)])
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",", header="a,b,c", comments="")
    flags = "--dependence", dependence, "--json", "--report", tmp_path / "fit.html"
    found = command("fit", tmp_path / "rows.csv", *flags).json
    assert found["dependence"] == dependence
    assert found["correlation"][0][1] == pytest.approx(np.sin(np.pi / 4), abs=0.08)
    assert "<svg" in (tmp_path / "fit.html").read_text()


def test_bad_vine_options_are_refused():
    with pytest.raises(ji.InputError, match="pair family 'joe'"):
        ji.VineSelection(families=["joe"])
    with pytest.raises(ji.InputError, match="number of trees"):
        ji.VineSelection(trees=0)
