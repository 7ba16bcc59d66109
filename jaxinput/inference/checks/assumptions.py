"""Notes on where the data contradict what a fit assumes. They run on the host, in NumPy."""

from collections.abc import Iterator

import numpy as np

from jaxinput.data.table import Table
from jaxinput.inference.base import DependencePosterior
from jaxinput.inference.checks.evidence import Flaw, centred_ranks
from jaxinput.inference.checks.pairs import pair_flaws
from jaxinput.inference.checks.rows import RowPatterns, row_notes, row_patterns
from jaxinput.notes import Note

# With fewer rows no check could tell a pattern from chance.
_LEAST_ROWS = 8


class Checks:
    """The rows' patterns come before the fit, which they guide, and the notes after it."""

    def __init__(self, table: Table, is_ranked: bool = False) -> None:
        """A table that ``is_ranked`` holds mid-ranks within seasons, between 0 and 1."""
        self.table = table
        self.ranks = np.nan_to_num(table.values - 0.5) if is_ranked else centred_ranks(table.values)
        self.is_long_enough = table.rows >= _LEAST_ROWS
        self.patterns = row_patterns(table, self.ranks) if self.is_long_enough else RowPatterns()

    def notes(self, dependence: DependencePosterior) -> Iterator[Note]:
        if self.is_long_enough:
            yield from row_notes(self.patterns, as_series=dependence.is_serial)

    def flaws(self, dependence: DependencePosterior) -> Iterator[Flaw]:
        if self.is_long_enough:
            yield from pair_flaws(self.table, self.ranks, dependence)
