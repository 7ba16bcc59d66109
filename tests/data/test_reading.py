"""Text and workbook files, one habit at a time."""

import datetime
import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import xlsxwriter

from jaxinput.data import limits, sheets
from jaxinput.errors import InputError

NAN = np.nan


def noted(table, words):
    return any(words in note for note in table.notes)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("w\n1,5\n2\n3,25\n", {}, {"w": [1.5, 2, 3.25]}),
        ("a,b\n1,5\n2,7\n", {}, {"a": [1, 2], "b": [5, 7]}),
        ("a  b\n 1  2.5\n30 4\n", {}, {"a": [1, 30], "b": [2.5, 4]}),
        ("sep=;\na;b\n1;2\n3;5\n", {}, {"a": [1, 3], "b": [2, 5]}),
        ("a,b\n1.234,7\n2.500,8\n", {}, {"a": [1.234, 2.5], "b": [7, 8]}),
        ('a,b\n"1,234",7.5\n12,8\n', {}, {"a": [1234, 12], "b": [7.5, 8]}),
        ("a;b\n1.234;7,5\n12;8\n", {}, {"a": [1234, 12], "b": [7.5, 8]}),
        ("a\n1,234\n12\n", {"decimal": "."}, {"a": [1234, 12]}),
        ("a\n1,234\n12\n", {"decimal": ","}, {"a": [1.234, 12]}),
        ("a\n12%\n0\n7.5 %\n", {}, {"a": [0.12, 0, 0.075]}),
        (
            "a;b\n-200,0;1\n2,5;shut\n",
            {"missing": [-200, "SHUT"]},
            {"a": [NAN, 2.5], "b": [1, NAN]},
        ),
        (" a ,a,\n1,2,3\n4,5,7\n", {}, {"a": [1, 4], "a_2": [2, 5], "x2": [3, 7]}),
        ("a,b,c\n,$,-\n1,2,3\n4,5,7\n", {}, {"a": [1, 4], "b": [2, 5], "c": [3, 7]}),
        ("Fish,\ncod,hake\n1,2\n4,5\n", {}, {"cod": [1, 4], "hake": [2, 5]}),
        ("7001,8003\n0,2\n1,0\n", {}, {"7001": [0, 1], "8003": [2, 0]}),
        ("5,6\n0,2\n1,0\n", {"header": 1}, {"5": [0, 1], "6": [2, 0]}),
        ("a\n1\n\n2\n", {}, {"a": [1, 2]}),
        ("a\n1\n\n2\n", {"missing": ""}, {"a": [1, NAN, 2]}),
        ('a\n1\n""\n2\n', {}, {"a": [1, NAN, 2]}),
        ("a,b\n1,\n2,\n", {"columns": ["B", "a"]}, {"b": [NAN, NAN], "a": [1, 2]}),
        ("id,n\n4,9\n7,2\n", {"columns": "id"}, {"id": [4, 7]}),
        ("wait\n3:25\n10:00\n", {"clock": "m:ss"}, {"wait": [205, 600]}),
        ("t\n0:01:30\n26:00:00\n", {"time_unit": "min"}, {"t": [1.5, 1560]}),
        ("k,n\nA,1\nB,2\nTotal,3\n", {"totals": False}, {"n": [1, 2, 3]}),
        ("who,n\nAnn,1\nBob,2\nMax,9\n", {}, {"n": [1, 2, 9]}),
        ("k,n\nA,1\nB,2\nTotal Care,9\n", {}, {"n": [1, 2, 9]}),
        ("n\n1\n2\n3\n", {"totals": True}, {"n": [1, 2]}),
        ("k,n\nA,1\nb,x\nC,3\n", {"where": "k!=B"}, {"n": [1, 3]}),
        ("k,n\nA,1\nB,2\nC,3\n", {"where": ["k=a,c", "n>=2"]}, {"n": [3]}),
        ("d,n\n31/01/2024,1\n01/02/2024,2\n", {"where": "d>2024-01-31"}, {"n": [2]}),
    ],
)
def test_values(read, text, options, expected):
    table = read(text, **options)
    assert table.names == tuple(expected)
    np.testing.assert_array_equal(table.values.T, list(expected.values()))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('a,b\n12,1\n"1,234",2\n', {}, "'1,234' in row 3.*decimal="),
        ("a;b\n1.234;1\n12;2\n", {}, "'1.234' in row 2.*decimal="),
        ("a;b\n1,5;1\n2.5;2\n", {}, "'2.5' in row 3.*decimal="),
        ("a,b\n1,2\n\n3,oops\n5,6\n", {}, "'b' holds 'oops' in row 4"),
        ("item,n\nA,oops\nB,2\nC,3\n", {}, "'n' holds 'oops' in row 2"),
        ("n\noops\n2\n3\n", {}, "'n' holds 'oops' in row 2"),
        ("n\n1\n2\noops\n", {}, "'oops' in row 4"),
        ("n\n1\n1_000\n2\n", {}, "'1_000' in row 3"),
        ("n\n5%\n7\n", {}, "'5%' in row 2 but '7' in row 3"),
        ("n\n$5\n€7\n", {}, "one unit"),
        ("a,b\n1,2\n1,234,5\n3,4\n", {}, "Row 3 has 3 cells"),
        ("a,b,\n1,2,\n1,234,5,\n3,4,\n", {}, "Row 3 has 4 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "Row 2.*quote"),
        ("wait\n3:25\n4:10\n", {}, "'3:25' in row 2.*clock="),
        ("s\nlow\nhuge\n", {"categories": {"s": ["low", "high"]}}, "'huge' in row 3"),
        ("s,n\nlow,1\nhigh,2\n", {"columns": "s"}, "categories="),
        ("s\nlow\nhigh\n", {}, "No column can be used"),
        ("k,n\nA,1\nB,2\n", {"where": "k=Z"}, "No row meets.*'A' and 'B'"),
        ("a\n1\n", {"columns": "aa"}, "Did you mean 'a'"),
        ("a\n1\n", {"encoding": "rot13"}, "Unknown encoding"),
        ("a\n1\n", {"sheet": 2}, "does not apply"),
        ("a,b\n", {}, "no rows"),
        ("", {}, "empty"),
    ],
)
def test_refusals_name_the_cell_and_the_remedy(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "names", "rows", "words"),
    [
        ("OrderID,n\n7,1\n3,5\n9,2\n", ["n"], 3, "identifiers or dates: 'OrderID'"),
        ("id,n\n7,1\nA3,5\n9,2\n", ["n"], 3, "identifiers or dates: 'id'"),
        (",n\n0,1\n1,5\n2,2\n", ["n"], 3, "identifiers or dates: 'x0'"),
        ("date,n\n20240131,1\n20240201,5\n", ["n"], 2, "identifiers or dates: 'date'"),
        ("t,n\n9:15:00,1\n14:00:00,5\n", ["n"], 2, "times of day: 't'"),
        ("e,n\n,1\n,5\n", ["n"], 2, "no values: 'e'"),
        ("e,n\nshut,1\nshut,5\n4,2\n", ["n"], 3, "'shut' in row 2"),
        ("n\n3\n-99\n5\n4\n", ["n"], 4, "-99 is taken as a code"),
        ("n\n3\n9999\n5\n4\n", ["n"], 4, "9999 is taken as a code"),
        ("n\n3\n-\n5\n", ["n"], 3, "'-' are taken as missing"),
        ("a,b\n1,2\n3\n5,6\n", ["a", "b"], 3, "first in row 3"),
        ("n\n1\n\n5\n", ["n"], 2, "1 empty row"),
        ("a,b\n1,2\n3,4\n\nSource: the till\n", ["a", "b"], 2, "footnotes: 'Source"),
        ("k,n\nA,1\nB,2\nTotal,3\nAverage,1.5\n", ["n"], 2, "(row 5)"),
        ("k,n\nA,1\nB,2\nSubtotal,3\nC,7\n", ["n"], 3, "footnotes: 'Subtotal 3'"),
        ("a,b\n1,2\n3,4\n5,6\n7,8\n16,20\n", ["a", "b"], 4, "footnotes: '16 20'"),
    ],
)
def test_decisions_are_noted(read, text, names, rows, words):
    table = read(text)
    assert (list(table.names), table.rows) == (names, rows)
    assert noted(table, words), table.notes


def test_plain_counts_draw_no_note(read):
    table = read(
        "number,no of calls,key,change\n1,1200,4,-1\n5,1300,2,0\n9,1450,8,3\n12,1500,1,2\n"
    )
    assert (table.values.shape, table.notes) == ((4, 4), ())


def test_a_row_number_is_known_after_filtering(read):
    assert read("row,n\n1,5\n2,0\n3,7\n4,0\n5,2\n", where="n>0").names == ("n",)


def test_answers_and_categories_keep_their_labels(read):
    table = read(
        "rush,s\nYes,none\nNO,HIGH\n,low\nyes,\n", categories={"s": ["none", "low", "high"]}
    )
    np.testing.assert_array_equal(table.values.T, [[1, 0, NAN, 1], [0, 2, 1, NAN]])
    assert table.labels == {"rush": ("NO", "Yes"), "s": ("none", "low", "high")}


def workbook(**sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        formats = {
            datetime.date: book.add_format({"num_format": "yyyy-mm-dd"}),
            datetime.timedelta: book.add_format({"num_format": "[h]:mm:ss"}),
        }
        for name, cells in sheets.items():
            sheet = book.add_worksheet(name)
            for place, cell in cells.items():
                sheet.write(place, cell, formats.get(type(cell)))
    return file.getvalue()


def test_a_workbook_s_sheets_and_stored_types(read):
    data = {"A1": "day", "B1": "took", "C1": "ok"}
    for row, hours in ((2, 2), (3, 30)):
        data[f"A{row}"], data[f"C{row}"] = datetime.date(2024, 1, row), row == 2
        data[f"B{row}"] = datetime.timedelta(hours=hours)
    content = workbook(about={"A1": "Read me"}, data=data, more={"A1": "n", "A2": 4})
    table = read(content, time_unit="h")
    assert (table.names, table.values.tolist()) == (("took", "ok"), [[2, 1], [30, 0]])
    assert noted(table, "'data' was read")
    assert read(content, sheet=3).names == read(content, sheet="more").names == ("n",)
    with pytest.raises(InputError, match="Did you mean 'data'"):
        read(content, sheet="dat")


def test_a_cell_in_a_sheet_s_far_corner_is_refused(read):
    with pytest.raises(InputError, match="25,000,000 cells"):
        read(workbook(data={"A1": 1, "XFD1048576": 2}))


def test_a_workbook_that_takes_too_long_is_refused(read, monkeypatch):
    monkeypatch.setattr(sheets, "_LEAST_SECONDS", -1)
    with pytest.raises(InputError, match="did not finish"):
        read(workbook(data={"A1": 1}))


def test_size_limits(read, monkeypatch):
    with pytest.raises(InputError, match="50,000 columns"):
        read("1," * 60_000 + "\n")
    with pytest.raises(InputError, match="5,000,000 rows"):
        read("1\n" * 5_000_001)
    monkeypatch.setattr(limits, "MOST_UNPACKED_BYTES", 10**6)
    monkeypatch.setattr(limits, "MOST_BYTES", 10**6)
    with pytest.raises(InputError, match="limit is 1 MB"):
        read("1\n" * 10**6)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2 * 10**6)
    with pytest.raises(InputError, match="once unpacked"):
        read(packed.getvalue())


def test_reading_a_csv_loads_neither_jax_nor_pandas(tmp_path):
    (path := tmp_path / "table.csv").write_text("a\n1\n2\n")
    code = "import sys, jaxinput; jaxinput.read_table(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert "numpy" in loaded
    assert not {"jax", "pandas"} & set(loaded)


def test_categories_with_no_stated_order_come_as_first_met(read):
    table = read("day,n\nWed,1\nMon,2\nNA,3\nWed,4\n", categories={"day": []})
    assert table.labels["day"] == ("Wed", "Mon")
    np.testing.assert_array_equal(table["day"], [0, 1, np.nan, 0])
