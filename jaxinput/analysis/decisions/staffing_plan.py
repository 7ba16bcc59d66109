"""What ``staff`` found, and how it reads."""

from dataclasses import dataclass

from jaxinput.analysis.result import Result, effort, output_rows
from jaxinput.notes import Note
from jaxinput.runtime.text import Block, as_html, as_text, listing, rounded


@dataclass(frozen=True, eq=False, repr=False)
class Staffing:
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

    def __repr__(self) -> str:
        return as_text(staffing_blocks(self), self.notes)

    def _repr_html_(self) -> str:
        return as_html(staffing_blocks(self), self.notes)


def staffing_in_words(plan: Staffing) -> str:
    each = (
        f"{sum(own)} hours a day at {name!r}" if isinstance(own, list) else f"{own} at {name!r}"
        for name, own in plan.servers.items()
    )
    return (
        f"The cheapest staffing found is {listing(each, most=60)}, at a cost of {plan.cost:g}. It "
        f"meets each service level with a probability of at least {plan.probability * 100:g}%."
    )


def staffing_blocks(plan: Staffing) -> list[Block]:
    hourly = next((own for own in plan.servers.values() if isinstance(own, list)), None)
    levels = [("Service level", "Estimate", "Probability")]
    for level, chance in plan.chances.items():
        output = plan.result[name := level.rsplit(" at ", 1)[0]]
        estimate = rounded(output.estimate, output.interval[1] - output.interval[0])
        row = level, estimate, f"{min(chance, 0.99):.0%}{' or more' * (chance > 0.99)}"
        hour = int(name[:-1].rpartition("[")[2]) if hourly else 0
        levels.append((f"{hour}:00", str(hourly[hour]), *row) if hourly else row)  # pyright: ignore[reportArgumentType]
    head = ("From", "Staff", *levels[0]) if hourly else levels[0]
    overall = [row for row in output_rows(plan.result) if "[" not in row[0]]
    return [staffing_in_words(plan), [head, *levels[1:]], overall, effort(plan.result)]
