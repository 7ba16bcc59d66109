"""The dates of the rows that come after a table, against pandas' own calendars."""

import numpy as np
import pandas as pd
import pytest

import jaxinput as ji

OFFICE_HOURS = pd.offsets.BusinessHour(start="09:00", end="17:00")


def read(times, **options):
    return ji.read_table(
        pd.DataFrame({"date": times, "x": np.arange(len(times)) ** 2 % 11}), **options
    )


@pytest.mark.parametrize("spacing", ["D", "B", "W-WED", "MS", "ME", "QE", "15min", OFFICE_HOURS])
def test_the_coming_rows_keep_to_the_spacing_and_pass_over_closed_times(spacing):
    times = pd.date_range("2021-01-06", periods=200, freq=spacing)
    timeline = read(times[:130]).origin.timeline
    assert pd.DatetimeIndex(timeline.coming(70)).tolist() == times[130:].tolist()
    assert pd.DatetimeIndex(timeline.part(11, 60).coming(9)).tolist() == times[60:69].tolist()


def test_rows_that_are_added_up_are_dated_by_their_periods():
    times = pd.date_range("2024-01-01", "2024-06-30")
    assert str(read(times, per="month").origin.timeline.coming(1)[0]) == "2024-07-01"
    assert str(read(times, per="week").origin.timeline.coming(2)[1]) == "2024-07-08"


def test_absent_and_shuffled_rows_leave_tomorrow_where_it_is():
    times = pd.date_range("2024-01-01", periods=50).delete([3, 20])[::-1]
    assert str(read(times).origin.timeline.coming(1)[0]) == "2024-02-20"
