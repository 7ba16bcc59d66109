import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinput as ji
from jaxinput.inference import chains
from jaxinput.runtime import devices
from jaxinput.simulation.runners.compiled import chunk_size, simulate

MODEL = ji.InputModel(
    [ji.marginals.Gamma(2.0), *[ji.marginals.DiscreteUniform(1, 5)] * 4],
    ji.dependence.Gaussian.from_correlation(0.5 + 0.5 * np.eye(5)),
)


@pytest.mark.slow
def test_four_devices_give_the_result_of_one(child_environment):
    script = Path(__file__).with_name("on_four_devices.py")
    done = subprocess.run([sys.executable, script], env=child_environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_chunks_follow_the_smallest_devices_memory(monkeypatch):
    def chunk(*gigabytes):
        found = [
            SimpleNamespace(memory_stats=lambda n=n: {"bytes_limit": n << 30}) for n in gigabytes
        ]
        monkeypatch.setattr(jax, "local_devices", lambda backend: found)
        return chunk_size(2**20, 2**16)

    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    assert chunk(16) == 2 * chunk(8) == chunk(8, 64)


def assert_lowers_for_cuda(function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        # The layout for a GPU is chosen while tracing. Another setting keeps these traces apart.
        patch.setattr(jax, "default_backend", lambda: "gpu")
        with jax.default_matmul_precision("float32"):
            exported = jax.export.export(jax.jit(function), platforms=["cuda"])
            text = exported(*arguments).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert not [target for target in targets if re.search("callback|lapack", target)]
    return text


def test_sampling_lowers_for_cuda(key):
    text = assert_lowers_for_cuda(lambda key: MODEL.sample(key, 4096), key)
    # The branches that help a CPU would each make the host wait for the GPU.
    assert "stablehlo.case" not in text


@pytest.mark.slow
@pytest.mark.parametrize("dependence", ["gaussian", ji.FactorGibbs(1)])
def test_the_gibbs_kernels_lower_for_cuda(key, monkeypatch, dependence):
    class Caught(Exception):
        pass

    def catch(sampler, key):
        raise Caught(sampler)

    monkeypatch.setattr(chains, "Chains", catch)
    with pytest.raises(Caught) as caught:
        ji.fit(key, np.random.default_rng(0).poisson(3, (30, 4)), dependence=dependence)
    assert_lowers_for_cuda(lambda sampler: chains.run_fixed(sampler, key, 2), *caught.value.args)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        ji.simulators.Queue(interarrival=0, service=1, servers=2),
        ji.simulators.Inventory(base_stock=5, lead_time=2),
        ji.simulators.AssembleToOrder(interarrival=0, demands=[1, 2, 3]),
        ji.simulators.Formula("max(x0, x1)"),
    ],
)
def test_the_built_in_simulators_lower_for_cuda(key, system):
    bound, _ = system.bind(MODEL)
    models = jax.tree.map(lambda leaf: np.stack([leaf] * 2), MODEL)
    assert_lowers_for_cuda(
        lambda key, models: simulate(bound, key, models, jnp.arange(2), 0, 20, 4), key, models
    )
