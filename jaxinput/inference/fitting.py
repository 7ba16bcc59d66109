"""``fit``: the host's choices, around samplers that make none."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.frames import split_by_length
from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.checks.values import data_notes
from jaxinput.inference.column_fitting import MarginalChoice, fit_column, method_name
from jaxinput.inference.columns import KINDS, Column, check_fittable, is_whole, observed_values
from jaxinput.inference.combining import product_of
from jaxinput.inference.components.joined import SCHEMES, JoinedPosterior
from jaxinput.inference.families.censoring import read_censoring, split_form
from jaxinput.inference.families.conjugate import CONJUGATE_FAMILIES
from jaxinput.inference.families.notes import family_notes
from jaxinput.inference.methods.base import DependenceMethod, dependence_method
from jaxinput.inference.methods.doubting import DOUBT_CODES
from jaxinput.inference.posterior import Posterior
from jaxinput.inference.rows import Rows
from jaxinput.inference.seasonal_columns import fit_by_season, season_family_notes
from jaxinput.inference.seasons import read_seasons
from jaxinput.notes import Note, caution, warning
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.numerics.streams import check_key
from jaxinput.text import quoted

_SCHEME_NOTES = {
    "independent": warning(
        "narrow-scheme",
        "Each marginal is drawn on its own, so intervals are too narrow wherever "
        "columns move together. The joint scheme allows for that.",
    ),
    "fixed": warning(
        "narrow-scheme",
        "The marginals are held at their estimates, so intervals leave out the doubt about "
        "them, usually the larger part. The joint scheme includes it.",
    ),
}


def fit(
    key: PRNGKeyArray,
    data: Any,
    marginals: MarginalChoice | Mapping[str, MarginalChoice] = "empirical",
    dependence: str | DependenceMethod = "auto",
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
            In a dict, columns of unequal length are separate data sets, as in :func:`combine`.
        marginals: ``"empirical"``, an :class:`Empirical` with a prior, a family's name such as
            ``"gamma"``, or ``"auto"`` to rank the families that suit; or a dict by column.
        dependence: ``"gaussian"``, ``"factor"``, ``"student"``, ``"vine"``, ``"clusters"``,
            ``"independent"``, ``"empirical"`` for the observed rows themselves, or ``"varta"`` for
            a time series. ``"auto"`` is ``"varta"`` if the rows are clearly autocorrelated, and
            otherwise ``"gaussian"`` unless another predicts them better. It keeps the observed rows
            too, and uses them wherever they refute its choice. Options go in a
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
    method = dependence_method(dependence)
    options = _Options(marginals, kinds, censored, season)
    if len(data_sets := split_by_length(data)) < 2:
        return _fit_table(key, data, method, options, period, scheme)
    options.check_names([str(name) for name in data])
    parts = {}
    for own_key, columns in zip(jax.random.split(key, len(data_sets)), data_sets, strict=True):
        label, own = "+".join(columns), options.restricted_to(columns)
        try:
            parts[label] = _fit_table(own_key, columns, method, own, period, scheme)
        except InputError as error:
            raise InputError(f"In the data set {label!r}: {error}") from error
    combined = product_of(parts, [str(name) for name in data])
    note = caution(
        "unequal-lengths",
        "The columns differ in length, so those of each length are a data set of their own. If "
        "they come from the same rows, pad the shorter with NaN.",
    )
    return dataclasses.replace(combined, notes=(note, *combined.notes))


class _Options(NamedTuple):
    """Those of ``fit`` that can name columns."""

    marginals: Any
    kinds: Any
    censored: Any
    season: str | None

    def check_names(self, names: list[str]) -> None:
        by_column = [name for option in self if isinstance(option, Mapping) for name in option]
        for name in filter(None, [*by_column, self._flags(), self.season]):
            check_choice("column", name, names)

    def restricted_to(self, names: Collection[str]) -> "_Options":
        marginals, kinds, censored = (
            {n: each[n] for n in each if n in names} if isinstance(each, Mapping) else each
            for each in self[:3]
        )
        is_censored = self._flags() in names or (isinstance(censored, Mapping) and censored)
        season = self.season if self.season in names else None
        return _Options(marginals, kinds, censored if is_censored else None, season)

    def _flags(self) -> str | None:
        if not isinstance(self.censored, str | Mapping | None):
            raise InputError("With columns of unequal length, give `censored={COLUMN: FLAGS}`.")
        return split_form(self.censored)[1] if isinstance(self.censored, str) else None


def _fit_table(
    key: PRNGKeyArray,
    data: Any,
    method: DependenceMethod,
    options: _Options,
    period: int | None,
    scheme: str,
) -> Posterior:
    marginals, kinds, censored, season = options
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
    fitted = method.fit(key, rows)
    joined, dependence_notes = fitted.posterior, fitted.notes
    if scheme != "joint":
        dependence_notes = [note for note in dependence_notes if note.code not in DOUBT_CODES]
    recognised = [
        each.column
        for each in fits
        if not stated_kinds[each.column.name]
        and (each.method == "auto" or each.column.marginal == "empirical")
    ]
    notes = [*table.notes, *_kind_notes(table, recognised), *data_notes(table)]
    notes += [*marginal_notes, *dependence_notes, *rows.checks.notes(joined)]
    conjugate = [each.column.name for each in fits if each.method in CONJUGATE_FAMILIES]
    if conjugate and joined.is_serial:
        notes.append(
            warning(
                "conjugate-in-series",
                f"The conjugate posterior of {quoted(conjugate)} allows only in part for the "
                "autocorrelation, so intervals are somewhat narrow. Name the plain family instead.",
                columns=tuple(conjugate),
            )
        )
    if scheme in _SCHEME_NOTES:
        notes.append(_SCHEME_NOTES[scheme])
    stack = Stack.of([each.posterior for each in fits])
    return Posterior(
        component=JoinedPosterior(stack, joined, to_device(table.values), scheme, fitted.doubt),
        names=table.names,
        columns=tuple(each.column for each in fits),
        convergence=fitted.convergence,
        notes=tuple(notes),
    )


def _by_column(table: Table, choice: Any, default: Any) -> dict[str, Any]:
    if not isinstance(choice, Mapping):
        return dict.fromkeys(table.names, choice)
    for name in choice:
        check_choice("column", name, table.names)
    return dict.fromkeys(table.names, default) | dict(choice)


def _kind_notes(table: Table, recognised: list[Column]) -> list[Note]:
    """Say so where the kind is not the obvious one: discrete for whole numbers, and only those."""
    surprises: dict[str, list[str]] = {kind: [] for kind in KINDS}
    for column in recognised:
        observed = observed_values(table, column.name)
        if np.ptp(observed) > 0 and is_whole(observed) != (column.kind == "discrete"):
            surprises[column.kind].append(column.name)
    wording = {
        "discrete": "Taken as discrete, since a few values recur: {}. Overrule with "
        '`kinds="continuous"`.',
        "continuous": "Taken as continuous, since the whole numbers range widely: {}. Overrule "
        'with `kinds="discrete"`.',
    }
    return [
        caution("kind-recognised", wording[kind].format(quoted(names)), columns=tuple(names))
        for kind, names in surprises.items()
        if names
    ]
