"""Notes have codes, come gravest first, and name arguments as their reader would write them."""

import copy
import pickle

import pytest

import jaxinput as ji
from jaxinput.cli.wording import with_flags

TABLE = "kind,size\n" + "".join(f"k{n % 3}x,{size}\n" for n, size in enumerate([4, 1, 3, "", 2, 6]))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "sizes.csv").write_text(TABLE)
    return tmp_path / "sizes.csv"


def test_notes_are_strings_with_codes_and_the_gravest_comes_first(key, path):
    notes = ji.fit(key, ji.read_table(path)).notes
    assert [(note.code, note.severity) for note in notes] == [
        ("thin-data", "warning"),
        ("text-set-aside", "caution"),
        ("missing-cells", "info"),
    ]
    assert isinstance(notes[1], str) and "read_table(categories=" in notes[1]
    for same in (pickle.loads(pickle.dumps(notes[1])), copy.deepcopy(notes[1])):
        assert (same, same.code, same.facts) == (notes[1], "text-set-aside", {"columns": ("kind",)})


def test_the_command_puts_warnings_first_and_speaks_of_flags(command, path, tmp_path):
    done = command("fit", path, "--json", "--report", tmp_path / "page.html")
    assert done.err.startswith("Warning: The data are thin")
    assert [note["text"] for note in done.json["note_details"]] == done.json["notes"]
    assert done.json["note_details"][0]["severity"] == "warning"
    page = (tmp_path / "page.html").read_text()
    assert page.index('<li class="warning">') < page.index('<li class="caution">')
    for text in (done.err, done.out, page):
        assert "--categories" in text and "read_table" not in text


@pytest.mark.parametrize(
    ("argument", "flag"),
    [
        ('`dependence="factor"`', "--dependence factor"),
        ("`read_table(max_gap=…)`", "--max-gap"),
        ("`read_table(totals=False)`", "--no-totals"),
        ("`read_table(missing=-200)`", "--missing -200"),
        ('`read_table(missing="")`', "--missing ''"),
        ('`read_table(where="item!=")`', "--where 'item!='"),
        ('`read_table(arrivals=["d", "t"])`', "--arrivals d,t"),
        ('`read_table(categories={"size": [LOW, …, HIGH]})`', "--categories size=LOW,…,HIGH"),
        ('`marginals={"a": "gamma", "b": "auto"}`', "--marginals a=gamma,b=auto"),
        ('`kinds="continuous"`', "--continuous"),
        ("`TimeSeries(order=…)`", "--order"),
        ("`TimeSeries(cross_lags=True)`", "`TimeSeries(cross_lags=True)`"),
    ],
)
def test_an_argument_becomes_its_flag(argument, flag):
    assert with_flags(f"Use {argument}, or not.") == f"Use {flag}, or not."
