"""``optimise``: the decision with the least expected cost, or risk, over the posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.candidates import Prior
from jaxinput.analysis.conclusion import conclude
from jaxinput.analysis.decisions.aiming import Searches
from jaxinput.analysis.decisions.comparison import Difference
from jaxinput.analysis.decisions.direct_search import DirectSearch, Found
from jaxinput.analysis.decisions.judging import Judged, Promise
from jaxinput.analysis.decisions.optimum import Optimum
from jaxinput.analysis.decisions.ranking import Goal, race
from jaxinput.analysis.decisions.service_levels import (
    ServiceLevel,
    check_assurance,
    check_share,
    read_levels,
)
from jaxinput.analysis.decisions.space import Space, read_ranges
from jaxinput.analysis.decisions.stock import by_product, stock_ranges, tidied
from jaxinput.analysis.decisions.trials import Decided, Objective, Trials, trials_of
from jaxinput.analysis.estimate import Runs
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.output import corrected
from jaxinput.analysis.quantifying import default_method
from jaxinput.analysis.result import Result
from jaxinput.dependence.choice import FITTED
from jaxinput.errors import InputError, check_choice, check_count, check_probability
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.folds import holdable
from jaxinput.inference.history.given import with_given
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, by_severity, caution
from jaxinput.numerics.arrays import as_floats, to_device
from jaxinput.numerics.streams import check_key, fast_key
from jaxinput.runtime.jax_modes import on_host
from jaxinput.runtime.method_names import DEFAULT_DRAWS, DEFAULT_HORIZON
from jaxinput.runtime.text import listing, quoted
from jaxinput.simulation.base import Simulator
from jaxinput.simulation.external.base import ProcessSimulator
from jaxinput.simulation.inventory import Inventory
from jaxinput.simulation.runners.draws import Draws, split_key
from jaxinput.simulation.runners.horizon import prepare

_SHARE_WORTH_A_SEARCH = 0.25


@on_host("jax.grad of ji.core.propagate")
def optimise(
    key: PRNGKeyArray,
    posterior: Posterior | InputModel,
    simulator: Callable[..., Any],
    horizon: int | str = DEFAULT_HORIZON,
    *,
    bounds: Any = None,
    integer: Any = None,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    probability: float | None = None,
    cvar: float | None = None,
    start: Any = None,
    steps: int = 600,
    draws: int | None = None,
    level: float = 0.95,
    given: Any = None,
) -> Optimum:
    """Find the decision with the least simulated cost, and what to expect of it on new data.

    A decision does better on the rows that chose it than on others. So the search is repeated
    without each tenth of the rows, every output is corrected by what that shows, and service levels
    are aimed at the corrected figures.

    The search follows the gradient where that serves. For whole numbers, a cost that jumps or is
    flat, and simulators outside JAX, it is direct: differential evolution, and then moves of single
    entries. Neither is sure to find the least of many minima. A simulator outside JAX gets about
    two thousand runs for each entry of the decision.

    Args:
        key: A JAX random key.
        posterior: What ``ji.fit`` returned, or a batch of models that stands for a posterior.
        simulator: A JAX function ``simulate(key, inputs, decision)`` that returns the cost, or a
            dict of outputs in which one is ``"cost"``. Or a ``PythonSimulator`` whose function also
            takes the decision; a ``Program`` whose command has ``{decision}``, or each part's name
            in braces; or an ``Inventory``, whose levels are then chosen.
        horizon: The rows of inputs in one run, or a time, as in ``ji.quantify``.
        bounds: The decision's least and greatest values, which also give its shape; or a dict of
            such pairs, for a decision that is a dict. A pandas series or frame gives its labels.
            Keep a range within about 100 times the precision that matters. For an ``Inventory``
            the names are its levels, and None in place of a pair takes bounds from the data. By
            default they are ``base_stock``, by weekday if the demand has a cycle; or with an
            ``order_cost``, that and ``reorder_point``.
        integer: True for whole numbers, a mask of the entries that are, or a dict of either. By
            default only an inventory's levels are, where its demand is.
        at_least: Service levels: by output, the least expected value that will do.
        at_most: Likewise, the greatest.
        probability: The chance with which each level must hold, from 0.01 to 0.99. By default it
            is met on average, and so about half of the time.
        cvar: Minimise the mean expected cost of the draws beyond this quantile. With 0.9, that is
            the worst tenth. It needs a JAX simulator.
        start: Where the search starts, by default midway between the bounds.
        steps: The steps of a search by gradient, 50 or more.
        draws: The fresh draws on which the decision is judged, as in ``ji.quantify``.
        level: The probability that an interval should hold.
        given: The coming values of the columns that are known in advance, as in ``ji.quantify``.

    Returns:
        An ``Optimum``, with the ``decision`` and its outputs' intervals.

    Raises:
        InputError: If no output is the cost, the decision changes nothing, too many runs fail, or
            no decision is found that meets the service levels on new data.

    Example:
        >>> key = jax.random.key(0)
        >>> posterior = ji.fit(key, {"demand": [12, 15, 14, 18, 16] * 10}, cycle="none")
        >>> def loss(key, inputs, guess):
        ...     return ((inputs - guess) ** 2).mean()
        >>> int(ji.optimise(key, posterior, loss, 50, bounds=(0, 40), integer=True).decision)
        15
    """
    check_key(key)
    posterior = with_given(check_posterior("optimise", as_posterior(posterior)), given)
    steps = check_count("steps", steps, minimum=50)
    level = check_probability("The level", level)
    cvar = None if cvar is None else check_probability("cvar", cvar)
    levels = read_levels(at_least, at_most)
    if probability is not None:
        probability = check_assurance(probability)
        if not levels:
            raise InputError("probability is that of meeting a service level, and none is given.")
    space, system = _decidable(simulator, posterior, levels, bounds, start, integer)
    if cvar is not None and not system.is_traceable:
        raise InputError("cvar takes too many runs for a simulator outside JAX. Leave it out.")
    method = default_method(
        is_costly=not system.is_traceable, draws=draws, replications=None, budget=None
    )
    search_key, judge_key = jax.random.split(jax.random.fold_in(fast_key(key), 0x0D))
    fresh, ((system, notes),) = prepare(judge_key, holdable(posterior), [system], horizon)
    if isinstance(system, Inventory):
        system = Decided(system, space.layout, to_device(space.start))
    models = replace(fresh, keys=split_key(search_key), _copies={})

    with trials_of(system, space.layout, models, cvar) as trials:
        trials = by_product(trials, levels)
        objective = _objective(trials, space, models, levels, cvar)

        def unrun(found: Found) -> Runs:
            simulator = trials.simulator_at(found.values)
            return method.start(Experiment.of(fresh, simulator, draws, level=level), 2)

        def judge(found: Found) -> Judged:
            field = race({"": unrun(found)}, Goal(output=objective.cost))
            return Judged.of(found, field.runs[""], level)

        # How far the data bear each model out for these outputs is known only near the decision.
        prior = Prior.of(posterior, draws or DEFAULT_DRAWS)
        shares = prior.weigh(dict.fromkeys(prior.models, 0.0)).shares
        searches = Searches(trials, objective, space, models.mixed(shares), steps)
        first = judge(searches.first[1])
        scored = (objective.cost, *(each.output for each in levels))
        needed = min((first.estimates[n].weights.shares for n in scored), key=lambda s: s[FITTED])
        if needed[FITTED] < shares[FITTED] - _SHARE_WORTH_A_SEARCH:
            searches = replace(searches, models=models.mixed(needed))
            first = judge(searches.first[1])
        notes = [*posterior.notes, *notes, *_idle_notes(searches)]
        first = first._replace(optimism=searches.optimism(first.found.values, searches.first_folds))
        best = searches.aimed(first, judge, Promise(levels, probability)) if levels else first
        found = searches.plug_in()
        runs = unrun(found)
        runs = runs.added(runs.next_round([], objective.cost))
        runs = runs.added(more) if (more := best.runs.done - runs.done) else runs
        # It too was aimed at the levels as they were stated.
        plug_in = Judged.of(found, runs, level)._replace(optimism=first.optimism)

    def decision(chosen: Judged) -> Any:
        values = chosen.found.values
        is_stock = isinstance(simulator, Inventory)
        return space.layout.decision(tidied(space, values) if is_stock else values)

    result = _result(best, notes)
    return Optimum(
        decision(best),
        result,
        decision(plug_in),
        _result(plug_in, notes),
        _saving(plug_in, best, objective.cost),
        by_severity(result.notes),
        {name: best.on_the_data(name) - best.expected(name) for name in result},
        {str(each): each.chance(best.intervals(each.output)) for each in levels},
        "direct" if best.found.memory is None else "gradient",
        space.layout,
    )


def _decidable(
    simulator: Any,
    posterior: Posterior,
    service_levels: Sequence[ServiceLevel],
    bounds: Any,
    start: Any,
    integer: Any,
) -> tuple[Space, Simulator]:
    """The decisions to try, and the simulator at the first."""
    if isinstance(simulator, Inventory):
        for level in service_levels:
            simulator.check_goal(level.output)
            if level.output.endswith("fill_rate"):
                check_share(level)
        space = Space.of(stock_ranges(simulator, posterior.model, bounds, start, integer), True)
        levels = jax.tree.map(as_floats, space.layout.decision(space.start))
        return space, simulator.with_fields(**levels)
    if isinstance(simulator, ProcessSimulator):
        space = Space.of(*read_ranges(bounds, start, integer))
        simulator.check_decision([part.name for part in space.layout.parts])
        return space, simulator
    if isinstance(simulator, Simulator | type) or not callable(simulator):
        raise InputError(
            "Optimising takes a function simulate(key, inputs, decision), a simulator from "
            "ji.external or an Inventory. For servers use staff, and for a few designs, compare."
        )
    space = Space.of(*read_ranges(bounds, start, integer))
    return space, Decided(simulator, space.layout, to_device(space.start))


def _objective(
    trials: Trials, space: Space, models: Draws, levels: Sequence[ServiceLevel], cvar: float | None
) -> Objective:
    if not trials.outputs:
        # Only a run can tell them, and the start itself may be a decision that fails.
        decisions = np.stack([space.start, space.lower, space.upper])
        trials.means(decisions, [trials.sample(models, 0)])
    names = trials.outputs
    for level in levels:
        check_choice("output", level.output, names)
    if len(names) > 1 and "cost" not in names:
        raise InputError(f"The outputs are {quoted(names)}. Name the one to minimise 'cost'.")
    return Objective(names, "cost" if "cost" in names else min(names), tuple(levels), cvar)


def _idle_notes(searches: Searches) -> list[Note]:
    """An entry that changes nothing is wherever the search left it, which is no answer."""
    search, found, samples = searches.first
    if not isinstance(search, DirectSearch):
        return []
    is_idle = search.idle_entries(samples[:1], found.values)
    if is_idle.any() and (is_idle == (searches.space.widths > 0)).all():
        raise InputError(
            "No entry of the decision changes the cost or a service level. Check that the "
            "simulator uses it, and that the bounds are in its unit."
        )
    entries = (entry for part in searches.space.layout.parts for entry in part.entries)
    idle = [entry for entry, flag in zip(entries, is_idle, strict=True) if flag]
    text = f"With the rest as chosen, any value will do for {listing(idle)}."
    return [caution("entries-idle", text, entries=idle)] if idle else []


def _result(decision: Judged, notes: Sequence[Note]) -> Result:
    """The search went by the mean over the draws, so that is the figure to correct."""
    result = conclude(decision.runs.analysis()._replace(extended=None), notes)
    outputs = {}
    for name, output in result.items():
        mean = float(output.draw_means.mean())
        shift = decision.expected(name) - mean
        outputs[name] = corrected(replace(output, estimate=mean), shift, decision.interval(name))
    return replace(result, outputs=outputs)


def _saving(plug_in: Judged, best: Judged, cost: str) -> Difference:
    gap = plug_in.runs.difference(best.runs, cost, best.level)
    estimate = plug_in.expected(cost) - best.expected(cost)
    low, high = np.add(gap.interval, estimate - gap.usable_means.mean())
    return Difference(estimate, (float(low), float(high)))
