"""Names that take several rows, such as a year over its quarters over their weeks."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxinput.data.cells import Grid, as_text
from jaxinput.data.layouts import period_style

_MOST_ROWS = 6
_LEAST_PERIODS = 4


def stacked_names(grid: Grid, rows: Sequence[int], are_periods: bool) -> list[str]:
    """A heading reaches to the right, until the next. A period goes by its last row alone."""
    texts = np.array([list(map(as_text, grid.cells[row])) for row in rows], object)
    if are_periods:
        return [next(filter(None, column[::-1]), "") for column in texts.T]
    for level, upper in enumerate(texts[:-1]):
        for at in range(1, len(upper)):
            is_under = all(above[at] == above[at - 1] for above in texts[:level])
            if not upper[at] and is_under and texts[-1, at] and texts[-1, at - 1]:
                upper[at] = upper[at - 1]
    return [" ".join(filter(None, column)) for column in texts.T]


def period_rows(grid: Grid, used: np.ndarray) -> list[int]:
    """With items in rows, the header's rows if there are several. The last names every period."""
    found = []
    spans = []
    for row in used[:_MOST_ROWS].tolist():
        first, *texts = map(as_text, grid.cells[row, np.argmax((grid.cells != "").any(axis=0)) :])
        filled = [text for text in texts if text]
        numbers = np.array([float(text) for text in filled if text.replace(".", "", 1).isdecimal()])
        are_years = ((numbers >= 1900) & (numbers <= 2100) & (numbers % 1 == 0)).all()
        counts_up = len(numbers) >= _LEAST_PERIODS and (np.diff(numbers) == 1).mean() >= 0.7
        # An item's demand may count up too, under a row that has already named each period.
        if not are_years and not (
            counts_up and (not first or max(spans, default=0) < len(numbers))
        ):
            break
        found.append(row)
        periods = [text for text in filled if period_style(text)]
        spans.append(1 + sum(a != b for a, b in pairwise(periods)) if periods else 0)
    finest = int(np.argmax(spans)) if spans else 0
    return (
        found[: finest + 1]
        if finest and any(spans[:finest]) and spans[finest] >= _LEAST_PERIODS
        else []
    )
