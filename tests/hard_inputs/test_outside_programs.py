"""What programs print and raise, and the files that commands write."""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.runtime import cache
from jaxinput.simulation.external.base import Job
from jaxinput.simulation.external.program import read_outputs
from jaxinput.storage.experiments.output_table import read_output_table

SPECIFICATION = 'version = 1\n[inputs.gap]\nfamily = "exponential"\nscale = 2.0\n'


def outcomes(simulator, *seeds):
    jobs = [Job(0, seed, iter([np.ones((1, 1))])) for seed in seeds]
    return list(simulator.with_names(("x",)).outcomes(jobs, []))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("wait=4.2 min", {"wait": 4.2}),
        ("wait=12%", {"wait": 0.12}),
        ("wait=1.5D+03", {"wait": 1500}),
        ("1.5D+03", {"value": 1500}),
        ("wait=0:04:12", {"wait": 252}),
        ("42", {"value": 42}),
        ("Mean wait: 1 day, 2:00:00.5", {"Mean wait": 93600.5}),
        ("cost: $12.50", {"cost": 12.5}),
        ("rate: 7 jobs per hour", {"rate": 7}),
        ("wait=4.2s, late=3 %", {"wait": 4.2, "late": 0.03}),
        ("wait = [1.0d0 2.5d-1]", {"wait[0]": 1, "wait[1]": 0.25}),
    ],
)
def test_a_printed_output_is_neither_lost_nor_replaced(line, expected):
    assert read_outputs(f"served=3\n{line}") == pytest.approx({"served": 3} | expected)


@pytest.mark.parametrize(
    "line", ["wait=4:12", "wait=4,2", "wait: 4.2 +/- 0.3", "wait=4 min 12 s", "cost=1.2k", "p=3/4"]
)
def test_an_output_with_two_readings_is_refused_with_its_line(line):
    assert repr(line) in read_outputs(f"served=3\n{line}")


def test_a_number_after_json_does_not_replace_it():
    assert "'0' after its JSON" in read_outputs('{"wait": 4.2}\n0')


def test_a_logs_lines_are_passed_over():
    log = ["Date: 2024-01-02", "Version: 1.2.3", "INFO 10:00:00 started", "Author: Nancy"]
    log += ["Warning: 3 items were late", "Progress: 10%", "Progress: 100%", "Done, 2 errors"]
    log += ["t=1 queue=2", "t=2 queue=0"]
    assert read_outputs("\n".join([*log, "wait=4.2"])) == {"wait": 4.2}


def test_a_unit_that_changes_between_runs_is_refused_even_from_kept_runs(tmp_path):
    script = "import sys; print('wait=58 s' if sys.argv[1] == '1' else 'wait=1.2 min')"
    program = ji.external.Program([sys.executable, "-c", script, "{seed}"], keep=tmp_path / "kept")
    assert outcomes(program, 1) + outcomes(program, 2) == [{"wait": 58}, {"wait": 1.2}]
    with pytest.raises(ji.InputError, match=r"'wait' with '(s|min)' in one run"):
        outcomes(program, 1, 2)


@pytest.mark.parametrize(
    ("encoding", "log"), [("cp1252", "é"), ("utf-16", "é"), ("cp932", "開始、")]
)
def test_a_program_may_print_in_its_systems_encoding(encoding, log):
    name = "wait" if encoding == "cp932" else "durée"
    content = f"{log}\r\n{name}=4\r\n".encode(encoding)
    script = f"import sys; sys.stdout.buffer.write({content!r})"
    assert outcomes(ji.external.Program([sys.executable, "-c", script]), 1) == [{name: 4}]


def test_a_table_of_outputs_holds_no_codes_and_no_calendar():
    days = [f"2024-03-{day:02}" for day in range(1, 22) if day != 9]
    costs = [-99.0, *np.arange(1, 20) ** 0.5]
    table = {"run": np.arange(1, 21), "finished": days, "cost": costs}
    values, given, _ = read_output_table(table, list(range(20)))
    assert given.all() and values["cost"].tolist() == costs


def test_ciws_own_generator_is_seeded():
    import ciw

    def imports_late(seed, inputs):
        from ciw.dists import Binomial

        return Binomial(10**8, 0.5).sample()

    for function in (lambda seed, inputs: ciw.dists.Poisson(1e8).sample(), imports_late):
        first, other, again = outcomes(ji.external.PythonSimulator(function, workers=1), 1, 2, 1)
        assert first == again != other


def serve(prices):
    return prices["tea"]


def test_an_error_is_given_with_the_users_files_and_lines(capfd):
    def shop(seed, inputs):
        return serve({}) if seed == 1 else np.linalg.inv(np.zeros((2, 2)))

    in_users_code, in_a_library = outcomes(ji.external.PythonSimulator(shop, workers=1), 1, 2)
    served, called = (f"{__file__}, line {f.__code__.co_firstlineno + 1}" for f in (serve, shop))
    assert f"KeyError at {served}, in serve, called from {called}, in shop" in in_users_code
    assert f"LinAlgError at {called}, in shop: Singular" in in_a_library
    assert 'return prices["tea"]' in capfd.readouterr().err


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    Path("spec.toml").write_text(SPECIFICATION)
    return tmp_path


def test_sample_replaces_only_what_it_wrote(folder, command):
    def sample(rows, *flags):
        done = command("sample", "spec.toml", "-n", rows, "-o", "mine.csv", *flags)
        return done.code, len(Path("mine.csv").read_text().split()) - 1

    Path("mine.csv").write_text("gap\n1\n2\n")
    assert sample(5) == (2, 2)
    assert sample("many", "--force") == sample(5) == (2, 2)
    assert [sample(5, "--force"), sample(6)] == [(0, 5), (0, 6)]
    Path("mine.csv").write_text(Path("mine.csv").read_text() + "7\n")
    assert sample(5) == (2, 7)


@pytest.mark.parametrize(
    "words",
    [
        "fit data.csv -o mine.jxi",
        "fit data.csv --report mine.html",
        "intermittent data.csv --holding 1 --backlog 9 -o mine.xlsx",
        "quantify data.csv --sim queue --report mine.html",
        "staff data.csv --report mine.html",
        "collect away data.csv --report mine.html",
        "study calibration -o away --report mine.html",
        "demo --report mine.html",
    ],
)
def test_no_command_replaces_a_users_file(folder, command, words):
    (mine := Path(words.split()[-1])).write_text("mine")
    done = command(*words.split())
    assert (done.code, mine.read_text()) == (2, "mine") and "--force" in done.err


def test_a_model_from_anywhere_may_be_replaced_and_an_input_never(folder, command):
    ji.save(ji.InputModel([ji.marginals.Exponential(1.0)]), "model.jxi")
    assert "Cannot read absent.csv" in command("fit", "absent.csv", "-o", "model.jxi").err
    done = command("sample", "spec.toml", "-n", 5, "-o", "spec.toml", "--force")
    assert "destroy the input" in done.err


FULL_DISK = """
import gc, resource, signal, numpy, jaxinput
from jaxinput.data.writing import Layout, write_blocks
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for name, rows in [("a.xlsx", 1), ("a.xlsx", 9999), ("a.parquet", 9999), ("a.csv", 9999)]:
    # The first limit lets a workbook's parts be made, but not packed.
    for most in (4000, 100, 200_000)[: 2 + (name == "a.xlsx" and rows > 1)]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))
        try:
            write_blocks(name, Layout(("x",), {}, rows), [[numpy.sqrt(numpy.arange(rows))]])
        except jaxinput.InputError as error:
            print(error)
        gc.collect()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="a limit on files' size is the full disk")
def test_a_full_disk_gives_an_error_and_no_traceback(folder):
    done = subprocess.run([sys.executable, "-B", "-c", FULL_DISK], capture_output=True, text=True)
    assert (done.stderr, done.stdout.count("Cannot write")) == ("", 9)
    assert list(Path().iterdir()) == [Path("spec.toml")]


@pytest.fixture
def fresh_cache(tmp_path, monkeypatch):
    """JAX has been given a folder, and is otherwise as it starts."""
    from jax.experimental.compilation_cache import compilation_cache

    (kept := tmp_path / "kept").mkdir(mode=0o700)
    settings = {
        "jax_compilation_cache_dir": str(kept),
        "jax_persistent_cache_min_compile_time_secs": 1.0,
    }
    before = {name: jax.config.values[name] for name in settings}
    monkeypatch.setattr(cache, "_in_use", None)
    monkeypatch.setattr(ji, "_IMPORTED_AT", float("inf"))
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
    yield kept
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_jaxs_own_folder_keeps_programs_that_compile_quickly(fresh_cache):
    assert ji.use_cache() == fresh_cache
    jax.jit(lambda x: x + 12345)(1)
    assert list(fresh_cache.glob("jit__lambda*"))


def test_a_command_replaces_a_damaged_entry_and_passes_other_warnings_on(fresh_cache):
    def run_command():
        with cache.cache_if_safe(pytest.fail):
            assert jax.jit(lambda x: x + 54321)(1) == 54322
            warnings.warn("Something else.", stacklevel=1)

    with pytest.warns(UserWarning) as caught:
        run_command()
        (entry,) = fresh_cache.glob("jit__lambda*")
        entry.write_bytes(b"damaged")
        run_command()
    assert entry.read_bytes() != b"damaged"
    assert [str(each.message) for each in caught] == ["Something else."] * 2


def test_a_least_time_that_the_user_chose_stands(fresh_cache, tmp_path):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 60.0)
    ji.use_cache(tmp_path / "other")
    assert jax.config.jax_persistent_cache_min_compile_time_secs == 60


@pytest.mark.parametrize("how", ["by name", "by device"])
def test_the_cpu_can_be_chosen_beside_a_gpu(key, fresh_cache, monkeypatch, how):
    monkeypatch.setattr("jax._src.export._export.default_export_platform", lambda: "cuda")
    model = ji.InputModel({how: ji.marginals.DiscreteUniform(3, 3)})
    ji.use_cache()
    with jax.default_device("cpu" if how == "by name" else jax.devices("cpu")[0]):
        assert model.sample(key, 2).tolist() == [[3], [3]]
    assert list(fresh_cache.glob("*.traced"))


@pytest.mark.slow
def test_the_cache_holds_no_labels_or_names(key, fresh_cache):
    columns = {"ward": ["Oncology", "Maternity"] * 15, "secret stay": np.arange(30.0) ** 1.5}
    ji.use_cache()
    posterior = ji.fit(key, ji.read_table(columns, classes="ward"), dependence="independent")
    ji.quantify(
        key, posterior, ji.simulators.Formula("ward = 'Oncology'"), 5, draws=10, replications=2
    )
    assert list(fresh_cache.glob("*.traced"))
    for entry in fresh_cache.glob("*.traced"):
        assert not [word for word in (b"Oncology", b"secret") if word in entry.read_bytes()]
