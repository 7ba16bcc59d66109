"""A table written in any form that people use reads back with the same names and values."""

import csv
import io
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxinput.data.numerals import is_spelt_as_code
from jaxinput.data.reading import as_table, read_table


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


NAMES = ["demand", "café", "Größe", "cost, net", "a;b", 'the "x"', "lead time", "p|q", "=1+1"]
NAMES += ["<script>alert(1)</script>", "[bold]x", "$a_b$"]
MISSING = ["", "NA", "n/a", "NaN", "null", "#N/A", "-", "?"]


@dataclass
class Truth:
    names: list[str]
    rows: list[list[Decimal | None]]

    @property
    def values(self):
        return np.array([[np.nan if x is None else float(x) for x in row] for row in self.rows])

    def check(self, table, names=None):
        assert table.names == tuple(names or self.names)
        np.testing.assert_array_equal(table.values, self.values)


@st.composite
def truths(draw):
    """Each column starts with a fraction, which shows the decimal mark, and no row is empty."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=4, unique=True))
    number = st.builds(
        lambda digits, places: Decimal(digits).scaleb(-places),
        st.integers(-(10**8), 10**8),
        st.integers(0, 4),
    ).filter(lambda value: not is_spelt_as_code(float(value)))
    row = st.tuples(number, *[number | st.none()] * (len(names) - 1)).map(list)
    first = [Decimal(draw(st.integers(1, 10**6))) + Decimal("0.25") for _ in names]
    rows = [first, *draw(st.lists(row, min_size=6, max_size=12))]
    # The last row must not happen to be the sum of the others.
    rows.append([sum(abs(row[0]) for row in rows) * 2 + 1, *first[1:]])
    return Truth(names, rows)


@st.composite
def spellings(draw, decimal):
    """A way to write the numbers of one column."""
    grouping = draw(st.sampled_from(["", " ", "'", "\u00a0", "," if decimal == "." else "."]))
    dress = draw(st.sampled_from(["{}", "${}", "{} €", "£{}", "EUR {}", "{}%", "{} %", " {} "]))
    minus = draw(st.sampled_from(["-{}", "({})", "{}-"]))
    missing = draw(st.sampled_from(MISSING))

    def spell(value):
        if value is None:
            return missing
        size = abs(value).scaleb(2) if "%" in dress else abs(value)
        digits = f"{size:,f}".translate({ord(","): grouping, ord("."): decimal})
        return minus.format(dress.format(digits).strip()) if value < 0 else dress.format(digits)

    return spell


@st.composite
def surroundings(draw, truth, body):
    """The sheet around the cells, and the names that it should give."""
    width, names = len(truth.names), truth.names
    header = [draw(st.sampled_from(["{}", " {} "])).format(name) for name in names]
    if draw(st.booleans()):
        totals = [float(sum(row[j] or 0 for row in truth.rows)) for j in range(width)]
        body = [*body, [draw(st.sampled_from(["Total", "TOTAL:", "Grand total"])), *totals[1:]]]
    if draw(st.booleans()):
        gap = draw(st.integers(1, len(body) - 1))
        body = [*body[:gap], draw(st.sampled_from([[], [""] * width])), *body[gap:]]
    if draw(st.integers(0, 4)):
        titles = [[], [["Sales report"], []], [["Stock"], ["Exported:", "2024-01-31"], []]]
        rows = [*draw(st.sampled_from(titles)), header, *body]
    else:
        rows, names = body, [f"x{j}" for j in range(width)]
    left, right = ([""] * draw(st.integers(0, 2)) for _ in range(2))
    return [[*left, *row, *right] if row else [] for row in rows] + [[]] * draw(
        st.integers(0, 2)
    ), names


@pytest.mark.slow
@seeded(200)
@given(data=st.data(), truth=truths())
def test_text_files(read, data, truth):
    draw = data.draw
    decimal = draw(st.sampled_from(".,"))
    spell = [draw(spellings(decimal)) for _ in truth.names]
    body = [[how(value) for how, value in zip(spell, row, strict=True)] for row in truth.rows]
    rows, names = draw(surroundings(truth, body))
    rows = [
        [f"{c:.4f}".replace(".", decimal) if isinstance(c, float) else c for c in r] for r in rows
    ]
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(rows)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]
    truth.check(read(text.getvalue().encode(draw(st.sampled_from(encodings)))), names)


def write_workbook(path, rows):
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("data")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell)
        book.save(path)
        return
    text_only = {"options": {"strings_to_formulas": False}} if path.suffix == ".xlsx" else {}
    engine = "xlsxwriter" if path.suffix == ".xlsx" else "odf"
    with pd.ExcelWriter(path, engine=engine, engine_kwargs=text_only) as writer:
        pd.DataFrame(map(dict, map(enumerate, rows)), dtype=object).to_excel(
            writer, header=False, index=False
        )


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
@seeded(12)
@given(data=st.data(), truth=truths())
def test_workbooks(tmp_path, suffix, data, truth):
    # Some columns are stored as numbers, and some as text.
    stored = st.just(lambda value: "" if value is None else float(value))
    spell = [data.draw(stored | spellings(",")) for _ in truth.names]
    body = [[how(value) for how, value in zip(spell, row, strict=True)] for row in truth.rows]
    rows, names = data.draw(surroundings(truth, body))
    write_workbook(path := tmp_path / f"table{suffix}", rows)
    truth.check(read_table(path), names)


@seeded(25)
@given(truth=truths())
def test_frames_and_parquet(tmp_path, truth):
    columns = dict(zip(truth.names, truth.values.T, strict=True))
    pd.DataFrame(columns).to_parquet(tmp_path / "table.parquet")
    truth.check(read_table(tmp_path / "table.parquet"))
    truth.check(as_table(columns))
    truth.check(as_table(pd.DataFrame(columns).astype("Float64")))
    truth.check(as_table(pl.DataFrame(columns).fill_nan(None)))


COUNTS = st.integers(2, 4).flatmap(
    lambda items: st.lists(
        st.lists(st.integers(0, 9), min_size=items, max_size=items), min_size=3, max_size=12
    )
)


@seeded(60)
@given(counts=COUNTS, style=st.sampled_from(["2024-{:02}", "W{}", "{}/2024", "Week {}", "20{:02}"]))
def test_items_in_rows(read, counts, style):
    lines = ["part,price," + ",".join(style.format(t + 1) for t in range(len(counts)))]
    for item, row in enumerate(np.transpose(counts)):
        lines.append(f"P{item},9.5," + ",".join(map(str, row)))
    table = read("\n".join(lines), items_in_rows=True, totals=False)
    assert table.names == tuple(f"P{item}" for item in range(len(counts[0])))
    np.testing.assert_array_equal(table.values, counts)


@seeded(60)
@given(
    counts=COUNTS,
    step=st.sampled_from(["D", "7D", "MS", "ME", "QS"]),
    style=st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%Y%m%d", "%B %d, %Y", "%Y/%m/%d"]),
    random=st.randoms(use_true_random=False),
)
def test_long_form(read, counts, step, style, random):
    dates = pd.date_range("2023-12-28", periods=len(counts), freq=step).strftime(style)
    lines = [
        f"{date};P{item};{count}"
        for period, (date, row) in enumerate(zip(dates, counts, strict=True))
        for item, count in enumerate(row)
        if count or period in (0, 1, len(counts) - 1)
    ]
    random.shuffle(lines)
    items = [f"P{item}" for item in range(len(counts[0]))]
    table = read("\n".join(["d;i;q", *lines]), long=["d", "i", "q"], columns=items)
    np.testing.assert_array_equal(table.values, counts)


@seeded(60)
@given(
    gaps=st.lists(st.integers(0, 3000), min_size=3, max_size=30),
    style=st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y;%H.%M.%S"]
    ),
    random=st.randoms(use_true_random=False),
)
def test_event_logs(read, gaps, style, random):
    times = pd.Timestamp("2024-01-30 23:00") + pd.to_timedelta(np.cumsum([0, *gaps]), "s")
    lines = [f"{stamp};0:01:05" for stamp in times.strftime(style)]
    random.shuffle(lines)
    arrivals = ["day", "time"] if ";" in style else ["time"]
    table = read("\n".join([";".join([*arrivals, "service"]), *lines]), arrivals=arrivals)
    np.testing.assert_array_equal(table["interarrival"], gaps)
    assert set(table["service"]) == {65}
