"""Time zones, changes of the clocks, units of time, and the ways that stamps are spelt."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxinput as ji
from jaxinput.inference.clock.fitting import follow_clock
from tests.data import test_round_trips

LOG = ["case", "step", "start", "end"]


def seeded(examples):
    """Without shrinking, which takes minutes on whole logs."""
    return settings(test_round_trips.seeded(examples), phases=[Phase.generate])


def office(zone, first_day, days=28, daily=80, hours=(9, 17), seed=0):
    """Poisson arrivals in local opening hours, as stamps that know their zone."""
    generator = np.random.default_rng(seed)
    day = np.arange(days).repeat(generator.poisson(daily, days))
    seconds = 86400 * day + generator.integers(3600 * hours[0], 3600 * hours[1], len(day))
    return (pd.Timestamp(first_day) + pd.to_timedelta(np.sort(seconds), "s")).tz_localize(zone)


def always_open(zone, change, days=6, mean_gap=120):
    """Poisson arrivals round the clock, on both sides of the date ``change``."""
    gaps = np.random.default_rng(0).exponential(mean_gap, days * 86400 // mean_gap).round()
    first = pd.Timestamp(change, tz="UTC") - pd.Timedelta(days=days / 2)
    return (first + pd.to_timedelta(gaps.cumsum(), "s")).tz_convert(zone)


def bare(times):
    return times.tz_localize(None)


def elapsed(times):
    return np.diff((times - times[0]).total_seconds())


def arrivals(times, name="at", **options):
    return ji.read_table({name: pd.Series(times)}, arrivals=name, **options)


def hours_of(table):
    return set((table.reading.log.times // 3600 % 24).astype(int).tolist())


def durations(table, name):
    return table[name][~np.isnan(table[name])]


OFFICES = [("America/New_York", "2024-02-26"), ("Australia/Sydney", "2024-03-25")]
SPELT_IN_UTC = {
    "Z": lambda times: times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"),
    "bare": lambda times: bare(times.tz_convert("UTC")),
    "unix": lambda times: (times - pd.Timestamp(0, tz="UTC")).total_seconds(),
}


@pytest.mark.parametrize("spelling", SPELT_IN_UTC)
@pytest.mark.parametrize(("zone", "first_day"), OFFICES)
def test_an_office_stamped_in_utc_needs_its_zone(zone, first_day, spelling):
    times = office(zone, first_day)
    with pytest.raises(ji.InputError, match=r"jumps an hour.*time_zone="):
        arrivals(SPELT_IN_UTC[spelling](times))
    table = arrivals(SPELT_IN_UTC[spelling](times), time_zone=zone)
    assert hours_of(table) == set(range(9, 17))
    np.testing.assert_array_equal(table.values, arrivals(times).values)
    assert len(hours_of(arrivals(SPELT_IN_UTC[spelling](times), time_zone="UTC"))) == 9


def test_honest_local_stamps_are_not_taken_for_a_jump():
    for seed in range(30):
        days, daily = [(6, 300), (28, 80), (70, 4)][seed % 3]
        first_day = pd.Timestamp("2024-03-10") - pd.Timedelta(days=days // 2)
        for hours in ((9, 17), (0, 24)):
            times = bare(office("UTC", first_day, days, daily, hours, seed))
            table = arrivals(times, max_gap="inf")
            np.testing.assert_array_equal(table["interarrival"], elapsed(times))


def test_opening_an_hour_earlier_is_no_jump():
    winter, summer = office("UTC", "2024-03-17", 14), office("UTC", "2024-03-31", 14, 90, (8, 17))
    assert hours_of(arrivals(bare(winter.append(summer)))) == set(range(8, 17))


@pytest.mark.parametrize(
    ("zone", "other", "is_other"),
    [
        ("Asia/Tokyo", "UTC", lambda rows: rows % 2 == 0),
        ("Asia/Tokyo", "UTC", lambda rows: rows < len(rows) / 2),
        ("Africa/Lagos", "UTC", lambda rows: rows < len(rows) / 2),
        ("America/New_York", "UTC", lambda rows: rows % 3 > 0),
        ("Asia/Kolkata", "America/Phoenix", lambda rows: rows % 5 == 0),
    ],
)
def test_stamps_in_two_zones_are_put_on_one_clock(zone, other, is_other):
    times = office(zone, "2024-02-26")
    mixed = np.where(
        is_other(np.arange(len(times))), times.tz_convert(other).astype(str), times.astype(str)
    )
    table = arrivals([text.replace("+00:00", "Z") for text in mixed])
    assert hours_of(table) == set(range(9, 17))
    np.testing.assert_array_equal(table.values, arrivals(times).values)


CHANGES = [
    ("Europe/Berlin", "2024-03-31"),
    ("Europe/Berlin", "2024-10-27"),
    ("Europe/London", "2024-03-31"),
    ("America/Chicago", "2023-03-12"),
    ("America/Chicago", "2023-11-05"),
]


@pytest.mark.parametrize("told", ["nothing", "zone", "offsets"])
@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_gaps_over_a_change_of_the_clocks_are_elapsed_time(zone, change, told):
    times = always_open(zone, change)
    options = {"time_zone": zone} if told == "zone" else {}
    table = arrivals(times if told == "offsets" else bare(times), **options)
    np.testing.assert_array_equal(table["interarrival"], elapsed(times))
    # No hour of the cycle is emptied or heaped: the longest of 4,320 unit gaps is near 9.
    assert (np.diff(table.reading.log.times) == 0).sum() <= (elapsed(times) == 0).sum()
    assert follow_clock(table.reading.log, "day").variation.steps.max() < np.log(len(times) / 0.001)


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_durations_over_a_change_of_the_clocks_are_elapsed_time(zone, change, is_told, is_shuffled):
    starts = always_open(zone, change, days=2)
    log = pd.DataFrame({"start": bare(starts), "end": bare(starts + pd.Timedelta("25min"))})
    log = log.assign(case=log.index, step="work")
    log = log.sample(frac=1, random_state=0) if is_shuffled else log
    options = {"time_zone": zone} if is_told else {}
    table = ji.read_table(log, log=LOG, time_unit="min", **options)
    assert durations(table, "work").tolist() == [25] * len(log)


def test_a_repeated_hour_in_no_order_is_shared_between_its_passes():
    times = always_open("Europe/Berlin", "2024-10-27", mean_gap=30)
    gaps = arrivals(np.sort(bare(times)), time_zone="Europe/Berlin")["interarrival"]
    assert gaps.sum() == elapsed(times).sum()
    assert gaps.max() < 30 * np.log(len(times) / 0.001)


def test_a_stamp_that_its_zone_skipped_is_refused():
    with pytest.raises(ji.InputError, match=r"02:30:00' in row 2.*skipped"):
        arrivals(["2024-03-31 01:30:00", "2024-03-31 02:30:00"], time_zone="Europe/Berlin")
    with pytest.raises(ji.InputError, match='time_zone="America/New_York"'):
        arrivals(["2024-03-31 01:30:00", "2024-03-31 02:30:00"], time_zone="new york")


@pytest.fixture(scope="module")
def calls():
    generator, times = np.random.default_rng(0), bare(office("UTC", "2024-05-06", 5))
    return pd.DataFrame(
        {
            "at": times,
            "wait": generator.integers(1, 200, len(times)),
            "outcome": generator.choice(["AGENT", "HANG"], len(times), p=[0.8, 0.2]),
            "talk": generator.integers(60, 600, len(times)),
        }
    )


@pytest.mark.parametrize(
    ("name", "spelt"),
    [
        ("wait in seconds", lambda seconds: seconds),
        ("WaitMs", lambda seconds: 1000 * seconds),
        ("hours_waited", lambda seconds: seconds / 3600),
        ("queue", lambda seconds: seconds.astype(str) + " s"),
    ],
)
def test_every_duration_is_converted_to_the_one_unit(calls, name, spelt):
    talk = [f"0:{seconds // 60:02}:{seconds % 60:02}" for seconds in calls.talk]
    frame = calls.assign(talk=talk, wait=spelt(calls.wait)).rename(columns={"wait": name})
    table = ji.read_table(frame, arrivals="at", patience=(name, "outcome=HANG"), time_unit="min")
    np.testing.assert_allclose(table["patience"], calls.wait / 60)
    assert set((60 * durations(table, "talk")).round()) <= set(calls.talk)


@pytest.mark.parametrize(
    ("name", "unit", "gap", "value"),
    [
        ("Handling (min)", "s", 300, 360),
        ("service_min", "h", 1 / 12, 0.1),
        ("Hours", "min", 5, 360),
        ("stay_days", "h", 1 / 12, 144),
        ("Handling (min)", None, 5, 6),
        ("price_min", "s", 300, 6),
        ("calls per min", "s", 300, 6),
        ("speed (km/h)", "s", 300, 6),
        ("age_days", None, 300, 6),
    ],
)
def test_only_a_name_that_states_a_unit_of_time_is_converted(name, unit, gap, value):
    frame = {"t": ["2024-03-04 09:00", "2024-03-04 09:05"], name: [4.5, 6.0]}
    table = ji.read_table(frame, arrivals="t", **({"time_unit": unit} if unit else {}))
    np.testing.assert_allclose(table.values, [[gap, value]])


def test_a_table_without_stamps_is_converted_if_it_has_gaps_or_a_unit_is_given():
    queue = {"interarrival_min": [2.0, 3.0], "service_sec": [30, 90]}
    assert ji.read_table(queue).values.tolist() == [[120, 30], [180, 90]]
    costs = {"repair_hours": [2.0, 3.0], "wait_min": [30, 90]}
    assert ji.read_table(costs).values.tolist() == [[2, 30], [3, 90]]
    assert ji.read_table(costs, time_unit="h").values.tolist() == [[2, 0.5], [3, 1.5]]


@pytest.mark.parametrize("unit", ["s", "min", None])
@pytest.mark.parametrize("in_a_second", [1, 10**3, 10**6, 10**9])
def test_unix_times_are_instants(calls, in_a_second, unit):
    frame = calls[["at"]].assign(service_min=calls.talk / 60)
    counts = (calls["at"] - pd.Timestamp(0)).dt.total_seconds().astype(int) * in_a_second
    table = ji.read_table(frame.assign(at=counts), arrivals="at", time_unit=unit)
    stamped = ji.read_table(calls[["at", "talk"]], arrivals="at", time_unit="s")
    np.testing.assert_allclose(table.values * (1 if unit == "s" else 60), stamped.values)


@pytest.mark.parametrize(
    ("name", "seconds", "unit"), [("service", 60, "min"), ("Repair time", 3600, "h")]
)
def test_a_load_that_is_absurd_in_seconds_is_refused(calls, name, seconds, unit):
    frame = calls[["at"]].assign(**{name: calls.talk / seconds})
    load = calls.talk.mean() / (8 * 3600 / 80)
    with pytest.raises(ji.InputError, match=rf'{load:.1f}\d? in {unit}.*time_unit="{unit}"'):
        ji.read_table(frame, arrivals="at")
    ji.read_table(frame, arrivals="at", time_unit="s")
    ji.read_table(frame.assign(**{name: calls.talk}), arrivals="at")
    ji.read_table(frame.rename(columns={name: "service charge"}), arrivals="at")


def test_plain_seconds_are_not_taken_for_the_minutes_of_another_column(calls):
    frame = calls[["at", "talk"]].assign(wait_min=calls.wait / 60)
    with pytest.raises(ji.InputError, match='time_unit="s"'):
        ji.read_table(frame, arrivals="at")


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y%m%dT%H%M%S",
        "%d-%m-%Y:%H.%M.%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%d/%b/%Y:%H:%M:%S +0200",
        "%d%b%Y:%H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%m-%d-%H.%M.%S.%f",
        "%B %d, %Y at %I:%M:%S %p",
        "%Y-%m-%dT%H:%M:%S+02:00[Europe/Berlin]",
    ],
)
def test_stamps_are_read_however_they_are_spelt(tmp_path, spelling):
    times = bare(office("UTC", "2024-04-10", 5, 20))
    pd.DataFrame({"at": times.strftime(spelling)}).to_csv(tmp_path / "log.csv", index=False)
    table = ji.read_table(tmp_path / "log.csv", arrivals="at")
    np.testing.assert_array_equal(table.reading.log.times, arrivals(times).reading.log.times)


def test_a_stamp_with_two_readings_is_still_refused():
    stamps = ["01-04-2024:09.33", "01-04-2024:09.35", "02-04-2024:09.35"]
    with pytest.raises(ji.InputError, match="date_order"):
        arrivals(stamps)
    assert arrivals(stamps, date_order="dmy")["interarrival"].tolist() == [120, 86400]


@pytest.fixture(scope="module")
def visits():
    starts = bare(always_open("UTC", "2024-05-08", days=4, mean_gap=900))
    first = pd.DataFrame({"case": range(len(starts)), "step": "a", "start": starts})
    log = pd.concat([first, first.assign(step="b", start=starts + pd.Timedelta("50min"))])
    return log.assign(end=log.start + pd.Timedelta("40min")).reset_index(drop=True)


@pytest.mark.parametrize(
    ("names", "other_dates"),
    [
        (LOG, {}),
        (LOG, {"date of birth": "1980-02-03"}),
        (["case", "step", "date", "start", "end"], {"printed": "2024-06-01"}),
        (["case", "step", "date+start", ("date", "end")], {"printed": "2024-06-01"}),
    ],
)
def test_a_process_log_may_have_one_date_and_times_of_day(visits, names, other_dates):
    clocks = {name: visits[name].dt.strftime("%H:%M:%S") for name in ("start", "end")}
    log = visits.assign(date=visits.start.dt.strftime("%Y-%m-%d"), **clocks, **other_dates)
    assert (log.end < log.start).any()
    table = ji.read_table(log, log=names)
    np.testing.assert_array_equal(table.values, ji.read_table(visits, log=LOG).values)


def test_times_may_be_a_frames_index(calls, visits):
    expected = ji.read_table(calls, arrivals="at").values
    indexed = calls.set_index("at")
    for frame, name in ((indexed, "at"), (indexed.rename_axis(None), "index")):
        np.testing.assert_array_equal(ji.read_table(frame, arrivals=name).values, expected)
    assert "at" not in indexed.columns
    table = ji.read_table(visits.set_index(["case", "start"]), log=LOG)
    np.testing.assert_array_equal(table.values, ji.read_table(visits, log=LOG).values)


def test_rows_without_a_time_are_refused_once_they_would_change_the_rate(calls):
    def without(count, blank=pd.NaT, **options):
        times = calls["at"].mask(calls.index.isin(range(7, 7 + 3 * count, 3)), blank)
        return arrivals(times, max_gap="inf", **options)

    assert without(3).rows == len(calls) - 4
    assert without(3, pd.Timestamp("1900-01-01")).values.max() < 86400
    with pytest.raises(ji.InputError, match=r"no time in 60 of.*row 8.*skip_invalid=True"):
        without(60)
    assert without(60, skip_invalid=True).rows == len(calls) - 61


def test_an_outcome_that_is_unknown_says_nothing_of_patience(calls):
    def bounds(outcomes):
        frame = calls[["wait"]].assign(outcome=outcomes)
        table = ji.read_table(frame, patience=("wait", "outcome=HANG"))
        return table.reading.parts["patience"].reading.is_bound.tolist()

    served = (calls.outcome == "AGENT").tolist()
    assert bounds(calls.outcome.mask(calls.index < 100, "")) == served[100:]
    assert bounds(calls.outcome.replace("AGENT", "")) == served


def test_counts_that_were_exported_twice_count_once():
    starts = pd.date_range("2024-05-06 08:00", periods=8, freq="30min")
    counts = pd.DataFrame({"start": starts, "queue": "a", "calls": range(10, 18)})
    for extra, total in ((counts[4:], 108), (counts.assign(queue="b"), 216)):
        table = ji.read_table(pd.concat([counts, extra]), arrivals="start", counts="calls")
        assert len(table.reading.log.times) == total


ZONES = ["UTC", "Europe/London", "America/Los_Angeles", "Asia/Kathmandu", "Australia/Lord_Howe"]
UNITS = {"ms": 0.001, "seconds": 1, "min": 60, "hours": 3600}


@seeded(20)
@given(st.data())
def test_a_log_reads_alike_in_any_unit_zone_or_order_of_columns(data):
    home, written = (data.draw(st.sampled_from(ZONES)) for _ in range(2))
    unit, first_day = data.draw(st.sampled_from(list(UNITS))), data.draw(st.integers(0, 30))
    times = office(home, pd.Timestamp("2024-03-01") + pd.Timedelta(days=first_day), 20, 10)
    seconds = np.random.default_rng(first_day).integers(60, 90_000, len(times))
    ends = times + pd.to_timedelta(seconds, "s")
    plain = pd.DataFrame({"start": times, "end": ends, "service": seconds, "step": "a"})
    plain["case"], service = plain.index, f"service_{unit}"
    other = plain.assign(start=times.tz_convert(written), end=ends.tz_convert(home))
    other[service] = other.pop("service") / UNITS[unit]
    other = other[data.draw(st.permutations(list(other)))]
    for expected, options in (
        ({"arrivals": "start", "columns": "service"}, {"arrivals": "start", "columns": service}),
        ({"log": LOG}, {"log": LOG}),
    ):
        twin = ji.read_table(plain, time_unit="s", **expected)
        table = ji.read_table(other, time_unit="s", time_zone=home, **options)
        np.testing.assert_allclose(table.values, twin.values, rtol=1e-12)
        clock, twins = (t.reading.parts.get("interarrival", t).reading.log for t in (table, twin))
        assert (clock.first_day, clock.times.tolist()) == (twins.first_day, twins.times.tolist())


SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y%m%dT%H%M",
    "%d.%m.%y %H.%M",
    "%H:%M",
    "%Y%m%d",
    "%Y%m%d%H%M%S",
]
SUFFIXES = ["", "", "Z", "+01:00", "-0930", "+99", " UTC", ".123456789123"]
NEAR_A_CHANGE = st.builds(
    lambda day, minutes: pd.Timestamp(day) + pd.Timedelta(minutes=minutes),
    st.sampled_from(["2024-03-31", "2024-10-27", "2024-10-27"]),
    st.integers(30, 220),
)
ODD_CELLS = st.sampled_from(["", "0", "-1", "1e300", "0001-01-01 00:00", "9999-12-31 23:59Z"])


@st.composite
def stamp_columns(draw, rows):
    spelling = draw(st.sampled_from(SPELLINGS[:1] * 4 + SPELLINGS))
    suffixes = draw(st.just([""]) | st.lists(st.sampled_from(SUFFIXES), min_size=1, max_size=3))
    moments = draw(st.sampled_from([NEAR_A_CHANGE, NEAR_A_CHANGE | st.datetimes()]))
    stamps = st.builds(
        lambda at, end: at.strftime(spelling) + end, moments, st.sampled_from(suffixes)
    )
    numbers = st.floats(allow_nan=False).map(str) | st.integers(10**9, 2 * 10**9).map(str)
    cells = draw(
        st.sampled_from([stamps, stamps, stamps | ODD_CELLS, numbers, st.text("0129:-T.Z+ ")])
    )
    return draw(st.lists(cells, min_size=rows, max_size=rows))


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
@seeded(400)
@given(st.data(), st.integers(1, 14))
def test_any_stamps_give_a_table_or_a_refusal(data, rows):
    def column(*choices):
        return data.draw(st.lists(st.sampled_from(choices), min_size=rows, max_size=rows))

    times = data.draw(stamp_columns(rows))
    frame = {
        "start": times,
        "end": data.draw(st.sampled_from([times, sorted(times)]) | stamp_columns(rows)),
        "case": column(*"12345"),
        "step": column("a", "b"),
        "stage": column("start", "complete", "schedule", "suspend", "ate_abort"),
        "service_min": column("1", "2", ""),
    }
    zone = data.draw(st.sampled_from([None, "Europe/Berlin", *ZONES]))
    for layout in (
        {"arrivals": "start"},
        {"arrivals": ["start", "end"]},
        {"arrivals": "start", "counts": "case"},
        {"log": LOG},
        {"log": ["case+start", "step", "start", "stage"]},
    ):
        with contextlib.suppress(ji.InputError):
            table = ji.read_table(frame, time_zone=zone, skip_invalid=rows % 2, **layout)
            assert np.nanmin(table["interarrival"]) >= 0
