"""``fit``: the host's choices, around samplers that make none."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.errors import check_choice
from jaxinput.inference.checks.assumptions import Checks
from jaxinput.inference.checks.values import data_notes
from jaxinput.inference.clusters import Clusters
from jaxinput.inference.column_fitting import MarginalChoice, fit_column, method_name
from jaxinput.inference.columns import KINDS, check_fittable, is_whole, observed_values
from jaxinput.inference.dependence_fitting import DependenceChoice
from jaxinput.inference.families.censoring import read_censoring
from jaxinput.inference.families.conjugate import CONJUGATE_FAMILIES
from jaxinput.inference.families.remarks import family_notes
from jaxinput.inference.posterior import SCHEMES, Column, Posterior
from jaxinput.inference.series.fitting import TimeSeries, fit_rows
from jaxinput.inference.series.seasonal_columns import fit_by_season, season_family_notes
from jaxinput.inference.series.seasons import Rows, read_seasons
from jaxinput.inference.vine_wishart import VineWishart
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import check_key
from jaxinput.text import quoted

_SCHEME_NOTES = {
    "independent": "Each marginal is drawn on its own, so intervals are too narrow wherever "
    "columns move together. The joint scheme allows for that.",
    "fixed": "The marginals are held at their estimates, so intervals leave out the doubt about "
    "them, usually the larger part. The joint scheme includes it.",
}


def fit(
    key: PRNGKeyArray,
    data: Any,
    marginals: MarginalChoice | Mapping[str, MarginalChoice] = "empirical",
    dependence: DependenceChoice | Clusters | TimeSeries | VineWishart = "auto",
    *,
    kinds: str | Mapping[str, str] | None = None,
    censored: Any = None,
    period: int | None = None,
    season: str | None = None,
    scheme: str = "joint",
) -> Posterior:
    """Learn a posterior over input models from a table of observations.

    Args:
        key: A JAX random key.
        data: A Table, a data frame, a dict of columns or a (rows, inputs) array. NaN is missing.
        marginals: ``"empirical"``, an :class:`Empirical` with a prior, a family's name such as
            ``"gamma"``, or ``"auto"`` to rank the families that suit; or a dict by column.
        dependence: ``"gaussian"``, ``"factor"``, ``"student"``, ``"vine"``, ``"clusters"``,
            ``"independent"``, or ``"varta"`` for rows that are a time series. ``"auto"`` is
            ``"varta"`` if the rows are clearly autocorrelated, and otherwise ``"gaussian"`` unless
            another predicts them better; a note says which, and why. Options go in a
            :class:`RankGibbs`, :class:`FactorGibbs`, :class:`FactorNuts`, :class:`VineSelection`,
            :class:`VineWishart`, :class:`Clusters` or :class:`TimeSeries`.
        kinds: ``"discrete"`` or ``"continuous"``, or a dict by column, to overrule recognition.
        censored: The name of a column of flags, or a dict of them by input. A flag is 0 for an
            exact value, 1 for a lower bound and −1 for an upper. With ``"left:flag"``, 1 is an
            upper bound; ``"upto:end"`` names a column of intervals' upper ends.
        period: The rows in a cycle, such as 7 for days. Each place in it has its own marginals.
        season: In place of ``period``, the name of a column that says which season a row is in.
        scheme: ``"joint"`` draws marginals and dependence from one set of row weights.
            ``"independent"`` draws each apart, and ``"fixed"`` draws only the dependence.

    >>> import jax, jaxinput as ji
    >>> posterior = ji.fit(jax.random.key(0), {"demand": [3, 0, 4, 1, 1, 2]})
    >>> posterior.columns[0].kind
    'discrete'
    """
    check_key(key)
    check_choice("scheme", scheme, SCHEMES)
    table, seasons = read_seasons(data, period, season)
    choices = _by_column(table, marginals, default="empirical")
    stated_kinds = _by_column(table, kinds, default=None)
    with_family = [name for name, choice in choices.items() if method_name(choice) != "empirical"]
    table, bounds = read_censoring(table, censored, with_family)
    check_fittable(table)
    settings = [(table, n, choices[n], stated_kinds[n], bounds.get(n)) for n in table.names]
    if seasons is None:
        fits = [fit_column(*each) for each in settings]
        marginal_notes = [*family_notes(table, fits)]
    else:
        fits, parts = zip(*(fit_by_season(*each, seasons) for each in settings), strict=True)
        marginal_notes = [*seasons.notes(), *season_family_notes(seasons, parts)]
    discrete = frozenset(each.column.name for each in fits if each.column.kind == "discrete")
    rows = Rows(table, bounds, discrete, seasons)
    checks = Checks(_without_bounds(rows.levelled, bounds), is_ranked=seasons is not None)
    joined, convergence, dependence_notes = fit_rows(key, rows, dependence, checks.patterns)
    recognised = [
        each.column
        for each in fits
        if not stated_kinds[each.column.name]
        and (each.method == "auto" or each.column.marginal == "empirical")
    ]
    notes = [*table.notes, *_kind_notes(table, recognised), *data_notes(table)]
    notes += [*marginal_notes, *dependence_notes, *checks.notes(joined)]
    conjugate = [each.column.name for each in fits if each.method in CONJUGATE_FAMILIES]
    if conjugate and joined.name == "varta":
        notes.append(
            f"The conjugate posterior of {quoted(conjugate)} allows only in part for the "
            "autocorrelation, so intervals are somewhat narrow. Name the plain family instead."
        )
    if scheme in _SCHEME_NOTES:
        notes.append(_SCHEME_NOTES[scheme])
    return Posterior(
        marginals=Stack.of([each.posterior for each in fits]),
        dependence=joined,
        observations=to_device(table.values),
        names=table.names,
        scheme=scheme,
        columns=tuple(each.column for each in fits),
        convergence=convergence,
        notes=tuple(notes),
    )


def _by_column(table: Table, choice: Any, default: Any) -> dict[str, Any]:
    if not isinstance(choice, Mapping):
        return dict.fromkeys(table.names, choice)
    for name in choice:
        check_choice("column", name, table.names)
    return dict.fromkeys(table.names, default) | dict(choice)


def _without_bounds(table: Table, censored: Collection[str]) -> Table:
    """The checks would take bounds for values, and they pass over a column that is constant."""
    hidden = [name in censored for name in table.names]
    return dataclasses.replace(table, values=np.where(hidden, 0.5, table.values))


def _kind_notes(table: Table, recognised: list[Column]) -> list[str]:
    """Say so where the kind is not the obvious one: discrete for whole numbers, and only those."""
    surprises: dict[str, list[str]] = {kind: [] for kind in KINDS}
    for column in recognised:
        observed = observed_values(table, column.name)
        if np.ptp(observed) > 0 and is_whole(observed) != (column.kind == "discrete"):
            surprises[column.kind].append(column.name)
    wording = {
        "discrete": "Taken as discrete, since a few values recur: {}. Overrule with --continuous.",
        "continuous": "Taken as continuous, since the whole numbers range widely: {}. Overrule "
        "with --discrete.",
    }
    return [wording[kind].format(quoted(names)) for kind, names in surprises.items() if names]
