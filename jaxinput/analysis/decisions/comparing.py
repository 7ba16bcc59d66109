"""``compare``: run several designs on the same draws and the same random numbers."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.analysis.conclusion import conclude
from jaxinput.analysis.decisions.comparison import Comparison, Difference
from jaxinput.analysis.decisions.ranking import (
    Field,
    Goal,
    beaten_by,
    luck,
    pair_level,
    race,
    shares_of_least,
)
from jaxinput.analysis.estimate import Runs
from jaxinput.analysis.experiment import Experiment
from jaxinput.analysis.failed_runs import OnFailure
from jaxinput.analysis.intervals import as_interval
from jaxinput.analysis.output import corrected
from jaxinput.analysis.quantifying import default_method
from jaxinput.analysis.reproduction import LogCheck
from jaxinput.analysis.result import Result
from jaxinput.errors import InputError, check_count, check_probability
from jaxinput.inference.combining import as_posterior
from jaxinput.inference.history.given import with_given
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.models.input_model import InputModel
from jaxinput.notes import Note, by_severity, info
from jaxinput.numerics.streams import check_key
from jaxinput.runtime.jax_modes import on_host
from jaxinput.runtime.method_names import DEFAULT_HORIZON
from jaxinput.runtime.text import gathered
from jaxinput.simulation.base import as_simulator
from jaxinput.simulation.runners.horizon import prepare

# As a share of the width of an interval.
_LUCK_WORTH_A_WORD = 0.02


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

    Where three or more designs cannot be told apart, the one that leads owes part of its lead to
    luck, so their estimates are pulled together. A design whose runs fail is ranked as if those had
    been as bad as the worst run of any design.

    Args:
        key: A JAX random key.
        posterior: What ``ji.fit`` returned, or a batch of models that stands for a posterior.
        designs: Two or more simulators by name. All must run in JAX, or none.
        horizon: The rows of inputs in one run or, for a log's arrivals, a time such as ``"5d"``.
            The default is that of ``ji.quantify``.
        minimise: The output of which the best design has the least. By default it is a built-in
            simulator's cost, wait or time in the system; or the only output, if its name says
            which way is better, as ``total_cost`` and ``profit`` do.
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
    direction = "maximise" if maximise else "minimise"
    goal = Goal(direction, named) if named else Goal(*systems[0].goal or ())
    runs: dict[str, Runs] = {}
    for name, system in zip(names, systems, strict=True):
        if outputs := system.output_names(len(models.source.names), models.horizon):
            goal.settle(outputs)
        settings: dict[str, Any] = {"level": level, "on_failure": on_failure, **effort}
        runs[name] = method.start(Experiment.of(models, system, draws, **settings), len(systems))
    field = race(runs, goal)
    check = LogCheck(key, posterior, horizon)
    results = {}
    for name, design, (_, notes) in zip(names, designs.values(), prepared, strict=True):
        analysis = field.runs[name].analysis()._replace(extended=None)
        result = conclude(analysis, [*posterior.notes, *notes])
        results[name] = check.applied(result, design, analysis.experiment)
    return _standings(field, results, level)


def _standings(field: Field, results: dict[str, Result], level: float) -> Comparison:
    output = field.goal.output
    sign = field.goal.sign

    def loss(name: str) -> float:
        return sign * results[name][output].estimate + field.handicaps[name]

    order = sorted(results, key=loss)
    excesses = field.excesses(pair_level(level, len(order)))
    beaten = beaten_by(excesses, order)
    most_runs = max(result.runs for result in results.values())
    finalists = [name for name in order if results[name].runs == most_runs]
    possible = field.possible_losses(finalists)
    is_contender = np.array([name not in beaten for name in finalists])
    lucks = luck(possible, is_contender) if is_contender.sum() > 2 else np.zeros(len(finalists))
    for name, part in zip(finalists, lucks, strict=True):
        outputs = {**results[name], output: corrected(results[name][output], -sign * part)}
        results[name] = replace(results[name], outputs=outputs)
    chances = dict.fromkeys(results, 0.0)
    chances |= zip(finalists, shares_of_least(possible - lucks[:, None]), strict=True)
    contenders = sorted((name for name in order if name not in beaten), key=lambda n: -chances[n])

    def difference(pair: tuple[str, str]) -> Difference:
        interval = as_interval(np.sort(sign * np.array(excesses[pair])))
        first, second = (results[name] for name in pair)
        gap = first[output].estimate - second[output].estimate
        if first.runs != second.runs:
            # The runs that both had tell the gap better than each one's own.
            paired = field.runs[pair[0]].difference(field.runs[pair[1]], output, level)
            unpaired = sign * (field.losses[pair[0]] - field.losses[pair[1]])
            gap += paired.usable_means.mean() - unpaired
        return Difference(float(np.clip(gap, *interval)), interval)

    return Comparison(
        results,
        output,
        "minimise" if sign > 0 else "maximise",
        level,
        {pair: difference(pair) for pair in excesses},
        chances,
        tuple(contenders),
        by_severity(_notes(field, results, finalists, level)),
        min(contenders, key=loss),
        beaten,
        bool(np.abs(lucks).max() > _LUCK_WORTH_A_WORD * np.ptp(results[order[0]][output].interval)),
    )


def _notes(
    field: Field, results: dict[str, Result], finalists: list[str], level: float
) -> list[Note]:
    notes = list(gathered({name: result.notes for name, result in results.items()}))
    leader, *rivals = finalists
    for name in rivals:
        for note in field.runs[name].difference(field.runs[leader], field.goal.output, level).notes:
            notes.append(
                note.reworded(f"The difference {name} − {leader} " + note + ".", design=name)
            )
    for name, result in results.items():
        if name not in finalists:
            text = f"{name} was clearly beaten after {result.runs:,} runs, and got no more."
            notes.append(info("design-beaten", text, design=name))
    return notes
