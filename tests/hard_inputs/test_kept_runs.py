"""Stored runs serve only the simulator that made them, wherever its code was edited."""

import importlib
import json
import subprocess
import sys

import numpy as np
import pytest

import jaxinput as ji
from jaxinput.simulation.external.base import Job

# The files of a model whose answer is the number written as 222.
MODELS = {
    "a method": {
        "shop": "class Shop:\n def cost(self): return 222\ndef run(s, x): return Shop().cost()"
    },
    "an imported constant": {
        "shop": "import prices\ndef run(s, x): return prices.COST",
        "prices": "COST = 222",
    },
    "a base class's property": {
        "shop": "from prices import Base\nclass Shop(Base): pass\nSHOP = Shop()\n"
        "def run(s, x): return SHOP.cost",
        "prices": "class Base:\n @property\n def cost(self): return 222",
    },
    "an import within the function": {
        "shop": "def run(s, x):\n from prices import COST\n return COST",
        "prices": "COST = 222",
    },
    "a package without __init__": {
        "shop": "import parts.prices\ndef run(s, x): return getattr(parts.prices, 'CO' + 'ST')",
        "parts/prices": "COST = 222",
    },
    "a library's object": {
        "shop": "from datetime import timedelta\nSHIFT = timedelta(222)\n"
        "def run(s, x): return SHIFT.days"
    },
    "a named tuple's method": {
        "shop": "import typing\nclass Price(typing.NamedTuple):\n units: int\n"
        " def total(self): return 222 * self.units\nP = Price(1)\ndef run(s, x): return P.total()"
    },
    "a decorator": {
        "shop": "import functools\ndef scaled(f):\n @functools.wraps(f)\n"
        " def g(s, x): return 222 * f(s, x)\n return g\n@scaled\ndef run(s, x): return 1"
    },
}


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Write a model's files with this number, and import them afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def forget():
        for name in ("shop", "prices", "parts", "parts.prices"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    def write(files, number):
        for name, source in files.items():
            (path := tmp_path / f"{name}.py").parent.mkdir(exist_ok=True)
            path.write_text(source.replace("222", str(number)) + "\n")
        forget()
        return importlib.import_module("shop").run

    yield write
    forget()


def one_run(simulator):
    """Its output, and whether that was taken from the file."""
    notes, job = [], Job(0, 1, iter([np.ones((1, 1))]))
    (outcome,) = simulator.with_names(("x",)).outcomes([job], notes)
    return outcome["value"], "runs-reused" in [note.code for note in notes]


@pytest.mark.parametrize("edited", MODELS)
def test_kept_runs_are_made_again_after_an_edit(written, tmp_path, edited):
    runs = [
        one_run(ji.external.PythonSimulator(written(MODELS[edited], n), keep=tmp_path / "kept"))
        for n in (2, 2, 30)
    ]
    assert runs == [(2, False), (2, True), (30, False)]


def test_runs_of_code_that_was_not_reloaded_are_not_kept_as_the_edits(written, tmp_path):
    files = {"shop": "def run(s, x): return 222"}
    stale, edited = written(files, 2), written(files, 30)
    runs = [
        one_run(ji.external.PythonSimulator(f, keep=tmp_path / "kept")) for f in (stale, edited)
    ]
    assert runs == [(2, False), (30, False)]


def test_a_programs_kept_runs_follow_what_its_script_imports(written, tmp_path):
    (tmp_path / "main.py").write_text("import shop\nprint(shop.run(0, 0))")
    runs = []
    for number in (2, 2, 30):
        written(MODELS["an imported constant"], number)
        command = [sys.executable, tmp_path / "main.py"]
        runs.append(one_run(ji.external.Program(command, keep=tmp_path / "kept")))
    assert runs == [(2, False), (2, True), (30, False)]


def test_a_file_of_kept_runs_from_the_first_release_is_still_used(written, tmp_path):
    entry = {"run": "ccee8c2425e7113906b9e55f1e75310b", "draw": 0, "outputs": {"value": 7.0}}
    (kept := tmp_path / "kept").write_text('{"jaxinput": "finished runs"}\n' + json.dumps(entry))
    run = written({"shop": "import numpy\nCOST = 222\ndef run(s, x): return numpy.sum(COST)"}, 7)
    assert one_run(ji.external.PythonSimulator(run, keep=kept)) == (7, True)


ORDINARY_MODEL = """
import dataclasses, enum, functools, logging, random, re, threading, types
from math import exp
from random import expovariate
import ciw, equinox, jax, numpy, pandas, scipy.stats
import jaxinput as ji

LOG, LOCK, RNG = logging.getLogger("shop"), threading.Lock(), numpy.random.default_rng()
PRICES = pandas.DataFrame({"item": ["tea", "bun"], "price": [222, 3.5]})
SETTINGS = types.SimpleNamespace(days={"mon", "tue", "wed"}, word=re.compile("a+"))
SERVICE, MODEL = scipy.stats.gamma(2), ji.InputModel([ji.marginals.Exponential(1.0)])
NETWORK = ciw.create_network(
    arrival_distributions=[ciw.dists.Exponential(1)],
    service_distributions=[ciw.dists.Exponential(2)],
    number_of_servers=[1],
)
Size = enum.Enum("Size", "small large")

@dataclasses.dataclass(slots=True)
class Order:
    lines: list = dataclasses.field(default_factory=list)

class Shop(equinox.Module):
    stock: jax.Array

    @functools.cached_property
    def open(self): return "mon" in {"mon", "tue", "wed"}

    @classmethod
    def empty(cls): return cls(jax.numpy.zeros(3))

ORDER, SHOP, FAST = Order(), Shop.empty(), jax.jit(lambda x: x)
def run(seed, inputs): pass
"""


@pytest.mark.slow
def test_an_ordinary_module_has_one_fingerprint_in_every_process(written, tmp_path, monkeypatch):
    script = (
        "import shop, jaxinput.external as external\n"
        "print(external.PythonSimulator(lambda seed, inputs: shop.run())._identity())"
    )
    identities = []
    for hash_seed, price in enumerate((2, 2, 30)):
        (tmp_path / "shop.py").write_text(ORDINARY_MODEL.replace("222", str(price)))
        monkeypatch.setenv("PYTHONHASHSEED", str(hash_seed))
        identities.append(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    assert identities[0] == identities[1] != identities[2]


@pytest.mark.slow
def test_a_study_is_not_resumed_after_an_edit(key, written, tmp_path):
    files = MODELS["an imported constant"] | {
        "shop": "import prices\ndef run(key, x): return prices.COST * x.mean()"
    }

    def study(number):
        model = ji.InputModel([ji.marginals.Exponential(1.0)])
        problem = ji.studies.Problem("cost", model, written(files, number), 5, truth=2.0)
        methods = [ji.studies.Method("only", draws=10, replications=2)]
        study = ji.studies.Study(problem, 20, methods, macroreps=2)
        return ji.studies.run(key, study, tmp_path / "study").summary

    assert study(2).equals(study(2))
    with pytest.raises(ji.InputError, match="differ in 'prices'"):
        study(30)
