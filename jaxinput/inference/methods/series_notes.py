"""Notes on a fitted time series: what it is, and what it misses of the data."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxinput.dependence.autoregressive import Autoregressive, OwnLags
from jaxinput.inference.checks.evidence import Flaw, ratio
from jaxinput.inference.methods.series_posterior import SerialPosterior
from jaxinput.inference.rows import Rows
from jaxinput.models.matching import entry_name
from jaxinput.models.series import lagged_pearson
from jaxinput.models.staircases import Staircase, hermite_coefficients
from jaxinput.notes import Note, Setting, caution, info, warning
from jaxinput.runtime.text import counted, listing

_MOST_NAMED = 4
_FEW_EFFECTIVE_ROWS = 20
_LEAST_SHARED_MISS = 0.1
_STEPS = 500
_TERMS = 40
_LEAST_MISS = 0.15
_MISS_ERRORS = 5


def series_notes(rows: Rows, posterior: SerialPosterior) -> Iterator[Note]:
    effective = _effective_rows(posterior)
    yield _description(rows, posterior.best, effective)
    yield from thin_series_notes(rows.table.names, effective)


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


def series_flaws(rows: Rows, posterior: SerialPosterior, scores: np.ndarray) -> Iterator[Flaw]:
    """What the process misses of the data, judged on one complete state of the latent scores."""
    names = rows.table.names
    process = posterior.best
    if isinstance(process, OwnLags):
        yield from _shared_memory_flaw(process, scores)
    if rows.seasons is None:
        values = np.where([name in rows.bounds for name in names], 0, rows.table.values)
        effective = np.minimum(_effective_rows(posterior), len(values))
        yield from _pearson_flaw(names, values, process, effective)


def _effective_rows(posterior: SerialPosterior) -> np.ndarray:
    doubt = np.asarray(posterior.shifts, float).var(axis=0)
    return np.where(doubt > 0, ratio(np.ones_like(doubt), doubt), np.inf)


def _description(rows: Rows, process: Autoregressive | OwnLags, effective: np.ndarray) -> Note:
    names = rows.table.names
    patterns = rows.patterns
    correlated = patterns.autocorrelated()
    opening = "The rows are autocorrelated, and are" if patterns.is_series else "The rows are"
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


def _pearson_flaw(
    names: Sequence[str],
    values: np.ndarray,
    process: Autoregressive | OwnLags,
    effective: np.ndarray,
) -> Iterator[Flaw]:
    """Compare Pearson correlations at lags 0 and 1. The model's come from Mehler's series."""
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
