"""Read the table of outputs that comes back from an exported experiment."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinput.data.options import NO_CODES
from jaxinput.data.reading import read_table
from jaxinput.data.table import Table
from jaxinput.errors import InputError
from jaxinput.notes import Note, caution, joined
from jaxinput.runtime.text import listing, quoted
from jaxinput.simulation.outputs import OutputError, named_outputs

RUN_LIST = "runs.csv"
RUN_COLUMNS = ("run", "seed", "inputs")


def read_output_table(
    source: Any, seeds: list[int]
) -> tuple[dict[str, np.ndarray], np.ndarray, list[Note]]:
    """Each output in the order of the runs, which runs were given, and notes."""
    source = _with_vectors_spread(source)
    run = _run_column(source)
    first = _read(source)
    names = [name for name in first.names if name != run]
    table = _read(source, columns=[run, *names])
    numbers = table.values[:, 0]
    if len(wrong := numbers[~np.isin(numbers, np.arange(1, len(seeds) + 1))]):
        raise InputError(
            f"The experiment has runs 1 to {len(seeds):,}, but the outputs name run {wrong[0]:g}. "
            "Check that they belong to this folder."
        )
    places = numbers.astype(int) - 1
    counts = np.bincount(places, minlength=len(seeds))
    notes = list(table.notes)
    by = ""
    labels = ("",)
    codes = np.zeros(len(places), int)
    if (counts > 1).any():
        by, labels, codes = _label_column(source, run, first, counts, places)
        text = f"A run has several rows, so each output is taken as a vector by {by!r}."
        notes.append(caution("long-outputs", text, column=by))
    if others := [n for n in first.origin.set_aside if n.lower() not in RUN_COLUMNS and n != by]:
        text = f"Set aside, as no columns of outputs: {quoted(others)}."
        notes.append(caution("columns-set-aside", text, columns=others))
    if "seed" in names and (table["seed"] != np.array(seeds)[places]).any():
        raise InputError("The outputs' seeds are not this experiment's. Check the folder.")
    names = [name for name in names if name.lower() not in RUN_COLUMNS and name != by]
    if not names:
        raise InputError(joined(" ", ["The outputs have no column of numbers.", *first.notes]))
    values = {}
    for name in names:
        columns = np.full((len(labels), len(seeds)), np.nan)
        columns[codes, places] = table[name]
        values |= zip(
            (f"{name}[{label}]" if by else name for label in labels), columns, strict=True
        )
    return values, counts > 0, notes


def _read(source: Any, **options: Any) -> Table:
    """Outputs hold no codes for missing cells, and a date that no run ended on is no row."""
    table = read_table(source, missing=NO_CODES, **options)
    is_empty = np.isnan(table.values).all(axis=1)
    return dataclasses.replace(table, values=table.values[~is_empty]) if is_empty.any() else table


def _with_vectors_spread(source: Any) -> Any:
    """A dict or a pandas frame whose cells hold vectors or dicts gets a column for each number."""
    if not hasattr(source, "items"):
        return source
    columns = {}
    is_changed = False
    for name, column in source.items():
        cells = list(column) if hasattr(column, "__len__") and not isinstance(column, str) else []
        if not any(isinstance(cell, Mapping) or np.ndim(cell) for cell in cells):
            columns[name] = column
            continue
        try:
            rows = [{} if cell is None else named_outputs({name: cell}) for cell in cells]
        except OutputError as error:
            raise InputError(f"The outputs hold {error}.") from error
        for element in dict.fromkeys(element for row in rows for element in row):
            columns[element] = [float(row.get(element, np.nan)) for row in rows]
            is_changed = True
    return columns if is_changed else source


def _label_column(
    source: Any, run: str, first: Table, counts: np.ndarray, places: np.ndarray
) -> tuple[str, tuple[str, ...], np.ndarray]:
    """The column, such as an hour, that tells a run's rows apart; its labels; and each row's."""
    is_long = (counts > 1).sum() > (counts == 1).sum()
    choices = []
    for name in [*first.origin.set_aside, *first.names] if is_long else ():
        with contextlib.suppress(InputError, KeyError):
            table = _read(source, columns=[run, name], categories={name: []})
            labels = table.labels[name]
            codes = table[name]
            is_unique = len({*zip(places, codes, strict=True)}) == len(places)
            # A run may lack some labels, but an output has far more values than a run has rows.
            if is_unique and len(labels) < 2 * counts.max() and not np.isnan(codes).any():
                choices.append((name, labels, codes.astype(int)))
    if choices:
        return min(choices, key=lambda each: len(each[1]))
    repeated = listing(map(str, np.flatnonzero(counts > 1) + 1))
    raise InputError(
        f"The outputs have several rows for run {repeated}. Keep one each or, for a vector, add a "
        "column such as 'hour' that tells them apart."
    )


def _run_column(source: Any) -> str:
    """The reader passes over a column that numbers the rows, unless it is named."""
    errors = []
    for spelling in ("run", "Run", "RUN"):
        try:
            return _read(source, columns=spelling).names[0]
        except InputError as error:
            errors.append(error)
    raise InputError(f"The outputs need a column 'run', as in {RUN_LIST}. " + errors[0].message)
