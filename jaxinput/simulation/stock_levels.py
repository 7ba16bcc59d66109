"""What stock levels go by: the demand that they must cover, and the days of a cycle."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxinput.models.input_model import InputModel, for_compiling, sample_runs
from jaxinput.runtime.compiling import tuned_jit
from jaxinput.runtime.log_terms import DAY, WEEKDAYS, weekday

_LEAST_PERIODS = 28
_VALUES = 2**18
_LEAST_RUNS = 8
_sample_runs = tuned_jit(sample_runs)


class LeadTime(NamedTuple):
    periods: int
    """The lead time or, if it is drawn from a column, the longest."""
    column: int | None = None


def demand_to_cover(
    model: InputModel, demands: Sequence[int], lead_times: Sequence[LeadTime] = ()
) -> np.ndarray:
    """(products, samples) of the demand over a lead time and the period after it."""
    lead_times = lead_times or [LeadTime(0)] * len(demands)
    longest = max(lead.periods for lead in lead_times)
    horizon = _LEAST_PERIODS + longest
    count = max(_VALUES // (horizon * len(model.names)), _LEAST_RUNS)
    runs = _sample_runs(for_compiling(model), jax.random.key(0), horizon, count)
    runs = np.asarray(runs, float)
    starts = np.arange(_LEAST_PERIODS)[:, None]
    totals = []
    for demand, lead in zip(demands, lead_times, strict=True):
        reached = np.vstack([np.zeros(count), runs[demand].cumsum(axis=0)])
        waits = lead.periods if lead.column is None else np.ceil(runs[lead.column, :_LEAST_PERIODS])
        ends = starts + 1 + np.minimum(waits, lead.periods).astype(int)
        totals.append(np.take_along_axis(reached, ends, 0) - reached[:_LEAST_PERIODS])
    return np.reshape(totals, (len(demands), -1))


class Cycle(NamedTuple):
    """How a list of levels is laid on a run's rows."""

    places: tuple[int, ...]
    """For each of the first rows, its place in the list. They then repeat."""
    labels: tuple[str, ...]

    @staticmethod
    def of(model: InputModel, length: int) -> "Cycle":
        """From Monday, if the rows are dated days and the list is a week of them."""
        timeline = model.origin.timeline
        if timeline is not None and timeline.seconds == DAY and timeline.cycles and length > 1:
            days = weekday(timeline.coming(timeline.cycles[0]).astype(int))
            listed = np.arange(length) if length == len(WEEKDAYS) else np.sort(days)
            if length == len(listed):
                places = np.searchsorted(listed, days).tolist()
                return Cycle(tuple(places), tuple(WEEKDAYS[day] for day in listed))
        return Cycle(tuple(range(length)), tuple(f"period {n + 1}" for n in range(length)))
