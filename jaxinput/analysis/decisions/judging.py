"""A decision's outputs on fresh draws, corrected for the choosing, against the service levels."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxinput.analysis.decisions.direct_search import Found
from jaxinput.analysis.decisions.optimism import Optimism, at_level
from jaxinput.analysis.decisions.service_levels import Intervals, ServiceLevel
from jaxinput.analysis.estimate import Estimate, Runs
from jaxinput.analysis.intervals import Interval, within_bounds
from jaxinput.analysis.unseen import with_unseen_events
from jaxinput.errors import InputError
from jaxinput.notes import Setting
from jaxinput.runtime.text import listing

MOST_OVERSHOOT = 0.1
"""The share of its interval by which a decision may pass a level."""
# Means of float32 values err by about this share of their size.
_ROUNDING = 2e-6


class Judged(NamedTuple):
    found: Found
    runs: Runs
    estimates: dict[str, Estimate]
    level: float
    optimism: Mapping[str, Optimism] = {}

    @staticmethod
    def of(found: Found, runs: Runs, level: float) -> "Judged":
        """As yet without any optimism."""
        return Judged(found, runs, with_unseen_events(runs.analysis()).estimates, level)

    def on_the_data(self, output: str) -> float:
        return float(self.estimates[output].usable_means.mean())

    def expected(self, output: str) -> float:
        """A share that the rows put at 0 or 1 stays half a row from it, by Jeffreys's prior."""
        value = self.on_the_data(output) - self.optimism.get(output, Optimism()).amount
        low, high = self.estimates[output].interval
        if self.estimates[output].is_bound and 0 <= low < high <= 1 and (low == 0 or high == 1):
            half_a_row = (high - low) / -math.log((1 - self.level) / 2) / 2
            return max(value, half_a_row) if low == 0 else min(value, 1 - half_a_row)
        return value

    def interval(self, output: str) -> Interval:
        estimate = self.estimates[output]
        optimism = self.optimism.get(output, Optimism())
        centre = self.on_the_data(output)
        low, high = optimism.interval(centre, estimate.interval, self.level)
        if estimate.is_bound:
            # It already allows for what the rows do not show.
            low, high = optimism.interval(centre, (centre, centre), self.level)
            low, high = min(low, estimate.interval[0]), max(high, estimate.interval[1])
        runs = self.runs.tally.first.outputs[output]
        return within_bounds((low, high), np.append(runs, estimate.interval))

    def intervals(self, output: str) -> Intervals:
        return partial(at_level, self.expected(output), self.interval(output), self.level)


class Promise(NamedTuple):
    """Service levels, to be met on average or with a probability."""

    levels: Sequence[ServiceLevel]
    probability: float | None

    def excesses(self, decision: Judged) -> np.ndarray:
        """For each level, how far beyond its bound the decision is. It is met at 0 or less."""

        def excess(level: ServiceLevel) -> float:
            if self.probability is None:
                return level.sign * (decision.expected(level.output) - level.bound)
            return level.excess(decision.intervals(level.output), self.probability)

        return np.array([excess(level) - _ROUNDING * abs(level.bound) for level in self.levels])

    def widths(self, decision: Judged) -> np.ndarray:
        return np.array([np.ptp(decision.interval(level.output)) for level in self.levels])

    def is_kept_by(self, decision: Judged) -> bool:
        return bool((self.excesses(decision) <= 0).all())

    def is_just_kept_by(self, decision: Judged, binding: np.ndarray) -> bool:
        """Whether it is kept, and the binding levels with little to spare."""
        is_near = self.excesses(decision) >= -MOST_OVERSHOOT * self.widths(decision)
        return self.is_kept_by(decision) and bool(is_near[binding].all())

    def refusal(self, nearest: Judged) -> InputError:
        excesses = zip(self.levels, self.excesses(nearest), strict=True)
        unmet = {
            level: level.bound + level.sign * excess for level, excess in excesses if excess > 0
        }
        surely = "" if self.probability is None else f" with a probability of {self.probability:g}"
        text = (
            f"No decision was found that keeps {listing(map(str, unmet))}{surely} on new data. The "
            f"nearest reaches {listing(f'{value:.4g}' for value in unmet.values())}. "
        )
        if any(each.sign * (nearest.on_the_data(each.output) - each.bound) > 0 for each in unmet):
            return InputError(text + "Widen the bounds, or ask for less.")
        return InputError(
            text + "The rows are too few to vouch for more. Ask for less, collect more, or give "
            "the inputs tails beyond the data, with "
            + Setting("marginals", "auto")
            + " in the fit."
        )
