"""A bound on an output's expected value, and the chance that it is kept."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxinput.analysis.intervals import Interval
from jaxinput.errors import InputError, check_probability
from jaxinput.notes import Setting
from jaxinput.numerics.arrays import host_floats

Intervals = Callable[[float], Interval]
"""Gives an output's interval at any level."""

_HALVINGS = 10
_LEAST_LEVEL = 1e-6


class ServiceLevel(NamedTuple):
    output: str
    bound: float
    is_floor: bool

    def __str__(self) -> str:
        return f"{self.output} at {'least' if self.is_floor else 'most'} {self.bound:g}"

    @property
    def sign(self) -> int:
        """1 if more of the output is worse, and otherwise −1."""
        return -1 if self.is_floor else 1

    def excess(self, intervals: Intervals, probability: float) -> float:
        """How far beyond the bound lies the value that is bettered with this probability.

        That value is an interval's end, so it has all of an interval's allowances for few data.
        """
        ends = self.sign * np.array(intervals(max(abs(2 * probability - 1), _LEAST_LEVEL)))
        return float((ends.max() if probability >= 0.5 else ends.min()) - self.sign * self.bound)

    def chance(self, intervals: Intervals, at_least: float = 0.0) -> float:
        """The greatest probability with which it is kept, given one that is known to be reached."""
        low = at_least
        high = 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.excess(intervals, middle) <= 0 else (low, middle)
        return low


def read_levels(at_least: Any, at_most: Any) -> list[ServiceLevel]:
    for name, bounds in (("at_least", at_least), ("at_most", at_most)):
        if not isinstance(bounds, Mapping | None):
            example = Setting(name, {"output": 0.95})
            raise InputError("A service level is a dict by output, such as " + example + ".")
    return [
        ServiceLevel(
            str(name), float(np.squeeze(host_floats(f"The bound on {name!r}", bound))), is_floor
        )
        for is_floor, bounds in ((True, at_least), (False, at_most))
        for name, bound in (bounds or {}).items()
    ]


def check_assurance(probability: float) -> float:
    """The probability with which service levels are to hold."""
    if not 0.01 <= check_probability("probability", probability) <= 0.99:
        raise InputError("The runs cannot show a probability below 0.01 or beyond 0.99.")
    return float(probability)


def check_share(level: ServiceLevel) -> None:
    if not 0 <= level.bound <= 1:
        example = level.bound / 100 if 1 < level.bound <= 100 else 0.8
        raise InputError(
            f"{level.output} is a share from 0 to 1, not {level.bound:g}. For "
            f"{100 * example:g}%, write {example:g}."
        )


def chance_in_words(chance: float) -> str:
    return "99% or more" if chance > 0.99 else f"{chance:.0%}"
