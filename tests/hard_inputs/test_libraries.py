"""What the code assumes of JAX, Dask and the operating system."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxinput as ji
from jaxinput.numerics.streams import standard_normals
from jaxinput.runtime import compiling
from jaxinput.runtime.cores import map_on_cores
from jaxinput.simulation.external import base, program
from jaxinput.studies.cells import Cell
from jaxinput.studies.running import Batch, run_here

GENERATOR = np.random.default_rng(0)
DATA = {"gap": GENERATOR.exponential(size=40), "size": GENERATOR.poisson(3, 40)}


def test_a_with_blocks_settings_reach_our_threads():
    def settings(_):
        return jax.default_matmul_precision.value, jax.config.jax_disable_jit

    with jax.default_matmul_precision("bfloat16"), jax.disable_jit():
        assert list(map_on_cores(settings, range(2))) == [("bfloat16", True)] * 2
    assert list(map_on_cores(settings, range(2))) == [(None, False)] * 2


def answer(key):
    posterior = ji.fit(key, DATA)
    found = ji.quantify(key, posterior, ji.simulators.Formula("gap * size"), 20, draws=100)
    return *found.interval, *found.shares.values()


def gradient(key):
    def total(shape, base):
        marginals = [ji.marginals.Gamma(shape), ji.marginals.Poisson(2.0)]
        dependence = ji.dependence.Gaussian.from_correlation(jnp.array([[1, base], [base, 1]]))
        return ji.InputModel(marginals, dependence).sample(key, 50).prod(axis=1).sum()

    return jax.vmap(jax.grad(jax.jit(total), (0, 1)))(jnp.array([2.0, 3.0]), jnp.array([0.1, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("work", [answer, gradient])
def test_strict_promotion_changes_nothing(key, work):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = work(key)
    np.testing.assert_array_equal(strict, work(key))


def lowered_for_a_gpu(monkeypatch, function, *arguments):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # Another setting keeps these traces apart from the CPU's.
    with jax.default_matmul_precision("bfloat16"):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def test_normals_take_no_branch_on_a_gpu(key, monkeypatch):
    text = lowered_for_a_gpu(monkeypatch, lambda own: standard_normals(own, (8,)), key)
    assert not re.search(r"stablehlo\.(case|if)", text)


@pytest.mark.slow
@pytest.mark.parametrize("dependence", ["student", "vine"])
def test_a_copulas_draws_multiply_at_full_precision_on_a_gpu(key, monkeypatch, dependence):
    posterior = ji.fit(key, DATA, dependence=dependence)
    text = lowered_for_a_gpu(monkeypatch, lambda own: posterior.draw(own).sample(own, 5), key)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_on_windows_an_apostrophe_and_a_backslash_are_letters(monkeypatch):
    monkeypatch.setattr(program, "_IS_WINDOWS", True)
    words = program._split(r"python C:\Users\O" + "'" + r'Neil\run#2.py "D:\my data\" {seed}')
    assert words == ["python", "C:\\Users\\O'Neil\\run#2.py", "D:\\my data\\", "{seed}"]


@pytest.mark.skipif(sys.platform == "win32", reason="it stands in for Windows")
def test_on_windows_a_program_is_started_by_the_name_that_the_search_found(monkeypatch, tmp_path):
    (script := tmp_path / "model.bat").write_text("#!/bin/sh\necho cost=7\n")
    script.chmod(0o700)
    monkeypatch.setattr(program, "_IS_WINDOWS", True)
    monkeypatch.setattr(program.shutil, "which", lambda name: str(tmp_path / f"{name}.bat"))
    simulator = ji.external.Program("model").with_names(("x",))
    job = base.Job(0, 1, iter([np.ones((1, 1))]))
    assert list(simulator.outcomes([job], [])) == [{"cost": 7}]


def test_on_windows_a_time_out_ends_the_whole_tree(monkeypatch):
    done = []
    monkeypatch.delattr(os, "killpg", raising=False)
    monkeypatch.setattr(subprocess, "run", lambda words, **_: done.append(words))
    base._kill(SimpleNamespace(pid=12, poll=lambda: None, kill=lambda: done.append("kill")))
    assert done == [["taskkill", "/F", "/T", "/PID", "12"], "kill"]


class Hoarding(Cell):
    """It leaves 100 MB in JAX's caches, where a real cell leaves its programs."""

    labels = property(lambda self: {})

    def run(self, key, macroreps):
        self.function = lambda: jnp.asarray(np.ones(25_000_000, np.float32))
        jax.make_jaxpr(self.function)()
        return [[{"held": psutil.Process().memory_info().rss}]]


@pytest.mark.slow
def test_memory_stays_level_over_many_cells(key):
    held, cells = [], [Hoarding() for _ in range(20)]
    batches = [Batch(cell, (0,)) for cell in range(20)]
    list(run_here(cells, key, batches, lambda _, records: held.append(records[0][0]["held"])))
    assert max(held) - held[0] < 3 * compiling._MOST_GROWTH


def test_programs_are_freed_only_when_memory_has_grown(monkeypatch):
    process, freed, level = SimpleNamespace(held=500e6), [], compiling.LevelMemory()

    def free():
        freed.append(process.held)
        process.held = 550e6

    monkeypatch.setattr(compiling, "_resident_bytes", lambda: process.held)
    monkeypatch.setattr(compiling, "_free_programs", free)
    for growth in [0] * 5 + [110e6] * 7:
        level.before_new_work()
        process.held += growth
    assert freed == [830e6, 880e6]


SCRIPT = """
import os
import jax
from jaxinput.runtime.cluster import connected

AT_IMPORT = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")

def seen():
    import sys, distributed
    pause = distributed.get_worker().memory_manager.memory_pause_fraction
    return sys.modules["__mp_main__"].AT_IMPORT, jax.config.jax_compilation_cache_dir, pause

if __name__ == "__main__":
    jax.config.update("jax_compilation_cache_dir", "programs")
    with connected(None, 1) as client:
        print(*client.submit(seen).result())
    print("XLA_PYTHON_CLIENT_PREALLOCATE" in os.environ)
"""


@pytest.mark.slow
def test_a_local_worker_has_its_variables_before_it_imports_jax_and_never_pauses(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    plain = {n: own for n, own in os.environ.items() if not n.startswith(("JAX_", "XLA_PYTHON"))}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=plain, capture_output=True, text=True
    )
    assert done.stdout.split() == ["false", "programs", "False", "False"], done.stderr
