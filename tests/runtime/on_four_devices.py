"""Run by test_devices.py, since the number of devices is fixed when JAX starts."""

import jax
import numpy as np

import jaxinput as ji
from jaxinput.runtime import compiling

jax.config.update("jax_num_cpu_devices", 4)
KEY = jax.random.key(0)
DATA = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 30)
TOTAL = ji.simulators.Formula("x0 + x1")
METHOD = ji.studies.Method(dependence="independent", draws=20, replications=2)
PROBLEM = ji.studies.Problem("p", ji.InputModel([ji.marginals.Normal()] * 2), TOTAL, 10, truth=0)

SHARED = "_advance_part", "_draw_part", "_sampled", "_observed", "_macroreps"
used, compiled = {}, compiling._run


def watched(function, *arguments):
    outcome = compiled(function, *arguments)
    if function.__name__ in SHARED:
        used.setdefault(function.__name__, set()).update(jax.tree.leaves(outcome)[0].devices())
    return outcome


def everything():
    posterior = ji.fit(KEY, DATA, dependence="gaussian")
    result = ji.quantify(KEY, posterior, TOTAL, 10, draws=50, replications=2)
    study = ji.studies.Study(PROBLEM, 10, METHOD, macroreps=18, content_draws=0)
    records = ji.studies.run(KEY, study).records
    return posterior.correlation, result["value"].draw_means, records[["low", "high"]]


compiling._run = watched
sharded = everything()
assert list(map(len, used.values())) == [4] * len(SHARED), used
used.clear()
with jax.default_device(jax.devices()[0]):
    alone = everything()
assert list(map(len, used.values())) == [1] * len(SHARED), used
for many, one in zip(sharded, alone, strict=True):
    np.testing.assert_allclose(many, one, atol=1e-4)
assert sharded[-1].equals(alone[-1])

# In the user's own sharded program.
posterior, keys = ji.fit(KEY, DATA[:, 0] ** 2), jax.random.split(KEY, 8)
samples = jax.vmap(lambda key: posterior.draw(key).sample(key, 5))
with jax.default_device(jax.devices()[0]):
    expected = samples(keys)
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("keys",), (kind,))
    split = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("keys")))
    specs = {"in_specs": jax.P("keys"), "out_specs": jax.P("keys"), "check_vma": False}
    for program in (samples, jax.shard_map(samples, mesh=mesh, **specs)):
        found = jax.jit(program)(split)
        assert found.sharding.shard_shape(found.shape) == (2, 5, 1)
        np.testing.assert_allclose(found, expected, rtol=1e-5)
