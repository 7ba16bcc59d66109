"""The same summary after a kill, and on a real Dask cluster that loses a worker."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask.config
import jax
import numpy as np
import psutil
import pytest

import jaxinput as ji
from jaxinput.runtime.cluster import connected
from jaxinput.studies.cells import Cell
from jaxinput.studies.running import Batch, run_on_cluster

BATCHES = 14


def wait_for_batches(folder, count, is_running):
    while len(list(folder.glob("batches/*.json"))) < count:
        assert is_running()
        time.sleep(0.005)


@pytest.fixture(scope="module")
def client(child_environment):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in child_environment.items():
            patch.setenv(name, value)
        with connected(None, workers=2) as own:
            yield own


@pytest.mark.slow
def test_a_killed_run_resumes(command, study_file, whole, tmp_path, child_environment):
    arguments = ["study", study_file, "-o", tmp_path, "--batch", "4", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "jaxinput", *arguments], env=child_environment
    ) as first:
        try:
            wait_for_batches(tmp_path, 3, lambda: first.poll() is None)
            first.send_signal(signal.SIGSTOP)
            assert "Another run is using" in command(*arguments).err
        finally:
            first.kill()
    assert len(list(tmp_path.glob("batches/*.json"))) < BATCHES
    assert command(*arguments).json["summary"] == whole.summary.to_dict("records")


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_though_it_loses_a_worker(
    command, client, key, study, study_file, whole, tmp_path
):
    processes = list(client.run(os.getpid).values())
    family = [psutil.Process(), *map(psutil.Process, processes)]
    listening = [c for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert len(processes) == 2 and {c.laddr.ip for c in listening} == {"127.0.0.1"}

    flags = ["--scheduler", client.scheduler.address, "--json"]
    found = command("study", study_file, "-o", tmp_path / "whole", *flags)
    assert found.json["summary"] == whole.summary.to_dict("records")

    with ThreadPoolExecutor(1) as pool:
        folder = tmp_path / "lossy"
        running = pool.submit(ji.studies.run, key, study, folder, client=client, batch=4)
        wait_for_batches(folder, 3, lambda: not running.done())
        os.kill(processes[0], signal.SIGKILL)
        assert len(list(folder.glob("batches/*.json"))) < BATCHES
        assert running.result().summary.equals(whole.summary)


@pytest.mark.slow
def test_a_local_worker_is_restarted_however_long_it_is_away():
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"})
    with impatient, connected(None, workers=1) as client:
        first = client.submit(os.getpid, pure=False).result()
        os.kill(first, signal.SIGKILL)
        assert client.submit(os.getpid, pure=False).result(timeout=30) != first


@pytest.mark.slow
def test_plain_python_runs_on_a_cluster_with_the_seeds_that_it_would_have_here(client, key, study):
    def simulate(seed, inputs):
        return inputs.mean() + np.random.default_rng(seed).normal()

    here, there = (
        ji.quantify(key, study.problems[0].model, simulator, 5, draws=20).interval
        for simulator in (
            ji.external.PythonSimulator(simulate, workers=1),
            ji.external.PythonSimulator(simulate, client=client),
        )
    )
    assert here == there


@pytest.mark.long
def test_a_macroreplication_that_ends_its_workers_is_recorded(client):
    class Fatal(Cell):
        labels = property(lambda cell: {})

        def run(self, key, macroreps):
            if 1 in macroreps:
                os._exit(1)
            return [[{"method": "only", "value": number}] for number in macroreps]

    kept = {}

    def keep(batch, records):
        kept.update(zip(batch.macroreps, records, strict=True))

    list(run_on_cluster(client, [Fatal()], jax.random.key(0), [Batch(0, (0, 1, 2))], keep))
    assert [kept[n][0].get("value", "error") for n in range(3)] == [0, "error", 2]
