"""``Network``: stations, the routes between them, and their staff."""

import copy
import inspect
import json
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import tomli_w
from jaxtyping import ArrayLike

from jaxinput.data.text_files import text_of
from jaxinput.errors import InputError, check_choice
from jaxinput.inference.log_inputs import with_cases
from jaxinput.inference.posterior import Posterior
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, Setting
from jaxinput.numerics.arrays import check_positive
from jaxinput.runtime.files import PathLike, atomic_writer
from jaxinput.runtime.jax_modes import lenient
from jaxinput.runtime.log_terms import SECONDS
from jaxinput.simulation import settings
from jaxinput.simulation.base import Keys, Outputs, Runs, Simulator
from jaxinput.simulation.network.bare import run_bare
from jaxinput.simulation.network.bound import BoundNetwork
from jaxinput.simulation.network.description import Description, InputColumns
from jaxinput.simulation.network.learnt import bind_to_log, with_log
from jaxinput.simulation.network.reported import HOURLY_OUTPUTS, MEASURES
from jaxinput.simulation.network.shifts import goes_by_the_clock
from jaxinput.simulation.settings import ColumnKey, Time

FORMAT_VERSION = 1


class Network(Simulator):
    """Customers who go from station to station. A process log supplies whatever is not given.

    A setting by station is one value for all, or a dict. In ``routing``, ``service``, ``delay`` and
    ``patience``, a key such as ``"triage:urgent"`` is for one class.

    **Outputs.** A run starts empty, admits the horizon's customers, and goes on until they have all
    left. Outputs are also given by station, as ``mean_wait[triage]``, where they are of visits, and
    by class, as ``mean_wait[kind=urgent]``. One that cannot vary is left out. A mean per
    customer is over the customers of all runs, so one in which nobody comes adds nothing to it.

    | Output | Meaning |
    |---|---|
    | ``time_in_system`` | From arrival to exit, of those served to the end |
    | ``time_in_system_percentile`` | The one that a share ``percentile`` do not pass |
    | ``mean_wait`` | A customer's time in queues, until served or abandoning, less time blocked |
    | ``share_within`` | Of all arrivals, those served after waiting at most ``threshold`` |
    | ``wait_percentile`` | The wait that a share ``percentile`` do not pass, to three digits |
    | ``mean_delay`` | A customer's time in delays, by the clock |
    | ``share_removable`` | Of all time in delays and queues, what more staff could remove |
    | ``throughput`` | Those served to the end in a unit of open time, while arrivals last |
    | ``utilisation`` | Time busy, changing over or blocked, over time on duty; for pools too |
    | ``share_abandoning`` | Of all arrivals, those who ran out of patience |
    | ``share_blocked`` | Of all arrivals, those who found a station full |
    | ``share_lost`` | Those turned away, where others can be blocked within the network |

    More staff could remove a wait from the first moment at which its station is open. A station
    that takes no time and has unlimited servers, such as a log's marker of the start, has no
    outputs.

    **Shifts** are a dict by the time that each starts, such as ``{"08:00": 3, "17:00": 0}`` or
    ``{"Mon 08:00": 3, "Sat 12:00": 0}``; a list of 24 hours from midnight, or of 168 from Monday's;
    or any list with a ``shift_length``. A run starts at midnight, on the log's first weekday if its
    arrivals are on the clock, and otherwise on a Monday. When the number falls, services under way
    are finished, and none starts until fewer are busy. (Ciw brings in a whole new shift while the
    old one finishes.) Whoever still waits at closing time waits for the next shift. Without shifts,
    servers count as on duty in the open hours. A shift may be ``"unlimited"``, or fractional: 2.9
    is three on nine days in ten, and two on the rest. One above 0 always has somebody, and a
    station is open while its own number and its pool's are above 0.

    **A delay** passes before a customer joins a station's queue, and holds no server. One below 0
    is an overlap: the customer moves on that long before the service under way ends, though not
    before it starts. Its server stays busy to the end, and the time in system runs to the latest
    end.

    **At a full station** an arrival is lost, even after a delay. A customer from another station is
    blocked, and keeps the server there, though not a pool's staff; but after a delay or an overlap,
    or as a later member of a batch, keeps none. The first to be blocked is the first to move on.
    Staff who come free take the highest priority among their stations, and then the longest there.

    **From a log** come its teams as pools, their rosters and changeovers, the delays and what
    pauses overnight. Customers follow the log's whole cases, unless ``routing``, ``routes`` or
    ``classes`` is given. A number of servers then holds in the hours that the log shows open, and
    takes a station out of its team, with its share of the staff. ``"+1"`` or ``"-1"`` changes a
    learnt roster by so many in every open hour.

    **Which values a customer gets.** Where nobody can read a column twice, each takes a row, so
    times that go together stay together. On a loop, and from a process log, a column's values are
    taken in turn, in the order of the customers' arrival, and by class if it depends on that. They
    then no longer go with the customer's other times, or with the hour.

    **Constant times.** A number for ``service``, ``delay`` or ``patience`` is that time for all.
    In Python a whole number is a column's position instead, if the columns have no names or
    ``interarrival`` is a position too.

    **Ties.** Times that differ only by rounding are equal, so the unit of the data changes nothing.

    **Overload.** The result's ``overload`` is the share of the draws under which more work comes to
    a station that sheds no customers than it can serve. A note names the bottleneck.

    **The warm-up** is by default long enough for waits to come within about 5% of their later
    level, by a formula for the fitted loads. It is at least a tenth of a horizon in rows, and at
    most half of one that you give. A horizon in time follows its warm-up, which is whole cycles of
    the clock, or nothing if the network empties while it is closed. Delays and pauses add three
    times a customer's mean time in them. They also bring a cool-down of twice that time, in which
    arrivals go on after the horizon, uncounted.

    **Failed runs** are listed in the result's ``failures``. A run fails in a deadlock, with over 64
    values of a column for each arrival, or with 64 times the visits that were expected. Below those
    limits, a buffer that overflows is doubled and the runs are made again. Inside your own ``jit``
    nothing can grow, and such a run gives NaN. There is no gradient.

    Args:
        servers: A number, ``"unlimited"`` or shifts, by station or pool. By default it is what
            the log shows, or else 1.
        routing: By station, the next one or a dict of their chances. The rest leave. The key
            ``"first"`` says where customers begin, by default at the one station to which no other
            leads. A row that is given is taken as exact.
        routes: A list of the stations to visit, or a dict of those by class. With no routing at
            all, everyone visits every station in order.
        service: The column of service times, or a constant, by station. By default it is the
            column with the station's name.
        delay: The column of delays, or a constant, by station. By default it is the column such as
            ``delay_triage``, if there is one.
        changeover: By station or pool, the time for which a server, and a pool's member, stay busy
            after each service. A station's own goes before its pool's.
        pause_service: Whether a service goes on only while its station is open, for all or by
            station. It then resumes in the next shift, and keeps its server.
        pause_delay: The same for the delay before a station.
        batch: By station, the most customers whom one server takes together, in the first one's
            service time. Nobody waits for a batch to fill, but those who come as it starts get in.
        demand: The factor by which the rate of arrivals is multiplied.
        capacity: The most customers at a station, with those being served.
        patience: The time after which a waiting customer leaves the network, as a column or a
            constant. By default it is the patience that was learnt from a log, if any.
        pools: For each pool of staff, its stations. A service there needs one of the staff and a
            server, of which there are unlimited unless you say.
        classes: The column of classes, or a dict of their shares. By default, the table's.
        priority: Classes in the order of their service. An inner list ties, those not listed come
            last, and nobody is pre-empted.
        threshold: The wait within which ``share_within`` counts a customer. Without it that is the
            share who do not wait, and cannot be a goal or a service level.
        percentile: The share for ``wait_percentile`` and ``time_in_system_percentile``.
        by_hour: With a horizon in time, whether to add outputs by the hour of arrival:
            ``mean_wait_by_hour[9]``, and likewise for ``time_in_system``, ``share_within`` and
            ``share_abandoning``.
        shift_length: That of each shift in a list, such as ``"8h"``, or in the times' own unit.
        time_unit: That of the times, such as ``"min"``, for shifts where there is no log.
        interarrival: The column of the times between arrivals.
        warmup: The first customers of the horizon, who are not counted, in place of the default.

    Raises:
        InputError: If a setting is wrong. Most are checked when the network meets its inputs.

    Example:
        >>> line = ji.simulators.Network(service={"cut": 1, "sew": 2})
        >>> float(line(jax.random.key(0), [[1.0, 2.0, 3.0], [1.0, 2.0, 1.0]])["time_in_system"])
        5.0
    """

    _description: Description = eqx.field(static=True)

    goal: ClassVar[tuple[str, str] | None] = BoundNetwork.goal
    possible_outputs: ClassVar[tuple[str, ...] | None] = (
        *MEASURES,
        *(f"{name}_by_hour" for name in HOURLY_OUTPUTS),
    )

    def __init__(
        self,
        *,
        servers: Any = None,
        routing: Mapping[str, str | Mapping[str, float]] | None = None,
        routes: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        service: Time | Mapping[str, Time] | None = None,
        delay: Time | Mapping[str, Time] | None = None,
        changeover: float | Mapping[str, float] | None = None,
        pause_service: bool | Mapping[str, bool] | None = None,
        pause_delay: bool | Mapping[str, bool] | None = None,
        batch: int | Mapping[str, int] | None = None,
        demand: float = 1.0,
        capacity: int | Mapping[str, int] | None = None,
        patience: Time | Mapping[str, Time] | None = None,
        pools: Mapping[str, Sequence[str]] | None = None,
        classes: ColumnKey | Mapping[str, float] | None = None,
        priority: Sequence[str | Sequence[str]] | None = None,
        threshold: ArrayLike | None = None,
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
            *copy.deepcopy((delay, changeover, pause_service, pause_delay, batch)),
            demand=check_positive("demand", demand),
        )

    @property
    def demand_factor(self) -> float:
        return self._description.demand

    @staticmethod
    def from_file(path: PathLike, **changes: Any) -> "Network":
        """Read a network's settings from a TOML file.

        Args:
            path: A file with the line ``version = 1``, and then any of the constructor's arguments.
            **changes: Settings in place of the file's. A dict by station changes only its entries.

        Returns:
            The network.

        Raises:
            InputError: If the file cannot be read, has another version, or has an unknown setting.
        """
        try:
            stated = tomllib.loads(text_of(Path(path).read_bytes(), str(path)))
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(
                f"{path} cannot be read as a network, which is TOML: {error}"
            ) from error
        if type(version := stated.pop("version", None)) is not int:
            raise InputError(f"{path} must begin with the line: version = {FORMAT_VERSION}")
        if version != FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}. Upgrade jaxinput to read it.")
        for name in [*stated, *changes]:
            check_choice("network setting", name, inspect.signature(Network).parameters)
        for name, change in changes.items():
            if isinstance(change, Mapping) and not goes_by_the_clock(change) and name in stated:
                if not isinstance(stated[name], Mapping) or goes_by_the_clock(stated[name]):
                    raise InputError(
                        f"{path} gives {name} for all stations at once, so one cannot be changed. "
                        "List them there."
                    )
                change = {**stated[name], **change}
            stated[name] = change
        return Network(**settings.with_constant_times(stated))

    def to_file(self, path: PathLike, inputs: Posterior | InputModel | None = None) -> None:
        """Write the network's settings as a TOML file, to edit and to read with ``from_file``.

        Args:
            path: Where to write.
            inputs: What ``ji.fit`` returned for a log. The file then has the teams, rosters,
                changeovers and pauses that were learnt from it, which it takes as exact. The
                routes and the times stay with the inputs.

        Raises:
            InputError: If the settings do not suit the inputs, or the file cannot be written.
        """
        given = self._description
        if inputs is not None:
            is_fixed = (given.routing, given.routes, given.classes) == (None, None, None)
            source = with_cases(inputs, needs_steps=bool(given.times)) if is_fixed else inputs
            model = source.model if isinstance(source, Posterior) else source
            given = with_log(given, InputColumns.of(model))[0]
        stated = {
            name: json.loads(json.dumps(value, default=lambda array: array.tolist()))
            for name, setting in inspect.signature(Network).parameters.items()
            if not np.array_equal(value := getattr(given, name), setting.default)
        }
        with atomic_writer(path) as file:
            tomli_w.dump({"version": FORMAT_VERSION, **stated}, file)

    def check_goal(self, output: str) -> None:
        super().check_goal(output)
        if self._description.threshold is None and output.startswith("share_within"):
            example = Setting("threshold", 20, "Network")
            raise InputError(
                f"{output} is the share who are served within a wait, and no wait was given. Give "
                "it, as in " + example + ", or 0 for those who do not wait at all."
            )

    def bind(self, model: InputModel) -> tuple[BoundNetwork, list[Note]]:
        return bind_to_log(self._description, InputColumns.of(model))

    @lenient
    def run(self, keys: Keys, inputs: Runs) -> Outputs:
        return run_bare(self._description, BoundNetwork, keys, inputs)
