"""Draw the inputs in JAX, and hand each run to a simulator outside it: in processes or on Dask."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.dependence.copula_or_rows import with_only
from jaxinput.errors import InputError
from jaxinput.execution.progress import with_progress
from jaxinput.models.input_model import InputModel, continue_run
from jaxinput.notes import Note
from jaxinput.numerics.streams import fast_key
from jaxinput.runners.base import Failure, Record, Replayed, SimulatingRunner
from jaxinput.runners.compiled import chunk_size
from jaxinput.runners.draws import chunk_indices
from jaxinput.runners.plans import Plan, Purpose
from jaxinput.simulators.host import HostSimulator, Job, Outcome
from jaxinput.text import quoted

# If this many runs fail before one has worked, the fault is not in the draws.
_HOPELESS_RUNS = 8
_LARGEST_CHUNK = 64
_REPLAY_STREAMS = 2**30


@dataclass(frozen=True)
class HostRunner(SimulatingRunner):
    names: list[str] = field(default_factory=list)
    """The outputs of the first run that worked, which every other must give too."""

    def sized(self, models: int, replications: int) -> Self:
        fitting = chunk_size(models, len(self.draws.source.names) + self.draws.values_held)
        return replace(self, chunk=min(self.chunk, models) or min(fitting, _LARGEST_CHUNK))

    def run(self, plan: Plan) -> Record:
        shape = len(plan.streams), len(plan.replications)
        inputs = np.full((*shape, len(self.draws.source.names)), np.nan)
        found, total = defaultdict(lambda: np.full(shape, np.nan)), shape[0] * shape[1]
        failures, notes = list[Failure](), list[Note]()
        outcomes = cast(HostSimulator, self.simulator).outcomes(self._jobs(plan, inputs), notes)
        with closing(outcomes):
            for number, outcome in enumerate(with_progress(outcomes, total, plan.purpose.value)):
                row, column = divmod(number, shape[1])
                if not isinstance(outcome := self._like_the_first(outcome), str):
                    for name, value in outcome.items():
                        found[name][row, column] = value
                    continue
                failures.append(Failure(int(plan.streams[row]), plan.replications[column], outcome))
                if not self.names and number + 1 == min(_HOPELESS_RUNS, total):
                    raise InputError(
                        f"The simulator's first {number + 1} runs all failed. In draw "
                        f"{plan.streams[row]}, {outcome.rstrip('.')}."
                    )
        outputs = {name: found[name] for name in self.names}
        return Record(plan.streams, outputs, inputs, failures, list(dict.fromkeys(notes)))

    def replay(self, observed: np.ndarray, runs: int, picks_rows: bool) -> Replayed | None:
        # Its streams follow any that the plug-in interval has.
        streams = _REPLAY_STREAMS + np.arange(runs)
        plan = Plan(
            Purpose.PLUG_IN,
            streams,
            range(1),
            lambda d, at: with_only(d.copies(at), rows=picks_rows),
        )
        means = np.empty((runs, 1, observed.shape[1]))
        jobs = replace(self, horizon=len(observed))._jobs(plan, means)
        data = Job(0, int(self.generator(Purpose.PLUG_IN).integers(1, 2**31 - 1)), iter([observed]))
        outcomes = cast(HostSimulator, self.simulator).outcomes(itertools.chain([data], jobs), [])
        with closing(outcomes):
            if isinstance(first := self._like_the_first(next(outcomes)), str):
                return None
            shown = with_progress(map(self._like_the_first, outcomes), runs, "Checking the replay")
            worked = [outcome for outcome in shown if not isinstance(outcome, str)]
        return Replayed(
            {name: np.array([first[name]]) for name in first},
            {name: np.array([outcome[name] for outcome in worked]) for name in first},
        )

    def _jobs(self, plan: Plan, means: np.ndarray) -> Iterator[Job]:
        """Each fills its place in ``means``, as its rows are taken."""
        key, count = plan.purpose.key(self.draws.keys), len(plan.streams)
        entropy = np.asarray(jax.random.key_data(key)).tolist()
        # JAX's settings are per thread when given by a ``with`` block.
        double = jax.enable_x64.value

        def blocks(models: InputModel, place: list[int], mean: np.ndarray) -> Iterator[np.ndarray]:
            state, total = None, 0.0
            for number in itertools.count():
                with jax.enable_x64(double):
                    where = np.array([*place, number])
                    block, state = _sample(models, key, where, state, self.horizon)
                total += (block := np.asarray(block)).mean(axis=0, dtype=float)
                mean[:] = total / (number + 1)
                yield block

        for first in range(0, count, self.chunk):
            models = plan.models(self.draws, chunk_indices(first, self.chunk, count))
            for position, stream in enumerate(plan.streams[first : first + self.chunk].tolist()):
                for replication, mean in zip(
                    plan.replications, means[first + position], strict=True
                ):
                    # Many generators want a positive seed of 31 bits.
                    generator = np.random.default_rng([*entropy, stream, replication])
                    seed = int(generator.integers(1, 2**31 - 1))
                    yield Job(stream, seed, blocks(models, [position, stream, replication], mean))

    def _like_the_first(self, outcome: Outcome) -> Outcome:
        if isinstance(outcome, str):
            return outcome
        self.names[:] = self.names or outcome
        if outcome.keys() == set(self.names):
            return outcome
        return f"it gave {quoted(outcome)}, where the first run gave {quoted(self.names)}"


@eqx.filter_jit
def _sample(
    models: InputModel, key: PRNGKeyArray, place: np.ndarray, state: Any, horizon: int
) -> tuple[Array, Any]:
    key = fast_key(key)
    for number in place[1:]:
        key = jax.random.fold_in(key, number)
    return continue_run(jax.tree.map(lambda leaf: leaf[place[0]], models), key, state, horizon)
