"""The built-in study of coverage and width against the runs."""

import dataclasses
import gzip
from pathlib import Path

import pytest

import jaxinput as ji
from jaxinput.studies import calibration


@pytest.mark.slow
def test_the_report_plots_each_method_against_its_runs(key, tmp_path, monkeypatch):
    whole = calibration.few_runs_grid(full=False)
    stock = whole.cells[-1].problem
    methods = [
        m for m in whole.cells[0].trial.methods if m.budget in (100, 200) and m.interval != "direct"
    ]
    cells = (
        calibration.BudgetCell(stock, 100, methods),
        calibration.BudgetCell(stock, 101, methods[:1]),
    )
    monkeypatch.setattr(
        calibration, "few_runs_grid", lambda full: dataclasses.replace(whole, cells=cells)
    )
    result = ji.studies.run(key, "few-runs", macroreps=2)
    assert list(result.summary["runs"]) == [100, 200, 200, 200, 100]
    result.write_report(tmp_path / "study.html")
    page = (tmp_path / "study.html").read_text()
    assert "against runs for s-S-stock, 100 rows" in page and "runs for s-S-stock, 101" not in page


@pytest.mark.slow
def test_a_folder_that_names_withdrawn_methods_goes_on(key, tmp_path, monkeypatch):
    def run(cell, key, macroreps):
        answer = {"estimate": 1.0, "low": 0.0, "high": 2.0, "lost_runs": 0}
        return [[{"method": each.name, **answer} for each in cell.trial.methods] for _ in macroreps]

    monkeypatch.setattr(calibration.BudgetCell, "run", run)
    stored = Path(__file__).with_name("few-runs-v1.json.gz").read_bytes()
    (tmp_path / "study.json").write_bytes(gzip.decompress(stored))
    result = ji.studies.run(key, "few-runs", tmp_path, macroreps=1)
    assert "former-study" in {note.code for note in result.notes}
    intervals = dict(zip(result.summary["method"], result.summary["interval"], strict=True))
    assert intervals["metamodel, 200 runs"] == intervals["sequential, 3000 runs"] == "regression"
