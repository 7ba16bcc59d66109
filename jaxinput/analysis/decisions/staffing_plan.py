"""The service levels that ``staff`` must meet, the plan that it finds, and how that reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxinput.analysis.experiment import Tally
from jaxinput.analysis.intervals import without_noise
from jaxinput.analysis.result import Result, effort, mark, output_rows
from jaxinput.errors import InputError
from jaxinput.notes import Note, Setting
from jaxinput.numerics.arrays import host_floats
from jaxinput.runtime.text import Block, Summarised, listing, rounded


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
    are_dicts = isinstance(at_least, Mapping | None) and isinstance(at_most, Mapping | None)
    if not are_dicts or not (at_least or at_most):
        floor = Setting("at_least", {"share_within": 0.8})
        ceiling = Setting("at_most", {"mean_wait": 5})
        raise InputError("Give a service level, such as " + floor + " or " + ceiling + ".")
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


@dataclass(frozen=True, eq=False, repr=False)
class Staffing(Summarised):
    """What ``ji.staff`` found: the cheapest staff that meet some service levels.

    Attributes:
        servers: By station or pool, as a ``Network`` takes them. A list is by the hour, from
            midnight.
        cost: That of those servers or, for an hourly plan, of their hours in a day.
        probability: The posterior probability with which each level had to hold.
        chances: For each service level, the posterior probability that it is met.
        result: The outputs' intervals with this staffing.
        notes: What to know before relying on the plan, with warnings first.
    """

    servers: dict[str, int | list[int]]
    cost: float
    probability: float
    chances: dict[str, float]
    result: Result
    notes: tuple[Note, ...]

    def _summary(self) -> list[Block]:
        return staffing_blocks(self)


def staffing_in_words(plan: Staffing) -> str:
    each = (
        f"{sum(staff)} hours a day at {name!r}"
        if isinstance(staff, list)
        else f"{staff} at {name!r}"
        for name, staff in plan.servers.items()
    )
    return (
        f"The cheapest staffing found is {listing(each, most=60)}, at a cost of {plan.cost:g}. It "
        f"meets each service level with a probability of at least {plan.probability * 100:g}%."
    )


def staffing_blocks(plan: Staffing) -> list[Block]:
    hourly = next((staff for staff in plan.servers.values() if isinstance(staff, list)), None)
    levels = [("Service level", "Estimate", "Probability")]
    for level, chance in plan.chances.items():
        output = plan.result[name := level.rsplit(" at ", 1)[0]]
        estimate = rounded(output.estimate, output.interval[1] - output.interval[0])
        row = level, estimate, "99% or more" if chance > 0.99 else f"{chance:.0%}"
        hour = int(name[:-1].rpartition("[")[2]) if hourly else 0
        levels.append((f"{hour}:00", str(hourly[hour]), *row) if hourly else row)  # pyright: ignore[reportArgumentType]
    head = ("From", "Staff", *levels[0]) if hourly else levels[0]
    overall = [row for row in output_rows(plan.result) if "[" not in row[0]]
    tables = [head, *levels[1:]], overall
    return [*mark(plan.result), staffing_in_words(plan), *tables, effort(plan.result)]
