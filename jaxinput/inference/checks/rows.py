"""What the order of the rows shows: sorting, copying, a trend, a cycle or autocorrelation."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from jaxinput.data.table import Table
from jaxinput.inference.checks.evidence import (
    FALSE_ALARM_RATE,
    LEAST_ROWS,
    ratio,
    shortest_cycle,
    standardised,
    threshold,
)
from jaxinput.inference.columns import observed_values
from jaxinput.notes import Note, Setting, caution, read_setting, warning
from jaxinput.runtime.text import listing

LONGEST_ORDER = 32
"""The most lags that an autoregression is given without being asked."""
# Given enough rows anything is significant, but a weaker correlation changes little.
_LEAST_CORRELATION = 0.1
# Long enough for a year of days or a week of hours.
_LONGEST_CYCLE = 400
_LEAST_CYCLES = 3
# A cycle also peaks at multiples of its length, so take the first peak this near the highest.
_NEAR_HIGHEST = 0.7
# Ignoring this much makes an interval a quarter too short, and fitting it needlessly costs little.
# So it counts on weaker evidence, which is all that under a hundred rows can give.
_COSTLY_CORRELATION = 0.3
_COSTLY_ALARM_RATE = 0.01
_MOST_NAMED = 4

_LEAST_RUN = 15
_NEARLY_ALL = 0.9
# More than the hours of a day or the days of a month, which repeat exactly too.
_LEAST_COPIED = 32


class RowPatterns(NamedTuple):
    """What the order of the rows shows. An array has an entry a label, and 0 where it is chance."""

    labels: Sequence[str] = ()
    sorted_by: Sequence[str] = ()
    trend: np.ndarray = np.zeros(0)
    cycles: np.ndarray = np.zeros(0, int)
    """Each cycle's length in rows."""
    peaks: np.ndarray = np.zeros(0)
    """How far the autocorrelation stands out at that length."""
    correlations: np.ndarray = np.zeros((2, 0))
    """At lags 1 and 2."""
    repeating: Sequence[str] = ()
    """The columns that repeat exactly, as a calendar does. They count for nothing above."""

    @property
    def cycle(self) -> int:
        """The commonest length, or 0."""
        return int(np.bincount(self.cycles, self.peaks, 1).argmax())

    @property
    def is_series(self) -> bool:
        """Whether the rows clearly depend on ones near enough for an autoregression to reach."""
        return bool(self.correlations.any()) or 0 < self.cycle < LONGEST_ORDER

    def autocorrelated(self, lag: int = 1) -> list[str]:
        correlation = self.correlations[lag - 1]
        strongest = _strongest(correlation) if correlation.any() else []
        return [f"{self.labels[i]} ({correlation[i]:.2f})" for i in strongest]


def row_patterns(table: Table, ranks: np.ndarray) -> RowPatterns:
    if table.rows < LEAST_ROWS:
        return RowPatterns()
    if keys := _sorted_by(table):
        varies = ~_barely_vary(table)
        names = tuple(np.array(table.names, object)[varies])
        if varies.all() or not names or _sorted_by(Table(table.values[:, varies], names)):
            return RowPatterns(sorted_by=keys)
        patterns = _patterns(table, ranks * varies)
        is_in_time = patterns.is_series or patterns.cycle or patterns.trend.any()
        return patterns if is_in_time else RowPatterns(sorted_by=keys)
    patterns = _patterns(table, ranks)
    if not (patterns.is_series or patterns.cycle):
        return patterns
    longest = min(_LONGEST_CYCLE, table.rows // _LEAST_CYCLES)
    lengths = np.array([shortest_cycle(column, longest) for column in ranks.T])
    if repeating := [
        f"{table.names[i]!r} ({lengths[i]} rows)" for i in np.flatnonzero(lengths > 1)
    ]:
        return _patterns(table, ranks * (lengths < 2))._replace(repeating=repeating)
    return patterns


def _patterns(table: Table, ranks: np.ndarray) -> RowPatterns:
    labels = [repr(name) for name in table.names]
    seen = ~np.isnan(table.values)
    if len(labels) > 1:
        # A pattern too faint in each column can be plain in their sum.
        labels.append("the columns taken together")
        ranks = np.column_stack([ranks, ranks.sum(axis=1)])
        seen = np.column_stack([seen, seen.any(axis=1)])
    trend, residuals = _trends(ranks, seen)
    correlation, evidence = _autocorrelations(np.where(trend != 0, residuals, ranks))
    first = _is_clear(correlation[0], evidence[0]) | _is_costly(correlation[0], evidence[0])
    # The second lag is a rarer sign, so it gets a small part of the false alarms.
    clear = [first, _is_clear(correlation[1], 0.8 * evidence[1])]
    return RowPatterns(labels, (), trend, *_cycles(correlation, evidence), correlation[:2] * clear)


def row_notes(patterns: RowPatterns, as_series: bool) -> Iterator[Note]:
    if patterns.sorted_by:
        yield caution(
            "sorted-rows",
            f"The rows are sorted by {listing(patterns.sorted_by, _MOST_NAMED)}. That does not "
            "harm the fit, but it hides any trend, cycle or autocorrelation: give the rows in "
            "time order to have those checked. If the column is a clock or a counter, leave it "
            "out with " + read_setting("columns") + ".",
        )
    if patterns.repeating:
        yield warning(
            "repeated-values",
            f"The values repeat exactly in {listing(patterns.repeating, _MOST_NAMED)}, but the "
            "fit takes them as random. If such a column names the season, give it to "
            + Setting("season")
            + ". If rows were copied, intervals are too narrow: keep one copy.",
        )
    labels = patterns.labels
    if (trend := patterns.trend).any():
        trending = [
            f"{labels[i]} ({'rising' if trend[i] > 0 else 'falling'})" for i in _strongest(trend)
        ]
        yield warning(
            "trend",
            f"The rows show a trend in {listing(trending, _MOST_NAMED)}. The fit describes the "
            "average of the whole history, which may be unlike the future. Fit only the recent "
            "rows, or take the trend out first.",
        )
    if commonest := patterns.cycle:
        length = patterns.cycles
        periodic = [
            labels[i] if length[i] == commonest else f"{labels[i]} ({length[i]} rows)"
            for i in sorted(_strongest(patterns.peaks), key=lambda i: length[i] != commonest)
        ]
        yield warning(
            "periodic",
            f"The rows are periodic, with a cycle of about {commonest} rows, in "
            f"{listing(periodic, _MOST_NAMED)}. Simulated rows do not keep in step with it. To "
            "give each part of the cycle its own marginals, "
            "use " + Setting("period", commonest) + ".",
            period=commonest,
        )
    lag, other = (1, "next") if patterns.autocorrelated() else (2, "next but one")
    correlated = patterns.autocorrelated(lag)
    if correlated and not as_series:
        effect = (
            "intervals are too narrow and simulated runs lack the data's high and low spells"
            if patterns.correlations[lag - 1].max() > 0
            else "simulated runs lack the data's alternation of high and low"
        )
        yield warning(
            "autocorrelated",
            f"The rows are autocorrelated: each is correlated with the {other} in "
            f"{listing(correlated, _MOST_NAMED)}. The fit takes rows as independent, so {effect}. "
            "Use "
            + Setting("dependence", "varta")
            + ", on the columns that matter if there are hundreds.",
            lag=lag,
        )


def _trends(ranks: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's correlation with the row number, or 0 if it may be chance; and residuals."""
    position = np.arange(len(ranks))[:, None]
    time = (position - (position * seen).sum(axis=0) / seen.sum(axis=0)) * seen
    terms = ranks * time
    time_squares = (time**2).sum(axis=0)
    total = terms.sum(axis=0)
    scale = (ranks**2).sum(axis=0) * time_squares
    residuals = ranks - time * ratio(total, time_squares)
    # An autocorrelated column wanders further by chance.
    memory = ratio((residuals[1:] * residuals[:-1]).sum(axis=0), (residuals**2).sum(axis=0))
    memory = np.clip(memory, 0, 1)
    evidence = standardised(total, scale / seen.sum(axis=0), (terms**2).sum(axis=0))
    correlation = ratio(total, np.sqrt(scale))
    is_trend = _is_clear(correlation, evidence * np.sqrt((1 - memory) / (1 + memory)))
    return correlation * is_trend, residuals


def _autocorrelations(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Correlations at lags 1, 2, …, and each in standard errors, both as (lags, columns)."""
    rows = len(series)
    lags = min(_LONGEST_CYCLE, rows // _LEAST_CYCLES) + 1
    size = 1 << (rows + lags).bit_length()

    def lagged_products(columns: np.ndarray) -> np.ndarray:
        spectra = (np.abs(np.fft.rfft(column, size)) ** 2 for column in columns.T)
        return np.column_stack([np.fft.irfft(power)[1 : lags + 1].copy() for power in spectra])

    totals = lagged_products(series)
    squares = (series**2).sum(axis=0)
    evidence = standardised(totals, squares**2 / rows, lagged_products(series**2))
    return ratio(totals, squares), evidence


def _is_clear(correlation: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Half the false-alarm rate goes to the last series, the sum, and half to all the others."""
    series = evidence.shape[-1]
    tests = 4 * evidence.size // series
    bars = np.append(np.full(series - 1, threshold(tests * (series - 1))), threshold(tests))
    return (np.abs(evidence) > bars) & (np.abs(correlation) >= _LEAST_CORRELATION)


def _is_costly(correlation: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    others = len(evidence) - 1
    tests = np.append(np.full(others, 2 * others), 2 if others else 1)
    return (evidence > -ndtri(_COSTLY_ALARM_RATE / tests)) & (correlation >= _COSTLY_CORRELATION)


def _cycles(correlation: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cycle is a peak in the autocorrelation that stands clear of 0 and of the dip before it."""
    rise = correlation - np.maximum(np.minimum.accumulate(correlation), 0)
    # Bartlett's formula: correlation at shorter lags makes chance peaks higher.
    inflation = np.sqrt(1 + 2 * (np.cumsum(correlation**2, axis=0) - correlation**2))
    clear = _is_clear(rise, evidence * ratio(rise, correlation) / inflation) & (rise > 0)
    is_peak = (correlation[1:-1] >= correlation[:-2]) & (correlation[1:-1] >= correlation[2:])
    peaks = rise[1:-1] * (is_peak & clear[1:-1])
    height = peaks.max(axis=0)
    length = 2 + (peaks >= _NEAR_HIGHEST * height).argmax(axis=0)
    # Rows that alternate are reported as autocorrelation.
    return length, height * (length > 2)


def _strongest(effects: np.ndarray) -> list[int]:
    """The series with an effect, largest first. The sum leads where few columns show it alone."""
    columns = sorted(np.flatnonzero(effects[:-1]).tolist(), key=lambda i: -abs(effects[i]))
    names_sum = effects[-1] != 0 and len(columns) < len(effects) / 10
    return [len(effects) - 1, *columns] if names_sum else columns


def _sorted_by(table: Table) -> list[str]:
    """What the rows are sorted by, if anything, as it reads in a sentence."""
    labels = [repr(name) for name in table.names]
    tests = 2 * len(table.names)
    columns = (observed_values(table, name) for name in table.names)
    orders = [_order(column, tests) for column in columns]
    if keys := [label for label, order in zip(labels, orders, strict=True) if order == "sorted"]:
        return keys
    # Adding up in another order, or in a spreadsheet, rounds differently.
    totals = np.frexp(np.nansum(table.values, axis=1))
    if _order(np.ldexp(totals[0].round(9), totals[1]), 10 * tests) == "sorted":
        return ["their total"]
    return [f"{label} within groups" for label, order in zip(labels, orders, strict=True) if order]


def copied_rows(table: Table) -> int:
    """The number of rows, if the table is two or more copies of many different ones; or 0."""
    cells = np.nan_to_num(table.values, nan=np.inf).tobytes()
    row_size = len(cells) // table.rows
    length, left = divmod(cells.find(cells[: table.rows // 2 * row_size], row_size), row_size)
    if left or length < _LEAST_COPIED or cells[length * row_size :] != cells[: -length * row_size]:
        return 0
    different = {cells[row * row_size : (row + 1) * row_size] for row in range(length)}
    return length if len(different) >= _LEAST_COPIED and 2 * length <= table.rows else 0


def _barely_vary(table: Table) -> np.ndarray:
    """Which columns would leave the other rows in their order, even if the table were so sorted."""
    columns = (observed_values(table, name) for name in table.names)
    counts = (np.unique(column, return_counts=True)[1] for column in columns)
    return np.array([repeats.max(initial=0) > _NEARLY_ALL * repeats.sum() for repeats in counts])


def _order(observed: np.ndarray, tests: int) -> str | None:
    steps = np.diff(observed)
    against, along = sorted([(steps > 0).sum(), (steps < 0).sum()])
    # A smooth series also turns rarely, but it goes both ways about as often.
    in_runs = along >= _LEAST_RUN * max(against, 2)
    if not along or (against and not in_runs and _LEAST_RUN * (against + along) > len(steps)):
        return None
    ties = np.unique(observed, return_counts=True)[1]
    if not against or (against + along == len(ties) - 1 and not in_runs):
        # Each value's rows are together: in the values' order, or in any, as by a label.
        log_ways = gammaln(ties + 1).sum() + (gammaln(len(ties) + 1) if against else 0)
        is_clear = log_ways - gammaln(len(observed) + 1) < np.log(FALSE_ALARM_RATE / tests)
        return "sorted" if is_clear else None
    # The hour of the day is in sorted runs too, but in many more of them than it has values.
    return "grouped" if in_runs and 2 * against <= len(ties) else None
