import contextlib
import gc
import io
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import pytest

from jaxinput.cli.main import main

SHARED_DATA = Path(__file__).absolute().parents[2] / "shared" / "data"
# The older emitters compile in half the time, and a program that is not split in a fifth less.
QUICK_XLA_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def pytest_addoption(parser):
    parser.addoption(
        "--optimised",
        action="store_true",
        help="compile as users do: with XLA's optimisations, and none of the tests' own flags",
    )


def pytest_configure(config):
    """Tracing and compiling are most of the suite's time, so both are made as cheap as can be."""
    # Tracing makes millions of lasting objects, which are not worth searching for cycles.
    gc.set_threshold(100_000, 20, 20)
    # The workers and their children inherit this. Idle BLAS threads spin on the other's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not config.getoption("optimised"):
        jax.config.update("jax_traceback_in_locations_limit", 0)
        # XLA stops at a flag that it does not know.
        if jax.__version__.startswith("0.10."):
            os.environ.setdefault("XLA_FLAGS", QUICK_XLA_FLAGS)
    if hasattr(config, "cache"):
        # The command's record of the files that it wrote stays out of the user's home.
        os.environ["XDG_STATE_HOME"] = str(config.cache.mkdir("state"))
    if hasattr(config, "cache") and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_runtest_setup(item):
    """Only tests that run for longer than they compile are worth optimising."""
    is_optimised = item.config.getoption("optimised") or item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not is_optimised)


def pytest_sessionfinish():
    """Spare pytest and Python their last searches of gigabytes of objects."""
    gc.freeze()


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run the test in each of JAX's precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def child_environment():
    """For another process to compile as the tests do, and so round alike and share their cache."""
    return os.environ | {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir or "",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    }


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data sets belong to others and are not in ../shared/data")
    return SHARED_DATA


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(monkeypatch):
    """Run the command in this process, so that tests share compiled programs."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxinput", *map(str, arguments)])
        out = io.StringIO()
        err = io.StringIO()
        double = jax.enable_x64.value
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            pytest.raises(SystemExit) as stopped,
        ):
            main()
        jax.config.update("jax_enable_x64", double)
        return Finished(stopped.value.code or 0, out.getvalue(), err.getvalue())

    return run
