import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest

import jaxinput as ji
from jaxinput.runtime import cache, traces
from jaxinput.runtime.traces import StaticPart

SPECIFICATION = 'version = 1\n[inputs.gap]\nfamily = "exponential"\nscale = 1\n'


@pytest.mark.slow
def test_the_cache_hits_and_a_damaged_or_unwritable_one_only_costs_time(tmp_path):
    (tmp_path / "spec.toml").write_text(SPECIFICATION)
    environment = os.environ | {"JAX_EXPLAIN_CACHE_MISSES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def run(home):
        """The rows that it wrote, and whether it compiled anything."""
        words = [
            sys.executable,
            "-m",
            "jaxinput",
            "sample",
            "spec.toml",
            "-n",
            "5",
            "-o",
            "out.csv",
        ]
        own = environment | {"XDG_CACHE_HOME": str(tmp_path / home)}
        done = subprocess.run(words, cwd=tmp_path, env=own, capture_output=True, text=True)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        return (tmp_path / "out.csv").read_text(), "COMPILATION CACHE MISS" in done.stderr

    if sys.platform != "linux":
        pytest.skip("the cache folder is moved by XDG_CACHE_HOME")
    rows, has_compiled = run("home")
    assert has_compiled
    for entry in (tmp_path / "home" / "jaxinput").iterdir():
        entry.write_bytes(entry.read_bytes()[:-20])
    assert run("home") == (rows, True)
    assert run("home") == (rows, False)
    # Permissions do not stop root, but nobody can make a folder inside a file.
    assert run("spec.toml")[0] == rows


def test_the_oldest_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{age}-cache", (100 - age, 100 - age))
    cache._prune(tmp_path)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["0-cache", "1-cache"]


SCRIPT = """
import json
import jax
import jaxinput as ji
from jaxinput.runtime import traces

traced, write = [], traces._written
traces._written = lambda entry, function, *rest: (
    traced.append(function.__name__) or write(entry, function, *rest)
)
ji.use_cache("kept")
model = ji.InputModel([ji.marginals.DiscreteUniform(3, 3)])
own = lambda key, inputs: inputs.mean() * int(open("factor").read())
found = [
    ji.quantify(jax.random.key(0), model, system, 4, draws=8, replications=2)["value"].estimate
    for system in (ji.simulators.Formula("abs(x0)"), own)
]
print(json.dumps([found, traced]))
"""


@pytest.mark.slow
def test_a_script_skips_tracing_and_never_gets_a_stale_program(tmp_path, child_environment):
    source = Path(ji.__file__).parent
    shutil.copytree(source, tmp_path / "jaxinput")
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "factor").write_text("2")

    def run():
        words = [sys.executable, "script.py"]
        return json.loads(subprocess.check_output(words, cwd=tmp_path, env=child_environment))

    found, traced = run()
    assert found == [3, 6] and {"_sampled", "_observed"} <= set(traced)
    (tmp_path / "factor").write_text("5")
    assert run() == [[3, 15], []]

    formula = tmp_path / "jaxinput" / "simulation" / "formula_arithmetic.py"
    formula.write_text(formula.read_text().replace("(jnp.abs(number", "(jnp.negative(number"))
    assert run() == [[-3, 15], traced]


def name_of(*arguments):
    return traces._described((StaticPart.split(arguments)[1], traces._settings()))


@pytest.fixture
def unedited(monkeypatch):
    monkeypatch.setattr(ji, "_IMPORTED_AT", time.time() + 60)


def test_whatever_could_change_a_program_changes_its_name(unedited):
    formula = ji.simulators.Formula
    names = [name_of(own) for own in (1, 1.0, True, formula("a + 1"), formula("a - 1"))]
    with jax.enable_x64(True):
        names.append(name_of(1))
    with jax.default_matmul_precision("highest"):
        names.append(name_of(1))
    assert None not in names and len(set(names)) == len(names)
    assert name_of(formula("a + 1")) == names[3]


class Mine(ji.marginals.Normal):
    pass


def test_users_code_has_no_name(unedited):
    assert name_of(ji.marginals.Normal())
    assert [name_of(own) for own in (Mine(), name_of, lambda x: x)] == [None] * 3


def test_nothing_is_named_once_the_source_on_disk_is_newer_than_the_process(monkeypatch):
    monkeypatch.setattr(ji, "_IMPORTED_AT", 0.0)
    assert name_of(1) is None


def test_a_folder_that_cannot_be_made_is_an_error_in_a_script(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ji.InputError, match="Cannot keep programs"):
        ji.use_cache(tmp_path / "file" / "folder")
