"""The interface that every runner shares, and the one record that they all return."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxinput.notes import Note
from jaxinput.numerics.streams import host_generator
from jaxinput.runners.draws import Draws, Features
from jaxinput.runners.plans import Permutations, Plan, Purpose
from jaxinput.simulators.base import Simulator


class Failure(NamedTuple):
    """A run that gave no outputs."""

    draw: int
    replication: int
    reason: str


class Record(NamedTuple):
    """A plan's runs. One that failed has NaN for its outputs."""

    streams: np.ndarray
    """Under the posterior's draws, these are the draws' indices."""
    outputs: dict[str, Float[np.ndarray, "models replications"]]
    inputs: Float[np.ndarray, "models replications inputs"]
    """The mean of each column over the rows that a run was given; NaN where that is not known."""
    failures: Sequence[Failure] = ()
    notes: Sequence[Note] = ()

    @property
    def runs(self) -> int:
        return self.inputs.shape[0] * self.inputs.shape[1]

    def pooled(self) -> "Record":
        """All the runs as replications of a single model."""
        outputs = {name: runs.reshape(1, -1) for name, runs in self.outputs.items()}
        inputs = self.inputs.reshape(1, self.runs, self.inputs.shape[2])
        return self._replace(streams=np.zeros(1, int), outputs=outputs, inputs=inputs)


class Replayed(NamedTuple):
    """Outputs by name. Those of the data are several if the simulator is random and cheap."""

    observed: Mapping[str, np.ndarray]
    simulated: Mapping[str, np.ndarray]


class Runner(abc.ABC):
    """Makes runs of a simulator. Interval methods know it only by this interface."""

    is_costly: ClassVar[bool] = True
    horizon: int
    batch: int
    """The replications of one model that are made side by side."""

    @abc.abstractmethod
    def run(self, plan: Plan) -> Record: ...

    @abc.abstractmethod
    def features(self, draws: int) -> Features:
        """What tells the first draws apart, without running them."""

    @abc.abstractmethod
    def generator(self, purpose: Purpose) -> np.random.Generator:
        """The same random numbers at every call, for choices on the host."""

    def replay(self, observed: np.ndarray, runs: int, picks_rows: bool) -> "Replayed | None":
        """Run the (rows, inputs) data, and the estimate ``runs`` times for as long, if it can.

        ``picks_rows`` says which model to run, where the observed rows stand beside a copula.
        """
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


@dataclass(frozen=True)
class SimulatingRunner(Runner):
    """One that draws the models, a ``chunk`` of them at a time, and has the simulator at hand."""

    simulator: Simulator
    draws: Draws
    horizon: int
    chunk: int = 0
    """Chosen by :meth:`sized`, if it is 0."""
    batch: int = 1

    def features(self, draws: int) -> Features:
        return self.draws.features(draws, self.chunk)

    def generator(self, purpose: Purpose) -> np.random.Generator:
        return host_generator(purpose.key(self.draws.keys))

    @property
    def has_family_doubt(self) -> bool:
        return self.draws.settled is not None

    def remarks(self, means: Mapping[str, np.ndarray]) -> list[Note]:
        return self.simulator.remarks(means)
