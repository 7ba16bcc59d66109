"""Tables that were once misread, or could not be read."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import signal

import jaxinput as ji


@pytest.fixture
def csv(tmp_path):
    def write(rows):
        (path := tmp_path / "table.csv").write_text(
            "\n".join(",".join(map(str, row)) for row in rows)
        )
        return path

    return write


def codes(found):
    return {note.code for note in found.notes}


WEEKS = [*range(1, 53), *range(1, 53), *range(1, 31)]
DEMAND = np.random.default_rng(0).poisson(3, (3, len(WEEKS)))


@pytest.mark.parametrize("form", ["W{}", "{}", "Week {}", "wk_{}"])
def test_periods_whose_names_come_round_again(csv, form):
    rows = [["item", *map(form.format, WEEKS)], *([f"p{n}x", *row] for n, row in enumerate(DEMAND))]
    np.testing.assert_array_equal(ji.read_table(csv(rows), items_in_rows=True).values.T, DEMAND)


@pytest.mark.parametrize("form", ["W{}", "{}"])
@pytest.mark.parametrize("named_in", [0, 2])
@pytest.mark.parametrize("is_merged", [True, False])
def test_periods_under_years_and_quarters(csv, form, named_in, is_merged):
    years = [2024 + n // 52 if week == 1 or not is_merged else "" for n, week in enumerate(WEEKS)]
    quarters = [f"Q{(w + 12) // 13}" if w % 13 == 1 or not is_merged else "" for w in WEEKS]
    header = [["", "", "", *own] for own in (years, quarters, map(form.format, WEEKS))]
    header[named_in][:3] = "item", "price", "cost"
    rows = [[f"p{n}x", 19.5, 7, *row] for n, row in enumerate(DEMAND)]
    table = ji.read_table(csv(header + rows), items_in_rows=True)
    np.testing.assert_array_equal(table.values.T, DEMAND)
    assert any("'price' and 'cost'" in note for note in table.notes)


def test_an_items_demand_that_counts_up_is_no_header(csv):
    rows = [["item", *(f"W{n}" for n in range(1, 7))], ["bolt", *range(1, 7)], ["nut", *[2] * 6]]
    assert ji.read_table(csv(rows), items_in_rows=True).names == ("bolt", "nut")


def test_the_names_of_several_rows_are_joined(csv):
    rows = [["north", "", "south", ""], ["fish", "lamb"] * 2, [1, 5, 3, 4], [2, 2, 9, 1]]
    table = ji.read_table(csv(rows), header=[1, 2])
    assert table.names == ("north fish", "north lamb", "south fish", "south lamb")
    assert table.rows == 2


@pytest.mark.parametrize("dash", ["-", "---", "–"])
def test_a_row_of_dashes_for_units(csv, dash):
    assert ji.read_table(csv([["a", "b"], [dash, dash], [1, 5], [4, 2], [3, 3]])).rows == 3


def test_a_column_that_barely_varies_is_no_sign_of_sorting(key):
    series = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=300))
    table = {"level": series, "promotion": np.arange(300) >= 297}
    said = " ".join(ji.fit(key, table, dependence="independent").notes)
    assert "correlated with the next in 'level'" in said and "sorted" not in said


def test_a_frequency_table(csv):
    path = csv([["hours", "count"], [10, 70], [20, 20], [30, 10]])
    table = ji.read_table(path, frequency="count")
    assert table.names == ("hours",)
    assert sorted(table["hours"]) == [10] * 70 + [20] * 20 + [30] * 10
    with pytest.raises(ji.InputError, match="not a count"):
        ji.read_table(csv([["hours", "share"], [10, 0.7], [20, 0.3]]), frequency="share")


LIVES = np.random.default_rng(0).exponential(10, 60).round(2)
HOURS, FAILED = np.minimum(LIVES, 9), LIVES <= 9
MEAN_LIFE = HOURS.sum() / FAILED.sum()


def mean_life(posterior):
    return float(posterior.model.marginals["hours"].mean())


@pytest.mark.parametrize(
    ("marks", "censored"),
    [((0, 1), "status is 0"), (("S", "F"), "status is s"), (("no", "yes"), "status is no")],
)
def test_a_flag_in_either_convention(key, marks, censored):
    table = {"hours": HOURS, "status": np.array(marks)[1 * FAILED]}
    posterior = ji.fit(key, table, "exponential", censored=censored)
    assert mean_life(posterior) == pytest.approx(MEAN_LIFE, rel=1e-3)


def test_a_flags_value_must_occur(key):
    with pytest.raises(ji.InputError, match="Unknown value of 'status' '2'"):
        ji.fit(key, {"hours": HOURS, "status": 1 * FAILED}, "exponential", censored="status is 2")


@pytest.mark.parametrize("open_end", ["inf", "Inf", ""])
def test_an_interval_without_an_upper_end(csv, command, open_end):
    rows = [
        ["hours", "upper"],
        *([h, h if f else open_end] for h, f in zip(HOURS, FAILED, strict=True)),
    ]
    flags = "--marginals", "exponential", "--censored", "upto:upper", "--json"
    (column,) = command("fit", csv(rows), *flags).json["columns"]
    assert column["ranking"][0]["parameters"]["scale"] == pytest.approx(MEAN_LIFE, rel=1e-3)


def test_binned_counts(key, csv):
    """Bins of one width make an exponential's likelihood a geometric one."""
    counts = [40, 25, 14, 9]
    rows = [
        ["hours", "to", "n"],
        *([5 * n, 5 * n + 5, c] for n, c in enumerate(counts)),
        [20, "inf", 12],
    ]
    table = ji.read_table(csv(rows), frequency="n", censored="upto:to")
    passed = np.dot([*counts, 12], range(5))
    expected = -5 / np.log(passed / (passed + sum(counts)))
    assert mean_life(ji.fit(key, table, "exponential", censored="upto:to")) == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize("remarks", [10, 20])
def test_remarks_among_numbers(csv, remarks):
    cells = np.array([f"see note {n}" if n < remarks else 5 + n % 7 / 2 for n in range(30)])
    rows = [["weight", "lot"], *([cell, 3 * n % 5] for n, cell in enumerate(np.roll(cells, 3)))]
    table = ji.read_table(csv(rows), text_as_missing=True)
    assert (table.rows, np.isnan(table["weight"]).sum()) == (30, remarks)
    assert any(f"{remarks} in 'weight'" in note for note in table.notes)


def test_a_sheet_a_month(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Sales by month"])
    for month, rows in {
        "Jan": [("a", "b"), (1, 5), (4, 2), ("Total", 7)],
        "Feb": [("B", "a"), (7, 3), (6, 9)],
    }.items():
        list(map(book.create_sheet(month).append, rows))
    book.save(path := tmp_path / "year.xlsx")
    table = ji.read_table(path, sheet="all")
    assert table.values.tolist() == [[1, 5], [4, 2], [3, 7], [9, 6]]
    assert "other-sheets" in codes(table)
    assert ji.read_table(path, sheet=["Feb", "Jan"])["a"].tolist() == [3, 9, 1, 4]
    assert any('sheet="all"' in note for note in ji.read_table(path).notes)


def test_a_duration_just_short_of_a_minute():
    waits = [
        pd.Timedelta(59_999_999_900),
        pd.Timedelta(3_599_999_999_900),
        datetime.timedelta(seconds=5),
    ]
    assert ji.read_table(pd.DataFrame({"wait": waits}))["wait"] == pytest.approx([60, 3600, 5])


def test_lists_of_unequal_length_in_one_sheet(key, csv):
    gaps, services = np.random.default_rng(0).exponential(size=(2, 60)).round(3)
    path = csv(
        [
            ["gap", "service"],
            *(
                [g, s if n < 20 else ""]
                for n, (g, s) in enumerate(zip(gaps, services, strict=True))
            ),
        ]
    )
    apart = ji.fit(key, ji.read_table(path))
    assert [source.rows for source in apart.component.sources] == [60, 20]
    assert "unequal-lengths" in codes(apart)
    assert ji.fit(key, ji.read_table(path), dependence="independent").rows == 60


def test_the_command_shows_what_was_read(csv, command):
    rows = [["day", "a"], *([f"2026-01-{n + 1:02}", n * 7 % 11 + 0.5] for n in range(20))]
    shown = command("fit", csv(rows), "--where", "day<2026-01-16").out
    assert "20 rows and 2 columns gave 1 input of up to 15 values" in shown
    assert re.search(r"a +discrete +15 +0 +0.5 to 10.5 ", shown)


def test_items_whose_numbers_are_mostly_not_periods_are_refused(csv):
    rows = [
        ["item", "W1", "W2", "a1x", "b2x", "c3x"],
        ["bolt", 1, 5, 2, 7, 3],
        ["nut", 4, 1, 1, 8, 2],
    ]
    with pytest.raises(ji.InputError, match="most columns of numbers are not: 'a1x'"):
        ji.read_table(csv(rows), items_in_rows=True)
