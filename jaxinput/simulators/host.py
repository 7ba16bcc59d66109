"""What ``quantify`` needs of a simulator that JAX does not run."""

import abc
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from jaxinput.errors import InputError
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note
from jaxinput.simulators.base import Keys, Outputs, Runs, Simulator


class Job(NamedTuple):
    """One run."""

    draw: int
    seed: int
    blocks: Iterator[np.ndarray]
    """One run without end, in blocks of (horizon, inputs). Only a stream goes past the first."""
    took: Callable[[np.ndarray], None] = lambda counts: None
    """A stream tells it how many of each column's values the run took."""


Outcome = dict[str, float] | str
"""A run's outputs, or why it has none."""


class HostSimulator(Simulator):
    """A simulator that is handed its runs one at a time, and is taken to be costly."""

    is_traceable: ClassVar[bool] = False
    names: eqx.AbstractVar[tuple[str, ...] | None]

    @abc.abstractmethod
    def outcomes(self, jobs: Iterable[Job], notes: list[Note]) -> Generator[Outcome]:
        """Run the jobs, giving their outcomes in order, and add to ``notes`` what it noticed."""

    def bind(self, model: InputModel) -> tuple["HostSimulator", list[Note]]:
        return self.with_names(model.names), []

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        raise InputError(
            f"A {type(self).__name__} runs outside JAX. Give it to quantify or compare."
        )
