"""One column: its kind, whether it can be fitted at all, and the marginal that the user chose."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxinput.data.roles import is_whole
from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.base import MarginalPosterior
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
    FamilyFit,
    FamilyRanking,
    objection,
    rank_families,
    suitable_families,
)
from jaxinput.notes import Note, Setting, read_setting
from jaxinput.numerics.arrays import float_type, to_device
from jaxinput.runtime.text import quoted

KINDS = ("discrete", "continuous")

_FEW_VALUES = 20
_WIDEST_COUNTS = 1000
_ENOUGH_REPEATS = 100
# Fewer values than this lie on some grid by chance.
_LEAST_ON_A_GRID = 5
# In steps. It allows for values that were held in float32.
_OFF_THE_GRID = 1e-3

MarginalChoice = str | Empirical | ConjugateExponential

_METHODS = ("empirical", "auto", *ESTIMATORS, *FLEXIBLE_FAMILIES, *CONJUGATE_FAMILIES, KAPLAN_MEIER)
_CONTINUOUS = (*FLEXIBLE_FAMILIES, KAPLAN_MEIER)


@dataclass(frozen=True)
class Column:
    """What was observed in a column, and how it is modelled."""

    name: str
    kind: str
    missing: int
    mean: float
    marginal: str
    labels: tuple[str, ...] = ()
    """The text that the values 0, 1, … stand for, in a column of categories."""
    ranking: tuple[FamilyFit, ...] = ()
    """The families that were fitted by maximum likelihood, best first."""
    days: int = 0
    """The open days of the log that it comes from."""
    time_unit: str = ""
    """The unit of time, in the column of a log's gaps between arrivals."""
    on_clock: bool = False
    mix: tuple[float, ...] = ()
    """In a column of classes or routes, each label's share of the rows."""


def recognise_kind(observed: np.ndarray, in_any_unit: bool) -> str:
    """Discrete for counts, and for a few values that each come up often.

    An empirical marginal takes counts ``in_any_unit``, such as tenths. A family needs whole ones.
    """
    distinct = np.unique(observed)
    if len(distinct) == 1 or len(distinct) <= min(_FEW_VALUES, len(observed) / 5):
        return "discrete"
    if is_whole(distinct) and np.ptp(distinct) <= _WIDEST_COUNTS:
        return "discrete"
    return "discrete" if in_any_unit and is_on_a_grid(observed) else "continuous"


def is_on_a_grid(observed: np.ndarray) -> bool:
    """Whether the values differ by multiples of one step, and span a modest number of steps."""
    distinct = np.unique(observed)
    has_ties = len(distinct) < len(observed)
    if len(distinct) < (2 if has_ties else _LEAST_ON_A_GRID):
        return False
    step_counts = np.arange(len(distinct) - 1, _WIDEST_COUNTS + 1)
    for share in (distinct - distinct[0]) / np.ptp(distinct):
        places = share * step_counts
        step_counts = step_counts[abs(places - places.round()) < _OFF_THE_GRID]
        if not len(step_counts):
            return False
    return True


def too_fine_for_float32(table: Table) -> list[str]:
    """The columns that float32 would overflow, or round by a visible part of their spread."""

    def suffers(observed: np.ndarray) -> bool:
        if not observed.any():
            return False
        if not 1e-15 < np.abs(observed).max() < 1e15:  # squares must fit as well
            return True
        error = np.abs(observed.astype(np.float32) - observed).max()
        return bool(np.ptp(observed) > 0 and error > 1e-4 * observed.std())

    return [name for name in table.names if suffers(observed_values(table, name))]


def observed_values(table: Table, name: str, bounds: np.ndarray | None = None) -> np.ndarray:
    """A column without its gaps. A frequency table's repeats are capped, so take no moments."""
    column = stand_ins(table[name], bounds)
    if table.counts is not None:
        column = column.repeat(np.minimum(table.counts, _ENOUGH_REPEATS).astype(int))
    return column[~np.isnan(column)]


def check_fittable(table: Table) -> None:
    if table.weights.sum() < 2:
        raise InputError("One row cannot show how inputs vary. Give at least two, ideally 100.")
    if empty := [name for name in table.names if not len(observed_values(table, name))]:
        raise InputError(
            f"Every cell is missing in {quoted(empty)}. Leave such columns out "
            "with " + read_setting("columns") + "."
        )
    if np.nanmax(np.abs(table.values)) > 1e150:
        raise InputError("Values beyond 1e150 overflow when squared. Use larger units.")
    check_precision(table)


def check_precision(table: Table) -> None:
    if float_type() == np.float32 and (coarse := too_fine_for_float32(table)):
        raise InputError(
            f"JAX is set to float32, which cannot hold the values of {quoted(coarse)} well "
            "enough. Shift or rescale them, or set JAX_ENABLE_X64=1."
        )


class ColumnFit(NamedTuple):
    """A column's posterior, with what the summary and the notes say of it."""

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
    takes_bounds = method == KAPLAN_MEIER or (families and method not in CONJUGATE_FAMILIES)
    if bounds is not None and not takes_bounds:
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
    values = table[name]
    ranked = rank_families(name, values, bounds, families, table.counts) if families else None
    marginal = method
    notes = ()
    if ranked and method == "conjugate_exponential":
        prior = choice if isinstance(choice, ConjugateExponential) else ConjugateExponential()
        posterior = fit_exponential(values, prior)
    elif ranked and method == "bayesian_gamma":
        posterior = fit_gamma(values, dict(ranked.ranking[0].parameters)["shape"])
    elif ranked:
        posterior = ranked.posterior
        marginal = ranked.ranking[0].family
    elif family == KAPLAN_MEIER:
        posterior = fit_kaplan_meier(name, values, bounds)
    elif family in FLEXIBLE_FAMILIES:
        posterior, notes = fit_flexible(name, values, family)
    else:
        posterior = fit_empirical(name, values, kind == "discrete", options)
        marginal = "empirical" if options.kind is None else "empirical with a prior"
        if table.counts is not None:
            posterior = replace(posterior, counts=to_device(table.counts))
        if name == table.classes:
            posterior = replace(posterior, labels=table.labels[name])
            marginal = "classes"
    is_seen = ~np.isnan(values)
    labels = table.labels.get(name, ())
    missing = int(table.weights[~is_seen].sum())
    mean = float(np.average(values[is_seen], weights=table.weights[is_seen]))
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
    has_labels = bool(table.labels.get(name))
    if family in ("empirical", *_CONTINUOUS) or (family == "auto" and has_labels):
        return []
    observed = observed_values(table, name, bounds)
    is_censored = bounds is not None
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
