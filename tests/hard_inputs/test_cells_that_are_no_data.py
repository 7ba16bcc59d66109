"""Codes, totals, counters and tallies are left out where that is certain, and refused where not."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxinput as ji

RNG = np.random.default_rng(0)
TIMES = RNG.lognormal(1, 0.5, 60).round(2)
SCORES = RNG.integers(1, 6, 60)
TEMPERATURES = RNG.normal(3, 6, 60).round(1)
SECONDS = RNG.integers(20, 900, 60)


@pytest.fixture
def read(tmp_path):
    """Save columns or text as a CSV file, and read that."""

    def run(content, **options):
        text = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False)
        (path := tmp_path / "table.csv").write_text(text)
        return ji.read_table(path, **options)

    return run


def coded(values, *codes):
    return np.concatenate([values[:5], codes, values[5:]])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (TIMES, [-99]),
        (SECONDS, [-99]),
        (TIMES, [-99, -999, 9999]),
        (TEMPERATURES, [-99.9]),
        (TEMPERATURES, [-200] * 3),
        (SCORES, [99] * 3),
    ],
)
def test_a_certain_code_is_a_gap(read, values, codes):
    columns = {"x": coded(values, *codes)}
    np.testing.assert_array_equal(read(columns)["x"], coded(values, *[np.nan] * len(codes)))
    np.testing.assert_array_equal(read(columns, missing="none")["x"], columns["x"])


@pytest.mark.parametrize(
    ("values", "codes"), [(TIMES, [-1]), (SCORES, [-1] * 4), (SCORES, [99]), (SECONDS, [-100] * 2)]
)
def test_a_doubtful_code_is_refused_until_stated(read, values, codes):
    columns = {"x": coded(values, *codes)}
    with pytest.raises(ji.InputError, match=rf"missing={codes[0]}.*missing=\"none\""):
        read(columns)
    assert np.isnan(read(columns, missing=codes[0])["x"]).sum() == len(codes)
    np.testing.assert_array_equal(read(columns, missing="none")["x"], columns["x"])


@pytest.mark.parametrize(
    "values",
    [
        [19, 49, 29, 999, 49, 19, 79, 999, 29, 19, 49],
        [100, 250, -200, 50, 500, -200, 150, 300, 100, 50],
        [0, 1, -1, 2, 0, -1, 1, 0, -1, 3],
        [0, 0, 99, 0, 0, 0, 99, 0, 0, 0],
    ],
)
def test_values_that_are_only_spelt_like_codes(read, values):
    assert read({"x": values})["x"].tolist() == values


@pytest.mark.parametrize("rows", [10, 40])
def test_honest_tables_are_seldom_refused_or_changed(read, rows):
    rng, faults = np.random.default_rng(0), 0
    for _ in range(50):
        for values in (
            rng.poisson(3, rows),
            rng.integers(1, 6, rows),
            rng.normal(0, 5, rows).round(),
            rng.normal(5, 3, rows).round(),
            np.ceil(rng.lognormal(1.5, 1.2, rows)) * (rng.random(rows) < 0.25),
            rng.lognormal(5, 1, rows).round(),
        ):
            try:
                faults += not np.array_equal(read("\n".join(map(str, ["x", *values])))["x"], values)
            except ji.InputError:
                faults += 1
    assert faults <= 3  # 1% of the tables


def test_codes_go_before_rows_are_added_up_or_become_a_log(read):
    days = pd.date_range("2024-01-01", periods=31).repeat(2)
    columns = {"at": days, "item": "bolt", "x": coded(TIMES, -99, -1)}
    summed = read(columns, long=["at", "item", "x"])["bolt"]
    assert np.isnan(summed[2]) and summed[3] == pytest.approx(TIMES[5] - 1)
    columns = {"at": pd.date_range("2024-01-01", periods=61, freq="5s"), "x": coded(TIMES, -99)}
    assert np.nanmin(read(columns, arrivals="at")["x"]) > 0


@pytest.mark.parametrize(
    "text",
    [
        "shop,x\nTotal,36\nA,12\nB,15\nC,9\n",
        "shop,x\nA,12\nB,15\nC,9\n,36\n",
        "shop,x\nA,12\nB,15\nC,9\nSubtotal,37\n",
    ],
    ids=["on-top", "unlabelled", "stale"],
)
def test_a_certain_total_is_left_out(read, text):
    assert read(text)["x"].tolist() == [12, 15, 9]


@pytest.mark.parametrize(
    "text",
    [
        "x\n12\n15\n9\n36\n",
        "shop,x\nA,12\nB,15\nNorth total,28\nC,9\n",
        "who,x\nAnn,12\nBob,15\nCy,9\nMax,15\n",
    ],
    ids=["bare", "stale", "greatest"],
)
def test_a_doubtful_total_is_refused_until_stated(read, text):
    with pytest.raises(ji.InputError, match=r"totals=True.*totals=False"):
        read(text)
    assert read(text, totals=True)["x"].tolist() == [12, 15, 9]
    assert read(text, totals=False).rows == 4


def test_a_kind_of_claim_called_total_is_data(read):
    kinds = np.where(np.random.default_rng(1).random(60) < 0.3, "Total loss", "Repair")
    np.testing.assert_array_equal(read({"kind": kinds, "x": SCORES})["x"], SCORES)


@pytest.mark.parametrize(("first", "rows"), [(1, 60), (0, 12), (4071, 25)])
def test_a_row_counter_is_set_aside_unless_named(read, first, rows):
    columns = {"customer": first + np.arange(rows), "x": TIMES[:rows]}
    assert read(columns).names == ji.read_table(columns).names == ("x",)
    assert read(columns, columns=list(columns)).names == ("customer", "x")


@pytest.mark.parametrize(
    "columns",
    [
        {"hours": [10, 20, 30], "count": [70, 20, 10]},
        {"basket": range(25), "Frequency": SECONDS[:25]},
        {"size": [4, 1, 12, 2], "n": [90, 41, 17, 3]},
    ],
)
def test_a_tally_is_refused_until_stated(read, columns):
    _, tally = columns
    with pytest.raises(ji.InputError, match=f'frequency="{tally}".*columns='):
        read(columns)
    assert read(columns, frequency=tally).weights.sum() == sum(columns[tally])
    assert read(columns, columns=list(columns)).names == tuple(columns)


def test_counts_that_were_measured_are_inputs(read):
    assert read({"heat": TIMES + np.arange(60) / 1e4, "count": SECONDS}).names == ("heat", "count")
    assert read({"day": range(1, 61), "count": SECONDS}).names == ("count",)


@pytest.mark.parametrize(
    ("name", "marks"), [("event", (0, 1)), ("Failed", ("no", "yes")), ("not_censored", (0, 1))]
)
def test_a_flag_named_for_the_event_is_refused_until_stated(key, name, marks):
    hours, was_seen = np.minimum(TIMES, 4), TIMES <= 4
    columns = {"hours": hours, name: np.array(marks)[1 * was_seen]}
    with pytest.raises(ji.InputError, match=f'censored="{name} is {marks[0]}"'):
        ji.fit(key, columns, "exponential", censored=name)
    posterior = ji.fit(key, columns, "exponential", censored=f"{name} is {marks[0]}")
    mean = float(posterior.model.marginals["hours"].mean())
    assert mean == pytest.approx(hours.sum() / was_seen.sum(), rel=1e-3)


def padded(values, rows):
    return np.append(values, np.full(rows - len(values), np.nan))


@pytest.mark.parametrize("order", [np.array, np.sort], ids=["as-measured", "sorted"])
def test_unrelated_lists_are_fitted_apart(key, read, order):
    table = read({"gap": order(TIMES[:45]), "service": padded(order(SECONDS[:28] / 7), 45)})
    assert [source.rows for source in ji.fit(key, table).component.sources] == [45, 28]


def test_related_columns_stay_paired_though_one_stops_early(key, read):
    table = read({"weight": TIMES, "price": padded(TIMES[:28] + SECONDS[:28] / 900, 60)})
    assert "unequal-lengths" not in {note.code for note in ji.fit(key, table).notes}


def test_a_misspelt_condition_is_refused(read):
    columns = {"outcome": ["AGENT", "PHANTOM", "HANG"] * 20, "x": TIMES}
    with pytest.raises(ji.InputError, match="Did you mean 'phantom'"):
        read(columns, where="outcome!=PHANTON")
    assert read(columns, where="outcome!=LOST").rows == 60


def test_a_sheet_that_differs_by_a_column_is_not_left_out_unasked(tmp_path):
    book = openpyxl.Workbook()
    for name, header in {"Jan": "ab", "Feb": "ab", "Mar": "ac"}.items():
        sheet = book.create_sheet(name)
        for row in (list(header), (1, 5), (4, 2)):
            sheet.append(row)
    book.save(path := tmp_path / "year.xlsx")
    with pytest.raises(ji.InputError, match=r"'Mar' differ.*sheet=\[\"Jan\", \"Feb\"\]"):
        ji.read_table(path, sheet="all")
    assert ji.read_table(path, sheet="Jan,Feb").rows == 4
