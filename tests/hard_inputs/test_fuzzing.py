"""Whatever is done to a good input, our parsers give a result or an InputError, and soon."""

import contextlib
import random
import re
import signal
import zipfile
from pathlib import Path

import pytest

import jaxinput as ji
from jaxinput.cli.simulators import parse_settings
from jaxinput.cli.study import read_study
from jaxinput.simulation.external.program import read_outputs
from jaxinput.storage.spec_file import read_spec
from tests.network.test_settings import CLINIC, SAMPLE

resource = pytest.importorskip("resource", reason="the caps need Unix")

SECONDS, KILOBYTES = 60, 2**20
WORDS = """0 1 -1 0.5 2 1e999 1e-320 99999999999999999999 nan inf true [] {} [[1]] [1,2] '' "x"
"first" "exit" "24:00" {a=1} null 2026-02-30 1:61 12% 1,234 ½ ٣ - ( ) [ ] , . : = " """
PIECES = [*WORDS.split(), "", " ", "\n", "\t", "\0", "(" * 2000, "9" * 5000]
TOKEN = re.compile(r'"[^"\n]*"|[\w.]+|.', re.DOTALL)

TABLE = """Report
time,kind,wait,outcome,talk,n
,,s,,min,
2026-03-02 08:12:04,a,0,AGENT,"1,054.5",3
2026-03-02 08:15:00,b,12.5,HANG,0,1
2026-03-02 09:01:10,a,3,AGENT,0.5,2
2026-03-03 08:20:31,b,40,HANG,0,5
Total,,55.5,,,11
"""
PERIODS = "item,price,2025,,,2026\n,,W51,W52,W53,W1\nbolt,2.5,1,0,4,2\nnut,1,0,0,3,1\n"
SPEC = """version = 1
[inputs.gap]
family = "exponential"
scale = 2.0
[inputs.batch]
family = "discrete"
values = [1, 2, 9]
weights = [7, 2, 1]
[correlation]
measure = "base"
pairs = [{ between = ["gap", "batch"], value = -0.3, weight = 10 }]
"""
STUDY = """version = 1
rows = [30, 100]
macroreps = 4
[[problems]]
model = "spec.toml"
sim = "queue"
set = ["servers=2,3"]
horizon = 50
output = "mean_wait"
[[methods]]
name = "gamma"
marginals = "gamma"
"""


def from_file(read, **options):
    def parse(text):
        Path("file").write_text(text, "utf-8")
        return read(Path("file"), **options)

    return parse


def load_with_manifest(text):
    with zipfile.ZipFile("good.jxi") as good, zipfile.ZipFile("file", "w") as archive:
        for name in good.namelist():
            archive.writestr(name, text if name == "manifest.json" else good.read(name))
    return ji.load("file")


PARSERS = {
    "table": (TABLE, from_file(ji.read_table, classes="kind")),
    "log": (TABLE, from_file(ji.read_table, arrivals="time", patience=("wait", "outcome=HANG"))),
    "frequencies": (TABLE, from_file(ji.read_table, frequency="n", text_as_missing=True)),
    "periods": (PERIODS, from_file(ji.read_table, items_in_rows=True)),
    "formula": ('if([a b] >= 2.5, max(x, 5%) ^ 2, -ln(y)) * (k = "u")', ji.simulators.Formula),
    "printed": ('step 1\nwait[8] = 2.5\ncost: [1, 2e3]\n{"a": {"b": [1, null]}}', read_outputs),
    "settings": (
        'servers.a=[1,2]\nroutes=["a", b]\nx=2.5',
        lambda t: parse_settings(t.split("\n")),
    ),
    "spec": (SPEC, from_file(read_spec)),
    "study": (STUDY, from_file(read_study)),
    "network": (
        SAMPLE.read_text(),
        from_file(lambda path: ji.simulators.Network.from_file(path).bind(CLINIC)),
    ),
    "manifest": (None, load_with_manifest),
}


def mutated(text, chance):
    tokens = TOKEN.findall(text)
    for _ in range(chance.choice([1, 1, 1, 2, 4])):
        words = [at for at, token in enumerate(tokens) if token[-1:].isalnum() or token[-1:] == '"']
        at = chance.choice(words if words and chance.random() < 0.7 else range(len(tokens)))
        piece = chance.choice(PIECES if chance.random() < 0.75 else tokens)
        tokens[at] = piece if chance.random() < 0.8 else tokens[at] + piece
    return "".join(tokens)


@pytest.mark.parametrize("cases", [60, pytest.param(3000, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", PARSERS)
def test_a_parser_gives_a_result_or_says_why_not(name, cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("spec.toml").write_text(SPEC)
    ji.save(CLINIC, "good.jxi")
    (text, parse), chance = PARSERS[name], random.Random(0)
    with zipfile.ZipFile("good.jxi") as archive:
        text = text or archive.read("manifest.json").decode()
    assert parse(text) is not None

    faults, held = {}, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"It hangs on {case[:2000]!r}"))
    try:
        for case in (mutated(text, chance) for _ in range(cases)):
            signal.alarm(SECONDS)
            try:
                with contextlib.suppress(ji.InputError):
                    parse(case)
            except Exception as error:
                faults.setdefault(repr(error)[:100], case[:600])
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)
    assert not faults, "\n\n".join(f"{error}\n{case}" for error, case in faults.items())
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - held < KILOBYTES
