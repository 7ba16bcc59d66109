"""Notes on what the data hold that the user should know before trusting a fit."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxinput.data.frequencies import typical_rows
from jaxinput.data.table import Table
from jaxinput.inference.checks.evidence import centred_ranks, ratio, threshold
from jaxinput.inference.columns import observed_values
from jaxinput.notes import Note, caution, info, read_setting, warning
from jaxinput.runtime.text import counted, listing, quoted

_THIN_ROWS = 30
# A value is far out when it lies this many widths of the central 96% beyond that range.
_FAR_WIDTHS = 3
# In a long column the range takes in more, or the end of every skewed tail would be named.
_MOST_TRIMMED = 10


def data_notes(table: Table, rescaled: Collection[str] = ()) -> Iterator[Note]:
    """The user would not know the values of ``rescaled`` columns."""
    yield from _constants(table)
    yield from _gaps(table)
    yield from _thinness(table)
    yield from _far_values(table, rescaled)


def order_notes(table: Table) -> Iterator[Note]:
    """For a copula, in which categories count by their place in the order and nothing else."""
    for name, labels in table.labels.items():
        if len(labels) > 2 and name != table.classes and len(table.names) > 1:
            yield caution(
                "ordered-categories",
                f"The other columns can only rise or only fall along the order of {name!r}. To "
                "give each category its own distribution, "
                "use " + read_setting("classes", name) + ".",
                column=name,
            )


def _constants(table: Table) -> Iterator[Note]:
    constants = [
        f"{name!r} is always {observed[0]:.12g}"
        for name in table.names
        if np.ptp(observed := observed_values(table, name)) == 0 and name != table.classes
    ]
    if constants:
        yield caution(
            "constant-columns",
            f"Column {listing(constants)}. Without a prior, a constant column is a point mass; "
            "it plays no part in the dependence.",
        )


def _gaps(table: Table) -> Iterator[Note]:
    missing = (table._weights @ np.isnan(table.values)).astype(int)
    if missing.any():
        counts = zip(table.names, missing, strict=True)
        where = listing(f"{count:,} in {name!r}" for name, count in counts if count)
        yield info(
            "missing-cells",
            f"The table has {counted(missing.sum(), 'missing cell')} ({where}). Every row is "
            "used for the cells that it has.",
            cells=int(missing.sum()),
        )


def uncorrected_gap_notes(table: Table, names: Sequence[str]) -> Iterator[Note]:
    """For marginals that come from observed cells, which mislead if gaps follow another column."""
    table = typical_rows(table)
    missing = np.isnan(table.values)
    gappy = np.flatnonzero(missing.any(axis=0) & np.isin(table.names, names))
    if not len(gappy):
        return
    middles = centred_ranks(table.values)
    gaps = missing[:, gappy].T.astype(float)
    seen = (~missing).astype(float)
    # A rank-sum test of each column between the rows with and without a gap in another.
    inside = gaps @ seen
    total = seen.sum(axis=0)
    variance = (
        inside * (total - inside) * (middles**2).sum(axis=0) / np.maximum(total**2 - total, 1)
    )
    statistic = ratio(np.abs(gaps @ middles), np.sqrt(variance))
    bar = threshold(2 * statistic.size)
    pairs = {
        table.names[column]: f"{table.names[column]!r} (with {table.names[row.argmax()]!r})"
        for column, row in zip(gappy, statistic, strict=True)
        if row.max() > bar
    }
    if pairs:
        yield warning(
            "gaps-not-at-random",
            f"The gaps are not at random in {listing(pairs.values())}. This fit takes a "
            "column's distribution from its observed cells alone, so it may be biased. The "
            "default dependence and marginals correct that, except beside a log's patience.",
            columns=[*pairs],
        )


def _thinness(table: Table) -> Iterator[Note]:
    inputs = len(table.names)
    if table._weights.sum() < max(_THIN_ROWS, 2 * inputs):
        yield warning(
            "thin-data",
            f"The data are thin: {counted(table.rows, 'row')} for {counted(inputs, 'input')}. "
            "Intervals may be too narrow, and correlations are poorly known. Collect more "
            "rows.",
            rows=table.rows,
        )
    elif thin := [n for n in table.names if len(observed_values(table, n)) < _THIN_ROWS]:
        yield warning(
            "thin-data",
            f"The data are thin in {quoted(thin)}, with fewer than {_THIN_ROWS} values. "
            "Intervals may be too narrow. Collect more, or give a prior.",
            columns=tuple(thin),
        )


def _far_values(table: Table, rescaled: Collection[str]) -> Iterator[Note]:
    far = []
    for name, column in zip(table.names, table.values.T, strict=True):
        ordered = np.sort(observed_values(table, name))
        trimmed = int(np.clip(len(ordered) // 50, 1, _MOST_TRIMMED))
        bulk = ordered[trimmed:-trimmed]
        if len(bulk) < 8 or bulk[0] == bulk[-1] or name in rescaled:
            continue
        beyond = np.maximum(column - bulk[-1], bulk[0] - column) / (bulk[-1] - bulk[0])
        if beyond[row := np.nanargmax(beyond)] > _FAR_WIDTHS:
            far.append(f"{column[row]:.8g} in {name!r} (data row {row + 1})")
    if far:
        yield caution(
            "outliers",
            f"Far out from the rest, and kept: {listing(far)}. If such a value is a mistake "
            "or a code, correct it or name it with " + read_setting("missing") + ".",
        )
