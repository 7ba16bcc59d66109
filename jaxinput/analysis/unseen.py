"""A bound for an event that the data never show, and which the draws therefore hardly make."""

from typing import Any

import jax
import numpy as np

from jaxinput.analysis.estimate import Analysis, Estimand
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.intervals import Interval
from jaxinput.notes import warning
from jaxinput.numerics.arrays import float_type
from jaxinput.runtime.text import quoted

# A run's mean of equal values is equal to them within this many.
_EPSILONS = 8


def with_unseen_events(analysis: Analysis) -> Analysis:
    """Widen the intervals that leave no room for a row unlike all those that were observed."""
    if analysis.method.estimand is not Estimand.TRUTH:
        return analysis
    experiment = analysis.experiment
    rows = min(source.rows for source in experiment.sources if source.rows)
    # Clopper and Pearson's upper limit, for an event that none of the rows had.
    chance = float(-np.expm1(np.log((1 - experiment.level) / 2) / rows))
    if chance < np.finfo(np.float32).eps:
        return analysis
    widened = {}
    for name, estimate in analysis.estimates.items():
        runs = analysis.tally.first.outputs[name]
        # A fitted family has a say on unseen values, unless no run was long enough to show it.
        if experiment.has_tails and np.nanmin(runs) < np.nanmax(runs):
            continue
        if interval := _widened(estimate.interval, runs[np.isfinite(runs)], chance):
            widened[name] = estimate._replace(interval=interval, is_bound=True)
    for name in _constants(experiment) if widened else ():
        widened.pop(name, None)
    if not widened:
        return analysis
    text = (
        f"Most runs gave one and the same value of {quoted(widened)}, but {rows:,} rows leave a "
        f"chance of up to {chance:.2g} that a row does what none of them did. The interval allows "
        "for that in a share of rows. How far such a row would move an amount, the data cannot say."
    )
    notes = [*analysis.notes, warning("no-variation", text, outputs=[*widened])]
    return analysis._replace(estimates=analysis.estimates | widened, notes=notes)


def _widened(interval: Interval, runs: np.ndarray, chance: float) -> Interval | None:
    """If most runs agree, and the interval stays nearer their value than unseen rows might.

    Such a row is taken to move a share by 1, and any other output by its own size.
    """
    if not len(runs):
        return None
    usual = float(np.median(runs))
    size = float(np.abs(runs).max())
    rounding = _EPSILONS * np.finfo(runs.dtype).eps * size
    if np.mean(np.abs(runs - usual) <= rounding) <= 0.5:
        return None
    is_share = runs.min() >= 0 and size <= 1 + rounding and min(usual, 1 - usual) <= rounding
    if is_share:
        usual = float(round(usual))
        size = 1.0
    if np.abs(np.subtract(interval, usual)).max() >= chance * size:
        return None
    low = usual - chance * size
    high = usual + chance * size
    return max(low, 0.0) if runs.min() >= 0 else low, min(high, 1.0) if is_share else high


def _constants(experiment: Experiment) -> list[str]:
    """The outputs that a user's JAX function works out without its inputs."""
    simulator = experiment.runner.simulator
    if simulator is None or not simulator.is_users_function:
        return []
    inputs = jax.ShapeDtypeStruct(
        (len(experiment.names), experiment.runner.horizon, 1), float_type()
    )

    def run(inputs: Any) -> Any:
        return simulator.run(jax.random.key(0)[None], inputs)

    program, outputs = jax.make_jaxpr(run, return_shape=True)(inputs)
    reached = set(map(id, program.jaxpr.invars))
    for equation in program.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    named = zip(outputs, program.jaxpr.outvars, strict=True)
    return [name for name, variable in named if id(variable) not in reached]
