"""``compare``: run several designs on the same draws and the same random numbers."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.conclusion import conclude
from jaxinput.analysis.decisions.comparison import Comparison, Difference
from jaxinput.analysis.estimate import Runs
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.failed_runs import OnFailure
from jaxinput.analysis.quantifying import default_method
from jaxinput.analysis.reproduction import LogCheck
from jaxinput.errors import InputError, check_choice, check_count, check_probability
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.history.given import with_given
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Setting, by_severity, caution, info
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import on_host
from jaxinput.runtime.method_names import DEFAULT_HORIZON
from jaxinput.runtime.text import gathered, quoted
from jaxinput.simulation.base import Simulator, as_simulator
from jaxinput.simulation.runners.horizon import prepare

# Stricter than any usual level, since a design is looked at several times.
_CLEAR_LEVEL = 0.999
_EITHER_GOAL = Setting("minimise") + " or " + Setting("maximise") + "."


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
    given: Any = None,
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
        given: The coming values of the columns that are known in advance, likewise.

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
    posterior = with_given(check_posterior("compare", as_posterior(posterior)), given)
    if not isinstance(designs, Mapping) or len(set(map(str, designs))) < max(2, len(designs)):
        raise InputError("Give two or more designs by name, such as {'old': one, 'new': other}.")
    if minimise is not None and maximise is not None:
        raise InputError("One output decides. Name it to minimise or to maximise, not both.")
    if replications is not None:
        replications = check_count("replications", replications, minimum=2)
    if named := minimise or maximise:
        for design in designs.values():
            as_simulator(design).check_goal(named)
    models, prepared = prepare(key, posterior, list(designs.values()), horizon)
    names = list(map(str, designs))
    systems = [system for system, _ in prepared]
    if len({system.is_traceable for system in systems}) > 1:
        raise InputError("Designs share random numbers only if all run in JAX, or none does.")
    effort: dict[str, Any] = {"replications": replications, "budget": budget}
    method = default_method(is_costly=not systems[0].is_traceable, draws=draws, **effort)
    level = check_probability("The level", level)
    goal = _Goal(minimise, maximise, systems[0])
    runs: dict[str, Runs] = {}
    for name, system in zip(names, systems, strict=True):
        if outputs := system.output_names(len(models.source.names), models.horizon):
            goal.settle(outputs)
        settings: dict[str, Any] = {"level": level, "on_failure": on_failure, **effort}
        runs[name] = method.start(Experiment.of(models, system, draws, **settings), len(systems))
    runs = _race(runs, goal)
    check = LogCheck(key, posterior, horizon)
    results = {}
    for name, design, (_, notes) in zip(names, designs.values(), prepared, strict=True):
        analysis = runs[name].analysis()._replace(extended=None)
        result = conclude(analysis, [*posterior.notes, *notes])
        results[name] = check.applied(result, design, analysis.experiment)
    most_runs = max(result.runs for result in results.values())
    finalists = [name for name in names if results[name].runs == most_runs]
    leader = goal.leader({name: runs[name] for name in finalists})
    rivals = [name for name in finalists if name != leader]
    chances = dict.fromkeys(names, 0.0) | {leader: 1.0}
    if rivals:
        values = runs[leader].possible_values([runs[name] for name in rivals], goal.output)
        chances |= zip((leader, *rivals), _shares_of_least(goal.sign * values), strict=True)

    notes = [*gathered({name: result.notes for name, result in results.items()}), *goal.notes]
    for name in rivals:
        for note in runs[name].difference(runs[leader], goal.output, level).notes:
            subject = f"The difference {name} − {leader} "
            notes.append(note.reworded(subject + note + ".", design=name))
    for name in names:
        if name not in finalists:
            text = f"{name} was clearly beaten after {results[name].runs:,} runs, and got no more."
            notes.append(info("design-beaten", text, design=name))

    def difference(pair: tuple[str, str]) -> Difference:
        """It agrees with the designs' estimates, which for skewed draws are not their means."""
        outputs = [results[name][goal.output] for name in pair]
        first, second = (output.estimate - output.draw_means.mean() for output in outputs)
        gap = runs[pair[0]].difference(runs[pair[1]], goal.output, level)
        estimate = np.clip(gap.usable_means.mean() + first - second, *gap.interval)
        return Difference(float(estimate), gap.interval)

    return Comparison(
        results,
        goal.output,
        "minimise" if goal.sign > 0 else "maximise",
        level,
        {pair: difference(pair) for pair in itertools.combinations(names, 2)},
        chances,
        _contenders(runs, goal, chances, level),
        by_severity(notes),
    )


class _Goal:
    """The output that decides, which may be known only once a design has run."""

    def __init__(self, minimise: str | None, maximise: str | None, system: Simulator) -> None:
        self.output = (minimise if maximise is None else maximise) or ""
        self.sign = 1 if maximise is None else -1
        self.notes = []
        if not self.output and system.goal:
            self._assume(*system.goal)

    def settle(self, outputs: list[str]) -> None:
        if not self.output:
            if len(outputs) > 1:
                text = f"The outputs are {quoted(outputs)}. Name the one that decides, with "
                raise InputError(text + _EITHER_GOAL)
            self._assume("minimise", outputs[0])
        check_choice("output", self.output, outputs)

    def leader(self, runs: Mapping[str, Runs]) -> str:
        means = {
            name: each.estimate(self.output).usable_means.mean() for name, each in runs.items()
        }
        return min(runs, key=lambda name: self.sign * means[name])

    def excess(self, design: Runs, other: Runs, level: float) -> np.ndarray:
        """The ends of the interval for how much worse the design is than the other."""
        return self.sign * np.array(design.difference(other, self.output, level).interval)

    def _assume(self, direction: str, output: str) -> None:
        self.output = output
        self.sign = 1 if direction == "minimise" else -1
        text = (
            f"The best design is taken to be that with the {'least' if self.sign > 0 else 'most'} "
            f"{output!r}. Choose otherwise with " + _EITHER_GOAL
        )
        self.notes.append(caution("goal-assumed", text, output=output))


def _race(runs: dict[str, Runs], goal: _Goal) -> dict[str, Runs]:
    """Add rounds of runs to the designs that may still be best."""
    running = list(runs)
    while True:
        first, *others = (runs[name] for name in running)
        if not (count := first.next_round(others, goal.output)):
            return runs
        for name in running:
            runs[name] = runs[name].added(count)
            goal.settle(list(runs[name].tally.by_model))
        first, *others = runs.values()
        runs = dict(zip(runs, first.weighed_together(others, goal.output), strict=True))
        leader = goal.leader({name: runs[name] for name in running})
        running = [
            name
            for name in running
            if name == leader or not goal.excess(runs[name], runs[leader], _CLEAR_LEVEL).min() > 0
        ]


def _shares_of_least(losses: np.ndarray) -> list[float]:
    """From (designs, draws). Designs that tie share the draw."""
    least = losses <= losses.min(axis=0) + 1e-9 * np.abs(losses).max()
    return (least / least.sum(axis=0)).mean(axis=1).tolist()


def _contenders(
    runs: Mapping[str, Runs], goal: _Goal, chances: Mapping[str, float], level: float
) -> tuple[str, ...]:
    """The best design has one chance to be beaten by each other one, and they share the risk."""
    strict = 1 - (1 - level) * min(1, 2 / (len(runs) - 1))
    beaten = set()
    for first, second in itertools.combinations(runs, 2):
        ends = goal.excess(runs[first], runs[second], strict)
        if ends.min() > 0 or ends.max() < 0:
            beaten.add(first if ends.min() > 0 else second)
    ranked = sorted(chances, key=lambda name: -chances[name])
    return tuple(name for name in ranked if name not in beaten or name == ranked[0])
