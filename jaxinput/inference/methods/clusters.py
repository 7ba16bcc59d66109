"""Fit each group of columns on its own, where the groups look independent of one another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import jax
from jaxtyping import PRNGKeyArray

from jaxinput.errors import InputError
from jaxinput.inference.chains import Convergence
from jaxinput.inference.checks.evidence import threshold
from jaxinput.inference.components.product import GroupedDependence
from jaxinput.inference.grouping import Grouping, find_groups
from jaxinput.inference.methods.base import (
    DependenceMethod,
    Fitted,
    IndependentPosterior,
    dependence_method,
)
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note, caution, info, warning
from jaxinput.runtime.text import counted, listing, quoted

# Each group has its own chains, and its own part of every compiled program.
_MOST_GROUPS = 50
_MOST_NAMED = 6


@dataclass(frozen=True)
class Clusters(DependenceMethod):
    """Options for splitting the columns into independent groups, and fitting each on its own.

    Two columns are linked if their rank correlation's p-value is at most the rate × groups / pairs.
    A link that is missed is set to 0, and intervals leave out any doubt about that. Notes give the
    largest such correlation, and warn if together they are clearly positive or negative. There may
    be 50 groups.

    Args:
        false_discovery_rate: The expected share of groups that are joined only by chance.
        within: The dependence to fit in each: any choice that takes rows as independent.

    Raises:
        InputError: If the rate is not between 0 and 1, or ``within`` cannot fit a group.
    """

    false_discovery_rate: float = 0.05
    within: str | DependenceMethod = "auto"
    fits_a_group: ClassVar[bool] = False

    def __post_init__(self) -> None:
        rate = self.false_discovery_rate
        if not (isinstance(rate, Real) and 0 < rate < 1):
            raise InputError(f"false_discovery_rate must lie between 0 and 1, not {rate!r}.")
        self._within.refuse_guess("within groups, since the data decide their columns")
        if not self._within.fits_a_group:
            raise InputError(
                f"{self.within!r} cannot be the dependence within a group. Choose one that takes "
                "the ranks of independent rows, such as 'gaussian'."
            )

    def fit(self, key: PRNGKeyArray, rows: Rows) -> Fitted:
        return _fit_groups(key, rows, self._within, self.false_discovery_rate)

    def with_max_sweeps(self, max_sweeps: int) -> "Clusters":
        return replace(self, within=self._within.with_max_sweeps(max_sweeps))

    @property
    def _within(self) -> DependenceMethod:
        return dependence_method(self.within, "dependence within a group")


def _fit_groups(key: PRNGKeyArray, rows: Rows, within: DependenceMethod, rate: float) -> Fitted:
    table = rows.deseasonalised.table
    found = find_groups(table.values, rate)
    groups = found.groups
    inputs = len(table.names)
    if len(groups) > _MOST_GROUPS:
        raise InputError(
            f"The columns fall into {len(groups):,} groups, and at most {_MOST_GROUPS} can be "
            'fitted. Pick fewer with `read_table(columns=…)`, or use `dependence="factor"`.'
        )
    lone = tuple(sorted(set(range(inputs)).difference(*groups)))
    notes = [*_grouping_notes(table.names, found, len(lone), rate)]
    if not groups:
        return Fitted(IndependentPosterior(inputs), None, notes)
    if len(groups[0]) == inputs:
        return within.fit(key, rows.group(groups[0])).noting(*notes)
    fits = []
    for number, own_key in enumerate(jax.random.split(key, len(groups))):
        columns = rows.group(groups[number])
        try:
            fits.append(within.fit(own_key, columns))
        except InputError as error:
            raise InputError(f"In the group of {quoted(columns.table.names)}: {error}") from error
        group_notes = [*fits[-1].notes, *(flaw.note for flaw in fits[-1].flaws)]
        notes += [note.about(f"Group {number + 1}") for note in group_notes]
    if lone:
        fits = [*fits, Fitted(IndependentPosterior(len(lone)))]
        groups = (*groups, lone)
    posterior = GroupedDependence(tuple(each.posterior for each in fits), groups)
    return Fitted(posterior, Convergence.worst(each.convergence for each in fits), notes)


def _grouping_notes(
    names: Sequence[str], found: Grouping, lone: int, rate: float
) -> Iterator[Note]:
    opening = f"At a false-discovery rate of {100 * rate:g}%,"
    if len(found.groups) == 1 and not lone:
        yield info("one-group", f"{opening} the columns form one group, and are fitted together.")
        return
    members = (listing([repr(names[i]) for i in group], _MOST_NAMED) for group in found.groups)
    listed = "; ".join(f"group {number + 1} is {each}" for number, each in enumerate(members))
    yield (
        caution(
            "independent-groups",
            f"{opening} the columns fall into {counted(len(found.groups), 'group')} and "
            f"{counted(lone, 'lone column')}, taken as independent of one "
            f"another{': ' if listed else ''}{listed}. Rank correlations of up to "
            f"{found.strongest:.2f} between them could be chance and are set to 0. Intervals leave "
            "out any doubt about that.",
        )
    )
    if abs(found.pooled) > threshold(2):
        yield (
            warning(
                "correlation-ignored",
                "Taken together, the correlations that were set to 0 are clearly "
                f"{'positive' if found.pooled > 0 else 'negative'}, so totals across groups will "
                'be simulated wrongly. Use `dependence="factor"`, which pools weak correlations.',
            )
        )
