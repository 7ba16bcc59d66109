"""A queue's or a network's outputs as its log shows them, with the noise in each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxinput.runtime.log_records import Customers
from jaxinput.runtime.log_terms import DAY, HOURS, SECONDS
from jaxinput.simulation.network.description import Description, InputColumns
from jaxinput.simulation.network.learnt import lone_service
from jaxinput.simulation.network.routing import read_routing

_BATCHES = 14


class Observed(NamedTuple):
    value: float
    error: float = np.nan
    """Its standard error, for an output that is of all customers."""


class Outcomes(NamedTuple):
    """What became of some customers, logged or simulated. A time that is not known is NaN."""

    arrivals: np.ndarray
    """Seconds since a midnight."""
    waits: np.ndarray
    stays: np.ndarray
    is_served: np.ndarray
    unit: int
    """The seconds in the unit of the waits and the stays."""

    @staticmethod
    def logged(given: Description, columns: InputColumns) -> "Outcomes | None":
        customers = columns.origin.customers
        if customers is None:
            return None
        unit = SECONDS[columns.origin.time_unit or "s"]
        unknown = np.full(len(customers.times), np.nan)
        waits = unknown if customers.waits is None else customers.waits
        gave_up = customers.has_abandoned
        is_served = np.ones(len(waits), bool) if gave_up is None else ~gave_up
        if customers.stays is not None:
            return Outcomes(customers.times, waits, customers.stays, is_served, unit)
        service = lone_service(columns, read_routing(given.with_constants(columns.names), columns))
        if service is None or customers.waits is None:
            return None
        stays = np.where(is_served, waits + service, np.nan)
        return Outcomes(customers.times, waits, stays, is_served, unit)

    @property
    def hours(self) -> np.ndarray:
        return (self.arrivals // SECONDS["h"] % HOURS).astype(int)

    def take(self, kept: np.ndarray) -> "Outcomes":
        return Outcomes._make([*(part[kept] for part in self[:-1]), self.unit])


def observed_outputs(
    outcomes: Outcomes, customers: Customers, given: Description
) -> dict[str, Observed]:
    """Their errors come from leaving out each of some batches of whole days in turn."""
    threshold = 0.0 if given.threshold is None else float(given.threshold)

    def outputs(kept: np.ndarray) -> dict[str, float]:
        return dict(_outputs(outcomes.take(kept), threshold, given.percentile, customers))

    days = np.unique(outcomes.arrivals // DAY, return_inverse=True)[1]
    units = days if days.max() > 2 else np.arange(len(days))
    batch = units * min(_BATCHES, units.max() + 1) // (units.max() + 1)
    without = [outputs(batch != number) for number in range(batch.max() + 1)]
    observed = {}
    for name, value in outputs(batch >= 0).items():
        each = np.array([rest.get(name, value) for rest in without])
        observed[name] = Observed(value, float(each.std() * np.sqrt(len(each) - 1)))
    for hour in np.unique(outcomes.hours).tolist():
        of_hour = outputs(outcomes.hours == hour)
        observed |= {f"{name}_by_hour[{hour}]": Observed(x) for name, x in of_hour.items()}
    for code, label in enumerate(customers.labels):
        of_class = outputs(customers.column(customers.classes or "") == code)
        observed |= {f"{n}[{customers.classes}={label}]": Observed(x) for n, x in of_class.items()}
    return observed


def _outputs(
    outcomes: Outcomes, threshold: float, percentile: float, customers: Customers
) -> Iterator[tuple[str, float]]:
    def at_percentile(values: np.ndarray) -> float:
        return float(np.quantile(values, percentile, method="inverted_cdf"))

    timed = outcomes.take(~np.isnan(outcomes.waits))
    stays = outcomes.stays[~np.isnan(outcomes.stays)]
    # A wait that equals the threshold may exceed it by rounding.
    is_prompt = timed.waits <= threshold * (1 + 1e-9) + 1e-9
    measures: dict[str, tuple[Callable[[np.ndarray], float], np.ndarray]] = {
        "time_in_system": (np.mean, stays),
        "time_in_system_percentile": (at_percentile, stays),
        "mean_wait": (np.mean, timed.waits),
        "wait_percentile": (at_percentile, timed.waits),
        "share_within": (np.mean, is_prompt & timed.is_served),
        "share_waiting": (np.mean, ~is_prompt),
    }
    if customers.has_abandoned is not None:
        measures["share_abandoning"] = np.mean, ~timed.is_served
    return ((name, float(measure(x))) for name, (measure, x) in measures.items() if len(x))
