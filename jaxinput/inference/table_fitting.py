"""Fit one data set: each column's marginal, and then their dependence."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.censoring import Flag, read_censoring
from jaxinput.data.frequencies import typical_rows, written_out
from jaxinput.data.roles import is_whole
from jaxinput.data.table import EventLog, Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.checks.values import data_notes, order_notes, uncorrected_gap_notes
from jaxinput.inference.clock.fitting import FittedClock, follow_clock, unit_notes
from jaxinput.inference.column_fitting import ColumnFit, method_name
from jaxinput.inference.columns import KINDS, Column, check_fittable, is_on_a_grid, observed_values
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.conditional import fit_marginals
from jaxinput.inference.counted import needs_each_observation
from jaxinput.inference.empirical import KAPLAN_MEIER
from jaxinput.inference.families.conjugate import CONJUGATE_FAMILIES
from jaxinput.inference.gaps import Completions, Latent, can_correct, complete, correction_notes
from jaxinput.inference.methods.base import DependenceMethod, Independence
from jaxinput.inference.methods.doubting import DOUBT_CODES
from jaxinput.inference.posterior import Posterior
from jaxinput.inference.rows import Rows
from jaxinput.inference.strata import (
    choose_strata,
    read_seasons,
    unordered_columns,
)
from jaxinput.notes import Note, caution, info, warning
from jaxinput.numerics.arrays import to_device
from jaxinput.numerics.stack import Stack
from jaxinput.runtime.log_terms import DAY, GAP_NAME, PATIENCE
from jaxinput.runtime.text import quoted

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


class Options(NamedTuple):
    """Those of ``fit`` that can name columns."""

    marginals: Any
    kinds: Any
    censored: Any
    season: str | None

    def check_names(self, names: list[str]) -> None:
        by_column = [name for option in self if isinstance(option, Mapping) for name in option]
        for name in filter(None, [*by_column, self._flags(), self.season]):
            check_choice("column", name, names)

    def restricted_to(self, names: Collection[str]) -> "Options":
        marginals, kinds, censored = (
            {n: each[n] for n in each if n in names} if isinstance(each, Mapping) else each
            for each in self[:3]
        )
        is_censored = self._flags() in names or (isinstance(censored, Mapping) and censored)
        season = self.season if self.season in names else None
        return Options(marginals, kinds, censored if is_censored else None, season)

    def _flags(self) -> str | None:
        if not isinstance(self.censored, str | Mapping | None):
            raise InputError("With columns of unequal length, give `censored={COLUMN: FLAGS}`.")
        return Flag.of(self.censored).column if isinstance(self.censored, str) else None


def fit_table(
    key: PRNGKeyArray,
    data: Any,
    method: DependenceMethod,
    options: Options,
    period: int | None,
    scheme: str,
    cycle: str,
    is_of_log: bool = False,
) -> Posterior:
    marginals, kinds, censored, season = options
    if isinstance(data, Table) and data.counts is not None:
        data = _counted(data, method, options, period)
    table, seasons = read_seasons(data, period, season)
    if seasons is not None and (table.classes or cycle not in ("auto", "none")):
        raise InputError("Seasons go by the row, so they cannot go with `classes=…` or `cycle=…`.")
    log = table._log
    clock = follow_clock(log, cycle if seasons is None else "none")
    choices = _by_column(table, marginals, default="empirical")
    stated_kinds = _by_column(table, kinds, default=None)
    if table._is_bound is not None:
        censored = {PATIENCE: table._is_bound}
        choices = {n: KAPLAN_MEIER if own == "empirical" else own for n, own in choices.items()}
    if clock is not None:
        kept = [note for note in table.notes if note.code != "pauses-left-out"]
        table = dataclasses.replace(clock.rescaled(table), notes=(*kept, *clock.notes()))
        stated_kinds[GAP_NAME] = "continuous"
        # Within an interval, counts say nothing of the gaps.
        if clock.log.widths is not None:
            method.refuse_guess("with counts by interval")
            method = Independence()
    with_family = [name for name, choice in choices.items() if method_name(choice) != "empirical"]
    table, bounds = read_censoring(table, censored, with_family)
    check_fittable(table)
    is_of_log = is_of_log or log is not None
    strata = choose_strata(table, seasons, clock and clock.days_and_hours, is_of_log)
    fits, marginal_notes = fit_marginals(table, choices, stated_kinds, bounds, strata)
    fits = [_with_mix(each, table) if each.column.name == table.classes else each for each in fits]
    discrete = frozenset(each.column.name for each in fits if each.column.kind == "discrete")
    rows = Rows(
        table,
        bounds,
        discrete,
        seasons,
        strata={} if seasons else {name: each.of_row for name, each in strata.items()},
        unordered=unordered_columns(table),
        is_of_log=is_of_log,
    )
    fitted = method.fit(key, rows)
    joined = fitted.posterior
    dependence_notes = fitted.notes
    if scheme != "joint":
        dependence_notes = [note for note in dependence_notes if note.code not in DOUBT_CODES]
    recognised = [
        each.column
        for each in fits
        if not stated_kinds[each.column.name]
        and (each.method == "auto" or each.column.marginal == "empirical")
    ]
    rescaled = () if clock is None else (GAP_NAME,)
    notes = [*table.notes, *_kind_notes(table, recognised), *data_notes(table, rescaled)]
    notes += [*marginal_notes, *dependence_notes, *rows.checks.notes(joined)]
    conjugate = [each.column.name for each in fits if each.method in CONJUGATE_FAMILIES]
    (corrected, donors), gap_notes = _corrections(rows, fitted.latent, conjugate)
    notes += gap_notes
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
    if log is not None and clock is None and seasons is None and cycle == "auto":
        notes += unit_notes(log)
    if log is not None:
        table, fits = _with_arrivals(table, fits, log, clock)
    stack = Stack.of([each.posterior for each in fits])
    observations = to_device(typical_rows(table).values)
    component = JoinedPosterior(stack, joined, observations, scheme, fitted.doubt)
    if not (joined.gives_rows or component.has_rival):
        notes += [flaw.note for flaw in (*fitted.flaws, *rows.checks.flaws(joined))]
        notes += () if joined.is_independent else order_notes(table)
    if donors is not None:
        component = dataclasses.replace(component, donors=to_device(donors), corrected=corrected)
    if table.counts is not None:
        counts = to_device(table.counts)
        total = int(table.counts.sum())
        component = dataclasses.replace(component, counts=counts, total=total)
    return Posterior(
        component=component,
        names=table.names,
        columns=tuple(each.column for each in fits),
        convergence=fitted.convergence,
        notes=tuple(notes),
        origin=dataclasses.replace(
            table.origin,
            is_sorted=bool(rows.checks.patterns.sorted_by),
            days_left_out=clock.days_left_out if clock else 0,
        ),
    )


def _corrections(
    rows: Rows, latent: Latent | None, conjugate: list[str]
) -> tuple[Completions, list[Note]]:
    """A conjugate posterior is exact only for a sample, so it cannot take the gaps' weights."""
    table = rows.table
    if latent is None or not can_correct(rows, latent):
        return Completions(), [*uncorrected_gap_notes(table, table.names)]
    completions = complete(rows, latent, leaving_out=conjugate)
    notes = [*uncorrected_gap_notes(table, conjugate)]
    if completions.positions:
        notes += correction_notes(rows, latent, completions.positions)
    return completions, notes


def _counted(table: Table, method: DependenceMethod, options: Options, period: Any) -> Table:
    has_seasons = period is not None or options.season is not None
    what = needs_each_observation(table, method, options.marginals, options.censored, has_seasons)
    if not what:
        return table
    said = f"For {what}, the frequency table is written out, so the cost follows its total."
    return written_out(
        dataclasses.replace(table, notes=(*table.notes, info("written-out", said))), what
    )


def _with_mix(classes: ColumnFit, table: Table) -> ColumnFit:
    counts = np.bincount(
        table[classes.column.name].astype(int), minlength=len(classes.column.labels)
    )
    return classes._replace(
        column=dataclasses.replace(classes.column, mix=tuple((counts / table.rows).tolist()))
    )


def _with_arrivals(
    table: Table, fits: list[ColumnFit], log: EventLog, clock: FittedClock | None
) -> tuple[Table, list[ColumnFit]]:
    """Say which column is a log's gaps and, on the clock, take it back from operational time."""
    # Plain numbers that are taken as seconds may be of any unit.
    days = int(np.ptp(log.times) // DAY) * (log.first_day is not None or log.unit != "s")
    days = days if clock is None else int(clock.days.is_open.sum())
    fits = [each._replace(column=dataclasses.replace(each.column, days=days)) for each in fits]
    own = fits[place := table.names.index(GAP_NAME)]
    own = own._replace(column=dataclasses.replace(own.column, time_unit=log.unit))
    if clock is not None:
        values = table.values.copy()
        values[:, place] = clock.gaps
        table = dataclasses.replace(table, values=values)
        column = dataclasses.replace(own.column, mean=float(clock.gaps.mean()), on_clock=True)
        own = own._replace(posterior=clock.posterior(own.posterior), column=column)
    return table, [*fits[:place], own, *fits[place + 1 :]]


def _by_column(table: Table, choice: Any, default: Any) -> dict[str, Any]:
    if not isinstance(choice, Mapping):
        return dict.fromkeys(table.names, choice)
    for name in choice:
        check_choice("column", name, table.names)
    return dict.fromkeys(table.names, default) | dict(choice)


def _kind_notes(table: Table, recognised: list[Column]) -> list[Note]:
    """Say so where the kind is not the obvious one: discrete for whole numbers or a grid."""
    surprises: dict[str, list[str]] = {kind: [] for kind in KINDS}
    for column in recognised:
        observed = observed_values(table, column.name)
        is_discrete = column.kind == "discrete"
        looks_discrete = is_whole(observed) or (is_discrete and is_on_a_grid(observed))
        if np.ptp(observed) > 0 and looks_discrete != is_discrete:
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
