"""Each real file, read by one set of flags and compared with pandas."""

import inspect
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from jaxinput.cli.flags import ReadFlags
from jaxinput.data.reading import read_table

SERVED = ["--arrivals", "date,vru_entry", "--where", "outcome=AGENT", "--max-gap", "1h"]


def test_every_argument_of_read_table_has_a_flag():
    """That for censoring is shared with the fit."""
    _, *arguments = inspect.signature(read_table).parameters
    assert [*(flag.name for flag in fields(ReadFlags)), "censored"] == arguments


@pytest.mark.parametrize(
    ("name", "flags", "told", "aside"),
    [
        ("yaz_target.csv", {}, {}, []),
        ("yaz_data.csv", {}, {}, ["date", "weekday", "month", "year"]),
        ("bakery.csv", {}, {}, []),
        ("carparts.csv", {}, {}, ["month"]),
        ("geyser.csv", {}, {}, []),
        ("groundbeef.csv", {}, {}, []),
        ("loss_alae.tsv", {}, {"sep": "\t", "na_values": [-99]}, []),
        ("call_centre.tsv", {}, {"sep": "\t"}, ["date", "vru_entry", "type", "outcome"]),
        (
            "AirQualityUCI.csv",
            {},
            {"sep": ";", "decimal": ",", "nrows": 9357, "na_values": [-200, "-200,0"]},
            ["Date", "Time"],
        ),
    ],
)
def test_text_files(shared_data, name, flags, told, aside):
    table = ReadFlags(**flags).read(shared_data / name)
    frame = pd.read_csv(shared_data / name, **told)
    frame = frame.dropna(axis=1, how="all").drop(columns=aside)
    assert table.names == tuple(frame.columns)
    np.testing.assert_allclose(table.values, frame, rtol=1e-14)
    assert all(repr(column) in " ".join(table.notes) for column in aside)


def test_spare_parts_in_rows(shared_data):
    path = shared_data / "raf_spare_parts.xls"
    table = ReadFlags(items_in_rows=True).read(path)
    assert table.values.shape == (84, 5000)
    np.testing.assert_array_equal(
        table.values.T, pd.read_excel(path, engine="calamine").iloc[:, 4:]
    )
    np.testing.assert_array_equal(ReadFlags().read(path).values, table.values)


def test_air_quality(command, shared_data):
    path = shared_data / "AirQualityUCI.csv"
    fitted = command("fit", path, "--dependence", "independent", "--json").json
    assert (fitted["rows"], len(fitted["columns"])) == (9357, 13)
    frame = pd.read_csv(path, sep=";", decimal=",").iloc[:9357, 2:15]
    assert [column["missing"] for column in fitted["columns"]] == (frame == -200).sum().tolist()
    assert any("--missing none" in note for note in fitted["notes"])


@pytest.fixture(scope="module")
def served_calls(shared_data):
    path = shared_data / "call_centre.tsv"
    log = pd.read_csv(path, sep="\t", dtype={"date": str}).query("outcome == 'AGENT'")
    log["at"] = pd.to_datetime(log["date"] + " " + log["vru_entry"], format="%y%m%d %H:%M:%S")
    log = log.sort_values("at", kind="stable")
    log["gap"] = log["at"].diff().dt.total_seconds()
    return log.query("gap <= 3600")[["gap", "q_time", "ser_time"]]


def test_call_centre_gaps(shared_data, served_calls):
    flags = ReadFlags(arrivals="date,vru_entry", where=["outcome=AGENT"], max_gap="1h")
    np.testing.assert_array_equal(flags.read(shared_data / "call_centre.tsv").values, served_calls)


@pytest.mark.parametrize("servers", [6, 1])
@pytest.mark.optimised
@pytest.mark.long
def test_call_centre_from_the_raw_log_to_the_wait(command, shared_data, served_calls, servers):
    result = command(
        *("quantify", shared_data / "call_centre.tsv", *SERVED, "--columns", "ser_time"),
        *("--sim", "queue", "--set", f"servers={servers}", "--dependence", "independent"),
        *("--draws", 100, "--replications", 4, "--json"),
    ).json
    low, high = result["outputs"]["utilisation"]["interval"]
    assert low < served_calls["ser_time"].sum() / served_calls["gap"].sum() / servers < high
    assert result["outputs"]["mean_wait"]["estimate"] > 0
    assert (result["overload"] > 0) == (servers == 1)


def test_a_malformed_order_of_categories_is_refused(command, tmp_path):
    (path := tmp_path / "table.csv").write_text("size\nsmall\nlarge\n")
    finished = command("fit", path, "--categories", "small,large")
    assert finished.code == 2
    assert "size=small,medium,large" in finished.err
