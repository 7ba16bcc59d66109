"""Items in rows, long form, event logs and data frames."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxinput.data.reading import as_table, read_table
from jaxinput.errors import InputError

LONG = "d,i,q\n2024-01-01,A,2\n2024-01-01,A,3\n2024-01-03,B,1\n2024-01-09,A,4\n"


def test_quarters_and_totals_among_months_are_not_periods(read):
    text = "part,Jan,Feb,Mar,Q1,Apr,Total\nA,1,0,2,3,5,8\nB,0,4,0,4,1,5\nTotal,1,4,2,7,6,13\n"
    table = read(text, items_in_rows=True)
    assert (table.names, table.values.T.tolist()) == (("A", "B"), [[1, 0, 2, 5], [0, 4, 0, 1]])


def test_long_form_adds_up_repeats_by_period(read):
    assert read(LONG, long=["d", "i", "q"], per="week").values.tolist() == [[5, 1], [4, 0]]


def test_only_a_condition_on_the_date_shortens_the_calendar(read):
    assert read(LONG, long=["d", "i", "q"], where="i=B")["B"].tolist() == [0, 0, 1] + [0] * 6
    assert read(LONG, long=["d", "i", "q"], where="d<2024-01-05")["A"].tolist() == [5, 0, 0]


def test_a_date_with_two_readings_is_refused(read):
    text = "d,i,q\n01/02/2024,A,1\n01/04/2024,A,2\n"
    with pytest.raises(InputError, match=r"'01/02/2024' in row 2.*date_order=\"dmy\""):
        read(text, long=["d", "i", "q"])
    assert read(text, long=["d", "i", "q"], date_order="mdy")["A"].tolist() == [1, 0, 2]


@pytest.mark.parametrize("opening", ["09:00", "22:00"])
def test_nights_are_left_out_whenever_the_working_day_starts(opening):
    days = [
        pd.date_range(f"2024-03-0{day} {opening}", periods=48, freq="10min") for day in (1, 4, 5)
    ]
    table = read_table({"t": np.concatenate(days)}, arrivals="t", time_unit="min")
    assert table["interarrival"].tolist() == [10] * 47 * 3


@pytest.mark.parametrize("mean_hours", [0.2, 3, 72])
def test_a_log_that_never_closes_keeps_every_gap(mean_hours):
    gaps = np.random.default_rng(0).exponential(mean_hours * 3600, 500).round()
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum([0, *gaps]), "s")
    np.testing.assert_array_equal(read_table({"t": times}, arrivals="t")["interarrival"], gaps)


def test_other_columns_follow_their_events_into_time_order(read):
    text = "t,s\n2024-03-31T03:10:00+02:00,7\n2024-03-31T01:50:00+01:00,5\n2024-03-31T01:15Z,9\n"
    assert read(text, arrivals="t").values.tolist() == [[1200, 7], [300, 9]]
    assert read(text, arrivals="t", max_gap="10min").values.tolist() == [[300, 9]]


def test_times_from_several_days_need_their_dates(read):
    with pytest.raises(InputError, match=r'arrivals=\["d", "t"\]'):
        read("d,t\n2024-01-01,9:00:00\n2024-01-02,8:00:00\n", arrivals="t")


def test_frames_get_the_same_column_treatment_as_files():
    frame = pd.DataFrame(
        {
            "day": pd.date_range("2024-01-01", periods=3),
            "order_id": [7, 8, 11],
            "rush": pd.array([True, None, False], "boolean"),
            "size": pd.Categorical(["big", "wee", None], ["wee", "big"], ordered=True),
            "took": pd.to_timedelta([90, None, 7200], "s"),
            "who": ["Ann", "Bob", None],
        }
    )
    twin = pl.from_pandas(frame).with_columns(
        pl.col("size").cast(str).cast(pl.Enum(["wee", "big"]))
    )
    for table in map(as_table, (frame, twin, dict(frame))):
        assert table.names == ("rush", "size", "took")
        expected = [[1, 1, 90], [np.nan, 0, np.nan], [0, np.nan, 7200]]
        np.testing.assert_array_equal(table.values, expected)
        assert table.labels == {"rush": ("False", "True"), "size": ("wee", "big")}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1, "oops", 3]}, "'oops' in row 2"),
        ({"a": [1, 2], "b": [1]}, "one length"),
        ({"a": [1j, 2]}, "complex"),
        ({"a": [1, np.inf]}, "infinite"),
    ],
)
def test_bad_columns_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        as_table(columns)
