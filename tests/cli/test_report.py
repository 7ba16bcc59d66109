import html
import shlex

import numpy as np
import pytest

import jaxinput as ji
from jaxinput.studies import demonstration

NAMES = ["<script>alert(1)</script>", "[bold]x", "$a_b$", "=1+1"]


@pytest.fixture
def data(tmp_path):
    path = tmp_path / "my orders.csv"
    counts = np.random.default_rng(0).poisson(2, (60, 4))
    np.savetxt(path, counts, "%d", ",", header=",".join(NAMES), comments="")
    return path


@pytest.mark.long
def test_fit_keeps_names_intact_and_records_a_command_that_repeats_it(command, data, tmp_path):
    report = tmp_path / "fit.html"
    finished = command("fit", data, "--dependence", "independent", "--seed", 5, "--report", report)
    page = report.read_text(encoding="utf-8")
    assert all(f"\n{name} " in finished.out for name in NAMES)
    assert all(f"<b>{html.escape(name)}</b>" in page for name in NAMES)
    assert "<dd>5</dd>" in page
    assert f"Wrote the report to {report}" in finished.err

    report.unlink()
    program, *arguments = shlex.split(html.unescape(page.split("<code>")[1].split("</code>")[0]))
    assert program == "jaxinput"
    assert command(*arguments).code == 0
    assert report.read_text(encoding="utf-8") == page


@pytest.mark.slow
def test_quantify_writes_a_report_beside_its_json(command, data, tmp_path):
    simulator, report = tmp_path / "total.py", tmp_path / "result.html"
    simulator.write_text("def total(key, inputs):\n    return inputs.sum(axis=1).mean()\n")
    flags = ["--dependence", "independent", "--horizon", 20, "--replications", 4, "--json"]
    found = command("quantify", data, "--sim", f"{simulator}:total", *flags, "--report", report)
    low, high = found.json["outputs"]["value"]["interval"]
    assert f"between {low:.2f} and {high:.2f}." in report.read_text(encoding="utf-8")


@pytest.mark.long
def test_the_demo_marks_the_truth(command, key, data, tmp_path, monkeypatch):
    # A small problem stands in for the real one, which takes long to compile.
    posterior = ji.fit(key, ji.read_table(data), dependence="independent")
    result = ji.quantify(key, posterior, lambda key, x: {"profit": x.mean()}, 20, replications=4)
    small = demonstration.Demonstration(posterior, result, result["profit"])
    monkeypatch.setattr(demonstration, "demonstrate", lambda key: small)
    assert command("demo", "--report", tmp_path / "demo.html").code == 0
    assert ">true value<" in (tmp_path / "demo.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("my orders.csv", "destroy the input"),
        ("page.csv", "must end in .html"),
        ("absent/a.html", "no folder"),
    ],
)
def test_a_bad_report_name_is_refused_before_any_work(command, data, name, message):
    before = data.read_bytes()
    finished = command("fit", data, "--report", data.parent / name)
    assert (finished.code, finished.out) == (2, "")
    assert message in finished.err
    assert data.read_bytes() == before
