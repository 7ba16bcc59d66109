"""Fit one column's marginal as the user chose."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.base import MarginalPosterior
from jaxinput.inference.columns import (
    KINDS,
    Column,
    capped_repeats,
    observed_values,
    recognise_kind,
)
from jaxinput.inference.empirical import KAPLAN_MEIER, Empirical, fit_empirical, fit_kaplan_meier
from jaxinput.inference.families.conjugate import (
    CONJUGATE_FAMILIES,
    ConjugateExponential,
    fit_exponential,
    fit_gamma,
)
from jaxinput.inference.families.estimators import ESTIMATORS
from jaxinput.inference.families.flexible import FLEXIBLE_FAMILIES, fit_flexible
from jaxinput.inference.families.likelihood import stand_ins
from jaxinput.inference.families.ranking import (
    FamilyRanking,
    objection,
    rank_families,
    suitable_families,
)
from jaxinput.notes import Note, Setting
from jaxinput.numerics.arrays import to_device

MarginalChoice = str | Empirical | ConjugateExponential

_METHODS = ("empirical", "auto", *ESTIMATORS, *FLEXIBLE_FAMILIES, *CONJUGATE_FAMILIES, KAPLAN_MEIER)
_CONTINUOUS = (*FLEXIBLE_FAMILIES, KAPLAN_MEIER)


class ColumnFit(NamedTuple):
    posterior: MarginalPosterior
    column: Column
    method: str
    """The name of what was asked for."""
    ranked: FamilyRanking | None
    notes: tuple[Note, ...] = ()


def method_name(choice: MarginalChoice) -> str:
    if isinstance(choice, Empirical):
        return "empirical"
    if isinstance(choice, ConjugateExponential):
        return "conjugate_exponential"
    check_choice("marginal", choice, _METHODS)
    return choice


def fit_column(
    table: Table, name: str, choice: MarginalChoice, kind: str | None, bounds: np.ndarray | None
) -> ColumnFit:
    if name == table.classes and not isinstance(choice, Empirical):
        choice = "empirical"
    method = method_name(choice)
    observed = observed_values(table, name)
    family = CONJUGATE_FAMILIES.get(method, method)
    if bounds is None and np.ptp(observed) == 0:
        family = "empirical"
    options = choice if isinstance(choice, Empirical) else Empirical()
    implied = ESTIMATORS[family].domain.kind if family in ESTIMATORS else options.kind
    kind = _stated_kind(table, name, kind, "continuous" if family in _CONTINUOUS else implied)
    kind = kind or recognise_kind(observed, in_any_unit=family == "empirical")
    families = _families(table, name, family, kind, bounds)
    if (
        bounds is not None
        and (not families or method in CONJUGATE_FAMILIES)
        and method != KAPLAN_MEIER
    ):
        raise InputError(
            f"Column {name!r} is censored, which the {method} marginal cannot allow for here. Name "
            "a family, as in "
            + Setting("marginals", "weibull")
            + ", or rank them with "
            + Setting("marginals", "auto")
            + ", adding "
            + Setting("kinds", "continuous")
            + " if a few values recur."
        )
    ranked = None
    marginal = method
    notes = ()
    if families:
        ranked = rank_families(name, table[name], bounds, families, table.counts)
        posterior = _parametric(table[name], choice, ranked)
        marginal = ranked.ranking[0].family if method == "auto" else method
    elif family == KAPLAN_MEIER:
        posterior = fit_kaplan_meier(name, table[name], bounds)
    elif family in FLEXIBLE_FAMILIES:
        posterior, notes = fit_flexible(name, table[name], family)
    else:
        posterior = fit_empirical(name, table[name], kind == "discrete", options)
        marginal = "empirical" if options.kind is None else "empirical with a prior"
        if table.counts is not None:
            posterior = replace(posterior, counts=to_device(table.counts))
        if name == table.classes:
            posterior = replace(posterior, labels=table.labels[name])
            marginal = "classes"
    is_seen = ~np.isnan(table[name])
    labels = table.labels.get(name, ())
    missing = int(table._weights[~is_seen].sum())
    mean = float(np.average(table[name][is_seen], weights=table._weights[is_seen]))
    ranking = ranked.ranking if ranked else ()
    column = Column(name, kind, missing, mean, marginal, labels, ranking)
    return ColumnFit(posterior, column, method, ranked, notes)


def _stated_kind(table: Table, name: str, stated: str | None, implied: str | None) -> str | None:
    if stated is not None:
        check_choice("kind", stated, KINDS)
        if implied not in (None, stated):
            raise InputError(
                f"Column {name!r} is stated to be {stated}, but its prior or family is not."
            )
    if table.labels.get(name):
        if "continuous" in (stated, implied):
            raise InputError(f"Column {name!r} holds categories, so it cannot be continuous.")
        return "discrete"
    return stated or implied


def _families(
    table: Table, name: str, family: str, kind: str, bounds: np.ndarray | None
) -> list[str]:
    """The families to fit by maximum likelihood, if any."""
    values = stand_ins(table[name], bounds)
    has_labels = bool(table.labels.get(name))
    observed = capped_repeats(table, values)
    is_censored = bounds is not None
    if family in ("empirical", *_CONTINUOUS) or (family == "auto" and has_labels):
        return []
    if family == "auto":
        return suitable_families(observed, kind, is_censored)
    reason = objection(family, observed, is_censored)
    if has_labels and family != "bernoulli":
        reason = "it could draw a value that stands for no category"
    if reason:
        raise InputError(
            f"The {family} family does not suit column {name!r}: {reason}. Choose by column, as "
            "in " + Setting("marginals", {"a": "gamma", "b": "empirical"}) + ", or use auto."
        )
    return [family]


def _parametric(
    column: np.ndarray, choice: MarginalChoice, ranked: FamilyRanking
) -> MarginalPosterior:
    if isinstance(choice, ConjugateExponential):
        return fit_exponential(column, choice)
    if choice == "conjugate_exponential":
        return fit_exponential(column, ConjugateExponential())
    if choice == "bayesian_gamma":
        return fit_gamma(column, dict(ranked.ranking[0].parameters)["shape"])
    return ranked.posterior
