"""``compare``: run several designs on the same draws and the same random numbers."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.analysis import conclude
from jaxinput.analysis.decisions.by_regression import by_regression
from jaxinput.analysis.decisions.by_replication import by_replication
from jaxinput.analysis.decisions.comparison import Comparison, Difference
from jaxinput.analysis.decisions.contest import Goal
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.failed_runs import OnFailure
from jaxinput.analysis.methods.default import default_method
from jaxinput.analysis.methods.regression import Regression
from jaxinput.analysis.result import Result
from jaxinput.errors import InputError, check_count
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, by_severity, info
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import on_host
from jaxinput.runtime.method_names import DEFAULT_HORIZON
from jaxinput.simulation.base import as_simulator
from jaxinput.simulation.runners.horizon import prepare


@on_host("ji.core.propagate on each design")
def compare(
    key: PRNGKeyArray,
    posterior: Posterior | InputModel,
    designs: Mapping[str, Callable[..., Any]],
    horizon: int | str = DEFAULT_HORIZON,
    *,
    minimise: str | None = None,
    maximise: str | None = None,
    draws: int | None = None,
    level: float = 0.95,
    replications: int | None = None,
    budget: int | None = None,
    on_failure: OnFailure = None,
) -> Comparison:
    """Find which of several designs is best, allowing for the limited data.

    All designs run on the same posterior draws and the same random numbers, so a difference is
    often known far better than either side of it. The designs are looked at after each round of
    runs, or with few runs after 30, 60, 120 and so on. One whose 99.9% interval against the leader
    lies wholly on the worse side gets no more, so its own interval is rougher than the others'.

    Args:
        key: A JAX random key.
        posterior: What ``ji.fit`` returned, or a batch of models that stands for a posterior.
        designs: Two or more simulators by name. All must run in JAX, or none.
        horizon: The rows of inputs in one run or, for a log's arrivals, a time such as ``"5d"``.
            The default is that of ``ji.quantify``.
        minimise: The output of which the best design has the least. By default it is a built-in
            simulator's cost, wait or time in the system, or the only output.
        maximise: The output of which the best design has the most, in place of ``minimise``.
        draws: The input models drawn from the posterior, by default 1,000.
        level: The probability that an interval should hold.
        replications: The runs under each draw. By default, enough to make simulation noise small.
        budget: The most runs of each design. If they are few, each difference gets a regression.
        on_failure: What a run that gives no number means, as in ``ji.quantify``.

    Returns:
        A ``Comparison``, with each design's result and an interval for each difference.

    Raises:
        InputError: If there are fewer than two designs, the inputs are one fixed model, or it is
            unclear which output decides.

    Example:
        >>> key = jax.random.key(0)
        >>> posterior = ji.fit(key, {"demand": [3, 0, 4, 1, 1, 2] * 10})
        >>> stocks = {f"stock {n}": ji.simulators.Inventory(base_stock=n) for n in (1, 4)}
        >>> ji.compare(key, posterior, stocks, 50).contenders
        ('stock 4',)
    """
    check_key(key)
    posterior = check_posterior("compare", as_posterior(posterior))
    if not isinstance(designs, Mapping) or len(set(map(str, designs))) < max(2, len(designs)):
        raise InputError("Give two or more designs by name, such as {'old': one, 'new': other}.")
    if minimise is not None and maximise is not None:
        raise InputError("One output decides. Name it to minimise or to maximise, not both.")
    if replications is not None:
        replications = check_count("replications", replications, minimum=2)
    if named := minimise or maximise:
        for design in designs.values():
            as_simulator(design).check_goal(named)
    models, each = prepare(key, posterior, list(designs.values()), horizon)
    bound = dict(zip(map(str, designs), each, strict=True))
    systems = [system for system, _ in bound.values()]
    if len({system.is_traceable for system in systems}) > 1:
        raise InputError("Designs share random numbers only if all run in JAX, or none does.")
    effort: dict[str, Any] = {"replications": replications, "budget": budget}
    method = default_method(is_costly=not systems[0].is_traceable, draws=draws, **effort)
    experiments = {
        name: Experiment.of(models, system, draws, level=level, on_failure=on_failure, **effort)
        for name, (system, _) in bound.items()
    }
    goal = Goal(minimise, maximise, systems[0])
    level = next(iter(experiments.values())).level
    for system in systems:
        if outputs := system.output_names(len(posterior.names), models.horizon):
            goal.settle(outputs)
    contest = (by_regression if isinstance(method, Regression) else by_replication)(
        experiments, goal
    )
    results = {
        name: conclude(method, analysis, [*posterior.notes, *bound[name][1]])
        for name, analysis in contest.analyses.items()
    }
    stopped = [
        info(
            "design-beaten",
            f"{name} was clearly beaten after {results[name].runs:,} runs, and got no more.",
            design=name,
        )
        for name in results
        if results[name].runs < max(result.runs for result in results.values())
    ]

    def difference(pair: tuple[str, str]) -> Difference:
        """It agrees with the designs' estimates, which for skewed draws are not their means."""
        outputs = [results[name][goal.output] for name in pair]
        first, second = (output.estimate - output.draw_means.mean() for output in outputs)
        mean, interval = contest.difference(pair, level)
        return Difference(float(np.clip(mean + first - second, *interval)), interval)

    return Comparison(
        results,
        goal.output,
        "minimise" if goal.sign > 0 else "maximise",
        level,
        {pair: difference(pair) for pair in itertools.combinations(results, 2)},
        contest.chances,
        _contenders(contest.difference, contest.chances, goal.sign, level),
        by_severity([*_gathered_notes(results), *goal.notes, *contest.notes, *stopped]),
    )


def _contenders(
    difference: Callable[[tuple[str, str], float], Difference],
    chances: Mapping[str, float],
    sign: int,
    level: float,
) -> tuple[str, ...]:
    """The best design has one chance to be beaten by each other one, and they share the risk."""
    strict = 1 - (1 - level) * min(1, 2 / (len(chances) - 1))
    beaten = set()
    for first, second in itertools.combinations(chances, 2):
        ends = sign * np.array(difference((first, second), strict).interval)
        if ends.min() > 0 or ends.max() < 0:
            beaten.add(first if ends.min() > 0 else second)
    ranked = sorted(chances, key=lambda name: -chances[name])
    return tuple(name for name in ranked if name not in beaten or name == ranked[0])


def _gathered_notes(results: Mapping[str, Result]) -> Iterator[Note]:
    """As it is if all designs have it, and otherwise under each design's name."""
    common = set.intersection(*(set(result.notes) for result in results.values()))
    for name, result in results.items():
        yield from (n if n in common else n.about(name, design=name) for n in result.notes)
