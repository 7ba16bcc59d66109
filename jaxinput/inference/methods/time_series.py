"""Fit the rows as a time series (VARTA): the options, the choice of order, and the notes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.dependence.autoregressive import OwnLags
from jaxinput.errors import InputError, check_count
from jaxinput.inference.chains import ChainLimits, run_chains
from jaxinput.inference.checks.evidence import Flaw, ratio
from jaxinput.inference.checks.rows import LONGEST_ORDER
from jaxinput.inference.data_set import DataSet
from jaxinput.inference.methods.base import DependenceMethod, Fitted, Independence
from jaxinput.inference.methods.gaussian import MOST_INPUTS
from jaxinput.inference.methods.series_posterior import Process, SerialPosterior, series_posterior
from jaxinput.inference.methods.series_samplers import OwnLagSampler, ScoreIntervals, VarSampler
from jaxinput.inference.methods.spells import with_spells_held
from jaxinput.models.matching import entry_name
from jaxinput.models.series import lagged_pearson
from jaxinput.models.staircases import Staircase, hermite_coefficients
from jaxinput.notes import Note, Setting, caution, info, read_setting, warning
from jaxinput.numerics.autoregression import block_toeplitz, persistence, step_up, yule_walker
from jaxinput.runtime.text import counted, listing

_LEAST_ROWS = 10
_ROWS_A_LAG = 3
_MOST_COEFFICIENTS = 200

# A full autoregression has inputs × order coefficients a column, and needs rows for each.
_MOST_CHOSEN_COEFFICIENTS = 64
_ROWS_A_COEFFICIENT = 10
# Nearer to a random walk, too few of a full autoregression's proposals are stationary.
_MOST_PERSISTENCE = 0.995

_MOST_NAMED = 4
_FEW_EFFECTIVE_ROWS = 20
_LEAST_SHARED_MISS = 0.1
_STEPS = 500
_TERMS = 40
_LEAST_MISS = 0.15
_MISS_ERRORS = 5


@dataclass(frozen=True)
class TimeSeries(DependenceMethod):
    """Options for fitting the rows as a time series (VARTA). What is left as None is chosen.

    The rows' normal scores are a Gaussian autoregression, and every draw is stationary. The fit
    works on ranks: a tie, a censored value or a gap has a range of scores, and is redrawn within it
    given its neighbours in time. It takes up to 300 columns and at least 10 rows, with 3 for each
    lag. Sorted rows are refused.

    With cross-lags, the order is chosen by Schwarz's criterion, and draws come from Gibbs sampling
    under a weak conjugate prior. With own lags, it is chosen by Hannan and Quinn's, or is longer if
    one column clearly needs it. Draws are then Burg's estimate under random weights on blocks of
    √rows / 2 rows: a bootstrap, which is exact only for long series.

    A stretch of a slow series can sit wholly high or low. So each draw also has a mean and a scale
    for each column's scores, and its row weights are tilted to match before the marginals are
    fitted. Negative autocorrelation narrows an interval in the same way, and a level that drifts
    more slowly than the process can follow widens it. ``conjugate_exponential`` and
    ``bayesian_gamma`` follow the tilt only in part, so use ``exponential`` or ``gamma``.

    Args:
        order: The number of past rows that a row depends on. A chosen order is at most 1.2 ×
            rows^⅓, or one more than a cycle's length, and never above 32.
        cross_lags: Whether a column depends on every column's past, or only on its own. They are
            chosen if they predict better, and each column has at most 64 coefficients and 10 rows
            for each.
        max_sweeps: The most sweeps of each chain. By default, in a table of 30,000 cells or more,
            the scores of a very long spell of one value are held at their mean so that the chains
            can agree. Setting this samples them instead.

    Raises:
        InputError: If an option is out of range.
    """

    order: int | None = None
    cross_lags: bool | None = None
    max_sweeps: int | None = None
    fits_a_group: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.order is not None:
            check_count("The order", self.order)
        if self.cross_lags not in (None, True, False):
            raise InputError(f"cross_lags must be True, False or None, not {self.cross_lags!r}.")
        # The chains' limits check their own value.
        ChainLimits(max_sweeps=self.max_sweeps)

    def fit(self, key: PRNGKeyArray, rows: DataSet) -> Fitted:
        _check_fittable(rows, self.order or 1)
        if not rows.free.positions:
            return Independence().fit(key, rows)
        free = rows.free.positions
        intervals = ScoreIntervals.from_shares(*rows.shares(free))
        seen = np.asarray(intervals.seen)
        cycle = rows.patterns.cycle if rows.seasons is None else len(rows.seasons.calendar)
        order, cross_lags = _structure(intervals, self, cycle)
        flaws = []
        if self.max_sweeps is None:
            names = [rows.table.names[position] for position in free]
            intervals, flaws = with_spells_held(intervals, names, cycle)
        sampler = (VarSampler if cross_lags else OwnLagSampler)(intervals, order)
        # Drawing a score costs about as much as twenty of the residuals that it moves.
        work = seen.size * (20 + (order + 1) * (len(free) if cross_lags else 1))
        limits = ChainLimits(max_sweeps=self.max_sweeps)
        trace, convergence = run_chains(sampler, key, limits, work / 5)

        recorded, snapshots = trace.pooled()
        posterior = series_posterior(rows, recorded, snapshots, seen, cross_lags)
        process = posterior.best
        effective = _effective_rows(posterior)
        thin = thin_series_notes(rows.table.names, effective)
        notes = [_description(rows, process, effective), *thin, *rows.free.notes]
        if isinstance(process, OwnLags):
            flaws += _shared_memory_flaw(process, rows.free.embedding @ snapshots[-1])
        if rows.seasons is None:
            flaws += _pearson_flaw(rows, process, np.minimum(effective, rows.table.rows))
        return Fitted(posterior, convergence, notes, snapshots, flaws=flaws)

    def with_max_sweeps(self, max_sweeps: int) -> "TimeSeries":
        return replace(self, max_sweeps=max_sweeps)


class LagStructure(NamedTuple):
    order: int
    cross_lags: bool


def _structure(intervals: ScoreIntervals, options: TimeSeries, cycle: int) -> LagStructure:
    scores = np.where(intervals.seen, np.asarray(intervals.guess, float), np.nan).T
    scores = np.nan_to_num((scores - np.nanmean(scores, axis=0)) / np.nanstd(scores, axis=0))
    rows, inputs = scores.shape
    most = int(options.order or _longest_order(rows, cycle))
    orders = range(most if options.order else 1, most + 1)
    structure = choose_structure(scores, orders, options.cross_lags)
    coefficients = inputs * structure.order
    allowed = min(_MOST_COEFFICIENTS, rows // _ROWS_A_LAG)
    if structure.cross_lags and coefficients > allowed:
        raise InputError(
            f"Cross-lags would give each column {coefficients:,} coefficients, and {rows:,} rows "
            f"allow {allowed}. Use fewer columns, a lower order or cross_lags=False."
        )
    return structure


def _check_fittable(rows: DataSet, order: int) -> None:
    table = rows.table
    if len(table.names) > MOST_INPUTS:
        raise InputError(
            f"A time series is limited to {MOST_INPUTS} columns, and this table has "
            f"{len(table.names):,}. Pick fewer with " + read_setting("columns") + "."
        )
    needed = max(_LEAST_ROWS, _ROWS_A_LAG * order)
    if table.rows < needed:
        raise InputError(
            f"A time series of order {order} takes at least {counted(needed, 'row')}, "
            f"and there are {table.rows:,}. Lower "
            + Setting("order", call="TimeSeries")
            + ", or use "
            + Setting("dependence", "gaussian")
            + "."
        )
    if sorted_by := rows.patterns.sorted_by:
        raise InputError(
            f"The rows are sorted by {sorted_by[0]}, so they are not a time series. Give "
            "them in time order, or leave a clock or a counter out with "
            + read_setting("columns")
            + "."
        )


def _longest_order(rows: int, cycle: int) -> int:
    """More rows can show a longer memory, and a cycle needs lags as long as itself."""
    wanted = max(round(1.2 * rows ** (1 / 3)), cycle + 1 if cycle < LONGEST_ORDER else 0)
    return max(1, min(wanted, rows // 5, LONGEST_ORDER))


def choose_structure(
    scores: np.ndarray, orders: range, cross_lags: bool | None = None
) -> LagStructure:
    """Choose the order and the kind of lags, from standardised (rows, inputs) scores, 0 in a gap.

    Each kind of process takes its best order, and the kind that predicts the columns better by
    Hannan and Quinn's criterion is chosen.
    """
    rows, inputs = scores.shape
    price = 2 * np.log(np.log(max(rows, 16)))
    own_lag_order, own_lag_gain = _own_lag_order(scores, orders, price)
    most = min(_MOST_CHOSEN_COEFFICIENTS, rows // _ROWS_A_COEFFICIENT - 1) // inputs
    affordable = range(orders.start, min(orders.stop, most + 1))
    if cross_lags is False or not (affordable or cross_lags):
        return LagStructure(own_lag_order, False)
    if not affordable:
        return LagStructure(orders.start, True)

    lagged = np.stack([scores[k:].T @ scores[: rows - k] for k in range(affordable.stop)]) / rows
    order = _cross_lag_order(lagged, affordable, rows)
    coefficients, innovation = yule_walker(lagged[: order + 1])
    left = np.maximum(np.diag(innovation) / np.diag(lagged[0]), 1e-9)
    gain = -rows * np.log(left).sum() - price * order * inputs**2
    is_safe = persistence(coefficients) < _MOST_PERSISTENCE
    if inputs == 1 and own_lag_order in affordable:
        return LagStructure(own_lag_order, cross_lags or is_safe)
    if cross_lags or (gain > own_lag_gain and is_safe):
        return LagStructure(order, True)
    return LagStructure(own_lag_order, False)


def _own_lag_order(scores: np.ndarray, orders: range, price: float) -> tuple[int, float]:
    """The best order for the columns together, or a longer one that any column clearly needs."""
    rows, inputs = scores.shape
    lags = np.array(orders)
    gains = -rows * np.cumsum(np.log1p(-(_partial_autocorrelations(scores, orders[-1]) ** 2)), 0)
    gains = gains[lags - 1]
    together = gains.sum(axis=1) - price * inputs * lags
    alone = gains - np.log(rows * inputs**2) * lags[:, None]
    best = max(together.argmax(), alone.argmax(axis=0).max())
    return int(lags[best]), float(together.max())


def _cross_lag_order(lagged: np.ndarray, orders: range, rows: int) -> int:
    """The order by Schwarz's criterion, since ties and gaps falsely suggest further lags."""
    inputs = lagged.shape[-1]
    covariance = block_toeplitz(lagged)
    pivots = np.diag(np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance))))
    log_determinants = 2 * np.log(pivots).reshape(-1, inputs).sum(axis=1)
    return min(orders, key=lambda p: rows * log_determinants[p] + np.log(rows) * p * inputs**2)


def _partial_autocorrelations(scores: np.ndarray, lags: int) -> np.ndarray:
    """Each column's partial autocorrelations up to ``lags``, by the Durbin–Levinson recursion."""
    rows = len(scores)
    sums = np.stack(
        [np.einsum("ti,ti->i", scores[k:], scores[: rows - k]) for k in range(lags + 1)]
    )
    coefficients = sums[:0]
    left = sums[0]
    partials = []
    for lag in range(1, lags + 1):
        explained = (coefficients * sums[lag - 1 : 0 : -1]).sum(axis=0)
        partials.append((sums[lag] - explained) / left)
        coefficients = step_up(coefficients, partials[-1])
        left = left * (1 - partials[-1] ** 2)
    return np.stack(partials)


def thin_series_notes(names: Sequence[str], effective: np.ndarray) -> Iterator[Note]:
    """Warn of columns that are worth few independent rows. ``effective`` gives those numbers."""
    if thin := [names[i] for i in np.argsort(effective) if effective[i] < _FEW_EFFECTIVE_ROWS]:
        yield warning(
            "few-effective-rows",
            f"The rows are worth fewer than {_FEW_EFFECTIVE_ROWS} independent ones for "
            f"{listing(map(repr, thin), _MOST_NAMED)}. The data may not have shown the whole "
            "range, so intervals can still be too narrow. Collect a longer history.",
            columns=tuple(thin),
        )


def _effective_rows(posterior: SerialPosterior) -> np.ndarray:
    doubt = np.asarray(posterior.shifts, float).var(axis=0)
    return np.where(doubt > 0, ratio(np.ones_like(doubt), doubt), np.inf)


def _description(rows: DataSet, process: Process, effective: np.ndarray) -> Note:
    names = rows.table.names
    correlated = rows.patterns.autocorrelated()
    opening = "The rows are autocorrelated, and are" if rows.patterns.is_series else "The rows are"
    named = listing(correlated, _MOST_NAMED)
    each = f" Each is correlated with the next in {named}." if correlated else ""
    past = "the last row" if process.order == 1 else f"the last {process.order:,} rows"
    if len(names) == 1:
        kind = f"a value depends on {past}"
    elif isinstance(process, OwnLags):
        kind = f"a column depends on its own values in {past}, but not on other columns' past"
    else:
        kind = f"a column depends on all the values in {past}"
    least = int(effective.argmin())
    worth = max(1, round(float(f"{min(effective[least], 1e15):.2g}")))
    return info(
        "time-series",
        f"{opening} fitted as a time series of order {process.order}, which intervals allow for."
        f"{each} In the model {kind}. For the mean of {names[least]!r}, the {rows.table.rows:,} "
        f"rows are worth about {counted(worth, 'independent one')}. If they are not in time order, "
        "use " + Setting("dependence", "gaussian") + ".",
        order=process.order,
    )


def _shared_memory_flaw(process: OwnLags, scores: np.ndarray) -> Iterator[Flaw]:
    """What own lags miss of the columns' sum, judged on one complete state of the latent scores."""
    varying = scores.any(axis=1)
    total = scores.sum(axis=0) - scores.sum(axis=0).mean()
    observed = np.array([total[k:] @ total[: len(total) - k] for k in range(process.order + 1)])
    fitted = process.autocorrelations(process.order) @ varying @ varying
    observed = ratio(observed, observed[0])
    fitted = ratio(fitted, fitted[0])
    lag = int((observed - fitted).argmax())
    if observed[lag] - fitted[lag] > max(_LEAST_SHARED_MISS, 4 / len(total) ** 0.5):
        note = warning(
            "cross-lags-missed",
            "The columns share their high and low spells more than the model's do: at lag "
            f"{lag} their sum's autocorrelation is {observed[lag]:.2f}, and the model's "
            f"{fitted[lag]:.2f}. If the simulation turns on totals over several rows, fit the "
            "total, or a few columns with TimeSeries(cross_lags=True).",
        )
        yield Flaw(note, "it misses the high and low spells that the columns share")


def _pearson_flaw(rows: DataSet, process: Process, effective: np.ndarray) -> Iterator[Flaw]:
    """Compare Pearson correlations at lags 0 and 1. The model's come from Mehler's series."""
    names = rows.table.names
    values = np.where([name in rows.bounds for name in names], 0, rows.table.values)
    observed = np.stack([lagged_pearson(values, lag) for lag in (0, 1)])
    staircases = [_staircase(column[~np.isnan(column)]) for column in values.T]
    spreads = np.sqrt([steps.variance for steps in staircases])
    hermite = ratio(hermite_coefficients(staircases).T[:_TERMS], spreads)
    base = process.autocorrelations(1)
    fitted = sum(np.outer(terms, terms) * base ** (k + 1) for k, terms in enumerate(hermite))
    miss = np.abs(observed - fitted)
    miss[0] = np.triu(miss[0], 1)
    errors = np.abs(np.arctanh(0.999 * observed) - np.arctanh(0.999 * np.clip(fitted, -1, 1)))
    clear = errors * np.sqrt(np.maximum.outer(effective, effective)) > _MISS_ERRORS
    entries = sorted(np.argwhere(clear & (miss > _LEAST_MISS)).tolist(), key=lambda at: -miss[*at])
    if misses := [
        f"{entry_name(names, (k, i, j))} ({fitted[k, i, j]:.2f} where the data have "  # type: ignore
        f"{observed[k, i, j]:.2f})"
        for k, i, j in entries
    ]:
        note = caution(
            "pearson-missed",
            "The fit follows the ranks, and misses the data's Pearson correlation of "
            f"{listing(misses, 2)}. To match those instead, in a model that carries no "
            "uncertainty, use jaxinput.models.match_pearson(posterior.model, "
            "posterior.observations).",
        )
        yield Flaw(note)


def _staircase(observed: np.ndarray) -> Staircase:
    """The values in order, with neighbours pooled if they are many."""
    groups = np.array_split(np.sort(observed), min(len(observed), _STEPS))
    sizes = np.array([len(group) for group in groups], float)
    return Staircase.from_table(np.array([group.mean() for group in groups]), sizes)
