"""``Network``: stations, the routes between them, and their staff."""

import copy
import dataclasses
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxinput.durations import SECONDS
from jaxinput.errors import InputError, check_choice
from jaxinput.execution.files import PathLike
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note
from jaxinput.numerics.arrays import is_traced
from jaxinput.simulators import settings
from jaxinput.simulators.base import Keys, Outputs, Runs, Simulator
from jaxinput.simulators.network.binding import bind
from jaxinput.simulators.network.bound import BoundNetwork
from jaxinput.simulators.network.description import Columns, Description
from jaxinput.simulators.network.shifts import goes_by_the_clock
from jaxinput.simulators.settings import ColumnKey
from jaxinput.text import default_names

FORMAT_VERSION = 1


class Network(Simulator):
    """Customers who go from station to station. A process log supplies whatever is not given.

    Where a setting is a dict by station, a key such as ``"triage:urgent"`` is for one class.

    Args:
        servers: A number, ``"unlimited"`` or shifts; or a dict of those by station and pool.
            Shifts are a dict such as ``{"08:00": 3, "17:00": 0}``, or a list by the hour.
        routing: By station, the next one or a dict of their chances. The rest leave. The key
            ``"first"`` says where customers begin.
        routes: A list of the stations to visit, or a dict of those by class.
        service: The column of service times, by station. By default it has the station's name.
        capacity: The most customers at a station, with those being served. At a full one an
            arrival is lost, and a customer from another station keeps the server there.
        patience: The column of the times after which a waiting customer abandons.
        pools: For each pool of staff, the stations whose services need one of them.
        classes: The column of classes, or a dict of their shares.
        priority: Classes in the order of their service. Nobody is pre-empted.
        threshold: The wait within which ``share_within`` counts a customer.
        percentile: The share of the waits that do not pass ``wait_percentile``.
        by_hour: Whether to give waits by the hour of arrival too.
        shift_length: That of each shift in a list, such as ``"8h"``, or in the times' own unit.
        time_unit: That of the times, if they are not from a log.
        interarrival: The column of the times between arrivals.
        warmup: The first customers, who are not counted. By default a tenth.

    >>> import jax
    >>> line = Network(service={"cut": 1, "sew": 2})
    >>> float(line(jax.random.key(0), [[1.0, 2.0, 3.0], [1.0, 2.0, 1.0]])["time_in_system"])
    5.0
    """

    _description: Description = eqx.field(static=True)

    goal: ClassVar[tuple[str, str] | None] = BoundNetwork.goal

    def __init__(
        self,
        *,
        servers: Any = None,
        routing: Mapping[str, str | Mapping[str, float]] | None = None,
        routes: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        service: ColumnKey | Mapping[str, ColumnKey] | None = None,
        capacity: int | Mapping[str, int] | None = None,
        patience: ColumnKey | Mapping[str, ColumnKey] | None = None,
        pools: Mapping[str, Sequence[str]] | None = None,
        classes: ColumnKey | Mapping[str, float] | None = None,
        priority: Sequence[str | Sequence[str]] | None = None,
        threshold: ArrayLike = 0.0,
        percentile: float = 0.9,
        by_hour: bool = False,
        shift_length: str | float | None = None,
        time_unit: str | None = None,
        interarrival: ColumnKey | None = None,
        warmup: int | None = None,
    ) -> None:
        if time_unit is not None:
            check_choice("time unit", time_unit, SECONDS)
        if not isinstance(by_hour, bool):
            raise InputError(f"by_hour is true or false, not {by_hour!r}.")
        wiring = copy.deepcopy(
            (servers, routing, routes, service, capacity, patience, pools, classes, priority)
        )
        self._description = Description(
            *wiring,
            threshold,
            percentile,
            by_hour,
            shift_length,
            time_unit,
            interarrival,
            settings.warmup_steps(warmup),
        )

    @staticmethod
    def from_file(path: PathLike, **changes: Any) -> "Network":
        """From a TOML file of the same settings. A dict in ``changes`` adds to the file's."""
        try:
            stated = tomllib.loads(Path(path).read_text("utf-8-sig"))
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(
                f"{path} cannot be read as a network, which is TOML in UTF-8: {error}"
            ) from error
        if type(version := stated.pop("version", None)) is not int:
            raise InputError(f"{path} must begin with the line: version = {FORMAT_VERSION}")
        if version != FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}. Upgrade jaxinput to read it.")
        for name in [*stated, *changes]:
            check_choice("network setting", name, [f.name for f in dataclasses.fields(Description)])
        for name, change in changes.items():
            if isinstance(change, Mapping) and not goes_by_the_clock(change) and name in stated:
                if not isinstance(stated[name], Mapping) or goes_by_the_clock(stated[name]):
                    raise InputError(
                        f"{path} gives {name} for all stations at once, so one cannot be changed. "
                        "List them there."
                    )
                change = {**stated[name], **change}
            stated[name] = change
        return Network(**stated)

    def bind(self, model: InputModel) -> tuple[BoundNetwork, list[Note]]:
        return bind(self._description, Columns.of(model))

    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        return run_bare(self._description, BoundNetwork, keys, inputs)


def run_bare(given: Description, kind: type[BoundNetwork], keys: Keys, inputs: Runs) -> Outputs:
    """On an array whose columns have no names. Under ``jit``, a run that fails gives NaN."""
    with jax.ensure_compile_time_eval():
        system = bind(given, Columns(default_names(len(inputs))), kind)[0].with_fields(
            spare_blocks=0
        )
    while True:
        outputs, readings = _observe(system, keys, inputs)
        if is_traced(readings["status"]):
            return outputs
        larger = system.grown(readings)
        if larger is None or larger.blocks > 1:
            break
        system = larger
    for reason, failed in system.faults(readings).items():
        if np.any(failed):
            hint = " Use quantify, which draws more." * (larger is not None)
            raise InputError(f"The run failed: {reason}.{hint}")
    return outputs


@eqx.filter_jit
def _observe(system: BoundNetwork, keys: Keys, inputs: Runs) -> Any:
    return system.observe(keys, inputs)
