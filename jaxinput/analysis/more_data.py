"""What more data would buy, read from the draws that have been simulated already.

With k times the rows, the inputs' errors shrink by √k. An output is close to a rising function
of one normal error, so the ends that lie at scores ±z now would lie at ±z/√k of today's draws.
Unlike dividing the width by √k, this allows for an output that bends, as a queue's wait does.
"""

import bisect
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxinput.analysis.intervals import at_scores, end_scores, pooled_rows, skewness
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.components import Source
from jaxinput.numerics.arrays import check_positive
from jaxinput.runtime.text import quoted

# Percentiles nearer the middle than this score are too close together to measure a slope.
_LEAST_SCORE = 0.7
_MOST_ROWS = 10**14


class Collection(NamedTuple):
    """The rows to add to each data set, and the interval's expected width afterwards."""

    rows: dict[str, int]
    width: float


class Forecast(NamedTuple):
    deviations: np.ndarray
    """The draws' outputs about their mean, scaled to have the input variance."""
    level: float
    sources: tuple[Source, ...]
    """The data sets, without specified models."""
    rows: float
    """The rows that today's interval went by."""
    unseen_width: float = 0.0
    """Today's bound for an event that was never seen. It falls as the rows grow, if none is."""

    @property
    def is_divisible(self) -> bool:
        """Whether the data sets can grow apart, as those of one log cannot."""
        return len({source.days or source.name for source in self.sources}) > 1

    @property
    def days(self) -> int:
        """The days of the log that all the data come from, if it has several."""
        return 0 if self.is_divisible or self.sources[0].days < 2 else self.sources[0].days

    def days_needed(self, width: float) -> int:
        rows = self.rows_needed(width, dict) / sum(source.rows for source in self.sources)
        return math.ceil(rows * self.days)

    def width(self, times: float, rows: float | None = None) -> float:
        """With ``times`` as many rows. A small sample's allowance may go by other ``rows``."""
        if check_positive("The multiple of the rows", times) < 1:
            raise InputError(f"The multiple of the rows must be at least 1, not {times:g}.")
        shrink = math.sqrt((self.rows + 1) / (times * self.rows + 1))
        skew = skewness(self.deviations) * shrink
        scores = shrink * end_scores(skew, self.level, rows or times * self.rows)
        stretch = max(1, _LEAST_SCORE / np.abs(scores).min())
        low, high = at_scores(self.deviations, stretch * scores)
        if low == high:
            # Most draws agree exactly, which leaves only the plain rule.
            low, high = shrink * at_scores(self.deviations, stretch * scores / shrink)
        return max(float(high - low) / stretch, self.unseen_width / times)

    def rows_needed(self, width: float, shares: Callable[[], Mapping[str, float]]) -> int:
        """Of several data sets, each gets only the rows that help most."""
        at_hand = sum(source.rows for source in self.sources)
        if self.width(1) <= check_positive("The wanted width", width):
            return at_hand
        costs = dict.fromkeys((source.name for source in self.sources), 1)
        is_split = self.is_divisible and max(shares().values()) > 0

        def is_enough(added: int) -> bool:
            if is_split:
                return self.collection(shares(), added, costs).width <= width
            return self.width(1 + added / at_hand) <= width

        if not is_enough(_MOST_ROWS):
            raise InputError(f"No amount of data gives a width of {width:g}. Ask for a wider one.")
        return at_hand + bisect.bisect_left(range(_MOST_ROWS), True, lo=1, key=is_enough)

    def collection(
        self, shares: Mapping[str, float], budget: float, costs: Mapping[str, float]
    ) -> Collection:
        """Minimise Σ share × rows / (rows + added), given Σ cost × added ≤ budget."""
        names = [source.name for source in self.sources]
        prices = row_costs(costs, names)
        budget = check_positive("The budget", budget)
        rows = np.array([source.rows for source in self.sources], dtype=float)
        parts = np.maximum([shares[name] for name in names], 0)
        if not parts.any():
            raise InputError("The inputs do not move this output, so more data would not help.")

        # Each data set that gets any rows ends at a size in proportion to this.
        ideal = np.sqrt(parts * rows / prices)
        buying = parts > 0
        while True:
            factor = (budget + prices[buying] @ rows[buying]) / (prices[buying] @ ideal[buying])
            if (factor * ideal >= rows)[buying].all():
                break
            buying &= factor * ideal >= rows
        added = np.floor(np.where(buying, factor * ideal - rows, 0) + 1e-9)
        # Rounding down leaves change, which goes where it helps most.
        gains = parts * rows / ((rows + added) * (rows + added + 1) * prices)
        for index in np.argsort(-gains)[: np.count_nonzero(parts)]:
            added[index] += max(budget - prices @ added, 0) // prices[index]
        left = parts * rows / (rows + added)
        width = self.width(
            max(parts.sum() / left.sum(), 1), pooled_rows(rows + added, left / left.sum())
        )
        return Collection(dict(zip(names, map(int, added), strict=True)), width)


def row_costs(costs: Mapping[str, float], names: list[str]) -> np.ndarray:
    if not isinstance(costs, Mapping):
        raise InputError(f"Give the cost of a row by data set, such as {{{names[0]!r}: 2.5}}.")
    for name in costs:
        check_choice("data set", name, names)
    if absent := [name for name in names if name not in costs]:
        raise InputError(f"The cost of a row of {quoted(absent)} is not given. Give every one.")
    return np.array(
        [check_positive(f"The cost of a row of {name!r}", costs[name]) for name in names]
    )
