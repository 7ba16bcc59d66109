"""The interface that every runner shares, and the one record that they all return."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxinput.notes import Note
from jaxinput.numerics.streams import host_generator
from jaxinput.runtime.cores import map_on_cores
from jaxinput.runtime.progress import with_progress
from jaxinput.simulation.base import Simulator
from jaxinput.simulation.runners.draws import Draws, chunk_indices
from jaxinput.simulation.runners.plans import Failure, Permutations, Plan, Purpose
from jaxinput.simulation.runners.reordering import Reordering
from jaxinput.simulation.runners.summaries import Summaries


class Record(NamedTuple):
    """A plan's runs. One that failed has NaN for its outputs."""

    streams: np.ndarray
    """Under the posterior's draws, these are the draws' indices."""
    outputs: dict[str, Float[np.ndarray, "models replications"]]
    inputs: Float[np.ndarray, "models replications inputs"]
    """The mean of each column over the rows that a run was given; NaN where that is not known."""
    failures: Sequence[Failure] = ()
    notes: Sequence[Note] = ()
    summaries: Summaries | None = None
    controlled: dict[str, np.ndarray] | None = None
    """The outputs less their control variates, once those have been taken out."""
    weights: Mapping[str, Float[np.ndarray, "models replications"]] = MappingProxyType({})
    """For each output that is a mean per customer, the customers behind each run's mean.

    A run without any has the weight 0 and the output 0. An output is left out if all runs count
    alike.
    """

    @property
    def runs(self) -> int:
        return self.inputs.shape[0] * self.inputs.shape[1]

    def pooled(self) -> "Record":
        """All the runs as replications of a single model."""
        outputs = {name: runs.reshape(1, -1) for name, runs in self.outputs.items()}
        inputs = self.inputs.reshape(1, self.runs, self.inputs.shape[2])
        return self._replace(
            streams=np.zeros(1, int),
            outputs=outputs,
            inputs=inputs,
            summaries=None,
            controlled=None,
            weights={name: counts.reshape(1, -1) for name, counts in self.weights.items()},
        )

    def then(self, more: "Record") -> "Record":
        """With further models, whose runs may be the first to give some element of a vector."""
        arrays = ((each.streams, each.inputs, each.summaries) for each in (self, more))
        streams, inputs, summaries = jax.tree.map(lambda *parts: np.concatenate(parts), *arrays)
        lacking = np.full(self.inputs.shape[:2], np.nan)
        outputs = {
            name: np.vstack([self.outputs.get(name, lacking), runs])
            for name, runs in more.outputs.items()
        }
        said = (*self.failures, *more.failures), (*self.notes, *more.notes)
        weights = {
            name: np.vstack([self.weights[name], more.weights[name]]) for name in more.weights
        }
        return Record(streams, outputs, inputs, *said, summaries, weights=weights)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the models whose runs had all ended."""

    def __init__(self, record: Record) -> None:
        self.record = record


Watcher = Callable[[Record], str]
"""Says what the runs so far show, for the progress bar."""


class Replayed(NamedTuple):
    """Outputs by name. Those of the data are several if the simulator is random and cheap."""

    observed: Mapping[str, np.ndarray]
    simulated: Mapping[str, np.ndarray]


class Runner(abc.ABC):
    """Makes runs of a simulator. Interval methods know it only by this interface."""

    is_costly: ClassVar[bool] = True
    makes_pairs: ClassVar[bool] = True
    """Whether it can reorder a run's rows, and summarise them."""
    horizon: int
    batch: int
    """The replications of one model that are made side by side."""

    @abc.abstractmethod
    def run(self, plan: Plan, watcher: Watcher | None = None) -> Record:
        """With a ``watcher``, Ctrl-C raises :class:`Interrupted` once some runs have ended."""

    def expected(self, plan: Plan) -> Float[np.ndarray, "models inputs pieces"]:
        """The mean of a run's summaries under each model, without running any."""
        raise NotImplementedError

    @property
    def reordering(self) -> Reordering:
        raise NotImplementedError

    @abc.abstractmethod
    def generator(self, purpose: Purpose) -> np.random.Generator:
        """The same random numbers at every call, for choices on the host."""

    def replay(self, observed: np.ndarray, runs: int, picks_rows: bool) -> "Replayed | None":
        """Run the (rows, inputs) data, and the estimate ``runs`` times for as long, if it can.

        ``picks_rows`` says which model to run, where the observed rows stand beside a copula.
        """
        return None

    def run_on(
        self, runs: Float[np.ndarray, "runs horizon inputs"]
    ) -> dict[str, np.ndarray] | None:
        """The outputs of runs on these inputs, or None if it cannot make them."""
        return None

    def sized(self, models: int, replications: int) -> Self:
        """Ready to run about this many models at once, with at most these replications."""
        return self

    def sparing_permutations(self, draws: int, parts: int, runs: int) -> Permutations:
        return Permutations.sparing(self.generator(Purpose.SHARES), draws, parts, runs)

    @property
    def has_family_doubt(self) -> bool:
        """Whether draws differ in their copula's family, and can be run with it held."""
        return False

    def remarks(self, means: Mapping[str, np.ndarray]) -> list[Note]:
        """The simulator's notes on its outputs' means under the draws."""
        return []

    def overload(self, means: Mapping[str, np.ndarray]) -> float | None:
        """The share of the draws that overload the system, if it is one that can be overloaded."""
        return None


@dataclass(frozen=True)
class SimulatingRunner(Runner):
    """One that draws the models, a ``chunk`` of them at a time, and has the simulator at hand."""

    simulator: Simulator
    draws: Draws
    horizon: int
    chunk: int = 0
    """Chosen by :meth:`sized`."""
    batch: int = 1
    asked_chunk: int = 0
    """The user's choice of it, if any."""

    def expected(self, plan: Plan) -> np.ndarray:
        def of_chunk(first: int) -> np.ndarray:
            places = chunk_indices(first, self.chunk, len(plan.streams))
            return self.draws.expected(plan.models(self.draws, places))

        chunks = map_on_cores(of_chunk, range(0, len(plan.streams), self.chunk))
        return np.concatenate(list(chunks))[: len(plan.streams)]

    @property
    def reordering(self) -> Reordering:
        return self.draws.reordering

    def generator(self, purpose: Purpose) -> np.random.Generator:
        return host_generator(purpose.key(self.draws.keys))

    @property
    def has_family_doubt(self) -> bool:
        return self.draws.settled is not None

    def remarks(self, means: Mapping[str, np.ndarray]) -> list[Note]:
        return self.simulator.remarks(means)

    def overload(self, means: Mapping[str, np.ndarray]) -> float | None:
        return self.simulator.overload(means)


def gather(
    steps: Iterable[Any],
    total: int,
    plan: Plan,
    record: Callable[[], Record],
    watcher: Watcher | None,
) -> Record:
    """Take a runner's steps under a progress bar. ``record`` gives what they have made so far."""
    done = 0

    def so_far() -> str:
        return watcher(record()) if watcher and done else ""

    try:
        for _ in with_progress(steps, total, plan.purpose.value, so_far):
            done += 1
    except KeyboardInterrupt as interrupt:
        if watcher and done:
            raise Interrupted(record()) from interrupt
        raise
    return record()
