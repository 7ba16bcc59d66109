"""Whatever the bytes, a reader gives a result or an InputError."""

import contextlib
import io
import zipfile

import pandas as pd
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxinput as ji

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=10_000,
        suppress_health_check=list(HealthCheck),
    )


EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=4)), min_size=1, max_size=4
)
CELLS = ["", "a", "b", "c", "1", "2", "0", "-99", "1,234", "1.234", "2,5", "1e999", "1e308", "5%"]
CELLS += ["NA", "yes", "no", "Total", "mean", "kg", "id", "date", '"', "2024-01-02", "01/02/03"]
CELLS += [
    "0000-00-00",
    "990201",
    "45000",
    "202401",
    "3:25",
    "7:02:47",
    "2024-01-02 10:00",
    "é",
    "٣",
]
OPTIONS = st.sampled_from(
    [
        {},
        {"header": 0},
        {"header": 2, "decimal": ","},
        {"totals": True, "missing": ["", -99]},
        {"columns": ["b", "a"], "clock": "m:ss"},
        {"categories": {"a": ["no", "1", "yes"]}},
        {"items_in_rows": True},
        {"long": ["a", "b", "c"]},
        {"long": ["a", "b", "c"], "per": "week", "where": "c!=2"},
        {"arrivals": "a"},
        {"arrivals": ["a", "b"], "max_gap": "1h"},
        {"where": ["a>0", "b!="]},
        {"where": "a<2024-06-01"},
        {"where": "a>=7:00"},
    ]
)


def damaged(content, edits):
    content = bytearray(content)
    for place, patch in edits:
        start = int(place * len(content))
        content[start : start + len(patch)] = patch
    return bytes(content)


def damaged_inside(content, member, edits):
    """A sound archive, with the damage in one of its members."""
    output = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(output, "w") as new:
        names = old.namelist()
        for name in names:
            hit = name == names[member % len(names)]
            new.writestr(name, damaged(old.read(name), edits) if hit else old.read(name))
    return output.getvalue()


def check_reads_or_refuses(read, content, **options):
    with contextlib.suppress(ji.InputError):
        assert read(content, **options).rows > 0


@seeded(150)
@given(
    start=st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"PAR1", b"a,b\n"]), rest=st.binary()
)
def test_random_bytes(read, start, rest):
    check_reads_or_refuses(read, start + rest)


@pytest.mark.slow
@seeded(500)
@given(data=st.data(), separator=st.sampled_from(",;\t "), named=st.booleans(), options=OPTIONS)
def test_jumbled_cells(read, data, separator, named, options):
    # Few different cells to a column, so that some columns are of one kind.
    pools = [data.draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)) for _ in "abc"]
    row = st.tuples(st.tuples(*map(st.sampled_from, pools)), st.sampled_from([3, 3, 3, 3, 2, 1, 0]))
    rows = [cells[:length] for cells, length in data.draw(st.lists(row, max_size=7))]
    lines = map(separator.join, ["abc"] * named + rows)
    check_reads_or_refuses(read, "\n".join(lines), **options)


@pytest.fixture(scope="module")
def sound_files():
    frame = pd.DataFrame({"a": [1.5, 2, 3], "b": ["x", "y", "z"]})
    files = {kind: io.BytesIO() for kind in ("xlsx", "ods", "xls", "parquet")}
    frame.to_excel(files["xlsx"], engine="xlsxwriter")
    frame.to_excel(files["ods"], engine="odf")
    frame.to_parquet(files["parquet"])
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, value in enumerate(["a", 1.5, 2, 3]):
        sheet.write(row, 0, value)
    book.save(files["xls"])
    return {kind: file.getvalue() for kind, file in files.items()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["xlsx", "ods", "xls"])
@seeded(20)
@given(edits=EDITS, member=st.none() | st.integers(0, 20))
def test_damaged_workbooks(read, sound_files, kind, edits, member):
    sound = sound_files[kind]
    whole = member is None or kind == "xls"
    check_reads_or_refuses(
        read, damaged(sound, edits) if whole else damaged_inside(sound, member, edits)
    )


@seeded(150)
@given(edits=EDITS)
def test_damaged_parquet(read, sound_files, edits):
    check_reads_or_refuses(read, damaged(sound_files["parquet"], edits))


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    import jax

    path = tmp_path_factory.mktemp("model") / "model.jxi"
    columns = {"a": [1, 2, 2, 3], "b": [0.5, 1.25, 7.5, 3.1]}
    ji.save(ji.fit(jax.random.key(0), columns, dependence="independent"), path)
    return path.read_bytes()


@seeded(150)
@given(noise=st.binary(), edits=EDITS, member=st.integers(0, 20), how=st.integers(0, 3))
def test_damaged_model_files(tmp_path, model_file, noise, edits, member, how):
    content = [
        noise,
        damaged(model_file, edits),
        damaged_inside(model_file, 0, edits),
        damaged_inside(model_file, member, edits),
    ][how]
    (path := tmp_path / "model.jxi").write_bytes(content)
    with contextlib.suppress(ji.InputError):
        assert len(ji.load(path).names) == 2
