"""Share a batch among all of JAX's devices, and size it to their memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxinput.execution.cores import on_cpu

Outcome = TypeVar("Outcome")

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("batch")
# Few enough for a CPU's cache.
_CPU_VALUES = 2**21
# Noise, scores, look-ups and a transposed copy are alive at once, and threads share the device.
_BYTES_A_VALUE = 128
_UNKNOWN_MEMORY = 2**33


def devices() -> list[Any]:
    """This process's devices, or the one that ``jax.default_device`` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def values_a_device() -> int:
    """How many input values one device should work on at once."""
    if on_cpu():
        return _CPU_VALUES
    memory = min((d.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for d in devices())
    return memory // _BYTES_A_VALUE


def over_devices(function: Callable[[Any, Any], Outcome], shared: Any, batch: Any) -> Outcome:
    """Compile ``function(shared, batch)``, and give each device an equal part of the batch.

    The leading axis of ``batch`` is split, and that of the outcome is joined. Every device runs the
    program that one device would, and they never talk to each other.
    """
    size, usable = len(jax.tree.leaves(batch)[0]), devices()
    count = max(n for n in range(1, len(usable) + 1) if size % n == 0)
    if len(usable) == 1:
        return _compiled(function, None, shared, batch)
    mesh = Mesh(np.array(usable[:count]), ("batch",))
    arrays, rest = eqx.partition(shared, eqx.is_array)
    shared = eqx.combine(jax.device_put(arrays, NamedSharding(mesh, _WHOLE)), rest)
    return _compiled(function, mesh, shared, jax.device_put(batch, NamedSharding(mesh, _SPLIT)))


@eqx.filter_jit
def _compiled(
    function: Callable[[Any, Any], Outcome], mesh: Mesh | None, shared: Any, batch: Any
) -> Outcome:
    if mesh is None:
        return function(shared, batch)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    return jax.shard_map(
        lambda arrays, part: function(eqx.combine(arrays, rest), part),
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,
    )(arrays, batch)
