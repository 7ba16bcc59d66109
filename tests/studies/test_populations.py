import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.studies.cells import IntervalCell
from jaxinput.studies.populations import from_table, regime_switching
from tests.released import SAMPLES

TABLE = np.random.default_rng(0).multivariate_normal([5, -2], [[4, 1], [1, 1]], 50_000)


def test_a_populations_truths_are_the_normal_laws():
    population = from_table("normal", TABLE)
    point, deviation = stats.norm.ppf(0.8), 3**0.5
    expected = {
        "excess": deviation * (stats.norm.pdf(point) - 0.2 * point),
        "overflow": 0.1,
        "all-high": 1 / 3,
        "greatest": (0.5 / np.pi) ** 0.5,
        "gap": (2 / np.pi) ** 0.5,
    }
    for name, terms in population.measures.of(population.values).items():
        assert terms.mean() == pytest.approx(expected[name], abs=4 * stats.sem(terms))


def test_the_regimes_have_the_stated_mean_and_memory():
    demand = regime_switching().values[:, 0]
    assert demand.mean() == pytest.approx(13, abs=4 * 0.025)
    between, kept = 0.16 * 15**2, 1 - 1 / 40 - 1 / 10
    assert np.cov(demand[1:], demand[:-1])[0, 1] == pytest.approx(kept * between, rel=0.03)


def test_a_population_says_what_it_leaves_out():
    frame = pd.DataFrame(TABLE[:100], columns=["a", "b"]).assign(c=1.0)
    frame.loc[:9, "a"] = np.nan
    population = from_table("mine", frame)
    assert population.values.shape == (90, 2)
    assert {"rows-left-out", "columns-left-out"} <= {note.code for note in population.notes}
    with pytest.raises(ji.InputError, match="two columns that vary"):
        from_table("mine", frame[["a", "c"]])
    with pytest.raises(ji.InputError, match="5 rows without a gap"):
        from_table("mine", frame[:15])


@pytest.mark.slow
def test_the_command_calibrates_on_a_users_table(command, tmp_path):
    pd.DataFrame(TABLE[:1000], columns=["a", "b"]).to_csv(tmp_path / "mine.csv", index=False)
    options = "--population", tmp_path / "mine.csv", "--macroreps", 2, "-o", tmp_path / "out"
    summary = pd.DataFrame(command("study", "calibration", *options, "--json").json["summary"])
    assert len(summary) == 5 * 2 * 3
    assert set(summary["method"]) == {"default", "100 runs", "bootstrap"}
    overflow = summary[summary["problem"].str.endswith("overflow")]
    np.testing.assert_allclose(overflow["truth"], 0.1, atol=0.002)


@pytest.mark.slow
def test_the_first_releases_calibration_folder_goes_on_as_it_was(key, tmp_path, monkeypatch):
    def run(cell, key, macroreps):
        found = {"estimate": 1.0, "low": 0.0, "high": 2.0, "lost_runs": 0}
        return [[{"method": each.name, **found} for each in cell.trial.methods] for _ in macroreps]

    monkeypatch.setattr(IntervalCell, "run", run)
    stored = (SAMPLES / "calibration-v1.json.gz").read_bytes()
    (tmp_path / "study.json").write_bytes(gzip.decompress(stored))
    result = ji.studies.run(key, "calibration", tmp_path, macroreps=1)
    assert "former-study" in {note.code for note in result.notes}
    assert result.summary["problem"].nunique() == 11
    assert "bootstrap" not in set(result.summary["method"])
