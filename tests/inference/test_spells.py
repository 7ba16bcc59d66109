import numpy as np
import pytest
from scipy import signal, stats

import jaxinput as ji
from jaxinput.inference.rows import Rows
from jaxinput.inference.series.latent import Intervals
from jaxinput.inference.series.spells import with_spells_held

ROWS, INPUTS = 1400, 24


def test_only_spells_far_beyond_ordinary_autocorrelation_are_held():
    noise = np.random.default_rng(0).normal(size=(ROWS, INPUTS))
    scores = signal.lfilter([0.6], [1, -0.8], noise, axis=0)
    values = np.maximum(np.round(2 * scores), 0)
    values[:, :2] += 1
    values[:700, 0], values[1000, 0], values[::7, 1], values[:900, 2] = 0, 0, 0, np.nan
    table = ji.Table(values, tuple(f"x{i}" for i in range(INPUTS)))
    shares = Rows(table, {}, frozenset(), None).shares(list(range(INPUTS)))
    before = Intervals.from_shares(*shares)
    after, (note,) = with_spells_held(before, table.names, 7)

    changed = np.asarray(after.upper) != np.asarray(before.upper)
    np.testing.assert_array_equal(changed, (values.T == 0) & (np.arange(INPUTS) < 2)[:, None])
    # The lower half of a normal has mean −√(2/π), and variance 1 − 2/π.
    assert after.lower[0, 0] == after.upper[0, 1000] == pytest.approx(-0.798, abs=0.002)
    assert after.lower[1, 0] == pytest.approx(-7 * stats.norm.pdf(stats.norm.ppf(1 / 7)), abs=1e-4)
    assert "In 2 columns" in note
    assert "'x0' (18%)" in note

    small = Intervals.from_shares(*(part[:3] for part in shares))
    assert with_spells_held(small, table.names, 7)[0] is small
