"""What ``quantify`` needs of a simulator that JAX does not run."""

import abc
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from jaxinput.errors import InputError
from jaxinput.models.input_model import InputModel, class_labels
from jaxinput.notes import Note
from jaxinput.simulation.base import Duration, Keys, Outputs, Runs, Simulator
from jaxinput.simulation.stream.cursors import Request


class Job(NamedTuple):
    """One run."""

    draw: int
    seed: int
    blocks: Iterator[np.ndarray]
    """One run without end, in blocks of (horizon, inputs). Only a stream goes past the first."""
    took: Callable[[np.ndarray], None] = lambda counts: None
    """A stream tells it how many of each column's values the run took."""
    read: Callable[[Request], Any] = lambda request: "this run's draw is not known"
    """Answers a stream's request, or gives the reason why not as text."""


Outcome = dict[str, float] | str
"""A run's outputs, or why it has none."""


class HostSimulator(Simulator):
    """A simulator that is handed its runs one at a time, and is taken to be costly."""

    is_traceable: ClassVar[bool] = False
    names: eqx.AbstractVar[tuple[str, ...] | None]
    labels: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(
        static=True, default=(), kw_only=True
    )
    """Those of each column of classes."""
    duration: float | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def is_endless(self) -> bool:
        """Whether it takes rows until it ends its run itself."""
        return False

    @abc.abstractmethod
    def outcomes(self, jobs: Iterable[Job], notes: list[Note]) -> Generator[Outcome]:
        """Run the jobs, giving their outcomes in order, and add to ``notes`` what it noticed."""

    def bind(self, model: InputModel) -> tuple["HostSimulator", list[Note]]:
        return self.with_fields(names=model.names, labels=tuple(class_labels(model).items())), []

    def lasting(self, duration: Duration) -> "HostSimulator":
        return self.with_fields(duration=duration.length)

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        raise InputError(
            f"A {type(self).__name__} runs outside JAX. Give it to quantify or compare."
        )
