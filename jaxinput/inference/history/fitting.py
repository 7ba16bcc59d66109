"""Decide whether a table is a history in time, and prepare it so that runs carry on from its end.

The rest of ``fit`` then works on the history as it would be at today's level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.checks.evidence import centred_ranks, ratio
from jaxinput.inference.checks.rows import RowPatterns, copied_rows, row_patterns
from jaxinput.inference.columns import check_fittable, method_name
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.empirical import Empirical
from jaxinput.inference.history.course import LEAST_ROWS, History, normal_scores
from jaxinput.inference.history.cycles import shown_cycle
from jaxinput.inference.history.level import Terms
from jaxinput.inference.history.posterior import ContinuedPosterior, CoursePosterior
from jaxinput.inference.methods.automatic import Automatic, Stretched
from jaxinput.inference.posterior import Posterior
from jaxinput.inference.preparing import FitOptions, prepare
from jaxinput.inference.ranks import members
from jaxinput.models.continued import harmonics_at
from jaxinput.models.known import KnownColumns
from jaxinput.notes import Note, Setting, caution, info
from jaxinput.numerics.arrays import to_device
from jaxinput.runtime.log_terms import DAY
from jaxinput.runtime.text import listing, quoted
from jaxinput.runtime.timeline import YEAR

# The logarithms of Bayes factors. Independent rows need only make a moving level the likelier. A
# short autocorrelated series says little either way, and is already allowed to wander.
_MOVES_FOR_MEMORY = 1.5
_HAS_YEAR = 2.0
_LEAST_YEARS = 1.5
_MOST_HARMONICS = 6
# Dates name a cycle beforehand. Without them it is the best of many lengths.
_FALSE_CYCLES_WITH_DATES = 0.01
_FALSE_CYCLES = 0.001
_MOST_MEMORY = 0.98
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class PreparedHistory:
    data_set: DataSet
    options: FitOptions
    course: CoursePosterior | None = None
    notes: tuple[Note, ...] = ()

    def continued(self, steady: Posterior) -> Posterior:
        """The posterior of what comes next, given that of the data set."""
        data_set = self.data_set
        table = data_set.as_recorded or data_set.table
        period = 1 if data_set.seasons is None else data_set.seasons.index.period
        has_state = steady.dependence.is_serial and (
            self.course or period > 1 or table.origin.timeline
        )
        notes = (*self.notes, *steady.notes)
        if self.options.outlook != "next" or period == table.rows:
            # Runs start as the data did, so the coming dates are not theirs.
            return replace(steady, notes=notes, origin=replace(steady.origin, timeline=None))
        if not (self.course or has_state or table.rows % period):
            return replace(steady, notes=notes)
        last_state = to_device(_last_state(data_set)) if has_state else None
        observations = to_device(table.values)
        component = ContinuedPosterior(
            steady.component, observations, table.rows % period, last_state, self.course
        )
        columns = steady.columns
        if self.course is not None:
            each = zip(
                columns, np.nanmean(table.values, axis=0), self.course.scales.step, strict=True
            )
            columns = tuple(
                replace(column, mean=float(mean), kind="discrete" if step else column.kind)
                for column, mean, step in each
            )
        return replace(steady, component=component, columns=columns, notes=notes)


def as_history(table: Table, options: FitOptions) -> PreparedHistory | None:
    """None if its rows are not periods in time, or if the options take them as they are."""
    if reason := why_no_history(table, options.censored is not None):
        if options.given:
            raise InputError(Setting("given") + " is for a history in time, and " + reason + ".")
        return None
    table, known, known_terms = _without_known(table, options.given)
    check_fittable(table)
    timeline = table.origin.timeline
    ranks = centred_ranks(table.values)
    patterns = row_patterns(table, ranks)
    is_in_time = timeline is not None or _shows_time(patterns)
    may_choose = is_in_time and not copied_rows(table) and isinstance(options.method, Automatic)
    if not (may_choose or options.has_seasons or options.given):
        return None
    notes = ()
    may_cycle = may_choose and options.cycle == "auto"
    if may_cycle and not options.has_seasons and (period := _cycle(table, ranks, patterns)):
        options = replace(options, period=period)
        text = f"The rows follow a cycle of {period:,}. Overrule with "
        notes = (info("cycle-found", text + Setting("cycle", "none") + ".", period=period),)
    as_it_is = PreparedHistory(*prepare(table, options), notes=notes)
    seasons = as_it_is.data_set.seasons
    # Named seasons that never repeat do not say which comes next.
    is_open = seasons is None or seasons.index.period < table.rows
    if options.outlook != "next" or not is_open or table.rows < LEAST_ROWS:
        if options.given:
            needs = f" needs {LEAST_ROWS} rows or more, seasons that repeat if there are any, and "
            raise InputError(Setting("given") + needs + Setting("outlook", "next") + ".")
        return as_it_is

    terms = Terms(_yearly(table.rows, _year(table, options.period), may_cycle), known_terms)
    history = _history(as_it_is.data_set, as_it_is.options, terms)
    moving, yearly = history.evidence() if may_choose else (-np.inf, -np.inf)
    moves = bool(moving > _MOVES_FOR_MEMORY * _memories(history.scores).mean().clip(0))
    if yearly <= _HAS_YEAR:
        history = replace(history, terms=terms._replace(yearly=terms.yearly[:, :0]))
    if moves or history.terms.yearly.size or options.given:
        return _with_course(table, options, as_it_is, history, known, moves)
    return as_it_is


def _with_course(
    table: Table,
    options: FitOptions,
    as_it_is: PreparedHistory,
    history: History,
    known: KnownColumns,
    moves: bool,
) -> PreparedHistory:
    levelled = history.levelled(moves)
    course = CoursePosterior(
        levelled.level,
        levelled.spread,
        to_device(1.0 * levelled.has_spread),
        history.scales,
        to_device(_year(table, options.period)),
        known,
        history.terms.yearly.shape[1] // 2,
    )
    if moves and isinstance(options.method, Automatic):
        options = replace(options, method=Stretched(**vars(options.method)))
    table, options = _at_todays_level(table, options, as_it_is.options, history, levelled.values)
    data_set, options = prepare(table, options)
    recorded = as_it_is.data_set.table
    notes = (*as_it_is.notes, *_course_notes(recorded, levelled.past, course))
    return PreparedHistory(replace(data_set, as_recorded=recorded), options, course, notes)


def why_no_history(table: Table, is_censored: bool) -> str:
    """Words that end a sentence, or none if its rows can be periods in time."""
    reading = table.reading
    if reading.log is not None or reading.parts or table.counts is not None:
        return "these data are a log or a frequency table"
    if reading.are_records:
        return "these dates repeat or are irregular"
    return "cannot go with classes or censored cells" if table.classes or is_censored else ""


def _shows_time(patterns: RowPatterns) -> bool:
    return patterns.is_series or bool(patterns.cycle) or bool(patterns.trend.any())


def _without_known(table: Table, names: tuple[str, ...]) -> tuple[Table, KnownColumns, np.ndarray]:
    """The inputs up to their last value, the known columns, and those columns' terms by row."""
    for name in names:
        check_choice("column", name, table.names)
    is_known = np.isin(table.names, names)
    if is_known.all():
        raise InputError(f"The table holds only what is given, {quoted(names)}. Include an input.")
    recorded = np.flatnonzero(np.isfinite(table.values[:, ~is_known]).any(axis=1))
    rows = int(recorded[-1]) + 1 if len(recorded) else table.rows
    values = table.values[:, is_known]
    labels = {name: table.labels.get(name, ()) for name in table.names if name in names}
    check_varies = zip(labels, values[:rows].T, strict=True)
    if constant := [
        name for name, cells in check_varies if len(np.unique(cells[cells == cells])) < 2
    ]:
        raise InputError(
            f"The history cannot show the effect of {quoted(constant)}, which never varies."
        )
    known = KnownColumns.of(values[:rows], labels).planning(values[rows:])
    timeline = table.origin.timeline
    is_dated = timeline is not None and timeline.rows == table.rows
    origin = replace(
        table.origin, timeline=timeline.part(0, rows) if timeline and is_dated else None
    )
    kept = tuple(name for name in table.names if name not in names)
    inputs = replace(
        table,
        values=table.values[: rows if names or is_dated else None, ~is_known],
        names=kept,
        labels={name: texts for name, texts in table.labels.items() if name in kept},
        origin=origin,
    )
    return inputs, known, known.standardised(values[: inputs.rows])


def _cycle(table: Table, ranks: np.ndarray, patterns: RowPatterns) -> int | None:
    if timeline := table.origin.timeline:
        period = shown_cycle(ranks, timeline.cycles, _FALSE_CYCLES_WITH_DATES)
    else:
        period = shown_cycle(ranks, [patterns.cycle, 7], _FALSE_CYCLES)
    if period is None:
        return None
    is_seen = ~np.isnan(table.values)
    by_season = members(np.arange(table.rows) % period)
    return period if all(is_seen[rows].any(axis=0).all() for rows in by_season) else None


def _year(table: Table, period: int | None) -> float:
    """A row's length in years, or 0 if it is not known. Undated rows in sevens are days."""
    if timeline := table.origin.timeline:
        return timeline.row_length / YEAR
    return DAY / YEAR if period == 7 else 0.0


def _yearly(rows: int, year: float, is_wanted: bool) -> np.ndarray:
    is_long = is_wanted and rows * year >= _LEAST_YEARS
    count = min(_MOST_HARMONICS, int(0.501 / year)) if is_long else 0
    return harmonics_at(year * np.arange(1.0 - rows, 1), count)


def _history(data_set: DataSet, options: FitOptions, terms: Terms) -> History:
    table = data_set.table
    choices = (options.marginals[name] for name in table.names)
    # A prior or a support is stated for the values as they are.
    has_prior = [
        choice.kind is not None if isinstance(choice, Empirical) else not isinstance(choice, str)
        for choice in choices
    ]
    is_excluded = np.isin(table.names, list(table.labels)) | has_prior
    return History(table.values, data_set.stratum(table.names[0]), terms, is_excluded)


def _at_todays_level(
    table: Table, options: FitOptions, prepared: FitOptions, history: History, values: np.ndarray
) -> tuple[Table, FitOptions]:
    """Whole numbers are rounded again only for a marginal that may need them so."""
    kinds = dict(prepared.kinds)
    generator = np.random.default_rng(0)
    columns = {name: table[name] for name in table.names}
    for name, column, step, is_held in zip(
        kinds, values.T, history.steps, history.is_held, strict=True
    ):
        is_plain = (
            method_name(prepared.marginals[name]) == "empirical" and kinds[name] != "discrete"
        )
        if is_plain and not is_held:
            kinds[name] = "continuous"
        elif step and not is_held:
            column = step * np.floor(column / step + generator.random(len(column)))
        columns[name] = column
    levelled = replace(table, values=np.column_stack(list(columns.values())))
    return levelled, replace(options, kinds=kinds)


def _last_state(data_set: DataSet) -> np.ndarray:
    """The last row's scores, and each column's correlation with the row before."""
    scores = normal_scores(data_set.table.values, data_set.stratum(data_set.table.names[0]))
    memory = _memories(scores).clip(-_MOST_MEMORY, _MOST_MEMORY)
    return np.stack([np.nan_to_num(scores[-1]), memory * ~np.isnan(scores[-1])])


def _memories(centred: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(centred)
    return ratio((centred[1:] * centred[:-1]).sum(axis=0), (centred**2).sum(axis=0))


def _course_notes(table: Table, past: np.ndarray, course: CoursePosterior) -> Iterator[Note]:
    if course.level.moves:
        changes = 1 / past.mean(axis=0) - 1
        largest = [at for at in np.argsort(-np.abs(changes)) if abs(changes[at]) >= 0.005]
        against = (f"{changes[at]:+.0%} in {table.names[at]!r}" for at in largest)
        text = (
            "The level seems to move, so runs go on from today's, with the doubt about its path. "
        )
        text += f"Against the past it is {listing(against, _MOST_NAMED)}. " if largest else ""
        remedy = "average stretch of the past, give " + Setting("outlook", "long-run") + "."
        if table.origin.timeline:
            yield info("level-moves", text + "For an " + remedy)
        else:
            yield caution(
                "level-moves", text + "If the rows are not in time order, or for an " + remedy
            )
    if course.harmonics:
        yield info("yearly-cycle", "The history shows a yearly cycle, which runs go on with.")
    if known := course.known.names:
        text = f"The inputs' levels follow {quoted(known)}, which must be known in advance."
        yield info("given-columns", text, columns=known)
