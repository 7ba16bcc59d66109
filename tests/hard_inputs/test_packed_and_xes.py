"""Text in its encodings, gzip and XES: the same table as the plain file, or an InputError."""

import contextlib
import gzip
import io
import tarfile
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxinput as ji
from jaxinput.storage.spec_file import read_spec
from tests.data.test_arbitrary_bytes import EDITS, damaged, seeded

TABLE = "durée;coût €\n1,5;2\n3,25;5\n4,5;9\n"
LOG = ["case", "activity", "start", "end"]


@pytest.fixture
def read(tmp_path):
    def run(content, name="file", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return ji.read_table(tmp_path / name, **options)

    return run


def activities():
    generator, rows = np.random.default_rng(0), []
    for case in range(12):
        time = datetime(2024, 3, 4, 9) + timedelta(hours=case)
        for activity in ("Prüfen", "Cut & fold", "Pack")[: 2 + case % 2]:
            end = time + timedelta(seconds=int(generator.integers(60, 900)))
            rows.append(
                (f"c{case}", activity, f"{time.isoformat()}+01:00", f"{end.isoformat()}+01:00")
            )
            time = end
    return rows


def as_csv():
    return "\n".join(map(",".join, [LOG, *activities()]))


def as_xes(*, intervals=False):
    def attribute(kind, key, value):
        return f'<{kind} key="{key}" value="{value.replace("&", "&amp;")}"/>'

    traces = {}
    for case, activity, start, end in activities():
        stages = [
            attribute("date", "time:timestamp", time)
            + attribute("string", "lifecycle:transition", stage)
            for stage, time in (("start", start), ("COMPLETE", end))
        ]
        if intervals:
            stages = [
                attribute("date", "start_timestamp", start)
                + attribute("date", "time:timestamp", end)
            ]
        name = attribute("string", "concept:name", activity)
        nested = f'<list key="notes">{attribute("string", "concept:name", "nested")}</list>'
        traces.setdefault(case, []).extend(f"<event>{name}{s}{nested}</event>\n" for s in stages)
    body = "".join(
        f"<trace>{''.join(events)}{attribute('int', 'size', str(len(events)))}</trace>"
        for events in traces.values()
    )
    defaults = f'<global scope="event">{attribute("string", "concept:name", "none")}</global>'
    return (
        f'<?xml version="1.0"?>\n<log xmlns="http://www.xes-standard.org/">{defaults}{body}</log>'
    )


def assert_same(table, expected):
    assert (table.names, table.labels) == (expected.names, expected.labels)
    np.testing.assert_array_equal(table.values, expected.values)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_is_read_without_a_note_packed_or_not(read, tmp_path, encoding):
    for content in (TABLE.encode(encoding), gzip.compress(TABLE.encode(encoding))):
        table = read(content)
        assert (table.names, table.notes) == (("durée", "coût €"), ())
        assert table.values.tolist() == [[1.5, 2], [3.25, 5], [4.5, 9]]
    spec = 'version = 1\n[inputs."durée"]\nfamily = "exponential"\nscale = 2\n'
    (tmp_path / "spec.toml").write_bytes(spec.encode(encoding))
    assert read_spec(tmp_path / "spec.toml").names == ("durée",)


def test_utf_8_is_not_taken_for_another_encoding_because_it_is_mostly_signs(read):
    assert read("€\n16\n15\n6\n").names == ("€",)


def test_other_code_pages_are_named(read):
    content = "注文、数量;時間\n1;2\n3;5\n".encode("cp932")
    assert read(content, encoding="cp932").names == ("注文、数量", "時間")
    with pytest.raises(ji.InputError, match="encoding="):
        read(content)


def test_gzip_files_that_were_joined_are_one_table(read):
    assert read(gzip.compress(b"a\n1\n5\n") + gzip.compress(b"3\n")).values.tolist() == [
        [1],
        [5],
        [3],
    ]


def test_a_cut_file_and_an_archive_are_refused(read):
    with pytest.raises(ji.InputError, match="cut short"):
        read(gzip.compress(as_csv().encode())[:-20])
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        member = tarfile.TarInfo("table.csv")
        member.size = len(TABLE.encode())
        tar.addfile(member, io.BytesIO(TABLE.encode()))
    with pytest.raises(ji.InputError, match="Unpack it first"):
        read(archive.getvalue())


@pytest.mark.parametrize(
    "content",
    [
        as_xes(),
        gzip.compress(as_xes().encode()),
        as_xes(intervals=True),
        as_xes().encode("utf-16"),
        as_xes().replace('"1.0"?', '"1.0" encoding="ISO-8859-1"?').encode("latin-1"),
    ],
    ids=["plain", "packed", "intervals", "utf-16", "latin-1"],
)
def test_an_xes_log_gives_what_its_csv_does(read, content):
    assert_same(read(content), read(as_csv(), log=LOG))


def test_a_traces_attributes_are_columns(read):
    rows = [row for row in activities() if int(row[0][1:]) % 2]
    expected = read("\n".join(map(",".join, [LOG, *rows])), log=LOG)
    assert_same(read(as_xes(), where="case:size>4"), expected)


def test_a_real_xes_log_gives_what_its_csv_does(shared_data):
    """The files keep different clocks. Where runs overlap, they name different people too."""
    log = ["Case ID", "Activity", "Start Timestamp", "Complete Timestamp"]
    stages = ["case:concept:name", "concept:name", "time:timestamp", "lifecycle:transition"]
    zone = {"time_zone": "Europe/Helsinki"}
    expected = ji.read_table(shared_data / "production.csv", log=log, **zone)
    assert_same(ji.read_table(shared_data / "production.xes.gz", log=stages, **zone), expected)
    assert ji.read_table(shared_data / "production.xes.gz", **zone).names == expected.names


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))


@pytest.mark.parametrize(
    ("opening", "repeated", "megabytes", "cause"),
    [
        (b"a\n", b"0", 2000, "500 MB"),
        (b"a\n", b"1\n", 400, "5,000,000 rows"),
        (b"a\n", b"1,", 400, "25,000,000 cells"),
        (b"<log><trace>", b"<event/>", 3000, "5,000,000 events"),
        (b"<log>", b"<a/>", 1000, "25,000,000 attributes"),
        (b"<log>", b"<a>", 30, "nests over 100 deep"),
        (b'<log><string value="', b"x", 100, "tag of over 8 MB"),
        (f'<!DOCTYPE log [<!ENTITY e0 "x">{LAUGHS}]><log a="&e12;">'.encode(), b" ", 1, "entities"),
    ],
    ids=["bytes", "rows", "cells", "events", "tags", "nesting", "one tag", "entities"],
)
def test_a_small_file_that_unpacks_past_the_limits_is_refused_in_little_memory(
    read, opening, repeated, megabytes, cause
):
    megabyte = gzip.compress(repeated * (2**20 // len(repeated)))
    content = gzip.compress(opening) + megabyte * megabytes
    # A reader that unpacked a large one to its end would find it damaged, and say that instead.
    content += b"damage" if megabytes > 100 else b""
    tracemalloc.start()
    try:
        with pytest.raises(ji.InputError, match=cause):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


PIECES = ["<trace>", "</trace>", "<event>", "</event>", "<event/>", "<trace/>", "&x;", "<!-- -->"]
PIECES += [
    f'<{kind} key="{key}" value="{value}"/>'
    for kind in ("date", "float")
    for key in ("concept:name", "time:timestamp", "lifecycle:transition", "start_time", "case", "")
    for value in ("", "nan", "1e999", "7", "start", "2024-03-04T09:00:00Z")
]


@seeded(150)
@given(edits=EDITS, text=st.sampled_from([TABLE, as_xes()]), when=st.integers(0, 2))
def test_damaged_files_are_read_or_refused(read, edits, text, when):
    content = text.encode()
    forms = damaged(content, edits), damaged(gzip.compress(content, mtime=0), edits)
    with contextlib.suppress(ji.InputError):
        assert read([*forms, gzip.compress(forms[0])][when]).rows > 0


@seeded(200)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.sampled_from(PIECES)), max_size=4))
def test_jumbled_xes_is_read_or_refused(read, edits):
    parts = as_xes().split("</event>")
    for place, piece in edits:
        parts[int(place * (len(parts) - 2))] += piece
    with contextlib.suppress(ji.InputError):
        assert read("</event>".join(parts)).rows > 0
