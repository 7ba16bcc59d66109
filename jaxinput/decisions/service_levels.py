"""Bounds on outputs, and the posterior probability that each is kept."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxinput.errors import InputError, check_choice
from jaxinput.numerics.arrays import host_floats
from jaxinput.uncertainty.experiment import Experiment, Tally
from jaxinput.uncertainty.intervals import shrinkage_interval
from jaxinput.uncertainty.methods.base import rows_behind

_BISECTIONS = 10


class ServiceLevel(NamedTuple):
    output: str
    bound: float
    is_floor: bool

    def __str__(self) -> str:
        return f"{self.output} at {'least' if self.is_floor else 'most'} {self.bound:g}"

    def in_hour(self, hour: int) -> "ServiceLevel":
        return self._replace(output=f"{self.output}_by_hour[{hour}]")

    def chance(self, experiment: Experiment, tally: Tally) -> float:
        """The level of the one-sided interval that ends at the bound."""
        check_choice("output", self.output, tally.moments)
        moments = tally.moments[self.output]
        if len(moments.usable_means) < 2:
            return 0.0
        rows, low, high = rows_behind(experiment, tally, self.output), 0.0, 1.0
        for _ in range(_BISECTIONS):
            trial = (low + high) / 2
            ends = shrinkage_interval(
                moments.usable_means, moments.noises, abs(2 * trial - 1), rows
            )
            end = ends[int((trial > 0.5) != self.is_floor)]
            is_kept = end >= self.bound if self.is_floor else end <= self.bound
            low, high = (trial, high) if is_kept else (low, trial)
        # Runs that failed, as in a deadlock, cannot count as good service.
        return low * (1 - len(tally.failures) / tally.runs)


def read_levels(at_least: Any, at_most: Any) -> list[ServiceLevel]:
    if not all(isinstance(own, Mapping | None) for own in (at_least, at_most)) or not (
        at_least or at_most
    ):
        raise InputError(
            'Give a service level, such as `at_least={"share_within": 0.8}` or '
            '`at_most={"mean_wait": 5}`.'
        )
    return [
        ServiceLevel(
            str(name), float(np.squeeze(host_floats(f"The bound on {name!r}", bound))), is_floor
        )
        for is_floor, bounds in ((True, at_least), (False, at_most))
        for name, bound in (bounds or {}).items()
    ]
