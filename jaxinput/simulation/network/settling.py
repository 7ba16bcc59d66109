"""How long a network that starts empty takes to reach its usual level.

A queue's work is taken as reflected Brownian motion (Abate and Whitt, 1987). To that is added the
time in which the servers fill.
"""

from typing import NamedTuple

import numpy as np

from jaxinput.marginals.arrivals import Arrivals, parts_of_a_day
from jaxinput.simulation.base import Settling
from jaxinput.simulation.network.description import Columns
from jaxinput.simulation.network.layout import Layout
from jaxinput.simulation.network.shifts import UNLIMITED, Roster

# The motion's mean is within 5% of its limit after so many times its variance over its drift².
_RELAXATIONS = 2.15
# After so many mean lifetimes, under 1% of an exponential start is left.
_LIFETIMES = 5


class Flows(NamedTuple):
    """By station, under the fitted model."""

    entering: np.ndarray
    onward: np.ndarray
    visits: np.ndarray
    """These and the rest are for one arrival, on average."""
    work: np.ndarray
    work_squared: np.ndarray
    """The sum of the squares of its service times."""
    patience: np.ndarray


def settling(
    layout: Layout, flows: Flows, roster: Roster, capacity: np.ndarray, columns: Columns
) -> Settling:
    rate, dispersion = _arrival_process(columns, layout.gaps)
    lengths = np.asarray(roster.lengths, float)
    servers = np.average(np.asarray(roster.servers), axis=0, weights=lengths)
    spare = servers - rate * (layout.members @ flows.work)
    squares = layout.members @ (flows.work_squared * np.maximum(flows.visits, 1))
    variance = rate * np.maximum(squares + (dispersion - 1) * (layout.members @ flows.work) ** 2, 0)
    queueing = np.where(spare > 0, _RELAXATIONS * variance / np.maximum(spare, 1e-30) ** 2, np.inf)

    # A queue that sheds customers settles sooner, and does so even if it is overloaded.
    visits = np.maximum(flows.visits, 1e-30)
    shedding = np.minimum(
        np.where(flows.patience > 0, _LIFETIMES * flows.patience / visits, np.inf),
        np.where(capacity < UNLIMITED, capacity.astype(float) ** 2 * flows.work / visits, np.inf),
    )
    queueing = np.minimum(queueing, np.where(layout.members, shedding, 0).max(axis=1))
    residuals = flows.visits * flows.work_squared / np.maximum(2 * flows.work, 1e-30)
    # Any other overloaded queue has no level to wait for.
    time = queueing[np.isfinite(queueing)].max(initial=0) + _LIFETIMES * residuals.sum()

    cycle = lengths.sum() if len(lengths) > 1 else 0.0
    if (arrivals := columns.arrivals(layout.gaps)) is not None:
        cycle = max(cycle, arrivals.rates.size * arrivals.slot_length)
        time = 0.0 if time <= _closed_at_the_start(arrivals) else time
    return Settling(float(time), float(cycle), rate)


def _arrival_process(columns: Columns, gaps: int) -> tuple[float, float]:
    """The mean rate, and the variance of a long count over its mean."""
    if (arrivals := columns.arrivals(gaps)) is None:
        mean = max(columns.means[gaps], 1e-30)
        return float(1 / mean), float(columns.mean_squares[gaps] / mean**2 - 1)
    of_days, of_hours = np.asarray(arrivals.variances, float)
    dispersion = 1 + arrivals.daily * (of_days + of_hours / parts_of_a_day(arrivals.daily))
    return float(np.mean(np.asarray(arrivals.rates))) / arrivals.slot_length, dispersion


def _closed_at_the_start(arrivals: Arrivals) -> float:
    """The length of the closure in which a run begins, or 0."""
    is_open = np.asarray(arrivals.is_open).ravel()
    return (is_open.argmax() + is_open[::-1].argmax()) * arrivals.slot_length
