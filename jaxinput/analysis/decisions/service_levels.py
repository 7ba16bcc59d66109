"""Bounds on outputs, and the posterior probability that each is kept."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxinput.analysis.experiment import Tally
from jaxinput.analysis.intervals import without_noise
from jaxinput.errors import InputError
from jaxinput.numerics.arrays import host_floats


class ServiceLevel(NamedTuple):
    output: str
    bound: float
    is_floor: bool

    def __str__(self) -> str:
        return f"{self.output} at {'least' if self.is_floor else 'most'} {self.bound:g}"

    def check(self) -> None:
        """Refuse a bound that is outside the output's range."""
        if self.output.startswith(("share_", "utilisation")):
            if not 0 <= self.bound <= 1:
                example = self.bound / 100 if 1 < self.bound <= 100 else 0.8
                raise InputError(
                    f"{self.output} is a share from 0 to 1, not {self.bound:g}. For "
                    f"{100 * example:g}%, write {example:g}."
                )
        elif self.bound < 0:
            raise InputError(f"{self.output} is never negative, so {self.bound:g} bounds nothing.")

    def in_hour(self, hour: int) -> "ServiceLevel":
        return self._replace(output=f"{self.output}_by_hour[{hour}]")

    def chance(self, tally: Tally) -> float:
        """The share of the draws that keep it, once their noise is taken out."""
        moments = tally.moments[self.output]
        if len(moments.usable_means) < 2:
            return 0.0
        means = without_noise(moments.usable_means, moments.noises)
        share = float(np.mean(means >= self.bound if self.is_floor else means <= self.bound))
        # Runs that failed, as in a deadlock, cannot count as good service.
        return share * (1 - len(tally.failures) / tally.runs)


def read_levels(at_least: Any, at_most: Any) -> list[ServiceLevel]:
    if not all(isinstance(own, Mapping | None) for own in (at_least, at_most)) or not (
        at_least or at_most
    ):
        raise InputError(
            'Give a service level, such as `at_least={"share_within": 0.8}` or '
            '`at_most={"mean_wait": 5}`.'
        )
    levels = [
        ServiceLevel(
            str(name), float(np.squeeze(host_floats(f"The bound on {name!r}", bound))), is_floor
        )
        for is_floor, bounds in ((True, at_least), (False, at_most))
        for name, bound in (bounds or {}).items()
    ]
    for level in levels:
        level.check()
    return levels
