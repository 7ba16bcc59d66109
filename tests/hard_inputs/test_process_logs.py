"""Process logs whose activities overlap or take no time, or whose cases or times are unsound."""

import numpy as np
import pandas as pd
import pytest

import jaxinput as ji

MONDAY = pd.Timestamp("2024-05-06")
LOG, STAGED = ["case", "step", "start", "end"], ["case", "step", "time", "stage"]


def staged(*events, cases=40):
    """Every case has the same events, each as (activity, minutes, stage)."""
    rows = [
        (case, step, MONDAY + pd.Timedelta(minutes=300 * case + minutes), stage)
        for case in range(cases)
        for step, minutes, stage in events
    ]
    return pd.DataFrame(rows, columns=STAGED).sample(frac=1, random_state=0)


def runs(step, *spans):
    return [
        (step, at, stage)
        for span in spans
        for at, stage in zip(span, ("start", "complete"), strict=True)
    ]


LAST = runs("close", (200, 201))


def known(table, name):
    return table[name][~np.isnan(table[name])].tolist()


def read(frame, names=STAGED, **options):
    return ji.read_table(frame, log=names, time_unit="min", **options)


@pytest.mark.parametrize("starts", [(0, 20), (0, 5, 10, 35, 100)])
def test_overlapping_runs_of_one_activity_keep_their_lengths(starts):
    table = read(staged(*runs("work", *((at, at + 30) for at in starts)), *LAST))
    assert known(table, "work") == [30] * 40 * len(starts)


def test_runs_that_are_named_are_paired_by_name():
    log = staged(*runs("work", (0, 30), (10, 15)), *LAST).sort_index()
    named = log.assign(**{"concept:instance": list("aabbcc") * 40})
    assert known(read(named), "work") == [30, 5] * 40
    numbered = log.assign(**{"concept:instance": list("abcdef") * 40})
    assert known(read(numbered), "work") == [15, 20] * 40


def test_a_lost_end_does_not_shift_the_later_pairs():
    table = read(staged(("work", 0, "start"), *runs("work", (50, 60), (100, 110)), *LAST))
    assert known(table, "work") == [10] * 80


def test_a_pause_is_no_work_and_an_abort_ends_it():
    stages = ["start", "suspend", "resume", "suspend", "resume", "complete"]
    paused = [("work", at, stage) for at, stage in zip((0, 5, 50, 57, 70, 73), stages, strict=True)]
    aborted = [("call", 80, "start"), ("call", 84, "ate_abort"), ("call", 90, "ate_abort")]
    table = read(staged(*paused, *aborted, *LAST))
    assert (known(table, "work"), known(table, "call")) == ([15] * 40, [4] * 40)


def test_a_step_with_only_complete_rows_takes_no_time():
    table = read(staged(("submit", 0, "complete"), *runs("work", (5, 25))))
    assert (known(table, "submit"), known(table, "work")) == ([0] * 40, [20] * 40)
    assert (table.labels["first"], table.labels["after_submit"]) == (("submit",), ("work",))
    assert set(known(table, "interarrival")) == {300}


def tickets(days=20, daily=23, period="1D"):
    """Each has two steps, and their numbers start again in every period."""
    generator = np.random.default_rng(0)
    day = np.arange(days).repeat(generator.poisson(daily, days))
    minutes = np.sort(1440 * day + generator.uniform(540, 1020, len(day)))
    first = pd.DataFrame({"start": (MONDAY + pd.to_timedelta(minutes, "min")).floor("s")})
    first["period"] = (first.start - MONDAY) // pd.Timedelta(period)
    first = first.assign(case=first.index, ticket=first.groupby("period").cumcount() + 1)
    second = first.assign(step="pay", start=first.start + pd.Timedelta("12min"))
    log = pd.concat([first.assign(step="order"), second], ignore_index=True)
    return log.assign(end=log.start + pd.Timedelta("5min"))


def test_a_step_whose_start_is_always_empty_takes_no_time():
    log = tickets()
    table = read(log.assign(start=log.start.mask(log.step == "pay")), LOG)
    assert (set(known(table, "pay")), set(known(table, "order"))) == ({0}, {5})


@pytest.mark.parametrize(("days", "period"), [(20, "1D"), (2, "1D"), (28, "7D")])
def test_numbers_that_are_used_again_are_refused_until_they_are_told_apart(days, period):
    log = tickets(days, period=period)
    with pytest.raises(ji.InputError, match=r'used again.*log=\["start\+ticket", "step"'):
        read(log, ["ticket", *LOG[1:]])
    for case in ("start+ticket", "ticket + period", ["period", "ticket"]):
        np.testing.assert_array_equal(read(log, [case, *LOG[1:]]).values, read(log, LOG).values)


def test_cases_that_come_back_for_rework_are_not_taken_for_reused_numbers():
    log = tickets()
    again = log.assign(start=log.start + pd.Timedelta("2D"), end=log.end + pd.Timedelta("2D"))
    assert read(pd.concat([log, again]), LOG).labels["after_pay"] == ("order", "exit")


@pytest.mark.parametrize(
    ("column", "shift", "fault"),
    [("end", "-1h", "ends before it starts"), ("queued", "2min", "starts before it is queued")],
)
def test_impossible_times_are_counted_and_one_flag_leaves_them_out(column, shift, fault):
    clean, names = tickets(), [*LOG, "queued"]
    clean["queued"] = clean.start - pd.Timedelta("1min")
    is_wrong = clean.index.isin(range(100, 400, 20)).astype(int)
    log = clean.assign(**{column: clean[column] + is_wrong * pd.Timedelta(shift)})
    refusal = rf"15 of {len(log)} rows.*{fault}.*101, 121, 141 and 12 more.*skip_invalid=True"
    with pytest.raises(ji.InputError, match=refusal):
        read(log, names)
    table = read(log, names, skip_invalid=True)
    assert known(table, "order") == [5] * (len(log) // 2 - 15 * (column == "end"))
    assert (table.labels["first"], table.labels["after_order"]) == (("order",), ("pay",))


def test_the_command_takes_a_joined_case_a_zone_and_the_flag(tmp_path):
    from jaxinput.cli.flags import ReadFlags
    from jaxinput.cli.printing import with_flags

    tickets().to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.raises(ji.InputError) as refusal:
        ReadFlags(log="ticket,step,start,end").read(path)
    advice = with_flags(refusal.value.message).split("--log ")[1].rstrip(".")
    table = ReadFlags(log=advice, time_zone="Europe/Berlin", skip_invalid=True).read(path)
    assert table.labels["after_pay"] == ("exit",)


@pytest.mark.parametrize(("name", "cases"), [("production.csv", 225), ("loan_work.csv", 5964)])
def test_real_logs_need_only_their_columns(shared_data, name, cases):
    names = ["Case ID", "Activity", "Start Timestamp", "Complete Timestamp"]
    table = ji.read_table(shared_data / name, log=names)
    assert len(table.reading.parts["interarrival"].reading.log.times) == cases
