import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxinput as ji
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.methods.series_samplers import ScoreIntervals
from jaxinput.inference.methods.spells import held_scores, with_spells_held
from jaxinput.inference.ranks import rank

ROWS, INPUTS = 1400, 24


def test_only_spells_far_beyond_ordinary_autocorrelation_are_held():
    noise = np.random.default_rng(0).normal(size=(ROWS, INPUTS))
    scores = signal.lfilter([0.6], [1, -0.8], noise, axis=0)
    values = np.maximum(np.round(2 * scores), 0)
    values[:, :2] += 1
    values[:700, 0], values[1000, 0], values[::7, 1], values[:900, 2] = 0, 0, 0, np.nan
    table = ji.Table(values, tuple(f"x{i}" for i in range(INPUTS)))
    shares = DataSet(table).shares(list(range(INPUTS)))
    before = ScoreIntervals.from_shares(*shares)
    after, ((note, _),) = with_spells_held(before, table.names, 7)

    changed = np.asarray(after.upper) != np.asarray(before.upper)
    np.testing.assert_array_equal(changed, (values.T == 0) & (np.arange(INPUTS) < 2)[:, None])
    # The lower half of a normal has mean −√(2/π), and variance 1 − 2/π.
    assert after.lower[0, 0] == after.upper[0, 1000] == pytest.approx(-0.798, abs=0.002)
    assert after.lower[1, 0] == pytest.approx(-7 * stats.norm.pdf(stats.norm.ppf(1 / 7)), abs=1e-4)
    assert "In 2 columns" in note
    assert "'x0' (18%)" in note

    small = ScoreIntervals.from_shares(*(part[:3] for part in shares))
    assert with_spells_held(small, table.names, 7)[0] is small


def shops(shut):
    """Two factors, of which the second is in half the columns. The first column may be shut."""
    generator = np.random.default_rng(0)
    loadings = np.stack([np.full(INPUTS, 0.6), 0.5 * (np.arange(INPUTS) % 2)])
    residuals = np.sqrt(1 - (loadings**2).sum(axis=0)) * generator.normal(size=(ROWS, INPUTS))
    values = np.exp(generator.normal(size=(ROWS, 2)) @ loadings + residuals)
    values[:shut, 0], values[:, 1], values[:100, 2] = 0, values[:, 1] > 1, np.nan
    return values, loadings.T @ loadings


def test_a_factor_model_holds_columns_with_spells_and_those_that_lose_little():
    def held(values):
        ranks = jax.tree.map(lambda *rows: np.stack(rows), *map(rank, values.T))
        return held_scores(ranks, [f"x{i}" for i in range(INPUTS)], 0)

    assert held(shops(0)[0]) == (None, [])
    scores, ((note, _),) = held(values := shops(700)[0])
    is_sampled = np.isnan(values.T) | (np.arange(INPUTS) == 1)[:, None]
    np.testing.assert_array_equal(np.isnan(scores), is_sampled)
    assert scores[0, 0] == pytest.approx(-np.sqrt(2 / np.pi))
    assert "In 1 column" in note and "'x0' (18%)" in note


@pytest.mark.slow
@pytest.mark.optimised
def test_with_scores_held_the_other_columns_keep_their_correlations(key):
    values, truth = shops(700)
    posterior = ji.fit(key, values, dependence=ji.FactorGibbs(2))
    assert "scores-held" in [note.code for note in posterior.notes]
    assert posterior.convergence.converged
    draws, pairs = np.asarray(posterior.correlation)[:, 1:, 1:], np.triu_indices(INPUTS - 1, 1)
    errors = (draws.mean(axis=0) - truth[1:, 1:])[pairs] / draws.std(axis=0)[pairs]
    assert abs(errors).max() < 4 and 0.5 < errors.std() < 1.5
