"""From a horizon in rows or in time to the draws to run under, and simulators ready for them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.data.table import Table
from jaxinput.errors import InputError, check_count
from jaxinput.inference.clock.posterior import ArrivalsPosterior
from jaxinput.inference.demand import with_demand
from jaxinput.inference.history.posterior import has_course
from jaxinput.inference.posterior import Posterior, sample_blocks, without_summaries
from jaxinput.marginals.arrivals import Arrivals
from jaxinput.models.components import arrivals_in
from jaxinput.models.input_model import InputModel, for_compiling
from jaxinput.models.known import check_planned, known_columns
from jaxinput.notes import Note, Setting, caution, info, read_setting, warning
from jaxinput.numerics.stack import parts_of
from jaxinput.runtime.compiling import free_programs_if_crowded, shared_size
from jaxinput.runtime.cores import in_background
from jaxinput.runtime.log_terms import DAY, SECONDS, read_length
from jaxinput.runtime.method_names import COMING_DAYS, DEFAULT_HORIZON
from jaxinput.runtime.text import counted, quoted
from jaxinput.runtime.timeline import coming_rows
from jaxinput.simulation.base import Settling, Simulator, as_simulator
from jaxinput.simulation.external.base import HostSimulator
from jaxinput.simulation.on_logs import inputs_for
from jaxinput.simulation.runners.draws import Draws, split_key
from jaxinput.simulation.timing import Duration

_TRIAL_VALUES = 2**22
_TRIAL_LIMITS = (16, 200)
_MOST_ROWS = 2**24
_MOST_PACE = 8
# Room for so many standard deviations of a count, whose variance is taken as twice Poisson's.
_DEVIATIONS = 5
_BUNCHING = 2
_BUSY_HOURS = 6
# A warm-up may have so many arrivals, or as many as the run itself.
_MOST_WARMUP = 4000


class Gaps(NamedTuple):
    """A log's gaps between arrivals."""

    position: int
    unit: str
    mean: float

    @staticmethod
    def all_of(source: Posterior | InputModel) -> list["Gaps"]:
        if isinstance(source, Posterior):
            columns = enumerate(source.columns)
            return [Gaps(at, c.time_unit, c.mean) for at, c in columns if c.time_unit]
        clocks = arrivals_in(source.stack).items()
        return [Gaps(at, a.unit, a.slot_length / float(a.rates.mean())) for at, a in clocks]

    @staticmethod
    def of(source: Posterior | InputModel, what: str) -> "Gaps":
        streams = Gaps.all_of(source)
        if not streams:
            raise InputError(
                f"{what} needs the arrivals of a log. Read one with "
                + read_setting("arrivals")
                + "."
            )
        if len(streams) > 1:
            names = quoted(source.names[gaps.position] for gaps in streams)
            raise InputError(f"{what} needs one stream of arrivals, and there are {names}.")
        return streams[0]


def read_horizon(horizon: Any, what: str = "The horizon") -> int | str:
    """Rows, or a time as it was written."""
    if isinstance(horizon, str) and not horizon.strip().lstrip("-").isdecimal():
        if not 0 < read_length(f"{what}, in time,", horizon) < math.inf:
            raise InputError(f"{what} must be a time above 0, not {horizon!r}.")
        return horizon.strip()
    return check_count(what, int(horizon) if isinstance(horizon, str) else horizon)


def dated_rows(source: Posterior | InputModel | Table, horizon: int | str) -> int | str:
    """For a history with dates, a time as its rows."""
    if isinstance(horizon, int) or (timeline := source.origin.timeline) is None:
        return horizon
    return max(round(read_length("The horizon", horizon) / timeline.row_length), 1)


def coming_month(source: Posterior | InputModel) -> int:
    """The default horizon of a history whose level changes: its plan, or four weeks."""
    if planned := [known.planned.shape[-2] for known in known_columns(source)]:
        return max(min(planned), 1)
    timeline = source.origin.timeline
    if timeline is None or timeline.row_length < COMING_DAYS * DAY / DEFAULT_HORIZON:
        return COMING_DAYS
    return max(round(COMING_DAYS * DAY / timeline.row_length), 1)


def rows_within(
    source: Posterior | InputModel, time: str, hurry: float = 1.0
) -> tuple[Duration, int, int]:
    """The duration, the mean number of rows within it, and more than any run should need.

    The rows are for a simulator that divides the gaps by ``hurry``.
    """
    gaps = Gaps.of(source, f"A length in time, such as {time},")
    length = read_length("The horizon", time) / SECONDS[gaps.unit]
    rows = 1 << math.ceil(math.log2(3 * length * hurry / max(gaps.mean, 1e-30) + 16))
    if rows > _MOST_ROWS:
        raise InputError(
            f"A run of {time} would have over {_MOST_ROWS:,} rows. Give a shorter time."
        )
    trials = int(np.clip(_TRIAL_VALUES // (rows * len(source.names)), *_TRIAL_LIMITS))
    times = np.cumsum(_trial_runs(source, rows, trials)[..., gaps.position], axis=1, dtype=float)
    # A trial that uses up its rows is taken to go on at the same pace.
    pace = np.clip(length * hurry / np.maximum(times[:, -1], 1e-30), 1, _MOST_PACE)
    counts = (times <= length * hurry).sum(axis=1) * pace
    if not counts.any():
        raise InputError(f"Nothing arrives within {time} of midnight. Give a longer time.")
    most = max(2 * counts.max() - counts.mean(), counts.mean() + 6 * counts.std()) + 8
    return Duration(gaps.position, length), max(round(counts.mean()), 1), shared_size(int(most))


def _rows_on_the_clock(models: Draws, time: str, demand: float) -> tuple[Duration, int, int]:
    """As :func:`rows_within`, but from the rates, since trials would need a program of their own.

    A run's count varies with its days, and with the doubt about the mean of the log's days.
    """
    gaps = Gaps.of(models.source, f"A length in time, such as {time},")
    clock = arrivals_in(models.estimate.stack)[gaps.position]
    length = read_length("The horizon", time) / SECONDS[gaps.unit]
    reached = np.append(0, np.cumsum(np.asarray(clock.rates, float))) * demand
    cycles, slots = divmod(length / clock.slot_length, clock.rates.size)
    mean = cycles * reached[-1] + np.interp(slots, np.arange(len(reached)), reached)
    if not mean:
        raise InputError(f"Nothing arrives within {time} of midnight. Give a longer time.")
    daily = float(np.asarray(clock.rates).sum(axis=1).max()) * demand
    of_days, of_hours = np.asarray(clock.variances, float)
    of_a_day = of_days + of_hours / _BUSY_HOURS + _BUNCHING / daily
    days_worth = math.inf
    for fitted in parts_of(models.source, ArrivalsPosterior):
        open_days = np.asarray(fitted.counts).any(axis=-1).sum()
        days_worth = open_days / float(fitted.weight_variance.max())
    most = mean * (1 + _DEVIATIONS * math.sqrt(of_a_day * (daily / mean + 2 / days_worth))) + 16
    if most > _MOST_ROWS:
        raise InputError(
            f"A run of {time} would have over {_MOST_ROWS:,} rows. Give a shorter time."
        )
    return Duration(gaps.position, length), max(round(mean), 1), shared_size(int(most))


def prepare(
    key: PRNGKeyArray, source: Posterior | InputModel, simulators: Sequence[Any], horizon: Any
) -> tuple[Draws, list[tuple[Simulator, list[Note]]]]:
    """The draws, and each simulator bound to them, with its notes."""
    is_stated = horizon is not DEFAULT_HORIZON
    horizon = dated_rows(source, read_horizon(horizon))
    free_programs_if_crowded()
    unbound = [as_simulator(simulator) for simulator in simulators]
    source = inputs_for(source, unbound)
    is_endless = all(isinstance(system, HostSimulator) and system.is_endless for system in unbound)
    if not is_stated and has_course(source) and (known_columns(source) or not is_endless):
        horizon = coming_month(source)
    models = Draws(source, split_key(key), 1 if isinstance(horizon, str) else horizon)
    if not is_stated and not is_endless:
        horizon = _whole_cycles(models)
    hurry = 1.0
    within = None
    if isinstance(horizon, str):
        demand = max(system.demand_factor for system in unbound)
        if arrivals_in(models.estimate.stack):
            within = partial(_rows_on_the_clock, models, horizon, demand)
        else:
            hurry = demand
            within = in_background(partial(rows_within, source, horizon, hurry))
    estimate = for_compiling(models.estimate, origin=source.origin)
    estimates = [with_demand(estimate, system.demand_factor) for system in unbound]
    bound = [system.bind(model) for system, model in zip(unbound, estimates, strict=True)]
    systems = [system for system, _ in bound]
    notes = []
    systems = [reduce(lambda one, other: one.beside(other), systems, each) for each in systems]
    if within is None:
        rows = int(horizon)
        models = models if rows == models.horizon else replace(models, horizon=rows)
        check_planned(source, rows)
        if has_course(source) and not is_endless:
            text = f"A run is of {coming_rows(source.origin.timeline, rows)}."
            notes.append(info("coming-rows", text, rows=rows))
    else:
        duration, rows, most = within()
        timed = [lasting for system in systems if (lasting := system.lasting(duration)) is not None]
        if len(timed) == len(systems):
            systems = timed
            models = replace(models, horizon=most, duration=duration, time=str(horizon))
        else:
            models = replace(models, horizon=rows)
        if models.duration or not is_stated:
            text = f"A run lasts {horizon}, and has {counted(rows, 'arrival')}"
            if not models.duration:
                text = f"A run has {counted(rows, 'arrival')}, which last {horizon}"
            notes.append(info("time-horizon", f"{text} on average.", rows=rows))
        else:
            text = (
                f"This simulator takes a fixed number of rows, so it gets {rows:,}, which last "
                f"{horizon} on average, but not in each run."
            )
            notes.append(caution("time-as-rows", text, rows=rows))
    if is_stated and (models.duration or not is_endless):
        notes += _part_of_a_cycle(models)
    if any(needs := [s.settling(model) for s, model in zip(systems, estimates, strict=True)]):
        # Designs share the longest warm-up, so that they differ in nothing but the design.
        longest = Settling(*np.max([need for need in needs if need], axis=0).tolist())
        models, warmup, warmup_notes = _with_warmup(models, longest, rows, is_stated)
        systems = [
            system.warmed(warmup) if need else system
            for system, need in zip(systems, needs, strict=True)
        ]
        notes += warmup_notes
    if any(needs := [s.cooling(model) for s, model in zip(systems, estimates, strict=True)]):
        longest = Settling(*np.max([need for need in needs if need], axis=0).tolist())
        models, cooldown = _with_cooldown(models, longest, rows)
        systems = [system.cooled(cooldown) for system in systems]
    if models.duration is not None and hurry != 1:
        models = replace(
            models, duration=models.duration._replace(length=models.duration.length * hurry)
        )
    return models, [
        (system, [*binding_notes, *notes])
        for system, (_, binding_notes) in zip(systems, bound, strict=True)
    ]


def under_demand(models: Draws, factor: float) -> Draws:
    """The same draws, with ``factor`` times the arrivals on the clock."""
    source = with_demand(models.source, factor)
    return models if source is models.source else replace(models, source=source, _copies={})


def _cycles(model: InputModel) -> list[Arrivals]:
    """The streams of arrivals, if anything changes with the hour or the weekday."""
    clocks = list(arrivals_in(model.stack).values())
    goes_by_hour = len(model.component.on_clock) > len(clocks)
    return [clock for clock in clocks if goes_by_hour or np.ptp(np.asarray(clock.rates)) > 0]


def _whole_cycles(models: Draws) -> int | str:
    """The whole days or weeks that come nearest to the horizon's rows."""
    if not (clocks := _cycles(models.estimate)):
        return models.horizon
    longest = max(clocks, key=lambda clock: float(np.sum(clock.rates)))
    cycles = max(round(models.horizon / (arrivals := float(np.sum(longest.rates)))), 1)
    if len(Gaps.all_of(models.source)) > 1:
        return round(cycles * arrivals)
    return f"{cycles * len(longest.rates)}d"


def _with_warmup(
    models: Draws, settling: Settling, rows: int, is_stated: bool
) -> tuple[Draws, float, list[Note]]:
    """Draws with room for the warm-up, and that as a time or else as a share of the rows."""
    # Two digits, so that the unit of the times cannot change it.
    needed = math.ceil(float(f"{settling.time * settling.rate:.2g}"))
    arrivals = min(needed, max(rows, _MOST_WARMUP))
    if models.duration is not None:
        warmup = min(settling.time, max(rows, _MOST_WARMUP) / settling.rate)
        if settling.cycle:
            warmup = math.ceil(warmup / settling.cycle) * settling.cycle
        arrivals = math.ceil(warmup * settling.rate)
        room = shared_size(models.horizon + math.ceil(arrivals * min(models.horizon / rows, 2)))
        models = replace(models, horizon=room, duration=models.duration.after(warmup))
        text = f"A run follows a warm-up of about {counted(arrivals, 'arrival')}"
    else:
        tenth = rows // 10
        arrivals = max(min(arrivals, rows // 2) if is_stated else arrivals, tenth)
        models = replace(models, horizon=rows if is_stated else rows - tenth + arrivals)
        warmup = arrivals / models.horizon
        text = f"A run's first {counted(arrivals, 'arrival')} are a warm-up"
    if arrivals < 0.9 * needed:
        text += (
            f", but waits take about {needed:,} to settle, so the outputs are of a run from empty. "
            "For long-run values, give " + Setting("horizon", 2 * needed) + "."
        )
        return models, warmup, [caution("warm-up", text, needed=needed)]
    return models, warmup, [info("warm-up", f"{text}.", needed=needed)] if arrivals else []


def _with_cooldown(models: Draws, cooling: Settling, rows: int) -> tuple[Draws, float]:
    """Draws with room for the cool-down, and that as a time or else as a share of the rows."""
    # Rounded, so that logs which are alike share a program.
    arrivals = min(math.ceil(float(f"{cooling.time * cooling.rate:.1g}")), max(rows, _MOST_WARMUP))
    if models.duration is None:
        horizon = models.horizon + arrivals
        return replace(models, horizon=horizon), arrivals / horizon
    time = float(f"{min(cooling.time, max(rows, _MOST_WARMUP) / cooling.rate):.1g}")
    room = shared_size(models.horizon + 2 * arrivals)
    return replace(models, horizon=room, duration=models.duration.after(time)), time


def _trial_runs(source: Posterior | InputModel, rows: int, trials: int) -> np.ndarray:
    key = jax.random.key(0)
    if isinstance(source, Posterior):
        return np.asarray(sample_blocks(without_summaries(source), key, np.arange(trials), rows))
    return np.asarray(
        jax.vmap(lambda key: for_compiling(source).sample(key, rows))(jax.random.split(key, trials))
    )


def _part_of_a_cycle(models: Draws) -> list[Note]:
    for arrivals in _cycles(models.estimate):
        reached = np.cumsum(arrivals.rates)
        days = len(arrivals.rates)
        covered = models.horizon
        if models.duration is not None:
            covered = reached[: int(models.duration.length / arrivals.slot_length)].max(initial=0)
        if (share := covered / reached[-1]) < 0.9:
            text = (
                f"A run has only the first {share:.0%} of a {'week' if days > 1 else 'day'}'s "
                "arrivals, so the outputs are of that part. For all of it, give "
                + Setting("horizon", f"{days}d")
                + "."
            )
            note = caution if models.duration else warning
            return [note("part-of-a-cycle", text, share=float(share))]
    return []
