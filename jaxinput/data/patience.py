"""Patience, from a log's waits. Those who were served only bound theirs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.cells import Cells, folded, pick
from jaxinput.data.columns import ColumnReader, Input, table_of
from jaxinput.data.filters import read_condition
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.notes import caution, warning
from jaxinput.runtime.log_terms import PATIENCE
from jaxinput.runtime.text import counted, quoted

_FEW_ABANDONING = 10


def split_patience(
    columns: Sequence[Cells], reader: ColumnReader
) -> tuple[list[Cells], ColumnReader, Table]:
    """The other columns and their reader, and the patience as a data set of its own."""
    (name, text) = reader.options.patience
    options = reader.options
    (waits,) = pick(columns, [name])
    abandons = read_condition(text, "patience", columns, reader.numerals, options, reader.notes)
    (outcomes,) = pick(columns, [abandons.column])
    others = [cells for cells in columns if cells.name not in (waits.name, outcomes.name)]
    if PATIENCE in [folded(cells.name) for cells in others]:
        raise InputError(f"A column is already named {PATIENCE!r}. Rename it.")
    alone = replace(reader, options=replace(options, classes=None, categories={}))
    times = alone.read_all([waits], [waits.name])[0].values
    if (times < 0).any():
        raise InputError(f"{waits.cite((times < 0).argmax())}, and a wait cannot be negative.")
    # An empty outcome may be how the log marks one fate. Where both are spelt out, it is unknown.
    is_spelt = outcomes.strings() != ""
    is_known = ~np.isnan(times) & (is_spelt | (len(np.unique(abandons.met[is_spelt])) < 2))
    if is_known.sum() < 2 or not (abandons.met & is_known).any():
        raise InputError(
            f"{waits.name!r} has no wait of a customer who abandoned, so patience is unknown."
        )
    table = table_of([Input(PATIENCE, times[is_known])])
    object.__setattr__(table, "_is_bound", ~abandons.met[is_known])
    _say_what_is_known(waits, abandons.met, is_known, reader)

    kept = tuple(n for n in options.columns if folded(n) not in (PATIENCE, folded(waits.name)))
    reader = replace(reader, options=replace(options, columns=kept))
    return _without_unserved(others, abandons.met, reader), reader, table


def _say_what_is_known(
    waits: Cells, abandons: np.ndarray, is_known: np.ndarray, reader: ColumnReader
) -> None:
    count = int((abandons & is_known).sum())
    said = (
        f"{PATIENCE!r} is the wait in {waits.name!r} of the {count:,} who abandoned, and at least "
        f"that of the other {is_known.sum() - count:,}."
    )
    if not is_known.all():
        said += f" It leaves out {counted((~is_known).sum(), 'row')} without a wait or an outcome."
    reader.notes.record(has_patience=True)
    reader.notes.add(caution(PATIENCE, said, abandoned=count))
    if count < _FEW_ABANDONING:
        said = "So few abandoned that their patience is less certain than the intervals allow for."
        reader.notes.add(warning("few-abandoned", said, abandoned=count))


def _without_unserved(
    columns: Sequence[Cells], abandons: np.ndarray, reader: ColumnReader
) -> list[Cells]:
    """A log gives those who abandon a service time of 0, which is none of the service's."""

    def is_unserved(cells: Cells) -> bool:
        if folded(cells.name) in map(
            folded, [*reader.options.arrivals, reader.options.classes or ""]
        ):
            return False
        is_zero = np.char.strip(cells.strings().astype(str), "0:., ") == ""
        return is_zero[abandons].mean() > 0.5 and is_zero[~abandons].sum() < 0.5 * (~abandons).sum()

    if not (names := [cells.name for cells in columns if is_unserved(cells)]):
        return list(columns)
    said = (
        f"Those who abandoned were not served, so their cells of {quoted(names)} count as missing."
    )
    reader.notes.add(caution("unserved-cells", said, columns=names))
    return [cells.blanked(abandons) if cells.name in names else cells for cells in columns]
