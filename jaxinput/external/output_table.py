"""Read the table of outputs that comes back from an exported experiment."""

from typing import Any

import numpy as np

from jaxinput.data.reading import read_table
from jaxinput.errors import InputError
from jaxinput.notes import Note
from jaxinput.text import listing

RUN_LIST = "runs.csv"
RUN_COLUMNS = ("run", "seed", "inputs")


def read_output_table(
    source: Any, seeds: list[int]
) -> tuple[dict[str, np.ndarray], np.ndarray, list[Note]]:
    """Each output in the order of the runs, which runs were given, and notes."""
    run = _run_column(source)
    first = read_table(source)
    names = [name for name in first.names if name != run]
    table = read_table(source, columns=[run, *names])
    numbers = table.values[:, 0]
    if len(wrong := numbers[~np.isin(numbers, np.arange(1, len(seeds) + 1))]):
        raise InputError(
            f"The experiment has runs 1 to {len(seeds):,}, but the outputs name run {wrong[0]:g}. "
            "Check that they belong to this folder."
        )
    places = numbers.astype(int) - 1
    counts = np.bincount(places, minlength=len(seeds))
    if (counts > 1).any():
        repeated_runs = listing(map(str, np.flatnonzero(counts > 1) + 1))
        raise InputError(f"The outputs have several rows for run {repeated_runs}. Keep one each.")
    if "seed" in names and (table["seed"] != np.array(seeds)[places]).any():
        raise InputError("The outputs' seeds are not this experiment's. Check the folder.")
    values = {
        name: np.full(len(seeds), np.nan) for name in names if name.lower() not in RUN_COLUMNS
    }
    if not values:
        raise InputError(" ".join(["The outputs have no column of numbers.", *first.notes]))
    for name, column in values.items():
        column[places] = table[name]
    return values, counts > 0, [note for note in first.notes if not _is_about_labels(note)]


def _run_column(source: Any) -> str:
    """The reader passes over a column that numbers the rows, unless it is named."""
    errors = []
    for spelling in ("run", "Run", "RUN"):
        try:
            return read_table(source, columns=spelling).names[0]
        except InputError as error:
            errors.append(error)
    raise InputError(f"The outputs need a column 'run', as in {RUN_LIST}. {errors[0]}")


def _is_about_labels(note: Note) -> bool:
    """Whether it only says that the reader passed over the columns that the experiment wrote."""
    columns = {name.lower() for name in note.facts.get("columns", ())}
    return bool(columns) and columns <= set(RUN_COLUMNS)
