"""Fit each group of columns on its own, where the groups look independent of one another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.dependence.clustered import Clustered, Groups, merged_matrix
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.chains import ChainLimits, Convergence
from jaxinput.inference.checks.evidence import threshold
from jaxinput.inference.dependence_fitting import DEPENDENCES, DependenceChoice, fit_dependence
from jaxinput.inference.gaussian import CensoredRanks
from jaxinput.inference.grouping import Grouping, find_groups
from jaxinput.inference.independent import IndependentPosterior
from jaxinput.inference.posterior import DependencePosterior, Fitted, RowWeights
from jaxinput.text import counted, listing, quoted

# Each group has its own chains, and its own part of every compiled program.
_MOST_GROUPS = 50
_MOST_NAMED = 6


@dataclass(frozen=True)
class Clusters:
    """Options for splitting the columns into independent groups.

    ``false_discovery_rate`` is the expected share of groups that are joined only by chance.
    ``within`` is the dependence to fit in each: any choice that takes rows as independent.
    """

    false_discovery_rate: float = 0.05
    within: DependenceChoice = "auto"

    def __post_init__(self) -> None:
        rate = self.false_discovery_rate
        if not (isinstance(rate, Real) and 0 < rate < 1):
            raise InputError(f"false_discovery_rate must lie between 0 and 1, not {rate!r}.")
        if not isinstance(self.within, ChainLimits):
            check_choice("dependence within a group", self.within, DEPENDENCES)


class ClusterPosterior(DependencePosterior):
    """The groups come from the same rows, so they share a draw's row weights."""

    parts: tuple[DependencePosterior, ...]
    groups: Groups = eqx.field(static=True)

    name: ClassVar[str] = "clusters"

    def draw(self, key: PRNGKeyArray, index: Array, weights: RowWeights | None) -> Clustered:
        each = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return Clustered(tuple(part.draw(own, index, weights) for part, own in each), self.groups)

    def estimate(self) -> Clustered:
        return Clustered(tuple(part.estimate() for part in self.parts), self.groups)

    @property
    def correlation(self) -> Array:
        return _merged_draws([part.correlation for part in self.parts], self.groups)


@eqx.filter_jit
def _merged_draws(draws: list[Array], groups: Groups) -> Array:
    indices = np.arange(max(map(len, draws)))
    blocks = [each[indices % len(each)] for each in draws]
    return jax.vmap(lambda each: merged_matrix(each, groups))(blocks)


def fit_clusters(
    key: PRNGKeyArray, table: Table, options: Clusters, censored: CensoredRanks
) -> Fitted:
    found = find_groups(table.values, options.false_discovery_rate)
    groups, inputs = found.groups, len(table.names)
    if len(groups) > _MOST_GROUPS:
        raise InputError(
            f"The columns fall into {len(groups):,} groups, and at most {_MOST_GROUPS} can be "
            "fitted. Pick fewer with --columns, or use --dependence factor."
        )
    lone = tuple(sorted(set(range(inputs)).difference(*groups)))
    notes = [*_grouping_notes(table.names, found, len(lone), options.false_discovery_rate)]
    if not groups:
        return IndependentPosterior(inputs), None, notes
    if len(groups[0]) == inputs:
        posterior, convergence, own = fit_dependence(key, table, options.within, censored)
        return posterior, convergence, [*notes, *own]
    parts, chains, keys = [], [], jax.random.split(key, len(groups))
    for number, (group, own_key) in enumerate(zip(groups, keys, strict=True)):
        columns = Table(table.values[:, group], tuple(table.names[i] for i in group))
        bounds = {name: censored[name] for name in columns.names if name in censored}
        try:
            part, convergence, own = fit_dependence(own_key, columns, options.within, bounds)
        except InputError as error:
            raise InputError(f"In the group of {quoted(columns.names)}: {error}") from error
        parts.append(part)
        chains += [convergence] if convergence else []
        notes += [f"Group {number + 1}: {note}" for note in own]
    if lone:
        parts, groups = [*parts, IndependentPosterior(len(lone))], (*groups, lone)
    return ClusterPosterior(tuple(parts), groups), _worst(chains) if chains else None, notes


def _worst(chains: Sequence[Convergence]) -> Convergence:
    return Convergence(
        max(each.r_hat for each in chains),
        min(each.effective_draws for each in chains),
        chains[0].chains,
        max(each.sweeps for each in chains),
        all(each.converged for each in chains),
    )


def _grouping_notes(names: Sequence[str], found: Grouping, lone: int, rate: float) -> Iterator[str]:
    opening = f"At a false-discovery rate of {100 * rate:g}%,"
    if len(found.groups) == 1 and not lone:
        yield f"{opening} the columns form one group, and are fitted together."
        return
    members = (listing([repr(names[i]) for i in group], _MOST_NAMED) for group in found.groups)
    listed = "; ".join(f"group {number + 1} is {each}" for number, each in enumerate(members))
    yield (
        f"{opening} the columns fall into {counted(len(found.groups), 'group')} and "
        f"{counted(lone, 'lone column')}, taken as independent of one another"
        f"{': ' if listed else ''}{listed}. Rank correlations of up to {found.strongest:.2f} "
        "between them could be chance and are set to 0. Intervals leave out any doubt about that."
    )
    if abs(found.pooled) > threshold(2):
        yield (
            "Taken together, the correlations that were set to 0 are clearly "
            f"{'positive' if found.pooled > 0 else 'negative'}, so totals across groups will be "
            "simulated wrongly. Use --dependence factor, which pools weak correlations."
        )
