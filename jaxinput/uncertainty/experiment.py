"""Simulate under many input models, a chunk of them at a time.

Random numbers belong to a model's index and a batch's number, never to a chunk, so results do
not depend on how the work is cut.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxinput.execution.cores import batched, map_on_cores
from jaxinput.execution.devices import devices, over_devices, values_a_device
from jaxinput.execution.progress import with_progress
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel, sample_runs
from jaxinput.numerics.streams import fast_key
from jaxinput.simulators.base import Outputs, Simulator
from jaxinput.uncertainty.moments import Moments, Replications

Models = Callable[[np.ndarray], InputModel]
"""Gives the batch of models with these indices."""

Summary = dict[str, Moments]
Record = TypeVar("Record", Moments, Replications)

# A batch is one draw's replications that run side by side: a vector's worth, more if short.
_LEAST_BATCH = 8
_BATCH_STEPS = 1024
_LARGEST_BATCH_VALUES = 2**23


def batch_size(horizon: int, inputs: int) -> int:
    wanted = max(_LEAST_BATCH, _BATCH_STEPS // horizon)
    return max(1, min(wanted, _LARGEST_BATCH_VALUES // (horizon * inputs)))


def chunk_size(draws: int, values_a_draw: int) -> int:
    """As many draws as the devices hold, evened out so that the last chunk needs little padding."""
    count = min(len(devices()), draws)
    each, fitting = -(-draws // count), max(1, values_a_device() // values_a_draw)
    return count * -(-each // -(-each // fitting))


class Failure(NamedTuple):
    """A run that gave no outputs."""

    draw: int
    replication: int
    reason: str


@dataclass(frozen=True)
class Experiment:
    """A simulator, and the shape of the compiled program that runs it.

    With a ``quantile``, a model's output is that quantile of its runs, in place of their mean.
    """

    simulator: Simulator
    horizon: int
    batch: int
    chunk: int
    quantile: float | None = None
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def run(
        self,
        key: PRNGKeyArray,
        models: Models,
        streams: np.ndarray,
        replications: range,
        description: str,
    ) -> Summary:
        """Run model i on the random numbers of ``streams[i]``, for each i.

        ``replications`` must start at a multiple of the batch size.
        """
        if self.quantile is None:
            return self.gather(Moments, key, models, streams, replications, description)
        found = self.gather(Replications, key, models, streams, replications, description)
        return {name: runs.quantiles(self.quantile) for name, runs in found.items()}

    def gather(
        self,
        record: type[Record],
        key: PRNGKeyArray,
        models: Models,
        streams: np.ndarray,
        replications: range,
        description: str,
    ) -> dict[str, Record]:
        """As :meth:`run`, keeping this kind of record of each output."""
        count = len(streams)

        def run_batch(chunk: InputModel, own: np.ndarray, start: int) -> dict[str, Record]:
            shared = self.simulator, key, np.array(start), self.horizon, self.batch
            outputs = over_devices(_simulate_part, shared, (chunk, own))
            wanted = replications.stop - start
            return {name: record.of(np.asarray(runs)[:, :wanted]) for name, runs in outputs.items()}

        def run_chunk(first: int) -> dict[str, Record]:
            indices = chunk_indices(first, self.chunk, count)
            batch = partial(run_batch, models(indices), streams[indices])
            return reduce(merged, map(batch, replications[:: self.batch]))

        firsts = range(0, count, self.chunk)
        chunks = list(with_progress(map_on_cores(run_chunk, firsts), len(firsts), description))
        return {
            name: record(
                *(np.concatenate(p)[:count] for p in zip(*(c[name] for c in chunks), strict=True))
            )
            for name in chunks[0]
        }


def chunk_indices(first: int, chunk: int, count: int) -> np.ndarray:
    """The last chunk repeats its final model, to keep the compiled shape."""
    return np.minimum(np.arange(first, first + chunk), count - 1)


def merged(earlier: dict[str, Record], later: dict[str, Record]) -> dict[str, Record]:
    return {name: moments.merged(later[name]) for name, moments in earlier.items()}


@eqx.filter_jit
def simulate(
    simulator: Simulator,
    key: PRNGKeyArray,
    models: InputModel,
    streams: Int[Array, " models"] | np.ndarray,
    start: Array | np.ndarray,
    horizon: int,
    batch: int,
) -> Outputs:
    """Each output as (models, batch): the batch of replications that begins at ``start``."""
    batch_key = jax.random.fold_in(fast_key(key), start)

    def sample(model: InputModel, stream: Array) -> tuple[PRNGKeyArray, Array]:
        input_key, own_key = jax.random.split(jax.random.fold_in(batch_key, stream))
        return jax.random.split(own_key, batch), sample_runs(model, input_key, horizon, batch)

    keys, inputs = batched(sample, horizon * batch)(models, streams)
    outputs = simulator.run(keys.ravel(), jax.lax.collapse(jnp.moveaxis(inputs, 0, 2), 2))
    return jax.tree.map(lambda runs: runs.reshape(-1, batch), outputs)


def _simulate_part(shared: tuple[Any, ...], part: tuple[InputModel, Array]) -> Outputs:
    simulator, key, *sizes = shared
    return simulate(simulator, key, *part, *sizes)


def draw_chunk(posterior: Posterior, key: PRNGKeyArray, indices: np.ndarray) -> InputModel:
    """As :func:`draw_models`, shared among the devices."""
    return over_devices(_draw_part, (posterior, key), indices)


def _draw_part(shared: tuple[Posterior, PRNGKeyArray], indices: Array) -> InputModel:
    return draw_models(*shared, indices)


@jax.jit
def draw_models(posterior: Posterior, key: PRNGKeyArray, indices: Array | np.ndarray) -> InputModel:
    return jax.vmap(posterior.draw, in_axes=(None, 0))(key, indices)


@eqx.filter_jit
def repeated(model: InputModel, count: int) -> InputModel:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), model)
