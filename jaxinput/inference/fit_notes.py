"""The last stage of ``fit``: notes on what the user should know before trusting it."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxinput.data.censoring import censoring_note
from jaxinput.data.roles import is_whole
from jaxinput.data.table import Table
from jaxinput.inference.clock.fitting import unit_notes
from jaxinput.inference.columns import ColumnFit, is_on_a_grid, observed_values
from jaxinput.inference.components import JoinedPosterior
from jaxinput.inference.data_sets import DataSet, FitOptions
from jaxinput.inference.gaps import gap_notes
from jaxinput.inference.methods.base import Fitted
from jaxinput.inference.rows import Rows
from jaxinput.notes import Note, Setting, caution, info, read_setting, warning
from jaxinput.runtime.log_terms import GAP_NAME
from jaxinput.runtime.text import counted, listing, quoted

_NARROW_SCHEMES = {
    "independent": "Each marginal is drawn on its own, so intervals are too narrow wherever "
    "columns move together. The joint scheme allows for that.",
    "fixed": "The marginals are held at their estimates, so intervals leave out the doubt about "
    "them, usually the larger part. The joint scheme includes it.",
}
_THIN_ROWS = 30
# A value is far out when it lies this many widths of the central 96% beyond that range.
_FAR_WIDTHS = 3
# In a long column the range takes in more, or the end of every skewed tail would be named.
_MOST_TRIMMED = 10


def data_notes(data_set: DataSet, fits: Sequence[ColumnFit], options: FitOptions) -> Iterator[Note]:
    """On how the data were read and prepared, and on what their values hold."""
    table = data_set.table
    reading = data_set.reading
    if data_set.clock is None:
        yield from table.notes
    else:
        yield from reading.notes_on_the_clock
        yield from data_set.clock.notes()
    if what := data_set.written_out_for:
        text = f"For {what}, the frequency table is written out, so the cost follows its total."
        yield info("written-out", text)
    for name, bounds in data_set.flagged.items():
        yield censoring_note(name, bounds, table.weights)
    yield from _recognised_kinds(data_set, fits)
    yield from _constants(table)
    yield from _missing_cells(table)
    yield from _thinness(table)
    # The user would not know the gaps' values in operational time.
    yield from _far_values(table, GAP_NAME if data_set.clock else None)
    if reading.log is not None and options.cycle == "auto" and not options.has_seasons:
        yield from unit_notes(reading.log)


def model_notes(
    data_set: DataSet,
    rows: Rows,
    fitted: Fitted,
    component: JoinedPosterior,
    conjugate: Sequence[str],
) -> Iterator[Note]:
    """On the dependence, and on where the data contradict what the fitted model assumes."""
    dependence = fitted.posterior
    yield from fitted.notes
    if component.scheme == "joint":
        yield from fitted.candidate_notes
    yield from rows.checks.notes(dependence)
    unserved = data_set.reading.unserved
    yield from gap_notes(rows, fitted.latent, component.corrected, conjugate, unserved)
    if conjugate and dependence.is_serial:
        yield warning(
            "conjugate-in-series",
            f"The conjugate posterior of {quoted(conjugate)} allows only in part for the "
            "autocorrelation, so intervals are somewhat narrow. Name the plain family instead.",
            columns=conjugate,
        )
    if component.scheme in _NARROW_SCHEMES:
        yield warning("narrow-scheme", _NARROW_SCHEMES[component.scheme])
    if dependence.gives_rows or component.has_candidates:
        return
    yield from (flaw.note for flaw in (*fitted.flaws, *rows.checks.flaws(dependence)))
    if not dependence.is_independent:
        yield from _ordered_categories(data_set.table)


def _recognised_kinds(data_set: DataSet, fits: Sequence[ColumnFit]) -> Iterator[Note]:
    """Say so where the kind is not the obvious one: discrete for whole numbers or a grid."""
    surprises: dict[str, list[str]] = {"discrete": [], "continuous": []}
    for fit in fits:
        column = fit.column
        if data_set.kinds[column.name] or (fit.method != "auto" and column.marginal != "empirical"):
            continue
        observed = observed_values(data_set.table, column.name)
        is_discrete = column.kind == "discrete"
        looks_discrete = is_whole(observed) or (is_discrete and is_on_a_grid(observed))
        if np.ptp(observed) > 0 and looks_discrete != is_discrete:
            surprises[column.kind].append(column.name)
    for kind, reason, other in (
        ("discrete", "a few values recur", "continuous"),
        ("continuous", "the whole numbers range widely", "discrete"),
    ):
        if names := surprises[kind]:
            text = f"Taken as {kind}, since {reason}: {quoted(names)}. Overrule with "
            yield caution("kind-recognised", text + Setting("kinds", other) + ".", columns=names)


def _ordered_categories(table: Table) -> Iterator[Note]:
    """In a copula, categories count by their place in the order and nothing else."""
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


def _missing_cells(table: Table) -> Iterator[Note]:
    missing = (table.weights @ np.isnan(table.values)).astype(int)
    if missing.any():
        counts = zip(table.names, missing, strict=True)
        where = listing(f"{count:,} in {name!r}" for name, count in counts if count)
        yield info(
            "missing-cells",
            f"The table has {counted(missing.sum(), 'missing cell')} ({where}). Every row is "
            "used for the cells that it has.",
            cells=int(missing.sum()),
        )


def _thinness(table: Table) -> Iterator[Note]:
    inputs = len(table.names)
    if table.weights.sum() < max(_THIN_ROWS, 2 * inputs):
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


def _far_values(table: Table, rescaled: str | None) -> Iterator[Note]:
    far = []
    for name, column in zip(table.names, table.values.T, strict=True):
        ordered = np.sort(observed_values(table, name))
        trimmed = int(np.clip(len(ordered) // 50, 1, _MOST_TRIMMED))
        bulk = ordered[trimmed:-trimmed]
        if len(bulk) < 8 or bulk[0] == bulk[-1] or name == rescaled:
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
