"""An experiment whose inputs come from JAX, and whose simulator runs outside it."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.execution.progress import with_progress
from jaxinput.marginals.seasonal import Seasonal
from jaxinput.models.input_model import InputModel, sample_runs
from jaxinput.numerics.streams import fast_key
from jaxinput.simulators.host import HostSimulator, Job, Outcome
from jaxinput.text import quoted
from jaxinput.uncertainty.experiment import Experiment, Failure, Models, Record, chunk_indices

# If this many runs fail before one has worked, the fault is not in the draws.
_HOPELESS_RUNS = 8


@dataclass(frozen=True)
class HostExperiment(Experiment):
    """A run that fails counts as NaN, and is listed in ``failures``."""

    names: list[str] = field(default_factory=list)
    """The outputs of the first run that worked, which every other must give too."""

    def gather(
        self,
        record: type[Record],
        key: PRNGKeyArray,
        models: Models,
        streams: np.ndarray,
        replications: range,
        description: str,
    ) -> dict[str, Record]:
        jobs = jobs_of(key, models, streams, replications, self.horizon, self.chunk)
        shape, total = (len(streams), len(replications)), len(streams) * len(replications)
        found = defaultdict(lambda: np.full(shape, np.nan))
        with closing(cast(HostSimulator, self.simulator).outcomes(jobs, self.notes)) as outcomes:
            for number, outcome in enumerate(with_progress(outcomes, total, description)):
                row, column = divmod(number, len(replications))
                outcome = self._like_the_first(outcome)
                if not isinstance(outcome, str):
                    for name, value in outcome.items():
                        found[name][row, column] = value
                    continue
                self.failures.append(Failure(int(streams[row]), replications[column], outcome))
                if not self.names and number + 1 == min(_HOPELESS_RUNS, total):
                    raise InputError(
                        f"The simulator's first {number + 1} runs all failed. In draw "
                        f"{streams[row]}, {outcome.rstrip('.')}."
                    )
        return {name: record.of(found[name]) for name in self.names}

    def _like_the_first(self, outcome: Outcome) -> Outcome:
        if isinstance(outcome, str):
            return outcome
        self.names[:] = self.names or outcome
        if outcome.keys() == set(self.names):
            return outcome
        return f"it gave {quoted(outcome)}, where the first run gave {quoted(self.names)}"


def jobs_of(
    key: PRNGKeyArray,
    models: Models,
    streams: np.ndarray,
    replications: range,
    horizon: int,
    chunk: int,
) -> Iterator[Job]:
    """The runs of model i on the random numbers of ``streams[i]``, for each i in turn."""
    entropy = np.asarray(jax.random.key_data(key)).tolist()
    # JAX's settings are per thread when given by a ``with`` block.
    double = jax.enable_x64.value

    def block(drawn: InputModel, place: tuple[int, int, int], number: int) -> np.ndarray:
        with jax.enable_x64(double):
            return np.asarray(_sample(drawn, key, np.array([*place, number]), horizon))

    for first in range(0, len(streams), chunk):
        drawn = models(chunk_indices(first, chunk, len(streams)))
        is_seasonal = any(isinstance(group, Seasonal) for group in drawn.stack.groups)
        for position, stream in enumerate(streams[first : first + chunk].tolist()):
            for replication in replications:
                # Many generators want a positive seed of 31 bits.
                generator = np.random.default_rng([*entropy, stream, replication])
                seed = int(generator.integers(1, 2**31 - 1))
                rows = partial(block, drawn, (position, stream, replication))
                yield Job(stream, seed, rows, is_seasonal or drawn.dependence.is_serial)


@eqx.filter_jit
def _sample(models: InputModel, key: PRNGKeyArray, place: np.ndarray, horizon: int) -> Array:
    key = fast_key(key)
    for number in place[1:]:
        key = jax.random.fold_in(key, number)
    model = jax.tree.map(lambda leaf: leaf[place[0]], models)
    return sample_runs(model, key, horizon, 1)[:, :, 0].T
