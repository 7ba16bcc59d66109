import subprocess
import sys

import numpy as np
import pytest

from jaxinput.cli.simulators import parse_settings

GENERATOR = np.random.default_rng(0)
GAPS, SERVICES = GENERATOR.exponential(1, 40).round(3), GENERATOR.integers(1, 4, 40)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    rows = "".join(f"{gap},{service}\n" for gap, service in zip(GAPS, SERVICES, strict=True))
    (tmp_path / "calls.csv").write_text("gap,service\n" + rows)
    (tmp_path / "own.py").write_text(
        "def work(key, inputs, rate=1):\n"
        "    return rate * inputs[:, 1].mean()\n"
        "def broken(key, inputs):\n"
        "    return 1 / 0\n"
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_fit_prints_the_promised_json(command, folder):
    found = command("fit", "calls.csv", "--continuous", "service", "--json").json
    assert (found["rows"], found["dependence"]) == (40, "gaussian")
    assert [(c["name"], c["kind"], c["missing"], c["marginal"]) for c in found["columns"]] == [
        ("gap", "continuous", 0, "empirical"),
        ("service", "continuous", 0, "empirical"),
    ]
    assert [c["mean"] for c in found["columns"]] == pytest.approx([GAPS.mean(), SERVICES.mean()])
    assert np.diag(found["correlation"]).tolist() == [1, 1]
    assert isinstance(found["notes"], list)


@pytest.mark.long
def test_a_saved_model_gives_the_same_answer_as_its_data_and_seeds_differ(command, folder):
    assert "R-hat" in command("fit", "calls.csv", "-o", "calls.jxi").out
    flags = ["--sim", "queue", "--set", "servers=4", "--horizon", 128, "--replications", 8]
    direct = command("quantify", "calls.csv", *flags, "--json").json
    assert command("quantify", "calls.jxi", *flags, "--json").json == direct
    assert command("quantify", "calls.jxi", *flags, "--json", "--seed", 1).json != direct
    low, high = direct["outputs"]["utilisation"]["interval"]
    assert low < SERVICES.mean() / (4 * GAPS.mean()) < high

    printed = command("quantify", "calls.jxi", *flags)
    assert "95% interval" in printed.out and "It rests on" in printed.out
    assert "Note:" in printed.err and "Note:" not in printed.out


@pytest.mark.slow
def test_a_users_function_takes_settings(command, folder):
    flags = ["--sim", "own.py:work", "--set", "rate=10", "--horizon", 64, "--level", 0.9]
    found = command("quantify", "calls.csv", *flags, "--json").json
    value = found["outputs"]["value"]
    error = 10 * SERVICES.std() / np.sqrt(41)
    assert found["level"] == 0.9
    assert value["estimate"] == pytest.approx(10 * SERVICES.mean(), abs=4 * error / np.sqrt(1000))
    assert np.diff(value["interval"]) == pytest.approx(3.29 * error, rel=0.12)
    assert value["shares"] == pytest.approx({"gap": 0, "service": 1, "dependence": 0}, abs=0.05)


def test_the_command_turns_to_float64_when_the_data_need_it(command, folder):
    (folder / "large.csv").write_text("x\n" + "".join(f"{10**9 + n}\n" for n in SERVICES))
    assert command("fit", "large.csv", "-o", "large.jxi").code == 0
    assert command("sample", "large.jxi", "-n", 100, "-o", "out.csv").code == 0
    assert set(np.loadtxt("out.csv", skiprows=1) - 10**9) == {1, 2, 3}


def test_settings_are_parsed():
    assert parse_settings(
        ["a=2", "b=.5", "c=True", "lead-time=[[1,2],[3,4]]", "d=[x, y z]", "e.fish=8", "f=a word"]
    ) == {
        "a": 2,
        "b": 0.5,
        "c": True,
        "lead_time": [[1, 2], [3, 4]],
        "d": ["x", "y z"],
        "e": {"fish": 8},
        "f": "a word",
    }


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit absent.csv", "Cannot read"),
        ("fit calls.csv --columns gapp", "Did you mean 'gap'"),
        ("fit calls.csv -o model.csv", "must end in .jxi"),
        ("fit calls.csv -o calls.csv", "destroy the input"),
        ("fit calls.csv -o absent/calls.jxi", "Cannot write"),
        ("fit calls.csv --discrete gap --continuous gap", "both"),
        ("quantify calls.csv --sim qeue", "Did you mean 'queue'"),
        ("quantify calls.csv --sim queue --set server=2", "Did you mean 'servers'"),
        ("quantify calls.csv --sim queue --set servers=0", "at least 1"),
        ("quantify calls.csv --sim queue --set servers", "NAME=VALUE"),
        ("quantify calls.csv --sim queue --set servers=1 --set servers=2", "more than once"),
        ("quantify calls.csv --sim ato", "reads 4 columns"),
        ("quantify calls.csv --sim own.py", "FILE.py:FUNCTION"),
        ("quantify calls.csv --sim own.py:absent", "Unknown function"),
        ("quantify calls.csv --sim own.py:broken", "line 4: ZeroDivisionError"),
        ("quantify calls.jxi --sim queue --columns gap", "already a model"),
    ],
)
def test_bad_input_exits_2_with_its_cause(command, folder, arguments, cause):
    finished = command(*arguments.split())
    assert (finished.code, finished.out) == (2, "")
    assert cause in finished.err


@pytest.mark.optimised
@pytest.mark.long
def test_the_demo_shows_the_truth_beside_both_intervals(command):
    found = command("demo", "--json").json
    profit = found["outputs"]["profit"]
    # Revenue of 67.93 less a quarter of a holding cost of 81.24, each good to 0.15; the demo's own
    # error is 0.1, and its short runs bias a ratio by about as much.
    assert found["truth"]["profit"] == pytest.approx(67.93 - 81.24 / 4, abs=0.45)
    assert np.diff(profit["interval"]) > 10 * np.diff(profit["plug_in_interval"])


@pytest.mark.optimised
@pytest.mark.long
def test_real_demand_goes_from_file_to_fill_rates(command, shared_data):
    path = shared_data / "yaz_target.csv"
    found = command("quantify", path, "--sim", "inventory", "--horizon", 128, "--json").json
    demands = np.loadtxt(path, delimiter=",", skiprows=1)
    filled = demands <= np.quantile(demands, 0.9, axis=0, method="inverted_cdf")
    assert found["outputs"]["line_fill_rate"]["estimate"] == pytest.approx(filled.mean(), abs=1e-3)


def test_help_does_not_import_jax():
    finished = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxinput", "quantify", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--sim" in finished.stdout
    assert "jax" not in {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}
