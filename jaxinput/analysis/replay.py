"""Run the simulator on the data as observed, and ask whether the model would give the same.

The model was fitted to those data, so its runs agree with them more often than with fresh ones.
The check therefore errs towards silence.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np
from scipy.special import stdtrit

from jaxinput.analysis.experiment import Experiment, Tally
from jaxinput.notes import REPLAY_MISMATCH, Note, info, warning
from jaxinput.runtime.text import rounded
from jaxinput.simulation.runners.base import Replayed, Runner

# A value lies beyond all of this many others once in 100 times.
_RUNS = 199
_FALSE_ALARMS = 0.01
_OUTPUTS_A_CHECK = 4
_MOST_CHECKS = 5
_LEAST_RUNS = 8
# Of the rows that the interval's own runs took.
_COSTLY_SHARE = 0.05
_CHEAP_SHARE = 0.1
_FREE_VALUES = 2**19
_STRETCH_VALUES = 2**22
_COSTLY_STRETCHES = 4


def replays(
    experiment: Experiment, tally: Tally, rows_shares: Mapping[str, float]
) -> tuple[dict[str, float], list[Note]]:
    """By output, where the replay has a meaning; and what there is to say of them."""
    observed = experiment.observed
    runner = experiment.runner
    if observed is None or experiment.quantile is not None:
        return {}, []
    runs = _reference_runs(experiment, tally, observed)

    @cache
    def replayed(picks_rows: bool) -> Replayed | None:
        return runner.replay(observed, runs, picks_rows)

    stretches = _over_the_horizon(runner, observed)
    values = {}
    notes = []
    for name in tally.moments:
        whole = replayed(rows_shares.get(name, 0) >= 0.5)
        # A simulator that reads a stream sets its own length, so its one run on the data serves.
        if shown := stretches or (whole and whole.observed):
            values[name] = float(np.mean(shown.get(name, np.nan), dtype=float))
        if whole and np.isfinite(value := np.mean(whole.observed.get(name, np.nan), dtype=float)):
            notes += _mismatch(name, float(value), whole.simulated[name], len(observed))
        elif whole is None:
            text = f"The simulator did not run on the data's {len(observed):,} rows"
            notes.append(info("no-replay", f"{text}, so the model is not checked against them."))
    if not runs:
        text = "Runs as long as the data would cost too much, so the replay is not checked."
        notes.append(info("replay-unchecked", text))
    return {name: value for name, value in values.items() if math.isfinite(value)}, notes


def _over_the_horizon(runner: Runner, observed: np.ndarray) -> Mapping[str, np.ndarray] | None:
    """Outputs on stretches of the data as long as a run, in which each row counts about equally.

    A stretch begins at the start of a season, and goes on from the first row after the last.
    """
    horizon = runner.horizon
    layout = runner.reordering
    period = len(observed) if layout.on_clock else min(layout.period, len(observed))
    rows = len(observed) // period * period
    starts = np.arange(0, rows, math.lcm(math.gcd(rows, horizon), period))
    most = _COSTLY_STRETCHES if runner.is_costly else _STRETCH_VALUES // observed[0].size // horizon
    if len(starts) > (most := max(most, 1)):
        starts = starts[np.arange(most) * len(starts) // most]
    return runner.run_on(observed[(starts[:, None] + np.arange(horizon)) % rows])


def _reference_runs(experiment: Experiment, tally: Tally, observed: np.ndarray) -> int:
    """More outputs get more runs, so that a false alarm in any stays rare."""
    wanted = _RUNS * min(-(-len(tally.moments) // _OUTPUTS_A_CHECK), _MOST_CHECKS)
    as_long = tally.runs * min(experiment.runner.horizon / len(observed), 1)
    if experiment.runner.is_costly:
        runs = min(wanted, int(_COSTLY_SHARE * as_long))
        return max(runs, _LEAST_RUNS) if as_long >= 4 * _LEAST_RUNS else 0
    affordable = max(int(_CHEAP_SHARE * as_long), _FREE_VALUES // observed.size, 3 * _LEAST_RUNS)
    return min(wanted, affordable)


def _mismatch(name: str, value: float, simulated: np.ndarray, rows: int) -> Iterator[Note]:
    if len(runs := simulated[np.isfinite(simulated)].astype(float)) < _LEAST_RUNS:
        return
    low = runs.min()
    high = runs.max()
    # Few runs have a short range, so the value must also be outside their prediction interval.
    reach = stdtrit(len(runs) - 1, 1 - _FALSE_ALARMS / 2) * np.sqrt(
        runs.var(ddof=1) * (1 + 1 / len(runs))
    )
    rounding = 1e-5 * max(abs(low), abs(high))
    if low <= value <= high or abs(value - runs.mean()) <= max(reach, rounding):
        return
    scale = high - low or abs(value - low)
    yield warning(
        REPLAY_MISMATCH,
        f"The model does not reproduce what happened. The data's own {rows:,} rows give {name!r} = "
        f"{rounded(value, scale)}, but {len(runs):,} runs of that length from the model give "
        f"{rounded(low, scale)} to {rounded(high, scale)}, so the interval is not to be trusted. "
        "Leave out any copula or family that you named, and look for a trend or a cycle.",
        output=name,
        replay=value,
        low=low,
        high=high,
    )
