"""Counts by interval, classes and process logs, as people keep them."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import jaxinput as ji
from jaxinput.inference.clock.fitting import follow_clock
from tests.logs.systems import CIW_COLUMNS, DURATIONS, MONDAY, NODES, ROUTING, ciw_log

TIMES = [f"{8 + n // 2:02}:{n % 2 * 30:02}" for n in range(8)]
DATES = [str(day.date()) for day in pd.date_range(MONDAY, periods=4)]
COUNTS = np.random.default_rng(0).poisson(np.arange(20, 100, 10), (4, 8))
WIDE = pd.DataFrame(COUNTS, pd.Index(DATES, name="date"), pd.Index(TIMES, name="time"))
LONG = WIDE.stack().rename("calls").reset_index()
RANGES = [f"{a}-{b}" for a, b in zip(TIMES, [*TIMES[1:], "12:00"], strict=True)]
ROWS, COLUMNS = {"counts": "days-in-rows"}, {"counts": "days-in-columns"}


def saved(tmp_path, frame, **options):
    frame.to_csv(path := tmp_path / "table.csv", index=frame.index.name is not None)
    return ji.read_table(path, **options)


def codes(table):
    return {note.code: note for note in table.notes}


def half_hours(table):
    return follow_clock(table.reading.log, "auto").days.counts.reshape(-1, 48, 2).sum(axis=2)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (WIDE, ROWS),
        (WIDE.assign(Total=COUNTS.sum(axis=1)), ROWS),
        (WIDE.set_axis(RANGES, axis=1), ROWS),
        (WIDE.set_axis(pd.Index([1, 2, 3, 4], name="day")), ROWS),
        (WIDE.reset_index().iloc[:, ::-1], ROWS),
        (WIDE.T, COLUMNS),
        (WIDE.T.set_axis(range(46083, 46087), axis=1), COLUMNS),
        (WIDE.T.set_axis(["Mon", "Tue", "Wed", "Thu"], axis=1), COLUMNS),
        (WIDE.T.set_axis([f"Day {n}" for n in range(1, 5)], axis=1), COLUMNS),
        (LONG.sample(frac=1, random_state=0), {"arrivals": ["date", "time"], "counts": "calls"}),
        (LONG.assign(time=LONG.date + " " + LONG.time), {"arrivals": "time", "counts": "calls"}),
    ],
)
def test_counts_are_the_same_in_every_layout(tmp_path, frame, options):
    found = half_hours(saved(tmp_path, frame, **options))
    np.testing.assert_array_equal(found[:, 16:24], COUNTS)
    assert found.sum() == COUNTS.sum()


def test_an_empty_count_is_unseen_unless_it_is_empty_every_week(tmp_path):
    frame = pd.DataFrame(40.0, pd.date_range(MONDAY, periods=14, name="date"), TIMES)
    frame.iloc[[5, 12], 4:] = frame.iloc[2, :2] = np.nan
    clock = follow_clock(saved(tmp_path, frame, **ROWS).reading.log, "auto")
    rates = clock.profile.rates(*clock.days[:2]).sum(axis=1)
    np.testing.assert_allclose(rates, [320] * 5 + [160, 320])


@pytest.mark.parametrize(
    ("frame", "options", "fault"),
    [
        (WIDE + 0.5, ROWS, "not a count"),
        (-WIDE, ROWS, "not a count"),
        (WIDE, COLUMNS, "header should hold dates"),
        (WIDE.T, ROWS, "header should hold times"),
        (pd.concat([WIDE, WIDE]), ROWS, "comes twice"),
        (WIDE.set_axis([9, 10, 11, 12, 1, 2, 3, 4], axis=1), ROWS | {"header": 1}, "24-hour"),
        (WIDE.set_axis([*TIMES[:7], "11:45"], axis=1), ROWS, "differ in length"),
        (WIDE, {"counts": "calls"}, "days-in-rows"),
    ],
)
def test_counts_that_make_no_sense_are_refused(tmp_path, frame, options, fault):
    with pytest.raises(ji.InputError, match=fault):
        saved(tmp_path, frame, **options)


def test_a_spreadsheets_days_are_not_taken_for_seconds():
    seconds = np.cumsum(np.random.default_rng(0).integers(1, 900, 30))
    table = ji.read_table({"time": 46083.25 + seconds / 86400}, arrivals="time")
    np.testing.assert_allclose(table["interarrival"], np.diff(seconds))
    rounded = {"time": (46083.25 + seconds / 86400).round(3)}
    with pytest.raises(ji.InputError, match='time_unit="d"'):
        ji.read_table(rounded, arrivals="time")
    days = ji.read_table(rounded, arrivals="time", time_unit="d")
    np.testing.assert_allclose(days["interarrival"], np.diff(rounded["time"]), atol=1e-9)


def test_classes_get_sorted_labels_and_nothing_is_dropped():
    frame = {"kind": ["none", "B10", "", "b2", "B2."], "time": [1, 2, 3, 4, 5]}
    table = ji.read_table(frame, classes="kind", columns="time")
    assert (table.classes, table.labels["kind"]) == ("kind", ("b2", "B10", "none", "unknown"))
    assert table["kind"].tolist() == [2, 1, 3, 0, 0]
    assert {"class-unknown", "labels-merged"} <= codes(table).keys()


def test_text_with_few_values_gets_a_note_that_names_the_flag(tmp_path, command):
    frame = pd.DataFrame({"kind": list("abc") * 4, "name": list("defghijklmop"), "x": range(12)})
    note = codes(saved(tmp_path, frame))["maybe-classes"]
    assert (note.facts["columns"], "classes=" in note) == (("kind",), True)
    assert "--classes" in command("fit", tmp_path / "table.csv").err


@pytest.fixture(scope="module")
def records():
    return ciw_log(0, 20_000, start=500)


def as_stages(records):
    stages = {
        "schedule": "arrival_date",
        "start": "service_start_date",
        "COMPLETE": "service_end_date",
    }
    parts = [records.assign(stage=stage, time=records[name]) for stage, name in stages.items()]
    return pd.concat(parts).sample(frac=1, random_state=0)


def test_a_process_log_gives_back_the_network_that_wrote_it(records):
    table = ji.read_table(records, log=CIW_COLUMNS, time_unit="min")

    def check(values, truth):
        assert values.mean() == pytest.approx(truth, abs=4 * values.std() / len(values) ** 0.5)

    sets = table.reading.parts
    check(sets["interarrival"].values, 5)
    assert table.labels["first"] == ("triage",)
    for node, mean, chances in zip(NODES, DURATIONS, ROUTING, strict=True):
        check(sets[node].values, mean)
        goes_to = np.array(table.labels[f"after_{node}"])[sets[f"after_{node}"].values.astype(int)]
        for target, chance in zip([*NODES, "exit"], [*chances, 1 - chances.sum()], strict=True):
            check(goes_to == target, chance)
    assert codes(table)["cases-cut-off"].facts["unfinished"] > 0


def test_a_row_for_each_start_and_end_reads_alike(records):
    whole = ji.read_table(records, log=CIW_COLUMNS)
    staged = ji.read_table(as_stages(records), log=["id_number", "node", "time", "stage"])
    assert staged.names == whole.names
    np.testing.assert_array_equal(staged.values, whole.values)


def test_cases_that_the_ends_cut_off_neither_start_nor_leave_midway():
    """Every case goes from a to b and on to c, an hour apart."""
    start = np.arange(300)[:, None] * 10 + [0, 60, 120]
    log = pd.DataFrame({"case": np.arange(300).repeat(3), "step": list("abc") * 300})
    log = log.assign(start=start.ravel(), end=start.ravel() + 5).query("500 <= end <= 2500")
    table = ji.read_table(log, log=["case", "step", "start", "end"])
    assert [table.labels[name] for name in ("first", "after_a", "after_b")] == [
        ("a",),
        ("b",),
        ("c",),
    ]
    assert set(table.reading.parts["interarrival"].values.ravel()) == {10}
    assert {"cases-cut-off", "arrivals-at-start"} <= codes(table).keys()


def test_an_activity_that_is_repeated_at_once_keeps_both_durations():
    rows = [
        (case, "a", 100 * case + time, stage)
        for case in range(8)
        for time, stage in ((0, "start"), (3, "start"), (3, "complete"), (8, "complete"))
    ]
    log = pd.DataFrame(rows, columns=["case", "step", "time", "stage"])
    table = ji.read_table(log, log=list(log))
    assert set(table.reading.parts["a"].values.ravel()) == {3, 5}


def test_with_classes_each_has_its_own_durations_and_routes(records):
    kinds = np.where(records.id_number % 2, "odd", "even")
    longer = records.assign(
        kind=kinds, service_end_date=records.service_start_date + 1 + (kinds == "odd")
    )
    table = ji.read_table(longer, log=CIW_COLUMNS, classes="kind")
    assert table.reading.parts["interarrival"].classes == "kind"
    assert [np.nanmean(table[f"lab:{kind}"]) for kind in ("even", "odd")] == [1, 2]
    assert table.labels["after_lab:odd"] == ("doctor", "exit")


@pytest.mark.parametrize(
    ("change", "columns", "fault"),
    [
        (lambda x: x, [*CIW_COLUMNS[:2], *CIW_COLUMNS[3:1:-1]], "ends before it starts"),
        (lambda x: x, [*CIW_COLUMNS[:3], "service_time"], "ends before it starts"),
        (lambda x: x, CIW_COLUMNS[:3], "takes the columns"),
        (lambda x: x.assign(node=""), CIW_COLUMNS, "is empty in row"),
        (
            lambda x: as_stages(x).query("stage == 'COMPLETE'"),
            ["id_number", "node", "time", "stage"],
            "waiting cannot be told from service",
        ),
    ],
)
def test_a_process_log_that_makes_no_sense_is_refused(records, change, columns, fault):
    with pytest.raises(ji.InputError, match=fault):
        ji.read_table(change(records.iloc[:200]), log=columns)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_scraps_of_logs_and_counts_give_a_table_or_a_refusal(records):
    staged = as_stages(records.iloc[:12])[["id_number", "node", "time", "stage"]]
    wide = WIDE.reset_index()
    cases = [
        (records[CIW_COLUMNS].iloc[:15], {"log": CIW_COLUMNS}),
        (records[CIW_COLUMNS].iloc[:15], {"log": CIW_COLUMNS[:4], "classes": "arrival_date"}),
        (staged, {"log": list(staged)}),
        (wide, ROWS),
        (WIDE.T.reset_index(), COLUMNS),
        (LONG, {"arrivals": ["date", "time"], "counts": "calls"}),
    ]
    strays = ["", "0", "-1", "1e300", "8:00", "2026-03-02", "start", "exit", "Mon", "24:00-0:00"]
    for seed in range(600):
        generator, (frame, options) = np.random.default_rng(seed), cases[seed % len(cases)]
        cells = frame.sample(generator.integers(1, len(frame) + 1), random_state=seed).astype(str)
        cells = cells.mask(
            generator.random(cells.shape) < generator.choice([0, 0.03, 0.3]),
            generator.choice(strays),
        )
        with contextlib.suppress(ji.InputError):
            table = ji.read_table(cells, **options)
            # A step that overlaps the one before has a negative delay.
            is_delay = np.char.startswith(table.names, "delay_")
            assert np.nanmin(table.values[:, ~is_delay]) >= 0, seed
