"""What the checks of assumptions share: centred ranks, and how much evidence is enough."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxinput.inference.ranks import rank
from jaxinput.notes import Note

FALSE_ALARM_RATE = 0.001
"""How often each kind of note may appear when nothing is wrong, however many columns there are."""
LEAST_ROWS = 8
"""With fewer, no check could tell a pattern from chance."""


class Flaw(NamedTuple):
    """Something in the data that a fitted copula or process misses, but the observed rows keep."""

    note: Note
    """The warning to give, if the observed rows are not kept as an alternative."""
    refutation: str = ""
    """The reason to sample the rows in its place, if the data show the flaw."""


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Each column's mid-ranks, between −½ and ½, with 0 in a gap."""
    return np.column_stack([(r.start + r.end - 1) / 2 for r in map(rank, values.T)])


def shortest_cycle(series: np.ndarray, longest: int) -> int:
    """The least number of rows, up to ``longest``, after which a series repeats exactly; or 0."""
    lengths = np.flatnonzero(series[1 : longest + 1] == series[0]) + 1
    return next((int(n) for n in lengths if np.array_equal(series[n:], series[:-n])), 0)


def threshold(tests: int) -> float:
    """The normal score that any of this many one-sided tests passes at the false-alarm rate."""
    return float(-ndtri(FALSE_ALARM_RATE / max(tests, 1)))


def standardised(total: np.ndarray, variance: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A sum in standard errors, given its variance by chance and its terms' sum of squares.

    In a column of mostly zeros a few terms make the whole sum, which is then far from normal.
    Taking the larger of the two keeps one coincidence from counting as strong evidence.
    """
    return ratio(total, np.sqrt(np.maximum(variance, squares)))


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A quotient that is 0 where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)
