"""What a log shows beyond its inputs: its whole cases, its staff, and what became of customers."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Cases:
    """The whole cases of a process log, step by step. Times are in the log's unit."""

    firsts: np.ndarray
    """Where each case's steps begin, and last the number of steps."""
    label: np.ndarray
    """Each case's class, by its code."""
    activity: np.ndarray
    """These three are by step. An activity is its place among the origin's."""
    service: np.ndarray
    delay: np.ndarray
    """From the end of the step before until this one joins its queue; below 0 if they overlap."""
