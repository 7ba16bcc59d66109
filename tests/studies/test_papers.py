"""How the papers' studies are scored against the published figures."""

import gzip
import json
import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxinput as ji
from jaxinput.studies.papers import (
    Citation,
    PaperCell,
    distance,
    equicorrelation,
    normal_rows,
    xie_sun_li,
)
from jaxinput.studies.result import summarise
from jaxinput.studies.running import built_in
from tests.released import SAMPLES


def test_a_distance_allows_for_both_samples_and_for_rounding():
    row = {"macroreps": 160, "mse": 1.0, "mse_se": 0.03, "mse_published": 1.65}
    assert distance(row, "mse", Citation("", 90)) == pytest.approx(-0.65 / 0.05)
    assert distance(row, "mse", Citation("", 90, 0.1)) == pytest.approx(-0.6 / 0.05)
    assert distance(row, "mse", Citation("", math.inf)) == pytest.approx(-0.65 / 0.03)
    assert distance(row, "mse", Citation("", 100, 0, 0.4)) == pytest.approx(-0.65 / 0.05)
    row = {"macroreps": 200, "rejected": 1.0, "rejected_se": 0.0, "rejected_published": 0.98}
    test = stats.chi2_contingency([[200, 0], [490, 10]], correction=False)
    assert distance(row, "rejected", Citation("", 500)) ** 2 == pytest.approx(test.statistic)


def test_a_summary_gives_each_tables_share_of_close_figures():
    grid = built_in("xie-sun-li", full=False)

    def records(cell, shift):
        """With 10 inputs, ours are 3 of our standard errors out; with 20, 30 of them."""
        published = cell.published("full matrix").get("matrix_error", 1)
        found = published + shift + {10: 0.03, 20: 0.3, 30: 0}[cell.inputs]
        rest = dict.fromkeys(("low", "high", "width"), 500 + shift)
        return [{"method": "full matrix", "matrix_error": found, **rest}]

    shifts = np.resize([-0.07, 0.07], 50)
    finished = {
        (place, number): records(cell, shift)
        for place, cell in enumerate(grid.cells)
        for number, shift in enumerate(shifts)
    }
    result = summarise(grid, 50, finished, [])
    assert [tuple(note.facts.values()) for note in result.notes] == [
        ("Table 1, full matrix", 17, 11, 5),
        ("Table 2, full matrix", 15, 0, 0),
    ]
    assert "11 of 17 published figures, or 65%" in repr(result)
    assert result.summary["matrix_error_z"][0] == pytest.approx(2.95 / 6**0.5, abs=0.005)
    assert not summarise(grid, 1, finished, []).notes


@pytest.mark.parametrize(
    ("study", "variants"),
    [("akcay-biller", 0), ("biller-corlu", 0), ("intermittent", 1), ("xie-sun-li", 3)],
)
def test_the_first_releases_folders_go_on(study, variants, key, tmp_path, monkeypatch):
    def run(cell, key, macroreps):
        return [[{"method": "any", "variants": len(cell.variants)}] for _ in macroreps]

    for kind in {type(cell) for cell in built_in(study, full=False).cells}:
        monkeypatch.setattr(kind, "run", run)
        monkeypatch.setattr(kind, "published", PaperCell.published)
    stored = gzip.decompress((SAMPLES / "papers-v1.json.gz").read_bytes())
    (tmp_path / "study.json").write_text(json.dumps(json.loads(stored)[study]))
    result = ji.studies.run(key, study, tmp_path, macroreps=1)
    assert (result.summary["variants"] == variants).all()
    assert ("former-study" in {note.code for note in result.notes}) == bool(variants)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("full matrix", ji.RankGibbs()),
        ("one factor, normal loadings", ji.FactorGibbs(1, loadings="normal")),
    ],
)
def test_the_studys_one_short_chain_gives_the_errors_of_a_fit(method, options, key):
    generator, truth, differences = np.random.default_rng(0), equicorrelation(20, 0.6), []
    for own in jax.random.split(key, 30):
        values = normal_rows(generator, 200, truth)
        (short,) = xie_sun_li.posterior_draws(own, values, [method], 128)
        fitted = np.asarray(ji.fit(own, values, dependence=options).correlation)
        errors = [np.linalg.norm(draws - truth, axis=(1, 2)).mean() for draws in (short, fitted)]
        differences.append(errors[0] - errors[1])
    assert abs(np.mean(differences)) < 3 * stats.sem(differences)
