"""What decides among designs, and what running them together yields."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxinput.analysis.decisions.comparison import Difference
from jaxinput.analysis.methods.base import Analysis
from jaxinput.errors import InputError, check_choice
from jaxinput.notes import Note, caution
from jaxinput.runtime.text import quoted
from jaxinput.simulation.base import Simulator

# Stricter than any usual level, since a design is looked at several times.
_CLEAR_LEVEL = 0.999

Pair = tuple[str, str]
Differences = Callable[[Pair, float], Difference]
"""The first design's output less the second's, at a level."""


class Contest(NamedTuple):
    analyses: dict[str, Analysis]
    difference: Differences
    chances: dict[str, float]
    """Of being the best."""
    notes: list[Note]


class Goal:
    """The output that decides, which may be known only once a design has run."""

    def __init__(self, minimise: str | None, maximise: str | None, system: Simulator) -> None:
        self.output = (minimise if maximise is None else maximise) or ""
        self.sign = 1 if maximise is None else -1
        self.notes = []
        if not self.output and system.goal:
            self._assume(*system.goal)

    def settle(self, outputs: list[str]) -> None:
        if not self.output:
            if len(outputs) > 1:
                raise InputError(
                    f"The outputs are {quoted(outputs)}. Name the one that decides, with "
                    "`minimise=…` or `maximise=…`."
                )
            self._assume("minimise", outputs[0])
        check_choice("output", self.output, outputs)

    def _assume(self, direction: str, output: str) -> None:
        self.output = output
        self.sign = 1 if direction == "minimise" else -1
        self.notes.append(
            caution(
                "goal-assumed",
                "The best design is taken to be that with the "
                f"{'least' if self.sign > 0 else 'most'} {output!r}. Choose otherwise with "
                "`minimise=…` or `maximise=…`.",
                output=output,
            )
        )

    def leader(self, estimates: Mapping[str, float]) -> str:
        return min(estimates, key=lambda name: self.sign * estimates[name])

    def unbeaten(self, estimates: Mapping[str, float], difference: Differences) -> list[str]:
        leader = self.leader(estimates)
        return [
            name
            for name in estimates
            if name == leader
            or not min(self.sign * np.array(difference((name, leader), _CLEAR_LEVEL).interval)) > 0
        ]


def shares_of_least(losses: np.ndarray) -> np.ndarray:
    """From (designs, draws). Designs that tie share the draw."""
    least = losses <= losses.min(axis=0) + 1e-9 * np.abs(losses).max()
    return (least / least.sum(axis=0)).mean(axis=1)
