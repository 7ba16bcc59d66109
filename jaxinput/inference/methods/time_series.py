"""Fit the dependence of a table whose rows may be a time series, or come in seasons."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference.chains import BLOCK, ChainLimits, Trace, run_chains
from jaxinput.inference.checks.rows import RowPatterns
from jaxinput.inference.clusters import Clusters, fit_clusters
from jaxinput.inference.dependence_fitting import (
    DEPENDENCES,
    Automatic,
    DependenceChoice,
    fit_dependence,
)
from jaxinput.inference.free_columns import free_columns
from jaxinput.inference.gaussian import MOST_INPUTS, GaussianPosterior, RankGibbs
from jaxinput.inference.posterior import Fitted
from jaxinput.inference.ranks import rank
from jaxinput.inference.series import own_lag_chain, remarks
from jaxinput.inference.series.draws import as_posterior, full_draws, own_lag_draws
from jaxinput.inference.series.latent import Intervals
from jaxinput.inference.series.orders import Structure, choose_structure, longest_order
from jaxinput.inference.series.own_lag_chain import OwnLagSampler
from jaxinput.inference.series.seasons import Rows
from jaxinput.inference.series.spells import with_spells_held
from jaxinput.inference.series.var_gibbs import VarSampler
from jaxinput.inference.vine_wishart import VineWishart, fit_edges
from jaxinput.numerics.arrays import to_device
from jaxinput.text import counted

NAMED_DEPENDENCES = (*DEPENDENCES, "clusters", "varta")
_LEAST_ROWS, _ROWS_A_LAG = 10, 3
_MOST_COEFFICIENTS = 200


@dataclass(frozen=True)
class TimeSeries:
    """Options for fitting the rows as a time series (VARTA). What is left as None is chosen.

    ``order`` is the number of past rows that a row depends on. With ``cross_lags`` a column
    depends on every column's past, and without only on its own. ``max_sweeps`` is as for
    :class:`RankGibbs`.
    """

    order: int | None = None
    cross_lags: bool | None = None
    max_sweeps: int | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            check_count("The order", self.order)
        if self.cross_lags not in (None, True, False):
            raise InputError(f"cross_lags must be True, False or None, not {self.cross_lags!r}.")
        if self.max_sweeps is not None:
            check_count("max_sweeps", self.max_sweeps, minimum=2 * BLOCK)


def fit_rows(
    key: PRNGKeyArray,
    rows: Rows,
    choice: DependenceChoice | Clusters | TimeSeries | VineWishart,
    patterns: RowPatterns,
) -> Fitted:
    if isinstance(choice, VineWishart):
        return fit_edges(key, rows, choice)
    if isinstance(choice, str):
        check_choice("dependence", choice, NAMED_DEPENDENCES)
    if choice == "clusters" or isinstance(choice, Clusters):
        options = choice if isinstance(choice, Clusters) else Clusters()
        return fit_clusters(key, rows.levelled, options, rows.censored_ranks())
    is_automatic = choice == "auto" or isinstance(choice, Automatic)
    is_narrow = len(rows.table.names) <= MOST_INPUTS
    limit = getattr(choice, "max_sweeps", None)
    if isinstance(choice, TimeSeries):
        return _fit_series(key, rows, choice, patterns)
    if choice == "varta" or (is_automatic and is_narrow and patterns.is_series):
        return _fit_series(key, rows, TimeSeries(max_sweeps=limit), patterns)
    is_gaussian = is_automatic or choice == "gaussian" or isinstance(choice, RankGibbs)
    if rows.seasons is not None and is_gaussian and is_narrow:
        return _fit_within_seasons(key, rows, limit)
    return fit_dependence(key, rows.levelled, choice, rows.censored_ranks())


def _fit_series(
    key: PRNGKeyArray, rows: Rows, options: TimeSeries, patterns: RowPatterns
) -> Fitted:
    table = rows.levelled
    _check_fittable(table, options, patterns)
    free, embedding, notes = _sampled_columns(rows)
    if not free:
        return fit_dependence(key, table, "independent", {})
    intervals = Intervals.from_shares(*rows.shares(free))
    seen = np.asarray(intervals.seen)
    cycle = patterns.cycle if rows.seasons is None else len(rows.seasons.calendar)
    structure = _structure(intervals, seen, options, cycle)
    if options.max_sweeps is None:
        intervals, held = with_spells_held(intervals, [table.names[i] for i in free], cycle)
        notes = [*notes, *held]
    sampler = (VarSampler if structure.cross_lags else OwnLagSampler)(intervals, structure.order)
    # Drawing a score costs about as much as twenty of the residuals that it moves.
    work = seen.size * (20 + (structure.order + 1) * (len(free) if structure.cross_lags else 1))
    limits = ChainLimits(max_sweeps=options.max_sweeps)
    trace, convergence, doubts = run_chains(sampler, key, limits, work / 5)

    recorded, snapshots = (part.reshape(-1, *part.shape[2:]) for part in trace)
    if structure.cross_lags:
        draws = full_draws(recorded, embedding)
    else:
        draws = own_lag_draws(recorded, embedding, snapshots)
    season = np.zeros(table.rows, int) if rows.seasons is None else rows.seasons.of_row
    posterior = as_posterior(draws, embedding, snapshots[-1], seen, season)
    found = remarks.series_notes(rows, posterior, patterns, embedding @ snapshots[-1])
    return posterior, convergence, [*found, *notes, *doubts]


def _fit_within_seasons(key: PRNGKeyArray, rows: Rows, max_sweeps: int | None) -> Fitted:
    """Ranks in different seasons cannot be compared, so this is a series of order 0."""
    free, embedding, notes = _sampled_columns(rows)
    if len(free) < 2:
        return fit_dependence(key, rows.levelled, "gaussian", {})
    sampler = OwnLagSampler(Intervals.from_shares(*rows.shares(free)), 0)
    limits = ChainLimits(max_sweeps=max_sweeps)
    trace, convergence, doubts = run_chains(sampler, key, limits, 2 * len(free) * rows.table.rows)
    factors = embedding @ own_lag_chain.unpacked(trace.draws)[-1]
    matrices = factors @ factors.swapaxes(-1, -2) + np.diag(~embedding.any(axis=1))
    posterior = GaussianPosterior.from_trace(Trace(matrices, embedding @ trace.scores))
    return jax.tree.map(to_device, posterior), convergence, [*notes, *doubts]


def _sampled_columns(rows: Rows) -> tuple[list[int], np.ndarray, list[str]]:
    ranks = [rank(column) for column in rows.levelled.values.T]
    free = free_columns(rows.levelled, ranks, rows.bounds)
    return free.positions, free.embedding, free.notes


def _structure(
    intervals: Intervals, seen: np.ndarray, options: TimeSeries, cycle: int
) -> Structure:
    scores = np.where(seen, np.asarray(intervals.guess, float), np.nan).T
    scores = np.nan_to_num((scores - np.nanmean(scores, axis=0)) / np.nanstd(scores, axis=0))
    rows, inputs = scores.shape
    most = int(options.order or longest_order(rows, cycle))
    orders = range(most if options.order else 1, most + 1)
    structure = choose_structure(scores, orders, options.cross_lags)
    coefficients = inputs * structure.order
    if structure.cross_lags and coefficients > min(_MOST_COEFFICIENTS, rows // _ROWS_A_LAG):
        raise InputError(
            f"Cross-lags would give each column {coefficients:,} coefficients, and {rows:,} rows "
            f"allow {min(_MOST_COEFFICIENTS, rows // _ROWS_A_LAG)}. Use fewer columns, a lower "
            "order or cross_lags=False."
        )
    return structure


def _check_fittable(table: Table, options: TimeSeries, patterns: RowPatterns) -> None:
    if len(table.names) > MOST_INPUTS:
        raise InputError(
            f"A time series is limited to {MOST_INPUTS} columns, and this table has "
            f"{len(table.names):,}. Pick fewer with --columns."
        )
    needed = max(_LEAST_ROWS, _ROWS_A_LAG * (options.order or 1))
    if table.rows < needed:
        raise InputError(
            f"A time series of order {options.order or 1} takes at least {counted(needed, 'row')}, "
            f"and there are {table.rows:,}. Lower --order, or use --dependence gaussian."
        )
    if patterns.sorted_by:
        raise InputError(
            f"The rows are sorted by {patterns.sorted_by[0]}, so they are not a time series. Give "
            "them in time order, or leave a clock or a counter out with --columns."
        )
