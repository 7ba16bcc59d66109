"""``optimise``: the decision with the least expected cost, or risk, over the posterior."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.candidates import Prior
from jaxinput.analysis.decisions.comparing import compare
from jaxinput.analysis.decisions.comparison import Comparison, Difference
from jaxinput.analysis.decisions.descent import Decided, Problem, descend, probe
from jaxinput.analysis.intervals import span
from jaxinput.analysis.result import Result
from jaxinput.dependence.choice import FITTED
from jaxinput.errors import InputError, check_choice, check_count, check_probability
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.history.posterior import has_course
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.models.input_model import InputModel
from jaxinput.models.known import check_planned
from jaxinput.notes import Note, by_severity, info, warning
from jaxinput.numerics.arrays import Numbers, float_type, host_floats, to_device
from jaxinput.numerics.streams import check_key, fast_key
from jaxinput.runtime.jax_modes import on_host
from jaxinput.runtime.method_names import DEFAULT_HORIZON
from jaxinput.runtime.text import Block, Summarised, quoted, rounded
from jaxinput.simulation.base import Simulator
from jaxinput.simulation.runners.draws import Draws, Models, split_key
from jaxinput.simulation.runners.horizon import coming_month

# The rows simulated under a draw at each step. A tail of draws can be told only with less noise.
_ROWS_A_DRAW = 256
_ROWS_FOR_RISK = 1024
_CLEAR_SCORE = 5
# A step has 50 runs or more, so this many fail if one run in a hundred does.
_MOST_FAILED_STEPS = 0.4
_SHARE_WORTH_A_SEARCH = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Summarised):
    """What ``ji.optimise`` found: a decision, beside the one that takes the inputs as exact.

    Both are judged on the same fresh draws, which played no part in the search. A batch of your own
    models has no fresh ones, so it is judged on those that were searched.

    Attributes:
        decision: The best decision found, in the shape of the bounds.
        result: The outputs' intervals under that decision. Its estimates are means over the draws.
        plug_in_decision: The best decision if the fitted inputs are taken as exact.
        plug_in_result: The outputs' intervals under the plug-in decision.
        saving: The ``estimate`` and ``interval`` of the plug-in decision's expected cost less this
            one's. It can be negative where ``cvar`` or a service level buys safety.
        notes: What to know before relying on the decision, with warnings first.
    """

    decision: np.ndarray
    result: Result
    plug_in_decision: np.ndarray
    plug_in_result: Result
    saving: Difference
    notes: tuple[Note, ...]

    def _summary(self) -> list[Block]:
        def worded(estimate: float, interval: tuple[float, float]) -> str:
            return f"{rounded(estimate, interval[1] - interval[0])} ({span(interval)})"

        decisions = (self.decision, self.plug_in_decision)
        rows = [
            ("", "Allowing for the limited data", "With inputs taken as exact"),
            ("Decision", *(", ".join(f"{x:.4g}" for x in each.flat) for each in decisions)),
        ]
        for name in self.result:
            outputs = self.result[name], self.plug_in_result[name]
            rows.append((name, *(worded(each.estimate, each.interval) for each in outputs)))
        return [
            rows,
            f"The expected saving is {worded(*self.saving)}. In brackets are "
            f"{self.result.level * 100:g}% intervals, from fresh posterior draws.",
        ]


@on_host("jax.grad of ji.core.propagate")
def optimise(
    key: PRNGKeyArray,
    posterior: Posterior | InputModel,
    simulator: Callable[..., Any],
    horizon: int = DEFAULT_HORIZON,
    *,
    bounds: tuple[Numbers, Numbers],
    at_least: Mapping[str, float] | None = None,
    cvar: float | None = None,
    start: Numbers | None = None,
    steps: int = 600,
    draws: int = 1000,
    level: float = 0.95,
) -> Optimum:
    """Find the decision with the least simulated cost over the posterior, by its gradient.

    The search is Adam, with 50 or more new draws at each step. It finds a local minimum over real
    numbers. A note says if the cost jumps as the decision moves, which a gradient misses; if the
    search was still moving; or if no decision was found that meets a service level.

    Args:
        key: A JAX random key.
        posterior: What ``ji.fit`` returned, or a batch of models that stands for a posterior.
        simulator: A JAX function ``simulate(key, inputs, decision)`` that returns the cost, or a
            dict of outputs in which one is ``"cost"``.
        horizon: The rows of inputs in one run. The default is 1,000 or, for a history whose level
            changes, that of ``ji.quantify``.
        bounds: The decision's least and greatest values, which also give its shape. Steps are in
            proportion to the range, so keep it within about 100 times the precision that matters.
        at_least: Service levels: by output, the least value that will do on average over the
            posterior. Those outputs need no gradient.
        cvar: Minimise the mean expected cost of the draws beyond this quantile. With 0.9, that is
            the worst tenth.
        start: Where the search starts, by default midway between the bounds.
        steps: The steps of the search, 50 or more.
        draws: The fresh draws on which the decision is judged.
        level: The probability that an interval should hold.

    Returns:
        An ``Optimum``, with the ``decision`` and its outputs' intervals.

    Raises:
        InputError: If the simulator is no JAX function, no output is the cost, or the cost or its
            gradient is NaN or infinite in over about one run in a hundred.

    Example:
        >>> key = jax.random.key(0)
        >>> posterior = ji.fit(key, {"demand": np.linspace(10, 20, 50)})
        >>> def loss(key, inputs, guess):
        ...     return ((inputs - guess) ** 2).mean()
        >>> round(float(ji.optimise(key, posterior, loss, 50, bounds=(0, 40)).decision))
        15
    """
    check_key(key)
    posterior = check_posterior("optimise", as_posterior(posterior))
    if horizon is DEFAULT_HORIZON and has_course(posterior):
        horizon = coming_month(posterior)
    horizon = check_count("The horizon", horizon)
    check_planned(posterior, horizon)
    steps = check_count("steps", steps, minimum=50)
    level = check_probability("The level", level)
    draws = check_count("draws", draws, 2)
    cvar = None if cvar is None else check_probability("cvar", cvar)
    lower, upper, place = _box(bounds, start)
    if not isinstance(at_least, Mapping | None):
        raise InputError("at_least takes a dict by output, such as {'fill_rate': 0.95}.")
    services = tuple(at_least or ())
    cost = _cost_name(simulator, to_device(lower), (horizon, len(posterior.names)), services)
    rows = _ROWS_A_DRAW if cvar is None else max(_ROWS_FOR_RISK, 10 * len(posterior.observations))
    problem = Problem(
        to_device(lower),
        to_device(upper),
        to_device(host_floats("A service level", list((at_least or {}).values()))),
        simulator,
        cost,
        services,
        cvar,
        horizon,
        math.ceil(rows / horizon),
    )
    search_key, judge_key = jax.random.split(jax.random.fold_in(fast_key(key), 0x0D))
    models = Draws(posterior, split_key(search_key), horizon)
    plug_in, plug_in_notes = _search(problem, models.keys.interval, models.copies, place, steps)

    def search(shares: np.ndarray) -> tuple[np.ndarray, list[Note], Comparison]:
        decision, notes = _search(problem, models.keys.interval, models.mixed(shares), place, steps)
        decisions = {"plug-in decision": plug_in, "decision": decision}
        designs = {name: Decided(simulator, to_device(each)) for name, each in decisions.items()}
        settings = {"minimise": cost, "draws": draws, "level": level}
        return decision, notes, compare(judge_key, posterior, designs, horizon, **settings)

    # How far the data bear each model out for these outputs is known only near the decision.
    prior = Prior.of(posterior, draws)
    shares = prior.weigh(dict.fromkeys(prior.models, 0.0)).shares
    decision, notes, judged = search(shares)
    outputs = [judged.designs["decision"][name] for name in (cost, *services)]
    needed = min((output._weights.shares for output in outputs), key=lambda each: each[FITTED])
    if needed[FITTED] < shares[FITTED] - _SHARE_WORTH_A_SEARCH:
        decision, notes, judged = search(needed)
    notes += [note.about("For the plug-in decision") for note in plug_in_notes if note not in notes]
    plug_in_result, result = map(_with_posterior_means, judged.designs.values())
    (saving,) = judged.differences.values()
    saving = saving._replace(estimate=plug_in_result[cost].estimate - result[cost].estimate)
    return Optimum(
        decision, result, plug_in, plug_in_result, saving, by_severity([*result.notes, *notes])
    )


def _with_posterior_means(result: Result) -> Result:
    """The search went by the mean over the draws, so that is the figure to judge it by."""
    outputs = {
        name: replace(output, estimate=float(output.draw_means.mean()))
        for name, output in result.items()
    }
    return replace(result, outputs=outputs)


def _box(bounds: Any, start: Numbers | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bounds in the decision's shape, and the start's place between them."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds takes the least and the greatest decision, such as (0, [50, 80]).")
    lower, upper = (host_floats("A bound", bound) for bound in bounds)
    try:
        first = (lower + upper) / 2 if start is None else host_floats("The start", start)
        lower, upper, first = np.broadcast_arrays(lower, upper, first)
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError("The bounds and the start must have one shape, or be numbers.") from error
    if not lower.size or not ((lower <= first) & (first <= upper)).all():
        raise InputError("Each lower bound must be at most its upper, with any start between them.")
    return lower, upper, np.ravel((first - lower) / np.where(upper > lower, upper - lower, 1))


def _cost_name(simulator: Any, decision: Any, shape: tuple[int, int], services: Any) -> str:
    if isinstance(simulator, Simulator | type) or not callable(simulator):
        raise InputError(
            "Optimising takes a JAX function simulate(key, inputs, decision). To choose among a "
            "few designs of any simulator, use compare."
        )
    inputs = jax.ShapeDtypeStruct(shape, float_type())
    names = list(eqx.filter_eval_shape(Decided(simulator, decision), jax.random.key(0), inputs))
    for name in services:
        check_choice("output", name, names)
    if len(names) > 1 and "cost" not in names:
        raise InputError(f"The outputs are {quoted(names)}. Name the one to minimise 'cost'.")
    return "cost" if "cost" in names else names[0]


def _search(
    problem: Problem, key: PRNGKeyArray, models: Models, start: np.ndarray, steps: int
) -> tuple[np.ndarray, list[Note]]:
    descent_key, probe_key = jax.random.split(key)
    path = descend(problem, descent_key, models, to_device(start), steps)
    failed = int((~path.is_finite).sum())
    notes = []
    if failed > _MOST_FAILED_STEPS * steps:
        raise InputError(
            f"The cost or its gradient was NaN or infinite in {failed:,} of {steps:,} steps. Look "
            "for a division by zero, or a root or log at or below zero, or narrow the bounds."
        )
    if failed:
        text = f"{failed:,} of {steps:,} steps were skipped for a NaN or an infinity."
        notes.append(info("failed-steps", text, steps=failed))
    # The mean of the late steps has less noise than the last.
    late = jax.tree.map(lambda part: part[path.is_finite][-(steps // 3) :], path)
    place = late.place.mean(axis=0, dtype=float)

    def measured(place: np.ndarray) -> Any:
        return probe(problem, probe_key, models, to_device(place))

    probed = measured(place)
    jumps = _is_clear(probed.missed) & (np.abs(probed.missed.mean(0)) > 0.01 * probed.slopes.std(0))
    if jumps.any():
        notes.append(
            warning(
                "cost-jumps",
                "The cost jumps as the decision moves, and a gradient misses jumps, so the "
                "decision may be far from the best. Smooth the steps in the cost, or use compare.",
            )
        )
    blocked = np.where(late.direction.mean(axis=0) > 0, place < 1e-3, place > 1 - 1e-3)
    drift = np.abs(late.place[-1] - late.place[0])
    if (_is_clear(late.direction) & ~blocked & (drift > 0.01)).any():
        notes.append(
            warning(
                "search-unfinished", "The search was still moving when it ended. Allow more steps."
            )
        )
    if problem.services:
        place, unmet = _made_feasible(place, late.slopes.mean(axis=0), probed.shortfalls, measured)
        if names := [name for name, short in zip(problem.services, unmet, strict=True) if short]:
            notes.append(
                warning(
                    "infeasible",
                    f"No decision was found that meets the service level for {quoted(names)}. "
                    "Widen the bounds, lower the level, or start from a decision that meets it.",
                    outputs=tuple(names),
                )
            )
    return np.asarray(problem.decision(to_device(place)), dtype=float), notes


def _made_feasible(
    place: np.ndarray, slopes: np.ndarray, shortfalls: np.ndarray, measured: Callable[..., Any]
) -> tuple[np.ndarray, np.ndarray]:
    """A service level that rises in steps can leave the search just short of one. Go up it."""

    def unmet(shortfalls: np.ndarray) -> np.ndarray:
        error = shortfalls.std(axis=0) / math.sqrt(len(shortfalls))
        return shortfalls.mean(axis=0) > 3 * error + 1e-6

    short = unmet(shortfalls)
    uphill = -slopes[short].sum(axis=0)
    if uphill.any():
        for distance in np.geomspace(1e-5, 0.04, 13):
            moved = np.clip(place + distance * uphill / np.abs(uphill).max(), 0, 1)
            if not (still := unmet(measured(moved).shortfalls)).any():
                return moved, still
    return place, short


def _is_clear(samples: np.ndarray) -> np.ndarray:
    """Whether each column's mean is clearly not 0."""
    return np.abs(samples.mean(axis=0)) > _CLEAR_SCORE * samples.std(axis=0) / len(samples) ** 0.5
