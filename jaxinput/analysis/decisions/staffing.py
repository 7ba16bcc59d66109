"""``staff``: the cheapest staffing that meets a service level with a stated probability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.conclusion import conclude
from jaxinput.analysis.decisions.service_levels import (
    Intervals,
    ServiceLevel,
    check_assurance,
    check_share,
    read_levels,
)
from jaxinput.analysis.decisions.staffing_plan import Staffing
from jaxinput.analysis.decisions.staffing_search import OutOfReachError, cheapest, leanest
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.intervals import Interval, as_interval, shrinkage_interval
from jaxinput.analysis.replication import Replications
from jaxinput.analysis.reproduction import LogCheck
from jaxinput.analysis.shrinkage import Shrinkage
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.components import UNKNOWN_ROWS
from jaxinput.inference.demand import with_demand
from jaxinput.inference.folds import rests_on_observed_values
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.notes import Note, Setting, by_severity, caution, info
from jaxinput.numerics.arrays import check_positive
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import on_host
from jaxinput.runtime.log_terms import HOURS
from jaxinput.runtime.method_names import DEFAULT_HORIZON
from jaxinput.runtime.text import listing, quoted
from jaxinput.simulation.network.bound import BoundNetwork, stated_servers
from jaxinput.simulation.network.description import NONE, Description, InputColumns
from jaxinput.simulation.network.learnt import bind_to_log
from jaxinput.simulation.network.network import Network
from jaxinput.simulation.network.reported import HOURLY_OUTPUTS
from jaxinput.simulation.on_logs import inputs_for
from jaxinput.simulation.queue import Queue
from jaxinput.simulation.runners.compiled import CompiledRunner
from jaxinput.simulation.runners.draws import Draws
from jaxinput.simulation.runners.horizon import prepare

_AMPLE = 10**6


@on_host("ji.core.propagate on each staffing")
def staff(
    key: PRNGKeyArray,
    posterior: Posterior,
    network: Network | Queue,
    horizon: int | str = DEFAULT_HORIZON,
    *,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    probability: float = 0.9,
    costs: Mapping[str, float] | None = None,
    hourly: bool = False,
    draws: int = 400,
    replications: int = 8,
) -> Staffing:
    """Find the cheapest staffing that meets some service levels, allowing for the limited data.

    The search takes it that more staff never do worse. It rules out every cheaper choice, or a note
    says that it stopped after 150. Hour by hour, it stops when no hour can lose a server. Such a
    plan is the same every day, and an hour's level is of all days together. One server is kept for
    the hour after closing, and in hours with only stray arrivals.

    Args:
        key: A JAX random key.
        posterior: What ``ji.fit`` returned.
        network: The system. A ``Queue`` is taken as a network of one station, and so has a
            ``Network``'s outputs.
        horizon: The customers in one run, or a time such as ``"5d"``. By default it is as in
            ``ji.quantify``.
        at_least: Floors on outputs' expected values, such as ``{"share_within": 0.8}``, which
            needs the system's ``threshold``.
        at_most: Ceilings on them, such as ``{"mean_wait": 5}``.
        probability: The chance with which each bound must hold, from 0.01 to 0.99. It has an
            interval's allowances for few rows and few days, and errs on the safe side.
        costs: For each station or pool to be staffed, the cost of one server. By default it is 1
            for each pool, and each station in no pool, whose servers are not given.
        hourly: Whether to staff one station or pool hour by hour, and keep the bounds in each open
            hour. It takes arrivals on the clock, a horizon of a day or more, and bounds on
            ``time_in_system``, ``mean_wait``, ``share_within`` or ``share_abandoning``.
        draws: The input models drawn from the posterior. All choices get the same runs.
        replications: The runs under each draw.

    Returns:
        A ``Staffing``, with the ``servers``, their ``cost`` and the ``result`` under them.

    Raises:
        InputError: If a level is missing or has no meaning, or no staffing that was tried meets
            the levels.
    """
    check_key(key)
    posterior = check_posterior("staff", as_posterior(posterior))
    levels = staffing_levels(at_least, at_most)
    probability = check_assurance(probability)
    check_levels(network, levels)
    given, notes = _description(network, posterior)
    # The inputs are those of a design whose servers are given, as those of every choice will be.
    source = cast(Posterior, inputs_for(posterior, [_network(replace(given, servers=1))]))
    columns = InputColumns.of(with_demand(source, network.demand_factor).model)
    given = replace(given, by_hour=given.by_hour or hourly)
    unstaffed = bind_to_log(replace(given, servers=dict.fromkeys(given.pools or (), 1)), columns)[0]
    layout = unstaffed.layout
    stated = stated_servers(given, layout)
    if costs is None:
        alone = [n for n, pool in zip(layout.stations, layout.pool_of, strict=True) if pool == NONE]
        staffed = [*alone, *layout.pools]
        costs = dict.fromkeys([name for name in staffed if name not in stated] or staffed, 1.0)
    if not isinstance(costs, Mapping) or not costs:
        raise InputError('costs is a dict, such as {"triage": 1, "doctor": 3}.')
    for name in costs:
        check_choice("station or pool", name, layout.resources)
    prices = np.array([check_positive(f"The cost of {name!r}", costs[name]) for name in costs])

    # With all that it can use, a network's buffers suit every choice. All choices share the
    # warm-up of a likely one.
    capacity = np.asarray(unstaffed.tables.stations.capacity).tolist()
    room = dict(zip(layout.stations, capacity, strict=True))
    ample = {name: min(room.get(name, _AMPLE), _AMPLE) for name in costs}
    rate = _busy_rate(unstaffed, columns)
    likely = {name: int(_likely(unstaffed, name, rate)) for name in costs}
    designs = [_network(replace(given, servers=stated | counts)) for counts in (ample, likely)]
    models, ((system, horizon_notes), _) = prepare(key, posterior, designs, horizon)
    assert isinstance(system, BoundNetwork)
    outputs = system.output_names(len(columns.names), models.horizon) or []
    for level in levels:
        check_choice("output", level.output, outputs)
    trials = _Trials(
        models,
        replace(given, servers=stated),
        columns,
        system,
        draws,
        check_count("replications", replications, 2),
    )
    try:
        search = _by_the_hour if hourly else _all_day
        servers, levels, search_notes = search(trials, list(costs), prices, levels, probability)
    except OutOfReachError as error:
        raise InputError(
            f"Even with up to {error.counts.max()} servers at {quoted(costs)}, the service levels "
            f"({listing(map(str, levels))}) do not hold with a probability of {probability:g}. "
            "Relax them, or staff more of the stations."
        ) from None
    runs = trials.of(servers)
    result = conclude(runs.analysis(), [*posterior.notes, *notes, *horizon_notes])
    chosen = _network(replace(given, servers=stated | servers))
    result = LogCheck(key, posterior, horizon).applied(result, chosen, runs.experiment)
    return Staffing(
        servers,
        float(np.array([np.sum(staff) for staff in servers.values()]) @ prices),
        probability,
        {str(level): _chance(level, runs, probability) for level in levels},
        result,
        by_severity([*result.notes, *search_notes]),
    )


def check_levels(system: Any, levels: Sequence[ServiceLevel]) -> None:
    """Refuse what can be told to be wrong without the inputs."""
    if not isinstance(system, Network | Queue):
        raise InputError("Staffing is found for a network or a queue, and this is neither.")
    for level in levels:
        Network(threshold=system._description.threshold).check_goal(level.output)


def staffing_levels(at_least: Any, at_most: Any) -> list[ServiceLevel]:
    if not (levels := read_levels(at_least, at_most)):
        floor = Setting("at_least", {"share_within": 0.8})
        ceiling = Setting("at_most", {"mean_wait": 5})
        raise InputError("Give a service level, such as " + floor + " or " + ceiling + ".")
    for level in levels:
        if level.output.startswith(("share_", "utilisation")):
            check_share(level)
        elif level.bound < 0:
            raise InputError(
                f"{level.output} is never negative, so {level.bound:g} bounds nothing."
            )
    return levels


def _intervals(runs: Replications, output: str) -> Intervals:
    """A posterior of families' parameters needs no allowance for few rows."""
    experiment = runs.experiment
    assert isinstance(experiment.runner, CompiledRunner)
    is_exact = not (
        experiment.candidates.days or rests_on_observed_values(experiment.runner.draws.source)
    )

    def at(level: float) -> Interval:
        if not is_exact:
            return runs.method.from_tally(
                replace(experiment, level=level), runs.tally, output
            ).interval
        moments = runs.tally.moments[output]
        return as_interval(
            shrinkage_interval(moments.usable_means, moments.noises, level, UNKNOWN_ROWS)
        )

    return at


def _share_worked(runs: Replications) -> float:
    """Runs that failed, as in a deadlock, cannot count as good service."""
    return 1 - len(runs.tally.failures) / runs.tally.runs


def _is_met(level: ServiceLevel, runs: Replications, probability: float) -> bool:
    worked = _share_worked(runs)
    if worked <= probability or len(runs.tally.moments[level.output].usable_means) < 2:
        return False
    return level.excess(_intervals(runs, level.output), probability / worked) <= 0


def _chance(level: ServiceLevel, runs: Replications, at_least: float) -> float:
    worked = _share_worked(runs)
    return max(worked * level.chance(_intervals(runs, level.output), at_least / worked), at_least)


def _in_hour(level: ServiceLevel, hour: int) -> ServiceLevel:
    return level._replace(output=f"{level.output}_by_hour[{hour}]")


@dataclass
class _Trials:
    """Runs of each choice of servers, on common random numbers and in one compiled program."""

    models: Draws
    given: Description
    columns: InputColumns
    roomiest: BoundNetwork
    draws: int
    replications: int
    made: dict[str, Replications] = field(default_factory=dict)

    def of(self, servers: dict[str, Any]) -> Replications:
        if (name := repr(servers)) not in self.made:
            given = replace(self.given, servers=self.given.servers | servers)
            system = bind_to_log(given, self.columns)[0]
            system = system.with_fields(
                duration=self.roomiest.duration,
                chosen_warmup=self.roomiest.chosen_warmup,
                cooldown=self.roomiest.cooldown,
                reported=self.roomiest.reported,
            )
            experiment = Experiment.of(
                self.models,
                system.beside(self.roomiest),
                self.draws,
                replications=self.replications,
            )
            runs = Shrinkage().start(experiment).added(self.replications)
            assert isinstance(runs.experiment.runner, CompiledRunner)
            self.roomiest = self.roomiest.beside(runs.experiment.runner.roomiest)
            self.made[name] = runs
        return self.made[name]


def _busy_rate(system: BoundNetwork, columns: InputColumns) -> float:
    """The rate of arrivals while they last."""
    hurry = system.demand_factor if system.opening is None else 1
    return hurry / max(columns.means[system.layout.gaps], 1e-30)


def _likely(system: BoundNetwork, name: str, rates: Any) -> np.ndarray:
    """The servers by the square-root rule, for arrivals at these rates."""
    layout = system.layout
    load = rates * (layout.members[layout.resources.index(name)] @ system.flows.work)
    return np.maximum(np.ceil(load + np.sqrt(load) / 2), 1).astype(int)


_Search = tuple[dict[str, Any], list[ServiceLevel], list[Note]]


def _all_day(
    trials: _Trials,
    names: Sequence[str],
    costs: np.ndarray,
    levels: list[ServiceLevel],
    probability: float,
) -> _Search:
    def servers(counts: np.ndarray) -> dict[str, Any]:
        return dict(zip(names, counts.tolist(), strict=True))

    def meets(counts: np.ndarray) -> bool:
        return all(_is_met(level, trials.of(servers(counts)), probability) for level in levels)

    rate = _busy_rate(trials.roomiest, trials.columns)
    likely = np.array([_likely(trials.roomiest, name, rate) for name in names])
    counts, is_proven = cheapest(meets, likely, costs)
    text = (
        "The search stopped before it had ruled out every cheaper choice. Staff fewer stations "
        "at once."
    )
    return servers(counts), levels, [] if is_proven else [caution("search-cut-short", text)]


def _by_the_hour(
    trials: _Trials,
    names: Sequence[str],
    costs: np.ndarray,
    levels: list[ServiceLevel],
    probability: float,
) -> _Search:
    system = trials.roomiest
    arrivals = trials.columns.arrivals(system.layout.gaps)
    hours = list(system.reported.hours)
    if len(names) > 1:
        text = f"An hourly plan is for one of {quoted(names)}. Name it in "
        raise InputError(text + Setting("costs") + ".")
    if (
        arrivals is None
        or system.duration is None
        or system.duration.length - system.chosen_warmup
        < 0.999 * HOURS * system.reported.hour_length
    ):
        text = "An hourly plan needs arrivals on the clock, and whole days such as "
        raise InputError(text + Setting("horizon", "5d") + ".")
    for level in levels:
        check_choice(
            "hourly output", level.output, HOURLY_OUTPUTS[: 3 + system.layout.has_patience]
        )
    rates = np.asarray(arrivals.hourly_rates).max(axis=0) / system.reported.hour_length
    is_open = np.isin(range(HOURS), hours)
    skeleton = ((rates > 0) | np.roll(is_open, 1)) & ~is_open

    def servers(counts: np.ndarray) -> dict[str, Any]:
        plan = skeleton.astype(int)
        plan[hours] = counts
        return {names[0]: plan.tolist()}

    def are_met(counts: np.ndarray) -> np.ndarray:
        runs = trials.of(servers(counts))
        met = [[_is_met(_in_hour(each, h), runs, probability) for each in levels] for h in hours]
        return np.all(met, axis=1)

    counts = leanest(are_met, _likely(system, names[0], rates[hours]))
    text = (
        "One server is kept from "
        f"{listing((f'{h}:00' for h in np.flatnonzero(skeleton)), most=HOURS)}"
        ", for those who are still waiting and for stray arrivals. Those hours have no service "
        "level."
    )
    each = [_in_hour(level, hour) for hour in hours for level in levels]
    return servers(counts), each, [info("closed-hours", text)] if skeleton.any() else []


def _network(given: Description) -> Network:
    return Network().with_fields(_description=given)


def _description(system: Network | Queue, posterior: Posterior) -> tuple[Description, list[Note]]:
    if isinstance(system, Network):
        return system._description, []
    queue, notes = system._assigned(posterior.model)
    return replace(queue._description, servers=None), notes
