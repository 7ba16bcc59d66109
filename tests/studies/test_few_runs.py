"""The built-in study of coverage and width against the runs."""

import dataclasses

import pytest

import jaxinput as ji
from jaxinput.studies import few_runs


@pytest.mark.slow
def test_the_report_plots_each_method_against_its_runs(key, tmp_path, monkeypatch):
    whole = few_runs.grid(full=False)
    stock = whole.cells[-1].problem
    methods = [
        m for m in whole.cells[0].trial.methods if m.budget in (100, 200) and m.interval != "direct"
    ]
    cells = few_runs.BudgetCell(stock, 100, methods), few_runs.BudgetCell(stock, 101, methods[:1])
    monkeypatch.setattr(few_runs, "grid", lambda full: dataclasses.replace(whole, cells=cells))
    result = ji.studies.run(key, "few-runs", macroreps=2)
    assert list(result.summary["runs"]) == [100, 200, 200, 200, 200, 100]
    widths = result.summary.query("rows == 100").set_index("method")["width"]
    assert widths["metamodel, 200 runs"] == widths["regression, 200 runs"]
    result.write_report(tmp_path / "study.html")
    page = (tmp_path / "study.html").read_text()
    assert "against runs for s-S-stock, 100 rows" in page and "runs for s-S-stock, 101" not in page
