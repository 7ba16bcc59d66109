"""A log's own customers, laid out as the inputs of timed runs."""

import math

import numpy as np
from jaxtyping import Float

from jaxinput.inference.posterior import Posterior
from jaxinput.models.components import arrivals_in
from jaxinput.runtime.log_terms import CASES, DAY, SECONDS, read_length
from jaxinput.simulation.runners.base import SimulatingRunner
from jaxinput.simulation.settings import marginal_quantiles

_FILLING_LEVELS = 128


def logged_runs(runner: SimulatingRunner) -> Float[np.ndarray, "runs rows inputs"] | None:
    """Stretches of the log in which each day counts about equally, or None if it has none.

    A stretch begins at the start of a cycle, and after the last whole cycle goes on from the first.
    What the log does not show of a customer, such as patience, is drawn from the fitted model.
    """
    draws = runner.draws
    origin = draws.source.origin
    customers = origin.customers
    model = draws.estimate
    if customers is None or draws.duration is None or not isinstance(draws.source, Posterior):
        return None
    names = [CASES if name.partition(":")[0] == CASES else name for name in model.names]
    if origin.activities and CASES not in names:
        return None
    unit = SECONDS[origin.time_unit or "s"]
    position = draws.duration.position
    times = customers.times
    if (clock := arrivals_in(model.stack).get(position)) is None:
        # In row order, runs leave out the pauses between working days.
        gaps = np.diff(times, prepend=times[0])
        times = np.cumsum(
            gaps * (gaps <= np.nanmax(draws.source.observations[:, position]) * unit * 1.001)
        )
        cycle = min(read_length("The horizon", draws.time), times[-1])
        cycles = max(int(times[-1] // cycle), 1)
    else:
        times = times - DAY * (int(clock.first_day) - (customers.first_day or 0))
        cycle = len(clock.rates) * DAY
        cycles = max(int((times[-1] // DAY + 1) * DAY // cycle), 1)
    kept = np.flatnonzero((times >= 0) & (times < cycles * cycle))
    if len(kept) < 2:
        return None

    generator = np.random.default_rng(0)
    quantiles = marginal_quantiles(model, (np.arange(_FILLING_LEVELS) + 0.5) / _FILLING_LEVELS)
    values = np.column_stack([generator.choice(column, len(times)) for column in quantiles])
    for place, name in enumerate(names):
        if (shown := customers.column(name)) is not None:
            values[:, place] = np.where(np.isnan(shown), values[:, place], shown)

    step = math.gcd(cycles, math.ceil(read_length("The horizon", draws.time) / cycle - 1e-9))
    starts = np.arange(0, cycles, step) * cycle
    if len(starts) > (most := runner.replay_stretches(values)):
        starts = starts[np.arange(most) * len(starts) // most]
    numbers = np.searchsorted(times[kept], starts)[:, None] + np.arange(
        runner.horizon * runner.simulator.blocks
    )
    laps, rows = np.divmod(numbers, len(kept))
    runs = values[kept[rows]]
    runs[..., position] = (
        np.diff(times[kept[rows]] + laps * cycles * cycle, prepend=starts[:, None]) / unit
    )
    return runs
