"""The command's flags for other simulators, several designs and several data files."""

from pathlib import Path

import numpy as np
import pytest

from jaxinput.cli.simulators import split_designs

GENERATOR = np.random.default_rng(0)
GAPS, SERVICES = GENERATOR.poisson(9, 500), GENERATOR.poisson(4, 40)
SLACK = ["--formula", "a * gap + b * service + c", "--set", "a=3", "--set", "b=-1"]
BOTH = ["quantify", "door.csv", "desk.csv", "--horizon", 128]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    np.savetxt(tmp_path / "door.csv", GAPS, "%d", header="gap", comments="")
    np.savetxt(tmp_path / "desk.csv", SERVICES, "%d", header="service", comments="")
    (tmp_path / "own.py").write_text(
        "import random\n"
        "def work(seed, inputs, rate=1):\n"
        "    random.Random(seed)\n"
        "    return rate * sum(inputs[:, 1].tolist()) / len(inputs)\n"
    )
    monkeypatch.chdir(tmp_path)


@pytest.mark.long
def test_separate_files_get_a_plan_for_more_data(command):
    asked = ["--width", 0.5, "--spend", 600, "--row-costs", "door=1,desk=5"]
    value = command(*BOTH, *SLACK, "--set", "c=0", *asked, "--json").json["outputs"]["value"]
    width = 3.92 * np.sqrt(9 * GAPS.var() / 500 + SERVICES.var() / 40)
    assert value["expected_widths"]["4"] == pytest.approx(width / 2, rel=0.12)
    assert value["rows_needed"] == pytest.approx(540 * (width / 0.5) ** 2, rel=0.3)
    assert np.dot(list(value["collection"]["rows"].values()), [1, 5]) == 600
    assert value["share_errors"].keys() == value["shares"].keys()
    printed = " ".join(command(*BOTH, *SLACK, "--set", "c=0", *asked).out.split())
    assert "% ± " in printed and "rows to desk" in printed and "10 times the rows" in printed


@pytest.mark.slow
def test_several_values_are_compared(command):
    flags = ["--sim", "own.py:work", "--plain", "--set", "rate=1,2", "--draws", 64]
    found = command(*BOTH, *flags, "--maximise", "value", "--json").json["comparison"]
    assert (found["best"], found["contenders"]) == ("rate=2", ["rate=2"])
    assert found["differences"][0]["estimate"] == pytest.approx(
        -found["designs"]["rate=1"]["value"]["estimate"]
    )


@pytest.mark.slow
def test_an_experiment_is_exported_and_collected(command):
    sizes = ["--horizon", 128, "--draws", 64]
    assert command("export", "door.csv", "desk.csv", "-o", "away", *sizes).code == 0
    lines = ["run,seed,inputs,work"]
    for line in Path("away/runs.csv").read_text().split()[1:]:
        inputs = np.loadtxt(Path("away", line.split(",")[2]), delimiter=",", skiprows=1)
        lines.append(f"{line},{inputs[:, 1].mean()}")
    Path("outputs.csv").write_text("\n".join(lines))
    found = command("collect", "away", "outputs.csv", "--json", "--report", "away.html").json
    assert list(found["outputs"]) == ["work"]
    assert found["outputs"]["work"]["estimate"] == pytest.approx(SERVICES.mean(), abs=0.2)
    assert found["outputs"]["work"]["shares"] == {"gap": 0, "service": 1, "dependence": 0}
    assert "10 × the rows" in Path("away.html").read_text(encoding="utf-8")


def test_values_combine_and_lists_stay_whole():
    assert split_designs(["a=1, 2", "b=[3,4]", 'c="x,y",z']) == {
        f"a={a} c={c}": [f"a={a}", "b=[3,4]", f"c={c}"] for a in (1, 2) for c in ('"x,y"', "z")
    }


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "Name one simulator"),
        ("--formula gap --sim queue", "Name one simulator"),
        ("--sim queue --plain", "your own function"),
        ("--formula gap --timeout 5", "are for --plain"),
        ("--formula gap --minimise value", "one design"),
        ("--formula a*gap --set a=1,2 --method direct", "default method"),
        ("--formula a*gap --set a=1,1", "repeats a value"),
        ("--formula gap --spend 5", "go together"),
        ("--formula gap --spend 5 --row-costs door=1,dsk=2", "Did you mean 'desk'"),
        ("--sim own.py:work", "--plain"),
    ],
)
def test_bad_flags_exit_2_with_their_cause(command, arguments, cause):
    finished = command(*BOTH, *arguments.split())
    assert (finished.code, finished.out) == (2, "")
    assert cause in finished.err
