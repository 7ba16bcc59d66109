"""Which outputs have a meaning for a network, with their names and their order."""

from typing import NamedTuple

import numpy as np

from jaxinput.simulation.network.layout import NetworkLayout

MEASURES = (
    "time_in_system",
    "time_in_system_percentile",
    "mean_wait",
    "share_within",
    "wait_percentile",
    "mean_delay",
    "share_removable",
    "throughput",
    "share_abandoning",
    "share_blocked",
    "share_lost",
    "utilisation",
)
HOURLY_OUTPUTS = "time_in_system", "mean_wait", "share_within", "share_abandoning"
_OF_WAITS = "mean_wait", "share_within", "wait_percentile"
_NOT_OF_CUSTOMERS = "throughput", "utilisation"


class Output(NamedTuple):
    name: str
    measure: str
    part: int
    """The whole is 0. Then come the classes, the stations, the pools, and the hours of a day."""

    @property
    def is_per_customer(self) -> bool:
        return self.measure not in _NOT_OF_CUSTOMERS


class Reported(NamedTuple):
    layout: NetworkLayout
    is_finite: tuple[bool, ...]
    """For each resource, whether its number always has a limit."""
    can_wait: tuple[bool, ...]
    is_marker: tuple[bool, ...]
    """For each station, whether it takes no time, and nobody waits there."""
    closes: bool
    """Whether any station has closed hours."""
    hours: tuple[int, ...] = ()
    hour_length: float = 0.0
    only: tuple[str, ...] = ()
    """If any are given, the outputs are just these, of the whole."""

    @property
    def outputs(self) -> list[Output]:
        layout = self.layout
        has_meaning = dict.fromkeys(_OF_WAITS, any(self.can_wait)) | {
            "mean_delay": layout.has_delays,
            "share_removable": layout.has_delays or self.closes,
            "utilisation": any(self.is_finite),
            "share_abandoning": layout.has_patience,
            "share_blocked": any(layout.is_limited),
            "share_lost": layout.blocks_within and layout.turns_away,
        }
        measures = [name for name in self.only or MEASURES if has_meaning.get(name, True)]
        if self.only:
            return [Output(name, name, 0) for name in measures]
        classes = len(layout.class_names)
        outputs = [Output(name, name, 0) for name in measures]
        for name in measures:
            for number in np.flatnonzero(self._resources_with(name)).tolist():
                outputs.append(
                    Output(f"{name}[{layout.resources[number]}]", name, 1 + classes + number)
                )
            if classes > 1 and name not in ("utilisation", "share_removable"):
                for code, label in enumerate(layout.class_names):
                    outputs.append(Output(f"{name}[{layout.class_title}={label}]", name, 1 + code))
        midnight = 1 + classes + len(layout.resources)
        return outputs + [
            Output(f"{name}_by_hour[{hour}]", name, midnight + hour)
            for name in HOURLY_OUTPUTS
            if name in measures
            for hour in self.hours
        ]

    def _resources_with(self, measure: str) -> np.ndarray:
        layout = self.layout
        if len(layout.resources) == 1:
            return np.array([False])
        if measure == "utilisation":
            return np.array(self.is_finite)
        by_station = dict.fromkeys(_OF_WAITS, self.can_wait) | {
            "time_in_system": True,
            "throughput": True,
            "share_abandoning": layout.is_impatient,
            "share_blocked": layout.is_limited,
        }
        return np.array(by_station.get(measure, False)) & ~np.array(self.is_marker)
