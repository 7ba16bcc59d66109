"""What the built-in queue and network make of a log: their inputs, and the system as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxinput.data.rosters import Jobs
from jaxinput.errors import InputError
from jaxinput.inference.log_inputs import Inputs, with_cases, with_staff_doubt
from jaxinput.inference.posterior import Posterior
from jaxinput.notes import read_setting
from jaxinput.simulation.base import Simulator
from jaxinput.simulation.network.description import Description, InputColumns
from jaxinput.simulation.network.learnt import is_learnt
from jaxinput.simulation.network.network import Network
from jaxinput.simulation.network.observed import Outcomes
from jaxinput.simulation.network.routing import STATION
from jaxinput.simulation.queue import Queue

Design = Network | Queue

# What says how to read the inputs or the outputs, and so changes nothing in the system.
_NEUTRAL = (
    "threshold",
    "percentile",
    "by_hour",
    "time_unit",
    "interarrival",
    "classes",
    "priority",
)


def inputs_for(source: Inputs, simulators: Sequence[Simulator]) -> Inputs:
    """The inputs that these designs share. Only if all are built in can they have further ones."""
    origin = source.origin
    if origin.customers is None or not all(isinstance(each, Design) for each in simulators):
        return source
    designs = [each._description for each in simulators if isinstance(each, Design)]
    if not origin.activities:
        has_doubt = origin.customers.waits is not None and any(map(is_learnt, designs))
        return with_staff_doubt(source) if has_doubt else source
    if any(isinstance(each, Queue) for each in simulators):
        return source
    if all((given.routing, given.routes, given.classes) == (None, None, None) for given in designs):
        times = [time for given in designs for time in (*given.times, given.interarrival)]
        source = with_cases(source, needs_steps=any(isinstance(time, str) for time in times))
    has_doubt = origin.staff is not None and any(team.doubt for team in origin.staff.teams)
    return with_staff_doubt(source) if has_doubt else source


def network_of(posterior: Posterior) -> Network:
    """The network that a log describes. A log of arrivals has one station."""
    if posterior.origin.customers is None:
        remedy = read_setting("log") + " or " + read_setting("arrivals")
        raise InputError("Only a log describes a network. Read one with " + remedy + ".")
    if posterior.origin.activities:
        return Network()
    queue = Queue()._assigned(posterior.model)[0]
    return Network(service={STATION: posterior.names[int(queue.service or 0)]})


def description_of(design: Design, columns: InputColumns) -> Description:
    if isinstance(design, Network):
        return design._description
    assert columns.model is not None
    return design._assigned(columns.model)[0]._description


def as_it_is(design: Design, columns: InputColumns, logged: Outcomes) -> list[Design]:
    """The designs that could be meant as the logged system, or none if its servers are unknown.

    Servers and demand are what people change. Any other setting may be a change, or may tell what
    the log could not, so it is tried both ways. A design that is the first of them is itself.
    """
    given = design._description
    customers = columns.origin.customers
    assert customers is not None
    servers = None
    if not columns.origin.activities and customers.person is None and not is_learnt(given):
        # Servers that are fitted to the waits would say nothing of those that were given.
        servers = _most_busy(logged)
        if _only(given.servers) != servers:
            return []
    is_unchanged = _only(given.servers) in (servers, "+0") and design.demand_factor == 1
    if isinstance(design, Queue):
        usual = design if is_unchanged else replace(design, servers=servers, demand=1.0)
        plain = replace(usual, capacity=None, changeover=None, warmup=None)
        is_plain = (given.capacity, given.changeover, given.warmup) == (None, None, None)
        return [usual] if is_plain else [usual, plain]
    kept = replace(given, servers=servers, pools=None, demand=1.0)
    bare = Description(servers, **{name: getattr(given, name) for name in _NEUTRAL})
    if not columns.origin.activities:
        bare = replace(bare, service=given.service, patience=given.patience)
    usual, plain = (design.with_fields(_description=each) for each in (kept, bare))
    usual = design if is_unchanged and given.pools is None else usual
    return [usual] if repr(kept) == repr(bare) else [usual, plain]


def _only(servers: object) -> object:
    """The servers of a lone station, however they were given."""
    return (
        next(iter(servers.values()))
        if isinstance(servers, Mapping) and len(servers) == 1
        else servers
    )


def _most_busy(logged: Outcomes) -> int:
    served = logged.take(~np.isnan(logged.stays))
    nobody = np.zeros(len(served.stays), int)
    starts = served.arrivals + served.waits * served.unit
    return int(
        Jobs(
            nobody, nobody, starts, starts, served.arrivals + served.stays * served.unit
        ).busy.max()
    )
