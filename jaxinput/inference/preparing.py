"""The first stage of ``fit``: from a table and the user's options to all that fitting needs.

Columns that do not share their rows are separate data sets, and are prepared one by one.
"""

import itertools
from collections.abc import Collection, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxinput.data.censoring import Flag, named_flags, read_censoring
from jaxinput.data.table import Table, Unit, written_out
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.clock.fitting import FittedClock, follow_clock
from jaxinput.inference.columns import check_fittable, method_name
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.empirical import KAPLAN_MEIER
from jaxinput.inference.families.estimators import ESTIMATORS
from jaxinput.inference.methods.automatic import Automatic
from jaxinput.inference.methods.base import DependenceMethod, Independence
from jaxinput.inference.methods.empirical import ObservedRowsFit
from jaxinput.inference.strata import choose_strata, read_seasons
from jaxinput.notes import Setting
from jaxinput.runtime.log_terms import GAP_NAME, PATIENCE

_MOST_LISTS = 12
# A column that lacks less than this is more likely to await its last few values.
_LEAST_SHARE_LACKING = 0.1
_LEAST_LACKING = 3
_FALSE_ALARM = 0.001


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The arguments of :func:`jaxinput.fit`, which describes them."""

    method: DependenceMethod
    marginals: Any
    kinds: Any
    censored: Any
    period: int | None
    season: str | None
    scheme: str
    cycle: str
    given: tuple[str, ...] = ()
    outlook: str = "next"

    @property
    def has_seasons(self) -> bool:
        return self.period is not None or self.season is not None

    def check_names(self, names: list[str]) -> None:
        """Refuse an option for a column that is in none of several data sets."""
        options = (self.marginals, self.kinds, self.censored)
        named = [name for option in options if isinstance(option, Mapping) for name in option]
        for name in filter(None, [*named, self._flag_column(), self.season]):
            check_choice("column", name, names)

    def restricted_to(self, names: Collection[str]) -> "FitOptions":
        """The options for one of several data sets."""
        marginals, kinds, censored = (
            {n: option[n] for n in option if n in names} if isinstance(option, Mapping) else option
            for option in (self.marginals, self.kinds, self.censored)
        )
        is_censored = self._flag_column() in names or (isinstance(censored, Mapping) and censored)
        censored = censored if is_censored else None
        season = self.season if self.season in names else None
        return replace(self, marginals=marginals, kinds=kinds, censored=censored, season=season)

    def _flag_column(self) -> str | None:
        if not isinstance(self.censored, str | Mapping | None):
            remedy = Setting("censored", {"COLUMN": "FLAGS"})
            raise InputError("With columns of unequal length, give " + remedy + ".")
        return Flag.of(self.censored).column if isinstance(self.censored, str) else None


def prepare(table: Table, options: FitOptions, unit: Unit = Unit.ROW) -> tuple[DataSet, FitOptions]:
    """The data set, and the options as they apply to it, with a marginal and a kind by column.

    ``unit`` is that of a table without times. A log of events has the day.
    """
    written_out_for = _needs_each_observation(table, options)
    observed = written_out(table, written_out_for) if written_out_for else table
    inputs, seasons = read_seasons(observed, options.period, options.season)
    reading = inputs.reading
    unit = unit if reading.log is None else Unit.DAY
    clock = _clock(inputs, options, unit)

    marginals = by_column(inputs, options.marginals, default="empirical")
    kinds = by_column(inputs, options.kinds, default=None)
    censored = options.censored
    if reading.is_bound is not None:
        censored = {PATIENCE: reading.is_bound}
        if marginals[PATIENCE] == "empirical":
            marginals[PATIENCE] = KAPLAN_MEIER
    if clock is not None:
        kinds[GAP_NAME] = "continuous"
    method = options.method
    if reading.log is not None and reading.log.widths is not None:
        # Counts by interval say nothing of the gaps within one, so those are taken as independent.
        method.refuse_guess("with counts by interval")
        method = method if isinstance(method, Automatic) else Independence()

    with_family = [name for name, choice in marginals.items() if method_name(choice) != "empirical"]
    rescaled = inputs if clock is None else clock.rescaled(inputs)
    values, flagged = read_censoring(rescaled, censored, with_family)
    check_fittable(values)
    strata = choose_strata(values, seasons, clock and clock.days_and_hours, unit is not Unit.ROW)
    data_set = DataSet(values, flagged, unit, reading, seasons, clock, strata, written_out_for)
    return data_set, replace(options, method=method, marginals=marginals, kinds=kinds)


def _needs_each_observation(table: Table, options: FitOptions) -> str:
    """What cannot take a large frequency table with a weight for each row, if anything."""
    if table.counts is None:
        return ""
    if options.has_seasons or table.classes:
        return "seasons or classes"
    marginals = options.marginals
    for choice in marginals.values() if isinstance(marginals, Mapping) else [marginals]:
        if (name := method_name(choice)) not in ("empirical", "auto", *ESTIMATORS):
            return f"the {name} marginal"
    if isinstance(options.method, Independence):
        return ""
    if not isinstance(options.method, Automatic | ObservedRowsFit):
        return "the dependence that was named"
    inputs = set(table.names) - {flag.column for flag in named_flags(options.censored)}
    is_whole = options.censored is None and not np.isnan(table.values).any()
    is_alone = len(inputs) == 1 and isinstance(options.method, Automatic)
    return "" if is_whole or is_alone else "the dependence among gaps or censored cells"


def _clock(table: Table, options: FitOptions, unit: Unit) -> FittedClock | None:
    """The cycle that a log's arrivals follow, if any."""
    # The cycle is for a log's arrivals, and not for its other parts.
    cycle = "none" if unit is Unit.CASE else options.cycle
    if options.has_seasons and (table.classes or cycle not in ("auto", "none")):
        others = Setting("classes") + " or " + Setting("cycle")
        raise InputError("Seasons go by the row, so they cannot go with " + others + ".")
    # A process log's cases last for weeks, and are followed as they were observed.
    may_drift = options.outlook == "next" and type(options.method) is Automatic
    return follow_clock(table.reading.log, "none" if options.has_seasons else cycle, may_drift)


def by_column(table: Table, choice: Any, default: Any) -> dict[str, Any]:
    if not isinstance(choice, Mapping):
        return dict.fromkeys(table.names, choice)
    for name in choice:
        check_choice("column", name, table.names)
    return dict.fromkeys(table.names, default) | dict(choice)


def unequal_lists(table: Table) -> list[dict[str, np.ndarray]]:
    """The columns by their length, or nothing if they share their rows.

    They are lists if their gaps are all at the end, and the rows that they have in common show no
    dependence. Paired columns that are taken for lists then lose little.
    """
    is_seen = ~np.isnan(table.values)
    lengths = is_seen.sum(axis=0)
    if not table.reading.may_be_lists or table.labels or len(lengths) > _MOST_LISTS:
        return []
    if (is_seen[1:] > is_seen[:-1]).any() or lengths.min() < 2:
        return []
    if np.ptp(lengths) < min(lengths.min(), max(_LEAST_LACKING, _LEAST_SHARE_LACKING * table.rows)):
        return []
    lists = {name: table[name][:end] for name, end in zip(table.names, lengths, strict=True)}
    pairs = [(a, b) for a, b in itertools.combinations(lists.values(), 2) if len(a) != len(b)]
    if any(_chance_if_unrelated(*pair) < _FALSE_ALARM / len(pairs) for pair in pairs):
        return []
    return split_by_length(lists)


def split_by_length(data: Any) -> list[dict[str, Any]]:
    """A dict's columns, gathered by their length. Other data give none."""
    by_length: dict[int, dict[str, Any]] = {}
    for name, column in data.items() if isinstance(data, Mapping) else ():
        # What is no column is left for the reader to refuse.
        is_list = isinstance(column, Sized) and not isinstance(column, str)
        if not is_list or getattr(column, "ndim", 1) != 1:
            return []
        by_length.setdefault(len(column), {})[str(name)] = column
    return list(by_length.values())


def _chance_if_unrelated(first: np.ndarray, second: np.ndarray) -> float:
    """Kendall's p-value. Lists that were each sorted agree without being related."""
    from scipy.stats import kendalltau

    shared = np.array([values[: min(len(first), len(second))] for values in (first, second)])
    steps = np.diff(shared)
    is_sorted = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    if is_sorted.all() or not steps.any(axis=1).all():
        return 1.0
    return float(np.asarray(kendalltau(*shared))[1])
