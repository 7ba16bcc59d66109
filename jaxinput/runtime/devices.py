"""Share a batch among all of JAX's devices, and size it to their memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxinput.runtime.cores import on_cpu

Outcome = TypeVar("Outcome")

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
        # Twice the bytes would come fresh from the system at every call, a page fault at a time.
        return _CPU_VALUES // 2 if jax.enable_x64.value else _CPU_VALUES
    memory = min((d.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for d in devices())
    return memory // _BYTES_A_VALUE


def over_devices(function: Callable[[Any, Any], Outcome], shared: Any, batch: Any) -> Outcome:
    """Call a compiled ``function(shared, batch)``, with an equal part of the batch on each device.

    The leading axis of ``batch`` is split, and that of the outcome is joined on the first device.
    Each device runs the program that one would, on its own shard.
    """
    size = len(jax.tree.leaves(batch)[0])
    usable = devices()
    if len(usable) == 1:
        return function(shared, batch)
    usable = usable[: max(n for n in range(1, len(usable) + 1) if size % n == 0)]
    split = NamedSharding(Mesh(np.array(usable), ("batch",)), PartitionSpec("batch"))
    batch = jax.device_put(batch, split)
    (arrays, rest) = eqx.partition(shared, eqx.is_array)

    def run(device: Any) -> Outcome:
        part = jax.tree.map(lambda leaf: _shard_on(device, leaf), batch)
        return function(eqx.combine(jax.device_put(arrays, device), rest), part)

    # Calls return before their work is done, so the devices run side by side.
    return _joined(jax.device_put([run(device) for device in usable], usable[0]))


def _shard_on(device: Any, array: Array) -> Array:
    return next(shard.data for shard in array.addressable_shards if shard.device == device)


@jax.jit
def _joined(parts: list[Outcome]) -> Outcome:
    return jax.tree.map(lambda *leaves: jax.lax.concatenate(leaves, 0), *parts)
