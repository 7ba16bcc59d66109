"""Notes have codes, come gravest first, and name arguments as their reader would write them."""

import ast
import copy
import importlib
import pickle
import re
from collections import defaultdict
from pathlib import Path

import pytest

import jaxinput as ji
from jaxinput.cli.printing import with_flags
from jaxinput.notes import Note, Severity

ROOT = Path(__file__).parents[1]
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


def possible_codes(argument, tree, path):
    """A code is a literal, a constant of its module, or a place in a loop over literal tuples."""
    if isinstance(argument, ast.Constant):
        return [argument.value]
    assert isinstance(argument, ast.Name), f"{path}:{argument.lineno} computes its note's code"
    for loop in ast.walk(tree):
        if isinstance(loop, ast.For) and argument in ast.walk(loop):
            names = [ast.unparse(name) for name in getattr(loop.target, "elts", ())]
            if argument.id in names:
                return [row.elts[names.index(argument.id)].value for row in loop.iter.elts]
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    return [getattr(module, argument.id)]


def severities_in_the_source():
    """By code, from every call such as `warning(…)` or `(warning if grave else info)(…)`."""
    found = defaultdict(set, {Note("").code: {Note("").severity}})
    for path in (ROOT / "jaxinput").rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            called = call.func
            makers = (called.body, called.orelse) if isinstance(called, ast.IfExp) else (called,)
            if severities := {getattr(maker, "id", "") for maker in makers} & set(Severity):
                for code in possible_codes(call.args[0], tree, path):
                    found[code] |= severities
    return found


def test_the_reference_lists_every_code_once_with_its_severities():
    page = (ROOT / "docs" / "reference" / "notes.md").read_text(encoding="utf-8")
    entries = re.findall(r"^- `([^`]+)` \(([a-z ]+)\): \S", page, re.MULTILINE)
    listed = {code: set(severities.split(" or ")) for code, severities in entries}
    assert listed == severities_in_the_source()
    assert len(entries) == len(listed)
