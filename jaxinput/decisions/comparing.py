"""``compare``: run several designs on the same draws and the same random numbers."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxinput.decisions.comparison import Comparison, Difference
from jaxinput.errors import InputError, check_choice, check_count
from jaxinput.inference.posterior import Posterior, check_posterior
from jaxinput.notes import Note, by_severity, caution
from jaxinput.numerics.streams import check_key
from jaxinput.runners.draws import Draws, split_key
from jaxinput.runners.plans import under_draws
from jaxinput.simulators.base import Simulator, as_simulator
from jaxinput.text import quoted
from jaxinput.uncertainty.analysis import conclude
from jaxinput.uncertainty.experiment import Experiment, Tally
from jaxinput.uncertainty.intervals import as_interval, shrinkage_interval
from jaxinput.uncertainty.methods.even import MOST_KEPT_REPLICATIONS, replicate
from jaxinput.uncertainty.methods.shrinkage import Shrinkage
from jaxinput.uncertainty.moments import RunMoments
from jaxinput.uncertainty.notes import noise_notes
from jaxinput.uncertainty.result import Result
from jaxinput.uncertainty.sample_size import effective_rows

Tallies = dict[str, Tally]
"""By design."""


def compare(
    key: PRNGKeyArray,
    posterior: Posterior,
    designs: Mapping[str, Callable[..., Any]],
    horizon: int = 1000,
    *,
    minimise: str | None = None,
    maximise: str | None = None,
    draws: int = 1000,
    level: float = 0.95,
    replications: int | None = None,
    budget: int | None = None,
) -> Comparison:
    """Find which of several designs is best, allowing for the limited data.

    ``designs`` holds simulators by name. ``minimise`` or ``maximise`` names the output that
    decides; by default it is a built-in simulator's usual goal, or the least of the only output.
    The other arguments are those of :func:`quantify`, and ``budget`` is for each design.

    >>> import jax, jaxinput as ji
    >>> key = jax.random.key(0)
    >>> posterior = ji.fit(key, {"demand": [3, 0, 4, 1, 1, 2] * 10})
    >>> stocks = {f"stock {n}": ji.simulators.Inventory(base_stock=n) for n in (1, 4)}
    >>> compare(key, posterior, stocks, 50).contenders
    ('stock 4',)
    """
    check_key(key)
    check_posterior("compare", posterior)
    if not isinstance(designs, Mapping) or len(set(map(str, designs))) < max(2, len(designs)):
        raise InputError("Give two or more designs by name, such as {'old': one, 'new': other}.")
    if minimise is not None and maximise is not None:
        raise InputError("One output decides. Name it to minimise or to maximise, not both.")
    if replications is not None:
        replications = check_count("replications", replications, minimum=2)
    models = Draws(posterior, split_key(key), horizon)
    bound = {str(name): as_simulator(each).bind(models.estimate) for name, each in designs.items()}
    systems = [system for system, _ in bound.values()]
    if len({system.is_traceable for system in systems}) > 1:
        raise InputError("Designs share random numbers only if all run in JAX, or none does.")
    settings = {"level": level, "replications": replications, "budget": budget}
    experiments = {
        name: Experiment.of(models, system, draws, keeps_runs=True, **settings)
        for name, (system, _) in bound.items()
    }
    goal, method = _Goal(minimise, maximise, systems[0]), Shrinkage()
    experiments, tallies = _run_together(experiments, goal)
    results = {
        name: conclude(
            method, method.estimate(each, tallies[name]), [*posterior.notes, *bound[name][1]]
        )
        for name, each in experiments.items()
    }
    losses = goal.sign * np.stack([t.kept[goal.output] for t in tallies.values()], dtype=float)
    chances = dict(zip(bound, _chances_of_least(losses).tolist(), strict=True))
    shared, gaps = next(iter(experiments.values())), _gaps(tallies, goal.output)

    def difference(pair: tuple[str, str], level: float) -> Difference:
        (first, second), moments = (tallies[name].first for name in pair), gaps[pair]
        runs = first.outputs[goal.output] - second.outputs[goal.output]
        rows, means = (
            effective_rows(shared.sources, first.inputs, runs, moments),
            moments.usable_means,
        )
        ends = shrinkage_interval(means, moments.noises, level, rows)
        return Difference(float(means.mean()), as_interval(ends))

    unsettled = {f"{a} − {b}": gap for (a, b), gap in gaps.items() if _is_unsettled(gap)}
    notes = [*_gathered_notes(results), *goal.notes, *noise_notes(unsettled, keeps_noise=False)]
    return Comparison(
        results,
        goal.output,
        "minimise" if goal.sign > 0 else "maximise",
        shared.level,
        {pair: difference(pair, shared.level) for pair in gaps},
        chances,
        _contenders(difference, chances, goal.sign, shared.level),
        by_severity(notes),
    )


def _run_together(
    experiments: dict[str, Experiment], goal: "_Goal"
) -> tuple[dict[str, Experiment], Tallies]:
    """Add the same replications to every design, until close ones can be told apart too."""
    one = next(iter(experiments.values()))
    most = one.replications or min(
        one.affordable_replications(2, len(experiments)), MOST_KEPT_REPLICATIONS
    )
    sized = {name: each.sized(one.draws, most) for name, each in experiments.items()}

    def run(numbers: range, before: Tallies | None) -> Tallies:
        plan, tallies = under_draws(np.arange(one.draws), numbers), {}
        for name, experiment in sized.items():
            tallies[name] = experiment.run(plan, before[name] if before else None)
            goal.settle(list(tallies[name].moments))
        return _on_one_model(one, tallies, goal.output)

    def judged(tallies: Tallies) -> list[RunMoments]:
        close = filter(_is_unsettled, _gaps(tallies, goal.output).values())
        return [*close, *(tally.moments[goal.output] for tally in tallies.values())]

    return sized, replicate(next(iter(sized.values())), run, judged, 2, most)


def _on_one_model(experiment: Experiment, tallies: Tallies, output: str) -> Tallies:
    """Designs are compared draw by draw, so all take the rows as far as any, or any gap, needs."""
    if experiment.rivalry is None:
        return tallies
    pairs = {name: tally.both or tally for name, tally in tallies.items()}
    judged = [*_gaps(pairs, output).values(), *(own.moments[output] for own in pairs.values())]
    share = experiment.rivalry.share(judged, experiment.runner.horizon)
    return {n: tally.picking({**tally.rows_shares, output: share}) for n, tally in tallies.items()}


def _gaps(tallies: Tallies, output: str) -> dict[tuple[str, str], RunMoments]:
    with np.errstate(invalid="ignore"):
        return {
            (a, b): RunMoments.of(tallies[a].kept[output] - tallies[b].kept[output])
            for a, b in itertools.combinations(tallies, 2)
        }


class _Goal:
    """The output that decides, which may be known only once a design has run."""

    def __init__(self, minimise: str | None, maximise: str | None, system: Simulator) -> None:
        self.output = (minimise if maximise is None else maximise) or ""
        self.sign, self.notes = 1 if maximise is None else -1, []
        if not self.output and system.goal:
            self._assume(*system.goal)

    def settle(self, outputs: list[str]) -> None:
        if not self.output:
            if len(outputs) > 1:
                raise InputError(
                    f"The outputs are {quoted(outputs)}. Name the one that decides, with "
                    "`minimise=…` or `maximise=…`."
                )
            self._assume("minimise", outputs[0])
        check_choice("output", self.output, outputs)

    def _assume(self, direction: str, output: str) -> None:
        self.output, self.sign = output, 1 if direction == "minimise" else -1
        self.notes.append(
            caution(
                "goal-assumed",
                "The best design is taken to be that with the "
                f"{'least' if self.sign > 0 else 'most'} {output!r}. Choose otherwise with "
                "`minimise=…` or `maximise=…`.",
                output=output,
            )
        )


def _is_unsettled(gaps: RunMoments) -> bool:
    """A difference that dwarfs its noise needs no more runs, even if the inputs do not move it."""
    return gaps.noise > (gaps.mean.mean() / 50) ** 2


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


def _chances_of_least(losses: np.ndarray) -> np.ndarray:
    """From (designs, draws, replications), after shrinking the noise out of every direction."""
    losses = np.where(np.isfinite(losses).all(axis=0), losses, np.nan)
    counts = np.isfinite(losses[0]).sum(axis=1)
    if (counts > 1).sum() < 2:
        raise InputError("Too few runs worked for every design at once. Mend the failing ones.")
    losses, counts = losses[:, counts > 0], counts[counts > 0]
    means = np.nanmean(losses, axis=2)
    within = np.nan_to_num(losses - means[..., None]).reshape(len(losses), -1)
    noise = within @ within.T / (counts - 1).sum() * (1 / counts).mean()

    centre = means.mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(np.cov(means))
    moving = spreads > 1e-14 * spreads.max()
    whiten = axes[:, moving] / np.sqrt(spreads[moving])
    noisy, turned = np.linalg.eigh(whiten.T @ noise @ whiten)
    noisy = np.maximum(noisy, 0)
    kept = np.sqrt(np.minimum(np.maximum(1 - noisy, noisy * (4 / len(counts)) ** 0.5), 1))
    back = axes[:, moving] * np.sqrt(spreads[moving]) @ turned
    shrunk = centre + (back * kept) @ (whiten @ turned).T @ (means - centre)
    # Designs that tie share the draw.
    least = shrunk <= shrunk.min(axis=0) + 1e-9 * np.abs(shrunk).max()
    return (least / least.sum(axis=0)).mean(axis=1)


def _gathered_notes(results: Mapping[str, Result]) -> Iterator[Note]:
    """As it is if all designs have it, and otherwise under each design's name."""
    common = set.intersection(*(set(result.notes) for result in results.values()))
    for name, result in results.items():
        yield from (n if n in common else n.about(name, design=name) for n in result.notes)
