"""Cells that are missing more often where another column is high."""

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxinput as ji
from jaxinput.inference.methods.automatic import Automatic

ROWS, CORRELATION = 320, 0.75


def scores(seed, memory=0.0):
    noise = np.random.default_rng(seed).normal(size=(ROWS + 50, 2))
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[50:]
    return noise[:, 0], CORRELATION * noise[:, 0] + np.sqrt(1 - CORRELATION**2) * noise[:, 1]


def with_gaps(load, wait, seed=0):
    """Four waits in ten are missing, mostly under a high load."""
    is_gap = np.random.default_rng([seed, 1]).random(ROWS) < special.expit(2 * load - 0.6)
    return {"load": load, "wait": np.where(is_gap, np.nan, wait)}


def drawn_means(posterior, key, draws=200):
    def mean(index):
        return posterior.draw(key, index).marginals["wait"].mean()

    return np.asarray(jax.jit(jax.vmap(mean))(np.arange(draws)), float)


def assert_near_the_full_mean(means, data, wait):
    """What the load leaves unexplained in the gaps cannot be known, and sets the tolerance."""
    is_seen = ~np.isnan(data["wait"])
    design = np.column_stack([np.ones(ROWS), data["load"]])
    towards_gaps = design[~is_seen].sum(axis=0)
    leverage = towards_gaps @ np.linalg.solve(design[is_seen].T @ design[is_seen], towards_gaps)
    error = wait.std() * np.sqrt((1 - CORRELATION**2) * (leverage + (~is_seen).sum())) / ROWS
    assert abs(np.nanmean(data["wait"]) - wait.mean()) > 4 * error
    np.testing.assert_allclose(means, wait.mean(), atol=3 * error)


@pytest.mark.slow
@pytest.mark.parametrize("dependence", ["auto", "gaussian", "empirical"])
def test_the_mean_is_that_of_the_full_data(key, dependence):
    load, wait = scores(0)
    posterior = ji.fit(key, data := with_gaps(load, wait), dependence=dependence)
    from_estimate = posterior.model.sample(key, 50_000)[:, 1].mean()
    from_draws = posterior.sample(key, 250, draws=200)[..., 1].mean()
    assert_near_the_full_mean([from_estimate, from_draws], data, wait)
    assert not [note for note in posterior.notes if note.severity == "warning"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("memory", "options"),
    [
        (0, {"marginals": "normal"}),
        (0, {"dependence": "factor"}),
        (0, {"period": 2}),
        (0.6, {}),
        (0.6, {"dependence": ji.TimeSeries(cross_lags=False)}),
    ],
    ids=["family", "factor", "seasons", "series", "own-lags"],
)
def test_other_fits_are_corrected_too(key, memory, options):
    load, wait = scores(1, memory)
    data = with_gaps(load, -wait, 1)
    posterior = ji.fit(key, data, **options)
    assert posterior.dependence.is_serial == bool(memory)
    from_estimate = posterior.model.sample(key, 50_000)[:, 1].mean()
    from_draws = posterior.sample(key, 250, draws=400)[..., 1].mean()
    assert_near_the_full_mean([from_estimate, from_draws], data, -wait)


@pytest.mark.slow
def test_a_saved_posterior_is_corrected_in_its_interval(key, tmp_path):
    load, wait = scores(2)
    ji.save(ji.fit(key, data := with_gaps(load, wait, 2)), tmp_path / "model.jxi")
    posterior = ji.load(tmp_path / "model.jxi")
    result = ji.quantify(key, posterior, lambda key, inputs: {"wait": inputs[:, 1].mean()}, 100)
    assert_near_the_full_mean(result["wait"].estimate, data, wait)


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_cover_and_are_wider_than_the_full_datas(key):
    data_sets, covered, spreads = 40, 0, []
    for seed in range(data_sets):
        load, wait = scores(seed)
        means = drawn_means(ji.fit(key, with_gaps(load, wait, seed)), key)
        low, high = np.quantile(means, [0.025, 0.975])
        covered += bool(low < 0 < high)
        spreads.append(means.std())
    assert stats.binomtest(covered, data_sets, 0.95, "less").pvalue > 0.003
    assert np.mean(spreads) - 3 * stats.sem(spreads) > 1 / np.sqrt(ROWS)


def test_gaps_at_both_ends_of_another_column_hide_the_spread(key):
    load, wait = scores(3)
    is_gap = (abs(load) > 0.8) & (np.random.default_rng(3).random(ROWS) < 0.85)
    posterior = ji.fit(key, {"load": load, "wait": np.where(is_gap, np.nan, wait)})
    # The normal model's maximum likelihood, from the regression on the load.
    line = np.polyfit(load[~is_gap], wait[~is_gap], 1)
    likeliest = line[0] ** 2 * load.var() + (wait - np.polyval(line, load))[~is_gap].var()
    error = np.sqrt(is_gap.sum() * 2) / ROWS
    assert likeliest - wait[~is_gap].var() > 4 * error
    assert posterior.model.marginals["wait"].variance() == pytest.approx(likeliest, abs=3 * error)


def test_gaps_that_follow_an_unrelated_column_draw_no_warning(key):
    load, other = scores(4)[0], scores(5)[0]
    data = with_gaps(load, other)
    posterior = ji.fit(key, data)
    means = drawn_means(posterior, key)
    assert means.mean() == pytest.approx(np.nanmean(data["wait"]), abs=means.std())
    assert not [note for note in posterior.notes if note.severity == "warning"]


def test_values_beyond_all_that_were_seen_cannot_be_recovered(key):
    load, wait = scores(6)
    data = {"load": load, "wait": np.where(load > 0.3, np.nan, load + wait / 3)}
    posterior = ji.fit(key, data, dependence=Automatic(max_sweeps=256))
    assert any("beyond any that were seen" in note for note in posterior.notes)
