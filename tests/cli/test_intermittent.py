import csv
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

pytestmark = pytest.mark.optimised

FLAGS = ("--holding", 1, "--backlog", 9, "--paths", 2000)
MONTHS = pd.date_range("2020-01-01", periods=48, freq="MS")


@pytest.fixture
def frame(tmp_path, monkeypatch):
    """An item whose size grows with its gap, one without dependence, and one never demanded."""
    monkeypatch.chdir(tmp_path)
    gaps = [0, 3, 1, 0, 2, 4, 0, 1, 0, 0, 2, 5, 1, 0, 3, 0, 2, 1, 0, 0]
    rng = np.random.default_rng(0)
    growing = np.bincount(np.cumsum(np.add(gaps, 1)) - 1, np.add(gaps, 1), 48)
    items = {"=1+1": growing, "<b>": rng.permutation(growing), "idle": 0}
    frame = pd.DataFrame(items, pd.Index(MONTHS.strftime("%Y-%m"), name="month"))
    frame.to_csv("wide.csv")
    return frame


def test_json_has_every_item(command, frame):
    growing, shuffled, idle = command("intermittent", "wide.csv", *FLAGS, "--json").json["items"]
    assert (growing["p"], growing["since"], growing["demands"]) == (20 / 48, 3, 20)
    assert (growing["independent_target"], growing["dependent_target"]) == (3, 4)
    assert growing["r"] > 0.95 and growing["correlation_p_value"] < 0.002 and growing["correlated"]
    assert shuffled["verdict"] == "ignore the dependence"
    assert (idle["target"], idle["r"], idle["operational_p_value"]) == (0, None, None)


def test_every_layout_gives_the_same_plan(command, frame):
    frame[::-1].to_csv("newest.csv")
    frame.T.to_excel("rows.xlsx")
    frame[::-1].T.to_csv("newest_rows.csv")
    frame.set_axis(MONTHS.strftime("%Y%m").rename("month"))[::-1].to_csv("numbers.csv")
    frame.set_axis(pd.Index(range(1, 49), name="week"))[::-1].to_csv("weeks.csv")
    frame.rename_axis(columns="item").stack().rename("units").to_csv("long.csv")

    def items(*arguments):
        return command("intermittent", *arguments, *FLAGS, "--json").json["items"]

    expected = items("wide.csv")
    for name in ("newest.csv", "newest_rows.csv", "numbers.csv", "weeks.csv"):
        assert items(name) == expected
    assert items("long.csv", "--long", "month,item,units") == expected
    assert items("rows.xlsx")[1:] == expected[1:]
    assert "--long" in command("intermittent", "long.csv", *FLAGS).err
    frame.sample(frac=1, random_state=0).to_csv("shuffled.csv")
    assert items("shuffled.csv") == expected


def test_files_keep_text_as_text(command, frame):
    for name in ("plan.csv", "plan.xlsx"):
        assert command("intermittent", "wide.csv", *FLAGS, "-o", name).code == 0
    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == ["'=1+1", "<b>", "idle"]
    assert (rows[0]["dependent_target"], rows[0]["correlated"], rows[2]["r"]) == ("4", "yes", "")
    sheet = openpyxl.load_workbook("plan.xlsx")["plan"]
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet["J2"].value) == ("=1+1", "s", 4)
    assert sheet["F4"].value is None and "No demand" in sheet["P4"].value


def test_costs_from_a_file(command, frame):
    Path("costs.csv").write_text("part;Backlog cost;holding\n<b>;0,5;\nidle;3;2\nother;1;1\n")
    found = command("intermittent", "wide.csv", *FLAGS, "--costs", "costs.csv", "--json").json
    assert [(i["holding"], i["backlog"]) for i in found["items"]] == [(1, 9), (1, 0.5), (2, 3)]
    assert found["items"][1]["target"] == 0
    Path("costs.csv").write_text("holding,part\n2,other\n")
    assert "none of the items" in command("intermittent", "wide.csv", "--costs", "costs.csv").err
    assert any("no backlog cost for '=1+1', so --backlog applies" in n for n in found["notes"])


def test_report_and_backtest(command, frame):
    flags = ("--backtest", 3, "--report", "plan.html", "--json")
    policies = command("intermittent", "wide.csv", *FLAGS, *flags).json["backtest"]["policies"]
    page = Path("plan.html").read_text(encoding="utf-8")
    assert list(policies) == ["plan", "dependent", "independent", "sba"]
    assert f"<td>{policies['sba']['cost']:.5g}</td>" in page
    assert "<svg" in page and "<td>&lt;b&gt;</td>" in page


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--holding 1", "Give --backlog"),
        ("--holding 0 --backlog 9", "above 0"),
        ("--holding 1 --backlog nan", "above 0"),
        ("--holding 1 --backlog 9 -o wide.csv", "destroy the input"),
        ("--holding 1 --backlog 9 -o plan.xls", "cannot be written"),
        ("--holding 1 --backlog 9 --backtest 48", "nothing to learn from"),
        ("--costs wide.csv", "'holding' or 'backlog'"),
        ("--costs none.csv", "no file"),
    ],
)
def test_bad_input_exits_with_its_cause(command, frame, flags, cause):
    finished = command("intermittent", "wide.csv", *flags.split())
    assert finished.code == 2 and cause in finished.err


@pytest.mark.parametrize(
    ("name", "count", "periods"), [("carparts.csv", 2674, 51), ("raf_spare_parts.xls", 5000, 84)]
)
@pytest.mark.long
def test_real_catalogues_run_whole(command, shared_data, name, count, periods):
    items = command("intermittent", shared_data / name, *FLAGS, "--json").json["items"]
    assert len(items) == count and max(item["periods"] for item in items) == periods
    assert all((item["target"] > 0) == (item["p"] > 0.1) for item in items)
    assert all(item["notes"] for item in items if item["r"] is None)
