"""Notes on a fitted time series: what it is, and what it misses of the data."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import fdtri

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags
from jaxinput.inference.checks.evidence import FALSE_ALARM_RATE, ratio
from jaxinput.inference.checks.rows import RowPatterns
from jaxinput.inference.rows import Rows
from jaxinput.inference.series.own_lag_chain import block_rows
from jaxinput.inference.series.posterior import SerialPosterior
from jaxinput.models.series import entry_name, lagged_pearson
from jaxinput.notes import Note, caution, info, warning
from jaxinput.numerics.autoregression import own_coefficients
from jaxinput.numerics.staircase import Staircase, hermite_coefficients
from jaxinput.text import counted, listing

_MOST_NAMED = 4
_FEW_EFFECTIVE_ROWS = 20
_STRETCHES = 12
_LEAST_EXCESS = 2.0
_LEAST_SHARED_MISS = 0.1
_STEPS, _TERMS = 500, 40
_LEAST_MISS, _MISS_ERRORS = 0.15, 5


def series_notes(rows: Rows, posterior: SerialPosterior, scores: np.ndarray) -> Iterator[Note]:
    """``scores`` is one state of the latent scores, with the gaps filled in."""
    names, process = rows.table.names, posterior.best
    doubt = np.asarray(posterior.shifts, float).var(axis=0)
    effective = np.where(doubt > 0, ratio(np.ones_like(doubt), doubt), np.inf)
    yield _description(names, rows.table.rows, process, rows.patterns, effective)
    if thin := [names[i] for i in np.argsort(effective) if effective[i] < _FEW_EFFECTIVE_ROWS]:
        yield (
            warning(
                "few-effective-rows",
                f"The rows are worth fewer than {_FEW_EFFECTIVE_ROWS} independent ones for "
                f"{listing(map(repr, thin), _MOST_NAMED)}. The data may not have shown the whole "
                "range, so intervals can still be too narrow. Collect a longer history.",
                columns=tuple(thin),
            )
        )
    yield from _memory_note(names, process, scores)
    if isinstance(process, OwnLags):
        yield from _shared_memory_note(process, scores)
    if rows.seasons is None:
        values = np.where([name in rows.bounds for name in names], 0, rows.table.values)
        yield from _pearson_note(names, values, process, np.minimum(effective, len(values)))


def _description(
    names: Sequence[str],
    rows: int,
    process: Autoregressive | OwnLags,
    patterns: RowPatterns,
    effective: np.ndarray,
) -> Note:
    found = patterns.autocorrelated()
    opening = "The rows are autocorrelated, and are" if patterns.is_series else "The rows are"
    each = f" Each is correlated with the next in {listing(found, _MOST_NAMED)}." if found else ""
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
        f"{each} In the model {kind}. For the mean of {names[least]!r}, the {rows:,} rows are "
        f"worth about {counted(worth, 'independent one')}. If they are not in time order, "
        'use `dependence="gaussian"`.',
        order=process.order,
    )


def _memory_note(
    names: Sequence[str], process: Autoregressive | OwnLags, scores: np.ndarray
) -> Iterator[Note]:
    """Compare the errors' means over long stretches with those over the blocks that draws use."""
    order, rows = process.order, scores.shape[1]
    past = (scores[:, order - lag : rows - lag] for lag in range(1, order + 1))
    if isinstance(process, OwnLags):
        terms = zip(own_coefficients(np.asarray(process.partials)), past, strict=True)
        errors, block = scores[:, order:] - sum(a[:, None] * z for a, z in terms), block_rows(rows)
    else:
        terms = zip(np.asarray(process.coefficients), past, strict=True)
        errors, block = scores[:, order:] - sum(a @ z for a, z in terms), 1
    each = (rows - order) // (block * _STRETCHES)
    if each < 2:
        return
    means = errors[:, : _STRETCHES * each * block].reshape(-1, _STRETCHES, each, block).mean(axis=3)
    between = each * means.mean(axis=2).var(axis=1, ddof=1)
    bar = fdtri(_STRETCHES - 1, _STRETCHES * (each - 1), 1 - FALSE_ALARM_RATE / len(names))
    clear = ratio(between, means.var(axis=2, ddof=1).mean(axis=1)) > bar
    excess = clear * ratio(between, means.var(axis=(1, 2), ddof=1))
    if found := [repr(names[i]) for i in np.argsort(-excess) if excess[i] > _LEAST_EXCESS]:
        yield (
            warning(
                "long-memory",
                "The level drifts more slowly than the model can follow in "
                f"{listing(found, _MOST_NAMED)}, so intervals are still too narrow, by a factor of "
                f"up to about {np.sqrt(excess.max()):.1f} for a mean. Model a long cycle with "
                "`period=…` or `season=…`, fit only the recent rows, or raise "
                "`TimeSeries(order=…)`.",
            )
        )


def _shared_memory_note(process: OwnLags, scores: np.ndarray) -> Iterator[Note]:
    varying = scores.any(axis=1)
    total = scores.sum(axis=0) - scores.sum(axis=0).mean()
    observed = np.array([total[k:] @ total[: len(total) - k] for k in range(process.order + 1)])
    fitted = process.autocorrelations(process.order) @ varying @ varying
    observed, fitted = ratio(observed, observed[0]), ratio(fitted, fitted[0])
    lag = int((observed - fitted).argmax())
    if observed[lag] - fitted[lag] > max(_LEAST_SHARED_MISS, 4 / len(total) ** 0.5):
        yield (
            warning(
                "cross-lags-missed",
                "The columns share their high and low spells more than the model's do: at lag "
                f"{lag} their sum's autocorrelation is {observed[lag]:.2f}, and the model's "
                f"{fitted[lag]:.2f}. If the simulation turns on totals over several rows, fit the "
                "total, or a few columns with TimeSeries(cross_lags=True).",
            )
        )


def _pearson_note(
    names: Sequence[str],
    values: np.ndarray,
    process: Autoregressive | OwnLags,
    effective: np.ndarray,
) -> Iterator[Note]:
    """At lags 0 and 1. The model's come from Mehler's series on the data's own marginals."""
    observed = np.stack([lagged_pearson(values, lag) for lag in (0, 1)])
    staircases = [_staircase(column[~np.isnan(column)]) for column in values.T]
    spreads = np.sqrt([steps.variance for steps in staircases])
    hermite = ratio(hermite_coefficients(staircases).T[:_TERMS], spreads)
    base = process.autocorrelations(1)
    fitted = sum(np.outer(own, own) * base ** (k + 1) for k, own in enumerate(hermite))
    miss = np.abs(observed - fitted)
    miss[0] = np.triu(miss[0], 1)
    errors = np.abs(np.arctanh(0.999 * observed) - np.arctanh(0.999 * np.clip(fitted, -1, 1)))
    clear = errors * np.sqrt(np.maximum.outer(effective, effective)) > _MISS_ERRORS
    entries = sorted(np.argwhere(clear & (miss > _LEAST_MISS)).tolist(), key=lambda at: -miss[*at])
    if found := [
        f"{entry_name(names, (k, i, j))} ({fitted[k, i, j]:.2f} where the data have "  # type: ignore
        f"{observed[k, i, j]:.2f})"
        for k, i, j in entries
    ]:
        yield (
            caution(
                "pearson-missed",
                "The fit follows the ranks, and misses the data's Pearson correlation of "
                f"{listing(found, 2)}. To match those instead, in a model that carries no "
                "uncertainty, use jaxinput.models.match_pearson(posterior.model, "
                "posterior.observations).",
            )
        )


def _staircase(observed: np.ndarray) -> Staircase:
    """The values in order, with neighbours pooled if they are many."""
    groups = np.array_split(np.sort(observed), min(len(observed), _STEPS))
    sizes = np.array([len(group) for group in groups], float)
    return Staircase.from_table(np.array([group.mean() for group in groups]), sizes)
