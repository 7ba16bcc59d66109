"""Fit each group of columns on its own, where the groups look independent of one another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from jaxinput.errors import InputError
from jaxinput.inference.chains import Convergence
from jaxinput.inference.checks.evidence import centred_ranks, ratio, standardised, threshold
from jaxinput.inference.combining import GroupedDependence
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.methods.base import (
    TOO_WIDE_REMEDY,
    DependenceMethod,
    Fitted,
    IndependentPosterior,
    dependence_method,
)
from jaxinput.notes import Note, Setting, caution, info, warning
from jaxinput.numerics.stack import Groups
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

    def fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        table = rows.deseasonalised.table
        grouping = find_groups(table.values, self.false_discovery_rate)
        groups = grouping.groups
        inputs = len(table.names)
        if len(groups) > _MOST_GROUPS:
            raise InputError(
                f"The columns fall into {len(groups):,} groups, and at most {_MOST_GROUPS} can be "
                "fitted. " + TOO_WIDE_REMEDY
            )
        lone = tuple(sorted(set(range(inputs)).difference(*groups)))
        notes = [*_grouping_notes(table.names, grouping, len(lone), self.false_discovery_rate)]
        if not groups:
            return Fitted(IndependentPosterior(inputs), None, notes)
        if len(groups[0]) == inputs:
            return self._within.fit(key, rows.group(groups[0])).noting(*notes)
        fits = []
        for number, group_key in enumerate(jax.random.split(key, len(groups))):
            columns = rows.group(groups[number])
            try:
                fits.append(self._within.fit(group_key, columns))
            except InputError as error:
                raise error.about(f"In the group of {quoted(columns.table.names)}") from error
            group_notes = [*fits[-1].notes, *(flaw.note for flaw in fits[-1].flaws)]
            notes += [note.about(f"Group {number + 1}") for note in group_notes]
        if lone:
            fits = [*fits, Fitted(IndependentPosterior(len(lone)))]
            groups = (*groups, lone)
        posterior = GroupedDependence(tuple(each.posterior for each in fits), groups)
        return Fitted(posterior, Convergence.worst(each.convergence for each in fits), notes)

    def with_max_sweeps(self, max_sweeps: int) -> "Clusters":
        return replace(self, within=self._within.with_max_sweeps(max_sweeps))

    @property
    def _within(self) -> DependenceMethod:
        return dependence_method(self.within, "dependence within a group")


class Grouping(NamedTuple):
    groups: Groups
    """The groups of two or more columns."""
    strongest: float
    """The largest rank correlation, in size, that is left between groups or lone columns."""
    pooled: float
    """The sum of all the correlations that are left, in standard errors."""


def find_groups(values: np.ndarray, rate: float) -> Grouping:
    """Link the pairs whose p-value is at most ``rate`` × groups / pairs.

    About ``rate`` × groups links are then false, and each spoils at most one group. As in
    Benjamini and Hochberg's rule, the count is the largest that gives at least that many groups.
    It is the groups whose rate is controlled, since one false link joins two of them. Among many
    true links, their rule itself would let false ones join them all.
    """
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    ranks = centred_ranks(values)
    seen = 1.0 * ~np.isnan(values)
    both = seen.T @ seen
    sums = ranks.T @ seen
    squares = (ranks**2).T @ seen
    totals = ranks.T @ ranks - ratio(sums * sums.T, both)
    scale = squares * squares.T
    evidence = standardised(totals, ratio(scale, both), (ranks**2).T @ ranks**2)
    varying = int(ranks.any(axis=0).sum())
    pairs = max(varying * (varying - 1) // 2, 1)
    # Whatever the bar, the links of the strongest spanning tree give the same groups as all do.
    tree = minimum_spanning_tree(-np.triu(np.abs(evidence), 1))

    def linked(count: int) -> np.ndarray:
        return connected_components(tree < ndtri(rate * count / pairs / 2), directed=False)[1]

    candidates = ((count, linked(count)) for count in range(varying // 2, 1, -1))
    labels = next((at for count, at in candidates if len(_shared(at)) >= count), linked(1))
    apart = np.triu(labels[:, None] != labels)
    return Grouping(
        tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in _shared(labels)),
        float(np.abs(ratio(totals, np.sqrt(scale))[apart]).max(initial=0)),
        _pooled(ranks, labels),
    )


def _shared(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(labels) > 1)


def _pooled(ranks: np.ndarray, labels: np.ndarray) -> float:
    """Correlations too weak to show one by one can still add up in the variance of a total."""
    sums = np.zeros((labels.max() + 1, len(ranks)))
    np.add.at(sums, labels, ranks.T)
    terms = sums.sum(axis=0) ** 2 - (sums**2).sum(axis=0)
    return float(ratio(terms.sum(), np.sqrt((terms**2).sum())))


def _grouping_notes(
    names: Sequence[str], grouping: Grouping, lone: int, rate: float
) -> Iterator[Note]:
    opening = f"At a false-discovery rate of {100 * rate:g}%,"
    if len(grouping.groups) == 1 and not lone:
        yield info("one-group", f"{opening} the columns form one group, and are fitted together.")
        return
    members = (listing([repr(names[i]) for i in group], _MOST_NAMED) for group in grouping.groups)
    listed = "; ".join(f"group {number + 1} is {each}" for number, each in enumerate(members))
    yield caution(
        "independent-groups",
        f"{opening} the columns fall into {counted(len(grouping.groups), 'group')} and "
        f"{counted(lone, 'lone column')}, taken as independent of one "
        f"another{': ' if listed else ''}{listed}. Rank correlations of up to "
        f"{grouping.strongest:.2f} between them could be chance and are set to 0. Intervals leave "
        "out any doubt about that.",
    )
    if abs(grouping.pooled) > threshold(2):
        yield warning(
            "correlation-ignored",
            "Taken together, the correlations that were set to 0 are clearly "
            f"{'positive' if grouping.pooled > 0 else 'negative'}, so totals across groups will "
            "be simulated wrongly. Use "
            + Setting("dependence", "factor")
            + ", which pools weak correlations.",
        )
