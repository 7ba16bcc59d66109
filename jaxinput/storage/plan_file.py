"""A catalogue's plan for other programs: one row an item."""

import numpy as np

from jaxinput.intermittent.result import Plan, columns
from jaxinput.notes import Note
from jaxinput.runtime.files import PathLike
from jaxinput.runtime.jax_modes import lenient
from jaxinput.storage.sample_files import Layout, write_blocks


@lenient
def write_plan(plan: Plan, path: PathLike) -> tuple[Note, ...]:
    """Write a plan for spare parts as a table, with one row an item.

    Args:
        plan: A ``Plan`` from ``jaxinput.intermittent``.
        path: A CSV, TSV, xlsx or Parquet file, by its ending.

    Returns:
        Any notes on what had to be changed to suit the format.

    Raises:
        InputError: If the file cannot be written.
    """
    found = columns(plan)
    found["correlated"] = ["yes" if correlated else "no" for correlated in found["correlated"]]
    labels = {}
    block = []
    for name, cells in found.items():
        if isinstance(cells[0], str):
            places = {text: place for place, text in enumerate(dict.fromkeys(cells))}
            labels[name] = tuple(places)
            cells = [places[text] for text in cells]
        block.append(np.array(cells))
    return write_blocks(path, Layout(tuple(found), labels, len(plan.items), "plan"), [block])
