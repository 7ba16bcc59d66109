"""Dated tables reach the fit with each period whole, and in its place."""

import numpy as np
import pandas as pd
import pytest

import jaxinput as ji

LONG = ["date", "item", "units"]
WEEK = np.array([10.0, 20, 35, 30, 60, 90, 5])
DAYS = pd.date_range("2024-01-01", periods=70)
SALES = (np.tile(WEEK, 10) + np.random.default_rng(0).normal(size=70)).round(2)


@pytest.fixture
def read(tmp_path):
    """Save a frame or lines of text as a CSV file, and read that."""

    def run(content, **options):
        is_frame = isinstance(content, pd.DataFrame)
        text = content.to_csv(index=False) if is_frame else "\n".join(map(str, content))
        (path := tmp_path / "table.csv").write_text(text)
        return ji.read_table(path, **options)

    return run


def sales(dates, units=10, item="bolt"):
    return pd.DataFrame({"date": dates, "item": item, "units": units})


def with_gaps(values, *places):
    return np.where(np.isin(np.arange(len(values)), places), np.nan, values)


def target(key, table, name):
    return ji.intermittent.plan(key, table, holding=1, backlog=9, paths=100)[name].target


def test_months_cut_short_are_left_out(read):
    table = read(sales(pd.date_range("2023-01-29", "2024-02-02")), long=LONG, per="month")
    months = pd.period_range("2023-02", "2024-01", freq="M")
    assert table["bolt"].tolist() == (10 * months.days_in_month).tolist()


@pytest.mark.parametrize(
    ("dates", "per", "expected"),
    [
        (pd.date_range("2024-01-04", "2024-01-30"), "week", [70, 70, 70]),
        (pd.bdate_range("2024-06-03", "2024-08-30"), "month", [200, 230, 220]),
        (pd.bdate_range("2024-06-04", "2024-08-29"), "month", [230]),
        (pd.date_range("2023-02-01", "2023-11-01", freq="MS"), "quarter", [30, 30]),
        (pd.date_range("2023-01-31", "2023-06-30", freq="ME"), "quarter", [30, 30]),
        (pd.date_range("2024-02-05", "2024-04-15", freq="7D"), "month", [40, 40]),
        (pd.date_range("2024-01-01 15:00", "2024-01-05 06:00", freq="h"), "day", [240] * 3),
    ],
)
def test_a_period_is_whole_if_no_date_of_the_tables_own_is_lacking(read, dates, per, expected):
    assert read(sales(dates), long=LONG, per=per)["bolt"].tolist() == expected


def test_a_plain_table_is_added_up_likewise(read):
    frame = pd.DataFrame({"day": DAYS, "sales": SALES})[3:]
    np.testing.assert_allclose(read(frame, per="week")["sales"], SALES.reshape(-1, 7)[1:].sum(1))
    with pytest.raises(ji.InputError, match="no whole year"):
        read(frame, per="year")


UNITS = np.arange(12) % 5 + 3
MONDAYS = pd.date_range("2024-01-01", periods=12, freq="7D")


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2024-01-01", periods=12, freq="14D"),
        pd.date_range("2024-01-05", periods=12, freq="28D"),
        pd.date_range("2024-01-05", periods=12, freq="10D"),
        pd.date_range("2020-01-01", periods=12, freq="6MS"),
        pd.date_range("2024-01-01", periods=12, freq="BME"),
        pd.date_range("2024-01-01", periods=12, freq="SMS"),
        pd.bdate_range("2024-01-01", periods=12),
        MONDAYS + pd.to_timedelta(1 * (np.arange(12) == 4), "D"),
        [*range(202347, 202353), *range(202401, 202407)],
    ],
    ids=["14", "28", "10", "half-year", "month-end", "half-month", "weekday", "holiday", "week"],
)
def test_long_form_keeps_the_spacing_of_its_dates(read, dates):
    frame = sales(dates, UNITS)
    assert read(frame, long=LONG)["bolt"].tolist() == UNITS.tolist()
    if len(set(np.diff(dates))) == 1:
        assert read(frame.drop(6), long=LONG)["bolt"].tolist() == [*UNITS[:6], 0, *UNITS[7:]]


@pytest.mark.parametrize("spacing", ["14D", "MS"])
def test_a_stray_order_joins_its_period(read, spacing):
    dates = pd.date_range("2024-01-01", periods=12, freq=spacing)
    frame = pd.concat([sales(dates, UNITS), sales(dates[4:5] + pd.Timedelta(days=3), 20)])
    assert read(frame, long=LONG)["bolt"].tolist() == (UNITS + 20 * (dates == dates[4])).tolist()


def test_spellings_of_an_item_are_one_item(read):
    table = read(sales(MONDAYS, UNITS, ["nut", "bolt", "NUT", "bolt."] * 3), long=LONG)
    assert table.names == ("nut", "bolt")
    assert table.values.sum(axis=1).tolist() == UNITS.tolist()


def test_an_items_history_starts_at_its_launch(key, read):
    weeks = pd.date_range("2022-01-03", periods=150, freq="7D")
    new = np.random.default_rng(0).poisson(15, 30)
    frame = pd.concat([sales(weeks), sales(weeks[120:], new, "new")])
    table = read(frame, long=LONG)
    np.testing.assert_array_equal(table["new"], [*[np.nan] * 120, *new])
    assert target(key, table, "new") == target(key, {"new": new}, "new")


def test_a_slow_item_keeps_the_zeros_before_its_first_order(read):
    months = pd.date_range("2020-01-01", periods=60, freq="MS")
    slow, late = months[[14, 30, 51]], months[[45, 47, 48, 52, 55, 59]]
    frames = [sales(months), sales(slow, 2, "slow"), sales(late, 2, "late")]
    table = read(pd.concat([*frames, sales(months[-1:], 2, "once")]), long=LONG)
    assert np.isnan(table.values).sum(axis=0).tolist() == [0, 0, 45, 0]


@pytest.mark.parametrize(
    ("rows", "gaps"),
    [
        (np.random.default_rng(0).permutation(70), []),
        (np.arange(70)[::-1], []),
        (np.delete(np.arange(70), [9, 30, 31]), [9, 30, 31]),
        (np.delete(np.arange(70), 12)[::-1], [12]),
    ],
    ids=["shuffled", "newest-first", "lacking", "both"],
)
@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_each_day_is_in_its_place(read, rows, gaps, style):
    frame = pd.DataFrame({"date": DAYS.strftime(style), "sales": SALES}).iloc[rows]
    for table in (read(frame), ji.read_table(frame)):
        np.testing.assert_array_equal(table["sales"], with_gaps(SALES, *gaps))


MONTHS = pd.date_range("2019-01-01", periods=70, freq="MS")
HOURS = pd.date_range("2024-01-01", periods=70, freq="h")
OFFICE = pd.date_range("2024-01-01 09:00", periods=70, freq="bh")


@pytest.mark.parametrize(
    "dating",
    [
        {"month": MONTHS.strftime("%d/%m/%Y")},
        {"month": MONTHS.strftime("%b-%y")},
        {"year": MONTHS.year, "month": MONTHS.month},
        {"week": np.arange(70) + 1},
        {"date": pd.bdate_range("2024-01-01", periods=70)},
        {"at": HOURS},
        {"at": OFFICE},
        {"date": HOURS.date, "time": HOURS.time},
    ],
    ids=["ambiguous", "named", "two-numbers", "numbers", "weekdays", "hours", "office", "apart"],
)
def test_other_calendars(read, dating):
    frame = pd.DataFrame({**dating, "sales": SALES}).drop(17).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(read(frame).values.T, [with_gaps(SALES, 17)])


def test_a_frame_is_dated_by_its_index():
    frame = pd.DataFrame({"sales": SALES}, DAYS).drop(DAYS[8])[::-1]
    np.testing.assert_array_equal(ji.read_table(frame).values.T, [with_gaps(SALES, 8)])


def test_items_in_rows_are_found_and_put_in_order(read):
    frame = pd.DataFrame({"bolt": SALES, "nut": SALES + 1}, MONTHS.strftime("%Y-%m"))
    table = read(frame.drop("2019-04")[::-1].T.reset_index())
    np.testing.assert_array_equal(table["nut"], with_gaps(SALES + 1, 3))


@pytest.mark.parametrize("days", [[0, 0, 3, 1, 1, 2], [0, 9, 4, 31, 17, 50]])
def test_records_are_left_as_they_stand(key, read, days):
    table = read(frame := pd.DataFrame({"date": DAYS[days], "hours": SALES[:6]}))
    np.testing.assert_array_equal(table["hours"], SALES[:6])
    with pytest.raises(ji.InputError, match=r"repeat or are irregular.*per="):
        target(key, table, "hours")
    assert read(frame, per="day")["hours"].sum() == pytest.approx(SALES[:6].sum())


def test_weeks_that_start_again_are_not_sorted(read):
    frame = pd.DataFrame({"week": [*range(40, 53), *range(1, 20)], "sales": SALES[:32]})
    np.testing.assert_array_equal(read(frame)["sales"], SALES[:32])


def test_a_row_without_a_date(read):
    frame = pd.DataFrame({"date": DAYS.where(np.arange(70) != 5), "sales": SALES})
    np.testing.assert_array_equal(read(frame[::-1])["sales"], SALES)
    with pytest.raises(ji.InputError, match=r'no date in row 7.*where="date!="'):
        read(frame.drop(6))
    np.testing.assert_array_equal(
        read(frame.drop(6), where="date!=")["sales"], with_gaps(SALES, 5, 6)
    )


def test_an_empty_row_inside_a_series_keeps_its_place(read):
    alone = ["sales", *SALES[:20], "", *SALES[21:]]
    np.testing.assert_array_equal(read(alone)["sales"], with_gaps(SALES, 20))
    dated = [
        "day,sales",
        *(f"{day.date()},{value}" for day, value in zip(DAYS, SALES, strict=True)),
    ]
    dated[21] = ","
    np.testing.assert_array_equal(read(dated)["sales"], with_gaps(SALES, 20))


def test_empty_rows_that_are_no_periods(read):
    between_weeks = [cell for week in SALES.reshape(-1, 7) for cell in (*week, "")]
    for lines in (between_weeks, [*SALES[:30], "", *SALES[30:]]):
        np.testing.assert_array_equal(read(["sales", *lines])["sales"], SALES)
    independent = np.random.default_rng(0).normal(size=70).round(2)
    assert read(["x", *independent[:9], "", *independent[9:]]).rows == 70


@pytest.mark.parametrize("seasons", [{"period": 7}, {"season": "weekday"}])
def test_a_lacking_day_shifts_no_season(key, read, seasons):
    frame = pd.DataFrame({"day": DAYS, "weekday": DAYS.day_name(), "sales": SALES}).drop(3)
    table = read(frame, categories={"weekday": []} if "season" in seasons else None)
    posterior = ji.fit(key, table, dependence="independent", **seasons)
    # The noise has a standard deviation of 1, and no two days are nearer than 5.
    np.testing.assert_allclose(posterior.model.sample(key, 14)[:, 0], np.tile(WEEK, 2), atol=4)


def test_demand_that_was_written_only_where_there_was_some(key, read):
    rng = np.random.default_rng(0)
    demand = rng.integers(1, 9, (70, 2)) * (rng.random((70, 2)) < 0.2)
    demand[[0, -1]] = 3
    frame = pd.DataFrame({"month": MONTHS, "bolt": demand[:, 0], "nut": demand[:, 1]})
    for written in (frame.replace(0, np.nan), frame[demand.any(axis=1)]):
        plan = ji.intermittent.plan(key, read(written), holding=1, backlog=2, paths=100)
        assert [item.p for item in plan.items] == (demand > 0).mean(axis=0).tolist()
    unrecorded = frame.drop(range(20, 35))
    plan = ji.intermittent.plan(key, read(unrecorded), holding=1, backlog=2, paths=100)
    assert plan["bolt"].periods == 55


def test_one_repeated_date_does_not_leave_the_rows_shuffled(read):
    frame = pd.DataFrame({"date": DAYS.where(DAYS[30] != DAYS, DAYS[29]), "units": SALES})
    table = read(frame.sample(frac=1, random_state=0))
    assert np.delete(table["units"], [29, 30]).tolist() == np.delete(SALES, [29, 30]).tolist()
